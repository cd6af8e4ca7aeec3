"""PETSc's solver for the Crouzeix-Raviart matrix: Cholesky, or CG with BoomerAMG."""

import logging
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry
from firedarcy.solvers.multigrid import KeptMultigrid
from firedarcy.solvers.network import Network
from firedarcy.solvers.operator import Operator
from firedarcy.solvers.pools import WithPools

logger = logging.getLogger(__name__)

PREFIX = "hybrid_"
DIRECT_LIMIT = {2: 20_000, 3: 5_000}  # facets up to which Cholesky is the default
_FACTORISATIONS = ("cholesky", "lu")
# A patched hierarchy is made anew if, after so many cycles, each has gained less than this factor.
_PATIENCE, _SLOW = 6, 0.4
_DEEPEST = 1e-12  # the reduction beyond which CG's own residual is not the true one


def default_parameters(geometry: Geometry, given: dict[str, Any]) -> dict[str, Any]:
    """The options of the linear core, to go with those that the user has ``given``."""
    small = geometry.pressure_space.dim() <= DIRECT_LIMIT[geometry.dimension]
    preconditioner = given.get(PREFIX + "pc_type", "cholesky" if small else "hypre")
    parameters: dict[str, Any] = {"pc_type": preconditioner}
    if preconditioner in _FACTORISATIONS:
        package = _cholesky_package(geometry) if preconditioner == "cholesky" else "mumps"
        parameters |= {"ksp_type": "preonly", "pc_factor_mat_solver_type": package}
    else:
        parameters |= {"ksp_type": "cg", "ksp_max_it": 300}
    if given.get(PREFIX + "ksp_type", parameters["ksp_type"]) == "cg":
        parameters["ksp_norm_type"] = "natural"
    if preconditioner == "hypre":
        parameters |= {
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_strong_threshold": {2: 0.25, 3: 0.45}[geometry.dimension],
            # One sweep down and its transpose up: symmetric, at half the cost of PETSc's default.
            # The l1 variant keeps smoothing where ranks cut strong couplings.
            "pc_hypre_boomeramg_no_CF": True,
            "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
            "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
        }
    return {PREFIX + key: value for key, value in parameters.items()}


def _cholesky_package(geometry: Geometry) -> str:
    serial = geometry.comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")
    return "cholmod" if serial else "mumps"


class LinearSolver:
    """Solves with the matrix of the linear core.

    If an iterative method fails, Cholesky takes over for good.

    Attributes:
        iterations: The running count of Krylov iterations; a direct solve counts as one.
    """

    def __init__(self, geometry: Geometry, options_prefix: str) -> None:
        self._geometry = geometry
        self._ksp = PETSc.KSP().create(geometry.comm)
        self._ksp.setOptionsPrefix(options_prefix + PREFIX)
        self._ksp.setFromOptions()
        self._multigrid: KeptMultigrid | None = None
        if self._ksp.getPC().getType() not in _FACTORISATIONS:
            self._multigrid = KeptMultigrid(self._ksp.getPC(), geometry.dimension)
            self._ksp.setPC(PETSc.PC().createPython(self._multigrid, geometry.comm))
        self._operator: Operator | None = None
        self._matrix = PETSc.Mat()
        self._outer = self._ksp
        self.iterations = 0

    def prepare(self, network: Network, coupling: np.ndarray, single: np.ndarray) -> None:
        """Take each site's conductance C, and its sum over the single sites of each node."""
        if self._operator is None or self._operator.stiffness is not network.stiffness:
            self._operator = Operator(network.stiffness)
        if self._operator.update(network, coupling, single):
            self._set_up(rebuild=False)

    @PETSc.Log.EventDecorator("firedarcy linear solve")
    def solve(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        """A correction on the owned nodes. It may be partial: the caller checks the residual."""
        while True:
            correction, reason = self._attempt(residual, max(reduction, _DEEPEST))
            if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS and self._multigrid is not None:
                self._set_up(rebuild=True)
            if reason > 0:
                return correction
            self.escalate(f"KSP reason {reason}")

    def escalate(self, symptom: str) -> None:
        """Go over to a stronger preconditioner, or raise if there is none."""
        if self._multigrid is None:
            self._operator = None
            raise fd.ConvergenceError(
                f"The linear system of a Newton step cannot be solved in double precision "
                f"({symptom}). Look for a permeability contrast or a cell's aspect ratio that is "
                "larger than you meant."
            )
        if self._multigrid.fresh:
            if self._geometry.comm.rank == 0:
                logger.warning("Multigrid did not converge (%s); Cholesky takes over.", symptom)
            self._multigrid = None
            self._ksp.destroy().create(self._geometry.comm).setType("preonly")
            self._ksp.getPC().setType("cholesky")
            self._ksp.getPC().setFactorSolverType(_cholesky_package(self._geometry))
        self._set_up(rebuild=True)

    @PETSc.Log.EventDecorator("firedarcy precondition")
    def _set_up(self, rebuild: bool) -> None:
        operator, comm = self._operator, self._geometry.comm
        assert operator is not None
        if self._multigrid is not None:
            renew = self._multigrid.rebuild if rebuild else self._multigrid.update
            renew(operator.matrix, operator.stiffness.conductance, operator.ties)
        elif operator.matrix is not self._matrix:
            self._ksp.reset()  # the new matrix may have other zeros
        self._matrix, self._outer = operator.matrix, self._ksp
        self._ksp.setOperators(operator.matrix)
        self._ksp.setUp()
        if operator.pools.shape[1]:
            whole = WithPools(operator.matrix, operator.extra, operator.pools, self._ksp.getPC())
            self._outer = PETSc.KSP().create(comm)
            self._outer.setType("cg")
            self._outer.setNormType(PETSc.KSP.NormType.NATURAL)
            self._outer.setTolerances(max_it=300)
            self._outer.setPC(PETSc.PC().createPython(whole, comm))
            sizes = operator.matrix.getSizes()
            self._outer.setOperators(PETSc.Mat().createPython(sizes, whole, comm).setUp())

    def _attempt(self, residual: np.ndarray, reduction: float) -> tuple[np.ndarray, int]:
        ksp, reasons = self._outer, PETSc.KSP.ConvergedReason
        solution, right_side = self._matrix.createVecs()
        right_side.array[:] = residual
        patched = self._multigrid is not None and self._multigrid.patched
        first = 0.0

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            nonlocal first
            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            if iteration == 0:
                first = norm
            if norm <= reduction * first:
                return reasons.CONVERGED_RTOL
            if patched and iteration >= _PATIENCE and norm > first * _SLOW**iteration:
                return reasons.CONVERGED_ITS
            return reasons.DIVERGED_MAX_IT if iteration >= ksp.max_it else reasons.ITERATING

        ksp.setConvergenceTest(None if ksp.getType() == "preonly" else test)
        ksp.solve(right_side, solution)
        ksp.setConvergenceTest(None)
        self.iterations += ksp.getIterationNumber()
        correction = solution.array_r.copy()
        for vector in (solution, right_side):
            vector.destroy()
        return correction, ksp.getConvergedReason()
