"""The ruptures around a site at which the effect of leaving records out is worked out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from oq_nonergodic.building.domain import SimulationDomain, reference_records
from oq_nonergodic.building.patches.layout import Patches
from oq_nonergodic.inference.record_space.design import RecordDesign, record_design
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model import covariates
from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.model.network import SYNTHETIC

#: The knots, without the one that gives no hazard. Smaller earthquakes take the effects at M 4.
MAGNITUDES = KNOTS[1:]
#: In choosing groups, a scenario counts in full up to this distance in km and from this magnitude.
_NEAR, _LARGE = 30.0, 6.0


@dataclass(frozen=True)
class Scenarios:
    """One site's scenarios, in the order (patch, knot).

    In their ``design``, the covariates that a rupture supplies are 1. ``supplied`` has those of the
    reference ruptures, with axes (coefficient, scenario). ``relevance`` is a rough weight for each
    scenario, from 0 to 1, by how often hazard comes from there.
    """

    domain: SimulationDomain
    design: RecordDesign
    supplied: np.ndarray
    relevance: np.ndarray

    @classmethod
    def around(cls, patches: Patches, site: int) -> Self:
        domain, plan = patches.domain, patches.domain.plan
        node, mag = (
            axis.ravel() for axis in np.meshgrid(patches.node[site], MAGNITUDES, indexing="ij")
        )
        records = reference_records(plan, domain.grid, np.full(len(node), site), node)
        records = records.assign(mag=mag, event_id=[f"{SYNTHETIC}{n}" for n in range(len(mag))])
        supplied = [covariates.evaluate(name, records, len(mag)) for name in domain.covariates]
        unit_rays = records.assign(rrup=covariates.RAY_UNIT)
        _, design = record_design(plan.model.structure, plan.model.network, unit_rays)
        ones = dict.fromkeys(domain.covariates, np.ones(len(mag)))
        nearness = np.minimum(_NEAR / records["rrup"].to_numpy(), 1)
        relevance = np.sqrt(nearness) * np.interp(mag, [3, _LARGE], [0, 1])
        design = replace(design, covariates=design.covariates | ones)
        return cls(domain, design, np.array(supplied, np.float32), relevance)

    def with_records(self, posterior: RecordPosterior) -> np.ndarray:
        """Return the prior covariance k, with axes (coefficient, scenario, record)."""
        domain = self.domain
        result = np.zeros((*self.supplied.shape, len(posterior.design)), np.float32)
        for coefficient in range(len(result)):
            if terms := [t for t in domain.plan.terms if domain.coefficient_of(t) == coefficient]:
                result[coefficient] = posterior.with_records(terms, self.design).matrix()
        return result

    def of_reference(self, by_coefficient: np.ndarray) -> np.ndarray:
        """Add up values with axes (coefficient, scenario, any) for the reference ruptures."""
        return np.einsum("cs,csx->sx", self.supplied, by_coefficient)
