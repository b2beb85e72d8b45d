"""The aleatory variability of non-ergodic response spectra."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

from oq_nonergodic.errors import InputError
from oq_nonergodic.interpolation import hats
from oq_nonergodic.resources import GSIM_TABLES
from oq_nonergodic.spectra.converter import Converter

#: Sigma is linear between these magnitudes and constant outside (eqs. 26 and 27).
MAGNITUDES = np.array([5.0, 6.5])
PUBLISHED = {"AbrahamsonEtAl2014": "ASK14", "ChiouYoungs2014": "CY14"}
REFERENCE_DISTANCE = 30.0
_DRAWS = 2048
_MIN_EVENTS, _MIN_LARGE_EVENTS = 5, 5


def carried(converter: Converter, covariance: np.ndarray) -> np.ndarray:
    """Return the sd of ln PSA that a variability of ln EAS causes at the reference distance.

    ``covariance`` is between frequencies. The result's axes are (period, Vs30 class, magnitude).
    """
    variances, directions = np.linalg.eigh(covariance)
    white = np.random.default_rng(0).standard_normal((_DRAWS, len(covariance)))
    white = np.linalg.qr(white - white.mean(axis=0))[0].T * np.sqrt(_DRAWS)  # exactly uncorrelated
    draws = directions * np.sqrt(np.maximum(variances, 0)) @ white
    places = len(converter.vs30)
    spectra = np.broadcast_to(draws[:, None, None], (len(draws), places, 1, _DRAWS))
    factors = converter.factors(spectra, np.full(places, REFERENCE_DISTANCE), converter.vs30)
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
    weights = hats(np.log(known), np.log(periods))
    tau, phi = (weights @ rows[[f"{x}_small", f"{x}_large"]].to_numpy() for x in ("tau", "phi"))
    return tau, phi


@dataclass(frozen=True)
class MixedEffects:
    """A constant shift, and tau and phi at the two `MAGNITUDES`."""

    shift: float
    tau: np.ndarray
    phi: np.ndarray


def fit_mixed_effects(residuals: np.ndarray, events: np.ndarray, mag: np.ndarray) -> MixedEffects:
    """Fit eqs. 25 to 27 by maximum likelihood.

    With too few events on one side of the magnitude range, sigma does not depend on magnitude.
    """
    event = pd.factorize(events)[0]
    count = np.bincount(event)
    if len(count) < _MIN_EVENTS:
        raise InputError(f"Fitting sigma takes {_MIN_EVENTS} events or more, not {len(count)}.")
    mean = np.bincount(event, residuals) / count
    scatter = np.bincount(event, (residuals - mean[event]) ** 2)
    weights = hats(MAGNITUDES, np.bincount(event, mag) / count)
    nodes = 2 if (weights > 0.5).sum(axis=0).min() >= _MIN_LARGE_EVENTS else 1

    def unpack(x: np.ndarray) -> MixedEffects:
        tau, phi = (np.exp(np.resize(part, 2)) for part in np.split(x[1:], 2))
        return MixedEffects(float(x[0]), tau, phi)

    def deviance(x: np.ndarray) -> float:
        found = unpack(x)
        within = (weights @ found.phi) ** 2
        between = (weights @ found.tau) ** 2 + within / count
        terms = (count - 1) * np.log(within) + scatter / within
        return float(np.sum(terms + np.log(between) + (mean - found.shift) ** 2 / between))

    start = np.array([mean.mean(), *[np.log(0.4)] * (2 * nodes)])
    return unpack(
        optimize.minimize(deviance, start, bounds=[(None, None)] + [(-5, 2)] * (2 * nodes)).x
    )
