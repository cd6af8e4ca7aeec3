"""From the elements of a file to a checked simplex mesh."""

import logging
from collections import defaultdict

import numpy as np
from scipy import sparse

from firedarcy.io.meshes import markers, splitting
from firedarcy.io.meshes.conformity import check_cells
from firedarcy.io.meshes.elements import Elements, Shape
from firedarcy.mesh.arrays import MeshArrays, search_tree, set_keys
from firedarcy.mesh.names import MeshNames
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import check_count

logger = logging.getLogger(__name__)


def simplex_mesh(elements: Elements, *, merge_points: bool = False) -> MeshArrays:
    """Take the elements of the highest dimension as cells, and those one lower as markers."""
    points, corners, numbers = _by_shape(elements)
    dimension = elements.dimension
    if dimension < 2:
        raise InvalidFileError(
            "it holds no surface or volume elements. If it is a boundary of another mesh, read "
            "that one, with parts=[this file]. Gmsh saves only the elements of physical groups, "
            "once there is one: put the domain in a group too."
        )
    pieces = sum(
        len(nodes) * shape.simplices
        for shape, nodes in corners.items()
        if shape.dimension == dimension
    )
    check_count(pieces, "cells after splitting")
    if elements.detached and not merge_points:
        logger.warning("No two cells share a node, so nodes at the same place are joined.")
    places = markers.named_points(elements, points)
    points, corners = _drop_unused(points, corners, dimension, merge_points or elements.detached)
    axes = _axes(points, dimension)
    points, corners = _near_numbers(points[:, axes], corners)

    cells, cell_sources = _simplices(points, corners, numbers, dimension, elements.starts[-1])
    facets, facet_sources = _simplices(points, corners, numbers, dimension - 1, elements.starts[-1])
    all_facets, exterior = check_cells(points, cells)

    cell_groups, facet_groups = markers.groups(elements, cell_sources, facet_sources)
    labels = {marker: name for (d, marker), name in elements.names.items() if d == dimension - 1}
    facet_groups = markers.place_facets(
        facets, facet_groups, labels, all_facets, exterior, seams=not elements.marker_arrays
    )
    markers.report_lower_dimensions(elements, dimension, places)

    names = MeshNames(
        markers.names(elements, dimension - 1, facet_groups),
        markers.names(elements, dimension, cell_groups),
        {name: tuple(place[axes].tolist()) for name, place in places.items()},
    )
    data = {name: _cell_rows(rows, cell_sources, axes) for name, rows in elements.data.items()}
    data = {name: rows for name, rows in data.items() if not np.isnan(rows).all()}
    if lost := [repr(n) for n in elements.data if n not in {*data, *elements.marker_arrays}]:
        logger.warning("Arrays with no value on any cell are left out: %s.", markers.listed(lost))
    return MeshArrays(points, cells, facet_groups, cell_groups, names, data)


def _by_shape(
    elements: Elements,
) -> tuple[np.ndarray, dict[Shape, np.ndarray], dict[Shape, np.ndarray]]:
    """Return the points, and for each shape its elements' corners and numbers."""
    points = np.asarray(elements.points, dtype=float)
    corners, numbers, curved = defaultdict(list), defaultdict(list), False
    for block, start in zip(elements.blocks, elements.starts, strict=False):
        if len(block.nodes):
            corners[block.shape].append(block.nodes[:, : block.shape.corners].astype(np.int64))
            numbers[block.shape].append(start + np.arange(len(block.nodes)))
            curved |= block.nodes.shape[1] > block.shape.corners
    joined = {shape: np.concatenate(parts) for shape, parts in corners.items()}
    for shape, nodes in joined.items():
        if nodes.shape[1] != shape.corners or nodes.min() < 0 or nodes.max() >= len(points):
            raise InvalidFileError(f"some of its {shape.plural} use nodes that it does not hold.")
    if curved:
        logger.warning("Elements of second or higher order are made straight: only corners count.")
    return points, joined, {shape: np.concatenate(parts) for shape, parts in numbers.items()}


def _drop_unused(
    points: np.ndarray, corners: dict[Shape, np.ndarray], dimension: int, merge: bool
) -> tuple[np.ndarray, dict[Shape, np.ndarray]]:
    """Move the points that no cell uses onto one that is used, so that they affect nothing."""
    used = np.zeros(len(points), dtype=bool)
    for shape, nodes in corners.items():
        used[nodes] |= shape.dimension == dimension
    if not np.isfinite(points[used]).all():
        raise InvalidFileError("some of its coordinates are not finite numbers.")
    if merge:
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        same = np.arange(len(points))
        _, first, inverse = np.unique(
            splitting.rounded(points[finite]), axis=0, return_index=True, return_inverse=True
        )
        same[finite] = finite[first[inverse.ravel()]]
        corners = {shape: same[nodes] for shape, nodes in corners.items()}
        return _drop_unused(points, corners, dimension, merge=False)
    return np.where(used[:, None], points, points[used.argmax()]), corners


def _near_numbers(
    points: np.ndarray, corners: dict[Shape, np.ndarray]
) -> tuple[np.ndarray, dict[Shape, np.ndarray]]:
    """Give near points near numbers. From a mesher's order, PETSc takes half as long again."""
    order = search_tree(points).indices
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    return points[order], {shape: numbers[nodes] for shape, nodes in corners.items()}


def _axes(points: np.ndarray, dimension: int) -> list[int]:
    """Return the coordinate axes that the mesh spans."""
    if points.shape[1] < dimension:
        raise InvalidFileError(f"it has {dimension}D elements but {points.shape[1]}D points.")
    if points.shape[1] == dimension:
        return list(range(dimension))
    extents = np.ptp(points, axis=0)
    flat = 2 - int(extents[::-1].argmin())
    if extents[flat] > 1e-6 * np.median(extents):
        raise InvalidFileError(
            "it is a surface in space, and not in a plane of constant x, y or z. Rotate a section "
            "into such a plane; for a solid, save the volume elements too. If it is a boundary of "
            "another mesh, read that one, with parts=[this file]."
        )
    axes = [axis for axis in range(3) if axis != flat]
    if flat != 2:
        first, second = ("xyz"[axis] for axis in axes)
        logger.warning(
            "The mesh lies in the %s-%s plane: its two coordinates are the file's %s and %s.",
            *(first, second) * 2,
        )
    return axes


def _simplices(
    points: np.ndarray,
    corners: dict[Shape, np.ndarray],
    numbers: dict[Shape, np.ndarray],
    dimension: int,
    count: int,
) -> tuple[np.ndarray, sparse.csr_array]:
    """Split the elements of one dimension, and keep one of each simplex that is listed twice.

    Returns:
        The simplices, ordered by their vertices, and a matrix of the elements that each came from.
    """
    pieces, parents = [np.empty((0, dimension + 1), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for shape, nodes in corners.items():
        if shape.dimension != dimension:
            continue
        if shape.corners == dimension + 1:
            split, rows = nodes, np.arange(len(nodes))
        elif dimension == 3:
            split, rows = splitting.split_solids(shape, nodes, splitting.rank_points(points))
        elif points.shape[1] == 2:
            split, rows = splitting.split_plane_cells(nodes, points)
        else:
            ranks = splitting.rank_points(points)
            split, rows = splitting.proper(splitting.split_face(nodes, ranks))
        if shape.corners > dimension + 1 and dimension == points.shape[1]:
            simplices = "triangles" if dimension == 2 else "tetrahedra"
            logger.warning(
                "%d %s are split into %d %s.", len(nodes), shape.plural, len(split), simplices
            )
        pieces.append(split)
        parents.append(numbers[shape][rows])

    split, parent = np.concatenate(pieces), np.concatenate(parents)
    _, first, row = np.unique(set_keys(split), return_index=True, return_inverse=True)
    sources = sparse.csr_array((np.ones(len(row)), (row, parent)), shape=(len(first), count))
    return split[first], sources


def _cell_rows(values: np.ndarray, sources: sparse.csr_array, axes: list[int]) -> np.ndarray:
    """Give each cell its element's value, and cut vectors and tensors down to the mesh's axes."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    # Of the copies of an element, any one that has a value will do.
    cells, parents = sources.nonzero()
    given = ~np.isnan(values[parents]).all(axis=1)
    rows = np.full((sources.shape[0], values.shape[1]), np.nan)
    rows[cells[given]] = values[parents[given]]
    if rows.shape[1] == 1:
        return rows[:, 0]
    if rows.shape[1] == 3:
        return rows[:, axes]
    if rows.shape[1] == 9:
        return rows.reshape(-1, 3, 3)[:, axes][:, :, axes]
    return rows.reshape(-1, 2, 2) if rows.shape[1] == 4 and len(axes) == 2 else rows
