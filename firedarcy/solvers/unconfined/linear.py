"""PETSc's solver for the Jacobian, which is not symmetric: LU, or GMRES with BoomerAMG."""

import logging
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry
from firedarcy.mesh.nodes import Nodes
from firedarcy.solvers.linear import boomeramg_parameters
from firedarcy.solvers.unconfined.aquifer import Aquifer

logger = logging.getLogger(__name__)

PREFIX = "table_"
_DIRECT_LIMIT = {2: 40_000, 3: 5_000}  # facets up to which LU is the default
_USEFUL = 0.5  # a solve that stops short still makes a step if it leaves less of the residual


def default_parameters(geometry: Geometry, given: dict[str, Any], in_plan: bool) -> dict[str, Any]:
    """The options of the Jacobian's solver, to go with those that the user has ``given``."""
    small = geometry.pressure_space.dim() <= _DIRECT_LIMIT[geometry.dimension]
    preconditioner = given.get(PREFIX + "pc_type", "lu" if small else "hypre")
    parameters: dict[str, Any] = {"pc_type": preconditioner, "ksp_type": "gmres"}
    parameters |= {"ksp_max_it": 60, "ksp_gmres_restart": 60, "ksp_pc_side": "right"}
    if preconditioner == "lu":
        parameters["pc_factor_mat_solver_type"] = _lu_package(geometry.comm.size)
    if preconditioner == "hypre":
        parameters |= boomeramg_parameters(geometry.dimension)
    if preconditioner == "hypre" and not in_plan:
        # Gauss-Seidel cannot smooth where water falls through flat cells, and ILU can.
        parameters["pc_hypre_boomeramg_smooth_type"] = "ILU"
        parameters["pc_hypre_boomeramg_smooth_num_levels"] = 1
    return {PREFIX + key: value for key, value in parameters.items()}


def _lu_package(ranks: int) -> str:
    return "klu" if ranks == 1 and PETSc.Sys.hasExternalPackage("klu") else "mumps"


class Jacobian:
    """The matrix of the aquifer's slopes and a diagonal, and its solver.

    Attributes:
        iterations: The running count of Krylov iterations.
        failures: The number of solves that needed LU in place of multigrid. The first one warns.
    """

    def __init__(self, nodes: Nodes, aquifer: Aquifer, options_prefix: str) -> None:
        self._nodes, self._entries = nodes, _entries(aquifer)
        own, (rows, columns) = nodes.numbers[: nodes.owned], nodes.numbers[self._entries]
        self._matrix = PETSc.Mat().create(nodes.comm)
        self._matrix.setSizes([(nodes.owned, None)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(np.r_[own, rows], np.r_[own, columns])
        self._ksp = PETSc.KSP().create(nodes.comm)
        self._ksp.setOptionsPrefix(options_prefix + PREFIX)
        self._ksp.setFromOptions()
        self.iterations = self.failures = 0

    def fits(self, nodes: Nodes, aquifer: Aquifer) -> bool:
        """Whether it has the entries that this aquifer needs, on this rank."""
        return nodes is self._nodes and np.array_equal(self._entries, _entries(aquifer))

    def load(self, diagonal: np.ndarray, slopes: np.ndarray) -> None:
        """Set the entries. A node with an infinite diagonal keeps its head."""
        self._free = free = np.isfinite(diagonal)
        rows, columns = self._entries
        diagonal = np.where(free, diagonal, 1)[: self._nodes.owned]
        self._matrix.setValuesCOO(np.r_[diagonal, slopes * (free[rows] & free[columns])])
        self._ksp.setOperators(self._matrix)

    @PETSc.Log.EventDecorator("firedarcy linear solve")
    def solve(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        """The change of the heads. If multigrid gets nowhere, LU takes this one solve."""
        ksp, nodes = self._ksp, self._nodes
        solution, right_side = self._matrix.createVecs()
        right_side.array[:] = (residual * self._free)[: nodes.owned]
        ksp.setTolerances(rtol=reduction, atol=0)
        ksp.solve(right_side, solution)
        self.iterations += ksp.getIterationNumber()
        reason = ksp.getConvergedReason()
        useful = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and (
            ksp.getResidualNorm() < _USEFUL * right_side.norm()
        )
        if reason < 0 and not useful and ksp.getPC().getType() != "lu":
            self._solve_by_lu(right_side, solution, reason)
        change = nodes.with_ghosts(solution.array_r)
        for vector in (solution, right_side):
            vector.destroy()
        return change * self._free

    def _solve_by_lu(self, right_side: PETSc.Vec, solution: PETSc.Vec, reason: int) -> None:
        comm = self._nodes.comm
        if comm.rank == 0 and not self.failures:
            logger.warning(
                "Multigrid did not converge in a step for the water table (KSP reason %d), so LU "
                "takes that step. With %d unknowns it may be slow.",
                *(reason, right_side.getSize()),
            )
        self.failures += 1
        ksp = PETSc.KSP().create(comm)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
        ksp.setOperators(self._matrix)
        ksp.solve(right_side, solution)
        ksp.destroy()


def _entries(aquifer: Aquifer) -> np.ndarray:
    return aquifer.ends.node[np.array([aquifer.rows, aquifer.columns])]
