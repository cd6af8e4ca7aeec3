"""Continuous piecewise linear pressures, as a coarse space for the Crouzeix-Raviart ones.

A tetrahedral mesh has twelve times fewer vertices than facets. A vertex gets several unknowns where
the cells around it fall into groups that hardly exchange water: across an interface, or where
conductive cells touch only through tight ones. Each rank has its own unknowns, too.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedarcy.solvers.kernels import call, integers
from firedarcy.solvers.stiffness import Stiffness

_GAP = 3  # a cell is tight beside one that conducts 2³ times better
_ROUGH = 1.05  # with this many times the unknowns of uniform rock, the space is too stiff to serve
_LARGEST = 0.2  # of the nodes; a larger space saves too little


def vertex_interpolation(stiffness: Stiffness) -> PETSc.Mat | None:
    """The matrix from the vertices' unknowns to the nodes, or None if they would not serve."""
    nodes, d = stiffness.nodes, stiffness.geometry.dimension
    if d == 2:  # a third of the nodes
        return None
    conductivity = stiffness.conductivity
    level = np.log2(conductivity if conductivity.ndim == 1 else np.einsum("ckk->c", conductivity))
    level = (level - level.min(initial=np.inf)).astype(np.int16)
    groups, size = _groups(stiffness, level)
    uniform = _groups(stiffness, 0 * level)[1] if level.max(initial=0) >= _GAP else size
    totals = nodes.comm.allreduce(np.array([size, uniform, nodes.owned]))
    if totals[0] > min(_ROUGH * totals[1], _LARGEST * totals[2]):
        return None
    local = csr_array((np.full(len(groups), 1 / d), groups, d * np.arange(nodes.owned + 1)))
    local.sum_duplicates()
    columns = local.indices + sum(nodes.comm.allgather(size)[: nodes.comm.rank])
    rows = local.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(((nodes.owned, None), (size, None)), csr=rows, comm=nodes.comm)


def _groups(stiffness: Stiffness, level: np.ndarray) -> tuple[np.ndarray, int]:
    """The unknown at each vertex of each owned node, and how many there are."""
    nodes, geometry = stiffness.nodes, stiffness.geometry
    vertices = geometry.mesh.coordinates.cell_node_map().values
    groups = np.empty(nodes.owned * geometry.dimension, np.intc)
    descending = np.argsort(-level, kind="stable")
    cells = map(integers, (descending, level, nodes.of_cells, vertices))
    sizes = nodes.owned, geometry.dimension, len(level), _GAP
    return groups, call("group_corners", *sizes, *cells, groups)
