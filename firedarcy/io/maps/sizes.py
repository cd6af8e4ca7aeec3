"""The wanted length of edges, from a number, a function or the names of a map's features."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import shapely

from firedarcy.io.maps.layers import single_parts
from firedarcy.mesh import place
from firedarcy.mesh.arrays import search_tree
from firedarcy.mesh.names import WHOLE_DOMAIN
from firedarcy.support.errors import InvalidProblemError

#: How fast edges grow with the distance from shorter ones.
GRADING = 0.3
#: The same from a point, which may be a well. Its drawdown is too large by a quarter of the square.
POINT_GRADING = 0.08
#: Refining round a point takes hundreds of cells, so a cloud of more points than this is left out.
MOST_REFINED_POINTS = 200
MOST_CELLS = 2_000_000
_EQUILATERAL_AREA = np.sqrt(3) / 4
_DEFAULT_CELLS = 1000
# A function is first sampled at this many points across the map, and then more where it is small.
_FIRST_SAMPLES = 128
_QUARTERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4


class Sizes:
    """The least of the sizes that are asked for, each growing away from its feature.

    Args:
        size, grading: As :func:`mesh_polygons` takes them.
        features: Pairs of a name and its part of the map.
        least: The shortest edge that can be asked for.

    Attributes:
        grading: The fastest growth.
    """

    def __init__(
        self,
        size: Any,
        grading: Any,
        outline: shapely.Geometry,
        features: list[tuple[str, Any]],
        least: float,
    ) -> None:
        if grading is not None and not (_is_positive(grading) and grading <= 1):
            raise InvalidProblemError(
                "The grading is the growth of the edges over their distance from a feature, and "
                f"must be above 0 and at most 1, not {grading!r:.80}."
            )
        self.grading, self._from_points = grading or GRADING, grading or POINT_GRADING
        self._outline, self._least = outline, least
        given = dict(size) if isinstance(size, Mapping) else {WHOLE_DOMAIN: size}
        self._base = given.pop(WHOLE_DOMAIN, None)
        if self._base is None:
            self._base = np.sqrt(outline.area / _DEFAULT_CELLS / _EQUILATERAL_AREA)
        elif not callable(self._base):
            self._check(self._base, "The size")
            _require_few(outline.area / self._base**2 / _EQUILATERAL_AREA)
        names = dict.fromkeys(name for name, _ in features)
        asked = []
        for name, value in given.items():
            if name not in names:
                raise InvalidProblemError(
                    f"A size is given for {name!r}, but the names are {[WHOLE_DOMAIN, *names]}."
                )
            shapes = [shape for key, shape in features if key == name]
            # A well's warning does not know the map, and asks for more than a vertex needs.
            if _is_positive(value) and not shapely.get_dimensions(shapes).any():
                value = max(value, least)
            self._check(value, f"The size of {name!r}")
            asked += [(value, shape) for shape in shapes]
        groups: dict[tuple[float, float], list[shapely.Geometry]] = {}
        for value, shape in [*asked, *self._at_points([shape for _, shape in features])]:
            growth = self.grading if shapely.get_dimensions(shape) else self._from_points
            groups.setdefault((value, growth), []).append(shape)
        self._graded = [_graded(*rule, shapes) for rule, shapes in groups.items()]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The size at points in the outline."""
        sizes = self._evaluate(points) if callable(self._base) else np.full(len(points), self._base)
        return np.min([sizes, *(graded(points) for graded in self._graded)], axis=0)

    def samples(self, vertices: np.ndarray) -> np.ndarray:
        """Rows of x, y and the size there: at the vertices, and no further apart than the size."""
        rows = [np.column_stack([vertices, self(vertices)])]
        if not callable(self._base) and not self._graded:
            return rows[0]
        low, high = np.reshape(self._outline.bounds, (2, 2))
        centres, width, cells = (low + high)[None] / 2, (high - low).max(), 0.0
        coarsest, tree = width / _FIRST_SAMPLES, search_tree(vertices)
        while len(centres):
            inside = shapely.contains_xy(self._outline, *centres.T)
            sizes = np.full(len(centres), np.inf)
            sizes[inside] = self(centres[inside])
            distance, nearest = tree.query(centres, distance_upper_bound=width)
            # The size may be far less at a well than at any centre so far.
            at_vertex = np.append(rows[0][:, 2], np.inf)[nearest] + self._from_points * distance
            split = width > np.minimum(np.minimum(sizes, at_vertex), coarsest)
            rows.append(np.column_stack([centres, sizes])[inside & ~split])
            needed = (width / sizes) ** 2 / _EQUILATERAL_AREA
            cells += needed[~split].sum()
            _require_few(cells + np.minimum(needed[split], 4 / _EQUILATERAL_AREA).sum())
            centres = (centres[split, None] + width * _QUARTERS).reshape(-1, 2)
            width /= 2
        return np.concatenate(rows)

    def _at_points(self, shapes: list[shapely.Geometry]) -> list[tuple[float, shapely.Geometry]]:
        """Each point, after the size that resolves the gap to the next feature that is off it."""
        parts = single_parts([self._outline, *shapes])
        dimensions = shapely.get_dimensions(parts)
        points = shapely.points(np.unique(shapely.get_coordinates(parts[dimensions == 0]), axis=0))
        if not 0 < len(points) <= MOST_REFINED_POINTS:
            return []
        others = np.concatenate([points, parts[dimensions == 1], shapely.get_rings(parts)])
        gaps = np.array([shapely.distance(point, others) for point in points])
        gaps = gaps.min(axis=1, where=gaps > self._least / 2, initial=np.inf)
        # A few distinct sizes are quicker to evaluate than one for each point.
        steps = np.floor(4 * np.log2(self._from_points * gaps / 2 / self._least)).clip(min=0)
        sizes = self._least * 2 ** (steps / 4)
        return [(size, point) for size, point in zip(sizes, points, strict=True) if size < np.inf]

    def _check(self, value: Any, what: str) -> None:
        if not _is_positive(value):
            raise InvalidProblemError(f"{what} must be a positive length, not {value!r:.80}.")
        if value < self._least:
            raise InvalidProblemError(
                f"{what} is {value:.3g}, and the least for a map of this extent is "
                f"{self._least:.3g}. For smaller cells, use refine_mesh or adapt afterwards."
            )

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        try:
            sizes = np.broadcast_to(np.asarray(self._base(*points.T.copy()), float), len(points))
        except Exception as error:
            raise InvalidProblemError(
                "The size must be a function of two arrays of coordinates that gives a length for "
                f"each point ({type(error).__name__}: {error})."
            ) from error
        for worst in (np.argmin, np.argmax) if len(points) else ():
            self._check(float(sizes[worst(sizes)]), f"The size at {place(points[worst(sizes)])}")
        return sizes


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def _graded(
    size: float, growth: float, shapes: list[shapely.Geometry]
) -> Callable[[np.ndarray], np.ndarray]:
    """The size on some geometries, and growing with the distance from them."""
    parts = single_parts(shapes)
    area = shapely.union_all(parts[shapely.get_dimensions(parts) == 2])
    _require_few((area.area / size**2 + shapely.length(parts).sum() / size) / _EQUILATERAL_AREA)
    shapely.prepare(area)
    tree = search_tree(shapely.get_coordinates(shapely.segmentize(parts, size / 2)))

    def at(points: np.ndarray) -> np.ndarray:
        distances = np.where(shapely.contains_xy(area, *points.T), 0, tree.query(points)[0])
        return size + growth * distances

    return at


def _require_few(cells: float) -> None:
    if cells > MOST_CELLS:
        raise InvalidProblemError(
            f"These sizes need {cells:,.0f} triangles or more, and the limit is {MOST_CELLS:,}. "
            "Check that the size is in the map's units, or give a larger size or grading and use "
            "refine_mesh."
        )
