"""A table's plan: its request with every input read and every choice made.

`workflows.planning` makes it, and the steps of `pipeline` read nothing else.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from oq_nonergodic.building.given_sigma.branches import SigmaBranches
from oq_nonergodic.building.given_sigma.classes import root_mean_square
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms.curves import SiteTerms
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.geometry import cartesian
from oq_nonergodic.io.provenance import Provenance
from oq_nonergodic.model import correlation
from oq_nonergodic.model.terms import STATION, Term
from oq_nonergodic.spectra.aleatory import MixedEffects
from oq_nonergodic.spectra.converter import ErgodicSpectrum
from oq_nonergodic.tables.sigma import Sigma
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import FEW_SITES

#: In km from the nearest station: where the constants start to fade, and where they are gone.
CONSTANTS_FADE = 50.0, 150.0

#: (IMTs, mag, rrup, vs30) -> a backbone's sigma with axes (IMT, rupture), or NaN where it has none.
BackboneSigmas = Callable[[Sequence[str], np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class TableBackbone:
    """The GSIM that a table is built around: its class name, its text, and the files it reads.

    ``text`` names those files without their folders, and ``as_given`` by the user's paths.
    """

    name: str
    text: str
    files: dict[str, bytes]
    as_given: str
    sigmas: BackboneSigmas


@dataclass(frozen=True)
class RvtInputs:
    """What the route through random vibration theory needs beside the model.

    The terms are drawn at ``frequencies``, and adjust the ergodic Fourier ``spectrum``.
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

    #: The user's options, with the distance and the magnitudes that a job sets. A step reads here
    #: those that act as they are given, such as the seed. Any that had to be resolved is below.
    options: TableOptions

    model: Model
    #: Empty for a model that was not read from a file.
    model_file: Provenance
    backbone: TableBackbone
    #: For a model of paths: its records' residuals against each backbone that the table serves.
    residuals: Mapping[str, pd.DataFrame]
    #: Whether those were computed anew for the table's backbones, or are the ones that were fitted.
    has_new_residuals: bool
    sites: Sites
    #: The recording station that each site stands for, or -1.
    stations: np.ndarray
    route: Route
    #: None unless the route is through random vibration theory.
    rvt: RvtInputs | None
    #: Whether those response spectra keep the backbone's variance, and with no data its median.
    is_anchored: bool

    #: The model's terms whose draws go into the branches.
    terms: tuple[Term, ...]
    #: The logic-tree weight of each realization.
    weights: np.ndarray
    #: Where the site-specific term goes, in the words that a table stores.
    site_term: str
    #: The user's own site terms.
    own_site_terms: SiteTerms | None
    #: Whether other tables of the job take the same draws of those.
    shares_site_terms: bool
    #: The user's sigma.
    sigma_branches: SigmaBranches | None

    #: How far the grid reaches from each site in km, and its step in degrees.
    radius: float
    spacing: float
    lookup: str
    #: NET, PARTS or PATCHES. Net grids that prove too large for a file give way to the parts,
    #: unless the user insists on them. Then the table is refused.
    layout: str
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
    def most_imts_held(self) -> int:
        """The length of the IMT axis at its longest, which decides how large the table is."""
        return max(len(self.sampled_imts), 0 if self.rvt else len(self.imts))

    @property
    def realizations(self) -> int:
        return len(self.weights)

    @property
    def correlated(self) -> bool:
        """Whether the terms are correlated between IMTs, so that one IMT's data inform others."""
        return not self.options.independent_frequencies

    def between_imts(self, kind: str, names: Sequence[str] | None = None) -> np.ndarray:
        """Return the correlation of one kind of term's draws, by default at the sampled IMTs."""
        names = self.sampled_imts if names is None else names
        if not self.correlated:
            return np.eye(len(names))
        return correlation.matrix(self.model.correlation, kind, names)

    @property
    def site_term_in_sigma(self) -> bool:
        """Whether the site-specific term is left in sigma, and out of the branches."""
        return bool(self.options.aleatory_site_term)

    @cached_property
    def given_sigma(self) -> tuple[Sigma, str] | None:
        """The root mean square of the user's sigma, and the words that say where it is from."""
        branches = self.sigma_branches
        return None if branches is None else (root_mean_square(branches), branches.origin)

    @property
    def plain_site_terms(self) -> SiteTerms | None:
        """The user's site terms, if they are drawn and added up with the model's own.

        Those with profiles, levels or an aleatory sd are held apart, and come last.
        """
        terms = self.own_site_terms
        return terms if terms and terms.is_plain else None

    @property
    def site_terms_at_ordinates(self) -> SiteTerms | None:
        """The user's site terms, if step 3 adds them at the table's own periods.

        Read only at the sampled IMTs, they would lose any resonance that lies between those.
        """
        terms, changes_imts = self.plain_site_terms, self.rvt or self.route.derived
        return terms if terms and changes_imts and (terms.file or self.is_anchored) else None

    @cached_property
    def known_site_terms(self) -> np.ndarray:
        """The mean and sd of the user's site terms, with axes (2, sampled IMT, site).

        Step 2 adds these to the draws. They are zeros if the terms are added later, or absent.
        """
        if self.plain_site_terms is None or self.site_terms_at_ordinates:
            return np.zeros((2, len(self.sampled_imts), len(self.sites)))
        return self.plain_site_terms.at(self.sampled_imts)

    @property
    def keeps_means(self) -> bool:
        """Whether the table holds each term's exact mean: for its anchor, or for the report."""
        return self.is_anchored or (not self.rvt and len(self.sites) <= FEW_SITES)

    @cached_property
    def constant_weights(self) -> np.ndarray:
        """The share of the mean of the model's constants that each site takes, from 0 to 1.

        The constants say how the network's region differs from the Fourier backbone, and say
        nothing of other places. So in an anchored table they hold in full near the stations, and
        fade to nothing far from them.
        """
        if not self.is_anchored:
            return np.ones(len(self.sites))
        stations = self.model.network.places[STATION]
        nearest = cKDTree(cartesian(stations["lon"], stations["lat"]))
        distance, _ = nearest.query(cartesian(self.sites.lon, self.sites.lat))
        return np.interp(distance, CONSTANTS_FADE, [1, 0])
