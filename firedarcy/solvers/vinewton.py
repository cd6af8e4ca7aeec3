"""PETSc's ``vinewtonrsls`` on the dual problem, with a hybridised solver for its steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.bounds import Box
from firedarcy.solvers.dual import DualProblem, Jacobian
from firedarcy.solvers.progress import Progress
from firedarcy.solvers.saddle_point import assembled_jacobian
from firedarcy.solvers.states import held_rates, is_regular
from firedarcy.solvers.step import judged, newton_step
from firedarcy.support.errors import InvalidProblemError

METHOD = "vinewtonrsls"
_REASONS = PETSc.SNES.ConvergedReason


def default_parameters(given: dict[str, Any]) -> dict[str, Any]:
    """The options of SNES, to go with those that the user has ``given``."""
    if given.get("snes_type", METHOD) != METHOD:
        raise InvalidProblemError(
            f"snes_type cannot be {given['snes_type']!r}: choose the Newton method by `method`."
        )
    if given.get("pc_type") == "fieldsplit":
        raise InvalidProblemError(
            "pc_type cannot be 'fieldsplit': the default solver already eliminates the velocity "
            "exactly. Give options for the pressure's matrix with the prefix hybrid_, such as "
            "hybrid_pc_type."
        )
    for name in ("snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color"):
        if name in given:
            raise InvalidProblemError(f"{name} cannot be used: the Jacobian is known exactly.")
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


def create_snes(comm: PETSc.Comm, options_prefix: str, saddle_point: bool) -> PETSc.SNES:
    """The SNES of these options. Its KSP is the hybridised one, unless they name another."""
    snes = PETSc.SNES().create(comm)
    snes.setOptionsPrefix(options_prefix)
    if not saddle_point:
        snes.getKSP().setType("python")
        snes.getKSP().getPC().setType("none")
    snes.setFromOptions()
    return snes


@PETSc.Log.EventDecorator("firedarcy vinewtonrsls")
def solve_by_snes(
    snes: PETSc.SNES,
    problem: DualProblem,
    progress: Progress,
    guess: tuple[np.ndarray, np.ndarray],
    patient: bool,
) -> None:
    """Take Newton steps from a state and a pressure until they converge; or stall, if impatient."""
    state, pressure = guess
    unknown, law = problem.create_vector(), problem.network.law
    unknown.array[problem.sites] = held_rates(law, state)
    # SNESVI frees a site whose residual is zero, as that of a shut face is with no pressure.
    unknown.array[problem.cells] = problem.scale * problem.network.nodes.gather(pressure).mean(1)
    box = Box(unknown, problem.sites, law)
    box.hold(state)
    run = _Run(snes, problem, progress, box, pressure, patient)
    if run.hybridised:
        jacobian = Jacobian(problem).matrix(unknown.getLocalSize())
        snes.getKSP().setPythonContext(run)
    else:
        jacobian = assembled_jacobian(problem)
    snes.setFunction(run.residual, unknown.duplicate())
    snes.setJacobian(_keep_jacobian, jacobian, jacobian)
    snes.setVariableBounds(box.lower, box.upper)
    snes.setConvergenceTest(run.test)
    snes.setLineSearchPreCheck(run.before_line_search)
    try:
        with _monitors_hidden(snes.getOptionsPrefix() or ""):
            snes.solve(None, unknown)
        names = {value: name for name, value in vars(_REASONS).items() if name.isupper()}
        failure = run.failure or names.get(snes.getConvergedReason())
    finally:
        vars(run).clear()  # PETSc keeps its callbacks, and would keep the mesh alive through them
        if jacobian.getType() == "python":
            vars(jacobian.getPythonContext()).clear()
        snes.reset()
    if not progress.converged:
        steps = len(progress.history)
        raise fd.ConvergenceError(f"vinewtonrsls did not converge in {steps} steps: {failure}.")


@contextmanager
def _monitors_hidden(prefix: str) -> Iterator[None]:
    """vinewtonrsls rereads the KSP's options for each active set, and would add them again."""
    options = PETSc.Options(prefix)
    hidden = {k: v for k, v in options.getAll().items() if k.startswith("ksp_monitor") and v}
    for name in hidden:
        options.delValue(name)
    try:
        yield
    finally:
        for name, value in hidden.items():
            options[name] = value


def _keep_jacobian(*_: Any) -> None:
    """The problem is linear but for its bounds, so the Jacobian never changes."""


class _Run:
    """PETSc's callbacks during one solve. ``solve`` makes it the Python KSP as well."""

    def __init__(
        self,
        snes: PETSc.SNES,
        problem: DualProblem,
        progress: Progress,
        box: Box,
        pressure: np.ndarray,
        patient: bool,
    ) -> None:
        self._snes, self._problem, self._progress, self._box = snes, problem, progress, box
        self._pressure, self._patient = pressure, patient
        self.hybridised = snes.getKSP().getType() == "python"
        self.failure = ""

    def residual(self, snes: PETSc.SNES, unknown: PETSc.Vec, result: PETSc.Vec) -> None:
        """The residual of the dual problem."""
        self._problem.residual(unknown.array_r, result.array)

    def solve(self, ksp: PETSc.KSP, right_side: PETSc.Vec, step: PETSc.Vec) -> None:
        """Solve with the Jacobian's block of the inactive set, through the pressures at the nodes.

        The last pressures are the first guess. The residual of the active sites is used only to
        tell whether the solve may stop early.
        """
        problem, progress, network = self._problem, self._progress, self._problem.network
        x, inactive = (
            self._snes.getSolution().array_r,
            ksp.getOperators()[0].getPythonContext().rows,
        )
        residual, active = self._snes.getFunction()[0].array_r.copy(), np.ones(len(x), bool)
        residual[inactive], active[inactive] = right_side.array_r, False
        state = self._box.state(x[problem.sites], active[problem.sites])
        before = progress.linear.iterations
        ksp.monitor(0, right_side.norm())
        try:
            if not is_regular(network, state, self._pressure):
                raise fd.ConvergenceError("the sites that went to a bound make a step singular")
            flow = problem.flow(x, residual, self._pressure)
            iterate = newton_step(network, progress.linear, state, flow, progress.forcing)
        except fd.ConvergenceError as error:
            self.failure = str(error)
            step.set(0)
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
            return
        ksp.setIterationNumber(progress.linear.iterations - before)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        self._pressure = iterate.flow.pressure
        progress.record(METHOD, iterate)
        step.array[:] = (x - problem.unknowns(iterate.flow, state))[inactive]

    def before_line_search(self, unknown: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Judge the step of a user's linear solver, before it is projected onto the bounds."""
        problem, progress = self._problem, self._progress
        self._box.release()
        if not self.hybridised:
            x, residual = unknown.array_r - step.array_r, np.empty(problem.sites.stop)
            problem.residual(x, residual)
            state = self._box.state(x[problem.sites], step.array_r[problem.sites] == 0)
            progress.linear.iterations += self._snes.getKSP().getIterationNumber()
            progress.record(METHOD, judged(problem.network, state, problem.flow(x, residual))[0])
        return False

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        """Stop on the same test as the active-set method, or when the steps lead nowhere."""
        progress = self._progress
        if progress.converged:
            return _REASONS.CONVERGED_FNORM_RELATIVE
        if progress.repeated or (progress.stalled and not self._patient):
            self.failure = "the active set " + ("repeats" if progress.repeated else "has stalled")
            return _REASONS.DIVERGED_LOCAL_MIN
        return _REASONS.ITERATING
