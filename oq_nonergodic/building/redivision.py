"""A user's sigma beside the model's own: keeping the total variance, or warning that it rises.

Far from data the model has the aleatory sd sigma_m and the epistemic sd e. With the user's sigma_u,
the total variance there stays the same if the realizations' deviations are multiplied by

    kappa = sqrt(1 - (sigma_u^2 - sigma_m^2) / e^2).

All of these depend on the IMT and the magnitude, and e on the distance and the site too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.building.budget import accounting
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.unused import why_total_is_not_kept
from oq_nonergodic.building.sampling.exact import ExactMoments
from oq_nonergodic.building.site_term_draws import deviations_in_table
from oq_nonergodic.building.table_imts import direct
from oq_nonergodic.errors import InputError
from oq_nonergodic.spectra.aleatory import REFERENCE_DISTANCE
from oq_nonergodic.tables.budget import EPSILON
from oq_nonergodic.tables.redivision import Redivision
from oq_nonergodic.tables.sigma import Sigma
from oq_nonergodic.tables.table import Table

_MAGNITUDES = np.arange(3.0, 9.01, 0.25)
_DISTANCES = np.array([1.0, 5, 10, 15, 20, 30, 40, 50, 70, 100, 150, 200, 300, 500, 700, 1000])
#: A rise in the total sd that is worth a warning, in ln units, and the magnitudes where it counts.
#: It raises the motion two sds above the median by 10%.
_NOTABLE_RISE, _HAZARD_MAGNITUDES = 0.05, np.arange(5.0, 8.01, 0.5)


@dataclass(frozen=True)
class _Variances:
    """sigma_u^2, sigma_m^2 and e^2, with axes (IMT, site or 1, magnitude, distance)."""

    imts: tuple[str, ...]
    magnitudes: np.ndarray
    distances: np.ndarray
    given: np.ndarray
    aleatory: np.ndarray
    epistemic: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The model's own total variance."""
        return self.aleatory + self.epistemic

    def largest(self, values: np.ndarray) -> tuple[tuple[int, ...], str]:
        """Return where some values are largest, and that in words.

        Of nearly equal ones, it takes the smallest and nearest rupture.
        """
        at = imt, _, mag, distance = tuple(np.argwhere(values >= values.max() - 1e-6)[0])
        return at, (
            f"{self.imts[imt]} at M {self.magnitudes[mag]:g} and {self.distances[distance]:g} km"
        )


def with_given_sigma(table: Table, plan: Plan, exact: Mapping[str, ExactMoments]) -> Table:
    """Return the table with the kappa that the user asks for, or else warn if it is wanted."""
    if why := why_total_is_not_kept(plan.options, plan.model, plan.route):
        if plan.options.keep_total_variance:  # it acts on another of a job's tables
            notices.warn("unused-option", f"--keep-total-variance does nothing here: {why}.")
        return table
    if plan.given_sigma is None:  # the user's file has only other regions
        return table
    if not plan.options.keep_total_variance:
        reach = min(REFERENCE_DISTANCE, plan.options.max_distance)
        _warn_of_rise(_variances(table, plan, exact, _HAZARD_MAGNITUDES, np.array([reach])))
        return table
    magnitudes = np.union1d(_MAGNITUDES, plan.given_sigma[0].magnitudes)
    distances = np.unique(np.minimum(_DISTANCES, plan.options.max_distance))
    if "rrup" not in table.needs:
        distances = np.array([REFERENCE_DISTANCE])
    kappa = _kappa(_variances(table, plan, exact, magnitudes, distances))
    redivision = Redivision(magnitudes, distances, kappa, _site_deviations(plan))
    return replace(table, sigma=replace(table.sigma, redivision=redivision))


def _variances(
    table: Table,
    plan: Plan,
    exact: Mapping[str, ExactMoments],
    magnitudes: np.ndarray,
    distances: np.ndarray,
) -> _Variances:
    """Leave out any site-specific term that is in sigma, which is the same in both.

    In a map, e^2 is the average over some sites that span its Vs30s.
    """
    assert plan.given_sigma is not None
    sites = accounting.typical_sites(table)
    site, scenarios = accounting.scenarios_on(table, (sites, magnitudes, distances))
    _, sd = accounting.direct_without_data(table, plan, exact, site, scenarios)
    epistemic = sd.reshape(len(sd), len(sites), len(magnitudes), -1) ** 2
    if len(sites) < len(table.sites):
        epistemic = epistemic.mean(axis=1, keepdims=True)

    def variance(sigma: Sigma) -> np.ndarray:
        sds = [sigma.at(imt, np.zeros(len(magnitudes), int), magnitudes) for imt in range(len(sd))]
        return np.broadcast_to(np.square(sds).sum(axis=1)[:, None, :, None], epistemic.shape)

    given, own = variance(plan.given_sigma[0]), variance(direct.models_sigma(plan)[0])
    return _Variances(table.imts, magnitudes, distances, given, own, epistemic)


def _kappa(variances: _Variances) -> np.ndarray:
    given, total = variances.given, variances.total
    if (given > total).any():
        at, where = variances.largest(given - total)
        raise InputError(
            "--keep-total-variance needs a sigma below the model's total sd, aleatory and "
            f"epistemic together. Far from data, {where} has a total of {total[at] ** 0.5:.3f}, "
            f"and --sigma gives {given[at] ** 0.5:.3f}. Lower --sigma there, or drop "
            "--keep-total-variance to add it to the whole spread of the branches."
        )
    return np.sqrt((total - given) / np.maximum(variances.epistemic, 1e-12))


def _warn_of_rise(variances: _Variances) -> None:
    own, raised = np.sqrt(variances.total), np.sqrt(variances.given + variances.epistemic)
    at, where = variances.largest(raised - own)
    if (rise := raised[at] - own[at]) <= _NOTABLE_RISE:
        return
    remedy = (
        "To take the difference from the branches instead, add --keep-total-variance."
        if (variances.given <= variances.total).all()
        else "With a sigma below the model's total, --keep-total-variance would take the "
        "difference from the branches instead."
    )
    notices.warn(
        "sigma-raises-total",
        "The given sigma is above the model's own, and the branches keep their whole spread. So "
        f"far from data, the total sd of {where} rises from {own[at]:.2f} to {raised[at]:.2f}, and "
        f"the motion {EPSILON:g} sds above the median by {np.expm1(EPSILON * rise):.0%}. {remedy}",
    )


def _site_deviations(plan: Plan) -> np.ndarray | None:
    """Draw the user's site terms again, as the table holds them: (IMT, site, realization)."""
    if plan.plain_site_terms is None:
        return None
    deviations = deviations_in_table(plan)
    return deviations if deviations.any() else None
