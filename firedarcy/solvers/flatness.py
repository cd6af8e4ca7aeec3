"""What flat cells and anisotropic rock do to the Crouzeix-Raviart matrix.

Such a cell's matrix has one eigenvalue far above the others. It is one stiff constraint for each
cell, and there are more facets than cells, so many rough pressures escape it: their energy is on
the soft scale. Point smoothers do not see them, and coarse spaces do not hold them.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.stiffness import Stiffness
from firedarcy.support.parallel import count

# A smooth pressure that is interpolated from a coarser level breaks the stiff constraint, unless an
# edge of the cell runs along it. Coarse levels see at most this much of that, on the soft scale.
# With more they correct too little. With less they overcorrect the flow across an aquitard.
_LOCKING = 8
_FLAT = 30  # times the soft conductance, as in a cell that is some six times wider than high


class Flatness:
    """Measures of the cells' shapes, as the rock's conductivity distorts them.

    Attributes:
        soft: The conductance of each owned node without its cells' stiff constraints.
        heights: Each owned node's position along the direction that is mostly the stiff one.
        flat: The share of the nodes whose conductance is mostly that of stiff constraints.
        skewed: The share of the cells that are flat and have no edge along their stiff direction.
    """

    def __init__(self, stiffness: Stiffness) -> None:
        geometry, nodes = stiffness.geometry, stiffness.nodes
        cells, d, comm = len(geometry.volumes), geometry.dimension, geometry.comm
        soft, skew = np.empty(cells), np.empty(cells)
        stiff, moments = np.empty((d + 1, cells)), np.zeros((d, d))
        stiffness.run("measure_flatness", soft, stiff, skew, moments)

        self._nodes = nodes
        self.soft = nodes.add(np.broadcast_to(soft, stiff.shape).T)[: nodes.owned]
        flat = stiffness.conductance[: nodes.owned] > _FLAT * self.soft
        self.flat = count(comm, flat) / comm.allreduce(nodes.owned)
        self._locked = locked = np.flatnonzero(skew > _LOCKING * soft)
        self._excess = (stiff[:, locked] * np.sqrt(1 - _LOCKING * soft[locked] / skew[locked])).T
        squares = self._excess.ravel() ** 2
        self.excess_diagonal = nodes.add_at(nodes.of_cells[locked].ravel(), squares)[: nodes.owned]
        self.skewed = count(comm, skew > _LOCKING * soft) / comm.allreduce(cells)

        upward = np.linalg.eigh(comm.allreduce(moments))[1][:, -1]
        self.heights = stiffness.positions(upward)[: nodes.owned]
        self.heights[nodes.sides[: nodes.owned] == 0] = np.finfo(float).max  # wells come last

    def softened(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A copy of the matrix without the part of the stiff constraints that would lock."""
        nodes, (rows, width) = self._nodes, self._excess.shape
        starts = width * np.arange(rows + 1, dtype=PETSc.IntType)
        columns = nodes.numbers[nodes.of_cells[self._locked]]
        order = np.argsort(columns, axis=1)
        entries = (np.take_along_axis(x, order, axis=1).ravel() for x in (columns, self._excess))
        constraints = PETSc.Mat().createAIJ(
            ((rows, None), (nodes.owned, None)), csr=(starts, *entries), comm=nodes.comm
        )
        result = constraints.transposeMatMult(constraints)
        result.aypx(-1, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        constraints.destroy()
        return result
