"""Customary estimates of the quantities that a model's records lack, such as dip and Ztor."""

import numpy as np
import pandas as pd

from oq_nonergodic.geometry import great_circle
from oq_nonergodic.records.fallbacks import off_the_ends

#: An inferred Vs30, the fore-arc, and the default attenuation region of ESHM20.
_DEFAULTS = {"vs30measured": 0.0, "backarc": 0.0, "region": 0.0}
_ENDS = ("event_lon", "event_lat", "station_lon", "station_lat")
_GEOMETRY = ["mag", "rake", "hypo_depth", "rrup", "rjb", "dip", "width", "ztor", "rx", "ry0"]
#: How each estimate is made, for messages.
METHODS = {
    "vs30measured": "as false",
    "backarc": "as false, so the table serves only fore-arc sites",
    "region": "as 0, so the table serves only sites of region 0",
    "repi": "from the coordinates",
    "rhypo": "from Repi and the depth",
    "dip": "from the rake",
    "width": "from the magnitude",
    "ztor": "from the depth and width, or the magnitude",
    "rx": "on the foot wall, unless Rjb is 0",
    "ry0": "from Rjb and Rx",
}


def _by_mechanism(
    rake: pd.Series,
    strike_slip: pd.Series | float,
    reverse: pd.Series | float,
    normal: pd.Series | float,
) -> pd.Series:
    """Choose by the rake: strike-slip within 30 degrees of the horizontal. NaN gives NaN."""
    dips = rake.abs().between(30, 150, inclusive="neither")
    chosen = np.where(dips, np.where(rake > 0, reverse, normal), strike_slip)
    return pd.Series(chosen, rake.index, dtype=float).where(rake.notna())


def _width(mag: pd.Series, rake: pd.Series) -> pd.Series:
    """Return the down-dip width in km: log10 W = a + b M, of Wells and Coppersmith (1994)."""
    return 10 ** _by_mechanism(rake, 0.27 * mag - 0.76, 0.41 * mag - 1.61, 0.35 * mag - 1.14)


def _mean_ztor(mag: pd.Series, rake: pd.Series) -> pd.Series:
    """Return E[Ztor] = max(a - b max(M - c, 0), 0)^2 in km: Chiou and Youngs (2014), eq. 4, 5."""
    reverse = (2.704 - 1.226 * (mag - 5.849).clip(lower=0)).clip(lower=0) ** 2
    other = (2.673 - 1.136 * (mag - 4.970).clip(lower=0)).clip(lower=0) ** 2
    return _by_mechanism(rake, other, reverse, other)


def _point_distances(records: pd.DataFrame) -> dict[str, pd.Series]:
    """Return Repi and Rhypo, with their gaps filled from the hypocentre."""
    given = records.reindex(columns=[*_ENDS, "hypo_depth", "repi", "rhypo"]).astype(float)
    by_coordinates = great_circle(*(given[end].to_numpy() for end in _ENDS))
    repi = given["repi"].fillna(pd.Series(by_coordinates, given.index))
    return {"repi": repi, "rhypo": given["rhypo"].fillna(np.hypot(repi, given["hypo_depth"]))}


def _crustal_geometry(records: pd.DataFrame) -> dict[str, pd.Series]:
    """Return a rupture's geometry with its gaps filled, after Kaklamanos et al. (2011).

    The dip is 90, 40 or 50 degrees for strike-slip, reverse or normal faulting, and
    Ztor = max(depth - 0.6 W sin(dip), 0), at most Rrup. A station over the rupture is over its
    middle, Rx = W cos(dip) / 2. Any other is on the foot wall, Rx = -Rjb, where no GSIM adds a
    hanging-wall term.
    """
    given = records.reindex(columns=_GEOMETRY).astype(float)
    mag, rake, rjb = given["mag"], given["rake"], given["rjb"]
    dip = given["dip"].fillna(_by_mechanism(rake, 90.0, 40.0, 50.0))
    width = given["width"].fillna(_width(mag, rake))
    top = (given["hypo_depth"] - 0.6 * width * np.sin(np.radians(dip))).clip(lower=0)
    ztor = given["ztor"].fillna(np.minimum(top.fillna(_mean_ztor(mag, rake)), given["rrup"]))
    rx = given["rx"].fillna((width * np.cos(np.radians(dip)) / 2).where(rjb == 0, -rjb))
    ry0 = given["ry0"].fillna(off_the_ends(rjb, rx, dip, width))
    return {"dip": dip, "width": width, "ztor": ztor, "rx": rx, "ry0": ry0}


def filled(records: pd.DataFrame, is_crustal: bool) -> pd.DataFrame:
    """Return records with the quantities of `METHODS`, still NaN where nothing gives one.

    The relations for a rupture's geometry hold only for crustal events.
    """
    flags = records.reindex(columns=list(_DEFAULTS)).astype(float).fillna(_DEFAULTS)
    geometry = _crustal_geometry(records) if is_crustal else {}
    return records.assign(**flags, **_point_distances(records), **geometry)
