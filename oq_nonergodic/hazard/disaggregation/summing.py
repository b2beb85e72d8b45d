"""One site's rates of exceedance, added up by bin over its ruptures and branches."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from oq_nonergodic.hazard.contributions import COVERAGE, CURVES, MOMENTS, STAGES
from oq_nonergodic.hazard.disaggregation.bins import PLACES, SCENARIOS, place_bins, scenario_bins
from oq_nonergodic.hazard.disaggregation.branches import PlainGsim, WeightedBranches
from oq_nonergodic.hazard.disaggregation.omissions import OmissionSums
from oq_nonergodic.hazard.disaggregation.sampling import RuptureSample
from oq_nonergodic.hazard.disaggregation.scales import Response, Scale
from oq_nonergodic.hazard.kernels.mean_curves import BinnedRuptures, Normals
from oq_nonergodic.hazard.result import imts_in, is_modelled
from oq_nonergodic.tables.table import Table

#: A curve's sums have rows for the moments, the coverage, the scenarios and the places, in that
#: order. These are the first row of each of the last three, and the number of rows.
_, _COVERAGE, _SCENARIOS, _PLACES, _ROWS = np.cumsum(
    [0, len(MOMENTS), len(COVERAGE), np.prod(SCENARIOS), np.prod(PLACES)]
)
_ERGODIC, _MEAN = range(len(CURVES))


def _beyond(table: Table, context: np.recarray, imt: str) -> np.ndarray:
    """Tell whether ruptures lie beyond a table's records, with axes (4, rupture).

    That is outside their magnitudes, outside their distances, above the supported magnitude, and
    closer than the site's own records. What the table does not tell counts as within.
    """
    beyond = np.zeros((4, len(context)), dtype=bool)
    if ranges := table.origin.recorded_ranges:
        beyond[:2] = ranges.exclude(context.mag, context.rrup)
    if reach := table.origin.reach.get(table.imts[table.find(imt)]):
        beyond[[0, 2]] |= context.mag > reach.magnitude
        if reach.sites:
            (site,) = table.sites.closest(*(context[:1][n] for n in ("lon", "lat", "vs30")))[1]
            beyond[3] = context.rrup < reach.sites[site].nearest
    return beyond


def _coverage(tables: Sequence[Table], context: np.recarray, imt: str) -> np.ndarray:
    """Tell whether ruptures count in each of `COVERAGE`, with axes (rupture, 6)."""
    adjusting = [table for table in tables if is_modelled(table) and imts_in(table, [imt])]
    beyond = np.zeros((4, len(context)), dtype=bool)
    for table in adjusting:
        beyond |= _beyond(table, context, imt)
    adjusted = np.full(len(context), bool(adjusting))
    return np.column_stack([adjusted, *beyond[:2], beyond[:2].any(axis=0), *beyond[2:]])


def _into_bins(
    sample: RuptureSample, tables: Sequence[Table], imts: Sequence[str]
) -> Iterator[BinnedRuptures]:
    """Send each rupture's rates to its rows of moments, coverage, scenario and place, by IMT."""
    context, ones = sample.context, np.ones(len(sample.rate))
    moments = [ones, context.mag, context.rrup, 0 * ones]  # epsilon differs from branch to branch
    scenario, place = scenario_bins(context), place_bins(context, context[0])
    common = np.tile(np.arange(_SCENARIOS), (len(ones), 1))
    target = np.column_stack([common, _SCENARIOS + scenario, _PLACES + place])
    for imt in imts:
        factor = np.column_stack([*moments, _coverage(tables, context, imt), ones, ones])
        yield BinnedRuptures(sample.rate, sample.probabilities, target, factor)


def _into_one(sample: RuptureSample) -> BinnedRuptures:
    """Send all the ruptures' rates to a single row."""
    shape = len(sample.rate), 1
    return BinnedRuptures(sample.rate, sample.probabilities, np.zeros(shape, int), np.ones(shape))


def _by_imt(sample: RuptureSample, weight: np.ndarray) -> np.ndarray:
    """Turn weights with axes (set of source groups, IMT) into those with (IMT, rupture, 1)."""
    return weight[sample.source_set].T[..., None]


class SiteSums:
    """The running sums of one site's rates, at ``ln_levels`` with axes (IMT, level).

    ``curves`` has axes (IMT, one of `CURVES`, row, level), and ``stages`` (IMT, one of `STAGES`,
    level). ``truncation`` is the job's, in standard deviations.
    """

    def __init__(self, ln_levels: np.ndarray, truncation: float, imts: Sequence[str]) -> None:
        self._scales, self._imts = [Scale(own, truncation) for own in ln_levels], imts
        self.curves = np.zeros((len(imts), len(CURVES), _ROWS, ln_levels.shape[1]))
        self.stages = np.zeros((len(imts), len(STAGES), ln_levels.shape[1]))
        self.omissions = OmissionSums(ln_levels)
        self._chances: dict[bytes, np.ndarray] = {}

    def _add_to_curve(
        self,
        curve: int,
        imt: int,
        ruptures: BinnedRuptures,
        normals: Iterable[Normals],
        scale: Scale | None = None,
    ) -> None:
        sums = self.curves[imt, curve]
        epsilons = (scale or self._scales[imt]).add(sums, ruptures, normals)
        sums[MOMENTS.index("epsilon")] += epsilons

    def _add_to_mean(
        self, imt: int, ruptures: BinnedRuptures, branches: WeightedBranches
    ) -> tuple[Scale, Scale]:
        """Add branches, and return the scales of their marginal branch and their mean site term."""
        lookup, scale = branches.in_table.lookup, self._scales[imt]
        if not (table := lookup.table).is_nonlinear:
            self._add_to_curve(_MEAN, imt, ruptures, branches.normals(imt))
            return scale, scale
        soil = Response.of(table, lookup.imts[imt], int(lookup.site[0]), scale, self._chances)
        for weights, normals in branches.by_rock(imt):
            self._add_to_curve(_MEAN, imt, ruptures, normals, soil.of_realizations(weights))
        of_marginal = soil.of_realizations(table.weights) if table.influence else scale
        return of_marginal, soil.of_mean_term(table.weights)

    def add_branches(self, branches: WeightedBranches, backbone: PlainGsim) -> None:
        """Add a table's branches to the mean curve, and their backbone to the ergodic curve."""
        sample, table = branches.in_table.sample, branches.in_table.lookup.table
        by_imt, unbinned = _into_bins(sample, [table], self._imts), _into_one(sample)
        total = np.sum(list(branches.weights.values()), axis=0)
        for imt, weight in enumerate(_by_imt(sample, total)):
            binned, before = next(by_imt), self.curves[imt, _MEAN, 0].copy()
            self._add_to_curve(_ERGODIC, imt, binned, backbone.normals(imt, weight))
            of_marginal, of_site = self._add_to_mean(imt, binned, branches)
            if table.influence and weight.any():
                marginal = self.omissions.add(imt, branches, unbinned, weight, of_marginal)
                self.omissions.to_marginal[imt] += marginal - (self.curves[imt, _MEAN, 0] - before)
            stages = zip(STAGES, self.stages[imt], branches.stages(imt, weight), strict=True)
            for name, sums, normals in stages:
                if normals is not None:
                    scale = of_site if name == "site" else self._scales[imt]
                    scale.add(sums[None], unbinned, normals)
                elif weight.any():
                    sums[:] = np.nan

    def add_gsim(
        self,
        sample: RuptureSample,
        weights: np.ndarray,
        gsim: PlainGsim,
        ergodic: PlainGsim | None = None,
        tables: Sequence[Table] = (),
    ) -> None:
        """Add a GSIM that is not a table's branch, with ``weights`` by (set of source groups, IMT).

        An ergodic GSIM adds the same rates to both curves and to every stage. One that wraps a
        table's branch, as a ModifiableGMPE can, comes with the ``tables`` that it reads and with
        its ``ergodic`` counterpart. Its stages cannot be told apart, and become NaN. So does the
        coverage at an IMT that one of those tables lacks.
        """
        by_imt, unbinned = _into_bins(sample, tables, self._imts), _into_one(sample)
        for imt, weight in enumerate(_by_imt(sample, weights)):
            binned = next(by_imt)
            if weight.any() and not all(t.is_null or imts_in(t, [self._imts[imt]]) for t in tables):
                self.curves[imt, :, _COVERAGE:_SCENARIOS] = np.nan
            if weight.any() and any(table.influence for table in tables):
                self.omissions.to_marginal[imt] = np.nan
            self._add_to_curve(_ERGODIC, imt, binned, (ergodic or gsim).normals(imt, weight))
            self._add_to_curve(_MEAN, imt, binned, gsim.normals(imt, weight))
            total = np.zeros_like(self.stages[imt, :1])
            self._scales[imt].add(total, unbinned, gsim.normals(imt, weight))
            self.stages[imt] += np.nan if ergodic and weight.any() else total

    def arrays(self) -> dict[str, np.ndarray]:
        """Return this site's part of each array of the `Contributions`."""
        by_level = np.moveaxis(self.curves, -1, 1).astype(np.float32)
        moments, coverage, scenarios, places = np.split(
            by_level, [_COVERAGE, _SCENARIOS, _PLACES], axis=-1
        )
        return {
            "by_scenario": scenarios.reshape(*by_level.shape[:3], *SCENARIOS),
            "by_place": places.reshape(*by_level.shape[:3], *PLACES),
            "moments": moments,
            "coverage": coverage[:, :, _MEAN],
            "stages": self.stages.swapaxes(1, 2).astype(np.float32),
            "marginal": self.curves[:, _MEAN, 0] + self.omissions.to_marginal,
        }
