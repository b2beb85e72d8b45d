"""Random vibration theory for many spectra and oscillators at once.

Equation numbers are those of Lavrentiadis and Abrahamson (2021).
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from oq_nonergodic.errors import InputError
from oq_nonergodic.python_terms import public

DAMPING = 0.05
#: The peak factor is tabulated by ln zero crossings and by bandwidth. Fewer crossings than the
#: least are raised to it, as in pyrvt.
_LN_CROSSINGS = np.linspace(np.log(1.33), np.log(1e5), 140)
_BANDWIDTHS = np.linspace(0, 1, 160)


def moment_weights(frequencies: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return what turns squared Fourier amplitudes into the oscillators' spectral moments.

        m_k = 2 integral of (2 pi f)^k gain(f) EAS(f)^2 df,
        gain(f) = 1 / ((1 - (f T)^2)^2 + (2 damping f T)^2),

    by the trapezoidal rule (eqs. 1 and 5). The axes are (frequency, order k from 0 to 2, period).
    """
    ratio = frequencies[:, None] * periods
    gain = 1 / ((1 - ratio**2) ** 2 + (2 * DAMPING * ratio) ** 2)
    steps = np.diff(frequencies)
    twice_widths = np.append(steps, 0) + np.append(0, steps)
    powers = (2 * np.pi * frequencies[:, None]) ** np.arange(3)
    return (twice_widths[:, None] * powers)[:, :, None] * gain[:, None, :]


@cache
def _ln_peak_factors() -> np.ndarray:
    """Tabulate the mean of Vanmarcke's (1975) distribution (eqs. 9 and 11).

    With N zero crossings, the bandwidth b and q = exp(-r^2 / 2), the peak stays under r rms with

        P(r) = (1 - q) exp(-N q (1 - exp(-sqrt(pi / 2) b^1.2 r)) / (1 - q)).
    """
    step = 0.06
    level = np.arange(step / 2, 8, step)
    above = np.exp(-(level**2) / 2)
    clumping = -np.expm1(-np.sqrt(np.pi / 2) * _BANDWIDTHS[:, None] ** 1.2 * level)
    crossings = np.exp(_LN_CROSSINGS)[:, None, None] * (above * clumping / (1 - above))
    distribution = (1 - above) * np.exp(-crossings)
    return np.log(step * (1 - distribution).sum(axis=-1))


def ln_peak(moments: np.ndarray, duration: ArrayLike) -> np.ndarray:
    """Return ln(peak factor sqrt(m_0)), from moments with axes (order, ...) and seconds.

    The peak factor follows from N = duration sqrt(m_2 / m_0) / pi, and from the bandwidth
    b = sqrt(1 - m_1^2 / (m_0 m_2)).
    """
    zeroth, first, second = moments
    ln_crossings = np.log(np.sqrt(second / zeroth) * duration / np.pi)
    bandwidth = np.sqrt(np.maximum(1 - (first / zeroth) * (first / second), 0))
    row = (ln_crossings - _LN_CROSSINGS[0]) / (_LN_CROSSINGS[1] - _LN_CROSSINGS[0])
    column = bandwidth / _BANDWIDTHS[1]
    ln_peak_factor = map_coordinates(_ln_peak_factors(), [row, column], order=1, mode="nearest")
    return ln_peak_factor + np.log(zeroth) / 2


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


@public
def response_spectrum(
    frequencies: ArrayLike,
    amplitudes: ArrayLike,
    periods: ArrayLike,
    mag: ArrayLike,
    distance: ArrayLike,
    duration: ArrayLike,
) -> np.ndarray:
    """Turn Fourier amplitudes into 5%-damped response spectra, by random vibration theory.

    The peak factor is Vanmarcke's (1975), and the oscillator's duration is Boore and Thompson's
    (2015) for active crust.

    Parameters
    ----------
    frequencies : array
        Rising, in Hz. The integral is taken on them as they are, so they must cover the spectrum
        and resolve each oscillator's peak: 100 or more to a decade. Interpolate a coarser one.
    amplitudes : array
        Fourier amplitudes of acceleration in g s, with axes (scenario, frequency) or (frequency).
    periods : float or array
        Of the oscillators, in s.
    mag : float or array
        The moment magnitude, by scenario or once for all.
    distance : float or array
        In km, likewise.
    duration : float or array
        Of the ground motion, in s, likewise.

    Returns
    -------
    ndarray
        Pseudo-spectral accelerations in g, with axes (scenario, period).

    Examples
    --------
    >>> import numpy as np
    >>> import oq_nonergodic as nonergodic
    >>> frequencies = np.geomspace(0.01, 100, 2048)
    >>> amplitudes = 0.02 * frequencies**2 / (0.25 + frequencies**2) * np.exp(-0.1 * frequencies)
    >>> nonergodic.response_spectrum(frequencies, amplitudes, [0.2, 1], 6, 20, 8).round(2)
    array([[0.16, 0.06]])
    """
    if not (np.diff(np.asarray(frequencies)) >= 0).all():
        raise InputError("The frequencies must rise. Sort them, with their amplitudes.")
    squares, periods = np.atleast_2d(amplitudes) ** 2, np.atleast_1d(periods).astype(float)
    mag, distance, duration = (np.broadcast_to(x, len(squares)) for x in (mag, distance, duration))
    moments = np.tensordot(squares, moment_weights(np.asarray(frequencies), periods), axes=1)
    peak = np.exp(ln_peak(moments.swapaxes(0, 1), duration[:, None]))
    return peak / np.sqrt(boore_thompson_2015(mag, distance, duration, periods))
