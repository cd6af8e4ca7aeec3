"""Whether bodies overlap, told from their boundaries alone.

Where neighbours lie on opposite sides of every shared facet, the number of cells over a point is
the winding number of the boundary. Two bodies overlap if that number is 2 or more just inside a
boundary facet, or if their boundaries cross.
"""

from collections.abc import Iterator

import numpy as np

from firedarcy.mesh.arrays import search_tree
from firedarcy.mesh.simplices import barycentric

#: A place on a facet that no symmetry of a mesh puts under an edge of another.
_SPOT = np.array([2**0.5, 3**0.5, np.pi / 2])
#: The least distance that round-off does not decide, as a share of the largest coordinate.
_RESOLVED = 1e-13
_BRANCHES = 4
_BATCH = 2**15  # pairs of boxes, which bounds the memory


def covered_twice(corners: np.ndarray, chosen: np.ndarray, depth: float) -> np.ndarray:
    """Return those of the chosen facets that have another cell just inside them.

    Args:
        corners: For each boundary facet, its vertices and then the last vertex of its cell.
        chosen: The facets to look at.
        depth: How far inside to look, as a share of the cell's height.
    """
    d, noise = corners.shape[2], _RESOLVED * np.abs(corners).max()
    corners = corners - corners[0, 0]
    facets, normals = corners[:, :d], _normals(corners)
    heights = np.einsum("fk,fk->f", normals, facets[:, 0] - corners[:, d])
    chosen = chosen[depth * heights[chosen] > noise]
    spots = np.append((1 - depth) * _SPOT[:d] / _SPOT[:d].sum(), depth) @ corners[chosen]

    # A ray along the last axis leaves one more cell than it enters for each cell over its start.
    level = np.flatnonzero(normals[:, -1])
    low, high = facets[level].min(axis=1), facets[level].max(axis=1)
    low[:, -1] = -np.inf
    winding = np.zeros(len(chosen))
    for ray, facet in box_pairs((spots, spots), (low, high), axes=d - 1):
        facet = level[facet]
        arms = facets[facet] - spots[ray, None]
        if d == 2:
            under = (arms[:, 0, 0] > 0) != (arms[:, 1, 0] > 0)
        else:
            x, y = arms[..., 0], arms[..., 1]
            turns = x * np.roll(y, 1, axis=1) - y * np.roll(x, 1, axis=1)
            under = (turns > 0).all(axis=1) | (turns < 0).all(axis=1)
        upward = np.sign(normals[facet, -1])
        ahead = upward * np.einsum("pk,pk->p", normals[facet], arms[:, 0]) > 0
        np.add.at(winding, ray[under & ahead], upward[under & ahead])
    return chosen[winding > 1]


def crossing_depths(corners: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return how far an edge of the boundary passes through each facet, or 0.

    The depth is the least of the distances from the edge's ends to the facet and from the
    crossing to the facet's rim, in the barycentric coordinates of the facet's cell.

    Args:
        corners: As for :func:`covered_twice`.
        facets: The numbers of the facets' vertices, equal for vertices at one place.
    """
    d = corners.shape[2]
    boxes = corners[:, :d].min(axis=1), corners[:, :d].max(axis=1)
    depths = np.zeros(len(corners))
    for own, other in box_pairs(boxes, boxes, axes=d):
        apart = np.ones(len(own), dtype=bool)
        for mine in facets[own].T:
            for theirs in facets[other].T:
                apart &= mine != theirs
        own, other = own[apart], other[apart]
        weights = barycentric(corners[own], corners[other, :d])
        for first, second in zip(*np.triu_indices(d, 1), strict=True):
            through = np.flatnonzero(weights[:, first, d] * weights[:, second, d] < 0)
            a, b = weights[through, first], weights[through, second]
            crossing = a + a[:, d:] / (a[:, d:] - b[:, d:]) * (b - a)
            crossing[:, d] = np.minimum(np.abs(a[:, d]), np.abs(b[:, d]))
            np.maximum.at(depths, own[through], crossing.min(axis=1))
    return depths


def box_pairs(
    first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray], *, axes: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield in batches the pairs of boxes that meet, of two sets of low and high corners.

    Each set becomes a tree of bounding boxes, grouped by their places along the first ``axes``.
    """
    if len(first[0]) == 0 or len(second[0]) == 0:
        return
    height = int(np.log(max(len(first[0]), len(second[0]))) / np.log(_BRANCHES)) + 1
    (order_a, tree_a), (order_b, tree_b) = (
        _tree(*boxes, axes, height) for boxes in (first, second)
    )
    pending = [(0, np.zeros(1, dtype=int), np.zeros(1, dtype=int))]
    while pending:
        level, a, b = pending.pop()
        if level == height:
            yield order_a[a], order_b[b]
            continue
        meet = np.ones((_BRANCHES, _BRANCHES, len(a)), dtype=bool)
        for low_a, high_a, low_b, high_b in zip(*tree_a[level], *tree_b[level], strict=True):
            meet &= low_a.take(a, axis=1)[:, None] <= high_b.take(b, axis=1)
            meet &= high_a.take(a, axis=1)[:, None] >= low_b.take(b, axis=1)
        i, j, pair = np.nonzero(meet)
        a, b = a[pair] * _BRANCHES + i, b[pair] * _BRANCHES + j
        pending += [
            (level + 1, a[k : k + _BATCH], b[k : k + _BATCH]) for k in range(0, len(a), _BATCH)
        ]


def _tree(low: np.ndarray, high: np.ndarray, axes: int, height: int) -> tuple[np.ndarray, list]:
    """Return the order of the leaves, and from the root down the boxes as [axis, child, parent]."""
    order = search_tree(low[:, :axes] + high[:, :axes]).indices
    low, high, levels = low[order].T, high[order].T, []
    for _ in range(height):
        # NaN fills the last group, and meets nothing.
        spare = ((0, 0), (0, -low.shape[1] % _BRANCHES))
        low, high = (
            np.pad(ends, spare, constant_values=np.nan).reshape(len(ends), -1, _BRANCHES)
            for ends in (low, high)
        )
        levels.append([ends.transpose(0, 2, 1).copy() for ends in (low, high)])
        low, high = np.fmin.reduce(low, axis=2), np.fmax.reduce(high, axis=2)
    return order, levels[::-1]


def _normals(corners: np.ndarray) -> np.ndarray:
    """The outward unit normal of each facet."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        normals = edges[:, 0, ::-1] * [1, -1]
    else:
        normals = np.cross(edges[:, 0], edges[:, 1])
    inward = np.sign(np.einsum("fk,fk->f", normals, edges[:, -1]))
    return normals * (-inward / np.linalg.norm(normals, axis=1))[:, None]
