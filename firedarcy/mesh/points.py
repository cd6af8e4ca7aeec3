"""The values of a field that is linear in each cell, at given points."""

import numpy as np
from numpy.typing import ArrayLike

from firedarcy.mesh.arrays import search_tree
from firedarcy.mesh.geometry import Geometry, place
from firedarcy.mesh.screens import HAIR
from firedarcy.mesh.simplices import barycentric
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.memory import remembered
from firedarcy.support.parallel import bounding_box

_CHUNK = 1 << 14  # cells that are searched at a time


def values_at(geometry: Geometry, on_facets: np.ndarray, points: ArrayLike) -> np.ndarray:
    """The field with these values at each cell's facet midpoints, at points. Collective.

    A point that several cells share gets the mean of their values.
    """
    array = checked_points(points, geometry.dimension)
    flat, comm = array.reshape(-1, geometry.dimension), geometry.comm
    which, cells, weights = _located(geometry, flat)
    values = on_facets[cells].sum(axis=1) - geometry.dimension * (on_facets[cells] * weights).sum(1)
    sums, counts = (comm.allreduce(np.bincount(which, v, len(flat))) for v in (values, None))
    _require_inside(geometry, flat, counts)
    return (sums / counts).reshape(array.shape[:-1])[()]


def weights_at(geometry: Geometry, points: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The transpose of ``values_at``: the weights in a sum over the points. Collective."""
    which, cells, weights = _located(geometry, points)
    shares = factors / geometry.comm.allreduce(np.bincount(which, None, len(points)))
    result = np.zeros(geometry.cell_facets.shape)
    np.add.at(result, cells, shares[which, None] * (1 - geometry.dimension * weights))
    return result


def cells_above(geometry: Geometry, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each pair of a place in plan and an owned cell on its vertical. Collective.

    With each come the lowest elevation of the cell there, and that point's barycentric coordinates.
    """
    which, cells = _near(geometry, places)
    corners, ends = geometry.corners(cells), np.zeros((len(cells), 2, geometry.dimension))
    ends[..., :-1] = places[which, None]
    ends[..., -1] = np.column_stack([corners[..., -1].min(axis=1), corners[..., -1].max(axis=1)])
    low, high = barycentric(corners, ends).transpose(1, 0, 2)
    rising = high - low > HAIR
    entry = (
        np.divide(-low, high - low, out=np.zeros(low.shape), where=rising).max(axis=1).clip(min=0)
    )
    weights = low + entry[:, None] * (high - low)
    inside = weights.min(axis=1) >= -2 * HAIR
    _require_inside(
        geometry, places, geometry.comm.allreduce(np.bincount(which[inside], None, len(places)))
    )
    floors = ends[:, 0, -1] + entry * (ends[:, 1, -1] - ends[:, 0, -1])
    return which[inside], cells[inside], floors[inside], weights[inside]


def _require_inside(geometry: Geometry, points: np.ndarray, counts: np.ndarray) -> None:
    if not counts.all():
        low, high = map(place, bounding_box(geometry.comm, geometry.points))
        raise InvalidProblemError(
            f"{np.sum(counts == 0)} of the {len(points)} points are outside the mesh, such as "
            f"{place(points[np.argmin(counts)])}. The mesh reaches from {low} to {high}."
        )


def _located(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, ...]:
    comm = geometry.comm
    return remembered(geometry, "points", comm, [points], lambda: _locate(geometry, points))


def _locate(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each pair of a point and an owned cell that it is in, with its barycentric coordinates."""
    which, cells = _near(geometry, points)
    weights = barycentric(geometry.corners(cells), points[which, None])[:, 0]
    inside = weights.min(axis=1) >= -HAIR
    return which[inside], cells[inside], weights[inside]


def _near(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pairs of a point and a cell whose box holds it, along the axes that the points have."""
    found, axes = [(np.zeros(0, int), np.zeros(0, int))], slice(points.shape[1])
    if len(geometry.volumes) and len(points):
        spokes = np.abs(geometry.facet_offsets()[..., axes]).max(axis=1) * geometry.dimension
        unit = np.median(spokes, axis=0)  # so that a flat cell is not paired with all above it
        reaches = (spokes / unit).max(axis=1) * (1 + 8 * HAIR)
        tree = search_tree(points / unit)
        for first in range(0, len(reaches), _CHUNK):
            rows = slice(first, first + _CHUNK)
            centres = geometry.centroids[rows, axes] / unit
            near = tree.query_ball_point(centres, reaches[rows], p=np.inf)
            cells = first + np.repeat(np.arange(len(near)), list(map(len, near)))
            found.append((np.array([point for listed in near for point in listed], int), cells))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def checked_points(points: ArrayLike, dimension: int, in_plan: bool = False) -> np.ndarray:
    """Points as an array. Those ``in_plan`` have no last coordinate, and may be given without."""
    try:
        array = np.asarray(points)
    except ValueError:
        array = np.zeros(0)
    if in_plan and dimension == 2 and array.ndim < 2 and array.size:  # distances along a section
        array = array[..., None]
    numbers = array.dtype.kind in "iuf" and array.shape[-1:] in (
        (dimension,),
        (dimension - in_plan,),
    )
    if not numbers or not np.isfinite(array).all():
        raise InvalidProblemError(
            f"A {'place in plan over' if in_plan else 'point in'} a {dimension}D mesh must be "
            f"{dimension - in_plan} finite coordinates, and several "
            f"points a list of such, not {points!r:.80}."
        )
    return array[..., : dimension - in_plan].astype(float)
