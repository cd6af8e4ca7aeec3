"""The middle of the multigrid cycle: a preconditioner of PETSc's, on the vertices or the nodes."""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.flatness import Flatness
from firedarcy.solvers.operator import Operator


class CoarseCorrection:
    """An approximate inverse for smooth residuals, which is right for the matrix it was built for.

    Args:
        vertices: The interpolation from the vertices, if it is to work on them.
        flatness: The cells' shapes, if the constraints that would lock are to be softened.
    """

    def __init__(
        self, inner: PETSc.PC, vertices: PETSc.Mat | None, flatness: Flatness | None
    ) -> None:
        self.inner, self.vertices, self._flatness = inner, vertices, flatness
        self._transfer = vertices.copy() if vertices else None
        self._matrix = self._softened = self._product = None

    @PETSc.Log.EventDecorator("firedarcy coarsen")
    def build(self, operator: Operator) -> None:
        """Make the hierarchy for the present matrix."""
        matrix, flatness = operator.matrix, self._flatness
        if matrix is not self._matrix:
            self._matrix, self._product, self._fine = matrix, None, matrix.createVecRight()
            self._softened = flatness.softened(matrix) if flatness else None
        if flatness and self._softened:
            matrix = self._softened
            self._fine.array[:] = operator.diagonal - flatness.excess_diagonal
            matrix.setDiagonal(self._fine)
        if self.vertices and self._transfer:
            # Where sites hold a node's pressure, the vertices do not move it.
            conductance = operator.stiffness.conductance[: len(operator.leaks)]
            held = (operator.leaks > conductance) & (conductance > 0)
            self._fine.set(1)
            np.divide(conductance, operator.leaks, out=self._fine.array, where=held)
            self.vertices.copy(self._transfer, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._transfer.diagonalScale(self._fine)
            matrix = self._product = matrix.ptap(self._transfer, self._product)
            self._vectors = matrix.createVecs()
        self.inner.reset()
        self.inner.setReusePreconditioner(False)
        self.inner.setOperators(matrix)
        self.inner.setUp()
        self.inner.setReusePreconditioner(True)

    def add(self, residual: PETSc.Vec, pressure: PETSc.Vec) -> None:
        """Add the correction for a residual."""
        if self._transfer is None:
            self.inner.apply(residual, self._fine)
            pressure.axpy(1, self._fine)
            return
        coarse_residual, correction = self._vectors
        self._transfer.multTranspose(residual, coarse_residual)
        self.inner.apply(coarse_residual, correction)
        self._transfer.multAdd(correction, pressure, pressure)
