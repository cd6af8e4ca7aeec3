"""PETSc's sparse matrices from lists of entries."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike


def sparse_matrix(
    comm: MPI.Comm, shape: tuple[int, int], *blocks: tuple[ArrayLike, ArrayLike, ArrayLike]
) -> PETSc.Mat:
    """The sum of all ranks' (rows, columns, values), of which this rank owns ``shape``."""
    rows, columns, values = (
        np.concatenate([part.ravel() for part in parts])
        for parts in zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
    )
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(size, None) for size in shape])
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values.astype(float))
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    return matrix
