"""The choices that shape a table."""

import math
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.hazard.stratification import MAX_REALIZATIONS
from oq_nonergodic.io.files import PathLike, as_list
from oq_nonergodic.python_terms import public
from oq_nonergodic.spectra import aleatory
from oq_nonergodic.tables.table import CLOSEST, FEW_SITES, HYPOCENTRE

#: The layouts. A user may choose between the first two.
NET, PARTS, PATCHES = "net", "parts", "patches"
#: What the user's own site terms may replace.
SPECIFIC, WHOLE = "specific", "whole"
#: The name of Al Atik's (2015) sigma.
SINGLE_STATION = "single-station"
#: A ``sigma`` that is not a file's name: a word that we know, or numbers.
_NOT_A_FILE = re.compile(rf"{SINGLE_STATION}|backbone|published|ask14|cy14|[-+\d\s.,:e]*", re.I)
#: The farthest that a table reaches from a site, in km.
MAX_DISTANCE = 1000.0
#: How much farther than its closest point a rupture's hypocentre may lie, in km.
HYPOCENTRE_MARGIN = 150.0


class DefaultRange(tuple[float, float]):
    """The default range of magnitudes, told apart from the same numbers given by a user.

    `convert` widens only the default.
    """


@dataclass(frozen=True)
class TableOptions:
    """How `build_tables` builds a table. Where a field is None, the sites and IMTs decide.

    A field that is not at its default, and cannot act on the table, is refused if it asks for
    another hazard, as ``sigma`` does of the null model. If it only concerns the table's form or
    another route, as ``layout`` and ``magnitude_range`` may, there is a warning.

    Parameters
    ----------
    realizations : int
        The number of draws from the posterior, each a logic-tree branch.
    seed : int
        The same seed and request give the same table.
    known_site_term : (float, float), optional
        The mean and sd, in ln units, that replace the site-specific term at every site and IMT.
    aleatory_site_term : bool
        Leave the site-specific term in sigma, and out of the branches.
    max_distance : float
        The largest ``maximum_distance`` of the jobs that will read the table, in km.
    spacing : float, optional
        Of the grid, in degrees: by default 0.1, or 0.2 for response spectra from an EAS model.
    lookup : {"closest", "hypocentre"}, optional
        The point of a rupture at which the table is read: by default the closest to the site.
    layout : {"net", "parts"}, optional
        Store a grid for each site, the default up to 10 sites, or the sampled terms that form it.
    sigma : str, float or path, optional
        In ln units, and without the site-specific term: a total (0.59), totals by magnitude
        ("5:0.62,6.5:0.46"), or tau and phi by magnitude ("5:0.36:0.5,6.5:0.25:0.39"). Or
        "backbone" for the backbone's own, or "ASK14", "CY14" or "published" for California's. By
        default, the model's, or its share of the backbone's for response spectra from EAS. The
        realizations of a model of paths carry the uncertainty of its own sigma, but not of yours.
        "single-station" is Al Atik's (2015) model, with three branches. A CSV or xlsx file gives
        ``sigma``, or ``tau`` and ``phi``, by ``imt`` or ``period``, and optionally by
        ``magnitude``, ``region``, and ``branch`` with its ``weight``.
    nine_branches : bool
        Kotha and Traversa's tree instead of realizations.
    independent_frequencies : bool
        No correlation, and no borrowing, between IMTs.
    magnitude_range : (float, float)
        The moment magnitudes that response spectra from an EAS model cover. If it is not given,
        `convert` takes 2.5 to 9.5.
    stations : str or sequence of str
        Recording stations, each of which gives its terms to the site nearest to it.
    same_terms : bool
        For a model of paths: give every backbone the terms of the one that it was fitted against,
        instead of working out the residuals anew against each.
    fourier_variance : bool
        For response spectra from EAS: take the factors and sigma as random vibration theory gives
        them, instead of keeping the backbone's variance and median where there are no data. A
        published sigma and ``psa_residuals`` belong to that method, and imply it.
    site_terms : str or path, optional
        A CSV or xlsx file of your own site terms: a ``mean`` and an ``sd`` in ln units, by
        ``frequency``, ``period`` or ``imt``, and for several sites by ``lon`` and ``lat``. It may
        also have the ``level`` of shaking, an ``aleatory_sd``, and a ``branch`` with its
        ``weight``. The engine's file of amplification functions is read too.
    site_terms_replace : {"specific", "whole"}, optional
        What those, or the known site term, replace: the site-specific term, or the whole site
        effect, with the regional site term and Vs30 slope. By default the first, with a warning.
    explicit : str or collection of str
        The names of fields to refuse wherever they cannot act, even at their defaults. The commands
        name here every option that they are given.
    keep_total_variance : bool
        With ``sigma``: scale the realizations' deviations from their mean, so that far from data
        the aleatory and epistemic variances still add up to the model's own total. Otherwise the
        realizations keep their spread, whatever the sigma. Your own site terms are not scaled. It
        is refused for a sigma above that total, and for response spectra from EAS.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> options = nonergodic.TableOptions(max_distance=100, known_site_term=(0.1, 0.2))
    >>> table = nonergodic.build_tables("france", [(5.77, 43.67, 800)], "EAS(5)", options=options)
    >>> table.about["site_term"]
    'known: mean 0.1, sd 0.2'
    """

    realizations: int = 100
    seed: int = 42
    known_site_term: tuple[float, float] | None = None
    aleatory_site_term: bool = False
    max_distance: float = 300.0
    spacing: float | None = None
    lookup: str | None = None
    layout: str | None = None
    sigma: PathLike | float | None = None
    nine_branches: bool = False
    independent_frequencies: bool = False
    magnitude_range: tuple[float, float] = DefaultRange((3.0, 8.5))
    stations: Sequence[str] = ()
    same_terms: bool = False
    fourier_variance: bool = False
    site_terms: PathLike | None = None
    site_terms_replace: str | None = None
    explicit: Collection[str] = field(default=(), compare=False)
    keep_total_variance: bool = False

    @public
    def __post_init__(self) -> None:
        object.__setattr__(self, "stations", tuple(map(str, as_list(self.stations))))
        object.__setattr__(self, "explicit", tuple(as_list(self.explicit)))
        unknown = sorted(set(self.explicit) - {one.name for one in fields(self)})
        mean, sd = self.known_site_term or (0, 0)
        low, high = self.magnitude_range
        problems = [
            (unknown, f"explicit names {listing(unknown)}. Name only fields of TableOptions"),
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
                self.site_terms and (self.known_site_term or self.aleatory_site_term),
                "--site-terms does not go with --known-site-term or --aleatory-site-term",
            ),
            (
                self.site_terms_replace not in (None, SPECIFIC, WHOLE),
                "--site-terms-replace must be specific or whole",
            ),
            (
                self.site_terms_replace and not self.has_own_site_terms,
                "--site-terms-replace needs --site-terms or --known-site-term",
            ),
            (
                self.stations and not self.samples_site_term,
                "--station takes the site-specific term from a station, so it does not go with "
                "--site-terms, --known-site-term or --aleatory-site-term",
            ),
            (
                not 1 <= self.max_distance <= MAX_DISTANCE,
                f"--max-distance must be from 1 to {MAX_DISTANCE:,.0f} km",
            ),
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
    def asked_for(self) -> list[str]:
        """The names of the fields that are explicit, or not at their defaults."""
        names = [one.name for one in fields(self) if one.name != "explicit"]
        return [
            name
            for name in names
            if name in self.explicit
            or not np.array_equal(getattr(self, name), getattr(TableOptions, name))
        ]

    @property
    def sigma_file(self) -> Path | None:
        """The file that ``sigma`` names, if it names one."""
        sigma = self.sigma
        if isinstance(sigma, os.PathLike):
            return Path(sigma)
        if not isinstance(sigma, str) or _NOT_A_FILE.fullmatch(sigma.strip()):
            return None
        has_suffix = re.search(r"\.[a-z]+$", sigma, re.I)
        return Path(sigma) if has_suffix or os.path.isfile(sigma) else None

    @property
    def has_single_station_sigma(self) -> bool:
        """Whether ``sigma`` names Al Atik's model."""
        return isinstance(self.sigma, str) and self.sigma.strip().lower() == SINGLE_STATION

    @property
    def has_published_sigma(self) -> bool:
        """Whether ``sigma`` names one of the published non-ergodic sigmas of California."""
        return str(self.sigma).strip().upper() in ("PUBLISHED", *aleatory.PUBLISHED.values())

    @property
    def samples_site_term(self) -> bool:
        """Whether the model's own site-specific term is drawn in the realizations."""
        return not (self.has_own_site_terms or self.aleatory_site_term)

    @property
    def has_own_site_terms(self) -> bool:
        """Whether the user gives site terms, as a file or as two numbers."""
        return bool(self.known_site_term or self.site_terms)

    def lookup_for(self, sites: int) -> str:
        """Return the look-up for a table, which is the same for any number of sites."""
        return self.lookup or CLOSEST

    def layout_for(self, sites: int) -> str:
        """Return the layout preferred for a table of so many sites."""
        return self.layout or (NET if sites <= FEW_SITES or self.nine_branches else PARTS)

    def radius_for(self, sites: int) -> float:
        """Return how far, in km, the grid of a table of so many sites must reach from each."""
        margin = HYPOCENTRE_MARGIN if self.lookup_for(sites) == HYPOCENTRE else 0.0
        return self.max_distance + margin
