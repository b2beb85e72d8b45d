"""Terms, and the structure of a model that is a sum of them.

A term's *index* is its grouping factor: what it varies with, such as the event or the station.
One event or one station is a *level* of that index.
"""

from dataclasses import dataclass, field

from oq_nonergodic.model import covariates
from oq_nonergodic.model.regions import Regions

#: What a term's value is indexed by.
CONSTANT, EVENT, STATION, CELL = "constant", "event", "station", "cell"
SOURCE_REGION, SITE_REGION = "source_region", "site_region"
#: The records' column that numbers their sequences, and that level of an event in a design.
SEQUENCE = "sequence"
#: A factor of a term's correlation: 1 for any two, 1 for the same one alone, or exp(-d / length).
ANY, SAME, NEAR = "any", "same", "near"
#: The preset that is solved in the space of its records, and so keeps them.
PATHS = "paths"
#: What that preset's slopes in distance multiply.
FAR_SPREADING = "far_spreading@rrup"
#: The name of the within-site standard deviation among the hyperparameters.
PHI = "phi"
#: The taper of the between-event term. `PHI` is also the name of the within-site terms' taper.
TAU = "tau"

#: Hyperparameters by name: ``phi``, and those that `Term` and `magnitudes` name.
Hyperparameters = dict[str, float]
#: Terms with the same index and covariate share their columns of the design matrix.
Block = tuple[str, str]


@dataclass(frozen=True)
class Term:
    """A covariate times a zero-mean Gaussian field.

    The field has one value per level of ``index``. The values are independent, or with
    ``spatial`` have the correlation exp(-distance / length). A constant's prior standard
    deviation is ``scale``; for the others, ``scale`` is a typical one, where the search starts.

    Its correlation may have two more factors. A term indexed by event may also vary
    ``across_stations``, and any term may lose its correlation ``across_magnitudes``. ``taper``
    names the curve by which its sd depends on magnitude, which several terms may share. One that is
    ``flat_when_large`` has one value from M 6 up, and so adds no magnitude scaling there. A term
    ``by_sequence`` is aleatory: the events of a sequence share it, and no others do.
    """

    name: str
    index: str
    covariate: str = covariates.ONE
    spatial: bool = False
    scale: float = 0.3
    across_stations: str = ANY
    across_magnitudes: bool = False
    taper: str = ""
    #: In km: the median of its lengths' priors, in the paths preset.
    typical_length: float = 50.0
    flat_when_large: bool = False
    by_sequence: bool = False

    @property
    def block(self) -> Block:
        return self.index, self.covariate

    @property
    def sd(self) -> str:
        """The name of the hyperparameter that is this term's standard deviation."""
        return f"{self.name}_sd"

    @property
    def length(self) -> str:
        """The name of the hyperparameter that is this term's correlation length."""
        return f"{self.name}_length"

    @property
    def station_length(self) -> str:
        """The name of its correlation length over stations, which may be its only one."""
        return self.length if self.index == STATION else f"{self.name}_station_length"

    @property
    def magnitude_length(self) -> str:
        """The name of its correlation length in magnitude units."""
        return f"{self.name}_magnitude_length"

    @property
    def lengths(self) -> list[str]:
        """The names of all its correlation lengths."""
        has = {
            self.length: self.spatial,
            f"{self.name}_station_length": self.across_stations == NEAR,
            self.magnitude_length: self.across_magnitudes,
        }
        return [name for name, used in has.items() if used]

    @property
    def over_events(self) -> str:
        """The factor of its correlation over events, or over their regions."""
        return self._own_factor if self.index in (EVENT, SOURCE_REGION) else ANY

    @property
    def over_stations(self) -> str:
        """The factor of its correlation over stations, or over their regions."""
        return self._own_factor if self.index in (STATION, SITE_REGION) else self.across_stations

    @property
    def _own_factor(self) -> str:
        return NEAR if self.spatial else SAME

    @property
    def is_pairwise(self) -> bool:
        """Whether it has a value for each pair of event and station."""
        return self.across_stations != ANY

    @property
    def is_coefficient(self) -> bool:
        """Whether it is one number, whose prior sd is held."""
        return self.index == CONSTANT and not self.across_magnitudes

    @property
    def repeatable(self) -> bool:
        """False for the terms that belong to one event or sequence, which stay aleatory."""
        return (self.index != EVENT or self.spatial) and not self.by_sequence

    @property
    def site_specific(self) -> bool:
        """True for the uncorrelated station term."""
        return self.index == STATION and not self.spatial

    @property
    def is_site_effect(self) -> bool:
        """Whether the site alone fixes it, through its position, its station or its Vs30."""
        of_site = self.index == STATION or "vs30" in covariates.needs(self.covariate)
        return of_site and not covariates.is_path(self.covariate)

    @property
    def is_shared(self) -> bool:
        """Whether all tectonic classes share it. A Vs30 slope corrects one backbone, and is not."""
        return self.index == STATION and self.is_site_effect


@dataclass(frozen=True)
class Structure:
    """All that defines a model apart from its data and hyperparameters.

    ``metric`` is "km" or "degrees", the unit of the correlation lengths. ``cell_size`` is in
    degrees. ``regions`` holds the polygons of the indices that have them. With ``tapers_phi``, the
    within-site sd depends on magnitude. With ``fades_constants``, predictions take the constant
    terms as `fading` says. A model with a backbone for each of several tectonic ``classes``
    predicts for one of them, its ``tectonic_class``: see `model.classes`.
    """

    preset: str
    terms: tuple[Term, ...]
    metric: str = "km"
    cell_size: float = 0.2
    regions: dict[str, Regions] = field(default_factory=dict)
    tapers_phi: bool = False
    fades_constants: bool = False
    classes: tuple[str, ...] = ()
    tectonic_class: str = ""

    @property
    def keeps_records(self) -> bool:
        return self.preset == PATHS

    @property
    def locates_records(self) -> bool:
        """Whether records have sequences and closest points. Older models of paths lack both."""
        return self.keeps_records and self.fades_constants

    @property
    def tapers(self) -> list[str]:
        """The names of the curves by which sds depend on magnitude."""
        names = [term.taper for term in self.terms] + [PHI] * self.tapers_phi
        return [name for name in dict.fromkeys(names) if name]

    @property
    def blocks(self) -> tuple[Block, ...]:
        return blocks_of(self.terms)

    @property
    def repeatable(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.repeatable)

    @property
    def has_cells(self) -> bool:
        return any(term.index == CELL for term in self.terms)

    @property
    def needs(self) -> set[str]:
        """The quantities that the terms read from a record, beside its positions."""
        names = covariates.all_needs(term.covariate for term in self.terms)
        return names | {"rrup"} if self.has_cells else names


def blocks_of(terms: tuple[Term, ...]) -> tuple[Block, ...]:
    """Return the distinct blocks of some terms, in order."""
    return tuple(dict.fromkeys(term.block for term in terms))
