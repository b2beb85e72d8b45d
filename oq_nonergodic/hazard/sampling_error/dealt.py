"""The sampling error where the realizations were dealt weighted alternatives, or a site term.

The branches have exact weights, the site term is stratified within each combination of them, and
both are balanced against a model's draws. So each curve's place u_k is regressed on all of those:

    u_k = a(branches of k) + sum over j of b_j(branches of k) z_jk + e_k.

The z_j are the normal scores of the site term, and of the strata of each model that k reads.
Another seed keeps the first two parts, and draws the e anew. With a site term alone nothing is left
to chance, and the only error is that of a finite number of scores. Infinitely many realizations
give each curve a normal spread of places, with the variance sum of b_j^2.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from oq_nonergodic.hazard.sampling_error.reseeding import NODE_WEIGHTS, NODES, Draws, Slid

#: Multiples of this, modulo 1, are evenly spread however many are taken.
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, kw_only=True)
class DealtDraws(Draws):
    """Realizations with the branches ``chosen``, by (node, realization), and some normal scores.

    ``site_scores`` are None without a site term that is held apart. ``model_scores`` has axes
    (model, realization), with zeros where a realization does not read a model.
    """

    chosen: np.ndarray
    site_scores: np.ndarray | None
    model_scores: np.ndarray

    def regressed(self, x: float) -> "_DealtRegression":
        places, count = self.places(x), len(self.weights)
        taken = [own == branch for own in self.chosen for branch in np.unique(own)[1:]]
        if not len(self.model_scores) and len(taken):  # nothing is random: fit each combination
            _, combination = np.unique(self.chosen, axis=1, return_inverse=True)
            taken = [combination.ravel() == one for one in np.unique(combination)[1:]]
        branches = np.column_stack([np.ones(count), *taken])
        scores = [(one, np.ones((count, 1))) for one in self.model_scores]
        if self.site_scores is not None:
            has_enough = count >= 4 * branches.shape[1]
            scores.append((self.site_scores, branches if has_enough else branches[:, :1]))
        blocks = [branches, *(one[:, None] * by for one, by in scores)]
        design = np.hstack(blocks)
        fitted, _, rank, _ = np.linalg.lstsq(design, places, rcond=None)
        own, *slopes = np.split(fitted, np.cumsum([one.shape[1] for one in blocks])[:-1])
        residuals = places - design @ fitted
        variance = np.zeros(count)
        for number, ((one, by), slope) in enumerate(zip(scores, slopes, strict=True)):
            variance += (by @ slope) ** 2 * (one != 0 if number < len(self.model_scores) else 1)
        inflation = np.sqrt(count / max(count - rank, 1)) if len(self.model_scores) else 0.0
        normal = places - branches @ own - residuals
        return _DealtRegression(self, normal, np.sqrt(variance), residuals, inflation)


@dataclass(frozen=True)
class _DealtRegression:
    """Each realization's sum of b z, the ``sd`` of that sum, and its e.

    ``inflation`` makes up for what the regression took from the e. It is 0 if they are not random.
    """

    draws: DealtDraws
    normal: np.ndarray
    sd: np.ndarray
    residuals: np.ndarray
    inflation: float

    def reseeded(self, seeds: int, count: int | None) -> Slid:
        """Return other seeds' curves, with as many realizations or else with ``count``."""
        generator, weights = np.random.default_rng(0), self.draws.weights
        curve, slide = np.arange(len(weights)), np.zeros(len(weights))
        if count:
            by_branch = np.lexsort((curve, *self.draws.chosen))
            shares = np.cumsum(weights[by_branch]) / weights.sum()
            curve = by_branch[np.searchsorted(shares[:-1], _GOLDEN * np.arange(count) % 1)]
            slide = self.sd[curve] * ndtri((np.arange(count) + 0.5) / count) - self.normal[curve]
            weights = np.full(count, weights.sum() / count)
        curve = np.tile(curve, (seeds if self.inflation else 2, 1))
        if self.inflation:
            drawn = self.inflation * generator.choice(self.residuals, curve.shape)
            slide = slide + drawn - drawn.mean(axis=1, keepdims=True) - self.residuals[curve]
        return Slid(self.draws.curves, curve, np.broadcast_to(slide, curve.shape), weights)

    def exact(self) -> Slid:
        """Return the mean of infinitely many realizations."""
        sd, centre = self.sd, self.normal
        if self.inflation:
            sd, centre = (
                np.hypot(sd, self.inflation * self.residuals.std()),
                centre + self.residuals,
            )
        curve = np.repeat(np.arange(len(sd)), len(NODES))
        slide = (sd[:, None] * NODES - centre[:, None]).ravel()
        weights = np.outer(self.draws.weights, NODE_WEIGHTS).ravel()
        return Slid(self.draws.curves, curve[None], slide[None], weights)
