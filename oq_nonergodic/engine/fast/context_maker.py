"""A context maker that computes all the branches of a table together."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from openquake.baselib import general, performance
from openquake.hazardlib.contexts import ContextMaker

from oq_nonergodic.engine import patches
from oq_nonergodic.engine.fast import branches
from oq_nonergodic.engine.fast.point_contexts import PointTemplates, point_contexts
from oq_nonergodic.engine.patches import catalogue

#: What a point source costs beside its contexts, in contexts.
_SOURCE_COST = 100
#: A batch has at most so many contexts, and so many medians of all its backbones and IMTs.
_MOST_CONTEXTS, _MOST_MEDIANS = 400_000, 8 * 2**20


@dataclass
class Totals:
    """The sums that a task sends back with its rates.

    The engine returns a fixed set of results, so these travel in place of its counter ``cfactor``.
    ``counts`` is that counter: the task's contexts and batches.
    ``rates`` holds weighted annual rates, with axes (one of `branches.SUMS`, one of ``sids``,
    level). They are NaN if the engine computed some of our branches.
    """

    counts: np.ndarray = field(default_factory=lambda: np.zeros(2))
    sids: np.ndarray | None = None
    rates: np.ndarray | None = None


def obstacle(maker: Any) -> str | None:
    """Say why a branch set must take the stock path, if it must."""
    if not any(map(branches.is_covered, maker.gsims)):
        return "our branches stand inside or around other GSIMs"
    if getattr(maker.oq, "af", None):
        return "the job amplifies each rupture's motion"
    return None


class FastContextMaker(ContextMaker):
    """The context maker of a region with our branches, on the fast path.

    Branches and sources that our kernel does not cover are left to the engine's own code.

    ``imt_weights`` holds each branch's weight over all the paths, with axes (branch, IMT).
    In a sampled tree, not every branch is ``on_a_path``.
    ``has_exact_mean`` says whether to sum the mean of infinitely many realizations too.
    """

    few_sites: Any
    imt_weights: np.ndarray
    on_a_path: np.ndarray
    has_exact_mean: bool = False

    @classmethod
    def adopt(cls, maker: Any, sites: Any) -> None:
        """Turn one of the engine's context makers into ours."""
        patches.swap_class(maker, cls)
        maker.few_sites = sites if len(sites.complete) <= maker.max_sites_disagg else None
        # The engine's one monitor lists the timers of all its makers, and would go with every task.
        maker.monitor = performance.Monitor()
        maker.init_monitoring(maker.monitor)

    def init_monitoring(self, monitor: Any) -> None:
        super().init_monitoring(monitor)
        self.cfactor = Totals()
        self.templates = PointTemplates()
        self.point_dtype: np.dtype | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        patches.is_on(catalogue.FAST_PATH)  # a spawned worker has yet to apply those patches
        self.__dict__.update(state)

    def set_weight(self, sources: Any, srcfilter: Any) -> None:
        """Weigh point sources by counting their contexts instead of building them.

        Points of one template also get one shared radius here, which the engine would work out
        again for each of them.
        """
        sites = self.few_sites or srcfilter.sitecol
        found = [(source, self.templates.find(source, self)) for source in sources]
        others = [source for source, point in found if point is None]
        super().set_weight(others, srcfilter)
        for source in others:
            if srcfilter.sitecol is None and source.splittable:  # the engine weighs none then
                source.weight = source.num_ruptures
        for source, template in ((source, point[0]) for source, point in found if point):
            source.radius = template.source.radius
            uses = template.pairs(sites.get_cdist(source.location), self.few_sites is not None)
            count = sum(len(ruptures.shares) * int(mask.sum()) for ruptures, mask in uses)
            source.nctxs = max(1, count * getattr(srcfilter, "multiplier", 1))
            source.weight = (source.nctxs + (_SOURCE_COST if count else 0)) / len(sites)

    def _batched(
        self, stock: Any, source: Any, sites: Any, *arguments: Any, **keywords: Any
    ) -> Any:
        found = self.templates.find(source, self)
        if found is None or {"clon", "clat"} & self.REQUIRES_DISTANCES:
            return stock(source, sites, *arguments, **keywords)
        if self.point_dtype is None:
            self.fewsites = len(sites.complete) <= self.max_sites_disagg
            if self.fewsites:
                self.defaultdict.update(clon=np.float64(0), clat=np.float64(0))
            self.point_dtype = general.RecordBuilder(
                **self.defaultdict, probs_occur=np.zeros(0)
            ).dtype
        return point_contexts(self, source, sites, *found)

    def get_ctx_iter(self, *arguments: Any, **keywords: Any) -> Any:
        return self._batched(super().get_ctx_iter, *arguments, **keywords)

    def get_ctxs(self, *arguments: Any, **keywords: Any) -> Any:
        """The same method, under its name in engine 3.26."""
        return self._batched(super().get_ctxs, *arguments, **keywords)

    def start_result(self) -> int:
        """Reset the `Totals`, and return the number of contexts in a batch.

        Batches are large, because each one calls every backbone. The counts of contexts are not
        reset: the engine reads those of several atomic groups from the first result.
        """
        self.cfactor = Totals(self.cfactor.counts)
        backbones = {gsim.backbone for gsim in self.gsims if branches.is_covered(gsim)}
        return min(_MOST_CONTEXTS, _MOST_MEDIANS // (len(self.imts) * len(backbones)))

    def _update_by_engine(
        self, pmap: Any, ctx: np.recarray, rup_mutex: Any, columns: list[int]
    ) -> None:
        """Have the engine compute the branches in some ``columns``, in batches that suit it."""
        stock: Any = object.__new__(ContextMaker)
        gsims = list(self.gsims)
        vars(stock).update(vars(self), cfactor=np.zeros(2))
        stock.gsims = [gsims[column] for column in columns]
        part = pmap.new(pmap.array[:, :, columns])
        step = max(1, _MOST_MEDIANS // (len(self.imts) * len(columns)))
        for start in range(0, len(ctx), step):
            stock.update(part, ctx[start : start + step], rup_mutex)
        pmap.array[:, :, columns] = part.array

    def update(self, pmap: Any, ctx: np.recarray, rup_mutex: Any = None) -> None:
        """Add the contexts' rates, times the investigation time, to ``pmap``."""
        patches.require(catalogue.FAST_PATH)  # a worker may have another engine
        totals, gsims = self.cfactor, list(self.gsims)
        totals.counts += len(ctx), 1
        if totals.rates is None:
            totals.sids = pmap.sids
            totals.rates = np.zeros((len(branches.SUMS), *pmap.array.shape[:2]))
        ctx.mag = np.round(ctx.mag, 3)
        # Mutually exclusive sources and clusters combine probabilities instead of adding rates.
        adds_rates = pmap.rates and not rup_mutex and self.tom.time_span > 0
        is_poissonian = not ctx.probs_occur.shape[1]
        in_kernel = [adds_rates and branches.is_covered(g, is_poissonian) for g in gsims]
        if others := [column for column, covered in enumerate(in_kernel) if not covered]:
            self._update_by_engine(pmap, ctx, rup_mutex, others)
            if any(branches.is_covered(gsims[column]) for column in others):
                totals.rates[:] = np.nan
        columns = np.flatnonzero(np.logical_and(in_kernel, self.on_a_path))
        branches.add_rates(self, ctx, columns.tolist(), pmap, totals.rates)


def start_result(stock: Callable[..., None], rate_maker: Any, maker: Any, *arguments: Any) -> None:
    """Set the size of the engine's batches. It would divide that by the number of branches."""
    stock(rate_maker, maker, *arguments)
    if isinstance(maker, FastContextMaker):
        rate_maker.maxsize = maker.start_result()
