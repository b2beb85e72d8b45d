"""Hazard curves that can be read at any motion, even beyond the job's levels.

The realizations' curves have much the same shape, shifted along the ln motion. So the curves of
strong realizations show how that of a weak one continues below the first level, and the reverse
holds above the last. This serves the sampling error alone: no reported motion is extrapolated.
"""

from dataclasses import dataclass

import numpy as np

#: Stands for an annual rate of zero.
_NO_RATE = 1e-30
_LN_ZERO = np.log(_NO_RATE)
#: Curves are extended by these steps in ln motion beyond the job's levels, and are then constant.
_BEYOND = np.array([0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0])
#: The falling ln rates at which the common shape is worked out, and its least slope.
_LN_RATES, _FLATTEST = np.linspace(10, _LN_ZERO, 320), 0.02
#: The trend of the slope is taken over so many ln units of the highest rates.
_TREND_SPAN = 4


def _squared_slopes(x: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Return the curves' mean (d ln rate / d x)^2 at `_LN_RATES`.

    Above the highest rate that any curve has, it is extrapolated linearly in ln rate, which is how
    it behaves in the tail of a normal distribution.
    """
    is_positive = logs[:, 1:] > _LN_ZERO
    if not is_positive.any():
        return np.ones(len(_LN_RATES))
    middle = ((logs[:, 1:] + logs[:, :-1]) / 2)[is_positive]
    slope = (np.diff(logs) / np.diff(x))[is_positive]
    bins = (middle - middle.min()).astype(int)
    counts = np.bincount(bins)
    rate, mean = (np.bincount(bins, v)[counts > 0] / counts[counts > 0] for v in (middle, slope))
    first = min(np.searchsorted(rate, rate[-1] - _TREND_SPAN), max(len(rate) - 2, 0))
    trend = min((mean[-1] ** 2 - mean[first] ** 2) / max(rate[-1] - rate[first], 1e-9), 0)
    return np.interp(_LN_RATES, rate, mean**2) + trend * np.maximum(_LN_RATES - rate[-1], 0)


def _common_shape(x: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return falling ln rates, and the ln motions there of a curve with the family's slopes."""
    steepness = np.sqrt(np.maximum(_squared_slopes(x, logs), _FLATTEST**2))
    widths = -np.diff(_LN_RATES) * 2 / (steepness[1:] + steepness[:-1])
    return _LN_RATES, np.append(0, np.cumsum(widths))


@dataclass(frozen=True)
class CurveFamily:
    """Ln annual rates ``logs``, with axes (realization, x), linear between the ln motions ``x``."""

    x: np.ndarray
    logs: np.ndarray

    @classmethod
    def extended(cls, levels: np.ndarray, rates: np.ndarray) -> "CurveFamily":
        """Continue curves beyond both ends of their levels, in the shape that they share."""
        x, logs = np.log(levels), np.log(np.maximum(rates.astype(float), _NO_RATE))
        ln_rate, place = _common_shape(x, logs)

        def continued(ends: np.ndarray, steps: np.ndarray) -> np.ndarray:
            start = np.interp(-ends, -ln_rate, place)
            return np.where(ends > _LN_ZERO, np.interp(start + steps, place, ln_rate), _LN_ZERO)

        below, above = continued(logs[:, :1], -_BEYOND[::-1]), continued(logs[:, -1:], _BEYOND)
        wider = np.concatenate([x[0] - _BEYOND[::-1], x, x[-1] + _BEYOND])
        return cls(wider, np.hstack([below, logs, above]))

    def ln_rates(self, curve: np.ndarray, x: np.ndarray | float) -> np.ndarray:
        """Return the ln rates of some curves, each at its own ln motion."""
        position = np.interp(x, self.x, np.arange(len(self.x)))
        lower = np.minimum(position.astype(int), len(self.x) - 2)
        entry, logs = curve * len(self.x) + lower, self.logs.ravel()
        return logs[entry] + (position - lower) * (logs[entry + 1] - logs[entry])

    def places(self, ln_rate: float) -> np.ndarray:
        """Return each curve's ln motion at a ln rate, or its end if it does not reach that rate."""
        upper = np.clip((self.logs >= ln_rate).sum(axis=1), 1, len(self.x) - 1)
        high, low = self.logs[np.arange(len(upper)), [upper - 1, upper]]
        share = np.clip((high - ln_rate) / np.maximum(high - low, 1e-12), 0, 1)
        return self.x[upper - 1] + share * (self.x[upper] - self.x[upper - 1])
