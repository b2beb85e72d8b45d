"""Publishers' flatfiles as data. To add a publisher, add one `FlatfileLayout` to `PUBLISHED`.

Case, spaces and punctuation do not count in a header. A unit in it, as in ``Z1 (m)``, is read.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from oq_nonergodic.io.sheets import simplify
from oq_nonergodic.records.headers import components
from oq_nonergodic.records.headers.quantities import BAND_LIMITS, Codes


@dataclass(frozen=True)
class Source:
    """A column that holds a quantity. ``headers`` are its spellings, separated by bars.

    ``unit`` and ``codes`` are needed only where they are not the quantity's usual ones. With
    ``only_if``, a header and a number, it serves only the rows that have that number there.
    """

    headers: str
    unit: str | None = None
    codes: Codes | None = None
    only_if: tuple[str, float] | None = None


@dataclass(frozen=True)
class MotionColumns:
    """Columns of amplitudes, by a pattern of their lower-case headers.

    The pattern's groups may be ``period`` or ``frequency``, and ``component``.
    """

    pattern: str
    family: str
    unit: str | None = None


@dataclass(frozen=True)
class FlatfileLayout:
    """A publisher's flatfile, known by having every header of ``signature`` and none of ``unless``.

    ``columns`` gives each quantity's sources, best first: a row takes the first that it fills.
    A column under our own name for the quantity goes before them, and `PLAIN` serves where there
    is none. ``ignored`` are headers that do not mean what they seem to. ``component`` is that
    of amplitudes whose header names none, and ``missing`` are the numbers that mark no value.
    """

    name: str
    signature: tuple[str, ...]
    columns: Mapping[str, str | Source | Sequence[str | Source]]
    motions: tuple[MotionColumns, ...] = ()
    component: str | None = None
    missing: tuple[float, ...] = (-999,)
    unless: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    component_names: Mapping[str, str] = field(default_factory=dict)

    def sources(self, name: str) -> list[Source]:
        """Return a quantity's sources, best first."""
        given = self.columns.get(name, ())
        listed = [given] if isinstance(given, str | Source) else given
        return [Source(item) if isinstance(item, str) else item for item in listed]

    def headers(self, *names: str) -> set[str]:
        """Return the simplified headers of some quantities, or of all."""
        sources = [source for name in names or self.columns for source in self.sources(name)]
        return {simplify(header) for source in sources for header in source.headers.split("|")}


def _esm_motions(component: str) -> tuple[MotionColumns, ...]:
    return (
        MotionColumns(rf"(?P<component>{component})_pga", "PGA", "cm/s2"),
        MotionColumns(rf"(?P<component>{component})_pgv", "PGV", "cm/s"),
        MotionColumns(rf"(?P<component>{component})_t(?P<period>\d+_\d+)", "SA", "cm/s2"),
        MotionColumns(rf"(?P<component>{component})_f(?P<frequency>\d+(_\d+)?)", "EAS", "cm/s"),
    )


def _esm(name: str, signature: tuple[str, ...], **columns: str | Sequence[str]) -> FlatfileLayout:
    """Return a layout of the family that began with the Engineering Strong-Motion database."""
    measured, proxy = "vs30_m_sec|vs30_m_s", "vs30_m_sec_WA|vs30_m_s_wa"
    shared: dict[str, str | Sequence[str | Source]] = {
        "event_id": "esm_event_id",
        "event_lon": "ev_longitude",
        "event_lat": "ev_latitude",
        "hypo_depth": "ev_depth_km",
        "mag": ("Mw", "EMEC_Mw"),
        "rake": ("es_rake", "fm_type_code"),
        "dip": "es_dip",
        "strike": "es_strike",
        "ztor": "es_z_top|z_top",
        "width": "es_width",
        "station_id": "station_code",
        "instrument": "instrument_code|channel_code",
        "sensor_depth": "sensor_depth_m",
        "station_lon": "st_longitude",
        "station_lat": "st_latitude",
        "vs30": (measured, proxy),
        "vs30measured": (Source(measured, codes={".+": 1}), Source(proxy, codes={".+": 0})),
        "rrup": "rup_dist",
        "rjb": "JB_dist",
        "repi": "epi_dist",
        "rhypo": "hyp_dist",
        "rx": "Rx_dist",
        "ry0": "Ry0_dist",
        "highpass": ("U_hp", "V_hp"),
        "lowpass": ("U_lp", "V_lp"),
        "vertical_highpass": "W_hp",
        "vertical_lowpass": "W_lp",
    }
    axes = {"u": components.FIRST, "v": components.SECOND, "w": components.VERTICAL}
    motions = _esm_motions("u|v|w|rotd50|rotd100")
    return FlatfileLayout(name, signature, {**shared, **columns}, motions, component_names=axes)


_NGA_SIGNATURE = ("EQID", "Station Sequence Number", "Earthquake Magnitude")
_NGA_MOTIONS = (MotionColumns(r"t(?P<period>\d+[.,]\d+)s", "SA"),)
_NGA_BASINS = "Northern CA/Southern CA - H11 {0} (m)", "Northern CA/Southern CA - S4 {0} (m)"
_NGA_MECHANISMS: Codes = {"0": 0, "1": -90, "2": 90, "3": 45, "4": -45, ".*": math.nan}
_NGA: dict[str, str | Source | Sequence[str | Source]] = {
    "event_id": "EQID",
    "event_lon": "Hypocenter Longitude (deg)",
    "event_lat": "Hypocenter Latitude (deg)",
    "hypo_depth": "Hypocenter Depth (km)",
    "mag": "Earthquake Magnitude",
    "mag_type": "Magnitude Type",
    "rake": ("Rake Angle (deg)", Source("Mechanism Based on Rake Angle", codes=_NGA_MECHANISMS)),
    "dip": "Dip (deg)",
    "strike": "Strike (deg)",
    "ztor": "Depth to Top Of Fault Rupture Model",
    "width": "Fault Rupture Width (km)",
    "station_id": "Station Sequence Number",
    "instrument": "Record Sequence Number",
    "station_lon": "Station Longitude",
    "station_lat": "Station Latitude",
    "vs30": "Vs30 (m/s) selected for analysis|Preferred Vs30 (m/s)",
    "vs30measured": Source("Measured/Inferred Class", codes={"0|1[a-z]?": 1, ".+": 0}),
    "z1pt0": [header.format("Z1") for header in _NGA_BASINS],
    "z2pt5": [header.format("Z2.5") for header in _NGA_BASINS],
    "rrup": "ClstD (km)",
    "rjb": "Joyner-Boore Dist. (km)",
    "repi": "EpiD (km)",
    "rhypo": "HypD (km)",
    "damping": "Damping (%)",
}
_NGA_BAND = {
    "lowest_frequency": "Lowest Usable Freq - Ave. Component (Hz)",
    "highpass": ("HP-H1 (Hz)", "HP-H2 (Hz)"),
    "lowpass": ("LP-H1 (Hz)", "LP-H2 (Hz)"),
}
_NGA_VERTICAL_BAND = {
    "lowest_frequency": "Lowest Usable Freq - V (Hz)",
    "highpass": "HP-V (Hz)",
    "lowpass": "LP-V (Hz)",
}
_ONE_IF_MEASURED: Codes = {"1|true": 1, "0|2|false": 0}


def _fault_plane(angle: str) -> tuple[Source, Source]:
    """Return the second nodal plane's angle where that is the fault, and otherwise the first's."""
    second = Source(f"Nodal Plane 2 {angle} (deg)", only_if=("Fault Plane (1, 2, X)", 2))
    return second, Source(f"Nodal Plane 1 {angle} (deg)")


#: The first whose signature a file has is its layout.
PUBLISHED = (
    _esm(
        "GEM global",
        ("ev_latitude", "station_code", "longest_usable_period|event_trt_from_db"),
        tectonic_class=("event_trt_from_db", "event_trt_from_classifier"),
        vs30measured="vs30_meas_type",
        backarc="st_backarc",
        longest_period="longest_usable_period",
        shortest_period="shortest_usable_period",
    ),
    replace(
        _esm("ESM web service", ("esm_event_id", "ev_latitude", "station_code")),
        ignored=("m",),  # a magnitude on any scale
    ),
    _esm("ESM 2018", ("ev_latitude", "st_latitude", "station_code")),
    FlatfileLayout(
        "NGA-West2, vertical",
        (*_NGA_SIGNATURE, "Lowest Usable Freq - V (Hz)|HP-V (Hz)"),
        {**_NGA, **_NGA_VERTICAL_BAND},
        _NGA_MOTIONS,
        components.VERTICAL,
        unless=("Lowest Usable Freq - Ave. Component (Hz)", "HP-H1 (Hz)"),
    ),
    FlatfileLayout(
        "NGA-West2",
        _NGA_SIGNATURE,
        {**_NGA, **_NGA_BAND, "component": "RotD percentile"},
        _NGA_MOTIONS,
    ),
    FlatfileLayout(
        "GeoNet",
        ("CuspID", "SiteCode"),
        {
            "event_id": "CuspID",
            "event_time": "Origin_time",
            "event_lon": "HypLon",
            "event_lat": "HypLat",
            "hypo_depth": "HypDepth_km",
            "mag": "Mw",
            "tectonic_class": "TectClass",
            "rake": "Mech",
            "station_id": "SiteCode",
            "instrument": "Record",
            "station_lon": "StationLon",
            "station_lat": "StationLat",
            "vs30measured": Source("Vs30Uncert", codes={"q1": 1, "q[23]": 0}),
            "z1pt0": Source("Z1", "m"),
            "siteclass": "SiteClass1170",
            "rhypo": "Rhyp_km",
            "rvolc": "Rvol_km",
            "lowest_frequency": "fmin",
            "highest_frequency": "fmax",
            "highpass": "fcButterHP",
        },
        (
            MotionColumns(r"pga_(?P<component>\w+)", "PGA", "g"),
            MotionColumns(r"pgv_(?P<component>\w+)", "PGV", "m/s"),
            MotionColumns(r"f(?P<frequency>\d+[.,]\d+)sa_(?P<component>\w+)", "SA", "g"),
        ),
        missing=(-99999,),
    ),
    FlatfileLayout(
        "USGS gmprocess",
        ("EarthquakeId", "EarthquakeLatitude", "StationLatitude"),
        {
            "event_id": "EarthquakeId",
            "event_time": "EarthquakeTime",
            "event_lon": "EarthquakeLongitude",
            "event_lat": "EarthquakeLatitude",
            "hypo_depth": "EarthquakeDepth",
            "mag": "EarthquakeMagnitude",
            "mag_type": "EarthquakeMagnitudeType",
            "station_id": "StationCode|StationID",
            "network_code": "Network",
            "instrument": "StationID",
            "station_lon": "StationLongitude",
            "station_lat": "StationLatitude",
            "rrup": "RuptureDistance",
            "rjb": "JoynerBooreDistance",
            "repi": "EpicentralDistance",
            "rhypo": "HypocentralDistance",
            "rx": "GC2_rx",
            "ry0": "GC2_ry0",
            "highpass": ("H1Highpass", "H2Highpass", "Highpass"),
            "lowpass": ("H1Lowpass", "H2Lowpass", "Lowpass"),
        },
        (
            MotionColumns("pga", "PGA", "%g"),
            MotionColumns("pgv", "PGV", "cm/s"),
            MotionColumns(r"sa\((t=)?(?P<period>\d+[.,]\d+)(, ?d=0\.050*)?\)", "SA", "%g"),
            MotionColumns(r"fas\((?P<period>\d+[.,]\d+)\)", "FAS", "cm/s"),
        ),
    ),
    FlatfileLayout(
        "GEM toolkit, worded headers",
        ("EQID", "Nodal Plane 1 Rake Angle (deg)", "Station Latitude (deg positive N)"),
        {
            **_NGA_BAND,
            "event_id": "EQID",
            "event_lon": "Epicenter Longitude (deg, positive E)",
            "event_lat": "Epicenter Latitude (deg, positive N)",
            "hypo_depth": "Hypocenter Depth (km)",
            "mag": "Magnitude",
            "mag_type": "Magnitude type",
            "tectonic_class": "Tectonic environment (Crustal, Inslab, Interface, Stable, "
            "Geothermal, Volcanic, Oceanic_crust)",
            "rake": (*_fault_plane("Rake Angle"), "Style-of-Faulting (S, R, N, U)"),
            "dip": _fault_plane("Dip"),
            "strike": _fault_plane("Strike"),
            "ztor": "Depth to Top Of Fault Rupture Model",
            "width": "Fault Rupture Width (km)",
            "instrument": "Record Sequence Number",
            "station_lon": "Station Longitude (deg positive E)",
            "station_lat": "Station Latitude (deg positive N)",
            "vs30": "Preferred Vs30 (m/s)",
            "vs30measured": Source("Measured(1)/Inferred(2) Class", codes=_ONE_IF_MEASURED),
            "z1pt0": "Z1 (m)",
            "z2pt5": "Z2.5 (m)",
            "backarc": "Forearc/Backarc for subduction events",
            "rrup": "Rupture Distance (km)",
            "rjb": "Joyner-Boore Distance (km)",
            "repi": "Epicentral Distance (km)",
            "rhypo": "Hypocentral Distance (km)",
            "highest_frequency": "Maximum Usable Freq - Ave. Component (Hz)",
        },
        ignored=("Ry0 (km)",),  # signed, and from the middle of the rupture
    ),
    FlatfileLayout(
        "GEM toolkit",
        (
            "event_latitude",
            "hypocenter_depth|record_id",
            "rake_1|joyner_boore_distance|rupture_distance|epicentral_distance",
        ),
        {
            "event_lon": "event_longitude",
            "event_lat": "event_latitude",
            "hypo_depth": "hypocenter_depth",
            "mag": "magnitude",
            "mag_type": "magnitude_type",
            "tectonic_class": "tectonic_environment",
            "rake": ("rake_1", "style_of_faulting"),
            "dip": "dip_1",
            "strike": "strike_1",
            "ztor": "depth_top_of_rupture",
            "width": "rupture_width",
            "instrument": "record_id",
            "station_lon": "station_longitude",
            "station_lat": "station_latitude",
            "vs30measured": Source("vs30_measured", codes=_ONE_IF_MEASURED),
            "z1pt0": Source("z1.0", "m"),
            "z2pt5": Source("z2.5", "m"),
            "rrup": "rupture_distance",
            "rjb": "joyner_boore_distance",
            "repi": "epicentral_distance",
            "rhypo": "hypocentral_distance",
            "lowest_frequency": "lowest_usable_frequency_avg",
            "highest_frequency": "highest_usable_frequency_avg",
            "highpass": ("hp_h1", "hp_h2"),
            "lowpass": ("lp_h1", "lp_h2"),
        },
        ignored=("ry0",),  # as above
    ),
    FlatfileLayout(
        "eGSIM",
        (
            "event_latitude|evt_lat",
            "station_latitude|sta_lat",
            "gmid|depth_top_of_rupture|rup_top_depth|evt_id",
        ),
        {
            "event_id": "evt_id",
            "event_lon": "event_longitude|evt_lon",
            "event_lat": "event_latitude|evt_lat",
            "hypo_depth": "event_depth|evt_depth|hypocenter_depth",
            "mag": "magnitude",
            "mag_type": "magnitude_type",
            "rake": "style_of_faulting",
            "ztor": "depth_top_of_rupture|rup_top_depth",
            "zbot": "depth_bottom_of_rupture",
            "width": "rupture_width|rup_width",
            "station_id": "sta_id",
            "instrument": "gmid",
            "station_lon": "station_longitude|sta_lon",
            "station_lat": "station_latitude|sta_lat",
            "z1pt0": Source("z1", "m"),
            "highpass": ("hp_h1|highpass_h1", "hp_h2|highpass_h2"),
            "lowpass": ("lp_h1|lowpass_h1", "lp_h2|lowpass_h2"),
        },
    ),
    FlatfileLayout(
        "Kaklamanos and Baise",
        ("EQID", "StaSeqNum", "HypocenterLong"),
        {
            "event_id": "EQID",
            "event_lon": "HypocenterLong",
            "event_lat": "HypocenterLat",
            "hypo_depth": "Zhyp",
            "mag": "M",
            "rake": "EQmechanism",
            "width": "W",
            "station_id": "StaSeqNum",
            "instrument": "RecNum",
            "station_lon": "StaLong",
            "station_lat": "StaLat",
            "vs30measured": "VsFlag",
            "rhypo": "Rhyp",
        },
        _NGA_MOTIONS,
    ),
)

#: Columns that keep a record out of a fit count under any publisher's header, so that a file cut
#: down to a few of its columns is still guarded.
_GUARDS = ("mag_type", "tectonic_class", "sensor_depth", "component", "damping", *BAND_LIMITS)
_OTHER_GUARDS = {
    "tectonic_class": "trt|tectonic_region|tectonic_region_type",
    "component": "imc",
    "lowest_frequency": "lowest_usable_frequency|LUF",
    "highest_frequency": "highest_usable_frequency|HUF",
}


def _guard_sources(name: str) -> list[str | Source]:
    horizontal = [layout for layout in PUBLISHED if layout.component != components.VERTICAL]
    published = [source for layout in horizontal for source in layout.sources(name)]
    return [*published, *([_OTHER_GUARDS[name]] if name in _OTHER_GUARDS else [])]


#: Each is a source of its own, since a file may have a date in one and the time of day in another.
_TIMES = (
    *(
        f"{owner} {what}"
        for owner in ("origin", "event", "earthquake", "ev", "evt", "eq", "")
        for what in ("datetime", "time utc", "date utc", "date", "time")
    ),
    "timestamp",
)

#: A file of no publisher's: our own names, and the usual others.
PLAIN = FlatfileLayout(
    "plain",
    (),
    {
        "event_id": "eqid|evid|ev_id|esm_event_id|earthquake id|event",
        "event_time": _TIMES,
        "event_lon": "ev_longitude|evlon|eq_lon|hypocenter longitude (deg)|event_longitude",
        "event_lat": "ev_latitude|evlat|eq_lat|hypocenter latitude (deg)|event_latitude",
        "hypo_depth": "event_depth|ev_depth_km|evdep|zhyp|hypocenter depth (km)",
        "mag": ("mw|earthquake magnitude|magnitude|evmw|emec_mw|m", "emec_mw"),
        "rake": ("rake angle (deg)|es_rake", "fm_type_code"),
        "dip": "dip (deg)|es_dip",
        "strike": "strike (deg)|es_strike",
        "ztor": "depth to top of fault rupture model|es_z_top",
        "width": "fault rupture width (km)|es_width",
        "station_id": "station sequence number|ssn|statid|station_code|sta|station",
        "station_lon": "st_longitude|stalon|station longitude",
        "station_lat": "st_latitude|stalat|station latitude",
        "vs30": (
            "vs30 (m/s) selected for analysis|vs30_m_sec|vs30_m_s|preferred vs30 (m/s)",
            "vs30_m_sec_wa|vs30_m_s_wa",
        ),
        "z1pt0": "z1|z1.0",
        "z2pt5": "z25|z2.5",
        "rrup": "clstd|rup_dist|rupture_complete",
        "rjb": "joyner-boore dist. (km)|jb_dist|jb_complete",
        "repi": "epid (km)|epi_dist",
        "rhypo": "hypd (km)|hyp_dist",
        "rx": "rx_dist",
        "ry0": "ry0_dist",
        **{name: _guard_sources(name) for name in _GUARDS},
    },
    (*_NGA_MOTIONS, *_esm_motions("rotd50")),
    missing=(-999, -9999, -99999),
)


def recognize(headers: Sequence[str]) -> FlatfileLayout:
    """Return the layout of a file with these headers."""
    present = {simplify(header) for header in headers}

    def has(spellings: str) -> bool:
        return any(simplify(header) in present for header in spellings.split("|"))

    for layout in PUBLISHED:
        if all(map(has, layout.signature)) and not any(map(has, layout.unless)):
            return layout
    return PLAIN
