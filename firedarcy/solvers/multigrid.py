"""The multigrid cycle for the Crouzeix-Raviart matrix, kept from one Newton step to the next.

Its middle is one cycle of algebraic multigrid: on the vertices where they serve, else on the nodes.
Before it, and in reverse after it, come up to three smoothers:

1. incomplete Cholesky on each rank's nodes, if the middle is on the vertices or cells are skewed;
2. with that, the same on the seams between ranks;
3. nearly exact solves on a patch around the nodes whose sites have changed since the middle was
   made, which costs as much as ten cycles.

The result is symmetric positive definite, whatever matrix the middle was made for.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.flatness import Flatness
from firedarcy.solvers.operator import Operator
from firedarcy.solvers.smoothers import Smoother, around, seam, shared_out
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.solvers.vertex_space import vertex_interpolation
from firedarcy.support.parallel import anywhere

_DROP, _PATCH_DROP = 0.03, 1e-3  # of the soft conductance: smaller fill is dropped
_SKEWED = 0.005  # the share of skewed cells that algebraic multigrid's own smoother bears
_SEAM_RINGS = 4
_PATCH_SHARE = 0.08  # of the nodes
_RINGS = (4, 40)  # the fewest and the most layers of nodes in a patch
_DRIFT = 1.25  # the factor by which a node's conductance may move away from the middle's


class Multigrid:
    """A Python preconditioner around the one that the options describe.

    Attributes:
        fresh: Whether its middle was made for the present matrix.
        patched: Whether sites have changed since.
    """

    def __init__(self, inner: PETSc.PC) -> None:
        self._inner = inner
        self._algebraic = inner.getType() in ("hypre", "gamg")
        self._cautious = self._smoothed = False
        self._vertices: PETSc.Mat | None = None
        self._stiffness: Stiffness | None = None
        self._matrix: PETSc.Mat | None = None
        self._made_for: tuple[Stiffness, np.ndarray] | None = None
        self._smoothers: list[Smoother] = []
        self._patch: list[Smoother] = []
        self._softened: tuple[PETSc.Mat, np.ndarray] | None = None
        self.fresh, self.patched = True, False

    def update(self, operator: Operator) -> None:
        """Take the present matrix."""
        matrix, stiffness = operator.matrix, operator.stiffness
        if stiffness is not self._stiffness:
            if self._made_for and _drifted(stiffness, self._made_for[0]):
                self._made_for = None
            if self._made_for is None:
                self._choose(stiffness)
        if matrix is not self._matrix:
            self._matrix, self._smoothers, self._softened = matrix, [], None
            self._remainder, self._spare = matrix.createVecs()
        self._stiffness, self._ties, self._leaks = stiffness, operator.ties, operator.leaks
        self._factorise()
        if not self._patch_up():
            self.rebuild()

    def strengthen(self) -> bool:
        """Go over to a cycle that may do better, and say whether there is one."""
        if self.fresh:
            if self._cautious or not self._algebraic or (self._smoothed and not self._vertices):
                return False
            self._cautious, self._smoothed, self._vertices = True, True, None
            self._factorise()
        self.rebuild()
        return True

    @PETSc.Log.EventDecorator("firedarcy coarsen")
    def rebuild(self) -> None:
        """Make the middle for the present matrix."""
        assert self._matrix is not None and self._stiffness is not None
        matrix, self._patch = self._matrix, []
        if self._smoothed and self._flatness.skewed:
            if self._softened is None:
                softened = self._flatness.softened(matrix)
                self._softened = softened, self._flatness.excess_diagonal
            matrix, excess = self._softened
            self._spare.array[:] = self._diagonal - excess
            matrix.setDiagonal(self._spare)
        self._transfer = None
        if self._vertices:
            # Where sites hold a node's pressure, the vertices do not move it.
            conductance = self._stiffness.conductance[: len(self._ties)]
            held = self._leaks > conductance
            self._spare.set(1)
            np.divide(
                conductance, self._leaks, out=self._spare.array, where=held & (conductance > 0)
            )
            self._transfer = self._vertices.copy()
            self._transfer.diagonalScale(self._spare)
            matrix = matrix.ptap(self._transfer)
            self._coarse_vectors = matrix.createVecs()
        self._inner.reset()
        self._inner.setReusePreconditioner(False)
        self._inner.setOperators(matrix)
        self._inner.setUp()
        self._inner.setReusePreconditioner(True)
        self._made_for, self.patched, self.fresh = (self._stiffness, self._ties), False, True

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call."""
        assert self._matrix is not None
        smoothers = [smoother.correct for smoother in self._smoothers + self._patch]
        if not smoothers:
            return self._inner.apply(residual, result)
        result.set(0)
        smoothers[0](residual, result)
        for correct in (*smoothers[1:], self._correct_coarsely, *smoothers[::-1]):
            self._matrix.mult(result, self._remainder)
            self._remainder.aypx(-1, residual)
            correct(self._remainder, result)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc's call."""
        self._inner.view(viewer)

    def _choose(self, stiffness: Stiffness) -> None:
        self._flatness, self._vertices = Flatness(stiffness), None
        if self._algebraic and not self._cautious:
            self._vertices = vertex_interpolation(stiffness)
        skewed = self._algebraic and self._flatness.skewed > _SKEWED
        self._smoothed = self._cautious or skewed or self._vertices is not None

    @PETSc.Log.EventDecorator("firedarcy smoothers")
    def _factorise(self) -> None:
        matrix, flatness = self._matrix, self._flatness
        assert matrix is not None
        self._diagonal = matrix.getDiagonal(self._spare).array_r.copy()
        self._scale = np.where(flatness.soft > 0, flatness.soft + self._leaks, self._diagonal)
        if self._smoothed and not self._smoothers:
            blocks = [None, seam(matrix, _SEAM_RINGS)] if matrix.comm.size > 1 else [None]
            self._smoothers = [
                Smoother(matrix, nodes, flatness.soft, flatness.heights, _DROP) for nodes in blocks
            ]
        for smoother in self._smoothers:
            smoother.factorise(self._diagonal, self._scale)

    @PETSc.Log.EventDecorator("firedarcy patch")
    def _patch_up(self) -> bool:
        """Keep the middle, if a small patch covers what has changed."""
        matrix, flatness, self._patch = self._matrix, self._flatness, []
        if self._made_for is None or matrix is None:
            return False
        comm = matrix.comm.tompi4py()
        changed = _apart(self._ties, self._made_for[1])
        self.fresh, self.patched = False, anywhere(comm, changed)
        if self.patched:
            nodes = _patch_around(matrix, matrix.getOwnershipRange()[0] + np.flatnonzero(changed))
            if nodes is None:
                return False
            self._patch = [Smoother(matrix, nodes, flatness.soft, flatness.heights, _PATCH_DROP)]
            self._patch[0].factorise(self._diagonal, self._scale)
        return True

    def _correct_coarsely(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._transfer is None:
            self._inner.apply(residual, self._spare)
            result.axpy(1, self._spare)
            return
        coarse_residual, correction = self._coarse_vectors
        self._transfer.multTranspose(residual, coarse_residual)
        self._inner.apply(coarse_residual, correction)
        self._transfer.multAdd(correction, result, result)


def _apart(values: np.ndarray, former: np.ndarray) -> np.ndarray:
    return (values > _DRIFT * former) | (former > _DRIFT * values)


def _drifted(stiffness: Stiffness, former: Stiffness) -> bool:
    if stiffness.nodes is not former.nodes:
        return True
    return anywhere(stiffness.nodes.comm, _apart(stiffness.conductance, former.conductance))


def _patch_around(matrix: PETSc.Mat, changed: np.ndarray) -> np.ndarray | None:
    """As many layers of nodes around the changed ones as fit; None if too few do."""
    comm, most = matrix.comm.tompi4py(), _PATCH_SHARE * matrix.getSize()[0]
    patch, rings = changed, 0
    while rings < _RINGS[1]:
        more = max(1, rings // 3)
        wider = around(matrix, patch, more)
        if comm.allreduce(len(wider)) > most:
            break
        patch, rings = wider, rings + more
    return shared_out(matrix, patch) if rings >= _RINGS[0] else None
