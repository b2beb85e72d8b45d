"""Adding up ruptures' rates of exceedance over many branches, at evenly spaced ln levels.

On branches k of weight w_k and ln median m_k, a rupture exceeds the ln level x at the rate

    sum_k w_k f(Q(epsilon_k)),    epsilon_k = (x - m_k) / sigma,

where Q is the truncated normal's survival function. f(Q) is the rupture's rate times Q, or for
probabilities p_n of n occurrences, -ln sum_n p_n (1 - Q)^n over the investigation time.

Many medians are first shared among nodes half a level apart, each among its three nearest so that
its mean and variance are kept. Then f(Q) is needed at only one row of epsilons for all the levels.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

from oq_nonergodic.engine.results.contributions import LEVEL_STEP

#: Q is tabulated so finely, within so many sigmas of the median.
_PER_SIGMA, _TAIL = 512, 8.0
_NODE_STEP = LEVEL_STEP / 2
#: Nodes serve from so many medians, where sigma and the truncation span at least so many nodes.
_FEWEST_MEDIANS, _FEWEST_NODES = 5, 4


class Ruptures(NamedTuple):
    """How often ruptures occur, and where their rates of exceedance go.

    ``probabilities`` has axes (rupture, number of occurrences), and zeros for a Poissonian rupture.
    For the others, ``rate`` is what multiplies the logarithm. A rupture's curve is added to the
    rows ``target`` of the sums, times ``factor``; both have axes (rupture, addend).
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


@numba.njit(cache=True, fastmath=True, inline="always")
def _spread(sums: np.ndarray, curve: np.ndarray, ruptures: Ruptures, row: int) -> None:
    """Add a rupture's curve to its rows of the sums."""
    for addend in range(ruptures.target.shape[1]):
        factor = ruptures.rate[row] * ruptures.factor[row, addend]
        if factor != 0:
            target = ruptures.target[row, addend]
            for level in range(len(curve)):
                sums[target, level] += factor * curve[level]


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _add_directly(
    sums: np.ndarray, epsilons: np.ndarray, ruptures: Ruptures, normals: Normals, table: np.ndarray
) -> None:
    medians, sigma, weights = normals
    curve, chances = np.empty(len(epsilons)), np.empty(len(epsilons), dtype=np.float32)
    for row in range(len(sigma)):
        curve[:] = 0
        for branch in range(medians.shape[1]):
            weight = weights[row, branch]
            if weight == 0:
                continue
            first, step = -medians[row, branch] / sigma[row], LEVEL_STEP / sigma[row]
            _chances(chances, first, step, table, ruptures.probabilities[row])
            rate = ruptures.rate[row] * weight
            for level in range(len(curve)):
                curve[level] += weight * chances[level]
                epsilons[level] += rate * chances[level] * (first + step * level)
        _spread(sums, curve, ruptures, row)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _add_by_nodes(
    sums: np.ndarray, epsilons: np.ndarray, ruptures: Ruptures, normals: Normals, table: np.ndarray
) -> None:
    medians, sigma, weights = normals
    levels = len(epsilons)
    curve, sum_of = np.empty(levels), np.empty((2, levels), dtype=np.float32)
    for row in range(len(sigma)):
        # The nodes count down from the highest median, so that epsilon rises with node and level.
        top, step = medians[row].max() + _NODE_STEP, _NODE_STEP / sigma[row]
        on_nodes = np.zeros(int((top - medians[row].min()) / _NODE_STEP) + 3, dtype=np.float32)
        for branch in range(medians.shape[1]):
            place, weight = (top - medians[row, branch]) / _NODE_STEP, weights[row, branch]
            node = int(place + 0.5)
            offset = place - node
            on_nodes[node - 1] += weight * offset * (offset - 1) / 2
            on_nodes[node] += weight * (1 - offset * offset)
            on_nodes[node + 1] += weight * offset * (offset + 1) / 2
        # A level and a node have the epsilon of position level + node // 2, in the node's parity.
        chances = np.empty(levels + len(on_nodes) // 2, dtype=np.float32)
        sum_of[:] = 0
        for parity in range(2):
            first = -top / sigma[row] + parity * step
            _chances(chances, first, 2 * step, table, ruptures.probabilities[row])
            for node in range(parity, len(on_nodes), 2):
                share = on_nodes[node]
                if share != 0:
                    moment, shifted = share * np.float32(node), chances[node // 2 :]
                    for level in range(levels):
                        sum_of[0, level] += share * shifted[level]
                        sum_of[1, level] += moment * shifted[level]
        for level in range(levels):
            curve[level] = max(sum_of[0, level], 0)
            at_top = 2 * step * level - top / sigma[row]
            moment = at_top * sum_of[0, level] + step * sum_of[1, level]
            epsilons[level] += ruptures.rate[row] * moment * (curve[level] > 0)
        _spread(sums, curve, ruptures, row)


def add_rates(
    sums: np.ndarray, ruptures: Ruptures, normals: Normals, first_level: float, truncation: float
) -> np.ndarray:
    """Add to ``sums``, with axes (row, level), and return the sum of rate times epsilon by level.

    The ln levels rise from ``first_level`` by `LEVEL_STEP`.
    """
    sigma, epsilons = np.maximum(normals.sigma, 1e-9, dtype=float), np.zeros(sums.shape[1])
    # A median of zero, or any so far below the levels, exceeds none of them.
    medians = np.maximum(normals.medians - first_level, -20 * _TAIL, dtype=np.float32)
    if not (np.isfinite(sigma).all() and np.isfinite(medians).all()):
        raise ValueError("a median or a sigma is not finite")
    is_smooth = sigma.min() * min(truncation, 1) >= _FEWEST_NODES * _NODE_STEP
    add = _add_by_nodes if is_smooth and medians.shape[1] >= _FEWEST_MEDIANS else _add_directly
    weights = np.ascontiguousarray(normals.weights, dtype=np.float32)
    relative = Normals(np.ascontiguousarray(medians), sigma, weights)
    add(sums, epsilons, ruptures, relative, _survival(max(truncation, 1e-9)))
    return epsilons
