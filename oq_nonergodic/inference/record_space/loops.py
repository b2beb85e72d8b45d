"""The compiled loops over pairs of records.

Each takes a product of kernels, x_i x_j A[event_i, event_j] B[station_i, station_j].
"""

from typing import NamedTuple

import numba
import numpy as np


class Rows(NamedTuple):
    """Each record's ``event``, ``station`` and covariate ``x``."""

    event: np.ndarray
    station: np.ndarray
    x: np.ndarray


@numba.njit(cache=True, nogil=True, fastmath=True)
def add_product(
    out: np.ndarray, a: np.ndarray, b: np.ndarray, rows: Rows, columns: Rows, only_lower: bool
) -> None:
    """Add the product to ``out``, or to its lower triangle."""
    event, station, x = columns
    for i in range(len(rows.x)):
        by_event, by_station, own, row = a[rows.event[i]], b[rows.station[i]], rows.x[i], out[i]
        for j in range(i + 1 if only_lower else len(x)):
            row[j] += own * x[j] * by_event[event[j]] * by_station[station[j]]


@numba.njit(cache=True, nogil=True, fastmath=True)
def trace_weights(lower: np.ndarray, other: np.ndarray, rows: Rows, size: int) -> np.ndarray:
    """Return G, such that tr(Q K) is the sum of G A, from the lower triangle of a symmetric Q.

    ``other`` is B. With events and stations swapped in ``rows``, it is A, and G goes with B.
    """
    event, station, x = rows
    weights = np.zeros((size, size))
    for i in range(len(x)):
        into, by_station, row = weights[event[i]], other[station[i]], lower[i]
        for j in range(i):
            into[event[j]] += 2 * x[i] * x[j] * row[j] * by_station[station[j]]
        into[event[i]] += x[i] * x[i] * row[i] * by_station[station[i]]
    return weights


@numba.njit(cache=True, nogil=True, fastmath=True)
def times_vector(
    a: np.ndarray, b: np.ndarray, rows: Rows, columns: Rows, vector: np.ndarray
) -> np.ndarray:
    """Return the product times a vector, at a cost of records by places, not of records squared."""
    by_event = np.zeros((a.shape[1], b.shape[0]))
    b_transposed = np.ascontiguousarray(b.T)
    for j in range(len(vector)):
        into, by_station = by_event[columns.event[j]], b_transposed[columns.station[j]]
        weight = columns.x[j] * vector[j]
        for station in range(len(into)):
            into[station] += weight * by_station[station]
    at_station = np.ascontiguousarray(by_event.T)
    result = np.empty(len(rows.x))
    for i in range(len(result)):
        near, summed, total = a[rows.event[i]], at_station[rows.station[i]], 0.0
        for event in range(len(near)):
            total += near[event] * summed[event]
        result[i] = rows.x[i] * total
    return result


@numba.njit(cache=True, nogil=True, fastmath=True)
def minus_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return -|point - other|, from axes (point, coordinate) and (coordinate, other).

    They go no lower than -60, since exp of less would be subnormal, and slow to multiply.
    """
    result = np.zeros((len(points), others.shape[1]), np.float32)
    for i in range(len(points)):
        row = result[i]
        for coordinate in range(len(others)):
            own, theirs = points[i, coordinate], others[coordinate]
            for j in range(len(row)):
                row[j] += (own - theirs[j]) * (own - theirs[j])
        for j in range(len(row)):
            row[j] = -min(np.sqrt(row[j]), np.float32(60))
    return result


@numba.njit(cache=True, nogil=True, fastmath=True)
def multiply_waves(
    out: np.ndarray, a: np.ndarray, b: np.ndarray, event: np.ndarray, station: np.ndarray
) -> None:
    """Fill ``out``, with axes (pair, part, wave), with complex products a[event] b[station].

    The parts are the real and the imaginary one. ``a`` and ``b`` have axes (part, level, wave).
    """
    for i in range(len(event)):
        a_real, a_imaginary, real = a[0, event[i]], a[1, event[i]], out[i, 0]
        b_real, b_imaginary, imaginary = b[0, station[i]], b[1, station[i]], out[i, 1]
        for j in range(len(real)):
            real[j] = a_real[j] * b_real[j] - a_imaginary[j] * b_imaginary[j]
        for j in range(len(real)):
            imaginary[j] = a_real[j] * b_imaginary[j] + a_imaginary[j] * b_real[j]
