"""PETSc's ``vinewtonrsls`` on the dual problem."""

import contextlib
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.hybrid import hybrid_step
from firedarcy.solvers.iterates import Iterate, Progress
from firedarcy.solvers.linear import LinearSolver
from firedarcy.solvers.mixed import MixedProblem
from firedarcy.solvers.scaled import ScaledProblem

METHOD = "vinewtonrsls"
_REASONS = PETSc.SNES.ConvergedReason


def default_parameters(given: dict[str, Any]) -> dict[str, Any]:
    """The options of SNES, to go with those that the user has ``given``."""
    parameters: dict[str, Any] = {
        "snes_type": METHOD,
        "snes_linesearch_type": "basic",
        "snes_vi_zero_tolerance": 0.0,
        "snes_stol": 0.0,
        "snes_max_it": 60,
    }
    if uses_saddle_point(given):
        parameters |= {"ksp_type": "preonly", "pc_type": "lu"}
        if given.get("pc_type", "lu") == "lu":
            parameters |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    return parameters


def uses_saddle_point(given: dict[str, Any]) -> bool:
    """Whether the user has chosen a solver for the assembled Jacobian."""
    return "ksp_type" in given or "pc_type" in given


class VINewton:
    """The SNES object of a solver, and the form that it solves."""

    def __init__(self, problem: ScaledProblem, options_prefix: str, saddle_point: bool) -> None:
        self._mixed = MixedProblem(problem)
        self._saddle_point = saddle_point
        self._unknown, self._residual, self._lower, self._upper = (
            self._mixed.create_vector() for _ in range(4)
        )
        self._lower.set(PETSc.NINFINITY)
        self._upper.set(PETSc.INFINITY)
        self._snes = PETSc.SNES().create(problem.geometry.comm)
        self._snes.setOptionsPrefix(options_prefix)
        if not saddle_point:
            self._snes.getKSP().setType("python")
            self._snes.getKSP().getPC().setType("none")
        self._snes.setFromOptions()

    @PETSc.Log.EventDecorator("firedarcy vinewtonrsls")
    def solve(
        self, progress: Progress, linear: LinearSolver, state: np.ndarray, pressure: np.ndarray
    ) -> None:
        """Take Newton steps from ``state`` until ``progress`` has converged."""
        mixed, rows = self._mixed, self._mixed.boundary_rows
        mixed.load(progress.problem)
        lower, upper = np.clip(mixed.bounds, PETSc.NINFINITY, PETSc.INFINITY)
        self._lower.array[rows], self._upper.array[rows] = lower, upper
        # A free facet starts strictly inside its bounds, so that the first step leaves it free.
        side, margin = mixed.side(state), np.minimum(upper - lower, 1e-140) / 2
        inside = np.clip(0, lower + margin, upper - margin)
        inside = np.clip(inside, lower + 1e-15 * np.abs(lower), upper - 1e-15 * np.abs(upper))
        self._unknown.set(0)
        self._unknown.array[rows] = np.select([side < 0, side > 0], [lower, upper], inside)

        run = _Run(self._snes, mixed, progress, linear, state, pressure, self._saddle_point)
        with self._attached(run):
            self._snes.solve(None, self._unknown)
        if not progress.converged:
            reason = self._snes.getConvergedReason()
            names = {value: name for name, value in vars(_REASONS).items() if name.isupper()}
            raise fd.ConvergenceError(
                f"vinewtonrsls did not converge in {len(progress.history)} steps: "
                f"{run.failure or names.get(reason, reason)}."
            )

    @contextlib.contextmanager
    def _attached(self, run: "_Run") -> Iterator[None]:
        snes = self._snes
        if self._saddle_point:
            jacobian = self._mixed.jacobian()
        else:
            jacobian = _Placeholder.of_size(self._unknown.getLocalSize(), snes.comm)
            snes.getKSP().setPythonContext(run)
        snes.setFunction(run.residual, self._residual)
        snes.setJacobian(_keep_jacobian, jacobian, jacobian)
        snes.setVariableBounds(self._lower, self._upper)
        snes.setConvergenceTest(run.test)
        snes.setLineSearchPreCheck(run.inspect)
        try:
            yield
        finally:
            # PETSc keeps its callbacks, and would keep the mesh alive through them.
            vars(run).update(dict.fromkeys(vars(run).keys() - {"failure"}))
            snes.reset()


def _keep_jacobian(*_: Any) -> None:
    """The problem is linear but for its bounds, so the Jacobian never changes."""


class _Placeholder:
    """Stands for the Jacobian, which the hybridised steps do not need assembled."""

    @classmethod
    def of_size(cls, rows: int, comm: PETSc.Comm) -> PETSc.Mat:
        return PETSc.Mat().createPython(((rows, None),) * 2, cls(), comm=comm).setUp()

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, *_: Any) -> PETSc.Mat:
        return self.of_size(rows.getLocalSize(), matrix.comm)


class _Run:
    """PETSc's callbacks during one solve. ``solve`` makes it the Python KSP as well."""

    def __init__(
        self,
        snes: PETSc.SNES,
        mixed: MixedProblem,
        progress: Progress,
        linear: LinearSolver,
        state: np.ndarray,
        pressure: np.ndarray,
        saddle_point: bool,
    ) -> None:
        self._snes, self._mixed, self._progress, self._linear = snes, mixed, progress, linear
        self._pressure, self._saddle_point = pressure, saddle_point
        self._held = mixed.side(state)
        self.failure = ""

    def residual(self, snes: PETSc.SNES, unknown: PETSc.Vec, result: PETSc.Vec) -> None:
        """The form's residual. Its sign holds the fixed facets, and at first the guessed ones."""
        values, held = result.array, self._held != 0
        self._mixed.residual(unknown.array_r, values)
        values[self._mixed.boundary_rows[held]] = -self._held[held]
        self._held = -1.0 * self._progress.problem.law.fixed

    def solve(self, ksp: PETSc.KSP, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        """The Newton step on the inactive set, through the Crouzeix-Raviart system.

        The residual is affine, so the step ends at the solution of the state's linear problem. That
        is computed from the data: a high contrast would magnify the residual's rounding.
        """
        progress = self._progress
        unknown = self._snes.getSolution()
        active = np.ones(unknown.getLocalSize(), bool)
        active[self._snes.getVIInactiveSet().indices - unknown.getOwnershipRange()[0]] = False
        state = self._mixed.state(unknown.array_r, active)
        try:
            if progress.problem.without_free(state).any():
                raise fd.ConvergenceError(
                    "every facet went to a bound, which makes a step singular"
                )
            iterate = hybrid_step(
                progress.problem, self._linear, state, self._pressure, progress.forcing
            )
        except fd.ConvergenceError as error:
            self.failure = str(error)
            step.set(0)
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
            return
        self._record(iterate)
        end = self._mixed.coefficients(iterate)
        np.compress(~active, np.subtract(unknown.array_r, end, out=end), out=step.array)
        ksp.setIterationNumber(iterate.linear_iterations)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)

    def inspect(self, unknown: PETSc.Vec, step: PETSc.Vec) -> bool:
        """See the step of a user's linear solver, before it is projected onto the bounds."""
        if self._saddle_point:
            state = self._mixed.state(unknown.array_r, step.array_r == 0)
            iterations = self._snes.getKSP().getIterationNumber()
            self._record(self._mixed.iterate(unknown.array_r - step.array_r, state, iterations))
        return False

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Stop on the same test as the active-set method, or when the steps go in a circle."""
        if self._progress.converged:
            return _REASONS.CONVERGED_FNORM_RELATIVE
        if self._progress.repeated:
            self.failure = "the active set repeats"
            return _REASONS.DIVERGED_LOCAL_MIN
        return _REASONS.ITERATING

    def _record(self, iterate: Iterate) -> None:
        self._pressure = iterate.pressure
        self._progress.record(METHOD, iterate)
