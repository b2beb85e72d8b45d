"""The three published lists of terms, and our own."""

from collections.abc import Collection
from dataclasses import replace

from oq_nonergodic.errors import InputError, SpecificationError, listing
from oq_nonergodic.model.covariates import TAU_TAPER
from oq_nonergodic.model.regions import Regions
from oq_nonergodic.model.terms import (
    CELL,
    CONSTANT,
    EVENT,
    FAR_SPREADING,
    NEAR,
    PATHS,
    PHI,
    SAME,
    SITE_REGION,
    SOURCE_REGION,
    STATION,
    TAU,
    Structure,
    Term,
)

INTERCEPT = Term("intercept", CONSTANT, scale=1.0)
BETWEEN_EVENT = Term("event", EVENT)
SITE_SPECIFIC = Term("station", STATION)
#: The correlated parts of phi. The regional one trades off against tau, and shares its taper.
WITHIN_EVENT = (
    Term("within_event", EVENT, across_stations=NEAR, taper=TAU, typical_length=120.0),
    Term(
        "local_within_event", EVENT, scale=0.2, across_stations=NEAR, taper=PHI, typical_length=5.0
    ),
)
#: What the earthquakes of a sequence share, in tau and in phi. The next one will not repeat it.
BETWEEN_SEQUENCE = Term("sequence", EVENT, scale=0.2, taper=TAU, by_sequence=True)
#: This one has the form of a path term. So only what other sequences repeat counts as a path.
WITHIN_SEQUENCE = replace(
    BETWEEN_SEQUENCE, name="sequence_path", spatial=True, across_stations=NEAR, taper=PHI
)
_SOURCE = Term("source", EVENT, spatial=True)
_SITE = Term("site", STATION, spatial=True)
_TAPERED_EVENT = replace(BETWEEN_EVENT, covariate=TAU_TAPER, taper=TAU)


def _by_magnitude(term: Term, taper: str = "source_and_path") -> Term:
    """Let a repeatable term change its size with magnitude, and lose its correlation across it.

    Both end at M 6. Beyond it there are too few earthquakes to tell scaling from their own terms.
    """
    return replace(term, across_magnitudes=True, flat_when_large=True, taper=taper)


def _path(name: str, across_stations: str, scale: float, length: float) -> Term:
    term = Term(name, EVENT, spatial=True, scale=scale, across_stations=across_stations)
    return _by_magnitude(replace(term, typical_length=length))


PRESETS = {
    # Sung and Abrahamson (2020), eqs. 9 and 19.
    "sung": (
        INTERCEPT,
        Term("anelastic", CONSTANT, "ray_length", scale=1.0),
        _SOURCE,
        BETWEEN_EVENT,
        _SITE,
        SITE_SPECIFIC,
        Term("vs30_slope", STATION, "vs30_capped", spatial=True),
        Term("cells", CELL, scale=0.003),
    ),
    # Landwehr et al. (2016), eqs. 5 and 8. The constants are their offsets pi.
    "landwehr": (
        INTERCEPT,
        Term("magnitude", CONSTANT, "magnitude", scale=0.2),
        Term("magnitude_squared", CONSTANT, "magnitude_squared", scale=0.05),
        Term("spreading_mean", CONSTANT, "spreading@", scale=0.5),
        Term("spreading_by_magnitude", CONSTANT, "spreading_by_magnitude@", scale=0.1),
        Term("anelastic_mean", CONSTANT, "distance@", scale=0.5),
        Term("vs30_slope_mean", CONSTANT, "vs30", scale=0.5),
        Term("reverse", CONSTANT, "reverse", scale=0.2),
        Term("normal", CONSTANT, "normal", scale=0.2),
        _SOURCE,
        BETWEEN_EVENT,
        Term("spreading", EVENT, "spreading@", spatial=True),
        Term("anelastic", EVENT, "distance@", spatial=True),
        _SITE,
        SITE_SPECIFIC,
        Term("vs30_slope", STATION, "vs30", spatial=True),
    ),
    # Kotha and Traversa (2024), eqs. 2 to 6.
    "kotha": (
        Term("e1", CONSTANT, scale=1.0),
        Term("b1", CONSTANT, "below_hinge", scale=0.2),
        Term("b2", CONSTANT, "below_hinge_squared", scale=0.05),
        Term("b3", CONSTANT, "above_hinge", scale=0.1),
        Term("c1", CONSTANT, "kotha_spreading@", scale=0.2),
        Term("c2", CONSTANT, "kotha_spreading_by_magnitude@", scale=0.05),
        Term("c3", CONSTANT, "kotha_distance@", scale=0.3),
        Term("source_region", SOURCE_REGION),
        Term("anelastic_region", SITE_REGION, "kotha_distance@"),
        BETWEEN_EVENT,
        SITE_SPECIFIC,
    ),
    # docs/paths.md gives the evidence for each term. The path terms' priors lie below what real
    # networks show. With much smaller ones the search loses them, which narrows the fractiles.
    # Only that of local_path is small: sparse data cannot tell it from an aleatory term.
    PATHS: (
        INTERCEPT,
        Term("anelastic", CONSTANT, "ray_length", scale=0.5),
        Term("vs30_slope", CONSTANT, "vs30", scale=0.3, across_magnitudes=True),
        Term("magnitude", CONSTANT, scale=0.15, across_magnitudes=True),
        Term("spreading", CONSTANT, FAR_SPREADING, scale=0.1, across_magnitudes=True),
        _by_magnitude(replace(_SOURCE, scale=0.1)),
        _by_magnitude(Term("source_spreading", EVENT, FAR_SPREADING, spatial=True, scale=0.03)),
        replace(_SITE, taper="site"),
        Term("site_spreading", STATION, FAR_SPREADING, spatial=True, scale=0.1, taper="site"),
        _by_magnitude(SITE_SPECIFIC, "site"),
        _path("path", NEAR, scale=0.2, length=90.0),
        _path("local_path", NEAR, scale=0.03, length=10.0),
        _path("station_path", SAME, scale=0.1, length=25.0),
        Term("cells", CELL, scale=0.0015),
        replace(BETWEEN_EVENT, taper=TAU),
        *WITHIN_EVENT,
        BETWEEN_SEQUENCE,
        WITHIN_SEQUENCE,
    ),
}
_HELD_BY_DEFAULT = {"kotha": {"e1", "c3"}}
_REGION_OPTIONS = {SOURCE_REGION: "--source-regions", SITE_REGION: "--site-regions"}


def _selected(preset: str, without: Collection[str], free: Collection[str]) -> list[Term]:
    if preset not in PRESETS:
        raise InputError(f"Unknown preset {preset!r}. Choose from {listing(PRESETS)}.")
    names = [term.name for term in PRESETS[preset]]
    if unknown := sorted({*without, *free} - set(names)):
        raise InputError(
            f"The {preset} preset has no term {listing(unknown)}. Its terms: {listing(names, 20)}."
        )
    still_held = _HELD_BY_DEFAULT.get(preset, set()) - set(free)
    left_out = still_held | set(without)
    return [term for term in PRESETS[preset] if term.name not in left_out]


def _check_regions(terms: list[Term], regions: dict[str, Regions]) -> None:
    for index, option in _REGION_OPTIONS.items():
        users = [term.name for term in terms if term.index == index]
        if users and index not in regions:
            raise SpecificationError(
                f"The term {users[0]} needs polygons. Give {option} FILE, or --without {users[0]}."
            )
        if index in regions and not users:
            raise InputError(f"No term uses {option}. Add --preset kotha, or drop the option.")


def structure(
    preset: str,
    *,
    without: Collection[str] = (),
    free: Collection[str] = (),
    distance: str = "rrup",
    metric: str = "km",
    cell_size: float = 0.2,
    regions: dict[str, Regions] | None = None,
    sigma_by_magnitude: bool = False,
    fade_constants: bool = False,
) -> Structure:
    """Return a preset's structure.

    ``without`` leaves terms out, which holds a coefficient at the backbone's value; ``free``
    releases one that the preset holds. ``distance`` is "rjb" or "rrup".
    ``sigma_by_magnitude`` tapers tau and phi, and ``fade_constants`` returns to the backbone at
    large magnitudes. The paths preset always does both.
    """
    terms = _selected(preset, without, free)
    if not any(term.repeatable for term in terms):
        raise InputError("Every repeatable term is left out. Keep at least one.")
    _check_regions(terms, regions or {})
    if not (0.01 <= cell_size <= 10 and abs(360 / cell_size - round(360 / cell_size)) < 1e-6):
        raise InputError(
            f"The cell size is {cell_size:g} degrees. Choose one from 0.01 to 10 that divides "
            "360, such as 0.1, 0.2, 0.25 or 0.5."
        )
    if metric not in ("km", "degrees"):
        raise InputError(f"Unknown metric {metric!r}. Choose km or degrees.")
    if sigma_by_magnitude:
        terms = [_TAPERED_EVENT if term == BETWEEN_EVENT else term for term in terms]
    named = (
        replace(term, covariate=term.covariate + distance) if term.covariate[-1] == "@" else term
        for term in terms
    )
    tapers_phi, fades = sigma_by_magnitude or preset == PATHS, fade_constants or preset == PATHS
    return Structure(preset, tuple(named), metric, cell_size, regions or {}, tapers_phi, fades)
