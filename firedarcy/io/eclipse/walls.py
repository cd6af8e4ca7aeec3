"""Triangles on the walls between columns, which the cells on both sides share.

A wall spans two pillars, A and B, whose nodes are numbered downward. The top or the bottom of a
cell meets it in a line, from a node of A to a node of B. The lines of one side never cross each
other, and cut the wall into strips. At a fault the two sides have different lines, and a strip of
one side overlaps a strip of the other in a convex polygon, whose corners are nodes and crossings of
lines. Which lines cross follows from the nodes' numbers alone, so rounding cannot confuse it.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Walls:
    """The triangles on all walls.

    Attributes:
        triangles: Their vertices, which all turn as (A, the next node down A, B) does.
        strips: For each triangle, the given strip on side 0 and that on side 1; -1 for none.
        crossings: The two lines, as [crossing, side, A or B], that make each new vertex.
    """

    triangles: np.ndarray
    strips: np.ndarray
    crossings: np.ndarray


def triangulate_walls(
    walls: np.ndarray, sides: np.ndarray, strips: np.ndarray, ends: np.ndarray
) -> Walls:
    """Cut the walls into triangles, of which each lies in at most one strip of either side.

    Args:
        walls, sides: The wall of each strip, and its side of that wall, 0 or 1.
        strips: Their nodes, as [strip, top or bottom, A or B].
        ends: The first and the last nodes of the pillars, as [wall, first or last, A or B].
    """
    nodes = int(ends.max()) + 1
    left, right = (_Side(walls, strips, sides == side, ends) for side in (0, 1))
    on_left, on_right = _overlaps(left, right, nodes)
    owners = np.stack([left.owners[on_left], right.owners[on_right]], axis=1)
    filled = (owners >= 0).any(axis=1)
    on_left, on_right, owners = on_left[filled], on_right[filled], owners[filled]

    # Number the crossings of the left strip's top or bottom with the right strip's.
    lines = on_left[:, None, None] + [[0], [1]], on_right[:, None, None] + [[0, 1]]
    offsets = np.sign(left.lines[lines[0]] - right.lines[lines[1]]).astype(np.int8)
    crossed = offsets[..., 0] * offsets[..., 1] < 0
    keys, numbers = np.unique(
        (lines[0] * len(right.lines) + lines[1])[crossed], return_inverse=True
    )
    crossing = np.full(crossed.shape, -1)
    crossing[crossed] = nodes + numbers
    pairs = np.divmod(keys, len(right.lines))

    # A polygon ends in a run of nodes on each pillar, or short of the pillar in one crossing.
    first = np.maximum(left.lines[on_left], right.lines[on_right])
    last = np.minimum(left.lines[on_left + 1], right.lines[on_right + 1])
    tips = np.where(offsets[:, 0, 1] > 0, crossing[:, 0, 1, None], crossing[:, 1, 0, None])
    first, last = (np.where(first > last, tips, end) for end in (first, last))

    triangles, polygons = _zip(first, last)
    upper, lower = (np.flatnonzero(crossed[:, level, level]) for level in (0, 1))
    ears = (
        np.column_stack([first[upper], crossing[upper, 0, 0]]),
        np.column_stack([last[lower, ::-1], crossing[lower, 1, 1]]),
    )
    return Walls(
        np.concatenate([triangles, *ears]),
        owners[np.concatenate([polygons, upper, lower])],
        np.stack([left.lines[pairs[0]], right.lines[pairs[1]]], axis=1),
    )


def runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every (n, m) with 0 <= m < counts[n], in order, as two arrays."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


class _Side:
    """The lines on one side of all walls, in order of wall and depth, from end to end.

    Attributes:
        walls, lines: The wall of each line, and its two nodes.
        owners: The given strip below each line, or -1 where there is no cell.
    """

    def __init__(
        self, walls: np.ndarray, strips: np.ndarray, here: np.ndarray, ends: np.ndarray
    ) -> None:
        chosen = np.flatnonzero(here)
        lines = np.concatenate([strips[chosen], ends]).reshape(-1, 2)
        walls = np.concatenate([walls[chosen], np.arange(len(ends))]).repeat(2)
        keys = walls * 2 * (int(ends.max()) + 1) + lines.sum(axis=1)
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        self.walls, self.lines = walls[first], lines[first]
        top, bottom = places[: 2 * len(chosen)].reshape(-1, 2).T
        self.owners = np.full(len(first), -1)
        self.owners[top[top < bottom]] = chosen[top < bottom]


def _overlaps(left: _Side, right: _Side, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the top lines of each two strips that share some area."""
    tops = np.flatnonzero(left.walls[1:] == left.walls[:-1])
    ours, theirs = ((side.walls[:, None] * nodes + side.lines).T for side in (left, right))
    start = np.minimum(*(np.searchsorted(theirs[p], ours[p, tops], "right") for p in (0, 1))) - 1
    stop = np.maximum(*(np.searchsorted(theirs[p], ours[p, tops + 1]) for p in (0, 1)))
    rows, steps = runs(stop - start)
    return tops[rows], start[rows] + steps


def _zip(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill the space between a run of nodes on A and one on B, stepping down both at one pace.

    A goes first in a tie, so a plain strip is cut from the bottom of A to the top of B.

    Returns:
        The triangles, and the row that each came from.
    """
    m, n = (last - first).T
    a, b = first.T
    p, i = runs(m)
    down_a = [a[p] + i, a[p] + i + 1, b[p] + ((2 * i + 1) * n[p] + m[p] - 1) // (2 * m[p])]
    q, j = runs(n)
    down_b = [a[q] + ((2 * j + 1) * m[q] + n[q]) // (2 * n[q]), b[q] + j + 1, b[q] + j]
    return np.concatenate([down_a, down_b], axis=1).T, np.concatenate([p, q])
