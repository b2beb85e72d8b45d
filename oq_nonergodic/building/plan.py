"""A request for a table with every choice made. The steps of `pipeline` read nothing else."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from oq_nonergodic import imts
from oq_nonergodic.building import nine_branches
from oq_nonergodic.building.options import NET, WHOLE, TableOptions
from oq_nonergodic.building.routes import LONGEST_PERIOD, SHORTEST_PERIOD, Route, is_within_rvt
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.building.stations import stations_of
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.geometry import cartesian
from oq_nonergodic.io.provenance import Provenance
from oq_nonergodic.model.terms import STATION, Term
from oq_nonergodic.spectra import aleatory
from oq_nonergodic.spectra.aleatory import MixedEffects
from oq_nonergodic.spectra.converter import ErgodicSpectrum
from oq_nonergodic.tables.sigma import Sigma, parse_sigma
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import FEW_SITES, SITE_TERM_IN_SIGMA, SITE_TERM_SAMPLED

#: The grid's default step in degrees.
SPACING, RVT_SPACING = 0.1, 0.2
#: In km from the nearest station: where the constants start to fade, and where they are gone.
CONSTANTS_FADE = 50.0, 150.0
#: Frequencies without data are thinned to this step in ln frequency, an oscillator's bandwidth.
_FREQUENCY_STEP = 0.1


#: (IMTs, mag, rrup, vs30) -> a backbone's sigma with axes (IMT, rupture), or NaN where it has none.
BackboneSigmas = Callable[[Sequence[str], np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Backbone:
    """A GSIM that predicts the table's IMTs: its class name, its text, and the files it reads.

    ``text`` has those files under plain names, and ``as_given`` under their paths.
    """

    name: str
    text: str
    files: dict[str, bytes]
    as_given: str
    sigmas: BackboneSigmas


@dataclass(frozen=True)
class RvtInputs:
    """What the route through random vibration theory needs beside the model.

    ``psa_fits`` holds each IMT's constant shift and sigma, if PSA residuals were given.
    """

    frequencies: list[str]
    spectrum: ErgodicSpectrum
    spectrum_name: str
    psa_fits: Mapping[str, MixedEffects]
    psa_flatfile: Provenance | None


@dataclass(frozen=True)
class Plan:
    """What to build."""

    model: Model
    #: Empty for a model that was not read from a file.
    model_file: Provenance
    backbone: Backbone
    #: For a model of paths: its records' residuals against each backbone that the table serves.
    residuals: Mapping[str, pd.DataFrame]
    #: Whether those were worked out for the table's backbones, and are not just the model's own.
    is_reworked: bool
    sites: Sites
    #: The recording station that each site stands for, or -1.
    stations: np.ndarray
    route: Route
    #: None unless the route is through random vibration theory.
    rvt: RvtInputs | None
    #: Whether those response spectra keep the backbone's variance, and with no data its median.
    is_anchored: bool
    magnitude_range: tuple[float, float]

    #: Those whose draws go into the branches.
    terms: tuple[Term, ...]
    #: One for each realization.
    weights: np.ndarray
    nine_branches: bool
    seed: int
    #: Whether the IMTs are correlated, and so borrow from each other.
    correlated: bool
    #: Where the site-specific term goes, in the words that a table stores.
    site_term: str
    #: The user's own site terms, and what they were said to replace.
    own_site_terms: SiteTerms | None
    site_terms_replace: str | None
    #: The user's sigma, and the words that say where it is from.
    given_sigma: tuple[Sigma, str] | None

    #: In km: the jobs' largest maximum_distance, and how far the grid must reach for it.
    max_distance: float
    radius: float
    #: In degrees.
    spacing: float
    lookup: str
    #: Whether to store a net grid for each site, if that fits in a file.
    prefers_net: bool
    #: Whether the user insists on those grids, so that a table too large for them is refused.
    insists_on_net: bool

    @property
    def imts(self) -> list[str]:
        """The table's IMTs."""
        return self.route.imts

    @property
    def sampled_imts(self) -> list[str]:
        """The IMTs at which the terms are drawn."""
        return self.rvt.frequencies if self.rvt else self.route.own_imts

    @property
    def realizations(self) -> int:
        return len(self.weights)

    @property
    def samples_site_term(self) -> bool:
        return self.site_term == SITE_TERM_SAMPLED

    @property
    def site_term_in_sigma(self) -> bool:
        return self.site_term == SITE_TERM_IN_SIGMA

    @property
    def site_terms_at_ordinates(self) -> SiteTerms | None:
        """The user's terms, if they join after the model's are interpolated or converted."""
        terms, is_converted = self.own_site_terms, self.rvt or self.route.derived
        return terms if terms and is_converted and (terms.file or self.is_anchored) else None

    @cached_property
    def known_site_terms(self) -> np.ndarray:
        """Their mean and sd if they join the draws, or zeros, by (2, sampled IMT, site)."""
        if self.own_site_terms is None or self.site_terms_at_ordinates:
            return np.zeros((2, len(self.sampled_imts), len(self.sites)))
        return self.own_site_terms.at(self.sampled_imts)

    @property
    def keeps_means(self) -> bool:
        """Whether the table holds each term's exact mean: for its anchor, or for the report."""
        return self.is_anchored or (not self.rvt and len(self.sites) <= FEW_SITES)

    @cached_property
    def constant_weights(self) -> np.ndarray:
        """How far each site takes the mean of the model's constants.

        They say how a network's region differs from the Fourier backbone. In an anchored table
        they so hold near its stations, and fade to nothing far from them.
        """
        if not self.is_anchored:
            return np.ones(len(self.sites))
        stations = self.model.network.places[STATION]
        nearest = cKDTree(cartesian(stations["lon"], stations["lat"]))
        distance, _ = nearest.query(cartesian(self.sites.lon, self.sites.lat))
        return np.interp(distance, CONSTANTS_FADE, [1, 0])


def rvt_frequencies(model: Model, wanted: Sequence[str]) -> list[str]:
    """Return the model's EAS frequencies from which to get response spectra, in rising order."""
    kept: list[str] = []
    fourier = [imt for imt in model.fits if imts.family(imt) == "EAS"]
    for imt in sorted(fourier, key=imts.frequency):
        step = np.log(imts.frequency(imt) / imts.frequency(kept[-1])) if kept else np.inf
        if step >= _FREQUENCY_STEP or model.records_at(imt):
            kept.append(imt)
    if len(kept) < 2:
        raise InputError(
            f"Response spectra need a model of EAS at several frequencies; this one has "
            f"{listing(model.fits)}. Ask for one of those, or fit more frequencies."
        )
    if outside := [imt for imt in wanted if not is_within_rvt(imt)]:
        raise InputError(
            f"Periods run from {SHORTEST_PERIOD:g} to {LONGEST_PERIOD:g} s. Leave out "
            f"{listing(outside)}."
        )
    return kept


def make_plan(
    model: Model,
    model_file: Provenance,
    backbone: Backbone,
    sites: Sites,
    route: Route,
    rvt: RvtInputs | None,
    options: TableOptions,
    residuals: Mapping[str, pd.DataFrame] | None = None,
    site_terms: SiteTerms | None = None,
) -> Plan:
    """Settle what the options leave open, and refuse what the model cannot give."""
    terms = _sampled_terms(model, options)
    if options.known_site_term:
        site_terms = SiteTerms.constant(*options.known_site_term, len(sites))
    as_fitted = {model.backbone: model.kept.residuals} if model.kept else {}
    has_net_layout = not (rvt or route.derived or model.kept)
    return Plan(
        residuals=residuals or as_fitted,
        is_reworked=bool(residuals),
        model=model,
        model_file=model_file,
        backbone=backbone,
        sites=sites,
        route=route,
        rvt=rvt,
        is_anchored=_is_anchored(rvt, options),
        magnitude_range=options.magnitude_range,
        terms=terms,
        weights=_weights(terms, options, route),
        nine_branches=options.nine_branches,
        seed=options.seed,
        correlated=not options.independent_frequencies,
        site_term=_site_term(options, site_terms, route),
        own_site_terms=site_terms,
        site_terms_replace=options.site_terms_replace,
        given_sigma=_given_sigma(options.sigma, backbone, route),
        stations=stations_of(model.network, sites, options.stations),
        max_distance=options.max_distance,
        radius=options.radius_for(len(sites)),
        spacing=options.spacing or (RVT_SPACING if rvt else SPACING),
        lookup=options.lookup_for(len(sites)),
        prefers_net=has_net_layout and options.layout_for(len(sites)) == NET,
        insists_on_net=options.layout == NET and "layout" in options.explicit,
    )


def _sampled_terms(model: Model, options: TableOptions) -> tuple[Term, ...]:
    terms = model.structure.repeatable
    if not options.samples_site_term:
        terms = tuple(term for term in terms if not term.site_specific)
    if options.site_terms_replace == WHOLE:
        terms = tuple(term for term in terms if not term.is_site_effect)
    if not terms:
        raise InputError(
            "The model has only a site-specific term or site effect, which these options remove."
        )
    return terms


def _is_anchored(rvt: RvtInputs | None, options: TableOptions) -> bool:
    """A published sigma and one from PSA residuals go with the factors as the paper makes them."""
    is_published = str(options.sigma).strip().upper() in ("PUBLISHED", *aleatory.PUBLISHED.values())
    return rvt is not None and not (options.fourier_variance or is_published or rvt.psa_fits)


def _site_term(options: TableOptions, site_terms: SiteTerms | None, route: Route) -> str:
    whole = ", for the whole site effect" if options.site_terms_replace == WHOLE else ""
    if options.known_site_term:
        mean, sd = options.known_site_term
        return f"known: mean {mean:g}, sd {sd:g}{whole}"
    if site_terms:
        is_carried = route.through_rvt and site_terms.are_fourier
        kind = " as Fourier amplitudes, carried through RVT" if is_carried else ""
        return f"given in {site_terms.file['file']}{kind}{whole}"
    return SITE_TERM_IN_SIGMA if options.aleatory_site_term else SITE_TERM_SAMPLED


def _weights(terms: tuple[Term, ...], options: TableOptions, route: Route) -> np.ndarray:
    if not options.nine_branches:
        return np.full(options.realizations, 1 / options.realizations)
    if route.through_rvt or route.derived:
        raise InputError(
            "--nine-branches needs a model fitted at the table's own IMTs. Fit "
            f"{listing(route.derived or route.imts, 60)}, or use realizations."
        )
    nine_branches.check_terms(terms)
    return nine_branches.WEIGHTS


def _given_sigma(
    text: str | float | None, backbone: Backbone, route: Route
) -> tuple[Sigma, str] | None:
    if text is None:
        return None
    if str(text).lower() == "published":
        if backbone.name not in aleatory.PUBLISHED:
            raise InputError(
                f"Sigma is published only for {listing(aleatory.PUBLISHED)}. Choose another "
                "--sigma."
            )
        text = aleatory.PUBLISHED[backbone.name]
    is_by_period = str(text).strip().upper() in aleatory.PUBLISHED.values()
    is_published = route.through_rvt and is_by_period
    origin = f"published for California with {text}" if is_published else f"given: {text}"
    if not is_by_period:  # the user's numbers are those of each IMT, an average included
        return parse_sigma(text, tuple(route.imts)), origin
    sigma = parse_sigma(text, tuple(route.ordinates))
    return replace(sigma, tau=route.sd_by_imt(sigma.tau), phi=route.sd_by_imt(sigma.phi)), origin
