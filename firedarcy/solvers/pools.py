"""Sites that sense a mean over many nodes, whose terms b C bᵀ are too full for the matrix."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc


class WithPools:
    """The matrix A + U Uᵀ, and a preconditioner for it by Woodbury's formula.

    Args:
        matrix: A, but for ``extra`` on its diagonal.
        columns: The owned rows of U.
        preconditioner: For the matrix, as a context with ``apply``.
    """

    def __init__(
        self, matrix: PETSc.Mat, extra: np.ndarray, columns: np.ndarray, preconditioner: PETSc.PC
    ) -> None:
        self._matrix, self._extra, self._columns, self._inner = (
            matrix,
            extra,
            columns,
            preconditioner,
        )
        self._comm = matrix.comm.tompi4py()
        self._solved = np.empty_like(columns)
        vector, result = matrix.createVecs()
        for column, solved in zip(columns.T, self._solved.T, strict=True):
            vector.array[:] = column
            preconditioner.apply(vector, result)
            solved[:] = result.array_r
        small = np.eye(columns.shape[1]) + self._comm.allreduce(columns.T @ self._solved)
        self._inverse = np.linalg.inv(small)

    def mult(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call of the matrix."""
        self._matrix.mult(vector, result)
        result.array[:] += self._columns @ self._sensed(vector) - self._extra * vector.array_r

    def apply(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call of the preconditioner."""
        self._inner.apply(vector, result)
        result.array[:] -= self._solved @ (self._inverse @ self._sensed(result))

    def _sensed(self, vector: PETSc.Vec) -> np.ndarray:
        return self._comm.allreduce(vector.array_r @ self._columns)
