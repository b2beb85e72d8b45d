"""The disaggregation's kernel: each rupture's mean rate of exceedance over many branches.

On branches k of weight w_k and ln median m_k, a rupture exceeds the ln level x at the rate

    sum_k w_k f(Q(epsilon_k)),    epsilon_k = (x - m_k) / sigma,

where Q is the truncated normal's survival function. f(Q) is the rupture's rate times Q, or for
probabilities p_n of n occurrences, -ln sum_n p_n (1 - Q)^n over the investigation time.

The ln levels are evenly spaced. With many branches, their medians are first replaced by a regular
grid of nodes: each branch's weight is divided among its three nearest nodes, in a way that keeps
the mean and variance of the medians. A whole number of nodes spans one step between levels, so the
same few values of epsilon recur at every level, and f(Q) is evaluated only once for each.

In an exact mean, the medians scatter about m_k as a normal with the sd s, which is not truncated. A
Poissonian rupture then takes the chance P of `exact_mean`, from the table that the run used.
Stein's lemma gives the mean of Q times epsilon as

    [(x - m_k) P + s^2 dP/dx] / sigma.

Any other rupture takes evenly spaced medians with normal weights, as if they were branches.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import special

from oq_nonergodic.hazard.contributions import LEVEL_STEP
from oq_nonergodic.hazard.kernels import exact_mean

#: The table of Q has this many entries for each sigma, out to this many sigmas from the median.
_PER_SIGMA, _TAIL = 512, 8.0
#: There are at least this many nodes for each sigma, and twice as many below this truncation level,
#: where truncation puts a sharp kink in Q.
_NODES_PER_SIGMA, _SHARP_KINK = 6, 4.5
#: The medians that stand for a normal reach this many of its sds to each side, and are at most so
#: many.
_REACH, _MOST_MEDIANS = 7.0, 401
#: An f(Q) that is within this share of a straight line counts as a Poissonian rupture's.
_STRAIGHT = 1e-4
#: At most so many medians are held at once.
_AT_ONCE = 2**21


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
    """Ln ``medians`` and ``weights`` with axes (rupture, branch), and each rupture's ``sigma``.

    ``epistemic_sd`` is each rupture's s. There is then only one branch.
    """

    medians: np.ndarray
    sigma: np.ndarray
    weights: np.ndarray
    epistemic_sd: np.ndarray | None = None


class _Columns(NamedTuple):
    """Branches with a sigma and an s of their own. All have axes (branch, rupture).

    The ln ``medians`` count from the first level.
    """

    medians: np.ndarray
    sigma: np.ndarray
    weights: np.ndarray
    epistemic_sd: np.ndarray


class _Truncated(NamedTuple):
    """A normal that is truncated at ``level``: the table of Q, then `exact_mean.tabulated`."""

    level: float
    survival: np.ndarray
    with_scatter: np.ndarray
    shares: int
    lowest: float
    per_unit: int
    sd: float


def _survival(truncation: float) -> np.ndarray:
    """Tabulate Q from the epsilon -`_TAIL` to `_TAIL`."""
    epsilon = np.arange(-_TAIL * _PER_SIGMA, _TAIL * _PER_SIGMA + 2) / _PER_SIGMA
    kept_mass = special.erf(truncation / math.sqrt(2))
    return np.clip((special.ndtr(-epsilon) - special.ndtr(-truncation)) / kept_mass, 0, 1)


@lru_cache(maxsize=4)
def _truncated(level: float) -> _Truncated:
    return _Truncated(level, _survival(level), *exact_mean.tabulated(level))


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
    out: np.ndarray,
    chances: np.ndarray,
    branch: tuple[float, float, float, float],
    normal: _Truncated,
    probabilities: np.ndarray,
) -> int:
    """Add one rupture's curve on one branch to ``out[0]``, and that times epsilon to ``out[1]``.

    Returns the number of levels that it reaches. ``chances`` is room for one value at each level.
    """
    median, sigma, weight, _ = branch
    first, step = -median / sigma, LEVEL_STEP / sigma
    count = max(int(min((min(normal.level, _TAIL) - first) / step + 1, len(chances))), 0)
    _chances(chances[:count], first, step, normal.survival, probabilities)
    for level in range(count):
        rate = np.float32(weight) * chances[level]
        out[0, level] += rate
        out[1, level] += rate * (np.float32(first) + np.float32(step) * np.float32(level))
    return count


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _with_scatter(
    out: np.ndarray, room: np.ndarray, branch: tuple[float, float, float, float], normal: _Truncated
) -> int:
    """Do as `_directly`, for a Poissonian rupture whose median scatters.

    ``room`` takes P at each level, and half the slope of ln P between the table's two entries.
    """
    (median, sigma, weight, scatter), single, one = branch, np.float32, np.uint32(1)
    total = math.sqrt((normal.sd * sigma) ** 2 + scatter**2)
    share, per_ln = normal.shares * scatter / total, normal.per_unit / total
    table, centre = normal.with_scatter, single(-normal.lowest * normal.per_unit)
    lower, upper, of_upper = np.uint32(share), np.uint32(share) + one, single(share - int(share))
    first, step = single(centre - median * per_ln), single(LEVEL_STEP * per_ln)
    count = max(int(min((table.shape[1] - 2.01 - first) / step + 1, out.shape[1])), 0)
    for level in range(count):
        place = max(first + step * single(level), single(0))
        node = np.uint32(place)
        before, after, part = table[lower, node], table[lower, node + one], place - single(node)
        before += of_upper * (table[upper, node] - before)
        after += of_upper * (table[upper, node + one] - after)
        room[0, level] = before + part * (after - before)
        room[1, level] = (after - before) / max(after + before, single(1e-30))
    start, rise = single(-median / sigma), single(LEVEL_STEP / sigma)
    of_slope = single(2 * scatter**2 * per_ln / sigma)
    for level in range(count):
        rate = single(weight) * room[0, level]
        out[0, level] += rate
        out[1, level] += rate * (start + rise * single(level) + of_slope * room[1, level])
    return count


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
    branches: tuple[np.ndarray, float, np.ndarray],
    survival: np.ndarray,
    probabilities: np.ndarray,
    per_level: int,
) -> None:
    """Do as `_directly` for many branches, with ``per_level`` nodes from one level to the next."""
    levels, (medians, sigma, weights) = out.shape[1], branches
    shares, top = _on_nodes(medians, weights, LEVEL_STEP / per_level)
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
def _move(
    own: np.ndarray, count: int, sums: np.ndarray, ruptures: BinnedRuptures, row: int
) -> None:
    """Move ``count`` levels of a rupture's curve to its rows, and epsilon to the last row."""
    rate, last = ruptures.rate[row], len(sums) - 1
    for level in range(count):  # nodes overshoot at truncation's kink
        own[0, level] = max(own[0, level], np.float32(0))
    for addend in range(ruptures.target.shape[1]):
        scale, into = rate * ruptures.factor[row, addend], ruptures.target[row, addend]
        if scale != 0:
            for level in range(count):
                sums[into, level] += scale * own[0, level]
    for level in range(count):
        sums[last, level] += rate * own[1, level] * (own[0, level] > 0)
    for level in range(count):
        own[0, level] = own[1, level] = 0


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _add_columns(
    sums: np.ndarray, ruptures: BinnedRuptures, columns: _Columns, normal: _Truncated
) -> None:
    own, chances = np.zeros((2, sums.shape[1]), np.float32), np.empty(sums.shape[1], np.float32)
    (medians, sigma, weights, scatter), room = columns, np.empty_like(own)
    for row in range(len(ruptures.rate)):
        count, probabilities = 0, ruptures.probabilities[row]
        for column in range(len(medians)):
            at = column, row
            branch = np.float64(medians[at]), np.float64(sigma[at]), weights[at], scatter[at]
            if weights[at] != 0 and scatter[at] > 0:
                count = max(count, _with_scatter(own, room, branch, normal))
            elif weights[at] != 0:
                count = max(count, _directly(own, chances, branch, normal, probabilities))
        _move(own, count, sums, ruptures, row)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _add_by_nodes(
    sums: np.ndarray,
    ruptures: BinnedRuptures,
    normals: Normals,
    survival: np.ndarray,
    per_level: int,
) -> None:
    own = np.zeros((2, sums.shape[1]), np.float32)
    for row in range(len(ruptures.rate)):
        branches = normals.medians[row], normals.sigma[row], normals.weights[row]
        _by_nodes(own, branches, survival, ruptures.probabilities[row], per_level)
        _move(own, own.shape[1], sums, ruptures, row)


def _nodes_per_level(normals: Normals, truncation: float) -> int:
    """Return the nodes needed between two levels, or 0 if there are too few branches to gain."""
    per_sigma = _NODES_PER_SIGMA * (2 if truncation < _SHARP_KINK else 1) / min(truncation, 1)
    count = math.ceil(per_sigma * LEVEL_STEP / normals.sigma.min())
    return count if 2 * count < normals.medians.shape[1] else 0


def _checked(normals: Normals, first_level: float) -> Normals:
    """Return normals in the kernels' types, with the medians counted from the first level."""
    sigma = np.maximum(normals.sigma, 1e-9, dtype=float)
    # A median of zero, or any so far below the levels, exceeds none of them.
    medians = np.maximum(normals.medians - first_level, -20 * _TAIL, dtype=np.float32)
    scatter = 0 if normals.epistemic_sd is None else normals.epistemic_sd
    if not (np.isfinite(sigma + scatter).all() and np.isfinite(medians).all()):
        raise ValueError("a median or a sigma is not finite")
    weights = np.ascontiguousarray(normals.weights, dtype=np.float32)
    return Normals(np.ascontiguousarray(medians), sigma, weights, normals.epistemic_sd)


def _side_by_side(several: list[Normals]) -> _Columns:
    shape = len(_Columns._fields), sum(one.medians.shape[1] for one in several)
    columns, start = np.zeros((*shape, len(several[0].sigma)), np.float32), 0
    for one in several:
        own = _Columns(*columns[:, start : (start := start + one.medians.shape[1])])
        own.medians[:], own.sigma[:], own.weights[:] = one.medians.T, one.sigma, one.weights.T
        if one.epistemic_sd is not None:
            own.epistemic_sd[:] = one.epistemic_sd
    return _Columns(*columns)


def _sums(
    shape: tuple[int, int], ruptures: BinnedRuptures, several: Iterable[Normals], truncation: float
) -> np.ndarray:
    """Return the sums, with those of epsilon in their last row.

    Branches that gain nothing from nodes, such as one for each backbone, are added up for each
    rupture before that goes to its rows.
    """
    sums, normal, waiting = np.zeros(shape), _truncated(truncation), list[Normals]()
    for normals in several:
        if per_level := _nodes_per_level(normals, truncation):
            _add_by_nodes(sums, ruptures, normals, normal.survival, per_level)
        else:
            waiting.append(normals)
        if sum(one.medians.size for one in waiting) > _AT_ONCE:
            _add_columns(sums, ruptures, _side_by_side(waiting), normal)
            waiting = []
    if waiting:
        _add_columns(sums, ruptures, _side_by_side(waiting), normal)
    return sums


def _as_branches(normals: Normals, truncation: float) -> Normals:
    """Return evenly spaced medians with normal weights, in the place of an ``epistemic_sd``."""
    if normals.epistemic_sd is None:
        return normals
    widest = max((normals.epistemic_sd / normals.sigma).max(), 0.5)
    per_sd = _NODES_PER_SIGMA * widest / min(truncation, 1)
    scores = np.linspace(-_REACH, _REACH, min(math.ceil(2 * _REACH * per_sd), _MOST_MEDIANS))
    density = np.exp(-(scores**2) / 2)
    medians = normals.medians + np.outer(normals.epistemic_sd, scores)
    return _checked(Normals(medians, normals.sigma, normals.weights * density / density.sum()), 0)


def _straightened(ruptures: BinnedRuptures) -> BinnedRuptures:
    """Make those ruptures Poissonian whose f(Q) is all but straight, as a rare one's is."""
    probabilities = ruptures.probabilities
    if not probabilities.size:
        return ruptures
    counts, total = np.arange(probabilities.shape[1]), probabilities.sum(axis=1)
    mean, pairs = (probabilities @ n for n in (counts, counts * (counts - 1)))
    is_straight = (total > 0) & (mean**2 + pairs <= 2 * _STRAIGHT * mean)
    rate = ruptures.rate * np.where(is_straight, mean / np.where(total > 0, total, 1), 1)
    return ruptures._replace(rate=rate, probabilities=probabilities * ~is_straight[:, None])


def _of_rows(arrays: Iterable[np.ndarray | None], rows: Any) -> list[Any]:
    return [None if one is None else one[rows] for one in arrays]


def _sums_of_both_kinds(
    shape: tuple[int, int], ruptures: BinnedRuptures, several: Iterable[Normals], truncation: float
) -> np.ndarray:
    """Do as `_sums`, where some ruptures are not Poissonian."""
    is_curved, sums = ruptures.probabilities.any(axis=1), np.zeros(shape)
    curved, straight = (BinnedRuptures(*_of_rows(ruptures, r)) for r in (is_curved, ~is_curved))
    for normals in several:
        branches = _as_branches(Normals(*_of_rows(normals, is_curved)), truncation)
        sums += _sums(shape, curved, [branches], truncation)
        if not is_curved.all():
            sums += _sums(shape, straight, [Normals(*_of_rows(normals, ~is_curved))], truncation)
    return sums


def add_rates(
    sums: np.ndarray,
    ruptures: BinnedRuptures,
    several: Iterable[Normals],
    first_level: float,
    truncation: float,
) -> np.ndarray:
    """Add to ``sums``, with axes (row, level), and return the sum of rate times epsilon by level.

    The ln levels rise from ``first_level`` by `LEVEL_STEP`.
    """
    ruptures, truncation = _straightened(ruptures), max(truncation, 1e-9)
    checked = (_checked(one, first_level) for one in several if one.weights.any())
    summed = _sums_of_both_kinds if ruptures.probabilities.any() else _sums
    added = summed((len(sums) + 1, sums.shape[1]), ruptures, checked, truncation)
    sums += added[:-1]
    return added[-1]
