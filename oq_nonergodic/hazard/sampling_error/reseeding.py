"""Other seeds' mean hazard curves, simulated from one seed's realizations.

A constant added to a realization's medians slides its curve R_k along the ln motion x. So the place
u_k of each curve, read at the rate of the realizations that make up the mean, is regressed on the
normal score z_k of its stratum:

    u_k = a + b z_k + e_k.

Another seed has the same strata, and other e. It fills stratum j with a random realization k, slid
there: R_k(x - b (z_j - z_k)). Where the strata fix only part of the scores' variance, and leave a
share q to chance, sqrt(1 - q) z_j + sqrt(q) (standard normal) stands for z_j.

Infinitely many realizations give the mean of R_k(x - b (z - z_k)) over k and a standard normal z.
A finite number miss the upper tail of z, so their mean hazard is too low on average: that is the
shortfall. Only the e of the realizations at hand are used, so a large shortfall is understated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from oq_nonergodic.hazard.sampling_error.curve_family import CurveFamily
from oq_nonergodic.hazard.stratification import normal_scores

#: A quadrature of the standard normal, which reaches the tail that a rate of 1e-9 rests on.
_NODES = np.linspace(-4, 7, 23)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
#: The search for a motion takes so many secant steps, each of at most so much in ln motion.
_STEPS, _LONGEST_STEP = 4, 1.0


@dataclass(frozen=True)
class Draws:
    """One table's realizations at one site and IMT, with the ``weights`` of their paths.

    ``ranks`` numbers their strata, if they were stratified. ``unfixed`` is q, the share of the
    scores' variance that the strata leave to chance. ``are_centred`` says that the table moved its
    draws so that their average is exactly the model's mean, as every other seed's would be.
    """

    curves: CurveFamily
    weights: np.ndarray
    ranks: np.ndarray | None = None
    unfixed: float = 1.0
    are_centred: bool = False

    def ln_rates(self, x: float) -> np.ndarray:
        """Return each realization's ln rate at a ln motion."""
        return self.curves.ln_rates(np.arange(len(self.weights)), x)

    def places(self, x: float) -> np.ndarray:
        """Return the curves' centred u, at the typical rate of those that dominate at ``x``."""
        ln_rates = self.ln_rates(x)
        places = self.curves.places(np.average(ln_rates, weights=self.weights * np.exp(ln_rates)))
        return places - places.mean()


@dataclass(frozen=True)
class _Slid:
    """Weighted sums of curves, each slid by some ln motion. The axes are (sum, addend)."""

    curves: CurveFamily
    curve: np.ndarray
    slide: np.ndarray
    weights: np.ndarray

    def rates(self, x: np.ndarray) -> np.ndarray:
        """Return each sum's rate at its own ln motion."""
        return np.exp(self.curves.ln_rates(self.curve, x[:, None] - self.slide)) @ self.weights


@dataclass(frozen=True)
class _Regression:
    """The regression u = a + b z + e of some draws: the ``scores`` z, the ``slope`` b, and e."""

    draws: Draws
    scores: np.ndarray
    slope: float
    residuals: np.ndarray

    @classmethod
    def at(cls, draws: Draws, x: float) -> "_Regression":
        places = draws.places(x)
        ranks = places.argsort().argsort() if draws.ranks is None else draws.ranks
        scores = normal_scores(len(places))[ranks]
        slope = float(scores @ places / (scores @ scores))
        return cls(draws, scores, slope, places - slope * scores)

    def reseeded(self, seeds: int, count: int | None) -> _Slid:
        """Return other seeds' curves, with as many realizations or else with ``count``.

        The generator starts anew for each table. So tables with equal numbers of realizations pick
        the same ones, and keep their correlation.
        """
        draws, generator, own = self.draws, np.random.default_rng(0), len(self.scores)
        picked = generator.integers(own, size=(seeds, count or own))
        strata, weights, residuals = self.scores, draws.weights, self.residuals[picked]
        if count:  # more realizations would reach farther than these residuals do
            strata, weights = normal_scores(count), np.full(count, weights.sum() / count)
            residuals = self.residuals.std() * generator.standard_normal(picked.shape)
        if draws.unfixed:
            chance = draws.unfixed**0.5 * generator.standard_normal(picked.shape)
            strata = (1 - draws.unfixed) ** 0.5 * strata + chance
        places = self.slope * strata + residuals
        if draws.are_centred:
            places -= places.mean(axis=1, keepdims=True)
        return self._moved(picked, places, weights)

    def exact(self) -> _Slid:
        """Return the mean of infinitely many realizations."""
        curve = np.repeat(np.arange(len(self.scores)), len(_NODES))
        places = (self.slope * _NODES + self.residuals[:, None]).ravel()
        return self._moved(curve[None], places, np.outer(self.draws.weights, _NODE_WEIGHTS).ravel())

    def _moved(self, curve: np.ndarray, places: np.ndarray, weights: np.ndarray) -> _Slid:
        own_places = self.slope * self.scores + self.residuals
        return _Slid(self.draws.curves, curve, places - own_places[curve], weights)


def _solve(excess: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """Return where falling functions are zero, by secant steps."""
    before, x = start - 0.05, start
    excess_before = excess(before)
    for _ in range(_STEPS):
        now = excess(x)
        slope = (now - excess_before) / np.where(x == before, 1, x - before)
        step = np.clip(-now / np.minimum(slope, -1e-3), -_LONGEST_STEP, _LONGEST_STEP)
        before, excess_before, x = x, now, x + step
    return x


def _ln_motions(sums: Sequence[_Slid], others: CurveFamily, rate: float, near: float) -> np.ndarray:
    def excess(x: np.ndarray) -> np.ndarray:
        fixed = np.exp(others.ln_rates(np.array(0), x))
        return np.log((fixed + sum(one.rates(x) for one in sums)) / rate)

    return _solve(excess, np.full(len(sums[0].curve), near))


def scatter_and_shortfall(
    tables: Sequence[Draws],
    others: CurveFamily,
    motion: float,
    seeds: int,
    realizations: int | None = None,
) -> tuple[float, float]:
    """Return the sd over seeds of the mean's ln motion, and the exact one less their average.

    ``others`` is the one weighted curve of the paths that no seed changes, and ``motion`` that of
    this seed's mean. With ``realizations``, the tables are taken to have so many instead.
    """
    x = np.log(motion)
    fixed = np.exp(others.ln_rates(np.array(0), x))
    rate = float(fixed + sum(one.weights @ np.exp(one.ln_rates(x)) for one in tables))
    fits = [_Regression.at(one, x) for one in tables]
    by_seed = _ln_motions([fit.reseeded(seeds, realizations) for fit in fits], others, rate, x)
    (exact,) = _ln_motions([fit.exact() for fit in fits], others, rate, x)
    return float(by_seed.std(ddof=1)), float(exact - by_seed.mean())
