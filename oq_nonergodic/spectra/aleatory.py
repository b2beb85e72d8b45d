"""The aleatory variability of non-ergodic response spectra."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize

from oq_nonergodic.errors import InputError
from oq_nonergodic.interpolation import linear_weights
from oq_nonergodic.matrices import principal_root
from oq_nonergodic.resources import GSIM_TABLES
from oq_nonergodic.spectra.converter import Converter

#: Sigma is linear between these magnitudes and constant outside (eqs. 26 and 27).
MAGNITUDES = np.array([5.0, 6.5])
PUBLISHED = {"AbrahamsonEtAl2014": "ASK14", "ChiouYoungs2014": "CY14"}
REFERENCE_DISTANCE = 30.0
_DRAWS = 2048
_MIN_EVENTS, _MIN_EVENTS_BY_SIDE = 5, 5


@cache
def _white_noise(frequencies: int, draws: int) -> np.ndarray:
    """Return draws with axes (frequency, draw), of mean exactly 0 and covariance exactly I."""
    noise = np.random.default_rng(0).standard_normal((draws, frequencies))
    orthonormal, _ = np.linalg.qr(noise - noise.mean(axis=0))
    return orthonormal.T * np.sqrt(draws)


def normal_spectra(covariance: np.ndarray, draws: int = _DRAWS) -> np.ndarray:
    """Return many draws with exactly this covariance, with axes (frequency, draw)."""
    return principal_root(covariance) @ _white_noise(len(covariance), draws)


def propagated_sd(converter: Converter, covariance: np.ndarray) -> np.ndarray:
    """Return the sd of ln PSA that a variability of ln EAS causes at the reference distance.

    ``covariance`` is between frequencies. The result's axes are (period, Vs30 class, magnitude).
    """
    draws, classes = normal_spectra(covariance), len(converter.vs30)
    spectra = np.broadcast_to(draws[:, None, None], (len(draws), classes, 1, _DRAWS))
    factors = converter.factors(spectra, np.full(classes, REFERENCE_DISTANCE), converter.vs30)
    return factors.std(axis=-1, dtype=float)


def published(name: str, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Lavrentiadis and Abrahamson's tau and phi for California with "ASK14" or "CY14".

    Both have axes (period, magnitude), and are linear in ln period between the published ones.
    """
    rows = (
        pd.read_csv(GSIM_TABLES / "lavrentiadis_abrahamson_sigma.csv")
        .groupby("backbone")
        .get_group(name)
    )
    known = rows["period"].to_numpy()
    if periods.min() < known[0] or periods.max() > known[-1]:
        raise InputError(
            f"The published sigma for {name} covers {known[0]:g} to {known[-1]:g} s. "
            "Leave the other periods out, or choose another --sigma."
        )
    weights = linear_weights(np.log(known), np.log(periods))
    tau = weights @ rows[["tau_small", "tau_large"]].to_numpy()
    phi = weights @ rows[["phi_small", "phi_large"]].to_numpy()
    return tau, phi


@dataclass(frozen=True)
class MixedEffects:
    """A constant shift, and tau and phi at the two `MAGNITUDES`."""

    shift: float
    tau: np.ndarray
    phi: np.ndarray


def fit_mixed_effects(residuals: np.ndarray, events: np.ndarray, mag: np.ndarray) -> MixedEffects:
    """Fit residual = shift + between-event + within-event (eqs. 25 to 27) by maximum likelihood.

    An event whose n residuals have the mean m, and the sum of squares s about it, adds

        (n - 1) ln phi^2 + s / phi^2 + ln v + (m - shift)^2 / v,    v = tau^2 + phi^2 / n,

    to the deviance. With too few events on one side of the magnitude range, tau and phi do not
    depend on magnitude.
    """
    event, _ = pd.factorize(events)
    count = np.bincount(event)
    if len(count) < _MIN_EVENTS:
        raise InputError(f"Fitting sigma takes {_MIN_EVENTS} events or more, not {len(count)}.")
    mean = np.bincount(event, residuals) / count
    squares = np.bincount(event, (residuals - mean[event]) ** 2)
    weights = linear_weights(MAGNITUDES, np.bincount(event, mag) / count)
    events_by_side = (weights > 0.5).sum(axis=0)
    sd_count = 4 if events_by_side.min() >= _MIN_EVENTS_BY_SIDE else 2

    def unpack(parameters: np.ndarray) -> MixedEffects:
        ln_tau, ln_phi = np.split(parameters[1:], 2)
        tau, phi = np.exp(np.resize(ln_tau, 2)), np.exp(np.resize(ln_phi, 2))
        return MixedEffects(float(parameters[0]), tau, phi)

    def deviance(parameters: np.ndarray) -> float:
        fit = unpack(parameters)
        within = (weights @ fit.phi) ** 2
        of_mean = (weights @ fit.tau) ** 2 + within / count
        about_mean = (count - 1) * np.log(within) + squares / within
        return float(np.sum(about_mean + np.log(of_mean) + (mean - fit.shift) ** 2 / of_mean))

    start = np.array([mean.mean(), *np.full(sd_count, np.log(0.4))])
    bounds = [(None, None)] + [(-5, 2)] * sd_count
    return unpack(optimize.minimize(deviance, start, bounds=bounds).x)
