"""Incomplete Cholesky factors of blocks of a matrix, one block for each rank.

What is left out, within a block or between two, is made up for on the diagonal. So the factors
bound the matrix from above, and a correction by them never raises the error's energy.
"""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.kernels import call, integers


class Smoother:
    """Corrects the pressures at some nodes. The matrix's diagonal may change.

    Args:
        nodes: The numbers of this rank's block, which no other rank has; None for its own nodes.
        soft, heights: As in :class:`Flatness`.
        drop: Fill is dropped below this share of the soft conductance.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        nodes: np.ndarray | None,
        soft: np.ndarray,
        heights: np.ndarray,
        drop: float,
    ) -> None:
        self._drop, self._scatter = drop, None
        if nodes is None:
            block = matrix.getDiagonalBlock()
        else:
            chosen = PETSc.IS().createGeneral(nodes, PETSc.COMM_SELF)
            (block,) = matrix.createSubMatrices(chosen)
            self._whole, self._part = matrix.createVecRight(), block.createVecRight()
            self._scatter = PETSc.Scatter().create(self._whole, chosen, self._part, None)
        starts, columns, values = block.getValuesCSR()
        self._rows = integers(starts), integers(columns), values
        size = len(starts) - 1
        self._order, self._work = np.empty(size, np.intc), np.empty(size)
        call("order_upwards", size, *self._rows, *map(self._of_block, (soft, heights)), self._order)
        self._outside: np.ndarray | float = 0.0
        if matrix.comm.size > 1:
            self._outside = (self._of_block(_couplings(matrix)) - _couplings(block)).clip(min=0)
        self._room = len(values) + size
        self._factors: tuple[Any, ...] = ()

    def factorise(self, diagonal: np.ndarray, scale: np.ndarray) -> None:
        """Take the matrix's diagonal, and the same without the stiff constraints."""
        order, size = self._order, len(self._order)
        limits = np.sqrt(self._drop * self._of_block(scale).take(order))
        diagonal = self._of_block(diagonal) + self._outside
        while True:
            self._factors = ()
            upper = np.empty(size + 1, np.intc), np.empty(self._room, np.intc), np.empty(self._room)
            pivots = diagonal.take(order)
            if call("factorise", size, *self._rows, order, limits, pivots, self._room, *upper) >= 0:
                self._factors = (*upper, pivots)
                return
            self._room *= 3

    def correct(self, residual: PETSc.Vec, pressure: PETSc.Vec) -> None:
        """Add the correction for a residual."""
        factors: tuple[Any, ...] = len(self._order), self._order, *self._factors, self._work
        if self._scatter is None:
            call("add_solution", *factors, residual.array_r, pressure.array)
            return
        self._scatter(residual, self._part)
        given = self._part.array_r.copy()
        self._part.set(0)
        call("add_solution", *factors, given, self._part.array)
        self._scatter(self._part, pressure, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    def _of_block(self, values: np.ndarray) -> np.ndarray:
        if self._scatter is None:
            return values
        self._whole.array[:] = values
        self._scatter(self._whole, self._part)
        return self._part.array_r.copy()


def around(matrix: PETSc.Mat, nodes: np.ndarray, rings: int) -> np.ndarray:
    """The numbers of the nodes up to so many couplings away from these. Collective."""
    chosen = PETSc.IS().createGeneral(nodes.astype(PETSc.IntType), PETSc.COMM_SELF)
    matrix.increaseOverlap(chosen, rings)
    return np.sort(chosen.indices)


def shared_out(matrix: PETSc.Mat, nodes: np.ndarray) -> np.ndarray:
    """Those of the nodes that no higher rank lists."""
    rank = matrix.comm.rank
    whole, part = matrix.createVecRight(), PETSc.Vec().createSeq(len(nodes), comm=PETSc.COMM_SELF)
    chosen = PETSc.IS().createGeneral(nodes, PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(whole, chosen, part, None)
    whole.set(0)
    part.set(rank)
    scatter(part, whole, PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
    scatter(whole, part)
    return nodes[part.array_r == rank]


def seam(matrix: PETSc.Mat, rings: int) -> np.ndarray:
    """A block for each rank, such that the blocks straddle the cuts between the ranks' nodes."""
    first, end = matrix.getOwnershipRange()
    starts, columns, _ = matrix.getValuesCSR()
    crossing = np.flatnonzero((columns < first) | (columns >= end))
    at_cut = first + np.unique(np.searchsorted(starts, crossing, side="right") - 1)
    return shared_out(matrix, around(matrix, at_cut, rings))


def _couplings(matrix: PETSc.Mat) -> np.ndarray:
    """The sum of the sizes of each owned row's entries off the diagonal."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    off = columns != rows + matrix.getOwnershipRange()[0]
    return np.bincount(rows, np.abs(values) * off, len(starts) - 1)
