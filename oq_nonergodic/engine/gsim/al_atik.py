"""The global single-station sigma of Al Atik (2015), from the engine's own tables.

The variances tau^2 and phi_SS^2 are uncertain, independently, with the sds s_tau and s_phi. Their
sum follows a scaled chi-square distribution with the variance s_tau^2 + s_phi^2, and the branches
are its 5, 50 and 95% points. The model does not divide a branch's total. We give each part its
least-squares share of the branch's departure d from the mean total variance:

    tau^2 = mean tau^2 + d s_tau^2 / (s_tau^2 + s_phi^2), and likewise for phi_SS^2.
"""

from collections.abc import Sequence

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.engine import patches
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.interpolation import linear_weights

BRANCHES, WEIGHTS = ("low", "central", "high"), (0.185, 0.63, 0.185)
_QUANTILES = (0.05, 0.5, 0.95)
#: A branch's total is linear between these magnitudes, and constant beyond them.
_CORNERS = np.array([4.5, 5.0, 5.5, 6.5])
#: Its two parts are not quite linear, and get these.
_MAGNITUDES = np.linspace(4.5, 6.5, 9)
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.01, 10.0
_MODEL = "global"


def covers(imt: str) -> bool:
    """Tell whether the model has an IMT: PGA, PGV, or SA from 0.01 to 10 s."""
    if imts.family(imt) == "SA":
        return _SHORTEST_PERIOD <= imts.number(imt) <= _LONGEST_PERIOD
    return imt in ("PGA", "PGV")


def al_atik_2015(names: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return magnitudes, and tau and phi_SS in ln units with axes (branch, IMT, magnitude)."""
    if outside := [imt for imt in names if not covers(imt)]:
        raise InputError(
            f"The single-station sigma of Al Atik (2015) is for PGA, PGV and SA from "
            f"{_SHORTEST_PERIOD:g} to {_LONGEST_PERIOD:g} s, and not for {listing(outside)}. Give "
            "your own with --sigma FILE."
        )
    patches.require(catalogue.SINGLE_STATION_SIGMA)
    mean, sd = np.array([_moments(imt) for imt in names]).transpose(1, 2, 0, 3)
    total, total_sd = np.hypot(*mean), np.hypot(*sd)
    branches = np.array([_quantile(total, total_sd, one) for one in _QUANTILES])
    at_corners = branches[..., np.isin(_MAGNITUDES, _CORNERS)]
    departures = (at_corners @ linear_weights(_CORNERS, _MAGNITUDES).T) ** 2 - total**2
    tau, phi = np.sqrt(mean[:, None] ** 2 + departures * (sd[:, None] / total_sd) ** 2)
    return _MAGNITUDES.copy(), tau, phi


def _moments(name: str) -> np.ndarray:
    """Return the means, and the sds of the squares, with axes (2, tau and phi_SS, magnitude)."""
    from openquake.hazardlib.gsim import nga_east
    from openquake.hazardlib.imt import from_string

    imt = from_string(name)
    row, tau = nga_east.PHI_SETUP[_MODEL][imt], nga_east.TAU_SETUP[_MODEL]

    def both(of_tau: str, of_phi: str) -> list[np.ndarray]:
        ends = {end: row[f"{of_phi}_{end}"] for end in "ab"}
        return [
            nga_east.TAU_EXECUTION[_MODEL](imt, _MAGNITUDES, tau[of_tau]),
            nga_east.get_phi_ss(imt, _MAGNITUDES, {imt: ends}),
        ]

    return np.array([both("MEAN", "mean"), both("STD", "var")])


def _quantile(mean: np.ndarray, sd_of_square: np.ndarray, quantile: float) -> np.ndarray:
    """Return a quantile of an uncertain sd. The engine's function for tau serves for any."""
    from openquake.hazardlib.gsim import nga_east

    return nga_east.get_tau_at_quantile({0: {0: mean}}, {0: {0: sd_of_square}}, quantile)[0][0]
