"""The branches' distributions for a sample of ruptures, as the kernel of mean curves takes them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.hazard.disaggregation.sampling import RuptureSample
from oq_nonergodic.hazard.distribution import (
    Distribution,
    Postprocessing,
    Prediction,
    TableBranches,
)
from oq_nonergodic.hazard.kernels.mean_curves import Normals
from oq_nonergodic.tables.components import look_up_path_and_site
from oq_nonergodic.tables.influence import Effects, Influence
from oq_nonergodic.tables.lookup import Lookup, look_up
from oq_nonergodic.tables.table import MARGINAL


def _normals(
    postprocessing: Postprocessing,
    imt: int,
    distribution: Distribution,
    weights: np.ndarray,
    adjustments: np.ndarray | None = None,
) -> Iterator[Normals]:
    """Yield the kernel's input for each member of a distribution's mixture.

    ``weights`` has axes (rupture, branch). So has ``adjustments``, which a distribution of several
    realizations needs in the place of its own.
    """
    for normal in postprocessing.apply(imt, distribution):
        median = normal.ln_median.astype(np.float32)
        if adjustments is None:
            medians = (median + normal.adjustment)[:, None]
        else:
            medians = median[:, None] + adjustments
        yield Normals(
            medians, normal.sigma, np.float32(normal.weight) * weights, normal.epistemic_sd
        )


def _in_proportion(weights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Split weights with axes (set of source groups, branch) into a sum of outer products.

    Each is yielded as the branches' shares and the sets' totals. Unless the logic tree is sampled,
    all sets weigh the branches in the same proportions, and there is only one.
    """
    totals = weights.sum(axis=1)
    shares, left = weights / np.where(totals > 0, totals, 1)[:, None], totals > 0
    while left.any():
        own = shares[left.argmax()]
        is_alike = left & np.isclose(shares, own, rtol=1e-4, atol=0).all(axis=1)
        yield own, totals * is_alike
        left &= ~is_alike


@dataclass(frozen=True)
class PlainGsim:
    """A GSIM that is taken as it is: a backbone, or any GSIM that is not a table's branch."""

    prediction: Prediction
    postprocessing: Postprocessing

    def normals(self, imt: int, weight: np.ndarray) -> Iterator[Normals]:
        """Yield its distributions, with a logic-tree ``weight`` of axes (rupture, 1)."""
        return _normals(self.postprocessing, imt, self.prediction.distribution(imt), weight)


class SampleInTable:
    """A sample's look-up in one table, and what all the table's backbones derive from that."""

    def __init__(self, sample: RuptureSample, lookup: Lookup, imts: Sequence[str]) -> None:
        self.sample, self.lookup, self._imts = sample, lookup, imts
        self._mean_terms: dict[int, np.ndarray] = {}

    @cached_property
    def thinned(self) -> tuple[np.ndarray, "SampleInTable"]:
        """The rows of `RuptureSample.thinned`, and their own look-up."""
        (rows, sample), table = self.sample.thinned, self.lookup.table
        lookup = look_up(table, sample.context, [table.imts[imt] for imt in self.lookup.imts])
        return rows, SampleInTable(sample, lookup, self._imts)

    @cached_property
    def _path_and_site(self) -> list[Lookup] | None:
        context = self.sample.context
        names = [name for name in context.dtype.names or () if context[name].ndim == 1]
        rows = pd.DataFrame({name: context[name] for name in names})
        return look_up_path_and_site(self.lookup.table, rows, self._imts)

    def mean_terms(self, branches: "WeightedBranches") -> np.ndarray:
        """Return the mean of the source terms, of the source and path terms, and of all the terms.

        The axes are (3, IMT, rupture). The first two are NaN if the table cannot tell them apart.
        """
        if (means := branches.branches.means) not in self._mean_terms:
            imts = range(len(self._imts))
            whole = np.array([branches.mean_adjustment(imt) for imt in imts])
            path = site = np.array(0 if self.lookup.table.is_null else np.nan)
            if parts := self._path_and_site:
                path, site = (np.array([one.moments(i, means)[0] for i in imts]) for one in parts)
            self._mean_terms[means] = np.array([whole - path - site, whole - site, whole])
        return self._mean_terms[means]

    @cached_property
    def _in_influence(self) -> tuple[Influence, sparse.csr_array]:
        table = self.lookup.table
        assert table.influence is not None
        node = self.lookup.pair % table.grid.nodes
        return table.influence, table.influence.weights(node, self.sample.context.mag)

    def effects(self, imt: int, backbone: int) -> Effects:
        """Return what leaving out each of the table's groups of records does to the ruptures."""
        (influence, weights), lookup = self._in_influence, self.lookup
        where = lookup.imts[imt], int(lookup.site[0]), backbone
        return influence.effects(*where, self.sample.context, weights)

    @cached_property
    def _values(self) -> np.ndarray:
        """The look-up's values in single precision, with axes (IMT, entry, realization)."""
        return np.ascontiguousarray(self.lookup.values.swapaxes(1, 2), "f4")

    def adjustments(
        self, imt: int, distribution: Distribution, realizations: list[int] | slice
    ) -> np.ndarray:
        """Return the adjustments of some of the table's realizations, by (rupture, realization)."""
        assert distribution.lookup is not None
        lookup, values = distribution.lookup, self._values[imt][:, realizations]
        rows, addends = lookup.entry.shape
        weights = lookup.weight_at(imt).astype("f4").ravel()
        compressed = weights, lookup.entry.ravel(), addends * np.arange(rows + 1)
        common = np.reshape(distribution.adjustment, (-1, 1)).astype("f4")
        return sparse.csr_array(compressed, shape=(rows, len(values))) @ values + common


@dataclass(frozen=True)
class WeightedBranches:
    """Branches of a table that differ only in their realization.

    ``weights`` holds each realization's logic-tree weight, with axes (set of source groups, IMT).
    ``backbone`` is their ergodic counterpart. If the mean ``is_exact``, the mixture of
    `TableBranches.in_the_mean` takes the place of the branches, with the weight of them all.
    """

    in_table: SampleInTable
    branches: TableBranches
    postprocessing: Postprocessing
    weights: Mapping[int | str, np.ndarray]
    backbone: PlainGsim
    is_exact: bool = False

    @cached_property
    def _total(self) -> np.ndarray:
        return np.array(list(self.weights.values()), float).sum(axis=0).astype(np.float32)

    def weight(self, imt: int) -> np.ndarray:
        """Return the weight of all the branches together, with axes (rupture, 1)."""
        return self._total[self.in_table.sample.source_set, imt, None]

    def has_weight(self, imt: int) -> bool:
        """Tell whether any of the branches counts at an IMT, for any set of source groups."""
        return bool(self._total[:, imt].any())

    def thinned(self) -> "WeightedBranches":
        """Return the same branches for the `RuptureSample.thinned` ruptures."""
        rows, in_table = self.in_table.thinned
        ergodic, mag = self.branches.ergodic.take(rows), in_table.sample.context.mag
        branches = TableBranches.around(ergodic, self.branches.means, in_table.lookup, mag)
        backbone = replace(self.backbone, prediction=ergodic)
        return replace(self, in_table=in_table, branches=branches, backbone=backbone)

    def ergodic(self, imt: int) -> Iterator[Normals]:
        """Yield the backbone's distributions, with the weight of all the branches."""
        return self.backbone.normals(imt, self.weight(imt))

    def mean_adjustment(self, imt: int) -> np.ndarray:
        """Return each rupture's adjustment, on average over the branches."""
        if not self.is_exact:
            return self.branches.lookup.moments(imt, self.branches.means)[0]
        parts = [part.weight * part.adjustment for _, part in self.branches.in_the_mean(imt)]
        return np.sum(parts, axis=0)

    def normals(self, imt: int) -> Iterator[Normals]:
        """Yield the distributions of the mean curve, each with its own weight."""
        if not self.is_exact:
            yield from self._of_each_branch(imt)
            return
        for _, part in self.branches.in_the_mean(imt):
            yield from self.normals_of(imt, part)

    def _of_each_branch(self, imt: int) -> Iterator[Normals]:
        source_set = self.in_table.sample.source_set
        by_set = np.column_stack([weight[:, imt] for weight in self.weights.values()])
        for chosen, distribution in self.branches.distributions(imt, list(self.weights)):
            weights, adjustments = by_set[:, chosen], None
            if numbers := distribution.realizations:
                weights = np.zeros((len(by_set), self.branches.lookup.table.realizations), "f4")
                weights[:, numbers] = by_set[:, chosen]
                if not weights.any():
                    continue
                own = list(numbers) if self.branches.by_class is not None else slice(None)
                weights = weights[:, own]
                adjustments = self.in_table.adjustments(imt, distribution, own)
            yield from _normals(
                self.postprocessing, imt, distribution, weights[source_set], adjustments
            )

    def by_rock(self, imt: int) -> Iterator[tuple[np.ndarray, Iterator[Normals]]]:
        """Yield groups of branches with one distribution on rock, for level-dependent site terms.

        Each comes with the weights of the table's realizations, whose soils then act on that rock.
        """
        table, names = self.branches.lookup.table, list(self.weights)
        by_set = np.column_stack([weight[:, imt] for weight in self.weights.values()])
        for chosen, distribution in self.branches.distributions(imt, names):
            weights, numbers = by_set[:, chosen], list(distribution.realizations)
            if not numbers:
                own = names[chosen[0]]
                soils = table.weights if own == MARGINAL else self._spread_out([int(own)], 1)
                yield soils, self._one(imt, distribution, weights[:, 0])
            elif table.is_site_only:  # the branches of one class of sigma have the same rock
                for shares, total in _in_proportion(weights):
                    yield self._spread_out(numbers, shares), self._one(imt, distribution, total)
            else:
                adjustments = self.in_table.adjustments(imt, distribution, numbers)
                for at in np.flatnonzero(weights.any(axis=0)):
                    normals = self._one(imt, distribution, weights[:, at], adjustments[:, [at]])
                    yield self._spread_out([numbers[at]], 1), normals

    def _spread_out(self, numbers: list[int], shares: np.ndarray | float) -> np.ndarray:
        weights = np.zeros(self.branches.lookup.table.realizations)
        weights[numbers] = shares
        return weights

    def _one(
        self,
        imt: int,
        distribution: Distribution,
        by_set: np.ndarray,
        adjustments: np.ndarray | None = None,
    ) -> Iterator[Normals]:
        weight = by_set[self.in_table.sample.source_set, None]
        return _normals(self.postprocessing, imt, distribution, weight, adjustments)

    def normals_of(
        self, imt: int, distribution: Distribution, rows: np.ndarray | slice = np.s_[:]
    ) -> Iterator[Normals]:
        """Yield one distribution, of some ``rows`` of the sample, in the place of all branches."""
        return _normals(self.postprocessing, imt, distribution, self.weight(imt)[rows])

    def stages(self, imt: int) -> Iterator[Iterator[Normals] | None]:
        """Yield the distributions at each of the `STAGES` from the backbone to the mean adjustment.

        The first has only the table's sigma, and the others add the mean source, path and site
        terms in turn. Level-dependent site terms are not among them.
        A stage is None if the table cannot tell its terms from the next one's.
        """
        for shift in (0.0, *self.in_table.mean_terms(self)[:, imt]):
            if np.isnan(shift).any():
                yield None
            else:
                yield self.normals_of(imt, self.branches.shifted(imt, shift))
