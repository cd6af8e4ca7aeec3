"""The solver for the Crouzeix-Raviart matrix: Cholesky where it is cheap, or else multigrid."""

import logging
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry
from firedarcy.solvers.dissection import Dissection
from firedarcy.solvers.multigrid import Multigrid
from firedarcy.solvers.network import Network
from firedarcy.solvers.operator import Operator
from firedarcy.solvers.pools import WithPools

logger = logging.getLogger(__name__)

PREFIX = "hybrid_"
DIRECT_LIMIT = {2: 20_000, 3: 5_000}  # facets up to which Cholesky is the default on any ranks
# On one rank, nested dissection beats multigrid up to so many multiplications for each node. No
# mesh with more facets than the second number stays below that, unless it is a mere strip.
_DISSECTION_LIMIT = {2: (10_000, 20_000_000), 3: (2_500, 80_000)}
_FACTORISATIONS = ("cholesky", "lu")
_REASONS = PETSc.KSP.ConvergedReason
# A patched hierarchy is made anew if, after so many cycles, each has gained less than this factor,
# and as many again would not finish the solve.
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
        parameters |= boomeramg_parameters(geometry.dimension)
    return {PREFIX + key: value for key, value in parameters.items()}


def boomeramg_parameters(dimension: int) -> dict[str, Any]:
    """The options of BoomerAMG for a Crouzeix-Raviart matrix."""
    return {
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_strong_threshold": {2: 0.25, 3: 0.45}[dimension],
        # One sweep down and its transpose up: symmetric, at half the cost of PETSc's default.
        # The l1 variant keeps smoothing where ranks cut strong couplings.
        "pc_hypre_boomeramg_no_CF": True,
        "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
        "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    }


def _cholesky_package(geometry: Geometry) -> str:
    serial = geometry.comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")
    return "cholmod" if serial else "mumps"


def _may_dissect(geometry: Geometry, given: dict[str, Any]) -> bool:
    """Whether nested dissection is worth a look, and the user has asked for nothing else."""
    choices = tuple(PREFIX + name for name in ("pc_", "mat_", "ksp_type"))
    chosen = {key: value for key, value in given.items() if key.startswith(choices)}
    fits = (
        geometry.comm.size == 1 and geometry.nodes.size <= _DISSECTION_LIMIT[geometry.dimension][1]
    )
    return fits and chosen in ({}, {PREFIX + "pc_type": "cholesky"})


class LinearSolver:
    """Solves with the matrix of the linear core.

    If an iterative method fails, Cholesky takes over for good.

    Attributes:
        iterations: The running count of Krylov iterations; a direct solve counts as one.
    """

    def __init__(
        self, geometry: Geometry, options_prefix: str, given: dict[str, Any] | None = None
    ) -> None:
        self._geometry = geometry
        self._ksp, self._exact = (PETSc.KSP().create(geometry.comm) for _ in range(2))
        for ksp in (self._ksp, self._exact):
            ksp.setOptionsPrefix(options_prefix + PREFIX)
            ksp.setFromOptions()
        self._multigrid: Multigrid | None = None
        if self._ksp.getPC().getType() not in _FACTORISATIONS:
            self._multigrid = Multigrid(self._ksp.getPC())
            self._ksp.setPC(PETSc.PC().createPython(self._multigrid, geometry.comm))
        self._may_dissect = _may_dissect(geometry, given or {})
        self._dissection: Dissection | None = None
        self._operator: Operator | None = None
        self._matrix = PETSc.Mat()
        self._outer = self._ksp
        self.iterations = 0

    @PETSc.Log.EventDecorator("firedarcy precondition")
    def prepare(self, network: Network, coupling: np.ndarray, single: np.ndarray) -> None:
        """Take each site's conductance C, and its sum over the single sites of each node."""
        if self._operator is None or self._operator.stiffness is not network.stiffness:
            self._operator = Operator(network.stiffness)
        operator = self._operator
        if not operator.update(network, coupling, single):
            return
        if self._may_dissect and not (self._dissection and self._dissection.fits(operator.matrix)):
            self._dissect(operator)
        if method := self._dissection or self._multigrid:
            method.update(operator)
        self._connect()

    @PETSc.Log.EventDecorator("firedarcy linear solve")
    def solve(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        """A correction on the owned nodes. It may be partial: the caller checks the residual."""
        while True:
            correction, reason = self._attempt(residual, max(reduction, _DEEPEST))
            if reason == _REASONS.CONVERGED_ITS and self._multigrid and self._multigrid.patched:
                self._multigrid.rebuild()
                self._connect()
            pooled = self._outer not in (self._ksp, self._exact)
            if reason > 0 or (pooled and reason == _REASONS.DIVERGED_BREAKDOWN):
                return correction
            if pooled and self._outer.getType() == "cg":
                # Rounding can make Woodbury's formula indefinite, in as many modes as pools.
                self._outer.setType("gmres")
                self._outer.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
            else:
                self.escalate(f"KSP reason {reason}")

    def escalate(self, symptom: str) -> None:
        """Go over to a stronger preconditioner, or raise if there is none."""
        if self._dissection or self._multigrid is None:
            self._operator = None
            raise fd.ConvergenceError(
                f"The linear system of a Newton step cannot be solved in double precision "
                f"({symptom}). Look for a permeability contrast or a cell's aspect ratio that is "
                "larger than you meant."
            )
        if not self._multigrid.strengthen():
            if self._geometry.comm.rank == 0:
                logger.warning("Multigrid did not converge (%s); Cholesky takes over.", symptom)
            self._multigrid = None
            self._ksp.destroy().create(self._geometry.comm).setType("preonly")
            self._ksp.getPC().setType("cholesky")
            self._ksp.getPC().setFactorSolverType(_cholesky_package(self._geometry))
        self._connect()

    def _dissect(self, operator: Operator) -> None:
        """Take up nested dissection, or give it up for good if it costs too much."""
        self._dissection = Dissection(operator)
        if self._dissection.work > _DISSECTION_LIMIT[self._geometry.dimension][0]:
            self._may_dissect, self._dissection = False, None
        self._exact.setType("preonly")
        self._exact.setPC(PETSc.PC().createPython(self._dissection, self._geometry.comm))

    def _connect(self) -> None:
        """Give the present matrix to PETSc's solver, and put the pools around it."""
        operator, comm = self._operator, self._geometry.comm
        assert operator is not None
        ksp = self._exact if self._dissection else self._ksp
        if self._multigrid is None and operator.matrix is not self._matrix:
            self._ksp.reset()  # the new matrix may have other zeros
        self._matrix, self._outer = operator.matrix, ksp
        ksp.setOperators(operator.matrix)
        ksp.setUp()
        if operator.pools.shape[1]:
            whole = WithPools(operator.matrix, operator.extra, operator.pools, ksp.getPC())
            self._outer = PETSc.KSP().create(comm)
            self._outer.setType("cg")
            self._outer.setNormType(PETSc.KSP.NormType.NATURAL)
            self._outer.setTolerances(max_it=300)
            self._outer.setPC(PETSc.PC().createPython(whole, comm))
            sizes = operator.matrix.getSizes()
            self._outer.setOperators(PETSc.Mat().createPython(sizes, whole, comm).setUp())

    def _attempt(self, residual: np.ndarray, reduction: float) -> tuple[np.ndarray, int]:
        ksp = self._outer
        solution, right_side = self._matrix.createVecs()
        right_side.array[:] = residual
        patched = self._multigrid is not None and self._multigrid.patched
        first = 0.0

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            nonlocal first
            if not np.isfinite(norm):
                return _REASONS.DIVERGED_NANORINF
            if iteration == 0:
                first = norm
            if norm <= reduction * first:
                return _REASONS.CONVERGED_RTOL
            slow = norm > first * max(_SLOW**iteration, reduction**0.5)
            if patched and iteration >= _PATIENCE and slow:
                return _REASONS.CONVERGED_ITS
            return _REASONS.DIVERGED_MAX_IT if iteration >= ksp.max_it else _REASONS.ITERATING

        ksp.setConvergenceTest(None if ksp.getType() == "preonly" else test)
        ksp.solve(right_side, solution)
        ksp.setConvergenceTest(None)
        self.iterations += ksp.getIterationNumber()
        correction = solution.array_r.copy()
        for vector in (solution, right_side):
            vector.destroy()
        if self._dissection and not np.isfinite(correction).all():
            return correction, _REASONS.DIVERGED_NANORINF
        return correction, ksp.getConvergedReason()
