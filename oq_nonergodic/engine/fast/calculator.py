"""The engine's classical calculators, with the fast path for our branches."""

import contextlib
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from openquake.baselib import __version__ as engine_version
from openquake.calculators import classical, preclassical
from openquake.hazardlib import contexts
from openquake.hazardlib.calc.filters import SourceFilter
from openquake.hazardlib.source.point import get_rup_maxlen

from oq_nonergodic import notices
from oq_nonergodic.engine import switch
from oq_nonergodic.engine.fast import ERGODIC_RATES, tasks, workers
from oq_nonergodic.engine.fast.branches import is_covered
from oq_nonergodic.engine.fast.context_maker import FastContextMaker, Totals
from oq_nonergodic.engine.fast.point_contexts import has_rising_magnitudes
from oq_nonergodic.engine.gsim.nesting import adjusting_in, ours_in
from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.engine.jobs.collapsing import collapse_advice
from oq_nonergodic.engine.jobs.site_amplification import amplification_advice
from oq_nonergodic.engine.trees.backbone_notices import are_tied, tree_warnings
from oq_nonergodic.notices import Notice

VERIFIED_ENGINES = ("3.23.5", "3.25.1", "3.26.2")
#: In MB. The engine stores more rates than this in parallel.
_STORED_AT_ONCE = 100


def _turned_off() -> str | None:
    """Say why no job can take the fast path, if none can."""
    if not switch.is_fast():
        return "the fast path is turned off"
    if engine_version.partition("-")[0] not in VERIFIED_ENGINES:
        return f"engine {engine_version} is not among the verified {', '.join(VERIFIED_ENGINES)}"
    return None


def _obstacle(maker: Any) -> str | None:
    """Say why a branch set must take the stock path, if it must."""
    if not any(map(is_covered, maker.gsims)):
        return "our branches stand inside or around other GSIMs"
    if getattr(maker.oq, "af", None):
        return "the job amplifies each rupture's motion"
    return None


def _reaches(area: Any, sites: SourceFilter, farthest: float) -> bool:
    """Tell whether an area may have a rupture within ``farthest`` km of a site, erring to yes."""
    beyond_point = farthest / 2
    # The engine measures the last magnitude's rupture, and fails on relations like PointMSR.
    with contextlib.suppress(TypeError):
        if has_rising_magnitudes(area):
            beyond_point = min(get_rup_maxlen(area) + area.lower_seismogenic_depth, beyond_point)
    return bool(len(sites.close_sids(area, maxdist=1.05 * farthest + beyond_point)))


class NonErgodicPreparation(preclassical.PreClassicalCalculator):
    """Weighs the sources quickly, and leaves whole the areas that no site can reach."""

    def read_inputs(self) -> None:
        with workers.kept():
            super().read_inputs()

    def _process(self, atomic: Any, sources: Any, *arguments: Any, **keywords: Any) -> None:
        oq, sites = self.oqparam, self.csm.sitecol
        suitable = oq.calculation_mode in ("classical", "disaggregation")
        # Engine 3.23 weighs its sources in another way, which is left as it is.
        if suitable and sites and hasattr(self.cmakers, "to_array") and not oq.site_labels:
            for maker in self.cmakers:
                if _obstacle(maker) is None:
                    FastContextMaker.adopt(maker, sites)
            if not oq.ps_grid_spacing:
                self._keep_far_areas_whole(sources, SourceFilter(sites, oq.maximum_distance))
        super()._process(atomic, sources, *arguments, **keywords)

    def _keep_far_areas_whole(self, sources: Any, sites: SourceFilter) -> None:
        makers = self.cmakers.to_array()
        for source in sources:
            maker = makers[source.grp_id]
            if source.code == b"A" and isinstance(maker, FastContextMaker):
                source.splittable &= _reaches(source, sites, maker.maximum_distance.y.max())


class _Region(NamedTuple):
    """A context maker, its site label's tree, and the paths that take each of its branches."""

    maker: Any
    tree: Any
    paths: list[np.ndarray]

    def imt_weights(self) -> np.ndarray:
        """Return the weight of each branch's paths, with axes (branch, IMT)."""
        maker, tree = self.maker, self.tree
        weights = np.array([tree.weights[paths, -1].sum() for paths in self.paths])
        if tree.num_samples or tree.weights.shape[1] == 1:
            return np.repeat(weights[:, None], len(maker.imtls), axis=1)
        own = {b.gsim: b.weight for b in tree.gsim_lt.branches if b.trt == maker.trt}
        return weights.sum() * np.array([[own[g][imt] for imt in maker.imtls] for g in maker.gsims])


def _announcement(reasons: dict[str, str | None], tied: bool) -> Notice:
    """Say which regions take the fast path. It is a warning if any does not."""
    parts = [
        f"{region} takes the {f'stock path, because {reason}' if reason else 'fast path'}"
        for region, reason in reasons.items()
    ]
    parts += ["the regions share one realization on each path"] if tied else []
    text = f"{'; '.join(parts)}. {switch.VARIABLE}={switch.STOCK} gives the engine as it is."
    if any(reasons.values()):
        return Notice("stock-path", text)
    return Notice("fast-path", text, notices.REMARK)


class NonErgodicCalculator(classical.ClassicalCalculator):
    """Swaps the context makers, and keeps the backbones' ergodic rates that they give for free."""

    def _regions(self) -> list[_Region]:
        """Return those that have our branches. Every label takes the default tree's paths."""
        makers, trees = {"": getattr(self, "cmakers", ())}, {"": self.full_lt}  # engine 3.23
        if hasattr(self, "cmdict"):
            makers = self.cmdict
            trees = contexts.read_full_lt_by_label(self.datastore, self.full_lt)
        return [
            _Region(maker, trees[label], [*self.full_lt.get_rlzs_by_gsim(maker.trt_smrs).values()])
            for label in makers
            for maker in makers[label]
            if ours_in(list(maker.gsims))
        ]

    def _swap_makers(self, regions: list[_Region]) -> dict[str, str | None]:
        """Return, by name, why each region was left on the stock path."""
        reasons: dict[str, str | None] = {}
        for region in regions:
            maker = region.maker
            if (reason := _turned_off() or _obstacle(maker)) is None:
                FastContextMaker.adopt(maker, self.sitecol)
                maker.imt_weights = region.imt_weights()
                # With disagg_by_src, the engine weighs a label's branches by its own sample.
                maker.on_a_path = (np.array([*map(len, region.paths)]) > 0) | (maker.wei > 0)
            name = "every region" if maker.trt == "*" else maker.trt
            reasons[name] = reasons.get(name) or reason
        return reasons

    def init_poes(self) -> None:
        super().init_poes()
        regions, tree = self._regions(), self.full_lt.gsim_lt
        if reasons := self._swap_makers(regions):
            modelled = [one.maker.trt for one in regions if adjusting_in(list(one.maker.gsims))]
            advice = collapse_advice(self.oqparam, self.csm.get_sources(), modelled)
            announcement = _announcement(reasons, are_tied(tree))
            gsims = [branch.gsim for branch in tree.branches]
            on_soil = list(amplification_advice(self.oqparam, gsims))
            notices.give_in_engine(announcement, *advice, *on_soil, *tree_warnings(tree))
            on_the_path = [announcement] if any(reasons.values()) else []
            run_notices.record(self.datastore.hdf5, [*on_the_path, *on_soil])
        self.ergodic: np.ndarray | None = None
        if reasons and not any(reasons.values()) and self._adds_all_rates(regions):
            self.ergodic = np.zeros((len(self.sitecol.complete), self.oqparam.imtls.size))
            self.datastore[ERGODIC_RATES] = self.ergodic  # no new dataset once the tasks start

    def _adds_all_rates(self, regions: list[_Region]) -> bool:
        """Tell whether all our branches, with all their sources, go through the kernel."""
        names = {region.maker.trt for region in regions}
        atomic = {group.trt for group in self.csm.src_groups if group.atomic}
        if atomic and (names & {*atomic, "*"}):
            return False
        gsims = (gsim for region in regions for gsim in region.maker.gsims)
        return all(is_covered(gsim) or not ours_in(gsim) for gsim in gsims)

    def agg_dicts(self, acc: Any, dic: dict[str, Any] | None) -> Any:
        if dic is not None and isinstance(totals := dic.get("cfactor"), Totals):
            dic["cfactor"] = totals.counts
            if self.ergodic is not None and totals.ergodic is not None:
                self.ergodic[totals.sids] += totals.ergodic
        return super().agg_dicts(acc, dic)

    def store_info(self) -> None:
        super().store_info()
        if self.ergodic is not None:
            self.datastore.getitem(ERGODIC_RATES)[:] = self.ergodic

    def execute(self) -> Any:
        if _turned_off() or not tasks.IS_SUPPORTED:
            return super().execute()
        with mock.patch.multiple(
            classical, classical_disagg=tasks.classical_disagg, postclassical=tasks.postclassical
        ):
            return super().execute()

    def _post_execute(self, *arguments: Any) -> None:
        is_on = tasks.IS_SUPPORTED and not _turned_off()
        if is_on and sum(rate_map.size_mb for rate_map in self.rmap.values()) <= _STORED_AT_ONCE:
            while self.rmap:
                tasks.store_rates(self.rmap.popitem()[1], self.num_chunks, self.datastore)
        super()._post_execute(*arguments)


def take_over(calculator: Any, oq: Any) -> None:
    """Make a calculator of a job with our branches one of ours, before it is initialized."""
    if switch.is_stock():
        return
    if type(calculator) is classical.ClassicalCalculator:
        calculator.__class__ = NonErgodicCalculator
    if _turned_off():
        return
    if type(calculator) is preclassical.PreClassicalCalculator:
        calculator.__class__ = NonErgodicPreparation
    if oq.calculation_mode in ("classical", "disaggregation") and oq.concurrent_tasks:
        workers.fork()
