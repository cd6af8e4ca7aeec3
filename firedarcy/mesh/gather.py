"""From a distributed Firedrake mesh to arrays on rank 0."""

import firedrake as fd
import numpy as np

from firedarcy.mesh.arrays import MeshArrays, facets_of, set_keys
from firedarcy.mesh.build import source_data
from firedarcy.mesh.geometry import geometry_of
from firedarcy.mesh.names import marked_cells, marked_facets, names_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import join_rows


def gather_mesh(
    mesh: fd.MeshGeometry, *, cell_arrays: bool = False
) -> tuple[MeshArrays | None, np.ndarray]:
    """Collect a mesh, with its markers and names, and its cell arrays if asked. Collective.

    Returns:
        The arrays on rank 0 (None elsewhere), and the row in them of each owned cell. Each
        cell lists its vertices in Firedrake's order.
    """
    geometry, space = geometry_of(mesh), mesh.coordinates.function_space()
    if space.ufl_element().family() != "Lagrange":
        raise InvalidProblemError(
            "A periodic mesh has no one place for each vertex, and cannot be gathered."
        )
    comm, count = mesh.comm, len(geometry.volumes)
    numbers = fd.FunctionSpace(mesh, "CG", 1).dof_dset.lgmap.indices
    cells = numbers[space.cell_node_map().values].astype(np.int64)
    rows = (comm.exscan(count) or 0) + np.arange(count)

    facets = np.full((len(geometry.facet_numbers), geometry.dimension), -1)
    facets[geometry.cell_facets] = facets_of(cells)
    parts = comm.gather(
        (
            geometry.points[: space.dof_dset.size],
            cells,
            {m: facets[own[facets[own, 0] >= 0]] for m, own in marked_facets(mesh).items()},
            {m: rows[np.sort(own)] for m, own in marked_cells(mesh).items()},
        )
    )
    names = names_of(mesh)
    wanted = source_data(mesh) if cell_arrays else {}
    cell_data = {name: join_rows(comm, values) for name, values in wanted.items()}
    if parts is None:
        return None, rows

    all_points, all_cells, facet_parts, cell_parts = zip(*parts, strict=True)
    # A marked facet between two ranks arrives from both.
    facet_groups = {
        marker: members[np.unique(set_keys(members), return_index=True)[1]]
        for marker, members in _join(facet_parts).items()
    }
    points, cells = np.concatenate(all_points), np.concatenate(all_cells)
    return MeshArrays(points, cells, facet_groups, _join(cell_parts), names, cell_data), rows


def _join(parts: tuple[dict[int, np.ndarray], ...]) -> dict[int, np.ndarray]:
    return {marker: np.concatenate([part[marker] for part in parts]) for marker in parts[0]}
