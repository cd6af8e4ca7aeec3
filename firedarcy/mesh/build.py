"""From arrays on rank 0 to a distributed Firedrake mesh."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from firedarcy.mesh import plex
from firedarcy.mesh.arrays import (
    MeshArrays,
    determinants,
    facets_of,
    find_rows,
    flatten_groups,
    split_by,
)
from firedarcy.mesh.names import set_names
from firedarcy.support.parallel import on_root


@dataclass(frozen=True)
class _Source:
    rows: np.ndarray
    cell_data: dict[str, np.ndarray]


# The rows are kept on the mesh's numbering, which a RelabeledMesh shares.
_SOURCE = "firedarcy source"


def build_mesh(arrays: MeshArrays | None, comm: MPI.Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
    """Build a Firedrake mesh with its markers, names and cell arrays. Collective.

    Only rank 0's arrays are used. Cells may have either orientation, and points may be unused.
    """
    prepared = on_root(comm, lambda: _prepare(arrays))
    points, cells, *markers = prepared or (None, None)
    dimension, count, facet_groups, cell_groups, names = comm.bcast(markers)
    mesh = plex.mesh_of(plex_from_cell_list(dimension, cells, points, comm), comm)

    # The plex that rank 0 made numbers the cells first and then the vertices.
    original = plex.undistributed_points(mesh)
    vertex_points, facet_points, cell_points = plex.local_points(mesh)
    rows = original[cell_points]

    if cell_groups:
        point_of_row = np.full(count, -1)
        point_of_row[rows] = cell_points
        keys, members = flatten_groups(cell_groups)
        _mark(mesh, plex.CELL_SETS, keys, point_of_row[members])
    if facet_groups:
        keys, members = flatten_groups(facet_groups)
        table = facets_of(original[vertex_points] - count).reshape(-1, dimension)
        found = find_rows(members, table)
        _mark(mesh, plex.FACE_SETS, keys, np.append(facet_points.ravel(), -1)[found])
    set_names(mesh, names)

    owned = rows[: mesh.cell_set.size]
    owned.flags.writeable = False
    data = arrays.cell_data if arrays is not None else {}
    shares = [{name: data[name][part] for name in data} for part in comm.gather(owned) or []]
    mesh.topology._dm_renumbering.setAttr(_SOURCE, _Source(owned, comm.scatter(shares or None)))
    return mesh


def source_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return, for each owned cell, its row in the arrays that the mesh was built from."""
    if (source := _source(mesh)) is None:
        raise ValueError("This mesh was not made by build_mesh.")
    return source.rows


def source_data(mesh: fd.MeshGeometry) -> dict[str, np.ndarray]:
    """Return the cell arrays that the mesh was built with, one row for each owned cell."""
    source = _source(mesh)
    return source.cell_data if source else {}


def _source(mesh: fd.MeshGeometry) -> _Source | None:
    return mesh.topology._dm_renumbering.getAttr(_SOURCE)


def _mark(mesh: fd.MeshGeometry, label: str, keys: np.ndarray, points: np.ndarray) -> None:
    here = points >= 0
    plex.add_markers(mesh, label, split_by(keys[here], points[here]))


def _prepare(arrays: MeshArrays | None) -> tuple:
    """Drop unused points and empty groups, and orient the cells as PETSc does."""
    if arrays is None:
        raise ValueError("build_mesh needs the arrays on rank 0.")
    used = np.zeros(len(arrays.points), dtype=bool)
    used[arrays.cells] = True
    # Unused points share a number that no cell has.
    numbers = np.where(used, np.cumsum(used) - 1, used.sum())
    points, cells = np.asarray(arrays.points, dtype=float)[used], numbers[arrays.cells]
    dimension = points.shape[1]

    # PETSc's triangles are anticlockwise, and its tetrahedra are left-handed.
    flipped = (determinants(points, cells) > 0) == (dimension == 3)
    cells[flipped, :2] = cells[flipped, 1::-1]

    facet_groups = {int(k): numbers[rows] for k, rows in arrays.facet_groups.items() if len(rows)}
    cell_groups = {int(k): np.asarray(rows) for k, rows in arrays.cell_groups.items() if len(rows)}
    return points, cells, dimension, len(cells), facet_groups, cell_groups, arrays.names
