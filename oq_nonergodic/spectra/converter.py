"""From adjustments of Fourier amplitudes to factors on the response spectrum (eq. 23).

The factor is ln RVT(adjusted spectrum) - ln RVT(ergodic spectrum). The squared adjustment is
linear in ln frequency between the model's frequencies and constant beyond them, so the
spectral moments are one matrix product. The oscillator's rms duration is the same in both
spectra and cancels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from oq_nonergodic.interpolation import Stencil, brackets, linear_weights
from oq_nonergodic.spectra import rvt, seismology

#: An ergodic EAS model: (frequencies, mag, rrup, vs30) -> ln EAS with axes (frequency, scenario).
ErgodicSpectrum = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]

#: The ergodic spectrum is evaluated at these frequencies in Hz, and extended beyond them.
SPECTRUM_FREQUENCIES = np.round(np.geomspace(0.1, 23.5, 56), 4)
DISTANCES = np.geomspace(4, 1200, 26)
MAX_VS30_CLASSES = 16
_CHUNK = 2_000_000


def ergodic_power(
    spectrum: ErgodicSpectrum, mag: np.ndarray, rrup: np.ndarray, vs30: np.ndarray
) -> np.ndarray:
    """Return squared extended spectra, scaled to a peak of 1, with axes (scenario, frequency)."""
    ln_amplitudes = spectrum(SPECTRUM_FREQUENCIES, mag, rrup, vs30).T
    extended = seismology.extend(SPECTRUM_FREQUENCIES, ln_amplitudes, mag, vs30)
    return np.exp(2 * (extended - extended.max(axis=1, keepdims=True)))


def distance_brackets(rrup: np.ndarray) -> Stencil:
    """Return the two of `DISTANCES` around each Rrup, with weights linear in ln distance."""
    return brackets(np.log(DISTANCES), np.log(np.maximum(rrup, 1)))


def at_distances(values: np.ndarray, vs30_class: np.ndarray, rrup: np.ndarray) -> np.ndarray:
    """Interpolate axes (class, one of `DISTANCES`, ...) in ln distance, to (scenario, ...)."""
    distance, share = distance_brackets(rrup)
    around = values[vs30_class[:, None], distance]
    return np.einsum("pk,pk...->p...", share.astype(np.float32), around)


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
    ``averaging``, with axes (IMT, period), weighs those ln factors into the table's IMTs. Without
    it, each period is one IMT.
    """

    vs30: np.ndarray
    magnitudes: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    averaging: np.ndarray | None = None

    @property
    def imt_count(self) -> int:
        """The number of IMTs that it gives factors for."""
        return len(self.offset if self.averaging is None else self.averaging)

    @classmethod
    def of(
        cls,
        spectrum: ErgodicSpectrum,
        frequencies: np.ndarray,
        periods: np.ndarray,
        magnitudes: np.ndarray,
        vs30: np.ndarray,
    ) -> "Converter":
        """Work out w_kj, the part of the ergodic moment m_k that goes with frequency j.

        It is the integral for m_k with frequency j's interpolation weight inside. The weights are
        scaled so that the ergodic m_0 is 1.
        """
        classes, fine = _vs30_classes(vs30), seismology.FREQUENCIES
        interpolation = linear_weights(np.log(frequencies), np.log(fine))
        integrands = interpolation[:, :, None, None] * rvt.moment_weights(fine, periods)[:, None]
        site, distance, mag = np.meshgrid(classes, DISTANCES, magnitudes, indexing="ij")
        power = ergodic_power(spectrum, mag.ravel(), distance.ravel(), site.ravel())
        weights = np.tensordot(power, integrands, axes=1)
        weights /= weights[:, :, :1].sum(axis=1, keepdims=True)
        weights = weights.reshape(*site.shape, *integrands.shape[1:]).astype(np.float32)
        return cls(classes, magnitudes, weights, np.zeros(len(periods)))

    def at_magnitudes(self, positions: list[int]) -> "Converter":
        """Keep some of the magnitudes."""
        weights = np.ascontiguousarray(self.weights[:, :, positions])
        return replace(self, magnitudes=self.magnitudes[positions], weights=weights)

    def at_periods(self, positions: list[int]) -> "Converter":
        """Keep some of the IMTs, and only the periods that they need."""
        if positions == list(range(self.imt_count)):
            return self
        periods, averaging = self.oscillators_of(positions), None
        if self.averaging is not None:
            averaging = self.averaging[np.ix_(positions, periods)]
        weights, offset = self.weights[..., periods], self.offset[periods]
        return replace(self, weights=weights, offset=offset, averaging=averaging)

    def oscillators_of(self, imts: list[int]) -> list[int]:
        """Return the positions of the periods that some IMTs need."""
        if self.averaging is None:
            return imts
        return np.flatnonzero(self.averaging[imts].any(axis=0)).tolist()

    def averaged(self, by_period: np.ndarray, axis: int = 0) -> np.ndarray:
        """Turn an axis of periods into one of IMTs."""
        if self.averaging is None:
            return by_period
        by_imt = np.tensordot(self.averaging, by_period, (1, axis)).astype(by_period.dtype)
        return np.moveaxis(by_imt, 0, axis)

    def class_of(self, vs30: np.ndarray) -> np.ndarray:
        """Return the nearest Vs30 class."""
        return np.abs(np.log(vs30[:, None] / self.vs30)).argmin(axis=1)

    def factors(self, adjustments: np.ndarray, rrup: np.ndarray, vs30: np.ndarray) -> np.ndarray:
        """Convert ln adjustments with axes (frequency, scenario, magnitude or 1, realization).

        Returns ln factors with axes (IMT, scenario, magnitude, realization).
        """
        frequencies, scenarios, _, realizations = adjustments.shape
        periods, magnitudes = len(self.offset), len(self.magnitudes)
        result = np.empty((self.imt_count, scenarios, magnitudes, realizations), dtype=np.float32)
        step = max(1, _CHUNK // (periods * magnitudes * max(realizations, frequencies)))
        for start in range(0, scenarios, step):
            some = slice(start, start + step)
            weights = self._weights_at(rrup[some], vs30[some])
            factors = self._factors(weights, adjustments[:, some], rrup[some], vs30[some])
            result[:, some] = self.averaged(factors)
        return result

    def linearized(
        self, adjustments: np.ndarray, rrup: np.ndarray, vs30: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Convert one spectrum of ln adjustments, with axes (frequency, scenario, magnitude or 1).

        Returns its ln factors, with axes (IMT, scenario, magnitude), and g, the frequencies' shares
        of m_0, with axes (scenario, magnitude, period, frequency). A small change d of the
        adjustments moves a period's factor by g' d.
        """
        weights = self._weights_at(rrup, vs30)
        factors = self._factors(weights, adjustments[..., None], rrup, vs30)[..., 0]
        power = np.exp(2 * adjustments.astype(np.float32)).transpose(1, 2, 0)
        response = weights[:, :, :, 0].swapaxes(2, 3) * power[:, :, None]
        return self.averaged(factors), response / response.sum(axis=-1, keepdims=True)

    def _weights_at(self, rrup: np.ndarray, vs30: np.ndarray) -> np.ndarray:
        """Return w, linear in ln distance, with axes (scenario, magnitude, frequency, ...)."""
        return at_distances(self.weights, self.class_of(vs30), rrup)

    def _factors(
        self, weights: np.ndarray, adjustments: np.ndarray, rrup: np.ndarray, vs30: np.ndarray
    ) -> np.ndarray:
        """Return ln peak(m) - ln peak(ergodic m), with m_k = sum of w_kj exp(2 adjustment_j)."""
        power = np.exp(2 * adjustments.astype(np.float32, copy=False)).transpose(1, 2, 3, 0)
        moments = np.ascontiguousarray(power) @ weights.reshape(*weights.shape[:3], -1)
        # Both get the axes (order, period, scenario, magnitude, realization).
        moments = moments.reshape(*moments.shape[:3], 3, -1).transpose(3, 4, 0, 1, 2)
        ergodic_moments = weights.sum(axis=2).transpose(2, 3, 0, 1)[..., None]
        duration = seismology.abrahamson_silva_1996(self.magnitudes, rrup[:, None], vs30[:, None])
        duration = duration[..., None].astype(np.float32)
        ergodic_peak = rvt.ln_peak(ergodic_moments, duration) - self.offset[:, None, None, None]
        return rvt.ln_peak(moments, duration) - ergodic_peak


def fewest_magnitudes(factors: np.ndarray, magnitudes: np.ndarray, tolerance: float) -> list[int]:
    """Choose the magnitudes between which factors, with that axis first, are linear enough."""

    def error(first: int, last: int) -> float:
        span = slice(first, last + 1)
        weights = linear_weights(magnitudes[[first, last]], magnitudes[span])
        interpolated = np.tensordot(weights, factors[[first, last]], 1)
        return float(np.abs(interpolated - factors[span]).max())

    kept = [0]
    for candidate in range(2, len(magnitudes)):
        if error(kept[-1], candidate) > tolerance:
            kept.append(candidate - 1)
    return [*kept, len(magnitudes) - 1]
