"""The ergodic French model as an engine GSIM."""

import logging
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from openquake.hazardlib import const
from openquake.hazardlib.gsim.base import GMPE
from openquake.hazardlib.imt import EAS

from oq_nonergodic.errors import InputError
from oq_nonergodic.model import french
from oq_nonergodic.notices import Notice


@cache
def _warn_provisional() -> None:
    notice = Notice(
        "provisional-frequency",
        "SungAbrahamson2020 is provisional below 1 Hz: it takes California's coefficients there, "
        "and its medians step between 0.9 and 1 Hz.",
    )
    logging.warning("%s", notice, extra={"notice": notice})  # it names its GSIM, not the plugin


def _frequency(imt: Any) -> float:
    if not imt.string.startswith("EAS"):
        raise InputError(
            f"SungAbrahamson2020 predicts EAS only, not {imt.string}. For response spectra, "
            "build a table with `oq-nonergodic tables --backbone GSIM`."
        )
    frequency = round(1 / imt.period, 6)
    if frequency < french.PROVISIONAL_BELOW:
        _warn_provisional()
    return frequency


class SungAbrahamson2020(GMPE):
    """Sung and Abrahamson (2020), report SIGMA2-2020-D5-059, eq. 3: EAS in g s, 0.1 to 23.5 Hz.

    The data have magnitudes 2 to 5.2 and distances to 660 km. Site response is linear. The
    total and between-event sigmas are the printed ones, and phi is derived from the two.
    """

    DEFINED_FOR_TECTONIC_REGION_TYPE = const.TRT.ACTIVE_SHALLOW_CRUST
    DEFINED_FOR_INTENSITY_MEASURE_TYPES = frozenset({EAS})
    DEFINED_FOR_INTENSITY_MEASURE_COMPONENT = const.IMC.HORIZONTAL
    DEFINED_FOR_STANDARD_DEVIATION_TYPES = frozenset(
        {const.StdDev.TOTAL, const.StdDev.INTER_EVENT, const.StdDev.INTRA_EVENT}
    )
    REQUIRES_SITES_PARAMETERS = frozenset({"vs30"})
    REQUIRES_RUPTURE_PARAMETERS = frozenset({"mag", "ztor"})
    REQUIRES_DISTANCES = frozenset({"rrup"})

    def compute(
        self,
        ctx: np.recarray,
        imts: Sequence[Any],
        mean: np.ndarray,
        sig: np.ndarray,
        tau: np.ndarray,
        phi: np.ndarray,
    ) -> None:
        for row, imt in enumerate(imts):
            frequency = _frequency(imt)
            mean[row] = french.ln_median(frequency, ctx.mag, ctx.rrup, ctx.vs30, ctx.ztor)
            sig[row] = french.coefficient(frequency, "sigma")
            tau[row] = french.coefficient(frequency, "tau")
            phi[row] = np.sqrt(sig[row] ** 2 - tau[row] ** 2)
