"""The engine's classical calculator, with the fast path for our branches.

`oq-nonergodic run` installs it for one job. With OQ_IMPORT_PATH=oq_nonergodic, the engine
imports this module itself, which installs it for the process.
"""

import contextlib
import logging
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from openquake.baselib import __version__ as engine_version
from openquake.calculators import base, classical, preclassical
from openquake.commonlib import readinput
from openquake.hazardlib.calc.filters import SourceFilter
from openquake.hazardlib.gsim_lt import GsimLogicTree
from openquake.hazardlib.source.point import get_rup_maxlen

from oq_nonergodic.engine.fast import ERGODIC_RATES
from oq_nonergodic.engine.fast.conditions import collapse_advice, obstacle
from oq_nonergodic.engine.fast.context_maker import FastContextMaker, TaskTotals
from oq_nonergodic.engine.fast.point_contexts import has_rising_magnitudes
from oq_nonergodic.engine.matched import match, match_together
from oq_nonergodic.engine.nesting import ours_in
from oq_nonergodic.engine.untied import UNLIKE_LABELS, untied_notes

VERIFIED_ENGINES = ("3.23.5", "3.25.1", "3.26.2")


def _is_verified() -> bool:
    return engine_version.partition("-")[0] in VERIFIED_ENGINES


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

    def _process(self, atomic: Any, sources: Any, *arguments: Any, **keywords: Any) -> None:
        oq, sites = self.oqparam, self.csm.sitecol
        suitable = oq.calculation_mode in ("classical", "disaggregation") and _is_verified()
        # Engine 3.23 weighs its sources in another way, which is left as it is.
        if suitable and sites and hasattr(self.cmakers, "to_array") and not oq.site_labels:
            for maker in self.cmakers:
                if obstacle(maker, self.csm.src_groups, oq) is None:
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


class NonErgodicCalculator(classical.ClassicalCalculator):
    """Swaps the context makers, and keeps the backbones' ergodic rates that they give for free."""

    fast = True

    def _swap_makers(self) -> dict[str, str | None]:
        """Return, for each region with our branches, why it was left on the stock path."""
        sets = self.full_lt.gsim_lt.values
        regions = [region for region, gsims in sets.items() if ours_in(gsims)]
        if not self.fast:
            return dict.fromkeys(regions, "the fast path is turned off")
        if not _is_verified():
            verified = ", ".join(VERIFIED_ENGINES)
            return dict.fromkeys(
                regions, f"engine {engine_version} is not among the verified {verified}"
            )
        reasons: dict[str, str | None] = {}
        for makers in self.cmdict.values() if hasattr(self, "cmdict") else [self.cmakers]:  # 3.23
            for maker in (maker for maker in makers if ours_in(list(maker.gsims))):
                reason = obstacle(maker, self.csm.src_groups, self.oqparam)
                if reason is None:
                    FastContextMaker.adopt(maker, self.sitecol)
                reasons[maker.trt] = reasons.get(maker.trt) or reason
        return reasons

    def init_poes(self) -> None:
        super().init_poes()
        self.totals_by_task: dict[str, TaskTotals] = {}
        reasons = self._swap_makers()
        for region, reason in reasons.items():
            path = f"the stock path, because {reason}" if reason else "the fast path"
            logging.warning("oq-nonergodic: %s takes %s", region, path)
        advice = collapse_advice(self.oqparam, self.csm.get_sources()) if reasons else ()
        for note in (*advice, *untied_notes(self.full_lt.gsim_lt)):
            logging.warning("oq-nonergodic: %s", note)
        self.all_fast = bool(reasons) and not any(reasons.values())
        if self.all_fast:  # the engine allows no new dataset once the tasks have started
            shape = len(self.sitecol.complete), self.oqparam.imtls.size
            self.datastore[ERGODIC_RATES] = np.zeros(shape)

    def agg_dicts(self, acc: Any, dic: dict[str, Any] | None) -> Any:
        if dic is not None and isinstance(totals := dic.get("cfactor"), TaskTotals):
            dic["cfactor"] = totals.counts
            earlier = self.totals_by_task.get(totals.key)
            is_latest = earlier is None or earlier.counts[1] <= totals.counts[1]
            if is_latest:  # a task's totals include those that it sent before
                self.totals_by_task[totals.key] = totals
        return super().agg_dicts(acc, dic)

    def store_info(self) -> None:
        super().store_info()
        if self.all_fast:
            by_task = (totals.ergodic for totals in self.totals_by_task.values())
            ergodic = sum(rates for rates in by_task if rates is not None)
            self.datastore.getitem(ERGODIC_RATES)[:] = ergodic


class StockPathCalculator(NonErgodicCalculator):
    """The same, with the fast path turned off."""

    fast = False


def install(fast: bool = True) -> Callable[[], None]:
    """Make the engine use our calculator and match realizations. Returns what undoes that."""
    calculators, read_tree = dict(base.calculators), readinput.get_gsim_lt
    read_labels, read_labels_as_defined = GsimLogicTree.read_dict, vars(GsimLogicTree)["read_dict"]

    def read_matched_labels(*arguments: Any, **keywords: Any) -> dict[str, Any]:
        trees = read_labels(*arguments, **keywords)
        match_together(list(trees.values()))
        return trees

    def read_matched_tree(oq: Any, *arguments: Any, **keywords: Any) -> Any:
        tree = read_tree(oq, *arguments, **keywords)
        if getattr(oq, "site_labels", None) and "gsim_logic_tree" in oq.inputs:
            by_label = read_labels(oq.inputs["gsim_logic_tree"], list(tree.values))
            _default, *labelled = by_label.values()
            if not match_together([tree, *labelled]):
                logging.warning("oq-nonergodic: %s", UNLIKE_LABELS)
            return tree
        return match(tree)

    base.calculators["classical"] = NonErgodicCalculator if fast else StockPathCalculator
    base.calculators["preclassical"] = (
        NonErgodicPreparation if fast else preclassical.PreClassicalCalculator
    )
    readinput.get_gsim_lt = read_matched_tree
    GsimLogicTree.read_dict = staticmethod(read_matched_labels)

    def undo() -> None:
        base.calculators.update(calculators)
        readinput.get_gsim_lt, GsimLogicTree.read_dict = read_tree, read_labels_as_defined

    return undo


_IMPORTED_BY_ENGINE = os.environ.get("OQ_IMPORT_PATH", "").split(":")
if any(name.startswith("oq_nonergodic") for name in _IMPORTED_BY_ENGINE):
    install()
