"""From a batch of the engine's contexts to the rates of exceedance of all our branches.

Each backbone is evaluated once and each table is looked up once, however many branches use them.
The rates go into the engine's map, which has a column for each branch. Two more curves come with
them: that of the backbones alone, and the mean that infinitely many realizations would give.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oq_nonergodic.engine.fast.exactness import family_of
from oq_nonergodic.engine.gsim.evaluation import predict
from oq_nonergodic.engine.gsim.nesting import ERGODIC, is_ours
from oq_nonergodic.engine.gsim.weights import imts_left_out, mixture_of
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard.distribution import Distribution, Postprocessing, TableBranches
from oq_nonergodic.hazard.kernels.batches import (
    Batch,
    IntoColumns,
    Occurrence,
    blocks_of_sites,
    rows_by_value,
)
from oq_nonergodic.hazard.soil import SoilConvolution
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.table import Table

#: One look-up has at most this many contexts times IMTs times realizations, unless one site alone
#: has more.
_MOST_VALUES = 8 * 2**20
#: About so many levels of the rock go into a convolution.
_USUAL_ROCK_LEVELS = 200
#: The curves that are summed beside the branches', in the order of their axis.
SUMS = ERGODIC_SUM, EXACT_SUM = range(2)
#: The truncation levels at which the engine lets a sigma be zero.
_WITHOUT_SIGMA = (0, 1e-9, 99)


def is_covered(gsim: Any, is_poissonian: bool = True) -> bool:
    """Tell whether the kernel can compute a branch, or the engine must.

    The kernel adds up the rates of a mixture's members, which holds only for Poissonian ruptures.
    """
    if not is_ours(gsim) or gsim.realization == ERGODIC or hasattr(gsim, "weights"):
        return False
    if is_poissonian:
        return True
    return len(mixture_of(gsim)) == len(mixture_of(gsim.backbone.gsim)) == 1


@dataclass(frozen=True)
class _ColumnGroup:
    """The columns of branches that differ only in realization and weight. ``gsim`` is the first."""

    gsim: Any
    columns: list[int]
    realizations: list[int | str]


def _column_groups(gsims: Sequence[Any], columns: list[int]) -> dict[Any, list[_ColumnGroup]]:
    """Return the groups among some columns, for each table's file."""
    by_table: dict[Any, dict[Any, _ColumnGroup]] = {}
    for column in columns:
        gsim = gsims[column]
        groups = by_table.setdefault(gsim.table_file, {})
        group = groups.setdefault(family_of(gsim), _ColumnGroup(gsim, [], []))
        group.columns.append(column)
        group.realizations.append(gsim.realization)
    return {file: list(groups.values()) for file, groups in by_table.items()}


def _normals(
    maker: Any, branch: Any, mixing: Any, imt: int, distribution: Distribution
) -> Iterator[Distribution]:
    """Postprocess a distribution as the engine would, and refuse a sigma that it cannot use.

    The component is converted as for ``branch``. The mixture is that of the GSIM ``mixing``.
    """
    if not distribution.sigma.all() and maker.truncation_level not in _WITHOUT_SIGMA:
        raise InputError(f"The total sigma is zero for {branch}. Set truncation_level = 0.")
    by_imt = maker.conv.get(branch)
    factors = [by_imt[one] for one in maker.imts] if by_imt else ()
    for normal in Postprocessing(mixture_of(mixing), factors).apply(imt, distribution):
        if not np.isfinite(normal.sigma).all():
            raise InputError(f"The sigma is not finite for {branch}. Check its site parameters.")
        yield normal


def _adjusted(
    maker: Any, group: _ColumnGroup, branches: TableBranches, imt: int
) -> Iterator[IntoColumns]:
    """Yield the distributions of a group's branches, with the columns that they go to."""
    for positions, distribution in branches.distributions(imt, group.realizations):
        columns = [group.columns[position] for position in positions]
        for normal in _normals(maker, group.gsim, group.gsim, imt, distribution):
            yield normal, columns


def _ergodic(
    maker: Any, group: _ColumnGroup, branches: TableBranches, imt: int
) -> Iterator[IntoColumns]:
    """Yield the distributions of a group's backbone, with the group's weight, for one column."""
    weight = maker.imt_weights[group.columns, imt].sum()
    distribution = replace(branches.ergodic.distribution(imt), weight=weight)
    for normal in _normals(maker, group.gsim, group.gsim.backbone.gsim, imt, distribution):
        yield normal, [0]


def _in_the_mean(
    maker: Any, group: _ColumnGroup, branches: TableBranches, imt: int
) -> Iterator[IntoColumns]:
    """Yield the mixture that a group tends to, with its weight, in a column for each profile."""
    weight = maker.imt_weights[group.columns, imt].sum()
    for profile, part in branches.in_the_mean(imt):
        weighted = replace(part, weight=weight * part.weight)
        for normal in _normals(maker, group.gsim, group.gsim, imt, weighted):
            yield normal, [profile]


@functools.lru_cache(maxsize=32)
def _convolution(file: Any, imt: int, levels: tuple[float, ...], cut: float) -> SoilConvolution:
    return SoilConvolution.of(file.table, imt, np.array(levels), cut)


@dataclass(frozen=True)
class _Counter:
    """Counts the exceedances of a ``batch`` at one IMT, for ``groups`` that read one table."""

    maker: Any
    batch: Batch
    imt: int
    groups: list[tuple[_ColumnGroup, TableBranches]]

    def _counts(self, normals_of: Callable[..., Iterator[IntoColumns]], columns: int) -> np.ndarray:
        """Return the counts at the batch's levels, with axes (site, column, level)."""
        normals = [one for own in self.groups for one in normals_of(self.maker, *own, self.imt)]
        return self.batch.counts_by_column(self.imt, normals, columns)

    def _on_rock(
        self, normals_of: Callable[..., Iterator[IntoColumns]], columns: int
    ) -> Iterator[tuple[SoilConvolution, np.ndarray, int]]:
        """Yield by site the convolution, the `_counts` on rock, and the site in the table."""
        (group, branches), batch = self.groups[0], self.batch
        lookup, file = branches.lookup, group.gsim.table_file
        soil = _convolution(file, lookup.imts[self.imt], tuple(batch.levels), batch.truncation)
        counts = replace(self, batch=replace(batch, levels=soil.rock))._counts(normals_of, columns)
        _, first_rows = np.unique(batch.site, return_index=True)
        return zip(itertools.repeat(soil), counts, lookup.site[first_rows], strict=False)

    @property
    def _table(self) -> Table:
        return self.groups[0][1].lookup.table

    def of_branches(self) -> np.ndarray:
        """Return the counts with axes (site, one of the maker's branches, level)."""
        if not self._table.is_nonlinear:
            return self._counts(_adjusted, len(self.maker.gsims))
        columns = [column for group, _ in self.groups for column in group.columns]
        realizations = [one for group, _ in self.groups for one in group.realizations]
        counts = np.zeros((self.batch.site[-1] + 1, len(self.maker.gsims), len(self.batch.levels)))
        on_rock = self._on_rock(_adjusted, len(self.maker.gsims))
        for own, (soil, rock, site) in zip(counts, on_rock, strict=True):
            own[columns] = soil.on_soil(rock[columns], site, realizations)
        return counts

    def ergodic(self) -> np.ndarray | float:
        """Return the backbones' weighted counts, with axes (site, level)."""
        try:
            return self._counts(_ergodic, 1)[:, 0]
        except InputError:  # the backbone has no sigma, and the branches need none
            return np.nan

    def exact_mean(self) -> np.ndarray | float:
        """Return the weighted counts of infinitely many realizations, with axes (site, level)."""
        if not self.maker.has_exact_mean:
            return np.nan
        profiles = len(terms.mean) if (terms := self._table.site_terms) else 1
        if not self._table.is_nonlinear:
            return self._counts(_in_the_mean, profiles).sum(axis=1)
        on_rock = self._on_rock(_in_the_mean, profiles)
        return np.array([soil.in_the_mean(rock, site) for soil, rock, site in on_rock])


def _add_block(
    maker: Any,
    context: Any,
    groups: list[tuple[_ColumnGroup, TableBranches]],
    pmap: Any,
    sums: np.ndarray,
) -> None:
    """Do as `add_rates`, for one table and the contexts of one block of sites."""
    sids, site = np.unique(context.sids, return_inverse=True)
    if context.probs_occur.shape[1]:
        occurrence = Occurrence.of(context.probs_occur)
    else:
        occurrence = Occurrence.poissonian(context.occurrence_rate * maker.tom.time_span)
    for imt, (name, levels) in enumerate(zip(maker.imtls, maker.loglevels.array, strict=True)):
        if weighted := [own for own in groups if name not in imts_left_out(own[0].gsim)]:
            batch = Batch(site, occurrence, levels, float(max(maker.truncation_level, 1e-9)))
            counter = _Counter(maker, batch, imt, weighted)
            where = pmap.sidx[sids], slice(imt * len(levels), (imt + 1) * len(levels))
            pmap.array[where] += counter.of_branches().swapaxes(1, 2)
            sums[ERGODIC_SUM][where] += counter.ergodic() / maker.investigation_time
            sums[EXACT_SUM][where] += counter.exact_mean() / maker.investigation_time


def add_rates(maker: Any, context: Any, columns: list[int], pmap: Any, sums: np.ndarray) -> None:
    """Add some branches' expected numbers of exceedances to their ``columns`` of ``pmap``.

    Weighted annual rates go to ``sums``, with axes (one of `SUMS`, ``pmap``'s site, level).
    """
    by_table = _column_groups(list(maker.gsims), columns)
    if not by_table or not len(context):
        return
    if context.sids.min() != context.sids.max():
        context = context.take(np.argsort(context.sids, kind="stable"))
    for file, imt in itertools.product(by_table, maker.imts):
        file.table.find(imt.string)  # before a backbone fails on it less clearly
    backbones = {group.gsim.backbone for groups in by_table.values() for group in groups}
    with maker.gmf_mon:
        by_magnitude = rows_by_value(context.mag)
        predictions = {one: predict(one, context, maker.imts, by_magnitude) for one in backbones}
    for file, groups in by_table.items():
        most_rows = max(1, _MOST_VALUES // (len(maker.imts) * file.table.realizations))
        levels = _USUAL_ROCK_LEVELS if file.table.is_nonlinear else maker.loglevels.array.shape[1]
        most_sites = max(1, _MOST_VALUES // (len(maker.gsims) * levels))
        for rows in blocks_of_sites(context.sids.astype(int), most_rows, most_sites):
            block = context[rows]
            own = ((predictions[one.gsim.backbone].take(rows), one.gsim.means) for one in groups)
            with maker.poe_mon:
                lookup = look_up(file.table, block, [imt.string for imt in maker.imts])
                branches = TableBranches.around_each(own, lookup, block.mag)
                _add_block(maker, block, list(zip(groups, branches, strict=True)), pmap, sums)
