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
GROWTH = 0.3
MOST_CELLS = 2_000_000
_EQUILATERAL_AREA = np.sqrt(3) / 4
_DEFAULT_CELLS = 1000
# A function is first sampled at this many points across the map, and then more where it is small.
_FIRST_SAMPLES = 128
_QUARTERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4


class Sizes:
    """The least of the sizes that are asked for, each growing away from its feature.

    Args:
        size: As :func:`mesh_polygons` takes it.
        features: Pairs of a name and its part of the map.
        least: The shortest edge that can be asked for.
    """

    def __init__(
        self, size: Any, outline: shapely.Geometry, features: list[tuple[str, Any]], least: float
    ) -> None:
        self._outline, self._least = outline, least
        given = dict(size) if isinstance(size, Mapping) else {WHOLE_DOMAIN: size}
        self._base = given.pop(WHOLE_DOMAIN, None)
        if self._base is None:
            self._base = np.sqrt(outline.area / _DEFAULT_CELLS / _EQUILATERAL_AREA)
        elif not callable(self._base):
            self._check(self._base, "The size")
            _require_few(outline.area / self._base**2 / _EQUILATERAL_AREA)
        names = dict.fromkeys(name for name, _ in features)
        groups: dict[float, list[shapely.Geometry]] = {}
        for name, value in given.items():
            if name not in names:
                raise InvalidProblemError(
                    f"A size is given for {name!r}, but the names are {[WHOLE_DOMAIN, *names]}."
                )
            self._check(value, f"The size of {name!r}")
            groups.setdefault(value, []).extend(shape for key, shape in features if key == name)
        self._graded = [_graded(value, shapes) for value, shapes in groups.items()]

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
            at_vertex = np.append(rows[0][:, 2], np.inf)[nearest] + GROWTH * distance
            split = width > np.minimum(np.minimum(sizes, at_vertex), coarsest)
            rows.append(np.column_stack([centres, sizes])[inside & ~split])
            needed = (width / sizes) ** 2 / _EQUILATERAL_AREA
            cells += needed[~split].sum()
            _require_few(cells + np.minimum(needed[split], 4 / _EQUILATERAL_AREA).sum())
            centres = (centres[split, None] + width * _QUARTERS).reshape(-1, 2)
            width /= 2
        return np.concatenate(rows)

    def _check(self, value: Any, what: str) -> None:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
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


def _graded(size: float, shapes: list[shapely.Geometry]) -> Callable[[np.ndarray], np.ndarray]:
    """The size on some geometries, and growing with the distance from them."""
    parts = single_parts(shapes)
    area = shapely.union_all(parts[shapely.get_dimensions(parts) == 2])
    _require_few((area.area / size**2 + shapely.length(parts).sum() / size) / _EQUILATERAL_AREA)
    shapely.prepare(area)
    tree = search_tree(shapely.get_coordinates(shapely.segmentize(parts, size / 2)))

    def at(points: np.ndarray) -> np.ndarray:
        distances = np.where(shapely.contains_xy(area, *points.T), 0, tree.query(points)[0])
        return size + GROWTH * distances

    return at


def _require_few(cells: float) -> None:
    if cells > MOST_CELLS:
        raise InvalidProblemError(
            f"These sizes need {cells:,.0f} triangles or more, and the limit is {MOST_CELLS:,}. "
            "Check that the size is in the map's units, or give a larger one and use refine_mesh."
        )
