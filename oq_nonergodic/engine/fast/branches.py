"""From a batch of contexts to the rates of our branches, sharing all that they have in common.

Each backbone is evaluated once, each table is looked up once, and the backbones that end with the
same sigma go through the kernel together.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oq_nonergodic.engine.fast.batches import Adjustments, Batch, Occurrence, groups
from oq_nonergodic.engine.gsim.evaluation import predict
from oq_nonergodic.engine.gsim.nesting import ERGODIC, is_ours
from oq_nonergodic.errors import InputError
from oq_nonergodic.tables.lookup import Lookup, look_up
from oq_nonergodic.tables.table import MARGINAL

#: Contexts times IMTs times realizations in one look-up, unless one site has more.
_MOST_VALUES = 8 * 2**20
#: A median of zero counts as this ln median, far below any level.
_LOWEST_MEDIAN = -700.0
#: The truncation levels at which the engine lets a sigma be zero.
_WITHOUT_SIGMA = (0, 1e-9, 99)


def mixed_normals(gsim: Any) -> list[tuple[float, float, float]]:
    """Return the normal distributions that a GSIM mixes, as the engine reads them.

    Each has a weight, a multiple of what ``compute`` returned to add to the median, and a factor
    on sigma.
    """
    if hasattr(gsim, "weights_signs"):
        total = sum(weight for weight, _ in gsim.weights_signs)
        return [(weight / total, sign, 1.0) for weight, sign in gsim.weights_signs]
    if mixture := getattr(gsim, "mixture_model", None):
        pairs = zip(mixture["weights"], mixture["factors"], strict=False)
        return [(weight, 0.0, factor) for weight, factor in pairs]
    return [(1.0, 0.0, 1.0)]


def as_geometric_mean(
    ln_median: np.ndarray, sigma: np.ndarray, factors: tuple[float, float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Convert another horizontal component, with the engine's ``factors`` c, s and r.

    The geometric mean has the median m / c, and the variance (sigma^2 - s^2) / r^2.
    """
    ratio, removed_sd, sd_ratio = factors
    return ln_median - np.log(ratio), np.sqrt(sigma**2 - removed_sd**2) / sd_ratio


def is_covered(gsim: Any, is_poissonian: bool = True) -> bool:
    """Tell whether the kernel can compute a branch. A mixture needs Poissonian ruptures."""
    if not is_ours(gsim) or gsim.realization == ERGODIC or hasattr(gsim, "weights"):
        return False
    if is_poissonian:
        return True
    return len(mixed_normals(gsim)) == len(mixed_normals(gsim.backbone.gsim)) == 1


@dataclass(frozen=True)
class _Family:
    """Branches that differ only in their realization and its weight. ``gsim`` is one of them."""

    gsim: Any
    columns: list[int]
    realizations: list[int | str]


@dataclass(frozen=True)
class _Curves:
    """Curves to compute: their ln medians before adjustment and their sigma, by row.

    Realization j of the ``lookup`` is added to the ``columns[j]`` of the result, times ``weight``.
    """

    median: np.ndarray
    sigma: np.ndarray
    weight: float
    columns: list[int]
    realizations: tuple[int, ...] = ()
    lookup: Lookup | None = None

    def goes_with(self, other: "_Curves") -> bool:
        """Tell whether the kernel can take both in one call."""
        same_adjustments = self.realizations == other.realizations and self.lookup is other.lookup
        return same_adjustments and np.array_equal(self.sigma, other.sigma)


def imts_left_out(gsim: Any) -> frozenset[str]:
    """The engine leaves a branch's curve empty at an IMT where its weight is zero."""
    weights = gsim.weight.dic if hasattr(gsim, "weight") else {}
    return frozenset(imt for imt, weight in weights.items() if weight == 0)


def _families(gsims: Sequence[Any], columns: list[int]) -> dict[Any, list[_Family]]:
    """Sort branches into families, by table."""
    found: dict[Any, dict[Any, _Family]] = {}
    for column in columns:
        gsim = gsims[column]
        key = gsim.backbone, str(getattr(gsim, "mixture_model", "")), imts_left_out(gsim)
        family = found.setdefault(gsim.shared, {}).setdefault(key, _Family(gsim, [], []))
        family.columns.append(column)
        family.realizations.append(gsim.realization)
    return {shared: list(by_key.values()) for shared, by_key in found.items()}


def _runs_of_sites(sids: np.ndarray, most_rows: int, most_sites: int) -> Iterator[slice]:
    """Split rows that are sorted by site into slices that hold whole sites."""
    starts = np.flatnonzero(np.diff(sids, prepend=-1))
    run = starts // most_rows + np.arange(len(starts)) // most_sites
    _, first_in_run = np.unique(run, return_index=True)
    edges = [*starts[first_in_run], len(sids)]
    return map(slice, edges[:-1], edges[1:])


@dataclass(frozen=True)
class _Run:
    """The contexts of some sites, with one table's look-up and each backbone's prediction."""

    maker: Any
    context: Any
    lookup: Lookup
    predictions: dict[Any, tuple[np.ndarray, np.ndarray | None]]

    def around_backbones(self, families: list[_Family]) -> list[tuple[np.ndarray, Lookup]]:
        """Return each family's sigma, with axes (IMT, row), and its look-up.

        Those that come out the same are worked out once.
        """
        lookup, table = self.lookup, self.lookup.table
        distinct: list[tuple[np.ndarray, tuple[np.ndarray, Lookup]]] = []
        found = []
        for family in families:
            own = self.predictions[family.gsim.backbone][0][1:]
            matters = table.takes_backbones_sigma or table.anchor
            alike = (one for total, one in distinct if not matters or np.array_equal(total, own[0]))
            if (around := next(alike, None)) is None:
                (sigma, _, _), spread = table.around(
                    own, lookup.imts, lookup.site, self.context.mag
                )
                around = sigma, lookup if spread is None else replace(lookup, spread=spread)
                distinct.append((own[0], around))
            found.append(around)
        return found

    def distributions(
        self, gsim: Any, mixer: Any, imt: int, sigma: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield the ln median, sigma and weight of each of the ``mixer``'s components."""
        ergodic, returned = self.predictions[gsim.backbone]
        median = np.maximum(ergodic[0, imt], _LOWEST_MEDIAN)
        if not sigma.all() and self.maker.truncation_level not in _WITHOUT_SIGMA:
            raise InputError(f"The total sigma is zero for {gsim}. Set truncation_level = 0.")
        if conversion := self.maker.conv.get(gsim):
            median, sigma = as_geometric_mean(median, sigma, conversion[self.maker.imts[imt]])
        if not np.isfinite(sigma).all():
            raise InputError(f"The sigma is not finite for {gsim}. Check its site parameters.")
        for weight, sign, factor in mixed_normals(mixer):
            yield median if returned is None else median + sign * returned, factor * sigma, weight

    def adjusted(
        self, family: _Family, imt: int, sigma: np.ndarray, lookup: Lookup
    ) -> Iterator[_Curves]:
        """Yield a family's curves: together those that share a sigma, and the others alone."""
        gsim, together = family.gsim, {}
        for column, realization in zip(family.columns, family.realizations, strict=True):
            if realization != MARGINAL and not lookup.table.remainder_in_sigma:
                together[column] = int(realization)
                continue
            adjustment, variance = lookup.branch(imt, realization, gsim.means)
            wider = np.sqrt(sigma**2 + variance)
            for median, sd, weight in self.distributions(gsim, gsim, imt, wider):
                yield _Curves(median + adjustment, sd, weight, [column])
        if together:
            offset, numbers = lookup.offset(imt, gsim.means), tuple(together.values())
            for median, sd, weight in self.distributions(gsim, gsim, imt, sigma):
                yield _Curves(median + offset, sd, weight, list(together), numbers, lookup)

    def ergodic(self, family: _Family, imt: int) -> Iterator[_Curves]:
        """Yield the curves of a family's backbone, with the family's weight, for one column."""
        backbone = family.gsim.backbone
        share = self.maker.imt_weights[family.columns, imt].sum()
        own_sigma = self.predictions[backbone][0][1, imt]
        for median, sigma, weight in self.distributions(family.gsim, backbone.gsim, imt, own_sigma):
            yield _Curves(median, sigma, share * weight, [0])

    def counts(self, batch: Batch, imt: int, curves: list[_Curves], columns: int) -> np.ndarray:
        """Return the expected counts, with axes (site, column, level)."""
        out = np.zeros((batch.site[-1] + 1, columns, len(batch.levels)))
        while curves:
            first = curves[0]
            same = [first.goes_with(one) for one in curves]
            alike = list(itertools.compress(curves, same))
            adjustments = Adjustments.none(len(batch.site))
            if lookup := first.lookup:
                values = lookup.values[imt, list(first.realizations)].astype("f4", copy=False)
                adjustments = Adjustments(lookup.entry, lookup.weight_at(imt), values)
            counts = batch.counts(np.array([one.median for one in alike]), first.sigma, adjustments)
            for position, one in enumerate(alike):
                out[:, one.columns] += one.weight * counts[:, position]
            curves = list(itertools.compress(curves, np.logical_not(same)))
        return out


def _add_run(run: _Run, families: list[_Family], pmap: Any, ergodic: np.ndarray) -> None:
    maker, context = run.maker, run.context
    sids, site = np.unique(context.sids, return_inverse=True)
    if context.probs_occur.shape[1]:
        occurrence = Occurrence.of(context.probs_occur)
    else:
        occurrence = Occurrence.poissonian(context.occurrence_rate * maker.tom.time_span)
    around = run.around_backbones(families)
    for imt, (name, levels) in enumerate(zip(maker.imtls, maker.loglevels.array, strict=True)):
        batch = Batch(site, occurrence, levels, float(max(maker.truncation_level, 1e-9)))
        adjusted: list[_Curves] = []
        unadjusted: list[_Curves] = []
        for family, (sigma, lookup) in zip(families, around, strict=True):
            if name not in imts_left_out(family.gsim):
                adjusted += run.adjusted(family, imt, sigma[imt], lookup)
                try:
                    unadjusted += run.ergodic(family, imt)
                except InputError:  # the backbone has no sigma, and the branches need none
                    ergodic[:] = np.nan
        span = slice(imt * len(levels), (imt + 1) * len(levels))
        counts = run.counts(batch, imt, adjusted, len(maker.gsims))
        pmap.array[pmap.sidx[sids], span] += counts.swapaxes(1, 2)
        counts = run.counts(batch, imt, unadjusted, 1)
        ergodic[pmap.sidx[sids], span] += counts[:, 0] / maker.investigation_time


def add_rates(maker: Any, context: Any, columns: list[int], pmap: Any, ergodic: np.ndarray) -> None:
    """Add the expected counts of some branches to ``pmap``.

    Their backbones' weighted annual rates go to ``ergodic``, with ``pmap``'s axes (site, level).
    """
    by_table = _families(list(maker.gsims), columns)
    if not by_table or not len(context):
        return
    if context.sids.min() != context.sids.max():
        context = context.take(np.argsort(context.sids, kind="stable"))
    for shared, imt in itertools.product(by_table, maker.imts):
        shared.table.find(imt.string)  # before a backbone fails on it less clearly
    backbones = {family.gsim.backbone for families in by_table.values() for family in families}
    with maker.gmf_mon:
        by_magnitude = groups(context.mag)
        whole = {one: predict(one, context, maker.imts, by_magnitude) for one in backbones}
    for shared, families in by_table.items():
        most_rows = max(1, _MOST_VALUES // (len(maker.imts) * shared.table.realizations))
        most_sites = max(1, _MOST_VALUES // (len(maker.gsims) * maker.loglevels.array.shape[1]))
        for rows in _runs_of_sites(context.sids.astype(int), most_rows, most_sites):
            predictions = {
                backbone: (moments[..., rows], None if returned is None else returned[rows])
                for backbone, (moments, returned) in whole.items()
            }
            with maker.poe_mon:
                lookup = look_up(shared.table, context[rows], [imt.string for imt in maker.imts])
                _add_run(_Run(maker, context[rows], lookup, predictions), families, pmap, ergodic)
