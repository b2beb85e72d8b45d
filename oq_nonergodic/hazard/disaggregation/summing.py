"""One site's rates of exceedance, added up by bin over its ruptures and branches.

The stages and the omissions give only ratios of motions, from which most of the error of a sample
of ruptures cancels. So they take a thinned sample.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from oq_nonergodic.hazard.contributions import COVERAGE, CURVES, MOMENTS, STAGES
from oq_nonergodic.hazard.disaggregation.bins import PLACES, SCENARIOS, place_bins, scenario_bins
from oq_nonergodic.hazard.disaggregation.branches import PlainGsim, WeightedBranches
from oq_nonergodic.hazard.disaggregation.omissions import OmissionSums, Part
from oq_nonergodic.hazard.disaggregation.sampling import RuptureSample
from oq_nonergodic.hazard.disaggregation.scales import Response, Scale
from oq_nonergodic.hazard.distribution import Distribution, mixture_parts
from oq_nonergodic.hazard.kernels.mean_curves import BinnedRuptures, Normals
from oq_nonergodic.hazard.result import imts_in, is_modelled
from oq_nonergodic.tables.lookup import Lookup
from oq_nonergodic.tables.table import MARGINAL, Table

#: A curve's sums have rows for the moments, the coverage, the scenarios and the places, in that
#: order. These are the first row of each of the last three, and the number of rows.
_, _COVERAGE, _SCENARIOS, _PLACES, _ROWS = np.cumsum(
    [0, len(MOMENTS), len(COVERAGE), np.prod(SCENARIOS), np.prod(PLACES)]
)
_ERGODIC, _MEAN = range(len(CURVES))
#: The omissions take so many ruptures for all of a table's families, and at least so many for each.
_AMONG_FAMILIES, _FEWEST = 4000, 100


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


def _corrected(rates: np.ndarray, thinned: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Correct a thinned sample's rates by its known error on the ergodic curve.

    Rates below that curve's take its relative error, and rates above take its absolute one.
    """
    return rates + (whole - thinned) * np.minimum(rates / np.maximum(thinned, 1e-300), 1)


def _in_the_mean(
    imt: int, branches: WeightedBranches, scale: Scale, soil: Response | None
) -> list[Part]:
    """Return the parts of the exact mean, one for each profile, or else the marginal branch."""
    if branches.is_exact:
        by_profile: dict[int, list[Distribution]] = {}
        for profile, one in branches.branches.in_the_mean(imt):
            by_profile.setdefault(profile, []).append(one)
        return [(soil.of_profile(key) if soil else scale, own) for key, own in by_profile.items()]
    ((_, marginal),) = branches.branches.distributions(imt, [MARGINAL])
    weights = branches.in_table.lookup.table.weights
    return [(soil.of_realizations(weights) if soil else scale, [marginal])]


def _drawn_for_each(families: Sequence[WeightedBranches]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Draw each family's own ruptures, by its weight. Their errors then average out."""
    weights = np.array([max(map(np.max, one.weights.values())) for one in families])
    counts = np.maximum(_AMONG_FAMILIES * weights / weights.sum(), _FEWEST).astype(int)
    sample = families[0].in_table.sample
    return [sample.drawn(count, seed) for seed, count in enumerate(counts, 1)]


def _of_mean_site_term(branches: WeightedBranches, soil: Response) -> Scale:
    table = branches.in_table.lookup.table
    if not branches.is_exact:
        return soil.of_mean_term(table.weights)
    _, profiles, weights = zip(*mixture_parts(table), strict=True)
    return soil.of_mean_profile(np.bincount(profiles, weights, soil.profiles.shape[1]))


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

    def _response(self, imt: int, lookup: Lookup) -> Response | None:
        if not lookup.table.is_nonlinear:
            return None
        where = lookup.imts[imt], int(lookup.site[0])
        return Response.of(lookup.table, *where, self._scales[imt], self._chances)

    def _add_to_mean(
        self,
        imt: int,
        ruptures: BinnedRuptures,
        families: Sequence[WeightedBranches],
        soil: Response | None,
    ) -> None:
        if soil is None:
            normals = chain.from_iterable(one.normals(imt) for one in families)
            self._add_to_curve(_MEAN, imt, ruptures, normals)
            return
        by_profile: dict[int, list[Normals]] = {}
        for one in families:
            if one.is_exact:
                for profile, part in one.branches.in_the_mean(imt):
                    by_profile.setdefault(profile, []).extend(one.normals_of(imt, part))
            else:
                for weights, rock in one.by_rock(imt):
                    self._add_to_curve(_MEAN, imt, ruptures, rock, soil.of_realizations(weights))
        for profile, mixture in by_profile.items():
            self._add_to_curve(_MEAN, imt, ruptures, mixture, soil.of_profile(profile))

    def _add_stages(
        self,
        imt: int,
        thinned: Sequence[WeightedBranches],
        soil: Response | None,
        ergodic: np.ndarray,
    ) -> None:
        """Add the stages of thinned families, which have these ``ergodic`` rates when whole."""
        ruptures, scale = _into_one(thinned[0].in_table.sample), self._scales[imt]

        def rates(on: Scale, by_family: Iterable[Any]) -> np.ndarray:
            sums = np.zeros((1, len(ergodic)))
            on.add(sums, ruptures, chain.from_iterable(by_family))
            return sums[0]

        before = rates(scale, (one.ergodic(imt) for one in thinned))
        by_stage = zip(*(one.stages(imt) for one in thinned), strict=True)
        for name, sums, normals in zip(STAGES, self.stages[imt], by_stage, strict=True):
            on = _of_mean_site_term(thinned[0], soil) if soil and name == "site" else scale
            sums += np.nan if None in normals else _corrected(rates(on, normals), before, ergodic)

    def add_branches(self, families: Sequence[WeightedBranches]) -> None:
        """Add branches to the mean curve, and their backbones to the ergodic curve.

        The families share a sample of ruptures and a table.
        """
        sample, lookup = families[0].in_table.sample, families[0].in_table.lookup
        thinned = [one.thinned() for one in families]
        drawn = _drawn_for_each(thinned) if lookup.table.influence else []
        for imt, binned in enumerate(_into_bins(sample, [lookup.table], self._imts)):
            if not (few := [one for one in thinned if one.has_weight(imt)]):
                continue
            before, soil = self.curves[imt, :, 0].copy(), self._response(imt, lookup)
            backbones = chain.from_iterable(one.ergodic(imt) for one in families)
            self._add_to_curve(_ERGODIC, imt, binned, backbones)
            self._add_to_mean(imt, binned, families, soil)
            ergodic, mean = self.curves[imt, :, 0] - before
            self._add_stages(imt, few, soil, np.maximum(ergodic, 0))
            if lookup.table.influence:
                self.omissions.to_marginal[imt] -= mean
                for one, own in zip(thinned, drawn, strict=True):
                    if one.has_weight(imt):
                        parts = _in_the_mean(imt, one, self._scales[imt], soil)
                        self.omissions.to_marginal[imt] += self.omissions.add(imt, one, own, parts)

    def add_ergodic(
        self, sample: RuptureSample, gsims: Sequence[tuple[PlainGsim, np.ndarray]]
    ) -> None:
        """Add ergodic GSIMs to both curves and to every stage.

        Each comes with its weights, by (set of source groups, IMT).
        """
        for imt, binned in enumerate(_into_bins(sample, [], self._imts)):
            normals = (gsim.normals(imt, w[sample.source_set, imt, None]) for gsim, w in gsims)
            sums = np.zeros_like(self.curves[imt, _MEAN])
            epsilons = self._scales[imt].add(sums, binned, chain.from_iterable(normals))
            sums[MOMENTS.index("epsilon")] = epsilons
            self.curves[imt] += sums
            self.stages[imt] += sums[0]

    def add_wrapper(
        self,
        sample: RuptureSample,
        weights: np.ndarray,
        gsim: PlainGsim,
        ergodic: PlainGsim,
        tables: Sequence[Table],
    ) -> None:
        """Add a GSIM that wraps a table's branch, as a ModifiableGMPE can.

        It comes with ``weights`` by (set of source groups, IMT), its ``ergodic`` counterpart and
        the ``tables`` that it reads. Its stages cannot be told apart, and become NaN. So does the
        coverage at an IMT that one of those tables lacks.
        """
        by_imt = _into_bins(sample, tables, self._imts)
        for imt, weight in enumerate(_by_imt(sample, weights)):
            binned = next(by_imt)
            if weight.any() and not all(t.is_null or imts_in(t, [self._imts[imt]]) for t in tables):
                self.curves[imt, :, _COVERAGE:_SCENARIOS] = np.nan
            if weight.any() and any(table.influence for table in tables):
                self.omissions.to_marginal[imt] = np.nan
            self._add_to_curve(_ERGODIC, imt, binned, ergodic.normals(imt, weight))
            self._add_to_curve(_MEAN, imt, binned, gsim.normals(imt, weight))
            if weight.any():
                self.stages[imt] = np.nan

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
