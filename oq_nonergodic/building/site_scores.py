"""The draws of a site term that all the tables of a job can share."""

from collections.abc import Iterator, Sequence

import numpy as np

from oq_nonergodic.fitted.term_space.sampling import correlated_noise
from oq_nonergodic.hazard.stratification import group_scores, is_pooled, tail_strata
from oq_nonergodic.model import correlation

#: Sets the site term's draws apart from those of a model's terms.
_STREAM = 1


def _exchangeable(weights: np.ndarray, is_pool: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield which of a group's realizations may take each other's scores, and those scores.

    If one combination's weights differ, they are those of `tail_strata`.
    """
    if is_pool or not np.ptp(weights):
        yield np.ones(len(weights), bool), group_scores(len(weights))
        return
    scores, of_scores = tail_strata(len(weights))
    for own, theirs in zip(np.unique(weights), np.unique(of_scores), strict=True):
        yield weights == own, scores[of_scores == theirs]


def site_scores(
    weights: np.ndarray,
    combination: np.ndarray,
    names: Sequence[str],
    sites: int,
    seed: int,
    correlated: bool,
) -> np.ndarray:
    """Return the site term's standard normal draws, with axes (IMT, site, realization).

    They are independent between sites. Between IMTs they have the correlation of California's
    site-specific terms. Among the realizations of one ``combination`` of alternatives, they keep
    their ranks and move onto evenly spread scores. The smallest combinations share one set.
    """
    between = correlation.matrix({}, "station", names) if correlated else np.eye(len(names))
    generator = np.random.default_rng([seed, _STREAM])
    scores = correlated_noise(between, (sites, len(weights)), generator)
    group = np.where(is_pooled(combination), -1, combination)
    for one in np.unique(group):
        members = np.flatnonzero(group == one)
        for alike, values in _exchangeable(weights[members], is_pool=one < 0):
            ranks = scores[..., members[alike]].argsort(axis=-1).argsort(axis=-1)
            scores[..., members[alike]] = values[ranks]
    scores -= (scores @ weights)[..., None]  # only the shared scores have unequal weights
    sd = np.sqrt(scores**2 @ weights)[..., None]
    return (scores / np.where(sd > 0, sd, 1)).astype(np.float32)
