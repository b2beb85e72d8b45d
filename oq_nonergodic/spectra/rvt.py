"""Random vibration theory for many spectra and oscillators at once."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

DAMPING = 0.05
#: The peak factor is tabulated by ln zero crossings and by bandwidth. Fewer crossings than the
#: least are raised to it, as in pyrvt.
_LN_CROSSINGS = np.linspace(np.log(1.33), np.log(1e5), 140)
_BANDWIDTHS = np.linspace(0, 1, 160)


def moment_weights(frequencies: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return what turns squared Fourier amplitudes into the oscillators' spectral moments.

    This is eq. 5 with the transfer function of eq. 1 and the trapezoidal rule. The axes are
    (frequency, order 0 to 2, period).
    """
    ratio = frequencies[:, None] * periods
    gain = 1 / ((1 - ratio**2) ** 2 + (2 * DAMPING * ratio) ** 2)
    steps = np.diff(frequencies)
    twice_widths = np.append(steps, 0) + np.append(0, steps)
    powers = (2 * np.pi * frequencies[:, None]) ** np.arange(3)
    return (twice_widths[:, None] * powers)[:, :, None] * gain[:, None, :]


@cache
def _ln_peak_factors() -> np.ndarray:
    """Tabulate the mean of Vanmarcke's (1975) distribution (eqs. 9 and 11)."""
    step = 0.06
    level = np.arange(step / 2, 8, step)
    outside = np.exp(-(level**2) / 2)
    clumping = -np.expm1(-np.sqrt(np.pi / 2) * _BANDWIDTHS[:, None] ** 1.2 * level)
    crossings = np.exp(_LN_CROSSINGS)[:, None, None] * (outside * clumping / (1 - outside))
    return np.log(step * (1 - (1 - outside) * np.exp(-crossings)).sum(axis=-1))


def ln_peak(moments: np.ndarray, duration: ArrayLike) -> np.ndarray:
    """Return ln(peak factor * sqrt(m0)), from moments with axes (order, ...) and seconds."""
    zeroth, first, second = moments
    ln_crossings = np.log(np.sqrt(second / zeroth) * duration / np.pi)
    bandwidth = np.sqrt(np.maximum(1 - (first / zeroth) * (first / second), 0))
    row = (ln_crossings - _LN_CROSSINGS[0]) / (_LN_CROSSINGS[1] - _LN_CROSSINGS[0])
    position = [row, bandwidth / _BANDWIDTHS[1]]
    return (
        map_coordinates(_ln_peak_factors(), position, order=1, mode="nearest") + np.log(zeroth) / 2
    )


def boore_thompson_2015(
    mag: np.ndarray, distance: np.ndarray, duration: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Return the oscillators' rms duration in s, with axes (scenario, period).

    The coefficients are those for active crust, held constant outside M 2 to 8 and 2 to 1,260 km.
    """
    from pyrvt.peak_calculators import _BT_INTERPS

    found = _BT_INTERPS["wna", "bt15"](np.clip(mag, 2, 8), np.log(np.clip(distance, 2.0001, 1260)))
    c1, c2, c3, c4, c5, c6, c7 = found.T[..., None]
    eta = periods / duration[:, None]
    ringing = 1 + c4 / (2 * np.pi * DAMPING) * (eta / (1 + c5 * eta**c6)) ** c7
    return duration[:, None] * (c1 + c2 * (1 - eta**c3) / (1 + eta**c3)) * ringing


def response_spectrum(
    frequencies: ArrayLike,
    amplitudes: ArrayLike,
    periods: ArrayLike,
    mag: ArrayLike,
    distance: ArrayLike,
    duration: ArrayLike,
) -> np.ndarray:
    """Return 5%-damped pseudo-spectral accelerations in g, with axes (scenario, period).

    ``amplitudes`` are Fourier amplitudes in g s, with axes (scenario, frequency). Magnitude,
    distance in km and ground-motion duration in s are given by scenario, or once for all.
    """
    squares, periods = np.atleast_2d(amplitudes) ** 2, np.atleast_1d(periods).astype(float)
    mag, distance, duration = (np.broadcast_to(x, len(squares)) for x in (mag, distance, duration))
    moments = np.tensordot(squares, moment_weights(np.asarray(frequencies), periods), axes=1)
    peak = np.exp(ln_peak(moments.swapaxes(0, 1), duration[:, None]))
    return peak / np.sqrt(boore_thompson_2015(mag, distance, duration, periods))
