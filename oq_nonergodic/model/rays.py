"""Exact lengths of rays through square cells of longitude and latitude.

A ray is straight in longitude and latitude, takes the short way round the globe, and has its
pieces scaled to add up to a given length. Cell edges lie on multiples of the cell size.
"""

import numpy as np

from oq_nonergodic.geometry import wrap

#: In cells. It puts a ray that runs along an edge into the cell to its north or east.
_NUDGE = 1e-9
_CHUNK = 2_000_000


def cell_key(column: np.ndarray, row: np.ndarray, size: float) -> np.ndarray:
    """Number the cell whose south-west corner is (column * size, row * size)."""
    columns = round(360 / size)
    return row.astype(np.int64) * columns + column.astype(np.int64) % columns


def cell_position(key: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the column, from 0 eastward of Greenwich, and the row of numbered cells."""
    row, column = np.divmod(key, round(360 / size))
    return column, row


def cell_centre(key: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude and latitude of the middle of numbered cells."""
    column, row = cell_position(key, size)
    return wrap((column + 0.5) * size), (row + 0.5) * size


def _crossings(start: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the fractions of each ray at which it meets an edge, padded with ones."""
    first = np.floor(np.minimum(start, start + change)) + 1
    edges = first[:, None] + np.arange(int(np.abs(change).max()) + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        fractions = (edges - start[:, None]) / change[:, None]
    return np.where((fractions > 0) & (fractions < 1), fractions, 1.0)


def _pieces(x: np.ndarray, y: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> list[np.ndarray]:
    """Return each piece's ray, column, row and share of its ray, from positions in cells."""
    ends = np.tile([0.0, 1.0], (len(x), 1))
    cuts = np.sort(np.hstack([ends, _crossings(x, dx), _crossings(y, dy)]), axis=1)
    shares = np.diff(cuts, axis=1)
    ray, piece = np.nonzero(shares > 1e-12)
    share = shares[ray, piece]
    middle = cuts[ray, piece] + share / 2
    column = np.floor(x[ray] + middle * dx[ray] + _NUDGE)
    row = np.floor(y[ray] + middle * dy[ray] + _NUDGE)
    return [ray, column, row, share]


def trace(
    start: tuple[np.ndarray, np.ndarray],
    end: tuple[np.ndarray, np.ndarray],
    length: np.ndarray,
    size: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut rays, given by (lon, lat) at both ends, at the cell edges.

    Returns, for every piece in order of the rays: its ray, its cell's key, and its length.
    """
    x, y = start[0] / size, start[1] / size
    dx, dy = wrap(end[0] - start[0]) / size, (end[1] - start[1]) / size
    step = max(1, _CHUNK // int(np.abs(dx).max() + np.abs(dy).max() + 4))
    chunks = []
    for first in range(0, len(x), step):
        part = slice(first, first + step)
        ray, column, row, share = _pieces(x[part], y[part], dx[part], dy[part])
        chunks.append((ray + first, cell_key(column, row, size), share * length[part][ray]))
    rays, keys, lengths = map(np.concatenate, zip(*chunks, strict=True))
    return rays, keys, lengths


def squared_lengths(
    start: tuple[np.ndarray, np.ndarray],
    end: tuple[np.ndarray, np.ndarray],
    length: np.ndarray,
    size: float,
) -> np.ndarray:
    """Return each ray's sum of its pieces' squared lengths: its variance, for cells of unit sd."""
    ray, _, pieces = trace(start, end, length, size)
    return np.bincount(ray, pieces**2, len(length))
