"""The adjustment table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.model import covariates
from oq_nonergodic.tables.alternatives import SIGMA, Alternatives
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.exact_variance import ExactVariance
from oq_nonergodic.tables.grid import Grid, windows
from oq_nonergodic.tables.gsim_texts import same_gsim
from oq_nonergodic.tables.influence import Influence
from oq_nonergodic.tables.layouts.interface import Layout, Sigmas
from oq_nonergodic.tables.layouts.registry import stored_layout
from oq_nonergodic.tables.layouts.terms import SampledTerms
from oq_nonergodic.tables.origin import Origin, read_origin
from oq_nonergodic.tables.response.anchor import Anchor
from oq_nonergodic.tables.response.site_response import SiteResponse
from oq_nonergodic.tables.response.spectra import FITS_THE_TERMS, response_spectra
from oq_nonergodic.tables.sigma import BACKBONE, WITHIN, Sigma
from oq_nonergodic.tables.site_terms import DrawnSiteTerms
from oq_nonergodic.tables.sites import Sites

CLOSEST, HYPOCENTRE = "closest", "hypocentre"
NEAREST, BILINEAR = "nearest", "bilinear"
MARGINAL = "marginal"
#: Up to so many sites are a site study, with each one in full detail. More are a map.
FEW_SITES = 10
_TYPICAL_MAGNITUDE = 6.0
#: The fields that only the net layout has, and those that only response spectra have.
_OF_NET = ("mean", "covariance", "components", "component_means")
_OF_SPECTRA = ("anchor", "site_response")


@cache
def _position(backbone: str, backbones: tuple[str, ...]) -> int | None:
    return next((i for i, other in enumerate(backbones) if same_gsim(backbone, other)), None)


@dataclass(frozen=True, repr=False)
class Table:
    """Adjustments to a backbone's ln median, by IMT, site, source position and realization.

    `read_table`, `build_tables` and `import_haz45` return it. `adjustment_maps` gives its values
    with labels, whatever its layout.

    An adjustment is a weighted sum of *coefficients*. The weights are the rupture's
    ``covariates``, or if the table has ``magnitudes``, those of linear interpolation among them.

    Attributes
    ----------
    imts : tuple of str
        In the order of the IMT axes.
    sites : Sites
        Their ``lon`` and ``lat`` in degrees, and ``vs30`` in m/s.
    grid : Grid
        The source positions: ``lons(site)`` and ``lats(site)``, in degrees.
    values : ndarray, TermSamples or PatchSamples
        In ln units. In the net layout it has axes (IMT, site, latitude, longitude, coefficient,
        realization). In the parts and patches layouts it holds the sampled terms that form those.
    weights : ndarray
        Of the realizations. They add up to 1.
    sigma : Sigma
        The aleatory standard deviations.
    backbone : str
        The ergodic GSIM, as written in a logic tree.
    lookup : str
        Where a rupture reads the table: at its "closest" point to the site, or its "hypocentre".
    interpolation : str
        In space: "nearest", or "bilinear" for imported tables.
    magnitudes : ndarray or None
        The moment magnitude of each coefficient.
    clamp_magnitudes : bool
        Whether the end magnitudes hold beyond their range. Otherwise that is an error.
    covariates : tuple of str
        What multiplies each coefficient where there are no ``magnitudes``. The first is "one".
    mean, covariance : ndarray or None
        The coefficients' exact posterior moments on the net grid, in ln units and their square.
        They have no axis of realizations, and ``covariance`` has two of coefficients.
    remainder_in_sigma : bool
        Whether the branches cover only some of the terms, as nine branches do. The rest of the
        epistemic variance is then added to the aleatory one.
    components : ndarray or None
        The net grids of the path and of the site terms alone, at every fourth node, in ln units.
    strata : ndarray or None
        For stratified realizations, each one's rank by its adjustment near the site, with axes
        (IMT, site, realization).
    backbone_files : dict of bytes
        The files that the backbone reads, by name.
    places : dict of ndarray
        The longitude and latitude in degrees of the model's "event"s and "station"s.
    about : dict
        How it was made: its seed, site-specific term, basis in data, and inputs' checksums. It is
        the file's JSON, which docs/formats.md describes.
    name : str
        What messages call it.
    component_means : ndarray or None
        The exact means of the path and of the site terms on the net grid, as one realization.
    anchor : Anchor or None
        In a table of response spectra from Fourier terms, what keeps each backbone's total
        variance. ``sigma`` and the adjustments are then those around the table's own backbone.
    site_response : SiteResponse or None
        In such a table, the user's own site terms.
    budget : Budget or None
        Its standard deviations beside its backbone's. `variance_budget` gives them with labels.
    influence : Influence or None
        For the report: how each site's adjustments change without each of the sequences and
        stations that move them most. Only a table of few sites from a model of paths has it.
    alternatives : Alternatives or None
        The branch of sigma, the site profile and the model that each realization takes, where the
        user gave several with weights.
    site_terms : DrawnSiteTerms or None
        Site terms that are held apart from ``values``: those of the model of the site alone, and
        any that have profiles, levels or an aleatory sd.
    exact_variance : ExactVariance or None
        The posterior variance of the adjustments, in a table that `is_gaussian`.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> table = nonergodic.read_table("site1.hdf5")
    >>> table
    <Table: EAS(5) around SungAbrahamson2020; 1 site, 100 realizations>
    >>> table.covariates, table.values.shape
    (('one', 'ray_length'), (1, 1, 57, 79, 2, 100))
    >>> table.about["data"]["EAS(5)"]
    {'support': 1.0, 'records': 5992, 'informed_by': 'EAS(5)'}
    """

    imts: tuple[str, ...]
    sites: Sites
    grid: Grid
    values: np.ndarray | SampledTerms
    weights: np.ndarray
    sigma: Sigma
    backbone: str
    lookup: str = CLOSEST
    interpolation: str = NEAREST
    magnitudes: np.ndarray | None = None
    clamp_magnitudes: bool = False
    covariates: tuple[str, ...] = (covariates.ONE,)
    mean: np.ndarray | None = None
    covariance: np.ndarray | None = None
    remainder_in_sigma: bool = False
    components: np.ndarray | None = None
    strata: np.ndarray | None = None
    backbone_files: dict[str, bytes] = field(default_factory=dict)
    places: dict[str, np.ndarray] = field(default_factory=dict)
    about: dict[str, Any] = field(default_factory=dict)
    name: str = "the table"
    component_means: np.ndarray | None = None
    anchor: Anchor | None = None
    site_response: SiteResponse | None = None
    budget: Budget | None = None
    influence: Influence | None = None
    alternatives: Alternatives | None = None
    site_terms: DrawnSiteTerms | None = None
    exact_variance: ExactVariance | None = None

    def __repr__(self) -> str:
        sites, draws = counted(len(self.sites), "site"), counted(self.realizations, "realization")
        return (
            f"<Table: {listing(self.imts, 4)} around {' '.join(self.backbone.split())}; "
            f"{sites}, {draws}>"
        )

    @property
    def layout(self) -> Layout:
        """The adjustments behind one interface, whichever of the fields hold them."""
        beside_values = {name: getattr(self, name) for name in _OF_NET}
        stored = stored_layout(self.values, self.grid, **beside_values)
        if stored.converter:
            return response_spectra(cast(SampledTerms, stored), self.anchor, self.site_response)
        if self.anchor or self.site_response:
            raise inconsistent(self, FITS_THE_TERMS)
        return stored

    def with_layout(self, layout: Layout) -> "Table":
        """Return the table with other adjustments."""
        cleared: dict[str, Any] = dict.fromkeys((*_OF_NET, *_OF_SPECTRA, "exact_variance"))
        return replace(self, **cleared | layout.table_fields())

    def shifted(self, shift: np.ndarray) -> "Table":
        """Add a constant with axes (IMT, site, realization) to the draws. Exact moments stay."""
        return replace(self, **self.layout.shifted(shift).table_fields())

    @cached_property
    def origin(self) -> Origin:
        """How it was made: ``about``, with types."""
        return read_origin(self.about)

    def with_origin(self, origin: Origin) -> "Table":
        """Return the table with another origin, and so another ``about``."""
        return replace(self, about=origin.as_json())

    @property
    def realizations(self) -> int:
        """The number of realizations."""
        return len(self.weights)

    @property
    def served(self) -> np.ndarray:
        """Which realizations read it: all, unless it is one of several models of a region."""
        return self.alternatives.served if self.alternatives else np.ones(self.realizations, bool)

    @property
    def is_null(self) -> bool:
        """Whether it is the table of zeros that ``convert --model null`` writes."""
        return self.origin.is_null

    @property
    def is_site_only(self) -> bool:
        """Whether it has a site term alone, which is the same wherever a rupture lies."""
        return self.origin.is_site_only

    @property
    def is_nonlinear(self) -> bool:
        """Whether its site terms depend on the level of shaking. A look-up then gives the rock."""
        return self.site_terms is not None and self.site_terms.is_nonlinear

    @property
    def is_gaussian(self) -> bool:
        """Whether its adjustments are Gaussian, with a mean and a variance that it holds."""
        if self.exact_variance is None or self.remainder_in_sigma:
            return False
        if self.exact_variance.covariates:
            layout = self.layout
            return layout.has_centred_draws or layout.exact_means is not None
        return self.is_site_only or not (self.mean is None or self.covariance is None)

    @property
    def coefficients(self) -> int:
        """The number of coefficients."""
        return len(self.covariates if self.magnitudes is None else self.magnitudes)

    #: The same, under the name that the file format gives that axis.
    channels = coefficients

    @property
    def typical_magnitude(self) -> float:
        """The magnitude for maps: 6, or the nearest that the table covers."""
        if self.magnitudes is None:
            return _TYPICAL_MAGNITUDE
        return float(np.clip(_TYPICAL_MAGNITUDE, self.magnitudes[0], self.magnitudes[-1]))

    @property
    def depends_on_magnitude(self) -> bool:
        """Whether the adjustments change with magnitude."""
        scaled = "mag" in covariates.all_needs(self.covariates) or bool(self.sigma.redivision)
        return scaled or (self.magnitudes is not None and len(self.magnitudes) > 1)

    @property
    def needs(self) -> set[str]:
        """The engine's quantities that a look-up reads, apart from the closest point."""
        names = {"lon", "lat", "mag"} | covariates.all_needs(self.covariates) | self.layout.needs
        if np.isfinite(self.sites.vs30).any():
            names.add("vs30")
        if self.lookup == HYPOCENTRE:
            names |= {"hypo_lon", "hypo_lat"}
        return names

    @property
    def corrected_backbones(self) -> tuple[str, ...]:
        """The backbones that have mean adjustments of their own, as with the ``paths`` preset."""
        return self.layout.corrected_backbones

    @property
    def takes_backbones_sigma(self) -> bool:
        """Whether a branch's sigma follows that of its own backbone."""
        return self.sigma.kind == BACKBONE or self.layout.sets_sigma

    @property
    def depends_on_backbones_sigma(self) -> bool:
        """Whether a branch's total sigma or the spread of the branches changes with that sigma."""
        return self.sigma.kind in (BACKBONE, WITHIN) or self.divides_sigma

    @property
    def divides_sigma(self) -> bool:
        """Whether the spread of the branches is a part of each backbone's own sigma."""
        return self.layout.divides_sigma or bool(self.site_terms and self.site_terms.fills_sigma)

    def around(
        self, ergodic: np.ndarray, imts: Sequence[int], site: np.ndarray, mag: np.ndarray
    ) -> tuple[Sigmas, np.ndarray | None]:
        """Return ruptures' sigma, tau and phi, from a backbone's own with axes (3, IMT, rupture).

        A table that divides the backbone's variance also returns the `Lookup.spread` for it.
        """
        return next(self.around_by_class(ergodic, imts, site, mag))

    @cached_property
    def sigma_classes(self) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a class of sigma and a profile, and each realization's pair.

        The realizations of one pair have the same aleatory sigma. There are no pairs if all have
        the table's own. A pair that no realization happens to take still counts in the exact mean.
        """
        classes, terms, same = self.sigma.classes, self.site_terms, np.zeros(self.realizations, int)
        of_sigma = classes.of_realization if classes else same
        profile = terms.profile if terms and terms.adds_to_sigma else same
        if not (classes or profile.any()):
            return np.empty((0, 2), int), same
        shape = int(of_sigma.max()) + 1, int(profile.max()) + 1
        return np.argwhere(np.ones(shape)), np.ravel_multi_index((of_sigma, profile), shape)

    @property
    def class_weights(self) -> np.ndarray:
        """The exact weight of each class of sigma.

        The user's branches were dealt with their weights. A model's own classes have their shares
        of the number of realizations, whichever weights or models those were dealt afterwards.
        """
        if (classes := self.sigma.classes) is None:
            return np.ones(1)
        taken, dealt = classes.of_realization, self.alternatives
        for node in dealt.nodes if dealt else ():
            if dealt and node.kind == SIGMA and np.array_equal(dealt.of(node), taken):
                return np.array(node.weights)
        return np.bincount(taken) / len(taken)

    def around_by_class(
        self, ergodic: np.ndarray, imts: Sequence[int], site: np.ndarray, mag: np.ndarray
    ) -> Iterator[tuple[Sigmas, np.ndarray | None]]:
        """Yield what `around` returns, and then the same for each of the `sigma_classes`."""
        sigmas = self.sigma.around(ergodic, imts, site, mag)
        sigmas, spread = self.layout.around(sigmas, ergodic[0], imts, site, mag)

        def with_site_terms(own: Sigmas, profile: int | None) -> tuple[Sigmas, np.ndarray | None]:
            if self.sigma.is_capped:
                factor = np.minimum(ergodic[0] / own[0], 1)
                own = np.minimum(own[0], ergodic[0]), factor * own[1], factor * own[2]
            if (terms := self.site_terms) is None:
                return own, spread
            if terms.fills_sigma:
                return own, np.sqrt(np.maximum(ergodic[0] ** 2 - own[0] ** 2, 0))
            taken = self.weights if profile is None else self.weights * (terms.profile == profile)
            by_profile = np.bincount(terms.profile, taken / taken.sum(), len(terms.mean))
            return terms.with_aleatory_sd(own, imts, site, by_profile), spread

        yield with_site_terms(sigmas, None)
        factors = self.sigma.classes.at(imts, mag) if self.sigma.classes else None
        for number, profile in self.sigma_classes[0]:
            own = sigmas
            if factors is not None:
                tau, phi = factors[0, number] * sigmas[1], factors[1, number] * sigmas[2]
                own = np.sqrt(tau**2 + phi**2), tau, phi
            yield with_site_terms(own, profile)

    def means_for(self, backbone: str) -> int | None:
        """Return a backbone's position among `corrected_backbones`, if it is there."""
        return _position(backbone, self.corrected_backbones)

    def window(self, site: int) -> Grid:
        """Return the nodes around one site, as a grid of that site alone.

        Its longitudes run on from the site's own, even across the antimeridian. In the parts
        layout it reaches the table's maximum distance, without any margin for hypocentres.
        """
        one, sites = slice(site, site + 1), self.sites
        turn = 360 * round((self.grid.lons(site).mean() - sites.lon[site]) / 360)
        window = replace(self.grid, west=self.grid.west[one], south=self.grid.south[one])
        if self.layout.has_common_grid and math.isfinite(self.origin.max_distance):
            alone = Sites(sites.lon[one] + turn, sites.lat[one], sites.vs30[one])
            window = windows(alone, self.origin.max_distance, self.grid.lon_step)
        return replace(window, west=window.west - turn)

    def find(self, imt: str) -> int:
        """Return an IMT's position in ``imts``, however it is spelled."""
        position = imts.find(imt, self.imts)
        if position is None:
            shown = imts.parse(imt) or imt
            raise InputError(
                f"The IMT {shown} is not in {self.name}, which has {listing(self.imts, 60)}. "
                f'Remove it from the job, or rebuild the table with --imt "{shown}".'
            )
        return position

    def branch(self, realization: object) -> int | str:
        """Check a branch's ``realization`` argument, and return its number or "marginal"."""
        if isinstance(realization, str) and realization.lower() == MARGINAL:
            return MARGINAL
        whole = isinstance(realization, int | np.integer) and not isinstance(realization, bool)
        if whole and realization in range(self.realizations):
            return int(str(realization))
        raise InputError(
            f"The realization {realization!r} is not in {self.name}. Use a whole number from 0 to "
            f'{self.realizations - 1}, or "marginal"; `oq-nonergodic logic-tree` writes the '
            "branches."
        )


def inconsistent(table: Table, part: str) -> InputError:
    """Return the error for a table of which one part does not fit the rest."""
    return InputError(f"{table.name} is inconsistent: {part} is wrong. Rebuild it.")
