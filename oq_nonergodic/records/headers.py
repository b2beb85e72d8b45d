"""What a flatfile's headers mean: our own names, and the usual NGA and ESM ones."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.sheets import Sheet, simplify

#: By quantity, the headers that hold it, best first. Case, spaces and punctuation do not count.
_ALIASES = {
    "event_id": "eqid, evid, ev_id, esm_event_id, earthquake id, event",
    "event_lon": "ev_longitude, evlon, eq_lon, hypocenter longitude (deg), event_longitude",
    "event_lat": "ev_latitude, evlat, eq_lat, hypocenter latitude (deg), event_latitude",
    "hypo_depth": "event_depth, ev_depth_km, evdep, zhyp, hypocenter depth (km)",
    "mag": "mw, earthquake magnitude, magnitude, evmw, emec_mw, m",
    "station_id": "station sequence number, ssn, statid, station_code, sta, station",
    "network_code": "",
    "station_lon": "st_longitude, stalon, station longitude",
    "station_lat": "st_latitude, stalat, station latitude",
    "vs30": "vs30 (m/s) selected for analysis, vs30_m_sec, vs30_m_s, preferred vs30 (m/s)",
    "rrup": "clstd (km), clstd, rup_dist, rupture_complete, rrup (km)",
    "rjb": "joyner-boore dist. (km), jb_dist, jb_complete, rjb (km)",
    "repi": "epid (km), epi_dist",
    "rhypo": "hypd (km)",
    "rx": "rx_dist",
    "ry0": "ry0_dist",
    "rake": "rake angle (deg), fm_type_code, es_rake",
    "dip": "dip (deg), es_dip",
    "strike": "strike (deg), es_strike",
    "ztor": "depth to top of fault rupture model, es_z_top",
    "width": "fault rupture width (km), es_width",
    "z1pt0": "",
    "z2pt5": "z25",
    "vs30measured": "",
}
ALIASES = {
    name: [simplify(text) for text in (name, *others.split(",")) if text]
    for name, others in _ALIASES.items()
}
_KNOWN = {alias for aliases in ALIASES.values() for alias in aliases}
_NGA = re.compile(r"t(\d+[.,]\d+)s")
_ESM = re.compile(r"rotd50_(?:t(\d+)_(\d+)|(pga|pgv))")
_BARE_PERIOD = re.compile(r"t(\d+)p(\d+)")
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[](g|cm/s|cm/sec|cm/s2|m/s2|m/s)[)\]]")


@dataclass(frozen=True)
class Measure:
    """A column of amplitudes or ln residuals. ``unit`` is what its header implies, if anything."""

    column: int
    imt: str
    residual: bool
    unit: str | None = None


def quantity_name(name: str) -> str:
    """Return the name that records use for a quantity."""
    name = name.strip().lower()
    return "hypo_depth" if name == "event_depth" else name


def public_name(name: str) -> str:
    """Return the name that flatfiles use for a quantity."""
    return "event_depth" if name == "hypo_depth" else name


def measure(header: str, column: int, periods: str | None = None) -> Measure | None:
    """Read a header as an IMT. ``periods`` says if bare periods like T00p200 are SA or EAS."""
    text, unit = header.strip().lower(), None
    if match := re.fullmatch(r"residual[_ ](.+)", text):
        imt = imts.parse(match[1])
        return Measure(column, imt, True) if imt else None
    if match := _WITH_UNIT.fullmatch(text):
        text, unit = match[1], match[2].replace("sec", "s")
    elif match := _NGA.fullmatch(text):
        text = f"sa({match[1]})"
    elif match := _ESM.fullmatch(text):
        seconds, decimals, peak = match.groups()
        text = peak or f"sa({seconds}.{decimals})"
        unit = "cm/s" if peak == "pgv" else "cm/s2"
    elif periods and (match := _BARE_PERIOD.fullmatch(text)):
        period = float(f"{match[1]}.{match[2]}")
        text = f"eas({1 / period})" if periods == "EAS" and period else f"sa({period})"
    imt = imts.parse(text)
    return Measure(column, imt, False, unit) if imt else None


def is_known(header: str, chosen: Mapping[str, str]) -> bool:
    """Tell whether a cell looks like one of a flatfile's headers."""
    return simplify(header) in _KNOWN or header in chosen.values()


def chosen_column(sheet: Sheet, name: str, header: str) -> int:
    """Return the column that ``--column NAME=HEADER`` points to."""
    found = [i for i, text in enumerate(sheet.headers) if text == header.strip()]
    found = found or [
        i for i, text in enumerate(sheet.headers) if simplify(text) == simplify(header)
    ]
    if len(found) != 1:
        raise InputError(
            f"{sheet.path} has {len(found) or 'no'} columns {header!r} for --column {name}. "
            f"Its headers: {listing(sheet.headers, 40)}."
        )
    return found[0]


def quantity_column(sheet: Sheet, name: str) -> int | None:
    """Return the column that holds a quantity under one of its usual headers."""
    simple = [simplify(header) for header in sheet.headers]
    for alias in ALIASES.get(name, [simplify(name)]):
        if simple.count(alias) > 1:
            raise InputError(f"{sheet.path} has two columns for {public_name(name)}. Remove one.")
        if alias in simple:
            return simple.index(alias)
    return None


def measures(sheet: Sheet, chosen: Mapping[str, str], periods: str | None) -> dict[str, Measure]:
    """Return the columns of amplitudes and residuals, by IMT."""
    picked = {}
    for name, header in chosen.items():
        column = chosen_column(sheet, name, header)
        if found := measure(name, column):
            usual = measure(sheet.headers[column], column)
            picked[found.imt] = Measure(
                column, found.imt, found.residual, usual.unit if usual else None
            )
    taken = {found.column for found in picked.values()}
    recognized: dict[str, Measure] = {}
    for column, header in enumerate(sheet.headers):
        found = measure(header, column, periods)
        if found and column not in taken and found.imt not in picked:
            if found.imt in recognized:
                other = sheet.headers[recognized[found.imt].column]
                raise InputError(
                    f"{sheet.path} has {found.imt} twice, as {other!r} and {header!r}. "
                    "Remove one, or choose with --column."
                )
            recognized[found.imt] = found
    return recognized | picked
