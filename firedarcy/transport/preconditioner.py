"""The preconditioner of a transport step: a sweep along the flow, and multigrid for dispersion."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedarcy.transport.fields import cell_nodes


class DownwindPreconditioner:
    """Incomplete LU of each rank's cell blocks, with the cells in the order of the flow.

    In that order upwind advection is block triangular, so its incomplete factors are exact at any
    Courant number. Where dispersion reaches over many cells in a step they are not enough, and a
    multigrid cycle on the continuous linear functions goes before them.

    Attributes:
        order: The owned cells, upstream first.
        two_levels: Whether to use the multigrid cycle.
    """

    order: np.ndarray
    two_levels: bool

    def __init__(self, space: fd.FunctionSpace) -> None:
        self._space = space
        self._block_size = cell_nodes(space).shape[1]
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)
        self._factors.setType("ilu")
        self._multigrid = PETSc.PC().create(space.comm)
        self._multigrid.setType("hypre")

    @PETSc.Log.EventDecorator("firedarcy transport preconditioner")
    def setUp(self, pc: PETSc.PC) -> None:
        _, matrix = pc.getOperators()
        self._unknowns = (self.order[:, None] * self._block_size + range(self._block_size)).ravel()
        self._factors.reset()
        if len(self.order):
            blocks = _reordered(matrix.getDiagonalBlock(), self._block_size, self.order)
            self._right, self._left = blocks.createVecs()
            self._factors.setOperators(blocks)
            self._factors.setUp()
            blocks.destroy()
        if self.two_levels:
            coarse = _upwinded(matrix.ptap(self._inclusion))
            self._work = (*coarse.createVecs(), matrix.createVecLeft())
            self._multigrid.reset()
            self._multigrid.setOperators(coarse)
            self._multigrid.setUp()
            coarse.destroy()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        update.set(0)
        if self.two_levels:
            coarse_residual, coarse_update, remainder = self._work
            self._inclusion.multTranspose(residual, coarse_residual)
            self._multigrid.apply(coarse_residual, coarse_update)
            self._inclusion.mult(coarse_update, update)
            pc.getOperators()[1].mult(update, remainder)
            remainder.aypx(-1, residual)
            residual = remainder
        left_over, result = residual.array_r, update.array
        if len(self.order):
            self._right.array[:] = left_over[self._unknowns]
            self._factors.apply(self._right, self._left)
            result[self._unknowns] += self._left.array_r

    @cached_property
    def _inclusion(self) -> PETSc.Mat:
        """The matrix that copies the value at each vertex to the cells around it."""
        continuous = fd.FunctionSpace(self._space.mesh(), "CG", 1)
        nodes = cell_nodes(self._space)
        columns = np.empty(nodes.size, PETSc.IntType)
        columns[nodes] = continuous.dof_dset.lgmap.indices[cell_nodes(continuous)]
        return PETSc.Mat().createAIJ(
            ((nodes.size, None), (continuous.dof_dset.size, None)),
            csr=(np.arange(nodes.size + 1, dtype=PETSc.IntType), columns, np.ones(nodes.size)),
            comm=self._space.comm,
        )


def _reordered(matrix: PETSc.Mat, size: int, order: np.ndarray) -> PETSc.Mat:
    """Return a matrix as blocks of ``size``, in a new order. ``Mat.permute`` is slower."""
    rows, columns, values = matrix.getValuesCSR()
    blocks = csr_array((values, columns, rows), shape=matrix.size).tobsr((size, size))
    numbers = np.arange(len(blocks.indices))
    places = np.argsort(order)[blocks.indices]
    pattern = csr_array((numbers, places, blocks.indptr), shape=(len(order),) * 2)[order]
    pattern.sort_indices()
    rows, columns = (array.astype(PETSc.IntType) for array in (pattern.indptr, pattern.indices))
    return PETSc.Mat().createBAIJ(
        matrix.size, size, csr=(rows, columns, blocks.data[pattern.data]), comm=PETSc.COMM_SELF
    )


def _upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """Add the diffusion that turns central advection into upwind, which multigrid can smooth."""
    skew = matrix.transpose(PETSc.Mat())
    skew.axpy(-1, matrix)
    rows, columns, values = skew.getValuesCSR()
    skew.setValuesCSR(rows, columns, -abs(values) / 2)
    skew.assemble()
    diagonal = skew.getRowSum()
    diagonal.scale(-1)
    skew.setDiagonal(diagonal, PETSc.InsertMode.ADD)
    matrix.axpy(1, skew)
    skew.destroy()
    return matrix
