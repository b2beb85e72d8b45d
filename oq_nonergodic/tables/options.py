"""The choices that shape a table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import as_list
from oq_nonergodic.tables.table import CLOSEST, CLOSEST_POINT_SITES, HYPOCENTRE

NET, PARTS = "net", "parts"
MAX_REALIZATIONS = 20_000
#: How much farther than its closest point a rupture's hypocentre may lie, in km.
HYPOCENTRE_MARGIN = 150.0


@dataclass(frozen=True)
class TableOptions:
    """How to build a table. Where a field is None, the sites and IMTs decide.

    ``known_site_term`` is the (mean, sd) in ln units that replaces the site-specific term, and
    ``aleatory_site_term`` leaves that term in sigma. ``max_distance`` is in km and ``spacing``
    in degrees. ``sigma`` is text for `parse_sigma`, "published" or None for the model's own; it
    is without the site-specific term. ``stations`` names recording stations, each of which gives
    its terms to the site nearest to it.
    """

    realizations: int = 100
    seed: int = 42
    known_site_term: tuple[float, float] | None = None
    aleatory_site_term: bool = False
    max_distance: float = 300.0
    spacing: float | None = None
    lookup: str | None = None
    layout: str | None = None
    sigma: str | float | None = None
    nine_branches: bool = False
    independent_frequencies: bool = False
    magnitude_range: tuple[float, float] = (3.0, 8.5)
    stations: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "stations", tuple(map(str, as_list(self.stations))))
        mean, sd = self.known_site_term or (0, 0)
        low, high = self.magnitude_range
        problems = [
            (
                not 1 <= self.realizations <= MAX_REALIZATIONS,
                f"--realizations must be from 1 to {MAX_REALIZATIONS:,}",
            ),
            (self.seed < 0, "--seed must not be negative"),
            (
                not (math.fabs(mean) <= 5 and 0 <= sd <= 5),
                "--known-site-term takes a mean within 5 of zero and an sd from 0 to 5, in ln "
                "units",
            ),
            (
                self.known_site_term and self.aleatory_site_term,
                "Choose either --known-site-term or --aleatory-site-term",
            ),
            (
                self.stations and not self.samples_site_term,
                "--station takes the site-specific term from a station, so it does not go with "
                "--known-site-term or --aleatory-site-term",
            ),
            (not 1 <= self.max_distance <= 1000, "--max-distance must be from 1 to 1,000 km"),
            (
                self.spacing is not None and not 0.005 <= self.spacing <= 1,
                "--spacing must be from 0.005 to 1 degree",
            ),
            (
                self.lookup not in (None, CLOSEST, HYPOCENTRE),
                "--lookup must be closest or hypocentre",
            ),
            (self.layout not in (None, NET, PARTS), "--layout must be net or parts"),
            (self.nine_branches and self.layout == PARTS, "--nine-branches needs the net layout"),
            (
                not 2 <= low < high <= 9.5,
                "--magnitude-range takes two rising magnitudes from 2 to 9.5",
            ),
        ]
        for wrong, message in problems:
            if wrong:
                raise InputError(f"{message}.")

    @property
    def samples_site_term(self) -> bool:
        return not (self.known_site_term or self.aleatory_site_term)

    def lookup_for(self, sites: int) -> str:
        return self.lookup or (CLOSEST if sites <= CLOSEST_POINT_SITES else HYPOCENTRE)

    def layout_for(self, sites: int) -> str:
        return self.layout or (NET if sites <= CLOSEST_POINT_SITES or self.nine_branches else PARTS)

    def radius_for(self, sites: int) -> float:
        return self.max_distance + HYPOCENTRE_MARGIN * (self.lookup_for(sites) == HYPOCENTRE)
