"""The adjustment table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.model import covariates
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.grid import Grid, windows
from oq_nonergodic.tables.gsim_texts import same_gsim
from oq_nonergodic.tables.layouts.parts import TermSamples
from oq_nonergodic.tables.layouts.patches import PatchSamples
from oq_nonergodic.tables.response.anchor import Anchor
from oq_nonergodic.tables.response.site_response import SiteResponse
from oq_nonergodic.tables.sigma import BACKBONE, Sigma
from oq_nonergodic.tables.sites import Sites

CLOSEST, HYPOCENTRE = "closest", "hypocentre"
NEAREST, BILINEAR = "nearest", "bilinear"
MARGINAL = "marginal"
#: Up to so many sites are a site study, with each one in full detail. More are a map.
FEW_SITES = 10
#: The components, which only apportion the spread, are kept at every so many nodes.
COMPONENT_STRIDE = 4
COMPONENTS = ("path", "site")
#: Two of the values that files hold in about["site_term"]. The third gives a known term's numbers.
SITE_TERM_SAMPLED, SITE_TERM_IN_SIGMA = "sampled", "left in sigma"
#: The value of about["branches"] for realizations that were drawn.
POSTERIOR_DRAWS = "posterior draws"
#: An IMT with less support than this in about["data"] rests mostly on the prior.
WEAK_SUPPORT = 0.5
_TYPICAL_MAGNITUDE = 6.0

#: The two layouts that hold sampled terms, from which each site's adjustments are formed.
Samples = TermSamples | PatchSamples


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
        Whether the branches are a quadrature of some terms only. The rest of the epistemic
        variance then joins sigma.
    components : ndarray or None
        The net grids of the path and of the site terms alone, at every fourth node, in ln units.
    strata : ndarray or None
        The rank of each stratified realization, with axes (IMT, site, realization).
    backbone_files : dict of bytes
        The files that the backbone reads, by name.
    places : dict of ndarray
        The longitude and latitude in degrees of the model's "event"s and "station"s.
    about : dict
        How it was made: its seed, site-specific term, basis in data, and inputs' checksums.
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
    values: np.ndarray | Samples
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

    def __repr__(self) -> str:
        sites, draws = counted(len(self.sites), "site"), counted(self.realizations, "realization")
        return (
            f"<Table: {listing(self.imts, 4)} around {' '.join(self.backbone.split())}; "
            f"{sites}, {draws}>"
        )

    @property
    def realizations(self) -> int:
        """The number of realizations."""
        return len(self.weights)

    @property
    def is_null(self) -> bool:
        """Whether it is the table of zeros that ``convert --model null`` writes."""
        return bool(self.about.get("null"))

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
        scaled = "mag" in covariates.all_needs(self.covariates)
        return scaled or (self.magnitudes is not None and len(self.magnitudes) > 1)

    @property
    def needs(self) -> set[str]:
        """The engine's quantities that a look-up reads, apart from the closest point."""
        names = {"lon", "lat", "mag"} | covariates.all_needs(self.covariates)
        if np.isfinite(self.sites.vs30).any():
            names.add("vs30")
        if isinstance(self.values, Samples):
            names |= self.values.converter_needs
        if self.lookup == HYPOCENTRE:
            names |= {"hypo_lon", "hypo_lat"}
        return names

    @property
    def corrected_backbones(self) -> tuple[str, ...]:
        """The backbones that have means of their own, in a table from a model of paths."""
        return self.values.backbones if isinstance(self.values, PatchSamples) else ()

    @property
    def takes_backbones_sigma(self) -> bool:
        """Whether a branch's sigma follows that of its own backbone."""
        return self.sigma.kind == BACKBONE or bool(self.anchor and self.anchor.sets_sigma)

    def around(
        self, ergodic: np.ndarray, imts: Sequence[int], site: np.ndarray, mag: np.ndarray
    ) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray | None]:
        """Return ruptures' sigma, tau and phi, from a backbone's own with axes (3, IMT, rupture).

        An anchored table also returns the `Lookup.spread` that goes with that backbone.
        """
        sigma, tau, phi = self.sigma.around(ergodic, imts, site, mag)
        if self.anchor is None:
            return (sigma, tau, phi), None
        assert isinstance(self.values, Samples) and self.values.converter
        converter = self.values.converter
        vs30_class = converter.class_of(self.sites.vs30)[site]
        aleatory, spread = self.anchor.divide(ergodic[0], converter, imts, vs30_class, mag)
        if not self.anchor.sets_sigma:
            return (sigma, tau, phi), spread
        return (aleatory, tau * aleatory / sigma, phi * aleatory / sigma), spread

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
        if isinstance(self.values, TermSamples):
            alone = Sites(sites.lon[one] + turn, sites.lat[one], sites.vs30[one])
            window = windows(alone, self.about["max_distance"], self.grid.lon_step)
        return replace(window, west=window.west - turn)

    def find(self, imt: str) -> int:
        """Return an IMT's position."""
        position = imts.find(imt, self.imts)
        if position is None:
            shown = imts.parse(imt) or imt
            raise InputError(
                f"The IMT {shown} is not in {self.name}, which has {listing(self.imts, 60)}. "
                f'Remove it from the job, or rebuild the table with --imt "{shown}".'
            )
        return position

    def branch(self, realization: object) -> int | str:
        """Check a branch's ``realization`` argument."""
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
