"""The engine's classical calculator, with the fast path for our branches.

`oq-nonergodic run` installs it for one job. With OQ_IMPORT_PATH=oq_nonergodic, the engine
imports this module itself, which installs it for the process.
"""

import logging
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from openquake.baselib import __version__ as engine_version
from openquake.calculators import base, classical, preclassical
from openquake.commonlib import readinput
from openquake.hazardlib.calc.filters import SourceFilter
from openquake.hazardlib.source.point import get_rup_maxlen
from openquake.hazardlib.tom import PoissonTOM

from oq_nonergodic.engine import jobs
from oq_nonergodic.engine.fast import FastContextMaker, Tally
from oq_nonergodic.engine.matched import is_ours, match

VERIFIED_ENGINES = ("3.23.5", "3.25.1", "3.26.2")


def _is_poissonian(group: Any) -> bool:
    return not group.atomic and all(
        source.code not in b"NF" and type(source.temporal_occurrence_model) is PoissonTOM
        for source in group
    )


def obstacle(maker: Any, groups: list[Any], oq: Any) -> str | None:
    """Say why a branch set must take the stock path, if it must."""
    gsims, version = list(maker.gsims), engine_version.partition("-")[0]
    reasons = {
        f"engine {version} is not among the verified {', '.join(VERIFIED_ENGINES)}": version
        not in VERIFIED_ENGINES,
        "the branch set holds other GSIMs": not all(map(is_ours, gsims)),
        "the job uses amplification": "amplification" in oq.inputs,
        "the job converts the horizontal component": maker.horiz_comp,
        "a branch is a mixture of distributions": any(
            hasattr(gsim, name) for gsim in gsims for name in ("mixture_model", "weights_signs")
        ),
        "the weights depend on the IMT": any(
            len(getattr(g, "weight", None).dic) > 1 for g in gsims if hasattr(g, "weight")
        ),
        "there are non-Poissonian or mutually exclusive sources": not all(
            _is_poissonian(group) for group in groups if group.trt == maker.trt
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


class NonErgodicPreparation(preclassical.PreClassicalCalculator):
    """Spares the fast path the splitting of areas that no site can reach."""

    def _process(self, atomic: Any, sources: Any, *arguments: Any, **keywords: Any) -> None:
        oq, sites, makers = self.oqparam, self.csm.sitecol, self.cmakers.to_array()
        if oq.calculation_mode in ("classical", "disaggregation") and sites and not oq.site_labels:
            for maker in self.cmakers:
                if obstacle(maker, self.csm.src_groups, oq) is None:
                    FastContextMaker.adopt(maker, sites)
            near = SourceFilter(sites, oq.maximum_distance)
            for source in sources:
                maker = makers[source.grp_id]
                if (
                    source.code == b"A"
                    and isinstance(maker, FastContextMaker)
                    and not oq.ps_grid_spacing
                ):
                    # A rupture's length is more than it can reach beyond its point.
                    farthest = maker.maximum_distance.y.max()
                    reach = 1.05 * farthest + min(
                        get_rup_maxlen(source) + source.lower_seismogenic_depth, farthest / 2
                    )
                    source.splittable = source.splittable and bool(
                        len(near.close_sids(source, maxdist=reach))
                    )
        super()._process(atomic, sources, *arguments, **keywords)


class NonErgodicCalculator(classical.ClassicalCalculator):
    """Swaps the context makers, and keeps the backbones' ergodic rates that they give for free."""

    fast = True

    def _makers(self) -> list[Any]:
        if hasattr(self, "cmdict"):
            return [maker for makers in self.cmdict.values() for maker in makers]
        return list(self.cmakers)  # engine 3.23

    def init_poes(self) -> None:
        super().init_poes()
        self.tallies: dict[str, Tally] = {}
        ours, lines = [maker for maker in self._makers() if any(map(is_ours, maker.gsims))], {}
        for maker in ours:
            reason = (
                obstacle(maker, self.csm.src_groups, self.oqparam)
                if self.fast
                else "the fast path is turned off"
            )
            if reason is None:
                FastContextMaker.adopt(maker, self.sitecol)
            lines[maker.trt] = f"the stock path, because {reason}" if reason else "the fast path"
        for region, line in lines.items():
            logging.warning("oq-nonergodic: %s takes %s", region, line)
        for advice in jobs.collapse_advice(self.oqparam, self.csm.get_sources()) if ours else ():
            logging.warning("oq-nonergodic: %s", advice)
        self.all_fast = bool(ours) and all(isinstance(maker, FastContextMaker) for maker in ours)
        if self.all_fast:  # the engine allows no new dataset once the tasks have started
            shape = len(self.sitecol.complete), self.oqparam.imtls.size
            self.datastore[jobs.ERGODIC_RATES] = np.zeros(shape)

    def agg_dicts(self, acc: Any, dic: dict[str, Any] | None) -> Any:
        if dic is not None and isinstance(tally := dic.get("cfactor"), Tally):
            dic["cfactor"] = tally.counts
            earlier = self.tallies.get(tally.key)
            if (
                earlier is None or earlier.counts[1] <= tally.counts[1]
            ):  # a task's tally is cumulative
                self.tallies[tally.key] = tally
        return super().agg_dicts(acc, dic)

    def store_info(self) -> None:
        super().store_info()
        if self.all_fast:
            parts = [tally.ergodic for tally in self.tallies.values() if tally.ergodic is not None]
            self.datastore.getitem(jobs.ERGODIC_RATES)[:] = sum(parts)


class StockPathCalculator(NonErgodicCalculator):
    """The same, with the fast path turned off."""

    fast = False


def install(fast: bool = True) -> Callable[[], None]:
    """Make the engine use our calculator and match realizations. Returns what undoes that."""
    calculators, read_tree = dict(base.calculators), readinput.get_gsim_lt
    base.calculators["classical"] = NonErgodicCalculator if fast else StockPathCalculator
    base.calculators["preclassical"] = (
        NonErgodicPreparation if fast else preclassical.PreClassicalCalculator
    )
    readinput.get_gsim_lt = lambda *arguments, **keywords: match(read_tree(*arguments, **keywords))

    def undo() -> None:
        base.calculators.update(calculators)
        readinput.get_gsim_lt = read_tree

    return undo


if any(
    name.startswith("oq_nonergodic") for name in os.environ.get("OQ_IMPORT_PATH", "").split(":")
):
    install()
