"""The solver that users see."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape

from firedarcy.mesh import geometry_of
from firedarcy.model import DarcyProblem, ProblemData, read_data
from firedarcy.model.law import Datum
from firedarcy.solution import DarcySolution
from firedarcy.solvers import active_set, linear, unconfined, vinewton
from firedarcy.solvers.dual import DualProblem
from firedarcy.solvers.form import CellForm
from firedarcy.solvers.guesses import Start, first_guess
from firedarcy.solvers.network import Network
from firedarcy.solvers.progress import Progress, step_limit
from firedarcy.solvers.recovery import recover
from firedarcy.solvers.states import regular_step
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.solvers.time_steps import run_steps
from firedarcy.support.errors import InvalidProblemError, require_instance
from firedarcy.support.parallel import anywhere
from firedarcy.support.taping import refuse_on_tape

logger = logging.getLogger(__name__)

METHODS = ("auto", vinewton.METHOD, active_set.METHOD)
_STEP_LIMIT = 200  # of the active-set method: five times what any tested problem has needed


class DarcySolver:
    """Solves a :class:`DarcyProblem`, once or again and again as its data change.

    Args:
        problem: The problem.
        method: ``"vinewtonrsls"`` is PETSc's semismooth Newton method, and ``"active_set"`` the
            paper's, which takes interior-point steps if it stalls. ``"auto"`` is the first, with
            the second taking over if it fails or stalls. A method that is asked for by name never
            hands over. In a time step ``"auto"`` is the second, unless SNES is given options.
        gap_tolerance: The solve ends at an admissible iterate whose discrete gap is at most this
            times ½ ‖K^-½ u‖² + ½ Σ r g², and as small beside each site's own flow; or at which no
            site breaks its law.
        solver_parameters: PETSc options, merged over the defaults. Those that start with
            ``hybrid_`` go to the Crouzeix-Raviart solver. With ``pc_type`` or ``ksp_type``,
            ``vinewtonrsls`` solves with the assembled saddle-point matrix instead.
            ``snes_max_it`` limits the steps of each method.
        options_prefix: The prefix of these options on the command line.
    """

    _solve_on_tape: ClassVar[Callable[..., DarcySolution]]  # set by firedarcy.adjoint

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
        self._given = given = dict(self._options.parameters)
        self._step_limit = step_limit(given, _STEP_LIMIT)
        self._saddle_point = vinewton.uses_saddle_point(given)
        if self._saddle_point and method == active_set.METHOD and problem.mesh.comm.rank == 0:
            logger.warning("The active-set method takes its linear solver from hybrid_pc_type.")
        defaults = linear.default_parameters(geometry_of(problem.mesh), given)
        self._unconfined: unconfined.UnconfinedSolver | None = None
        if problem._table:
            if method != "auto":
                raise InvalidProblemError(
                    f"A water table has its own Newton method. Leave out method={method!r}."
                )
            defaults = unconfined.default_parameters(
                geometry_of(problem.mesh), given, problem._table.in_plan
            )
            self._unconfined = unconfined.UnconfinedSolver(self._options.options_prefix, given)
        for key, value in (defaults | vinewton.default_parameters(given)).items():
            self._options.set_default_parameter(key, value)
        self._stiffness: Stiffness | None = None
        self._form: CellForm | None = None
        self._snes: PETSc.SNES | None = None
        self._last: Start | None = None

    @property
    def problem(self) -> DarcyProblem:
        """The problem."""
        return self._problem

    def solve(self, *, initial: DarcySolution | None = None) -> DarcySolution:
        """Read the data as they are now, and solve.

        While ``firedrake.adjoint`` records, the solution's heads and rates have gradients.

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
        return self._solve_from(Start.of(initial))

    def run(
        self,
        times: ArrayLike,
        *,
        initial: DarcySolution | Datum,
        time: fd.Constant | None = None,
        output: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Iterator[DarcySolution]:
        """Return an iterator that takes implicit Euler steps, and yields the solution after each.

        The data are read at the end of each step, so they may be assigned to inside the loop.

        Args:
            times: The end of each step. If the start is among them, the run goes on from there.
            initial: The pressure at time zero, as a datum; or a solution on the same mesh, from
                whose time and cumulative budget the run carries on.
            time: A ``Constant`` that is set to the end of each step before the data are read.
            output: A ``.pvd`` file for a ParaView time series. A restarted run continues it.
            progress: Whether to show a progress bar. The default is to show it on a terminal.

        Raises:
            InvalidProblemError: If the problem has no storage, or the times do not increase. A step
                raises what :meth:`solve` does, and the solutions so far remain valid.
        """
        options: dict[str, Any] = {"clock": time, "output": output, "progress": progress}
        return run_steps(self._problem, self._solve_from, times, initial=initial, **options)

    @PETSc.Log.EventDecorator("firedarcy solve")
    def _solve_from(self, start: Start | None, data: ProblemData | None = None) -> DarcySolution:
        """Solve the problem, or other checked ``data`` on its mesh."""
        if self._unconfined:
            refuse_on_tape("A problem with a water table")
        if data and data.interval:
            refuse_on_tape("A run in time")
        if data is None and annotate_tape():
            return self._solve_on_tape(start)
        data = data or read_data(self._problem)
        try:
            with self._options.inserted_options():
                if self._unconfined:
                    return self._finish(data, self._unconfined.solve(start, data))
                network = Network(data, self._stiffness_of(data))
                progress = Progress(network, self._linear, self._gap_tolerance)
                self._iterate(progress, *first_guess(network, start, self._method == "auto"))
        except PETSc.Error as error:
            self._stiffness = self._snes = None
            if not self._given:
                raise
            raise InvalidProblemError(
                f"PETSc cannot solve with the options {self._given}. It says: {error}"
            ) from error
        return self._finish(data, recover(progress))

    def _finish(self, data: ProblemData, solution: DarcySolution) -> DarcySolution:
        self._last = Start.of(solution)
        if data.wells:
            sites, warnings = solution._site_values, self._problem._placement.well_warnings
            warnings.check(data, solution._data, sites.rates, sites.state)
        return solution

    def _stiffness_of(self, data: ProblemData) -> Stiffness:
        """The last stiffness matrix if it still holds, so that its factors are kept too."""
        known, nodes = self._stiffness, data.sites.nodes
        if known is None or known.nodes is not nodes:
            prefix = self._options.options_prefix
            self._linear = linear.LinearSolver(data.geometry, prefix, self._given)
            self._form = None
        elif not anywhere(nodes.comm, known.conductivity != data.conductivity):
            return known
        self._stiffness = Stiffness(data.geometry, nodes, data.conductivity)
        return self._stiffness

    def _iterate(self, progress: Progress, state: np.ndarray, pressure: np.ndarray) -> None:
        network, data = progress.network, progress.network.data
        # A time step starts warm, and SNES would add a third to its cost for the same iterates.
        plain = all(key.startswith(linear.PREFIX) for key in self._given)
        if self._method == vinewton.METHOD or (
            self._method == "auto" and not (data.interval and plain)
        ):
            prefix, named = self._options.options_prefix, self._method == vinewton.METHOD
            self._snes = self._snes or vinewton.create_snes(
                network.comm, prefix, self._saddle_point
            )
            self._form = self._form or CellForm(data.geometry, data.conductivity.shape[1:])
            problem = DualProblem(network, self._form)
            try:
                vinewton.solve_by_snes(self._snes, problem, progress, (state, pressure), named)
                return
            except fd.ConvergenceError as error:
                if named:
                    raise
                if network.comm.rank == 0:
                    logger.info("%s The active-set method takes over.", error)
            if self._saddle_point:
                progress.repeated = False
            elif progress.history:
                state = regular_step(network, progress.latest.wanted, progress.latest.flow)
                pressure = progress.latest.flow.pressure
        active_set.solve_by_active_set(progress, state, pressure, self._step_limit)
