"""Piecewise linear fields on triangles: cut from tetrahedra, and sampled on a grid.

A field is an array (cells, vertices of a cell, columns). Its first columns are the coordinates.
"""

import numpy as np

# By the number of vertices under the plane, which come first: the edges cut by each triangle.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def cut(field: np.ndarray, axis: int, position: float, *, from_above: bool = True) -> np.ndarray:
    """Return the field on the plane where coordinate ``axis`` is ``position``, less that column.

    Where the plane holds facets, ``from_above`` says which side's cells give the values.
    """
    height = field[:, :, axis] - position
    if not from_above:
        height = -height
    rounding = 16 * np.finfo(float).eps * np.abs(field[:, :, axis]).max(axis=1, keepdims=True)
    height[np.abs(height) <= rounding] = 0
    under = np.count_nonzero(height <= 0, axis=1)
    pieces = []
    for count, triangles in _CUT_EDGES.items():
        cells = np.flatnonzero(under == count)[:, None]
        order = np.argsort(height[cells[:, 0]], axis=1)
        for edges in triangles:
            low, high = (order[:, ends] for ends in np.transpose(edges))
            share = height[cells, low] / (height[cells, low] - height[cells, high])
            start = field[cells, low]
            pieces.append(start + share[:, :, None] * (field[cells, high] - start))
    section = np.delete(np.concatenate(pieces), axis, axis=2)
    return section[_doubled_areas(section) != 0]


def sample(field: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the values at the points of a grid, as (y, x, columns), with NaN off the triangles.

    Filling each triangle row by row needs no valid triangulation and no search tree, so slits,
    slivers and strongly graded meshes cost nothing extra.
    """
    field = field[_doubled_areas(field) != 0]
    cell, row = _covered(y, field[:, :, 1].min(axis=1), field[:, :, 1].max(axis=1))
    start, end = field[cell], np.roll(field[cell], 1, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (y[row, None] - start[:, :, 1]) / (end - start)[:, :, 1]
        crossings = start + share[:, :, None] * (end - start)
    crosses = (share >= 0) & (share <= 1)
    spans = np.arange(len(cell))
    left = crossings[spans, np.where(crosses, crossings[:, :, 0], np.inf).argmin(axis=1)]
    right = crossings[spans, np.where(crosses, crossings[:, :, 0], -np.inf).argmax(axis=1)]

    span, column = _covered(x, left[:, 0], right[:, 0])
    left, step = left[span], (right - left)[span]
    share = (x[column] - left[:, 0]) / np.where(step[:, 0] > 0, step[:, 0], 1)
    grid = np.full((len(y), len(x), field.shape[2] - 2), np.nan)
    grid[row[span], column] = (left + share[:, None] * step)[:, 2:]
    return grid


def _covered(ticks: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair (interval, tick) for which the tick lies in the interval."""
    first = np.searchsorted(ticks, low, side="left")
    counts = np.searchsorted(ticks, high, side="right") - first
    interval = np.repeat(np.arange(len(low)), counts)
    return interval, np.arange(len(interval)) + (first + counts - np.cumsum(counts))[interval]


def _doubled_areas(field: np.ndarray) -> np.ndarray:
    one, other = field[:, 1, :2] - field[:, 0, :2], field[:, 2, :2] - field[:, 0, :2]
    return one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]
