"""PETSc's solver for the Jacobian, which is not symmetric: LU, or GMRES with BoomerAMG."""

import logging
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry
from firedarcy.mesh.nodes import Nodes
from firedarcy.solvers.linear import boomeramg_parameters
from firedarcy.solvers.unconfined.pairs import Pairs

logger = logging.getLogger(__name__)

PREFIX = "table_"
_DIRECT_LIMIT = {2: 40_000, 3: 5_000}  # facets up to which LU is the default


def default_parameters(geometry: Geometry, given: dict[str, Any]) -> dict[str, Any]:
    """The options of the Jacobian's solver, to go with those that the user has ``given``."""
    small = geometry.pressure_space.dim() <= _DIRECT_LIMIT[geometry.dimension]
    preconditioner = given.get(PREFIX + "pc_type", "lu" if small else "hypre")
    parameters: dict[str, Any] = {"pc_type": preconditioner, "ksp_type": "gmres"}
    parameters |= {"ksp_max_it": 60, "ksp_gmres_restart": 60, "ksp_pc_side": "right"}
    if preconditioner == "lu":
        parameters["pc_factor_mat_solver_type"] = _lu_package(geometry.comm.size)
    if preconditioner == "hypre":
        parameters |= boomeramg_parameters(geometry.dimension)
    return {PREFIX + key: value for key, value in parameters.items()}


def _lu_package(ranks: int) -> str:
    return "klu" if ranks == 1 and PETSc.Sys.hasExternalPackage("klu") else "mumps"


class Jacobian:
    """The matrix of the pairs' slopes and a diagonal, and its solver.

    Attributes:
        iterations: The running count of Krylov iterations.
    """

    def __init__(self, nodes: Nodes, pairs: Pairs, options_prefix: str) -> None:
        self._nodes, self._near, self._far = nodes, pairs.near, pairs.far
        own, near, far = (nodes.numbers[x] for x in (slice(nodes.owned), pairs.near, pairs.far))
        self._matrix = PETSc.Mat().create(nodes.comm)
        self._matrix.setSizes([(nodes.owned, None)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(np.r_[own, near, far], np.r_[own, far, near])
        self._ksp = PETSc.KSP().create(nodes.comm)
        self._ksp.setOptionsPrefix(options_prefix + PREFIX)
        self._ksp.setFromOptions()
        self.iterations = 0

    def fits(self, nodes: Nodes, pairs: Pairs) -> bool:
        """Whether it has the entries that these pairs need, on this rank."""
        same = np.array_equal(self._near, pairs.near) and np.array_equal(self._far, pairs.far)
        return same and nodes is self._nodes

    def load(self, diagonal: np.ndarray, slopes: tuple[np.ndarray, np.ndarray]) -> None:
        """Set the entries. A node with an infinite diagonal keeps its head."""
        self._free = free = np.isfinite(diagonal)
        both = -1.0 * (free[self._near] & free[self._far])
        diagonal = np.where(free, diagonal, 1)[: self._nodes.owned]
        self._matrix.setValuesCOO(np.r_[diagonal, both * slopes[1], both * slopes[0]])
        self._ksp.setOperators(self._matrix)

    @PETSc.Log.EventDecorator("firedarcy linear solve")
    def solve(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        """The change of the heads. If multigrid fails, LU takes over for good."""
        ksp, nodes = self._ksp, self._nodes
        solution, right_side = self._matrix.createVecs()
        right_side.array[:] = (residual * self._free)[: nodes.owned]
        ksp.setTolerances(rtol=reduction, atol=0)
        ksp.solve(right_side, solution)
        self.iterations += ksp.getIterationNumber()
        change, reason = nodes.with_ghosts(solution.array_r), ksp.getConvergedReason()
        for vector in (solution, right_side):
            vector.destroy()
        if reason < 0 and ksp.getPC().getType() != "lu":
            if nodes.comm.rank == 0:
                logger.info("Multigrid did not converge (KSP reason %d); LU takes over.", reason)
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType(_lu_package(nodes.comm.size))
            return self.solve(residual, reduction)
        return change * self._free
