"""Cholesky factors by nested dissection, on one rank.

The mesh is cut in two along facets, and so is each half, again and again. Each cut is a dense
front. When sites change, only the fronts above them are factorised again.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.kernels import call, doubles, integers
from firedarcy.solvers.operator import Operator

_FRONT = 11  # integers in the kernels' description of a front
_BORDERS = 24  # room for the borders, for each row; cheap factors need a third of it
_WIDEST = 12_000  # rows of a front
_LARGEST = 2**31 // (4 * _BORDERS)  # rows, so that the kernels' offsets are ints


class Dissection:
    """A Python preconditioner that is exact, for matrices with the zeros of the first.

    Attributes:
        work: The multiplications of one factorisation, for each row. It is infinite if the mesh has
            no good cuts, and then there are no factors.
    """

    @PETSc.Log.EventDecorator("firedarcy dissect")
    def __init__(self, operator: Operator) -> None:
        starts, columns, _ = operator.matrix.getValuesCSR()
        self._rows = rows = integers(starts), integers(columns)
        n, self.work = len(starts) - 1, np.inf
        if n > _LARGEST:
            return
        axes = np.eye(operator.stiffness.geometry.dimension)
        keys = np.array([operator.stiffness.positions(axis, farthest=True) for axis in axes])
        self._order, fronts = np.empty(n, np.intc), np.empty((2 * n, _FRONT), np.intc)
        count = call("dissect", n, *rows, len(axes), keys, self._order, fronts)
        self._fronts = count, fronts[:count].copy()

        room = _BORDERS * n + _WIDEST
        self._borders, self._in_parent = np.empty((2, room), np.intc)
        self._sources, self._targets = np.empty((2, (len(columns) - n) // 2), np.intc)
        found = self._borders, self._in_parent, self._sources, self._targets
        if call("find_borders", n, *rows, self._order, *self._fronts, room, _WIDEST, *found):
            sizes = np.zeros(4)
            call("lay_out", *self._fronts, sizes)
            self._sizes, self.work = sizes[:3].astype(int), sizes[3] / n
        self._matrix = self._entries = None
        self._blocks: list[np.ndarray] = []
        self._leaks, self._inverse = np.full((2, n), np.nan)
        self._work = np.zeros(n + 1)

    def fits(self, matrix: PETSc.Mat) -> bool:
        """Whether a matrix has the same zeros."""
        return matrix is self._matrix or all(map(np.array_equal, self._rows, matrix.getValuesCSR()))

    @PETSc.Log.EventDecorator("firedarcy factorise")
    def update(self, operator: Operator) -> None:
        """Factorise. A pivot that is not positive makes every solution NaN."""
        leaks = operator.leaks.take(self._order)
        changes = np.zeros(len(leaks) + 1, np.intc)
        np.cumsum((leaks != self._leaks) | (operator.matrix is not self._matrix), out=changes[1:])
        if operator.matrix is not self._matrix:
            self._entries = operator.matrix.getValuesCSR()[2].take(self._sources)
        self._matrix, self._leaks = operator.matrix, leaks
        self._blocks = self._blocks or [_aligned(4 * size) for size in self._sizes]
        given = self._in_parent, self._targets, changes, self._entries, leaks
        call("factorise_fronts", *self._fronts, *given, *self._blocks, self._inverse)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call."""
        structure = len(self._order), *self._fronts, self._borders, self._order
        factors = self._blocks[0], self._inverse, self._work
        call("solve_fronts", *structure, *factors, doubles(residual.array_r), result.array)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc's call."""
        viewer.printfASCII(f"Cholesky by nested dissection, {4 * self._sizes[0]} entries\n")


def _aligned(size: int) -> np.ndarray:
    """Room for numbers, such that no four of them straddle a line of the cache."""
    room = np.empty(size + 4)
    return room[-room.ctypes.data // 8 % 4 :]
