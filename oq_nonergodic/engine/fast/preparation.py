"""The engine's preparation of the sources, shortened for a job that takes the fast path."""

import contextlib
from typing import Any

from openquake.calculators import preclassical
from openquake.hazardlib.calc.filters import SourceFilter
from openquake.hazardlib.source.point import get_rup_maxlen

from oq_nonergodic.engine import fast, patches
from oq_nonergodic.engine.fast.context_maker import FastContextMaker, obstacle
from oq_nonergodic.engine.fast.point_contexts import has_rising_magnitudes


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
        # The engine would end its workers once it has read the sources, and start new ones.
        with patches.replaced("baselib.parallel:Starmap.shutdown", lambda: None):
            super().read_inputs()

    def _process(self, atomic: Any, sources: Any, *arguments: Any, **keywords: Any) -> None:
        oq, sites = self.oqparam, self.csm.sitecol
        # Engine 3.23 weighs its sources in another way, which is left as it is.
        has_array = patches.has("hazardlib.contexts:ContextMakerSequence.to_array")
        if oq.calculation_mode in fast.MODES and sites and has_array and not oq.site_labels:
            for maker in self.cmakers:
                if obstacle(maker) is None:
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
