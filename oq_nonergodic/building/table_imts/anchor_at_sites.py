"""The two parts of an anchor that differ from site to site.

The first is the shifts that stratify a site's realizations. The second is the *added power*. Any
roughness in a Fourier spectrum raises the response spectrum, and the posterior mean is rough where
there are data. The backbone already includes the average rise, so a run subtracts it.

Both rest on x, the Fourier adjustment averaged over the sources near the site. Data split its prior
covariance into that of its posterior mean, D, and that of the deviations from the mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from oq_nonergodic.building.budget.without_data import WithoutData, scenarios_of
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.building.table_imts.anchoring import TYPICAL_MAGNITUDE, Division, typical_site
from oq_nonergodic.fitted.term_space import borrowing
from oq_nonergodic.hazard import stratification
from oq_nonergodic.spectra.aleatory import REFERENCE_DISTANCE, normal_spectra
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.response.anchor import Anchor
from oq_nonergodic.tables.response.site_response import SiteResponse

#: Past so many sites, both parts are worked out near these magnitudes only, for a small table.
_MANY_SITES, _FEW_MAGNITUDES = 50, np.array([5.0, 6.0, 7.0])
_DRAWS = 512
#: Later records inform a site if they take this share of its variance, at any frequency.
_INFORMED = 0.05


@dataclass(frozen=True)
class _Covariances:
    """The covariances of x at sites of one Vs30 class, with axes (site, frequency, frequency).

    The variances are exact: d of the mean, and v of the deviations. Frequencies with data of their
    own are correlated as the prior is, by r. Frequencies that borrow from the same fitted one have
    fully correlated means, which ``same_reference`` marks. Between those,

        D_ij = sqrt(d_i d_j),    the deviations' = r_ij sqrt((v_i + d_i) (v_j + d_j)) - D_ij.

    ``of_fitted`` is the part of d that the fitted records give, and ``of_later`` that of later
    records, which is correlated by r. Later records remove mostly what the frequencies have in
    common. So at the sites that they inform, the deviations' correlation is estimated from their
    draws.
    """

    rho: np.ndarray
    same_reference: np.ndarray
    of_fitted: np.ndarray
    of_later: np.ndarray

    @classmethod
    def of(cls, plan: Plan, drawn: DrawnTerms, sites: np.ndarray, vs30: float) -> "_Covariances":
        at, names = scenarios_of(TYPICAL_MAGNITUDE, REFERENCE_DISTANCE, vs30), plan.sampled_imts
        in_branches = WithoutData(plan, drawn.exact, plan.terms)
        (prior,) = in_branches.epistemic(at, *typical_site(plan)).covariance()
        sd = np.sqrt(np.maximum(prior.diagonal(), 1e-12))
        references = np.array(
            [borrowing.reference_of(plan.model, imt, plan.correlated) or imt for imt in names]
        )
        of_fitted, of_later = (
            np.array([drawn.exact[imt].explained for imt in names]).T[sites].swapaxes(0, 1)
        )
        return cls(prior / np.outer(sd, sd), references[:, None] == references, of_fitted, of_later)

    @property
    def of_mean(self) -> np.ndarray:
        of_reference = np.where(self.same_reference, 1, self.rho) * _outer_sds(self.of_fitted)
        return of_reference + self.rho * _outer_sds(self.of_later)

    def of_deviations(self, variances: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Return the deviations' covariance. ``draws`` has axes (frequency, site, realization)."""
        before = np.maximum(variances + self.of_later, 1e-12)
        borrowed = self.rho * _outer_sds(before + self.of_fitted) - _outer_sds(self.of_fitted)
        rho = np.where(self.same_reference, borrowed / _outer_sds(before), self.rho)
        informed = (self.of_later > _INFORMED * before).any(axis=1)
        theirs = draws[:, informed].swapaxes(0, 1)
        squares = np.maximum(np.square(theirs).sum(axis=-1), 1e-12)
        rho[informed] = theirs @ theirs.swapaxes(1, 2) / _outer_sds(squares)
        return rho * _outer_sds(variances)


def _outer_sds(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(variances[:, :, None] * variances[:, None])


def fit_to_sites(
    plan: Plan,
    drawn: DrawnTerms,
    converter: Converter,
    division: Division,
    response: SiteResponse | None,
) -> tuple[Anchor, np.ndarray | None]:
    """Return the whole anchor, and the strata, with axes (IMT, site, realization).

    ``response`` holds the user's site terms at each ordinate.
    """
    chosen = np.arange(len(converter.magnitudes))
    if len(plan.sites) > _MANY_SITES:
        chosen = np.unique(np.abs(converter.magnitudes[:, None] - _FEW_MAGNITUDES).argmin(axis=0))
    converter, weights = converter.at_magnitudes(chosen.tolist()), division.weights[:, chosen]
    shift = division.anchor.shift.repeat(len(chosen), axis=2)
    added_power = np.zeros(shift.shape[:3], dtype=np.float32)
    strata = np.zeros((len(plan.route.ordinates), len(plan.sites), plan.realizations), np.int16)
    typical = np.abs(converter.magnitudes - TYPICAL_MAGNITUDE).argmin()
    vs30_class = converter.class_of(plan.sites.vs30)
    for number in np.unique(vs30_class):
        sites, vs30 = np.flatnonzero(vs30_class == number), converter.vs30[number]
        covariances = _Covariances.of(plan, drawn, sites, vs30)
        for site, of_mean in zip(sites, covariances.of_mean, strict=True):
            added_power[:, site] = _added_power(converter, of_mean, vs30)
        if drawn.near_site is None:
            continue
        moments = np.array([drawn.exact[imt].near_site for imt in plan.sampled_imts])
        covariance = covariances.of_deviations(moments[:, 1, sites].T, drawn.near_site[:, sites])
        own = response.deviations[:, sites] if response else np.zeros(1)
        for magnitude, at_magnitude in enumerate(weights[number]):
            ranks, moves = _stratify(at_magnitude, drawn.near_site[:, sites], covariance, own)
            shift[:, sites, magnitude] = converter.averaged(moves)
            if magnitude == typical:
                strata[:, sites] = ranks
    anchor = replace(
        division.anchor, shift=shift, added_power=added_power, site_magnitudes=converter.magnitudes
    )
    # The strata of an average's periods do not rank its realizations.
    has_strata = drawn.near_site is not None and not plan.route.averages
    return anchor, strata if has_strata else None


def _added_power(converter: Converter, covariance: np.ndarray, vs30: float) -> np.ndarray:
    """Return the mean ln factor on PSA of zero-mean Fourier spectra that have a covariance.

    It has axes (IMT, magnitude).
    """
    spectra = normal_spectra(covariance, max(_DRAWS, 2 * len(covariance)))[:, None, None]
    factors = converter.factors(spectra, np.array([REFERENCE_DISTANCE]), np.array([vs30]))
    return factors[:, 0].mean(axis=-1)


def _stratify(
    weights: np.ndarray, deviations: np.ndarray, covariance: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the strata and shifts of kappa g' x plus the user's ``own`` deviations.

    They have axes (oscillator, site, realization).
    """
    draws = np.tensordot(weights, deviations, 1) + own
    variance = np.maximum(np.einsum("soj,oj->os", weights @ covariance, weights), 0)
    variance = (variance + own.var(axis=-1)).ravel()
    strata, shifts = stratification.stratify(
        draws.reshape(len(variance), -1), 0 * variance, variance
    )
    return strata.reshape(draws.shape), shifts.reshape(draws.shape)
