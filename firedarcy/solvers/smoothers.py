"""Incomplete Cholesky factors of blocks of a matrix, one block for each rank.

What is left out, within a block or between two, is made up for on the diagonal. So the factors
bound the matrix from above, and a correction by them never raises the error's energy.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.flatness import Flatness
from firedarcy.solvers.kernels import call, integers
from firedarcy.solvers.operator import Operator
from firedarcy.support.memory import remembered


class Smoother:
    """Corrects the pressures at some nodes. The matrix's diagonal may change.

    Args:
        nodes: The numbers of this rank's block, which no other rank has; None for its own nodes.
        drop: Fill is dropped below this share of the soft conductance.
    """

    def __init__(
        self, operator: Operator, nodes: np.ndarray | None, flatness: Flatness, drop: float
    ) -> None:
        matrix, comm = operator.matrix, operator.stiffness.nodes.comm
        self._matrix, self._drop, self._choice = matrix, drop, None
        if nodes is None:
            block = matrix.getDiagonalBlock()
        else:
            self._choice = _choice(matrix, nodes)
            (block,) = matrix.createSubMatrices(PETSc.IS().createGeneral(nodes, PETSc.COMM_SELF))
        self._equations = PETSc.Mat() if self._choice else matrix  # factorise fills it
        self._whole, self._part = (self._choice or matrix).createVecs()
        starts, columns, values = block.getValuesCSR()
        self._rows = integers(starts), integers(columns), values
        size = len(starts) - 1
        self._order, self._work = np.empty(size, np.intc), np.empty(size)
        measures = map(self._of_block, (flatness.soft, flatness.heights))
        call("order_upwards", size, *self._rows, *measures, self._order)
        self._outside: np.ndarray | float = 0.0
        if matrix.comm.size > 1:
            whole = remembered(operator, "couplings", comm, [matrix.id], lambda: _couplings(matrix))
            self._outside = (self._of_block(whole) - _couplings(block)).clip(min=0)
        self._upper = np.empty(size + 1, np.intc), *_room(len(values))

    def factorise(self, diagonal: np.ndarray, scale: np.ndarray) -> None:
        """Take the matrix's diagonal, and the same without the stiff constraints."""
        if self._choice:
            self._choice.matMult(self._matrix, self._equations)
        order, size = self._order, len(self._order)
        limits = np.sqrt(self._drop * self._of_block(scale).take(order))
        diagonal = self._of_block(diagonal) + self._outside
        while True:
            self._pivots, room = diagonal.take(order), len(self._upper[1])
            given = *self._rows, order, limits, self._pivots, room
            if call("factorise", size, *given, *self._upper) >= 0:
                return
            self._upper = self._upper[0], *_room(3 * room)

    def correct(self, right_side: PETSc.Vec, pressure: PETSc.Vec, from_zero: bool = False) -> None:
        """Bring the pressures closer to the solution for a right side."""
        factors = self._order, *self._upper, self._pivots, self._work
        size, part = len(self._order), self._part
        if self._choice is None and from_zero:
            call("add_solution", size, *factors, right_side.array_r, None, pressure.array)
            return
        self._equations.mult(pressure, part)
        if self._choice is None:
            call("add_solution", size, *factors, right_side.array_r, part.array_r, pressure.array)
            return
        made, change = part.array_r.copy(), np.zeros(size)
        self._choice.mult(right_side, part)
        call("add_solution", size, *factors, part.array_r, made, change)
        part.array[:] = change
        self._choice.multTransposeAdd(part, pressure, pressure)

    def _of_block(self, values: np.ndarray) -> np.ndarray:
        if self._choice is None:
            return values
        self._whole.array[:] = values
        self._choice.mult(self._whole, self._part)
        return self._part.array_r.copy()


def seams(matrix: PETSc.Mat, rings: int) -> list[np.ndarray]:
    """Blocks for each rank that straddle the cuts between the ranks' nodes.

    Where three ranks meet, the edge of one block crosses a cut. A second sharing-out covers that.
    """
    first, end = matrix.getOwnershipRange()
    starts, columns, _ = matrix.getValuesCSR()
    crossing = np.flatnonzero((columns < first) | (columns >= end))
    at_cut = first + np.unique(np.searchsorted(starts, crossing, side="right") - 1)
    nodes, rank, size = _around(matrix, at_cut, rings), matrix.comm.rank, matrix.comm.size
    return [_shared_out(matrix, nodes, claim) for claim in (rank, size - rank)[: size - 1]]


def patch(
    matrix: PETSc.Mat, nodes: np.ndarray, rings: tuple[int, int], most: float
) -> np.ndarray | None:
    """Blocks of as many rings around some nodes as have ``most`` nodes in all; None if too few."""
    comm, reached = matrix.comm.tompi4py(), 0
    while reached < rings[1]:
        more = max(1, reached // 3)
        wider = _around(matrix, nodes, more)
        if comm.allreduce(len(wider)) > most:
            break
        nodes, reached = wider, reached + more
    return _shared_out(matrix, nodes, comm.rank) if reached >= rings[0] else None


def _around(matrix: PETSc.Mat, nodes: np.ndarray, rings: int) -> np.ndarray:
    """The numbers of the nodes up to so many couplings away from these."""
    chosen = PETSc.IS().createGeneral(nodes.astype(PETSc.IntType), PETSc.COMM_SELF)
    matrix.increaseOverlap(chosen, rings)
    return chosen.indices


def _shared_out(matrix: PETSc.Mat, nodes: np.ndarray, claim: int) -> np.ndarray:
    """Those of the nodes that no rank with a higher claim lists, in ascending order."""
    nodes = np.sort(nodes)
    if matrix.comm.size == 1:
        return nodes
    whole, part = matrix.createVecRight(), PETSc.Vec().createSeq(len(nodes), comm=PETSc.COMM_SELF)
    chosen = PETSc.IS().createGeneral(nodes, PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(whole, chosen, part, None)
    whole.set(0)
    part.set(claim)
    scatter(part, whole, PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
    scatter(whole, part)
    return nodes[part.array_r == claim]


def _choice(matrix: PETSc.Mat, nodes: np.ndarray) -> PETSc.Mat:
    """The matrix that takes these nodes' values from a vector."""
    rows = np.arange(len(nodes) + 1, dtype=PETSc.IntType), nodes, np.ones(len(nodes))
    sizes = (len(nodes), None), matrix.getSizes()[1]
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=matrix.comm)


def _room(entries: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty(entries, np.intc), np.empty(entries)


def _couplings(matrix: PETSc.Mat) -> np.ndarray:
    """The sum of the sizes of each owned row's entries off the diagonal."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    off = columns != rows + matrix.getOwnershipRange()[0]
    return np.bincount(rows, np.abs(values) * off, len(starts) - 1)
