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
#: The name of the within-site standard deviation among the hyperparameters.
PHI = "phi"

#: Hyperparameters by name: ``TERM_sd``, ``TERM_length`` and ``phi``.
Hyperparameters = dict[str, float]
#: Terms with the same index and covariate share their columns of the design matrix.
Block = tuple[str, str]


@dataclass(frozen=True)
class Term:
    """A covariate times a zero-mean Gaussian field.

    The field has one value per level of ``index``. The values are independent, or with
    ``spatial`` have the correlation exp(-distance / length). A constant's prior standard
    deviation is ``scale``; for the others, ``scale`` is a typical one, where the search starts.
    """

    name: str
    index: str
    covariate: str = covariates.ONE
    spatial: bool = False
    scale: float = 0.3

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
    def repeatable(self) -> bool:
        """False for the between-event term, which stays aleatory."""
        return self.index != EVENT or self.spatial

    @property
    def site_specific(self) -> bool:
        """True for the uncorrelated station term."""
        return self.index == STATION and not self.spatial


@dataclass(frozen=True)
class Structure:
    """All that defines a model apart from its data and hyperparameters.

    ``metric`` is "km" or "degrees", the unit of the correlation lengths. ``cell_size`` is in
    degrees. ``regions`` holds the polygons of the indices that have them.
    """

    preset: str
    terms: tuple[Term, ...]
    metric: str = "km"
    cell_size: float = 0.2
    regions: dict[str, Regions] = field(default_factory=dict)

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
