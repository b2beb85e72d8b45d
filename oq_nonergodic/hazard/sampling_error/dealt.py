"""The sampling error where the realizations were dealt weighted alternatives, or a site term.

The branches have exact weights, the site term is stratified within each combination of them, and
both are balanced against a model's draws. So each curve's place u_k is regressed on all of those:

    u_k = a(branches of k) + sum over j of b_j(branches of k) z_jk + e_k.

The z_j are the normal scores of the site term, and of the strata of each model that k reads.
Another seed keeps the branches and the site term, pairs a model's scores with them anew within each
combination, and draws the e anew, with a scale that follows the branches. With a site term alone
the e are next to nothing, unless the logic tree is sampled. Infinitely many realizations give each
curve a normal spread of places, with the variance of the last two parts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oq_nonergodic.hazard.sampling_error.reseeding import NODE_WEIGHTS, NODES, Draws, Slid
from oq_nonergodic.hazard.stratification import normal_scores

#: Multiples of this, modulo 1, are evenly spread however many are taken.
_GOLDEN = (5**0.5 - 1) / 2
#: The b depend on the branches if there are so many realizations for each slope that this takes.
_FOR_EACH_SLOPE = 4
#: The e of no branch are taken as smaller than this share of the average.
_LEAST_SCALE = 0.2


def combination_of(chosen: np.ndarray) -> np.ndarray:
    """Number the combinations of the branches ``chosen``, with axes (node, realization)."""
    rows = np.vstack([np.zeros(chosen.shape[1], int), chosen])  # there may be no nodes
    return np.unique(rows, axis=1, return_inverse=True)[1].ravel()


@dataclass(frozen=True, kw_only=True)
class DealtDraws(Draws):
    """Realizations with the branches ``chosen``, by (node, realization), and some normal scores.

    ``site_scores`` are None without a site term that is held apart. ``model_scores`` has axes
    (model, realization), with zeros where a realization does not read a model.
    """

    chosen: np.ndarray
    site_scores: np.ndarray | None
    model_scores: np.ndarray

    @cached_property
    def combination(self) -> np.ndarray:
        """The number of each realization's combination of branches."""
        return combination_of(self.chosen)

    @cached_property
    def _scores(self) -> np.ndarray:
        of_site = [] if self.site_scores is None else [self.site_scores]
        return np.array([*self.model_scores, *of_site]).reshape(-1, len(self.weights))

    @cached_property
    def _branches(self) -> np.ndarray:
        """Columns for a constant and each branch, or for each combination if there is no model."""
        labels = self.chosen if len(self.model_scores) else [self.combination]
        taken = (own == branch for own in labels for branch in np.unique(own)[1:])
        return np.column_stack([np.ones(len(self.weights)), *taken])

    def regressed(self, x: float) -> "_DealtRegression":
        places, branches, scores = self.places(x), self._branches, self._scores
        has_enough = len(places) >= _FOR_EACH_SLOPE * len(scores) * branches.shape[1]
        varying = branches if has_enough else branches[:, :1]
        design = np.hstack([branches, *(one[:, None] * varying for one in scores)])
        fitted, _, rank, _ = np.linalg.lstsq(design, places, rcond=None)
        slopes = fitted[branches.shape[1] :].reshape(len(scores), varying.shape[1]) @ varying.T
        slopes[: len(self.model_scores)] *= self.model_scores != 0
        residuals = places - design @ fitted
        sizes = np.abs(residuals)
        typical = branches @ np.linalg.lstsq(branches, sizes, rcond=None)[0]
        typical = np.maximum(typical, _LEAST_SCALE * sizes.mean() + 1e-12)
        inflation = np.sqrt(len(places) / max(len(places) - rank, 1))
        standard = inflation * residuals / typical
        normal = (slopes * scores).sum(axis=0)
        return _DealtRegression(self, slopes, normal + residuals, typical, standard)


@dataclass(frozen=True)
class _DealtRegression:
    """The ``slopes`` b by (score, realization), and each place's ``deviation`` from its a.

    Each e is its ``scale`` times a ``standard`` residual, which makes up for what the fit took.
    """

    draws: DealtDraws
    slopes: np.ndarray
    deviation: np.ndarray
    scale: np.ndarray
    standard: np.ndarray

    def reseeded(self, seeds: int, count: int | None) -> Slid:
        """Return other seeds' curves, with as many realizations or else with ``count``."""
        generator, weights = np.random.default_rng(0), self.draws.weights
        if count:
            by_branch = np.argsort(self.draws.combination, kind="stable")
            shares = np.cumsum(weights[by_branch]) / weights.sum()
            curve = by_branch[np.searchsorted(shares[:-1], _GOLDEN * np.arange(count) % 1)]
            places = np.linalg.norm(self.slopes, axis=0)[curve] * normal_scores(count)
            weights = np.full(count, weights.sum() / count)
        else:
            curve, places = np.arange(len(weights)), self._paired_anew(seeds, generator)
        drawn = generator.choice(self.standard - self.standard.mean(), (seeds, len(curve)))
        slide = places + self.scale[curve] * drawn - self.deviation[curve]
        return Slid(self.draws.curves, np.broadcast_to(curve, slide.shape), slide, weights)

    def _paired_anew(self, seeds: int, generator: np.random.Generator) -> np.ndarray:
        """Return the sums of b z, with axes (seed, realization)."""
        draws, combination = self.draws, self.draws.combination
        shuffled = np.argsort(combination + generator.random((seeds, len(combination))), axis=1)
        partner = shuffled[:, np.argsort(combination, kind="stable").argsort()]
        places = 0.0 if draws.site_scores is None else self.slopes[-1] * draws.site_scores
        by_model = zip(self.slopes, draws.model_scores, strict=False)
        return np.asarray(places + sum(slope * scores[partner] for slope, scores in by_model))

    def exact(self) -> Slid:
        """Return the mean of infinitely many realizations."""
        sd = np.hypot(np.linalg.norm(self.slopes, axis=0), self.scale * self.standard.std())
        curve = np.repeat(np.arange(len(sd)), len(NODES))
        slide = (sd[:, None] * NODES - self.deviation[:, None]).ravel()
        weights = np.outer(self.draws.weights, NODE_WEIGHTS).ravel()
        return Slid(self.draws.curves, curve[None], slide[None], weights)
