"""The user's site terms as factors on response spectra, for a table from Fourier terms.

Terms by frequency go through random vibration theory at their own resolution, so that a resonance
between the model's frequencies is not lost. With g the frequencies' shares of an oscillator's
response, s their sds and rho their correlation, two periods have the covariance

    sum over frequencies i and j of (g_1i s_i) rho_ij (g_2j s_j).

Terms by period keep their own sds. Their correlation is the one that this equation gives if s is
the same at every frequency.
"""

from dataclasses import dataclass

import numpy as np

from oq_nonergodic import imts, notices
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.site_terms.curves import Curve, SiteTerms
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.hazard import stratification
from oq_nonergodic.matrices import square_root
from oq_nonergodic.model import correlation
from oq_nonergodic.spectra import rvt, seismology
from oq_nonergodic.spectra.aleatory import REFERENCE_DISTANCE
from oq_nonergodic.spectra.converter import DISTANCES, Converter, ergodic_power
from oq_nonergodic.tables.response.site_response import MAGNITUDES, SiteResponse

#: The shares g are those of this magnitude, at the reference distance.
_MAGNITUDE = 6.5
#: Past the ends of a curve its last values hold. That is worth a warning where so much of an
#: oscillator's response lies there, and is refused where most does.
_NOTABLE, _MOST = 0.05, 0.5
_LN_FREQUENCIES = np.log(seismology.FREQUENCIES)


@dataclass(frozen=True)
class _Oscillators:
    """The ergodic Fourier spectra at one Vs30, and the oscillators that respond to them.

    ``power`` and ``duration`` have a row for each distance and magnitude, and a last row for the
    reference scenario.
    """

    power: np.ndarray
    duration: np.ndarray
    moment_weights: np.ndarray

    @classmethod
    def of(cls, plan: Plan, vs30: float) -> "_Oscillators":
        assert plan.rvt is not None
        rrup, mag = (axis.ravel() for axis in np.meshgrid(DISTANCES, MAGNITUDES, indexing="ij"))
        rrup, mag = np.append(rrup, REFERENCE_DISTANCE), np.append(mag, _MAGNITUDE)
        periods = np.array([imts.period(imt) for imt in plan.route.ordinates])
        return cls(
            ergodic_power(plan.rvt.spectrum, mag, rrup, np.full(len(mag), vs30)),
            seismology.abrahamson_silva_1996(mag, rrup, vs30),
            rvt.moment_weights(seismology.FREQUENCIES, periods),
        )

    def factors(self, adjustment: np.ndarray) -> np.ndarray:
        """Return the ln factors of a spectrum, with axes (period, distance, magnitude)."""

        def ln_peak(power: np.ndarray) -> np.ndarray:
            moments = np.tensordot(power[:-1], self.moment_weights, 1).transpose(1, 2, 0)
            return rvt.ln_peak(moments, self.duration[:-1])

        factors = ln_peak(self.power * np.exp(2 * adjustment)) - ln_peak(self.power)
        return factors.reshape(-1, len(DISTANCES), len(MAGNITUDES))

    def shares(self, adjustment: np.ndarray | float) -> np.ndarray:
        """Return g, with axes (period, frequency)."""
        response = self.moment_weights[:, 0].T * self.power[-1] * np.exp(2 * adjustment)
        return response / response.sum(axis=1, keepdims=True)


def site_response(
    plan: Plan, terms: SiteTerms, converter: Converter
) -> tuple[SiteResponse, np.ndarray]:
    """Return the site terms' mean factors and their draws, at each of the route's ordinates.

    With them comes their variance at the table's IMTs, with axes (IMT, site).
    """
    ordinates, sites = plan.route.ordinates, len(plan.sites)
    by_scenario = (len(DISTANCES), len(MAGNITUDES)) if terms.are_fourier else (1, 1)
    mean = np.empty((len(ordinates), sites, *by_scenario), dtype=np.float32)
    noise = np.random.default_rng([plan.options.seed, 1]).standard_normal
    deviations, variance = noise((len(ordinates), sites, plan.realizations)), mean[:, :, 0, 0] * 0
    averaging, by_imt = plan.route.averaging, np.empty((len(plan.imts), sites))
    distances = np.abs(_LN_FREQUENCIES[:, None] - _LN_FREQUENCIES)
    rho = correlation.curve(
        distances, *correlation.parameters(plan.model.correlation, "station")[:4]
    )
    vs30_class, outside = converter.class_of(plan.sites.vs30), np.zeros(len(ordinates))
    for number, vs30 in enumerate(converter.vs30):
        oscillators = _Oscillators.of(plan, vs30)
        for which in np.unique(terms.curve_of_site[vs30_class == number]):
            curve, own = (
                terms.curves[which],
                (vs30_class == number) & (terms.curve_of_site == which),
            )
            if terms.are_fourier:
                factors, covariance = _by_frequency(curve, oscillators, rho)
                outside = np.maximum(outside, _share_outside(curve, oscillators, ordinates))
            else:
                factors, covariance = _by_period(curve, oscillators, rho, ordinates)
            covariance = covariance if plan.correlated else np.diag(covariance.diagonal())
            mean[:, own], variance[:, own] = factors[:, None], covariance.diagonal()[:, None]
            by_imt[:, own] = (averaging @ covariance @ averaging.T).diagonal()[:, None]
            deviations[:, own] = np.tensordot(square_root(covariance), deviations[:, own], 1)
    _warn_of_ends(terms, ordinates, outside)
    if plan.realizations >= stratification.MIN_REALIZATIONS:
        for draws, own_variance in zip(deviations, variance, strict=True):
            draws += stratification.stratify(draws, np.zeros(sites), own_variance)[1]
    return SiteResponse(mean, deviations.astype(np.float32)), by_imt


def _by_frequency(
    curve: Curve, oscillators: _Oscillators, rho: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    hertz, values = curve.spectrum(fourier=True)
    mean, sd = (np.interp(_LN_FREQUENCIES, np.log(hertz), column) for column in values.T)
    weighted = oscillators.shares(mean) * sd
    return oscillators.factors(mean), weighted @ rho @ weighted.T


def _by_period(
    curve: Curve, oscillators: _Oscillators, rho: np.ndarray, ordinates: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    mean, sd = np.array([curve.at(imt) for imt in ordinates]).T
    shares = oscillators.shares(0.0)
    covariance = shares @ rho @ shares.T
    scale = sd / np.sqrt(covariance.diagonal())
    return mean[:, None, None], covariance * np.outer(scale, scale)


def _share_outside(curve: Curve, oscillators: _Oscillators, ordinates: list[str]) -> np.ndarray:
    """Return the share of each oscillator's response past a curve's ends. Refuse over half."""
    hertz, _ = curve.spectrum(fourier=True)
    is_outside = np.clip(seismology.FREQUENCIES, hertz[0], hertz[-1]) != seismology.FREQUENCIES
    outside = oscillators.shares(0.0) @ is_outside
    if refused := [imt for imt, share in zip(ordinates, outside, strict=True) if share > _MOST]:
        raise InputError(
            f"{curve.origin} has {hertz[0]:g} to {hertz[-1]:g} Hz, and {listing(refused)} responds "
            "mostly to other frequencies. Add those, leave that IMT out, or give terms by period."
        )
    return outside


def _warn_of_ends(terms: SiteTerms, ordinates: list[str], outside: np.ndarray) -> None:
    shares = zip(ordinates, outside, strict=True)
    if notable := [f"{share:.0%} of {imt}" for imt, share in shares if share > _NOTABLE]:
        notices.warn(
            "site-terms-extended",
            f"Past the frequencies in {terms.file['file']} its end values hold, and there lies "
            f"{listing(notable)} at M {_MAGNITUDE:g}. Add frequencies.",
        )
