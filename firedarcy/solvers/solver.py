"""The solver that users see."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

from firedarcy.mesh import geometry_of
from firedarcy.model import DarcyProblem, ProblemData, read_data
from firedarcy.solution import DarcySolution, data_of
from firedarcy.solvers import active_set, linear, vinewton
from firedarcy.solvers.iterates import Progress
from firedarcy.solvers.recovery import recover
from firedarcy.solvers.scaled import ScaledProblem
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.support.errors import InvalidProblemError, require_instance
from firedarcy.support.parallel import anywhere, count

logger = logging.getLogger(__name__)

METHODS = ("auto", vinewton.METHOD, active_set.METHOD)


@dataclass(frozen=True, eq=False)
class Start:
    """A guess: the state of each boundary facet, and perhaps a Crouzeix-Raviart pressure."""

    state: np.ndarray
    pressure: fd.Function | None = None


class DarcySolver:
    """Solves a :class:`DarcyProblem`, once or again and again as its data change.

    Args:
        problem: The problem.
        method: ``"vinewtonrsls"`` is PETSc's semismooth Newton method, and ``"active_set"`` the
            paper's, with safeguards. ``"auto"`` is the first, with the second taking over if it
            fails. A method that is asked for by name never hands over.
        gap_tolerance: The solve ends at an admissible iterate whose discrete gap is at most this
            times ½ ‖K^-½ u‖² + ½ ∫ r (u·n)², or at which no facet breaks the boundary law.
        solver_parameters: PETSc options, merged over the defaults. Those that start with
            ``hybrid_`` go to the Crouzeix-Raviart solver. With ``pc_type`` or ``ksp_type``,
            ``vinewtonrsls`` solves with the assembled saddle-point matrix instead.
            ``snes_max_it`` limits the steps of each method.
        options_prefix: The prefix of these options on the command line.
    """

    def __init__(
        self,
        problem: DarcyProblem,
        *,
        method: str = "auto",
        gap_tolerance: float = 1e-14,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        require_instance(problem, DarcyProblem, "problem")
        if method not in METHODS:
            raise InvalidProblemError(f"The method must be one of {METHODS}, not {method!r}.")
        if not (isinstance(gap_tolerance, int | float) and 0 <= gap_tolerance < np.inf):
            raise InvalidProblemError(
                f"gap_tolerance must be a finite number, zero or more, not {gap_tolerance!r}."
            )
        self._problem, self._method, self._gap_tolerance = problem, method, gap_tolerance
        self._options = petsctools.OptionsManager(
            dict(solver_parameters or {}), options_prefix, default_prefix="firedarcy"
        )
        given = dict(self._options.parameters)
        if given.get("snes_type", vinewton.METHOD) != vinewton.METHOD:
            raise InvalidProblemError(
                f"snes_type cannot be {given['snes_type']!r}: choose the Newton method by `method`."
            )
        self._step_limit = given.get("snes_max_it")
        self._saddle_point = vinewton.uses_saddle_point(given)
        if self._saddle_point and method == active_set.METHOD and problem.mesh.comm.rank == 0:
            logger.warning("The active-set method takes its linear solver from hybrid_pc_type.")
        defaults = linear.default_parameters(geometry_of(problem.mesh), given)
        for key, value in (defaults | vinewton.default_parameters(given)).items():
            self._options.set_default_parameter(key, value)
        self._stiffness: Stiffness | None = None
        self._newton: vinewton.VINewton | None = None
        self._last: Start | None = None

    @property
    def problem(self) -> DarcyProblem:
        """The problem."""
        return self._problem

    def solve(self, *, initial: DarcySolution | None = None) -> DarcySolution:
        """Read the data as they are now, and solve.

        Args:
            initial: A solution on the same mesh, whose active set and pressure are the first guess.
                The default is this solver's last solution.

        Raises:
            InvalidProblemError: If the data define no problem.
            InfeasibleProblemError: If the bounds cannot carry the sources.
            ConvergenceError: If no solution was reached. The solver can be used again.
        """
        if initial is None:
            return self._solve_from(self._last)
        if not isinstance(initial, DarcySolution) or initial.mesh is not self._problem.mesh:
            raise InvalidProblemError(
                "initial must be a solution on the problem's own mesh, not on another mesh."
            )
        state = data_of(initial).geometry.boundary_values(initial.boundary_state)
        return self._solve_from(Start(state, initial.pressure))

    @PETSc.Log.EventDecorator("firedarcy solve")
    def _solve_from(self, start: Start | None) -> DarcySolution:
        data = read_data(self._problem)
        with self._options.inserted_options():
            problem = ScaledProblem(data, self._stiffness_of(data))
            progress = Progress(problem, self._gap_tolerance)
            self._iterate(progress, *_first_guess(problem, start))
        solution = recover(progress)
        state = np.where(problem.law.fixed, 0, progress.latest.state)
        self._last = Start(state, solution.pressure.copy(deepcopy=True))
        return solution

    def _stiffness_of(self, data: ProblemData) -> Stiffness:
        """The last stiffness matrix if it still holds, so that its factors are kept too."""
        known = self._stiffness
        if known is None or known.geometry is not data.geometry:
            self._linear = linear.LinearSolver(data.geometry, self._options.options_prefix)
            self._newton = None
        elif not anywhere(data.geometry.comm, known.conductivity != data.conductivity):
            return known
        self._stiffness = Stiffness(data.geometry, data.conductivity)
        return self._stiffness

    def _iterate(self, progress: Progress, state: np.ndarray, pressure: np.ndarray) -> None:
        problem, comm = progress.problem, progress.problem.geometry.comm
        if self._method != active_set.METHOD:
            if self._newton is None:
                prefix = self._options.options_prefix
                self._newton = vinewton.VINewton(problem, prefix, self._saddle_point)
            try:
                self._newton.solve(progress, self._linear, state, pressure)
                return
            except fd.ConvergenceError as error:
                if self._method == vinewton.METHOD:
                    raise
                if comm.rank == 0:
                    logger.info("%s The active-set method takes over.", error)
            if progress.history and not self._saddle_point:
                state = active_set.with_a_free_facet(problem, progress.latest, progress.wanted)
                pressure = progress.latest.pressure
        limit = 200 + 10 * count(comm, ~problem.law.fixed)
        if self._step_limit is not None:
            limit = int(self._step_limit)
        active_set.solve_by_active_set(progress, self._linear, state, pressure, limit)


def _first_guess(problem: ScaledProblem, start: Start | None) -> tuple[np.ndarray, np.ndarray]:
    state = problem.feasible_state(start.state if start else np.zeros(len(problem.conductance)))
    if start is None or start.pressure is None:
        return state, problem.resting_pressure()
    return state, problem.levelled(problem.geometry.facet_array(start.pressure), state)
