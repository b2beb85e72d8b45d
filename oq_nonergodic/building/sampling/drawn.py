"""What step 2 gives: the drawn terms, in whichever layout, with their exact moments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.exact import ExactMoments
from oq_nonergodic.hazard import stratification
from oq_nonergodic.tables.layouts.terms import SampledTerms
from oq_nonergodic.tables.table import Table

Terms = TypeVar("Terms", bound=SampledTerms)


@dataclass(frozen=True)
class DrawnTerms(ABC, Generic[Terms]):
    """The realizations of a model's terms. Each sampler has a subclass, for the arrays it fills.

    Attributes
    ----------
    terms : TermSamples or PatchSamples
        The draws, summed by what they vary with.
    strata : ndarray or None
        Each realization's rank, with axes (IMT, site, realization), if they are stratified.
    exact : dict of ExactMoments
        By sampled IMT.
    nearby_stations : ndarray
        The rows (site, station) of `ExactMoments.at_stations`.
    near_site : ndarray or None
        For an anchored table, which step 3 stratifies period by period: the deviations' average
        over the sources near each site, with the axes of ``strata``.
    """

    terms: Terms
    strata: np.ndarray | None
    exact: dict[str, ExactMoments]
    nearby_stations: np.ndarray
    near_site: np.ndarray | None = None

    #: Whether the draws hold the posterior mean, or are only deviations from it.
    INCLUDES_MEAN: ClassVar[bool]

    def arrays(self) -> dict[str, np.ndarray]:
        """Return by name all the terms' arrays whose first axis is the IMT."""
        return arrays_by_imt(self.terms)

    def with_arrays(self, arrays: dict[str, Any]) -> Self:
        """Return a copy with other `arrays`, which may be at other IMTs."""
        return replace(self, terms=replace(self.terms, **arrays))

    @abstractmethod
    def add_site_term(self, imt: int, mean: np.ndarray, deviations: np.ndarray) -> None:
        """Add a term in place: its mean by site, and its deviations by (site, realization)."""

    @abstractmethod
    def average_near_sites(self, plan: Plan, imt: int) -> np.ndarray:
        """Average the draws over the sources near each site, to the axes (site, realization)."""

    def laid_out(self, table: Table, domain: SimulationDomain) -> Table:
        """Return a table of these terms in its final layout, which by default is their own."""
        return table


def arrays_by_imt(terms: SampledTerms) -> dict[str, np.ndarray]:
    """Return by name those of the terms' own arrays whose first axis is the IMT."""
    arrays = {name: getattr(terms, name) for name in (*terms.DRAWN, *terms.FIXED, "shift")}
    return {name: values for name, values in arrays.items() if values is not None}


def centre(*deviations: np.ndarray) -> None:
    """Make n deviations average to zero, in place, and restore their variance by n / (n - 1)."""
    for values in deviations:
        values -= values.mean(axis=-1, keepdims=True)
        values *= np.sqrt(values.shape[-1] / (values.shape[-1] - 1))


def stratify_terms(
    terms: SampledTerms, near_site: np.ndarray, exact: list[ExactMoments]
) -> np.ndarray:
    """Fill in the terms' ``shift``, and return the strata, with axes (IMT, site, realization)."""
    strata = np.zeros(near_site.shape, dtype=np.int16)
    for imt, moments in enumerate(exact):
        assert moments.near_site is not None
        strata[imt], terms.shift[imt] = stratification.stratify(near_site[imt], *moments.near_site)
    return strata
