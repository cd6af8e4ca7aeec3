"""PETSc's solver for the Crouzeix-Raviart matrix: Cholesky, or CG with BoomerAMG."""

import logging
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.parallel import anywhere, count
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.spaces import Geometry

logger = logging.getLogger(__name__)

PREFIX = "hybrid_"
DIRECT_LIMIT = {2: 20_000, 3: 5_000}  # facets up to which Cholesky is the default
_FACTORISATIONS = ("cholesky", "lu")
_STALE_SHARE = 0.2  # of the free facets may change before the multigrid hierarchy is made anew

# Called with the natural norm over its first value, the residual and the solution; True stops CG.
Monitor = Callable[[float, np.ndarray, np.ndarray], bool]


def default_parameters(geometry: Geometry, given: dict[str, Any]) -> dict[str, Any]:
    """The options of the linear core, to go with those that the user has ``given``."""
    small = geometry.pressure_space.dim() <= DIRECT_LIMIT[geometry.dimension]
    preconditioner = given.get(PREFIX + "pc_type", "cholesky" if small else "hypre")
    parameters: dict[str, Any] = {"pc_type": preconditioner}
    if preconditioner in _FACTORISATIONS:
        package = _cholesky_package(geometry) if preconditioner == "cholesky" else "mumps"
        parameters |= {"ksp_type": "preonly", "pc_factor_mat_solver_type": package}
    else:
        parameters |= {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 300}
    if preconditioner == "hypre":
        parameters |= {
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
        }
    return {PREFIX + key: value for key, value in parameters.items()}


def _cholesky_package(geometry: Geometry) -> str:
    serial = geometry.comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")
    return "cholmod" if serial else "mumps"


class LinearSolver:
    """Solves with the stiffness matrix, changed on the free boundary facets.

    Only boundary rows differ from one Newton step to the next, so a multigrid hierarchy is kept
    until many have changed. If multigrid fails, Cholesky takes over for good.

    Attributes:
        iterations: The running count of preconditioner applications.
    """

    def __init__(self, geometry: Geometry, options_prefix: str) -> None:
        self._geometry = geometry
        self._ksp = PETSc.KSP().create(geometry.comm)
        self._ksp.setOptionsPrefix(options_prefix + PREFIX)
        self._ksp.setFromOptions()
        self._stiffness: Stiffness | None = None
        self._matrix = self._operator = PETSc.Mat()
        self._free: np.ndarray | None = None  # when the preconditioner was made
        self._conductance = np.zeros(0)  # likewise
        self._coupling: np.ndarray | None = None  # of the present operator
        self.iterations = 0

    @property
    def direct(self) -> bool:
        """Whether the matrix is factorised."""
        return self._ksp.getPC().getType() in _FACTORISATIONS

    def prepare(self, stiffness: Stiffness, coupling: np.ndarray) -> None:
        """Tie each boundary facet to the outside by a conductance: 0 is Neumann, inf Dirichlet."""
        geometry = self._geometry
        if stiffness is not self._stiffness:
            self._matrix.destroy()
            self._operator.destroy()
            self._stiffness, self._matrix = stiffness, stiffness.assemble()
            self._operator = self._matrix.duplicate()
            self._operator.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._operator.setOption(PETSc.Mat.Option.SPD, True)
            self._coupling = None
            if self.direct:
                self._ksp.reset()  # the new matrix may have other zeros
        elif not anywhere(geometry.comm, not np.array_equal(coupling, self._coupling)):
            return
        pinned = np.isinf(coupling)
        facets = geometry.boundary.facets
        diagonal = self._matrix.getDiagonal()
        diagonal.array[facets] += np.where(pinned, 0, coupling)
        self._matrix.copy(self._operator, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._operator.zeroRowsColumns(geometry.facet_numbers[facets[pinned]])
        self._operator.setDiagonal(diagonal)
        diagonal.destroy()
        self._coupling = coupling
        self._ksp.setOperators(self._operator)
        self._set_up(reuse=not self.direct and self._still_fits(stiffness, coupling > 0))

    @PETSc.Log.EventDecorator("firedarcy linear solve")
    def solve(self, residual: np.ndarray, monitor: Monitor) -> np.ndarray:
        """The correction on the owned facets."""
        while True:
            correction, reason = self._attempt(residual, monitor)
            if reason > 0:
                return correction
            self.escalate(f"KSP reason {reason}")

    def escalate(self, symptom: str) -> None:
        """Go over to a stronger preconditioner, or raise if there is none."""
        if self.direct:
            self._coupling = None
            raise fd.ConvergenceError(
                f"The linear system of a Newton step cannot be solved in double precision "
                f"({symptom}). Look for a permeability contrast or a cell's aspect ratio that is "
                "larger than you meant."
            )
        if not self._reused:
            if self._geometry.comm.rank == 0:
                logger.warning("Multigrid did not converge (%s); Cholesky takes over.", symptom)
            self._ksp.setType("preonly")
            self._ksp.setNormType(PETSc.KSP.NormType.NONE)
            self._ksp.getPC().setType("cholesky")
            self._ksp.getPC().setFactorSolverType(_cholesky_package(self._geometry))
        self._operator.stateIncrease()
        self._set_up(reuse=False)

    @PETSc.Log.EventDecorator("firedarcy precondition")
    def _set_up(self, reuse: bool) -> None:
        assert self._stiffness is not None and self._coupling is not None
        self._reused = reuse
        self._ksp.getPC().setReusePreconditioner(reuse)
        self._ksp.setUp()
        if not reuse:
            self._free, self._conductance = self._coupling > 0, self._stiffness.conductance

    def _still_fits(self, stiffness: Stiffness, free: np.ndarray) -> bool:
        if self._free is None:
            return False
        comm = self._geometry.comm
        if stiffness.conductance is not self._conductance:
            ratio = stiffness.conductance / self._conductance
            if anywhere(comm, (ratio < 0.8) | (ratio > 1.25)):
                return False
        return count(comm, free != self._free) <= _STALE_SHARE * count(comm, free)

    def _attempt(self, residual: np.ndarray, monitor: Monitor) -> tuple[np.ndarray, int]:
        ksp, reasons = self._ksp, PETSc.KSP.ConvergedReason
        solution, right_side = self._operator.createVecs()
        current = right_side.duplicate()
        right_side.array[:] = residual
        limit = ksp.max_it // 5 if self._reused else ksp.max_it
        first = 0.0

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            nonlocal first
            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            if iteration == 0:
                first = norm
            if norm == 0:
                return reasons.CONVERGED_ATOL
            if iteration > 0:
                ksp.buildResidual(current)
                if monitor(norm / first, current.array_r, ksp.buildSolution(solution).array_r):
                    return reasons.CONVERGED_RTOL
            return reasons.DIVERGED_MAX_IT if iteration >= limit else reasons.ITERATING

        ksp.setConvergenceTest(None if ksp.getType() == "preonly" else test)
        ksp.solve(right_side, solution)
        ksp.setConvergenceTest(None)
        self.iterations += ksp.getIterationNumber()
        correction = solution.array_r.copy()
        for vector in (solution, right_side, current):
            vector.destroy()
        return correction, ksp.getConvergedReason()
