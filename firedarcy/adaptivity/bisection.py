"""Netgen's bisection, from arrays to arrays, on one rank."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedarcy.mesh.arrays import determinants, search_tree
from firedarcy.mesh.simplices import barycentric

logger = logging.getLogger(__name__)

# A vertex of a child has barycentric coordinates in its parent that are 0 or at least 1/16.
_ON_FACET = 0.03
# As a share of the mesh's size. OpenCascade's own tolerance is 1e-7 on a shape of unit size.
_ON_CORNER = 1e-6


@dataclass(frozen=True)
class Bisection:
    """A refined mesh, and where its cells and facets came from.

    Attributes:
        parents: The coarse cell that holds each cell.
        slots: For each facet of each cell, the facet of the parent that it is part of, or -1.
        shape: The Netgen mesh, if it has a geometry that later bisections must follow.
    """

    points: np.ndarray
    cells: np.ndarray
    parents: np.ndarray
    slots: np.ndarray
    shape: Any


def bisect(points: np.ndarray, cells: np.ndarray, marked: np.ndarray, shape: Any) -> Bisection:
    """Bisect each marked cell d times, and others as often as conformity needs.

    ``shape`` is None, or a Netgen mesh of the same cells in any order, whose geometry then receives
    the new boundary vertices. It is left as it was.
    """
    corners = points[cells]
    rows = None if shape is None else _rows_of(shape, corners)
    if rows is not None and not _has_corners(points, shape.GetGeometry()):
        logger.warning("The mesh has left its Netgen geometry, which would stretch or fold it.")
    elif rows is not None:
        try:
            fine = _refined(shape.Copy(), marked[rows])
        except RuntimeError as error:
            # Netgen gives a mesh that it loads from a file whichever geometry it saw last.
            logger.warning("The mesh does not fit its Netgen geometry (%s).", error)
        else:
            return _on_geometry(fine, shape, corners, rows, marked)
    if shape is not None:
        logger.warning("Netgen's geometry cannot be used, so the boundary stays a polygon.")
    fine = _refined(_netgen_mesh(points, cells), marked)
    points, cells, parents = *_arrays(fine), _parents(fine, len(cells))
    return _in_order(points, cells, parents, _slots(corners, points, cells, parents), None)


def _has_corners(points: np.ndarray, geometry: Any) -> bool:
    """Whether the mesh has a vertex at each corner of a geometry. It has not after ``Scale``."""
    if hasattr(geometry, "shape"):
        corners = [tuple(vertex.p) for vertex in geometry.shape.vertices]
    elif hasattr(geometry, "PlotData"):  # GetSpline would free the spline twice
        corners = [(x[0], y[0]) for x, y in zip(*geometry.PlotData()[2:], strict=True) if x]
    else:
        corners = []
    if not corners:
        return True
    distances = search_tree(points).query(np.array(corners)[:, : points.shape[1]])[0]
    return distances.max() <= _ON_CORNER * np.ptp(points, axis=0).max()


def _on_geometry(
    fine: Any, coarse: Any, corners: np.ndarray, rows: np.ndarray, marked: np.ndarray
) -> Bisection:
    points, cells = _arrays(fine)
    own = _parents(fine, len(rows))
    parents = rows[own]
    with np.errstate(divide="ignore", invalid="ignore"):
        halvings = np.log2(determinants(*_arrays(coarse))[own] / determinants(points, cells))
        bent = not np.all(np.abs(halvings - np.round(halvings)) < 0.02)
    straight = points
    if bent:
        # The same cuts without the geometry show which facet lies on which.
        twin = coarse.Copy()
        twin.SetGeometry(None)
        straight = _arrays(_refined(twin, marked[rows]))[0]
        sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        points = _unfolded(points, straight, cells, sizes[parents])
        fine.Coordinates()[:] = points
    return _in_order(points, cells, parents, _slots(corners, straight, cells, parents), fine)


def _in_order(
    points: np.ndarray, cells: np.ndarray, parents: np.ndarray, slots: np.ndarray, shape: Any
) -> Bisection:
    """Number cells and vertices along the parents: PETSc builds a mesh faster from near numbers."""
    order = np.argsort(parents, kind="stable")
    cells, first_use = cells[order], np.full(len(points), cells.size)
    np.minimum.at(first_use, cells.ravel(), np.arange(cells.size))
    vertices, numbers = np.argsort(first_use), np.empty(len(points), int)
    numbers[vertices] = np.arange(len(points))
    return Bisection(points[vertices], numbers[cells], parents[order], slots[order], shape)


def _unfolded(
    curved: np.ndarray, straight: np.ndarray, cells: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The vertices on the geometry, but for those that would fold a cell or jump far from it."""
    distances = np.linalg.norm(curved - straight, axis=1)
    volumes, points = determinants(straight, cells), curved.copy()
    held = np.zeros(len(points), bool)
    bad = ~(distances[cells].max(axis=1) <= sizes)
    while (bad := bad | ~(determinants(points, cells) / volumes > 0.05)).any():
        held[cells[bad]] = True
        points[held] = straight[held]
        bad[:] = False
    if held.any():
        logger.warning(
            "%d new vertices were not moved to the geometry, because that would fold their cells. "
            "Start from a mesh that is finer where the boundary is curved.",
            np.count_nonzero(held & (distances != 0)),
        )
    return points


def _slots(
    corners: np.ndarray, points: np.ndarray, cells: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    off = barycentric(corners[parents], points[cells]) > _ON_FACET
    # A child's facet lies on the parent's facet i if only the vertex opposite to it is off that.
    cell, vertex, facet = np.nonzero(off & (off.sum(axis=1, keepdims=True) == 1))
    slots = np.full(cells.shape, -1, np.int8)
    slots[cell, vertex] = facet
    return slots


def _rows_of(mesh: Any, corners: np.ndarray) -> np.ndarray | None:
    """For each cell of a Netgen mesh, its row in ``corners``; None if the cells differ."""
    if mesh.dim != corners.shape[2] or len(_elements(mesh)) != len(corners):
        return None
    points, cells = _arrays(mesh)
    # Sorting first makes the sums independent of the order of the vertices.
    theirs, ours = (np.sort(x, axis=1).sum(axis=1) for x in (points[cells], corners))
    their_order, our_order = np.lexsort(theirs.T), np.lexsort(ours.T)
    if not np.array_equal(theirs[their_order], ours[our_order]):
        return None
    rows = np.empty(len(cells), int)
    rows[their_order] = our_order
    return rows


def _netgen_mesh(points: np.ndarray, cells: np.ndarray) -> Any:
    try:
        from netgen.meshing import Mesh
    except ImportError as error:
        raise ImportError("Refinement needs Netgen: pip install ngsPETSc.") from error
    dimension = points.shape[1]
    mesh = Mesh(dim=dimension)
    mesh.AddPoints(np.ascontiguousarray(points))
    region = mesh.AddRegion("domain", dim=dimension)
    mesh.AddElements(dimension, region, np.ascontiguousarray(cells, np.int32), base=0)
    return mesh


def _refined(mesh: Any, marked: np.ndarray) -> Any:
    # Nothing here reads these tables, and building them takes twice as long as bisecting.
    mesh.EnableTable("edges", False)
    mesh.EnableTable("faces", False)
    if mesh.dim == 3 and len(mesh.Elements2D()):
        mesh.Elements2D().NumPy()["refine"] = False
    _elements(mesh).NumPy()["refine"] = marked
    mesh.Refine(adaptive=True)
    return mesh


def _parents(mesh: Any, coarse_cells: int) -> np.ndarray:
    """One half of a bisected cell keeps its number, and the other points to that."""
    table = mesh.parentelements if mesh.dim == 3 else mesh.parentsurfaceelements
    parents = np.arange(len(_elements(mesh)))
    parents[coarse_cells:] = table.NumPy()["i"][coarse_cells:]
    while parents.max() >= coarse_cells:
        parents = parents[parents]
    return parents


def _elements(mesh: Any) -> Any:
    return mesh.Elements3D() if mesh.dim == 3 else mesh.Elements2D()


def _arrays(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    cells = _elements(mesh).NumPy()["nodes"][:, : mesh.dim + 1].astype(np.int64) - 1
    return np.array(mesh.Coordinates()), cells
