"""A multigrid hierarchy that outlives the matrix it was made for.

Making the hierarchy costs as much as ten cycles, and a Newton step changes only the rows of the
facets that change their state. The old hierarchy is wrong mostly near those facets, so each cycle
is put between two exact solves on a patch around them. The result is symmetric positive definite.
"""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from firedarcy.support.parallel import anywhere

_PATCH_SHARE = 0.08  # of a rank's facets
_PATCH_LIMIT = {2: 35_000, 3: 20_000}  # facets; beyond, its factors cost more than a new hierarchy
_RINGS = (4, 40)  # the fewest and the most layers of facets in a patch
_DRIFT = 1.25  # the factor by which a facet's conductance may move away from the hierarchy's


class KeptMultigrid:
    """A Python preconditioner around the one that the options describe.

    Attributes:
        fresh: Whether the hierarchy was made for the present matrix.
        patched: Whether facets have changed their state since.
    """

    def __init__(self, inner: PETSc.PC, dimension: int) -> None:
        self._limit = _PATCH_LIMIT[dimension]
        self._inner = inner
        self._made_for: tuple[np.ndarray, np.ndarray] | None = None
        self._patch = np.zeros(0, int)
        self._factors: Any = None
        self.patched = False
        self.fresh = True

    def rebuild(self, operator: PETSc.Mat, conductance: np.ndarray, ties: np.ndarray) -> None:
        """Make the hierarchy for this matrix, whose nodes have these ``ties`` to sites."""
        self._factors = None
        self._inner.setReusePreconditioner(False)
        self._inner.setOperators(operator)
        self._inner.setUp()
        self._inner.setReusePreconditioner(True)
        self._made_for, self.patched, self.fresh = (conductance, ties), False, True

    def update(self, operator: PETSc.Mat, conductance: np.ndarray, ties: np.ndarray) -> None:
        """Keep the hierarchy if a small patch covers what has changed; otherwise rebuild it."""
        if self._made_for is None:
            return self.rebuild(operator, conductance, ties)
        comm = operator.comm.tompi4py()
        block = operator.getDiagonalBlock()
        changed = np.flatnonzero(_apart(ties, self._made_for[1]))
        patch = None
        if conductance is self._made_for[0] or not _apart(conductance, self._made_for[0]).any():
            patch = _patch_around(block, changed, min(_PATCH_SHARE * len(ties), self._limit))
        if anywhere(comm, patch is None):
            return self.rebuild(operator, conductance, ties)
        assert patch is not None
        self._inner.setOperators(operator)
        self._patch, self.patched, self.fresh = patch, anywhere(comm, len(patch)), False
        self._factors = None  # before the next are made, to save memory
        if len(patch):
            rows = PETSc.IS().createGeneral(patch, PETSc.COMM_SELF)
            matrix = csc_array(block.createSubMatrix(rows, rows).getValuesCSR()[::-1])
            self._factors = splu(
                matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call."""
        if not self.patched:
            return self._inner.apply(residual, result)
        operator, remainder = pc.getOperators()[0], residual.duplicate()
        near = self._solve_patch(residual)
        result.set(0)
        result.array[self._patch] = near
        operator.mult(result, remainder)
        remainder.aypx(-1, residual)
        self._inner.apply(remainder, result)
        result.array[self._patch] += near
        operator.mult(result, remainder)
        remainder.aypx(-1, residual)
        result.array[self._patch] += self._solve_patch(remainder)
        remainder.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc's call."""
        self._inner.view(viewer)

    def _solve_patch(self, residual: PETSc.Vec) -> np.ndarray:
        values = residual.array_r[self._patch]
        return self._factors.solve(values) if len(values) else values


def _apart(values: np.ndarray, former: np.ndarray) -> np.ndarray:
    return (values > _DRIFT * former) | (former > _DRIFT * values)


def _patch_around(block: PETSc.Mat, changed: np.ndarray, most: float) -> np.ndarray | None:
    """As many layers of facets around the changed ones as fit; None if too few do."""
    patch = changed.astype(PETSc.IntType)
    if not len(patch):
        return patch
    rows = PETSc.IS().createGeneral(patch, PETSc.COMM_SELF)
    rings = 0
    while rings < _RINGS[1]:
        more = max(1, rings // 3)
        block.increaseOverlap(rows, more)
        if rows.getLocalSize() > most:
            break
        patch, rings = rows.indices, rings + more
    return np.sort(patch) if rings >= _RINGS[0] else None
