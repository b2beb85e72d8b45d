"""A context maker that computes all the branches of a table together."""

import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from openquake.baselib.general import RecordBuilder
from openquake.hazardlib.contexts import ContextMaker

from oq_nonergodic.engine.fast import kernel
from oq_nonergodic.engine.fast.point_contexts import (
    PointTemplate,
    has_rising_magnitudes,
    point_contexts,
)
from oq_nonergodic.engine.shared import Evaluation, SharedTable
from oq_nonergodic.tables.table import MARGINAL

#: With more distinct sigmas than this in a batch, bins no longer pay.
_MAX_SIGMAS = 64
_MAX_TEMPLATES = 256
#: What a point source costs beside its contexts, in contexts.
_SOURCE_COST = 100


@dataclass
class TaskTotals:
    """What a task has added up, in the place of the ``cfactor`` that every result carries.

    ``counts`` holds its contexts and batches so far, and ``ergodic`` the backbones' weighted
    annual rates, with axes (site, level). ``key`` tells it from other tasks.
    """

    counts: np.ndarray = field(default_factory=lambda: np.zeros(2))
    ergodic: np.ndarray | None = None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


def _groups(values: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each distinct value, in their order."""
    label, distinct = pd.factorize(values)
    small = label.astype(np.min_scalar_type(len(distinct)))  # so that numpy sorts by radix
    return np.split(np.argsort(small, kind="stable"), np.cumsum(np.bincount(label))[:-1])


@dataclass(frozen=True)
class _Batch:
    """Ruptures and one IMT's ln levels. ``order`` sorts the rows by ``site``."""

    site: np.ndarray
    order: np.ndarray
    rate: np.ndarray
    levels: np.ndarray
    truncation: float

    def add_one(self, out: np.ndarray, mean: np.ndarray, sigma: np.ndarray) -> None:
        """Add one branch to ``out``, with axes (site, level)."""
        kernel.add_directly(out, self.site, self.rate, mean, sigma, self.levels, self.truncation)

    def add_all(
        self,
        out: np.ndarray,
        mean: np.ndarray,
        sigma: np.ndarray,
        entry: np.ndarray,
        weight: np.ndarray,
        values: np.ndarray,
    ) -> None:
        """Add branches that share their sigmas to ``out``, with axes (site, branch, level).

        A branch's ln medians are ``mean`` plus the sum of ``weight`` times its ``values[entry]``.
        """
        by_sigma = self._series_by_sigma(sigma, branches=len(values))
        if by_sigma is None:
            for branch, by_entry in enumerate(values):
                adjustment = (by_entry[entry] * weight).sum(axis=1)
                self.add_one(out[:, branch], mean + adjustment, sigma)
            return
        for rows, series in by_sigma:
            kernel.add_by_bins(
                out,
                self.site[rows],
                self.rate[rows],
                mean[rows],
                entry[rows].astype(np.uint32),
                weight[rows],
                values,
                sigma[rows[0]],
                self.levels,
                self.truncation,
                series.start,
                series.step,
                series.coefficients,
                series.exact,
            )

    def _series_by_sigma(
        self, sigma: np.ndarray, branches: int
    ) -> list[tuple[np.ndarray, kernel.TaylorSeries]] | None:
        """Return the rows of each distinct sigma with its series, or None if bins do not pay."""
        groups = [self.order]
        if sigma.min() != sigma.max():
            groups = [self.order[rows] for rows in _groups(sigma[self.order])]
        if len(groups) > _MAX_SIGMAS * branches:
            return None
        found = []
        for rows in groups:
            series = kernel.taylor_series(tuple(self.levels), sigma[rows[0]], self.truncation)
            if series is None:
                return None
            found.append((rows, series))
        return found


def _branch_rates(
    batch: _Batch, common: Evaluation, imt: int, branches: list[int | str], sites: int
) -> np.ndarray:
    """Return the annual rates of some branches of a table, with axes (site, branch, level)."""
    lookup, mean = common.lookup, common.ergodic[0, imt]
    sigma = common.sigma[imt]
    out = np.zeros((sites, len(branches), len(batch.levels)))
    if MARGINAL in branches or lookup.table.remainder_in_sigma:
        for position, branch in enumerate(branches):
            adjustment, variance = lookup.branch(imt, branch)
            batch.add_one(out[:, position], mean + adjustment, np.sqrt(sigma**2 + variance))
    else:
        values = lookup.values[imt, np.array(branches)]
        batch.add_all(out, mean, sigma, lookup.entry, lookup.weight, values)
    return out


def _ergodic_rates(batch: _Batch, common: Evaluation, imt: int, sites: int) -> np.ndarray:
    """Return the backbone's annual rates, with axes (site, level): one branch that adds nothing."""
    out = np.zeros((sites, 1, len(batch.levels)))
    mean, sigma = common.ergodic[:2, imt]
    no_weights, no_values = np.zeros((len(batch.rate), 0)), np.zeros((1, 1), np.float32)
    batch.add_all(out, mean, sigma, no_weights.astype(int), no_weights, no_values)
    return out[:, 0]


class FastContextMaker(ContextMaker):
    """For branch sets that hold only NonErgodicGMPE, and independent Poissonian sources."""

    total_sites: int
    few_sites: Any

    @classmethod
    def adopt(cls, maker: Any, sites: Any) -> None:
        """Turn one of the engine's context makers into ours."""
        maker.__class__, maker.total_sites = cls, len(sites.complete)
        maker.few_sites = sites if maker.total_sites <= maker.max_sites_disagg else None
        maker.init_monitoring(maker.monitor)

    def init_monitoring(self, monitor: Any) -> None:
        super().init_monitoring(monitor)
        self.cfactor = TaskTotals()
        self.templates: dict[tuple[object, ...], tuple[Any, PointTemplate | None]] = {}
        self.point_dtype: np.dtype | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the templates behind when a slow task hands part of its sources to another."""
        return vars(self) | {"templates": {}}

    def _template(self, source: Any) -> PointTemplate | None:
        """Return a point source's template, or None for a source that the engine must build."""
        if getattr(source, "code", None) != b"P":
            return None
        if (key := PointTemplate.key(source)) not in self.templates:
            if len(self.templates) >= _MAX_TEMPLATES:
                self.templates.clear()
            template = PointTemplate(source, self) if has_rising_magnitudes(source) else None
            self.templates[key] = source, template
        return self.templates[key][1]

    def set_weight(self, sources: Any, srcfilter: Any) -> None:
        """Weigh point sources by counting their contexts instead of building them.

        The points of an area also get one shared radius here, which the engine would work out
        again for each of them.
        """
        sites = self.few_sites or srcfilter.sitecol
        others = [source for source in sources if self._template(source) is None]
        super().set_weight(others, srcfilter)
        for source in others:
            if srcfilter.sitecol is None and source.splittable:  # the engine weighs none then
                source.weight = source.num_ruptures
        for source in sources:
            if (template := self._template(source)) is None:
                continue
            source.radius = template.source.radius
            uses = template.pairs(sites.get_cdist(source.location), self.few_sites is not None)
            count = sum(ruptures.rates.shape[1] * int(mask.sum()) for ruptures, mask in uses)
            source.nctxs = max(1, count * getattr(srcfilter, "multiplier", 1))
            source.weight = (source.nctxs + (_SOURCE_COST if count else 0)) / len(sites)

    def _batched(
        self, stock: Any, source: Any, sites: Any, *arguments: Any, **keywords: Any
    ) -> Any:
        template = self._template(source)
        if template is None or {"clon", "clat"} & self.REQUIRES_DISTANCES:
            return stock(source, sites, *arguments, **keywords)
        if self.point_dtype is None:
            self.fewsites = len(sites.complete) <= self.max_sites_disagg
            if self.fewsites:
                self.defaultdict.update(clon=np.float64(0), clat=np.float64(0))
            self.point_dtype = RecordBuilder(**self.defaultdict, probs_occur=np.zeros(0)).dtype
        return point_contexts(self, source, sites, template)

    def get_ctx_iter(self, *arguments: Any, **keywords: Any) -> Any:
        return self._batched(super().get_ctx_iter, *arguments, **keywords)

    def get_ctxs(self, *arguments: Any, **keywords: Any) -> Any:
        """The same method, under its name in engine 3.26."""
        return self._batched(super().get_ctxs, *arguments, **keywords)

    def _columns(self) -> dict[SharedTable, list[int]]:
        """Return the positions of each table's branches among the GSIMs."""
        found: dict[SharedTable, list[int]] = {}
        for column, gsim in enumerate(self.gsims):
            found.setdefault(gsim.shared, []).append(column)
        return found

    def update(self, pmap: Any, ctx: np.recarray, rup_mutex: Any = None) -> None:
        """Add the contexts' rates, times the investigation time, to ``pmap``."""
        assert pmap.rates and not rup_mutex and not ctx.probs_occur.shape[1], "not Poissonian"
        totals, gsims, levels = self.cfactor, list(self.gsims), self.loglevels.array
        totals.counts += len(ctx), 1
        if totals.ergodic is None:
            totals.ergodic = np.zeros((self.total_sites, levels.size))
        ctx.mag = np.round(ctx.mag, 3)
        site, sids = pd.factorize(ctx.sids)
        order = np.argsort(site.astype(np.min_scalar_type(len(sids))), kind="stable")
        rate, rows = np.ascontiguousarray(ctx.occurrence_rate), pmap.sidx[sids]
        order = order[rate[order] > 0]
        for shared, columns in self._columns().items():
            with self.gmf_mon:
                common = shared.evaluate(ctx, self.imts, _groups(ctx.mag))
            branches = [gsims[column].realization for column in columns]
            for imt, ln_levels in enumerate(levels):
                batch = _Batch(site, order, rate, ln_levels, max(self.truncation_level, 1e-9))
                span = np.arange(len(ln_levels)) + imt * len(ln_levels)
                with self.poe_mon:
                    rates = _branch_rates(batch, common, imt, branches, len(sids)).swapaxes(1, 2)
                    pmap.array[np.ix_(rows, span, np.array(columns))] += rates * self.tom.time_span
                    ergodic = _ergodic_rates(batch, common, imt, len(sids))
                    totals.ergodic[np.ix_(sids, span)] += self.wei[columns].sum() * ergodic
