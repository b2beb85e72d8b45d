"""One site's rates of exceedance, added up by bin over its ruptures and branches."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oq_nonergodic.engine.datastore.comparison import ergodic_gsim
from oq_nonergodic.engine.datastore.disaggregation import stored
from oq_nonergodic.engine.datastore.disaggregation.distributions import Prediction, Predictor
from oq_nonergodic.engine.datastore.disaggregation.exceedance import Normals, Ruptures, add_rates
from oq_nonergodic.engine.datastore.disaggregation.families import Family, Region
from oq_nonergodic.engine.datastore.disaggregation.stored import PLACES, SCENARIOS, Sample
from oq_nonergodic.engine.gsim.nesting import ERGODIC, adjusting_in, ours_in
from oq_nonergodic.hazard.contributions import COVERAGE, CURVES, MOMENTS, STAGES
from oq_nonergodic.tables.coverage import recorded_ranges

#: Where the moments, the coverage, the scenarios and the places start among a curve's sums.
_, _COVERAGE, _SCENARIOS, _PLACES, _ROWS = np.cumsum(
    [0, len(MOMENTS), len(COVERAGE), np.prod(SCENARIOS), np.prod(PLACES)]
)
_ERGODIC, _MEAN = range(len(CURVES))


@dataclass(frozen=True)
class Settings:
    """What a job's rates depend on, beside its ruptures and branches."""

    imts: Sequence[str]
    ln_levels: np.ndarray
    truncation: float
    to_geometric_mean: bool


def _coverage(gsim: Any, context: np.recarray) -> np.ndarray:
    """Tell whether ruptures count in each of `COVERAGE`, with axes (rupture, 4)."""
    tables = [one.shared.table for one in adjusting_in(gsim) if one.realization != ERGODIC]
    beyond = np.zeros((2, len(context)), dtype=bool)
    for ranges in filter(None, map(recorded_ranges, tables)):
        beyond |= ranges.exclude(context.mag, context.rrup)
    return np.column_stack([np.full(len(context), bool(tables)), *beyond, beyond.any(axis=0)])


def _into_bins(sample: Sample, gsim: Any) -> Ruptures:
    """Send each rupture's rates to its moments, its coverage, its scenario and its place."""
    context, ones = sample.context, np.ones(len(sample.rate))
    moments = [ones, context.mag, context.rrup, 0 * ones]  # epsilon differs from branch to branch
    factor = np.column_stack([*moments, _coverage(gsim, context), ones, ones])
    scenario, place = stored.scenario_bins(context), stored.place_bins(context, context[0])
    common = np.tile(np.arange(_SCENARIOS), (len(ones), 1))
    target = np.column_stack([common, _SCENARIOS + scenario, _PLACES + place])
    return Ruptures(sample.rate, sample.probabilities, target, factor)


def _into_one(sample: Sample) -> Ruptures:
    """Send all the rates to one sum."""
    shape = len(sample.rate), 1
    return Ruptures(sample.rate, sample.probabilities, np.zeros(shape, dtype=int), np.ones(shape))


class Sums:
    """``curves`` has axes (IMT, curve, row, level), and ``stages`` (IMT, stage, level)."""

    def __init__(self, settings: Settings) -> None:
        self.settings, (imts, levels) = settings, settings.ln_levels.shape
        self.curves = np.zeros((imts, len(CURVES), _ROWS, levels))
        self.stages = np.zeros((imts, len(STAGES), levels))

    def _rates(
        self, sums: np.ndarray, imt: int, ruptures: Ruptures, normals: Iterable[Normals]
    ) -> np.ndarray:
        """Add rates to some sums, and return their sum times epsilon."""
        job = self.settings.ln_levels[imt, 0], self.settings.truncation
        weighted = (one for one in normals if one.weights.any())
        return np.sum([add_rates(sums, ruptures, one, *job) for one in weighted], axis=0)

    def _add(self, curve: int, imt: int, ruptures: Ruptures, normals: Iterable[Normals]) -> None:
        sums = self.curves[imt, curve]
        sums[MOMENTS.index("epsilon")] += self._rates(sums, imt, ruptures, normals)

    def _add_stages(
        self, imt: int, sample: Sample, around: Prediction, weight: np.ndarray, shifts: np.ndarray
    ) -> None:
        """Add a backbone with the table's sigma, and then with each of the mean ``shifts``."""
        ruptures = _into_one(sample)
        for sums, shift in zip(self.stages[imt], [np.zeros(len(weight)), *shifts], strict=True):
            if np.isnan(shift).any():
                sums[:] += np.nan if weight.any() else 0
            else:
                self._rates(sums[None], imt, ruptures, around.normals(imt, weight, shift[:, None]))

    def _add_table(self, predictor: Predictor, family: Family) -> None:
        sample, gsim = predictor.sample, family.gsim
        ergodic, around, lookup = predictor.around_backbone(gsim)
        ruptures, mean_terms = _into_bins(sample, gsim), predictor.mean_terms(gsim, lookup)
        for imt, weight in enumerate(family.weight[sample.source_set].T[..., None]):
            self._add(_ERGODIC, imt, ruptures, ergodic.normals(imt, weight))
            self._add_stages(imt, sample, around, weight, mean_terms[:, imt])
            self._add(_MEAN, imt, ruptures, predictor.branches(family, around, lookup, imt))

    def _add_other(self, predictor: Predictor, family: Family) -> None:
        """Add a GSIM that is the same at every stage, or that hides a table's branch inside it."""
        sample, gsim = predictor.sample, family.gsim
        own, ruptures = predictor.plain(gsim), _into_bins(sample, gsim)
        ergodic = predictor.plain(ergodic_gsim(gsim)) if ours_in(gsim) else own
        for imt, weight in enumerate(family.weight[sample.source_set].T[..., None]):
            self._add(_ERGODIC, imt, ruptures, ergodic.normals(imt, weight))
            self._add(_MEAN, imt, ruptures, own.normals(imt, weight))
            total = np.zeros_like(self.stages[imt, :1])
            self._rates(total, imt, _into_one(sample), own.normals(imt, weight))
            self.stages[imt] += np.nan if ours_in(gsim) and weight.any() else total

    def add_region(self, region: Region, sample: Sample) -> None:
        """Add those of a site's ruptures that belong to a region, on all its branches."""
        own = sample.take(np.flatnonzero(np.isin(sample.source_set, region.source_sets)))
        if not len(own.rate):
            return
        predictor = Predictor(own, self.settings.imts, self.settings.to_geometric_mean)
        for family in region.families:
            (self._add_table if family.reads_a_table else self._add_other)(predictor, family)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return one site's part of each array of the `Contributions`."""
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
        }
