"""The ruptures around a site at which the effect of leaving records out is worked out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from oq_nonergodic.building.domain import SimulationDomain, reference_records
from oq_nonergodic.geometry import destination
from oq_nonergodic.inference.record_space.design import RecordDesign, record_design
from oq_nonergodic.inference.record_space.posterior import RecordPosterior
from oq_nonergodic.model import covariates
from oq_nonergodic.model.magnitudes import KNOTS
from oq_nonergodic.model.network import SYNTHETIC
from oq_nonergodic.tables.layouts.terms import reference_rupture

_RINGS = np.array([1.0, 5, 10, 16, 24, 35, 50, 70, 100, 140, 200, 300, 450, 700, 1000])
AZIMUTHS = 16
#: In choosing groups, a scenario counts in full up to this distance in km and from this magnitude.
_NEAR, _LARGE = 30.0, 6.0


def rings_of(domain: SimulationDomain) -> np.ndarray:
    """Return the rings' distances in km, out to the first that encloses the table's grid."""
    return _RINGS[: max(np.searchsorted(_RINGS, domain.plan.radius), 1) + 1]


@dataclass(frozen=True)
class Scenarios:
    """One site's scenarios, in the order (ring, azimuth, knot).

    In their ``design``, the covariates that a rupture supplies are 1. ``supplied`` has those of the
    reference ruptures, with axes (coefficient, scenario). ``relevance`` is a rough weight for each
    scenario, from 0 to 1, by how often hazard comes from there.
    """

    domain: SimulationDomain
    design: RecordDesign
    supplied: np.ndarray
    relevance: np.ndarray

    @classmethod
    def around(cls, domain: SimulationDomain, site: int) -> Self:
        plan, turn = domain.plan, np.arange(AZIMUTHS) * 360 / AZIMUTHS
        axes = np.meshgrid(rings_of(domain), turn, KNOTS, indexing="ij")
        distance, azimuth, mag = (axis.ravel() for axis in axes)
        lon, lat = destination(plan.sites.lon[site], plan.sites.lat[site], distance, azimuth)
        at_site = reference_records(plan, domain.grid, np.full(len(mag), site), 0 * mag.astype(int))
        records: pd.DataFrame = at_site.assign(
            event_id=[f"{SYNTHETIC}{number}" for number in range(len(mag))],
            event_lon=lon,
            event_lat=lat,
            **reference_rupture(distance, mag),
        )
        supplied = [covariates.evaluate(name, records, len(mag)) for name in domain.covariates]
        unit_rays = records.assign(rrup=covariates.RAY_UNIT)
        _, design = record_design(plan.model.structure, plan.model.network, unit_rays)
        ones = dict.fromkeys(domain.covariates, np.ones(len(mag)))
        relevance = np.minimum(_NEAR / distance, 1) ** 0.5 * np.interp(mag, [3, _LARGE], [0, 1])
        design = replace(design, covariates=design.covariates | ones)
        return cls(domain, design, np.array(supplied, np.float32), relevance)

    def with_records(self, posterior: RecordPosterior) -> np.ndarray:
        """Return the prior covariance k, with axes (coefficient, scenario, record)."""
        domain = self.domain
        result = np.zeros((*self.supplied.shape, len(posterior.design)), np.float32)
        for coefficient in range(len(result)):
            if terms := [t for t in domain.plan.terms if domain.coefficient_of(t) == coefficient]:
                result[coefficient] = posterior._with_records(terms, self.design).matrix()
        return result

    def of_reference(self, by_coefficient: np.ndarray) -> np.ndarray:
        """Add up values with axes (coefficient, scenario, any) for the reference ruptures."""
        return np.einsum("cs,csx->sx", self.supplied, by_coefficient)
