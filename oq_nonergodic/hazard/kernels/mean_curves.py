"""The disaggregation's kernel: each rupture's mean rate of exceedance over many branches.

On branches k of weight w_k and ln median m_k, a rupture exceeds the ln level x at the rate

    sum_k w_k f(Q(epsilon_k)),    epsilon_k = (x - m_k) / sigma,

where Q is the truncated normal's survival function. f(Q) is the rupture's rate times Q, or for
probabilities p_n of n occurrences, -ln sum_n p_n (1 - Q)^n over the investigation time.

The ln levels are evenly spaced. With many branches, their medians are first replaced by a regular
grid of nodes: each branch's weight is divided among its three nearest nodes, in a way that keeps
the mean and variance of the medians. A whole number of nodes spans one step between levels, so the
same few values of epsilon recur at every level, and f(Q) is evaluated only once for each.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

from oq_nonergodic.hazard.contributions import LEVEL_STEP

#: The table of Q has this many entries for each sigma, out to this many sigmas from the median.
_PER_SIGMA, _TAIL = 512, 8.0
#: There are at least this many nodes for each sigma, and twice as many below this truncation level,
#: where truncation puts a sharp kink in Q.
_NODES_PER_SIGMA, _SHARP_KINK = 6, 4.5


class BinnedRuptures(NamedTuple):
    """How often ruptures occur, and the rows of the sums that their rates of exceedance go to.

    ``probabilities`` has axes (rupture, number of occurrences), and zeros for a Poissonian rupture.
    ``rate`` is a Poissonian rupture's annual rate. For any other it multiplies the logarithm in
    f(Q), and so is 1 over the investigation time. A rupture's curve is added to the rows ``target``
    of the sums, times ``factor``; both have axes (rupture, addend).
    """

    rate: np.ndarray
    probabilities: np.ndarray
    target: np.ndarray
    factor: np.ndarray


class Normals(NamedTuple):
    """Ln ``medians`` and ``weights`` with axes (rupture, branch), and each rupture's ``sigma``."""

    medians: np.ndarray
    sigma: np.ndarray
    weights: np.ndarray


@lru_cache(maxsize=4)
def _survival(truncation: float) -> np.ndarray:
    """Tabulate Q from the epsilon -`_TAIL` to `_TAIL`."""
    epsilon = np.arange(-_TAIL * _PER_SIGMA, _TAIL * _PER_SIGMA + 2) / _PER_SIGMA
    kept_mass = special.erf(truncation / math.sqrt(2))
    return np.clip((special.ndtr(-epsilon) - special.ndtr(-truncation)) / kept_mass, 0, 1)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _chances(
    out: np.ndarray, first: float, step: float, survival: np.ndarray, probabilities: np.ndarray
) -> None:
    """Fill ``out`` with f(Q) over the rate, at the epsilons ``first + step * position``."""
    for position in range(len(out)):
        place = min(max(first + step * position + _TAIL, 0.0), 2 * _TAIL) * _PER_SIGMA
        node = np.uint64(place)
        below, above = survival[node], survival[node + np.uint64(1)]
        out[position] = (below + (place - node) * (above - below)) * (
            place < 2 * _TAIL * _PER_SIGMA
        )
    total = 0.0
    for probability in probabilities:
        total += probability
    if total > 0:
        for position in range(len(out)):
            chance, any_of_count, some_exceed = np.float64(out[position]), 0.0, 0.0
            for count in range(1, len(probabilities)):
                any_of_count += chance * (1 - any_of_count)
                some_exceed += probabilities[count] * any_of_count
            out[position] = -math.log1p(-min(some_exceed / total, 1 - 1e-15))


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _directly(
    out: np.ndarray, normals: Normals, row: int, survival: np.ndarray, probabilities: np.ndarray
) -> None:
    """Add one rupture's curve to ``out[0]``, and that times epsilon to ``out[1]``."""
    medians, sigma, weights = normals
    chances, step = np.empty(out.shape[1], np.float32), LEVEL_STEP / sigma[row]
    for branch in range(medians.shape[1]):
        weight, first = weights[row, branch], -medians[row, branch] / sigma[row]
        if weight != 0:
            _chances(chances, first, step, survival, probabilities)
            for level in range(len(chances)):
                out[0, level] += weight * chances[level]
                out[1, level] += weight * chances[level] * (first + step * level)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _on_nodes(medians: np.ndarray, weights: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """Divide the branches' weights among nodes ``step`` apart, which descend from a top node.

    Returns the nodes' weights, and the top node's ln median.
    """
    low = high = medians[0]
    for median in medians:
        low, high = min(low, median), max(high, median)
    top = high + step
    shares = np.zeros(int((top - low) / step) + 3, np.float32)
    for branch in range(len(medians)):
        place = (top - medians[branch]) / step
        node = int(place + 0.5)
        offset = place - node
        shares[node - 1] += weights[branch] * offset * (offset - 1) / 2
        shares[node] += weights[branch] * (1 - offset * offset)
        shares[node + 1] += weights[branch] * offset * (offset + 1) / 2
    return shares, top


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _by_nodes(
    out: np.ndarray,
    normals: Normals,
    row: int,
    survival: np.ndarray,
    probabilities: np.ndarray,
    per_level: int,
) -> None:
    """Do as `_directly`, with ``per_level`` nodes from one level to the next."""
    levels, sigma = out.shape[1], normals.sigma[row]
    shares, top = _on_nodes(normals.medians[row], normals.weights[row], LEVEL_STEP / per_level)
    chances, step = np.empty(levels + len(shares) // per_level, np.float32), LEVEL_STEP / sigma
    for phase in range(per_level):
        # The nodes of one phase lie whole levels apart, so they share one row of epsilons.
        _chances(chances, step * phase / per_level - top / sigma, step, survival, probabilities)
        for node in range(phase, len(shares), per_level):
            share, shifted = shares[node], chances[node // per_level :]
            moment = np.float32(share * step * node / per_level)
            if share != 0:
                for level in range(levels):
                    out[0, level] += share * shifted[level]
                    out[1, level] += moment * shifted[level]
    for level in range(levels):
        out[1, level] += out[0, level] * (step * level - top / sigma)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _add(
    sums: np.ndarray,
    epsilons: np.ndarray,
    ruptures: BinnedRuptures,
    normals: Normals,
    survival: np.ndarray,
    nodes_per_level: int,
) -> None:
    rate, probabilities, target, factor = ruptures
    own = np.zeros((2, len(epsilons)), np.float32)
    for row in range(len(rate)):
        if nodes_per_level:
            _by_nodes(own, normals, row, survival, probabilities[row], nodes_per_level)
        else:
            _directly(own, normals, row, survival, probabilities[row])
        for addend in range(target.shape[1]):
            scale, into = rate[row] * factor[row, addend], target[row, addend]
            if scale != 0:
                for level in range(len(epsilons)):  # nodes overshoot at truncation's kink
                    sums[into, level] += scale * max(own[0, level], np.float32(0))
        for level in range(len(epsilons)):
            epsilons[level] += rate[row] * own[1, level] * (own[0, level] > 0)
            own[0, level] = own[1, level] = 0


def _nodes_per_level(normals: Normals, truncation: float) -> int:
    """Return the nodes needed between two levels, or 0 if there are too few branches to gain."""
    per_sigma = _NODES_PER_SIGMA * (2 if truncation < _SHARP_KINK else 1) / min(truncation, 1)
    count = math.ceil(per_sigma * LEVEL_STEP / normals.sigma.min())
    return count if 2 * count < normals.medians.shape[1] else 0


def add_rates(
    sums: np.ndarray,
    ruptures: BinnedRuptures,
    normals: Normals,
    first_level: float,
    truncation: float,
) -> np.ndarray:
    """Add to ``sums``, with axes (row, level), and return the sum of rate times epsilon by level.

    The ln levels rise from ``first_level`` by `LEVEL_STEP`.
    """
    sigma, epsilons = np.maximum(normals.sigma, 1e-9, dtype=float), np.zeros(sums.shape[1])
    # A median of zero, or any so far below the levels, exceeds none of them.
    medians = np.maximum(normals.medians - first_level, -20 * _TAIL, dtype=np.float32)
    if not (np.isfinite(sigma).all() and np.isfinite(medians).all()):
        raise ValueError("a median or a sigma is not finite")
    weights = np.ascontiguousarray(normals.weights, dtype=np.float32)
    normals = Normals(np.ascontiguousarray(medians), sigma, weights)
    truncation = max(truncation, 1e-9)
    nodes_per_level = _nodes_per_level(normals, truncation)
    _add(sums, epsilons, ruptures, normals, _survival(truncation), nodes_per_level)
    return epsilons
