"""Duration and spectral extensions, as chosen by Lavrentiadis and Abrahamson (2021)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import interp1d

#: The frequencies in Hz over which moments are integrated: 22 points in an oscillator's band.
FREQUENCIES = np.geomspace(0.01, 100, 2048)


def corner_frequency(mag: ArrayLike, stress: ArrayLike, velocity: float) -> np.ndarray:
    """Return Brune's corner frequency in Hz, for a stress drop in bar and a velocity in km/s.

    fc = 4.9e6 velocity (stress / M0)^(1/3),    M0 = 10^(1.5 M + 16.05) dyne cm.
    """
    moment = 10 ** (1.5 * np.asarray(mag, dtype=float) + 16.05)
    return 4.9e6 * velocity * np.cbrt(np.asarray(stress) / moment)


def abrahamson_silva_1996(mag: ArrayLike, rrup: ArrayLike, vs30: ArrayLike) -> np.ndarray:
    """Return the median 5-85% significant duration in s (eqs. 14 to 16), from km and m/s."""
    stress = np.exp(5.204 + 0.851 * (np.asarray(mag, dtype=float) - 6))
    path = 0.063 * np.maximum(np.asarray(rrup) - 10, 0)
    soil = np.where(np.asarray(vs30) < 500, 0.805, 0.0)
    to_75 = 1 / corner_frequency(mag, stress, 3.2) + path + soil
    interval = np.log((0.85 - 0.05) / (1 - 0.85))
    return to_75 * np.exp(-0.532 + 0.552 * interval - 0.0262 * interval**2)


def kappa(vs30: ArrayLike) -> np.ndarray:
    """Return the high-frequency decay in s (Ktenidou et al. 2014; eq. 21)."""
    return np.exp(-3.5 - 0.4 * np.log(np.asarray(vs30) / 760))


def extend(
    frequencies: np.ndarray, ln_amplitudes: np.ndarray, mag: np.ndarray, vs30: np.ndarray
) -> np.ndarray:
    """Continue spectra, with axes (scenario, frequency), onto `FREQUENCIES`.

    Below their band they follow an omega-square source with Atkinson and Boore's (2011) stress
    drop (eq. 18), and above it the kappa decay (eq. 20), both from the value at the band's end.
    """
    low, high = frequencies[0], frequencies[-1]
    inside = interp1d(np.log(frequencies), ln_amplitudes)(np.log(np.clip(FREQUENCIES, low, high)))
    corner = corner_frequency(mag, 10 ** (3.45 - 0.2 * np.maximum(mag, 5)), 3.5)[:, None]

    def omega_square(frequency: np.ndarray) -> np.ndarray:
        return np.log(frequency**2 / (1 + (frequency / corner) ** 2))

    below = omega_square(np.minimum(FREQUENCIES, low)) - omega_square(low)
    return inside + below - np.pi * kappa(vs30)[:, None] * np.maximum(FREQUENCIES - high, 0)
