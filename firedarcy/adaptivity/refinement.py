"""A finer Firedrake mesh, with the markers, names and cell arrays of the coarse one."""

import logging
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedarcy.adaptivity.bisection import Bisection, bisect
from firedarcy.adaptivity.lineage import Ancestry, Generation, record
from firedarcy.adaptivity.marking import cell_values, divisible, mark_cells
from firedarcy.mesh import MeshArrays, build_mesh, gather_mesh, geometry_of, source_cells
from firedarcy.mesh.arrays import facets_of, find_rows, flatten_groups, split_by
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, count, join_rows, on_root, total

logger = logging.getLogger(__name__)

_PASSES = 8  # on one set of indicators
_NEW_CELLS = {2: 3, 3: 7}  # for each marked cell, at least


def refine_mesh(mesh: fd.MeshGeometry, marked: fd.Function | None = None) -> fd.MeshGeometry:
    """Return a new mesh in which the marked cells are half as wide. Collective.

    Netgen bisects each marked triangle into 4 and each marked tetrahedron into 8, and others as far
    as conformity needs. It works on rank 0, and the result is distributed anew. If the mesh came
    from a Netgen geometry, new vertices on curved boundaries lie on that geometry. Markers, names
    and cell arrays are kept, and ``mesh`` stays as it was.

    Args:
        mesh: A mesh of straight triangles or tetrahedra, of any origin, that is not periodic.
        marked: A DG0 function that is not zero on the cells to refine; by default, all of them.
            Marks on cells too small to bisect in floating point are ignored, with a warning.
    """
    return Refinement(mesh, marked).build()


def refined(
    indicators: fd.Function, theta: float, growth: float, max_cells: int
) -> fd.MeshGeometry | None:
    """Mark and refine until the mesh has grown by a factor; None if one pass makes it too large.

    At a singularity a pass adds only a few cells, too few to pay for another estimate. So the
    indicators are carried along, as if each fell with the square of its cell's volume. Later
    passes mark no more than the growth needs.
    """
    geometry, values = cell_values(indicators, "indicators")
    goal, finer = growth * geometry.comm.allreduce(len(values)), None
    for _ in range(_PASSES):
        marked, share = mark_cells(indicators, theta=theta), theta
        room = (goal - geometry.comm.allreduce(len(values))) / _NEW_CELLS[geometry.dimension]
        while finer and total(geometry.comm, geometry.cell_values(marked)) > max(room, 1):
            share *= 0.95
            marked = mark_cells(indicators, theta=share)
        refinement = Refinement(geometry.mesh, marked)
        if refinement.cells > max_cells:
            break
        finer = refinement.build()
        if refinement.cells >= goal or share < theta:
            break
        density = Ancestry(geometry.mesh, finer).of_cells(values / geometry.volumes**2)
        geometry = geometry_of(finer)
        values = density * geometry.volumes**2
        indicators = geometry.cell_function(values)
    return finer


class Refinement:
    """A bisection whose size is known before its Firedrake mesh is built. Collective."""

    @PETSc.Log.EventDecorator("firedarcy bisect")
    def __init__(self, mesh: fd.MeshGeometry, marked: fd.Function | None) -> None:
        self._mesh, comm = mesh, geometry_of(mesh).comm
        flags = join_rows(comm, _flags(mesh, marked))
        coarse: Any = gather_mesh(mesh, cell_arrays=True)[0]
        shape = getattr(mesh, "_firedarcy_shape", getattr(mesh, "netgen_mesh", None))

        def refine() -> tuple[Bisection, MeshArrays]:
            fine = bisect(coarse.points, coarse.cells, flags, shape)
            return fine, _inherit(coarse, fine)

        self._bisection: Bisection | None
        self._arrays: MeshArrays | None
        self._bisection, self._arrays = on_root(comm, refine) or (None, None)
        self.cells: int = comm.bcast(self._bisection and len(self._bisection.cells))

    @PETSc.Log.EventDecorator("firedarcy build refined mesh")
    def build(self) -> fd.MeshGeometry:
        """The refined mesh."""
        comm, bisection = self._mesh.comm, self._bisection
        mesh = build_mesh(self._arrays, comm)
        rows = join_rows(comm, source_cells(mesh))
        corners = join_rows(comm, geometry_of(mesh).corners())
        parents, slots = np.zeros(0, np.int32), np.zeros((0, corners.shape[1]), np.int8)
        if bisection is not None:
            # Firedrake has its own order for the vertices of a cell.
            same = corners[:, :, None] == bisection.points[bisection.cells[rows]][:, None]
            slots = np.take_along_axis(bisection.slots[rows], same.all(3).argmax(2), axis=1)
            parents = bisection.parents[rows].astype(np.int32)
        record(mesh, self._mesh, Generation(self._mesh.ufl_id(), parents, slots))
        mesh._firedarcy_shape = bisection and bisection.shape
        return mesh


def _flags(mesh: fd.MeshGeometry, marked: fd.Function | None) -> np.ndarray:
    geometry = geometry_of(mesh)
    flags = np.ones(len(geometry.volumes), bool)
    if marked is not None:
        theirs, values = cell_values(marked, "marks")
        if theirs.mesh is not mesh:
            raise InvalidProblemError("The marks are a Function on another mesh.")
        if anywhere(mesh.comm, np.isnan(values)):
            raise InvalidProblemError("The marks must be zero or not zero, but some are NaN.")
        flags = values != 0
    allowed = divisible(geometry)
    if (number := count(mesh.comm, flags & ~allowed)) and mesh.comm.rank == 0:
        logger.warning("%d marked cells are too small to bisect in floating point.", number)
    return flags & allowed


def _inherit(coarse: MeshArrays, fine: Bisection) -> MeshArrays:
    """The fine mesh with the markers and cell arrays of the coarse one."""
    sides, facet_groups, cell_groups = coarse.cells.shape[1], {}, {}
    if coarse.cell_groups:
        markers, members = flatten_groups(coarse.cell_groups)
        member, children = _descendants(members, fine.parents, len(coarse.cells))
        cell_groups = split_by(markers[member], children)
    if coarse.facet_groups:
        # Facets are numbered cell by cell. One side of an interior facet is enough.
        markers, members = flatten_groups(coarse.facet_groups)
        members = find_rows(members, facets_of(coarse.cells).reshape(-1, sides - 1))
        cells, slots = np.nonzero(fine.slots >= 0)
        origins = fine.parents[cells] * sides + fine.slots[cells, slots]
        member, children = _descendants(members, origins, coarse.cells.size)
        vertices = facets_of(fine.cells[cells[children]])[np.arange(len(children)), slots[children]]
        facet_groups = split_by(markers[member], vertices)
    cell_data = {name: rows[fine.parents] for name, rows in coarse.cell_data.items()}
    return MeshArrays(fine.points, fine.cells, facet_groups, cell_groups, coarse.names, cell_data)


def _descendants(members: np.ndarray, origins: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """All pairs (i, j) with ``members[i] == origins[j]``."""
    children = np.arange(len(origins))
    table = csr_array((np.ones(len(origins), bool), (origins, children)), (size, len(origins)))
    return table[members].nonzero()
