"""The linear solver of a transport step."""

import logging
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from firedarcy.transport.preconditioner import DownwindPreconditioner

logger = logging.getLogger(__name__)

DEFAULT_PARAMETERS = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_max_it": 2000,
    "pc_type": "python",
}
_REASONS = {
    number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class LinearSolver:
    """A Krylov solver that is kept from step to step."""

    def __init__(
        self,
        space: fd.FunctionSpace,
        matrix: PETSc.Mat,
        parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        self._matrix = matrix
        parameters = DEFAULT_PARAMETERS | flatten_parameters(parameters or {})
        self._options = OptionsManager(parameters, options_prefix)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._options.set_from_options(self._ksp)
        self._downwind = DownwindPreconditioner(space)
        pc = self._ksp.getPC()
        if pc.getType() == "python" and pc.getPythonContext() is None:
            pc.setPythonContext(self._downwind)

    @PETSc.Log.EventDecorator("firedarcy transport solve")
    def solve(
        self, load: np.ndarray, guess: np.ndarray, order: np.ndarray, *, dispersive: bool
    ) -> np.ndarray:
        """Solve for the change from ``guess``, so that the tolerance is relative to that change."""
        self._downwind.order, self._downwind.two_levels = order, dispersive
        change, residual = self._matrix.createVecs()
        change.array[:] = guess
        self._matrix.mult(change, residual)
        residual.array[:] = load - residual.array_r
        change.set(0)
        with self._options.inserted_options():
            self._ksp.solve(residual, change)
        reason, iterations = self._ksp.getConvergedReason(), self._ksp.getIterationNumber()
        logger.debug("Transport took %d linear iterations", iterations)
        if reason < 0:
            raise fd.ConvergenceError(
                f"The transport's linear solver stopped with {_REASONS[reason]} after {iterations} "
                "iterations. Take shorter steps, or a direct solver: transport_parameters="
                '{"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}.'
            )
        solution = guess + change.array_r
        change.destroy()
        residual.destroy()
        return solution
