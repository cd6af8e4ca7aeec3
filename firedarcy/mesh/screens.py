"""The cells that a point, a line between two points, or a tube around that line passes through."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firedarcy.mesh.geometry import Geometry
from firedarcy.mesh.simplices import barycentric
from firedarcy.support.parallel import largest, smallest

# A line or a point is given this radius, relative to the cells there. It exceeds the rounding of
# map coordinates, so that the cells around a vertex or an edge share it by their angles.
HAIR = 1e-6
DIRECTIONS = 96  # the least number of samples around a tube
_TWIST = 0.3819660113  # of the angle between samples: it keeps them off the facets of a grid


@dataclass(frozen=True, eq=False)
class Screen:
    """A tube from ``start`` to ``end``, which are the same for a point. Its radius may be zero."""

    start: np.ndarray
    end: np.ndarray
    radius: float = 0.0

    @cached_property
    def length(self) -> float:
        """The distance between the ends."""
        return float(np.linalg.norm(self.end - self.start))

    @cached_property
    def frame(self) -> np.ndarray:
        """Orthonormal rows, of which the last points along the screen if that has a length."""
        if not self.length:
            return np.eye(len(self.start))
        axis = (self.end - self.start) / self.length
        return np.vstack([np.linalg.svd(axis[None])[2][1:], axis])

    @property
    def across(self) -> int:
        """The number of directions across the screen."""
        return len(self.start) - bool(self.length)

    def local(self, points: np.ndarray) -> np.ndarray:
        """The coordinates of points in the frame, from the start."""
        return (points - self.start) @ self.frame.T

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The places on the line between the ends that are nearest to these points."""
        return self.start + self.local(points)[..., -1:].clip(0, self.length) * self.frame[-1]

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The distance of points from the line between the ends."""
        local = self.local(points)
        local[..., -1] -= local[..., -1].clip(0, self.length)
        return np.linalg.norm(local, axis=-1)


class Wall(NamedTuple):
    """The owned cells that a screen's wall lies in.

    Attributes:
        fractions: The part of the wall in each.
        spans: The least and the greatest distance of that part along the screen.
    """

    cells: np.ndarray
    fractions: np.ndarray
    spans: np.ndarray


def cells_near(geometry: Geometry, screen: Screen, distance: float = 0.0) -> np.ndarray:
    """The owned cells that may come within this distance of the tube."""
    cache = vars(geometry)
    if "_reaches" not in cache:
        spokes = geometry.facet_offsets() * geometry.dimension
        cache["_reaches"] = np.linalg.norm(spokes, axis=2).max(axis=1) * (1 + 2 * HAIR)
    gaps = screen.distances(geometry.centroids) - screen.radius
    return np.flatnonzero(gaps <= cache["_reaches"] + distance)


def screened_cells(geometry: Geometry, screen: Screen) -> Wall:
    """The owned cells that the screen's wall lies in. Collective."""
    cells = cells_near(geometry, screen)
    size = _size(geometry, cells)
    if not len(cells):
        return Wall(cells, np.zeros(0), np.zeros((0, 2)))
    offsets = wall_samples(screen, size)
    corners = screen.local(geometry.corners(cells))
    fractions, lows, highs = np.zeros(len(cells)), np.ones(len(cells)), np.zeros(len(cells))
    for batch in np.array_split(offsets, max(len(offsets) // DIRECTIONS, 1)):
        first, last = crossings(corners, batch, 0, screen.length)
        fractions += (last - first).sum(axis=1) / len(offsets)
        lows = np.minimum(lows, np.where(last > first, first, 1).min(axis=1))
        highs = np.maximum(highs, np.where(last > first, last, 0).max(axis=1))
    kept = fractions > HAIR**2
    return Wall(cells[kept], fractions[kept], screen.length * np.column_stack([lows, highs])[kept])


def axis_pieces(
    geometry: Geometry, screen: Screen, wall: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The owned cells on one line of the wall, extended through the mesh, and their spans on it.

    It is the line with the most of its screen in the cells ``wall``. Collective.
    """
    comm = geometry.comm
    offsets = wall_samples(screen, _size(geometry, cells_near(geometry, screen)))
    first, last = crossings(screen.local(geometry.corners(wall)), offsets, 0, screen.length)
    offset = offsets[[np.argmax(comm.allreduce((last - first).sum(axis=0)).round(6))]]
    along = screen.local(geometry.points)[:, -1]
    low, high = smallest(comm, along) - screen.length, largest(comm, along) + screen.length
    ends = screen.start + np.outer([low, high], screen.frame[-1])
    cells = cells_near(geometry, Screen(ends[0], ends[1], screen.radius))
    spans = np.hstack(crossings(screen.local(geometry.corners(cells)), offset, low, high))
    crossed = spans[:, 1] > spans[:, 0]
    return cells[crossed], low + (high - low) * spans[crossed]


def wall_samples(screen: Screen, size: float) -> np.ndarray:
    """Points spread evenly around the start, in the frame, for cells of this size."""
    radius = max(screen.radius, HAIR * size)
    number = DIRECTIONS * int(min(1 + radius / size, 32))
    steps = np.arange(number) + _TWIST
    if screen.across == 1:
        directions = np.array([[-1.0], [1.0]])
    elif screen.across == 2:
        angles = 2 * np.pi * steps / number
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        heights, angles = 1 - 2 * steps / number, 2 * np.pi * _TWIST * steps
        widths = np.sqrt(1 - heights**2)
        directions = np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])
    return np.pad(radius * directions, ((0, 0), (0, len(screen.start) - screen.across)))


def crossings(
    corners: np.ndarray, offsets: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where lines enter and leave cells, as fractions of their length: (cells, lines) each.

    A line runs along the last axis, from ``low`` to ``high`` beyond its offset. The two fractions
    are equal if it misses the cell.
    """
    axis = np.eye(corners.shape[2])[-1]
    before = barycentric(corners, (offsets + low * axis)[None])
    change = barycentric(corners, (offsets + high * axis)[None]) - before
    with np.errstate(divide="ignore", invalid="ignore"):
        zeros = -before / change
    first = np.where(change > 0, zeros, 0).max(axis=2).clip(0, 1)
    last = np.where(change < 0, zeros, 1).min(axis=2).clip(0, 1)
    beside = ((change == 0) & (before < 0)).any(axis=2)
    return first, np.where(beside, first, np.maximum(first, last))


def _size(geometry: Geometry, cells: np.ndarray) -> float:
    return smallest(geometry.comm, geometry.volumes[cells]) ** (1 / geometry.dimension)
