"""The constant by which to move each realization, so that together they give a site's hazard.

A constant c_k moves realization k's curve along the ln motion. With m_kj its ln motion at the
annual rate j, and w_k its weight, the constants minimize

    sum over j of [sum over k of a_kj w_k (m_kj + c_k - q_kj)^2 + b_j (M_j - exact M_j)^2].

q_kj is the mean ln motion of the stratum that the realization's rank gives it, among a large pool
of draws. That part steadies the fractiles. One constant cannot suit every rate, so a_kj favours the
rates at which the realization lies near one of the fractiles that studies report.

M_j is the ln motion of the realizations' mean curve, which rests on the highest few. That part has
them carry the whole tail's share of the mean.
"""

from dataclasses import dataclass

import numpy as np

from oq_nonergodic.hazard.calibration.site_hazard import SiteHazard
from oq_nonergodic.hazard.stratification import MIN_REALIZATIONS

#: The annual rates, and the weights a and b at each. Rare rates have the larger errors.
RATES = 10.0 ** -np.arange(2, 8)
_OF_STRATA = np.array([1.2, 1.2, 1.0, 1.0, 2.0, 0.3])
_OF_MEAN = np.array([8.0, 8.0, 8.0, 3.0, 6.0, 0.8])
#: Strata within about this much weight of the usual fractiles count so many times more.
_FRACTILES, _NEAR, _AT_FRACTILES = np.array([0.05, 0.16, 0.5, 0.84, 0.95]), 0.02, 10.0
#: Each rate is at most this share of the rate of all the ruptures, at which a curve is flat.
_MOST_OF_ALL = 0.3
#: The curves have so many levels, which reach so many epistemic sds beyond the mean's motions.
_LEVELS, _SDS_BELOW, _SDS_ABOVE = 32, 5.0, 3.0
#: The number of steps, and the share of the first and of the last that is taken.
_STEPS, _DAMPING = 30, (0.6, 0.1)
#: Rates below this count as zero, and shifts do nothing where their gain is below the second.
_NO_RATE, _NO_GAIN = 1e-16, 0.2
#: With a smaller epistemic sd in ln units, the realizations are all alike.
_NO_SD = 0.01
#: The largest rms of the constants, in epistemic sds. Larger ones would untie the IMTs.
_MOST_MOVED = 0.3


@dataclass(frozen=True)
class _Curves:
    """Hazard curves at evenly spaced ``ln_levels``, with ``ln_rates`` by (curve, level)."""

    ln_levels: np.ndarray
    ln_rates: np.ndarray

    @classmethod
    def of(cls, ln_levels: np.ndarray, rates: np.ndarray) -> "_Curves":
        return cls(ln_levels, np.log(np.maximum(np.atleast_2d(rates), _NO_RATE)))

    def motions(self, rates: np.ndarray) -> np.ndarray:
        """Return the ln motions with axes (curve, rate), or the levels' ends beyond them."""
        wanted, step = np.log(rates), self.ln_levels[1] - self.ln_levels[0]
        passed = (self.ln_rates[..., None] > wanted).sum(axis=1)
        node = np.clip(passed - 1, 0, len(self.ln_levels) - 2)
        before, after = (np.take_along_axis(self.ln_rates, node + i, axis=1) for i in (0, 1))
        part = (before - wanted) / np.maximum(before - after, 1e-12)
        return self.ln_levels[node] + step * np.clip(part, 0, 1)

    def at(self, ln_motions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates, and their falls per unit of ln motion, with axes (curve, motion)."""
        step = self.ln_levels[1] - self.ln_levels[0]
        place = np.clip((ln_motions - self.ln_levels[0]) / step, 0, len(self.ln_levels) - 1.001)
        node = place.astype(int)
        before, after = (np.take_along_axis(self.ln_rates, node + i, axis=1) for i in (0, 1))
        rates = np.exp(before + (place - node) * (after - before))
        return rates, rates * (before - after) / step


def _strata(motions: np.ndarray, weights: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """Return q and a, for ``motions`` by (realization, rate) and a ``pool`` sorted by motion."""
    found, shares = np.empty((2, *motions.shape)), np.linspace(0, 1, len(pool) + 1)
    for rate, order in enumerate(motions.argsort(axis=0, kind="stable").T):
        below = np.append(0, np.cumsum(pool[:, rate])) / len(pool)
        edges = np.append(0, np.cumsum(weights[order]))
        found[0, order, rate] = np.diff(np.interp(edges, shares, below)) / weights[order]
        away = (edges[1:] - weights[order] / 2 - _FRACTILES[:, None]) / _NEAR
        found[1, order, rate] = _OF_STRATA[rate] * (
            1 + _AT_FRACTILES * np.exp(-(away**2) / 2).sum(0)
        )
    return found


def _exact_motions(hazard: SiteHazard, rates: np.ndarray) -> np.ndarray:
    """Return the exact M, from a wide curve of the mean and then from a closer one."""
    wide = hazard.mean.max() + np.linspace(-12, 8, 81)
    rough = _Curves.of(wide, hazard.exact_mean(wide)).motions(rates)
    close = np.linspace(rough.min() - 0.3, rough.max() + 0.3, 81)
    return _Curves.of(close, hazard.exact_mean(close)).motions(rates)[0]


def _mean_misfit(
    curves: _Curves, weights: np.ndarray, ln_motions: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return exact M - M, and dM / dc with axes (realization, rate).

    ``ln_motions`` holds exact M - c, at which the curves should average to the ``rates``.
    """
    found, falls = curves.at(ln_motions)
    mean, fall = weights @ found, np.maximum(weights @ falls, _NO_RATE)
    misfit = np.log(rates / mean) / np.maximum(fall / mean, 0.3)
    return misfit, weights[:, None] * falls / fall


def shifts(hazard: SiteHazard) -> np.ndarray:
    """Return what to add to each realization in the tables.

    Realizations whose model has no rows are left out, and nothing is moved if few remain.
    """
    share, found = hazard.importance / hazard.importance.sum(), np.zeros(len(hazard.weights))
    sd, gain = (hazard.group_weights @ values @ share for values in (hazard.sd, hazard.gain))
    has_rows = hazard.rate.sum(axis=1)[hazard.group] > 0
    if sd > _NO_SD and gain > _NO_GAIN and has_rows.sum() >= MIN_REALIZATIONS:
        found[has_rows] = _constants(hazard.of_draws(has_rows), sd) / gain
    return found


def _constants(hazard: SiteHazard, sd: float) -> np.ndarray:
    """Return c, by damped Gauss-Newton steps. ``sd`` is the typical one of a row's median."""
    weights, moves = hazard.weights, np.zeros(len(hazard.weights))
    rates = np.minimum(RATES, _MOST_OF_ALL * hazard.rate.sum(axis=1)[hazard.group].min())
    exact = _exact_motions(hazard, rates)
    levels = np.linspace(exact[0] - _SDS_BELOW * sd - 0.5, exact[-1] + _SDS_ABOVE * sd, _LEVELS)
    curves, pool = (_Curves.of(levels, one.curves(levels)) for one in (hazard, hazard.pool()))
    motions, pooled = curves.motions(rates), np.sort(pool.motions(rates), axis=0)
    for step in np.linspace(*_DAMPING, _STEPS):
        moved = motions + moves[:, None]
        strata, a = _strata(moved, weights, pooled)
        to_strata = np.average(strata - moved, axis=1, weights=a)
        misfit, slopes = _mean_misfit(curves, weights, exact - moves[:, None], rates)
        misfit = np.clip(misfit, -sd, sd)  # where a curve ends or is flat, its slope tells nothing
        pulls = slopes / (weights * a.sum(axis=1))[:, None]
        coupling = np.diag(1 / _OF_MEAN) + slopes.T @ pulls
        moves += step * (to_strata + pulls @ np.linalg.solve(coupling, misfit - to_strata @ slopes))
    return moves / max(1, np.sqrt(weights @ moves**2) / (_MOST_MOVED * sd))
