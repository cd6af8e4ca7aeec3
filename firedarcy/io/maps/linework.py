"""Lines that meet only at their ends, and the faces between them."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import coo_array

from firedarcy.mesh import place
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
    raise InvalidProblemError(
        f"The lines near {place(points[point[0] if len(point) else -1])} cannot be joined: too "
        f"many pass within {tolerance:.3g} of each other. Simplify the map there."
    )


class Faces:
    """The polygons that the segments cut an outline into.

    Attributes:
        polygons: The faces.
        points: A point well inside each.
    """

    def __init__(self, work: Linework, outline: shapely.Geometry, tolerance: float) -> None:
        ends = work.points[work.segments]
        faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(ends)))
        # Near its rim, a face may differ from the polygons that were drawn.
        cores = shapely.buffer(faces, -tolerance, quad_segs=1)
        cores = np.where(shapely.is_empty(cores), faces, cores)
        points = shapely.get_coordinates(shapely.point_on_surface(cores))
        inside = shapely.contains_xy(outline, *points.T)
        self.polygons, self.points = faces[inside], points[inside]


def _merged(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The points that remain, and the new number of each old one."""
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    tree, targets = search_tree(points[first]), np.arange(len(points))
    crowded = tree.query(points[first], k=2)[0][:, 1] <= tolerance
    # One by one, or a densely drawn curve would shrink to a point.
    for point in np.sort(first[crowded]):
        if targets[point] == point:
            others = first[tree.query_ball_point(points[point], tolerance)]
            targets[others[targets[others] == others]] = point
    kept, numbers = np.unique(targets[first[same]], return_inverse=True)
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
