"""Qhull's Delaunay triangles, made to follow the lines of a map."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.spatial import Delaunay

from firedarcy.io.maps.linework import Faces, Linework
from firedarcy.mesh import place
from firedarcy.mesh.arrays import determinants, facets_of, find_rows, search_tree
from firedarcy.support.errors import InvalidProblemError

_MOST_PASSES = 5
_SWEEPS = 4
# How near a free point may be to a line or a well, in lengths of the edges there.
_CLEARANCE = 0.5
# Round the unit square. Rounding would leave flat cells along straight parts of a convex hull.
_FRAME = np.array([[-1.0, -1], [2, -1], [2, 2], [-1, 2]])


@dataclass(frozen=True)
class Triangles:
    """A mesh of the faces of a map.

    Attributes:
        faces: The face of each cell.
        edges: The edges that lie on segments.
        segments: The segment of each of those.
    """

    points: np.ndarray
    cells: np.ndarray
    faces: np.ndarray
    edges: np.ndarray
    segments: np.ndarray


def join_vertices(work: Linework, free: np.ndarray, faces: Faces) -> Triangles:
    """Fill the faces with triangles that have every segment and mark among their sides."""
    origin, scale = work.points.min(axis=0), np.ptp(work.points, axis=0).max()
    fixed, free = (work.points - origin) / scale, (free - origin) / scale
    edges = work.segments

    points = np.concatenate([fixed, _FRAME, _clear_of(free, fixed, edges, _CLEARANCE)])
    movable = slice(len(fixed) + len(_FRAME), len(points))
    points, cells, *_ = _conforming(points, edges)
    free = _clear_of(_smoothed(points, cells, movable), fixed, edges, _CLEARANCE / 2)
    points = np.concatenate([fixed, _FRAME, free])
    points, cells, edges, segments, lost = _conforming(points, edges)
    # Two lines at a very small angle can keep splitting each other.
    for a, b in edges[lost]:
        _flip_until_joined(points, cells, a, b)
    lost = find_rows(edges, facets_of(cells).reshape(-1, 2)) < 0

    points = np.concatenate([work.points, origin + scale * points[len(fixed) :]])
    centroids = shapely.STRtree(shapely.points(points[cells].mean(axis=1)))
    face, inside = centroids.query(faces.polygons, "contains")
    cells = cells[inside]
    # An edge of a line may lie just outside the outline.
    present = find_rows(edges, facets_of(cells).reshape(-1, 2)) >= 0
    areas, expected = determinants(points, cells) / 2, shapely.area(faces.polygons)
    wrong = ~np.isclose(np.bincount(face, abs(areas), len(expected)), expected, 1e-6, 0)
    wrong[face[areas <= 0]] = True
    if lost.any() or wrong.any():
        where = place(points[edges[lost][0, 0]] if lost.any() else faces.points[wrong][0])
        raise InvalidProblemError(f"The map is too crowded round {where}. Simplify it there.")
    return Triangles(points, cells, face, edges[present], segments[present])


def _clear_of(free: np.ndarray, fixed: np.ndarray, edges: np.ndarray, share: float) -> np.ndarray:
    """The free points that keep a share of the local size from the fixed ones and their edges."""
    lengths, tree = _lengths(fixed, edges), search_tree(free)
    sizes = np.full(len(fixed), np.inf)
    np.minimum.at(sizes, edges, lengths[:, None])
    lone = np.isinf(sizes)
    # In a mesh of equal triangles, the third nearest vertex is about one edge away.
    sizes[lone] = tree.query(fixed[lone], k=[3])[0][:, 0]
    centres = np.concatenate([fixed, fixed[edges].mean(axis=1)])
    within = tree.query_ball_point(centres, share * np.append(sizes, lengths))
    return np.delete(free, np.concatenate([[], *within]).astype(int), axis=0)


def _smoothed(points: np.ndarray, cells: np.ndarray, movable: slice) -> np.ndarray:
    """The movable points, each drawn to the mean of its neighbours."""
    pairs = cells.ravel(), np.roll(cells, 1, axis=1).ravel()
    neighbours = coo_array((np.ones(cells.size), pairs), (len(points),) * 2).tocsr()[movable]
    points = points.copy()
    for _ in range(_SWEEPS):
        points[movable] = neighbours @ points / neighbours.sum(axis=1)[:, None]
    return points[movable]


def _conforming(points: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Split the edges until all are in the Delaunay triangulation, or the passes run out.

    Returns the points, the cells, the edges, the given edge of each, and which are still lost.
    """
    parents = np.arange(len(edges))
    for remaining in reversed(range(_MOST_PASSES)):
        cells = Delaunay(points).simplices
        lost = find_rows(edges, facets_of(cells).reshape(-1, 2)) < 0
        if not lost.any() or not remaining:
            break
        # A split opposite the vertex that is in the way gives a sliver right angles.
        (a, b), lengths = edges[lost].T, _lengths(points, edges[lost])
        nearest = search_tree(points).query((points[a] + points[b]) / 2)[1]
        along, offset = (points[b] - points[a]) / lengths[:, None], points[nearest] - points[a]
        foot = np.einsum("ek,ek->e", along, offset)
        gap = np.linalg.norm(offset - foot[:, None] * along, axis=1)
        margin = np.where((nearest == a) | (nearest == b), lengths / 2, gap.clip(max=lengths / 2))
        new = len(points) + np.arange(len(a))
        splits = points[a] + foot.clip(margin, lengths - margin)[:, None] * along
        points = np.concatenate([points, splits])
        edges = np.concatenate([edges[~lost], np.c_[a, new], np.c_[new, b]])
        parents = np.concatenate([parents[~lost], parents[lost], parents[lost]])
    return points, cells, edges, parents, lost


def _flip_until_joined(points: np.ndarray, cells: np.ndarray, a: int, b: int) -> None:
    """Swap the diagonals that cross the line from a to b, in place, until none does."""

    def turn(i: Any, j: Any, k: Any) -> np.ndarray:
        u, v = points[j] - points[i], points[k] - points[i]
        return np.sign(u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0])

    def cross(i: Any, j: Any, k: Any, m: Any) -> np.ndarray:
        return (turn(i, j, k) * turn(i, j, m) < 0) & (turn(k, m, i) * turn(k, m, j) < 0)

    ends = np.roll(cells, 1, axis=1)
    crossed = cross(a, b, cells, ends)
    strip, once = np.flatnonzero(crossed.any(axis=1)), crossed & (cells < ends)
    queue = deque(zip(cells[once], ends[once], strict=True))
    for _ in range(len(strip) ** 3):
        if not queue:
            return
        i, j = queue.popleft()
        pair = strip[np.isin(cells[strip], [i, j]).sum(axis=1) == 2]
        k, m = cells[pair].sum(axis=1) - i - j
        if cross(i, j, k, m):  # the two cells form a convex quadrilateral
            k, m = (k, m) if turn(k, m, i) > 0 else (m, k)
            cells[pair] = [k, m, i], [m, k, j]
            i, j = k, m
        if cross(a, b, i, j):
            queue.append((i, j))


def _lengths(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
