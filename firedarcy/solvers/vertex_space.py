"""Continuous piecewise linear pressures, as a coarse space for the Crouzeix-Raviart ones.

A tetrahedral mesh has twelve times fewer vertices than facets. A vertex gets several unknowns where
the cells around it fall into groups that hardly exchange water: across an interface, or where
conductive cells touch only through tight ones.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedarcy.mesh.nodes import Nodes
from firedarcy.solvers.kernels import call, integers
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.support.parallel import anywhere, smallest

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
    level = np.floor(level - smallest(nodes.comm, level)).astype(np.int16)
    groups, size = _groups(stiffness, level)
    uniform = _groups(stiffness, 0 * level)[1] if anywhere(nodes.comm, level >= _GAP) else size
    totals = nodes.comm.allreduce(np.array([size, uniform, nodes.owned]))
    if totals[0] > min(_ROUGH * totals[1], _LARGEST * totals[2]):
        return None
    entries = np.full(groups.size, 1 / d), groups.ravel(), d * np.arange(nodes.owned + 1)
    local = csr_array(entries, shape=(nodes.owned, totals[0]))
    local.sum_duplicates()
    rows = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(((nodes.owned, None), (size, None)), csr=rows, comm=nodes.comm)


def _groups(stiffness: Stiffness, level: np.ndarray) -> tuple[np.ndarray, int]:
    """The number of the unknown at each vertex of each owned node, and how many this rank owns."""
    nodes, coordinates = stiffness.nodes, stiffness.geometry.mesh.coordinates
    numbers = coordinates.function_space().dof_dset.lgmap.block_indices
    vertices, d = numbers[coordinates.cell_node_map().values], stiffness.geometry.dimension
    groups = np.empty((nodes.size, d), np.intc)
    cells = map(integers, (np.argsort(-level, kind="stable"), level, nodes.of_cells, vertices))
    size = call("group_corners", nodes.size, d, len(level), _GAP, *cells, groups)
    return (groups, size) if nodes.comm.size == 1 else _joined(nodes, groups, size)


def _joined(nodes: Nodes, groups: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """The same, after the groups of all ranks that share a corner have become one."""
    comm, used = nodes.comm, np.flatnonzero(np.bincount(nodes.of_cells.ravel()))

    def numbered(chosen: np.ndarray) -> np.ndarray:
        """Number the chosen groups, and give each set of joined groups its largest number."""
        before = sum(comm.allgather(int(chosen.sum()))[: comm.rank])
        values, former = np.where(chosen, before + np.cumsum(chosen) - 1.0, -1), None
        while anywhere(comm, values != former):
            former = values.copy()
            for corner in groups[used].T:
                np.maximum.at(values, corner, nodes.largest_at(used, values[corner])[used])
        return values

    real = np.zeros(size, bool)
    real[groups[used]] = real[groups[: nodes.owned]] = True
    first = sum(comm.allgather(int(real.sum()))[: comm.rank])
    leading = real & (numbered(real) == first + np.cumsum(real) - 1)
    return numbered(leading).astype(np.intc)[groups[: nodes.owned]], int(leading.sum())
