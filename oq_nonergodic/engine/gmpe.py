"""The non-ergodic GSIM."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import toml
from openquake.hazardlib import const
from openquake.hazardlib.contexts import KNOWN_DISTANCES
from openquake.hazardlib.gsim.base import GMPE

from oq_nonergodic.engine import hooks
from oq_nonergodic.errors import InputError

#: In place of a realization: the table's backbone as it is, for a report's ergodic curves.
ERGODIC = "ergodic"
_SITE_PARAMETERS = {"lon", "lat", "vs30"}
_INHERITED = (
    "DEFINED_FOR_TECTONIC_REGION_TYPE",
    "DEFINED_FOR_INTENSITY_MEASURE_TYPES",
    "DEFINED_FOR_INTENSITY_MEASURE_COMPONENT",
    "DEFINED_FOR_REFERENCE_VELOCITY",
    "mixture_model",
    "weights_signs",
)


def _arguments(gsim: "NonErgodicGMPE", path: str) -> dict[str, Any]:
    mixture = {"mixture_model": gsim.mixture_model} if hasattr(gsim, "mixture_model") else {}
    return {"adjustment_file": path, "realization": gsim.realization} | mixture


def _text(gsim: "NonErgodicGMPE") -> str:
    mixed = hasattr(gsim, "mixture_model")  # the engine sets it after building the GSIM
    if mixed not in gsim.texts:
        gsim.texts[mixed] = toml.dumps(
            {"NonErgodicGMPE": _arguments(gsim, gsim.shared.label)}
        ).strip()
    return gsim.texts[mixed]


def _ignore(gsim: "NonErgodicGMPE", value: object) -> None:
    """Stand in for the setter of an attribute that the engine assigns and we derive."""


class NonErgodicGMPE(GMPE):
    """A backbone's median plus a table's adjustment at the rupture, with the table's sigma.

    ``adjustment_file`` is the table, which names the backbone. ``realization`` is a 0-based
    number, or "marginal" for the mean adjustment with the epistemic variance added to phi.
    """

    DEFINED_FOR_TECTONIC_REGION_TYPE = const.TRT.ACTIVE_SHALLOW_CRUST
    DEFINED_FOR_INTENSITY_MEASURE_TYPES: frozenset[Any] = frozenset()
    DEFINED_FOR_INTENSITY_MEASURE_COMPONENT = const.IMC.HORIZONTAL
    DEFINED_FOR_STANDARD_DEVIATION_TYPES = frozenset(
        {const.StdDev.TOTAL, const.StdDev.INTER_EVENT, const.StdDev.INTRA_EVENT}
    )
    REQUIRES_SITES_PARAMETERS = frozenset(_SITE_PARAMETERS)
    REQUIRES_RUPTURE_PARAMETERS = frozenset({"mag"})
    REQUIRES_DISTANCES: frozenset[str] = frozenset()

    # The engine tells GSIMs and their files apart by this text, and cuts paths in it to their
    # base name. Ours names the table by its contents instead, so that two never collide.
    _toml = property(_text, _ignore)
    # The engine reads the file from here whenever it stores a logic tree, even after deleting it.
    kwargs = property(lambda self: _arguments(self, self.shared.path()), _ignore)

    def __init__(
        self, adjustment_file: str | None = None, realization: int | str | None = None
    ) -> None:
        from oq_nonergodic.engine.shared import open_table  # spare the jobs that do not use us

        if adjustment_file is None or realization is None:
            raise InputError(
                'NonErgodicGMPE needs adjustment_file = "TABLE.hdf5" and a realization, a number '
                'or "marginal". `oq-nonergodic logic-tree` writes the branches.'
            )
        hooks.on_use()
        self.shared = open_table(str(adjustment_file))
        self.texts: dict[bool, str] = {}
        table, backbone = self.shared.table, self.shared.backbone
        self.realization = ERGODIC if realization == ERGODIC else table.branch(realization)
        for name in _INHERITED:
            if hasattr(backbone, name):
                setattr(self, name, getattr(backbone, name))
        if table.sigma.kind != "split":
            self.DEFINED_FOR_STANDARD_DEVIATION_TYPES = (
                backbone.DEFINED_FOR_STANDARD_DEVIATION_TYPES
            )
        distances = table.needs & KNOWN_DISTANCES
        ruptures = table.needs - distances - _SITE_PARAMETERS
        self.REQUIRES_DISTANCES = frozenset({*backbone.REQUIRES_DISTANCES, *distances})
        self.REQUIRES_RUPTURE_PARAMETERS = frozenset(
            {*backbone.REQUIRES_RUPTURE_PARAMETERS, *ruptures}
        )
        self.REQUIRES_SITES_PARAMETERS = frozenset(
            {*self.shared.site_parameters, *_SITE_PARAMETERS}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        hooks.on_use()  # in a worker
        self.__dict__ = state

    def compute(
        self,
        ctx: np.recarray,
        imts: Sequence[Any],
        mean: np.ndarray,
        sig: np.ndarray,
        tau: np.ndarray,
        phi: np.ndarray,
    ) -> Any:
        if not len(ctx):
            return None
        common = self.shared.evaluate_once(ctx, imts)
        if self.realization == ERGODIC:
            mean[:], sig[:], tau[:], phi[:] = common.ergodic
            return common.returned
        for row in range(len(imts)):
            adjustment, variance = common.lookup.branch(row, self.realization)
            mean[row] = common.ergodic[0, row] + adjustment
            sig[row] = np.sqrt(common.sigma[row] ** 2 + variance)
            tau[row], phi[row] = common.tau[row], np.sqrt(common.phi[row] ** 2 + variance)
        return common.returned


hooks.on_registration()
