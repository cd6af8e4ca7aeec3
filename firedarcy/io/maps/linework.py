"""Lines that meet only at their ends, and the faces between them."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedarcy.mesh.arrays import search_tree
from firedarcy.support.errors import InvalidProblemError

# Joining two lines bends one by the tolerance at most, which seldom makes it meet a third.
_MOST_PASSES = 20


@dataclass(frozen=True)
class Linework:
    """Straight segments, no two of which cross, overlap or come within the tolerance.

    Attributes:
        segments: The two points of each, the lower number first.
        sources: Rows of a segment and an input geometry that it is part of.
        marks: The number of each of the given lone points.
    """

    points: np.ndarray
    segments: np.ndarray
    sources: np.ndarray
    marks: np.ndarray


def join_lines(geometries: list[shapely.Geometry], lone: np.ndarray, tolerance: float) -> Linework:
    """Split lines where they cross or pass a point, and merge points within the tolerance.

    Of points that are merged the first stays where it is, and lone points come first.
    """
    parts, owners = shapely.get_parts(np.array(geometries), return_index=True)
    vertices, part = shapely.get_coordinates(parts, return_index=True)
    starts = np.flatnonzero(part[1:] == part[:-1])
    # A row is a segment's two points, and the geometry that it came from.
    rows = np.column_stack([starts + len(lone), starts + len(lone) + 1, owners[part[starts]]])
    points, marks = np.concatenate([lone, vertices]), np.arange(len(lone))
    for _ in range(_MOST_PASSES):
        points, numbers = _merged(points, tolerance)
        marks, rows[:, :2] = numbers[marks], np.sort(numbers[rows[:, :2]], axis=1)
        rows = np.unique(rows[rows[:, 0] != rows[:, 1]], axis=0)
        segments, segment = np.unique(rows[:, :2], axis=0, return_inverse=True)
        tree = shapely.STRtree(shapely.linestrings(points[segments]))
        point, passed = _passed_points(points, segments, tree, tolerance)
        if not len(point):
            crossings = _crossings(tree)
            if not len(crossings):
                return Linework(points, segments, np.column_stack([segment, rows[:, 2]]), marks)
            points = np.concatenate([points, crossings])
            continue
        rows = _split(points, rows, segment, point, passed)
    raise Tangle(points[point[0]] if len(point) else points[-1])


class Tangle(InvalidProblemError):
    """Lines that cannot be joined. Its argument is the place."""


def faces_beside(work: Linework, outline: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The polygons that the segments cut the outline into, and which lie left and right of each.

    A side outside the outline has the number -1.
    """
    lines = shapely.linestrings(work.points[work.segments])
    faces = shapely.get_parts(shapely.normalize(shapely.polygonize(lines)))
    faces = faces[shapely.contains(outline, shapely.point_on_surface(faces))]

    # A segment that ends inside a face is on none of its rings, and has it on both sides.
    sides = np.full(work.segments.shape, -1)
    middles = shapely.points(work.points[work.segments].mean(axis=1))
    face, segment = shapely.STRtree(middles).query(faces, "contains")
    within = np.full(len(lines), -1)
    within[segment] = face

    rings, face = shapely.get_rings(faces, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    numbers = search_tree(work.points).query(vertices)[1]
    starts = np.flatnonzero(ring[1:] == ring[:-1])
    a, b = numbers[starts], numbers[starts + 1]
    keys = work.segments @ [len(work.points), 1]
    segment = np.searchsorted(keys, np.minimum(a, b) * len(work.points) + np.maximum(a, b))
    within[segment] = -1
    # A normalised polygon lies to the right of its rings.
    sides[segment, (a < b).astype(int)] = face[ring[starts]]
    return faces, np.maximum(sides, within[:, None])


def _merged(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The points that remain, and the new number of each old one."""
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    pairs = first[search_tree(points[first]).query_pairs(tolerance, output_type="ndarray")]
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    groups = connected_components(graph, directed=False)[1][first[same]]
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    kept, numbers = np.unique(first[group], return_inverse=True)
    return points[kept], numbers


def _passed_points(
    points: np.ndarray, segments: np.ndarray, tree: shapely.STRtree, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and a segment that passes within the tolerance, and does not end there."""
    point, segment = tree.query(shapely.points(points), "dwithin", tolerance)
    a, b = (points[segments[segment, end]] - points[point] for end in (0, 1))
    # Beside a short segment, each of three points could otherwise split the side opposite to it.
    between = np.einsum("ik,ik->i", a, b) < 0
    return point[between], segment[between]


def _crossings(tree: shapely.STRtree) -> np.ndarray:
    i, j = tree.query(tree.geometries, "crosses")
    return shapely.get_coordinates(
        shapely.intersection(tree.geometries[i[i < j]], tree.geometries[j[i < j]])
    )


def _split(
    points: np.ndarray, rows: np.ndarray, segment: np.ndarray, point: np.ndarray, passed: np.ndarray
) -> np.ndarray:
    """Lead each row through the points that its segment passes."""
    table = coo_array((np.ones(len(point)), (passed, point)), (segment.max() + 1, len(points)))
    row, stops = table.tocsr()[segment].nonzero()
    row = np.concatenate([np.tile(np.arange(len(rows)), 2), row])
    stops = np.concatenate([rows[:, 0], rows[:, 1], stops])
    start, end = points[rows[row, 0]], points[rows[row, 1]]
    order = np.lexsort([np.einsum("ik,ik->i", points[stops] - start, end - start), row])
    row, stops = row[order], stops[order]
    return np.column_stack([stops[:-1], stops[1:], rows[row[1:], 2]])[row[1:] == row[:-1]]
