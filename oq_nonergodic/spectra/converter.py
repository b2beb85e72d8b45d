"""From adjustments of Fourier amplitudes to factors on the response spectrum (eq. 23).

The factor is ln RVT(adjusted spectrum) - ln RVT(ergodic spectrum). The squared adjustment is
linear in ln frequency between the model's frequencies and constant beyond them, so the
spectral moments are one matrix product. The oscillator's rms duration is the same in both
spectra and cancels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from oq_nonergodic.interpolation import brackets, hats
from oq_nonergodic.spectra import rvt, seismology

#: An ergodic EAS model: (frequencies, mag, rrup, vs30) -> ln EAS with axes (frequency, scenario).
Shape = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]

#: The ergodic spectrum is evaluated at these frequencies in Hz, and extended beyond them.
BAND = np.round(np.geomspace(0.1, 23.5, 56), 4)
DISTANCES = np.geomspace(4, 1200, 26)
MAX_VS30_CLASSES = 16
_CHUNK = 2_000_000


def ergodic_power(shape: Shape, mag: np.ndarray, rrup: np.ndarray, vs30: np.ndarray) -> np.ndarray:
    """Return squared extended spectra, scaled to a peak of 1, with axes (scenario, frequency)."""
    spectra = seismology.extend(BAND, shape(BAND, mag, rrup, vs30).T, mag, vs30)
    return np.exp(2 * (spectra - spectra.max(axis=1, keepdims=True)))


def _vs30_classes(vs30: np.ndarray) -> np.ndarray:
    distinct = np.unique(vs30)
    if len(distinct) <= MAX_VS30_CLASSES:
        return distinct
    return np.geomspace(distinct[0], distinct[-1], MAX_VS30_CLASSES)


@dataclass(frozen=True)
class Converter:
    """The ergodic spectra's moments, split among the model's frequencies.

    ``weights`` has axes (Vs30 class, distance, magnitude, frequency, order, period), with the
    distances of `DISTANCES`. ``offset`` is a constant added to each period's factor.
    """

    vs30: np.ndarray
    magnitudes: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(
        cls,
        shape: Shape,
        frequencies: np.ndarray,
        periods: np.ndarray,
        magnitudes: np.ndarray,
        vs30: np.ndarray,
    ) -> "Converter":
        classes, fine = _vs30_classes(vs30), seismology.FREQUENCIES
        share = hats(np.log(frequencies), np.log(fine))
        kernel = share[:, :, None, None] * rvt.moment_weights(fine, periods)[:, None]
        grid = np.meshgrid(classes, DISTANCES, magnitudes, indexing="ij")
        site, distance, mag = (axis.ravel() for axis in grid)
        weights = np.tensordot(ergodic_power(shape, mag, distance, site), kernel, axes=1)
        weights /= weights[:, :, :1].sum(axis=1, keepdims=True)
        weights = weights.reshape(*grid[0].shape, *kernel.shape[1:]).astype(np.float32)
        return cls(classes, magnitudes, weights, np.zeros(len(periods)))

    def at_magnitudes(self, positions: list[int]) -> "Converter":
        """Keep some of the magnitudes."""
        weights = np.ascontiguousarray(self.weights[:, :, positions])
        return replace(self, magnitudes=self.magnitudes[positions], weights=weights)

    def at_periods(self, positions: list[int]) -> "Converter":
        """Keep some of the periods."""
        if positions == list(range(len(self.offset))):
            return self
        return replace(self, weights=self.weights[..., positions], offset=self.offset[positions])

    def class_of(self, vs30: np.ndarray) -> np.ndarray:
        """Return the nearest Vs30 class."""
        return np.abs(np.log(vs30[:, None] / self.vs30)).argmin(axis=1)

    def factors(self, adjustments: np.ndarray, rrup: np.ndarray, vs30: np.ndarray) -> np.ndarray:
        """Convert ln adjustments with axes (frequency, place, magnitude or 1, realization).

        Returns ln factors with axes (period, place, magnitude, realization).
        """
        _, places, _, realizations = adjustments.shape
        shape = len(self.offset), places, len(self.magnitudes), realizations
        result = np.empty(shape, dtype=np.float32)
        step = max(1, _CHUNK // (shape[0] * shape[2] * max(realizations, len(adjustments))))
        for start in range(0, places, step):
            part = slice(start, start + step)
            result[:, part] = self._factors(adjustments[:, part], rrup[part], vs30[part])
        return result

    def _factors(self, adjustments: np.ndarray, rrup: np.ndarray, vs30: np.ndarray) -> np.ndarray:
        (index, share), site = (
            brackets(np.log(DISTANCES), np.log(np.maximum(rrup, 1))),
            self.class_of(vs30),
        )
        weights = np.einsum(
            "pk,pk...->p...", share.astype(np.float32), self.weights[site[:, None], index]
        )
        power = np.exp(2 * adjustments.astype(np.float32, copy=False)).transpose(1, 2, 3, 0)
        moments = np.ascontiguousarray(power) @ weights.reshape(*weights.shape[:3], -1)
        moments = moments.reshape(*moments.shape[:3], 3, -1).transpose(3, 4, 0, 1, 2)
        ergodic = weights.sum(axis=2).transpose(2, 3, 0, 1)[..., None]
        duration = seismology.abrahamson_silva_1996(self.magnitudes, rrup[:, None], vs30[:, None])
        duration = duration[..., None].astype(np.float32)
        base = rvt.ln_peak(ergodic, duration) - self.offset[:, None, None, None]
        return rvt.ln_peak(moments, duration) - base


def fewest_magnitudes(factors: np.ndarray, magnitudes: np.ndarray, tolerance: float) -> list[int]:
    """Choose the magnitudes between which factors, with that axis first, are linear enough."""

    def error(first: int, last: int) -> float:
        span = slice(first, last + 1)
        weights = hats(magnitudes[[first, last]], magnitudes[span])
        return float(np.abs(np.tensordot(weights, factors[[first, last]], 1) - factors[span]).max())

    kept = [0]
    for candidate in range(2, len(magnitudes)):
        if error(kept[-1], candidate) > tolerance:
            kept.append(candidate - 1)
    return [*kept, len(magnitudes) - 1]
