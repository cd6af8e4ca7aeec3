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
    array = _coordinates(points, geometry.dimension)
    flat, comm = array.reshape(-1, geometry.dimension), geometry.comm
    which, cells, weights = _located(geometry, flat)
    values = on_facets[cells].sum(axis=1) - geometry.dimension * (on_facets[cells] * weights).sum(1)
    sums, counts = (comm.allreduce(np.bincount(which, v, len(flat))) for v in (values, None))
    if not counts.all():
        low, high = map(place, bounding_box(comm, geometry.points))
        raise InvalidProblemError(
            f"{np.sum(counts == 0)} of the {len(flat)} points are outside the mesh, such as "
            f"{place(flat[np.argmin(counts)])}. The mesh reaches from {low} to {high}."
        )
    return (sums / counts).reshape(array.shape[:-1])[()]


def weights_at(geometry: Geometry, points: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The transpose of ``values_at``: the weights in a sum over the points. Collective."""
    which, cells, weights = _located(geometry, points)
    shares = factors / geometry.comm.allreduce(np.bincount(which, None, len(points)))
    result = np.zeros(geometry.cell_facets.shape)
    np.add.at(result, cells, shares[which, None] * (1 - geometry.dimension * weights))
    return result


def _located(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, ...]:
    comm = geometry.comm
    return remembered(geometry, "points", comm, [points], lambda: _locate(geometry, points))


def _locate(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each pair of a point and an owned cell that it is in, with its barycentric coordinates."""
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros((0, geometry.dimension + 1)))]
    if len(geometry.volumes) and len(points):
        spokes = np.abs(geometry.facet_offsets()).max(axis=1) * geometry.dimension
        unit = np.median(spokes, axis=0)  # so that a flat cell is not paired with all above it
        reaches = (spokes / unit).max(axis=1) * (1 + 8 * HAIR)
        tree = search_tree(points / unit)
        for first in range(0, len(reaches), _CHUNK):
            rows = slice(first, first + _CHUNK)
            near = tree.query_ball_point(geometry.centroids[rows] / unit, reaches[rows], p=np.inf)
            cells = first + np.repeat(np.arange(len(near)), list(map(len, near)))
            which = np.array([point for listed in near for point in listed], int)
            weights = barycentric(geometry.corners(cells), points[which, None])[:, 0]
            inside = weights.min(axis=1) >= -HAIR
            found.append((which[inside], cells[inside], weights[inside]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _coordinates(points: ArrayLike, dimension: int) -> np.ndarray:
    try:
        array = np.asarray(points)
    except ValueError:
        array = np.zeros(0)
    numbers = array.dtype.kind in "iuf" and array.shape[-1:] == (dimension,)
    if not numbers or not np.isfinite(array).all():
        raise InvalidProblemError(
            f"A point in a {dimension}D mesh must be {dimension} finite coordinates, and several "
            f"points a list of such, not {points!r:.80}."
        )
    return array.astype(float)
