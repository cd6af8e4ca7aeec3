"""The multigrid cycle for the Crouzeix-Raviart matrix, kept from one Newton step to the next.

Its middle is one cycle of algebraic multigrid: on the vertices where they serve, else on the nodes.
Before it, and in reverse after it, come up to three kinds of smoother:

1. incomplete Cholesky on each rank's nodes, if the middle is on the vertices or cells are skewed;
2. with that, the same on the seams between ranks;
3. nearly exact solves on a patch around the nodes whose sites have changed since the middle was
   built, which costs as much as five to fifteen cycles.

The result is symmetric positive definite, whatever matrix the middle was built for.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.coarse import CoarseCorrection
from firedarcy.solvers.flatness import Flatness
from firedarcy.solvers.operator import Operator
from firedarcy.solvers.smoothers import Smoother, patch, seams
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.solvers.vertex_space import vertex_interpolation
from firedarcy.support.parallel import anywhere

_DROP, _PATCH_DROP = 0.03, 1e-3  # of the soft conductance: smaller fill is dropped
_LONE_PATCH_DROP = 1e-5  # with no other smoother beside it, a patch must be more nearly exact
_SKEWED = 0.005  # the share of skewed cells that algebraic multigrid's own smoother bears
# Layers of nodes on each side of a cut between ranks. In flat cells they must span the stiff ties.
_SEAM_RINGS, _FLAT_SEAM_RINGS = 4, 16
_PATCH_SHARE = 0.08  # of the nodes; a larger patch costs more than a new middle
_RINGS = (4, 40)  # the fewest and the most layers of nodes in a patch
_DRIFT = 1.25  # the factor by which a node's conductance may move away from the middle's


class Multigrid:
    """A Python preconditioner around the one that the options describe.

    Attributes:
        patched: Whether sites have changed since its middle was built.
    """

    def __init__(self, inner: PETSc.PC) -> None:
        self._inner = inner
        self._algebraic = inner.getType() in ("hypre", "gamg")
        self._cautious = self._smoothed = self._fresh = self.patched = False
        self._matrix = PETSc.Mat()
        self._built_for: tuple[Stiffness, np.ndarray] | None = None
        self._smoothers: list[Smoother] = []
        self._patch: list[Smoother] = []

    def update(self, operator: Operator) -> None:
        """Take the present matrix."""
        self._operator = operator
        if self._built_for is None or _drifted(operator.stiffness, self._built_for[0]):
            self._choose()
        if operator.matrix is not self._matrix:
            self._matrix, self._smoothers = operator.matrix, []
            self._remainder = operator.matrix.createVecRight()
        self._factorise()
        if not self._patch_up():
            self.rebuild()

    def strengthen(self) -> bool:
        """Go over to a cycle that may do better, and say whether there is one."""
        if self._fresh:
            if not self._algebraic or (self._smoothed and not self._coarse.vertices):
                return False
            self._cautious = True
            self._choose()
            self._factorise()
        self.rebuild()
        return True

    def rebuild(self) -> None:
        """Build the middle for the present matrix."""
        self._patch, self.patched, self._fresh = [], False, True
        if self._flatness.skewed and self._chosen_for is not self._operator.stiffness:
            self._choose()  # another rock's constraints would leave the softened matrix indefinite
            self._factorise()
        self._coarse.build(self._operator)
        self._built_for = self._operator.stiffness, self._operator.ties

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call."""
        smoothers = self._smoothers + self._patch
        if not smoothers:
            return self._inner.apply(residual, result)
        result.set(0)
        for smoother in smoothers:
            smoother.correct(residual, result, from_zero=smoother is smoothers[0])
        self._matrix.mult(result, self._remainder)
        self._remainder.aypx(-1, residual)
        self._coarse.add(self._remainder, result)
        for smoother in reversed(smoothers):
            smoother.correct(residual, result)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc's call."""
        self._inner.view(viewer)

    def _choose(self) -> None:
        """Decide by the cells and the rock what the cycle is made of."""
        self._chosen_for = stiffness = self._operator.stiffness
        self._flatness = flatness = Flatness(stiffness)
        daring = self._algebraic and not self._cautious
        vertices = vertex_interpolation(stiffness) if daring else None
        skewed = self._algebraic and flatness.skewed > _SKEWED
        self._smoothed = self._cautious or skewed or vertices is not None
        softened = flatness if self._smoothed and flatness.skewed else None
        self._coarse = CoarseCorrection(self._inner, vertices, softened)
        self._built_for, self._smoothers = None, []

    @PETSc.Log.EventDecorator("firedarcy smoothers")
    def _factorise(self) -> None:
        matrix = self._matrix
        if self._smoothed and not self._smoothers:
            rings = _FLAT_SEAM_RINGS if self._flatness.flat > _SKEWED else _SEAM_RINGS
            blocks = [None, *seams(matrix, rings)] if matrix.comm.size > 1 else [None]
            self._smoothers = [Smoother(self._operator, b, self._flatness, _DROP) for b in blocks]
        for smoother in self._smoothers:
            smoother.factorise(*self._diagonals())

    @PETSc.Log.EventDecorator("firedarcy patch")
    def _patch_up(self) -> bool:
        """Keep the middle, if a small patch covers what has changed."""
        matrix, self._patch = self._matrix, []
        if self._built_for is None:
            return False
        changed = _apart(self._operator.ties, self._built_for[1])
        self._fresh, self.patched = False, anywhere(matrix.comm.tompi4py(), changed)
        if self.patched:
            numbers = matrix.getOwnershipRange()[0] + np.flatnonzero(changed)
            nodes = patch(matrix, numbers, _RINGS, _PATCH_SHARE * matrix.getSize()[0])
            if nodes is None:
                return False
            drop = _PATCH_DROP if self._smoothed else _LONE_PATCH_DROP
            self._patch = [Smoother(self._operator, nodes, self._flatness, drop)]
            self._patch[0].factorise(*self._diagonals())
        return True

    def _diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix's, and the same without the stiff constraints."""
        diagonal, soft = self._operator.diagonal, self._flatness.soft
        return diagonal, np.where(soft > 0, soft + self._operator.leaks, diagonal)


def _apart(values: np.ndarray, former: np.ndarray) -> np.ndarray:
    return (values > _DRIFT * former) | (former > _DRIFT * values)


def _drifted(stiffness: Stiffness, former: Stiffness) -> bool:
    if stiffness is former or stiffness.nodes is not former.nodes:
        return stiffness is not former
    return anywhere(stiffness.nodes.comm, _apart(stiffness.conductance, former.conductance))
