"""The distributions of ln motion that a family of branches gives to a sample of ruptures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.engine.datastore.disaggregation.exceedance import Normals
from oq_nonergodic.engine.datastore.disaggregation.families import Family
from oq_nonergodic.engine.datastore.disaggregation.stored import Sample
from oq_nonergodic.engine.fast.batches import groups
from oq_nonergodic.engine.fast.branches import as_geometric_mean, mixed_normals
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.evaluation import evaluate
from oq_nonergodic.tables.components import mean_path_and_site
from oq_nonergodic.tables.lookup import Lookup
from oq_nonergodic.tables.table import MARGINAL


@dataclass(frozen=True)
class Prediction:
    """A GSIM's ln ``median`` and ``sigma`` with axes (IMT, rupture), and what else it ``returned``.

    ``conversion`` holds the engine's factors to the geometric mean for each IMT, if it has any.
    """

    gsim: Any
    median: np.ndarray
    sigma: np.ndarray
    returned: np.ndarray | None
    conversion: list[tuple[float, float, float]]

    def normals(
        self, imt: int, weights: np.ndarray, shifts: Any = 0.0, variance: Any = 0.0
    ) -> Iterator[Normals]:
        """Yield the normal distributions that the engine mixes, for branches with these weights.

        ``shifts``, with axes (rupture, branch), join the median, and ``variance`` joins sigma.
        """
        median, sigma = self.median[imt], np.sqrt(self.sigma[imt] ** 2 + variance)
        if self.conversion:
            median, sigma = as_geometric_mean(median, sigma, self.conversion[imt])
        for share, sign, factor in mixed_normals(self.gsim):
            own = median if self.returned is None else median + sign * self.returned
            medians = own.astype(np.float32)[:, None] + shifts
            yield Normals(medians, factor * sigma, np.float32(share) * weights)


class Predictor:
    """Evaluates GSIMs on one sample, and keeps what the backbones of a table have in common."""

    def __init__(self, sample: Sample, imts: Sequence[str], to_geometric_mean: bool) -> None:
        self.sample, self.names, self.to_geometric_mean = sample, imts, to_geometric_mean
        self.imts, self.by_magnitude = backbones.engine_imts(imts), groups(sample.context.mag)
        self._lookups: dict[Any, Lookup] = {}
        self._by_entry: dict[Any, np.ndarray] = {}
        self._mean_terms: dict[tuple[Any, int], np.ndarray] = {}

    def _conversion(self, gsim: Any) -> list[tuple[float, float, float]]:
        from openquake.hazardlib.contexts import OK_COMPONENTS

        component = gsim.DEFINED_FOR_INTENSITY_MEASURE_COMPONENT
        if self.to_geometric_mean and component and component.name in OK_COMPONENTS:
            return [component.apply_conversion(imt) for imt in self.imts]
        return []

    def plain(self, gsim: Any) -> Prediction:
        """Evaluate any GSIM as the engine does."""
        context = self.sample.context
        moments, returned = backbones.compute_in_groups(gsim, context, self.by_magnitude, self.imts)
        return Prediction(gsim, moments[0], moments[1], returned, self._conversion(gsim))

    def around_backbone(self, gsim: Any) -> tuple[Prediction, Prediction, Lookup]:
        """Return a branch's backbone as it is and with the table's sigma, and the adjustments."""
        ruptures = self.sample.context, self.imts, self.by_magnitude
        found = evaluate(
            gsim.shared.table, gsim.backbone, *ruptures, self._lookups.get(gsim.shared)
        )
        self._lookups[gsim.shared] = found.lookup
        (median, own_sigma, _, _), rest = found.ergodic, (found.returned, self._conversion(gsim))
        ergodic = Prediction(gsim.backbone.gsim, median, own_sigma, *rest)
        return ergodic, Prediction(gsim, median, found.sigma, *rest), found.lookup

    @cached_property
    def _frame(self) -> pd.DataFrame:
        context = self.sample.context
        names = [name for name in context.dtype.names or () if context[name].ndim == 1]
        return pd.DataFrame({name: context[name] for name in names})

    def mean_terms(self, gsim: Any, lookup: Lookup) -> np.ndarray:
        """Return the mean of the source terms, of those and the path's, and of all the terms.

        The axes are (3, IMT, rupture). The first two are NaN if the table cannot tell them apart.
        """
        if (key := (gsim.shared, gsim.means)) not in self._mean_terms:
            table = gsim.shared.table
            whole = np.array([lookup.moments(imt, gsim.means)[0] for imt in range(len(self.imts))])
            parts = mean_path_and_site(table, self._frame, self.names, gsim.means)
            path, site = (0 if table.is_null else np.nan,) * 2 if parts is None else parts
            self._mean_terms[key] = np.array([whole - path - site, whole - site, whole])
        return self._mean_terms[key]

    def _realizations(self, gsim: Any, lookup: Lookup, imt: int) -> np.ndarray:
        """Return all the adjustments, with axes (rupture, realization)."""
        if gsim.shared not in self._by_entry:
            self._by_entry[gsim.shared] = np.ascontiguousarray(lookup.values.swapaxes(1, 2), "f4")
        values, (rows, addends) = self._by_entry[gsim.shared][imt], lookup.entry.shape
        weights = lookup.weight_at(imt).astype("f4").ravel()
        layout = weights, lookup.entry.ravel(), addends * np.arange(rows + 1)
        offset = np.reshape(lookup.offset(imt, gsim.means), (-1, 1)).astype("f4")
        return sparse.csr_array(layout, shape=(rows, len(values))) @ values + offset

    def branches(
        self, family: Family, around: Prediction, lookup: Lookup, imt: int
    ) -> Iterator[Normals]:
        """Yield the distributions of a table's branches: together, those that share a sigma."""
        gsim, source_set, table = family.gsim, self.sample.source_set, lookup.table
        together = np.zeros((len(family.weight), table.realizations), dtype=np.float32)
        for realization, weights in family.weights.items():
            assert realization is not None
            if realization != MARGINAL and not table.remainder_in_sigma:
                together[:, int(realization)] = weights[:, imt]
                continue
            shift, variance = lookup.branch(imt, realization, gsim.means)
            yield from around.normals(imt, weights[source_set, imt, None], shift[:, None], variance)
        if together.any():
            shifts = self._realizations(gsim, lookup, imt)
            yield from around.normals(imt, together[source_set], shifts)
