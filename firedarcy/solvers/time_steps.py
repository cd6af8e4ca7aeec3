"""A run in time: implicit Euler steps, each a steady problem with storage as one more law."""

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from firedarcy.mesh import geometry_of
from firedarcy.model import DarcyProblem, ProblemData, read_data
from firedarcy.model.law import Datum
from firedarcy.model.means import QUADRATURE_DEGREE, patches
from firedarcy.model.storage import TimeStep, initial_pressure, with_storage
from firedarcy.solution import DarcySolution
from firedarcy.solution.series import Series, series_path
from firedarcy.solution.short_steps import warn_of_short_step
from firedarcy.solution.volumes import accumulated
from firedarcy.solvers.guesses import Start
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.progress import progress_bar, set_aside
from firedarcy.support.tolerances import SUM_ROUNDING

logger = logging.getLogger(__name__)

Solve = Callable[[Start, ProblemData], DarcySolution]


def run_steps(
    problem: DarcyProblem,
    solve: Solve,
    times: ArrayLike,
    *,
    initial: DarcySolution | Datum,
    clock: fd.Constant | None,
    output: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Iterator[DarcySolution]:
    """Check a run's arguments, and return the iterator that takes its steps."""
    geometry = geometry_of(problem.mesh)
    problem._read_storage()
    if not (clock is None or (isinstance(clock, fd.Constant) and not clock.ufl_shape)):
        raise InvalidProblemError(
            f"time must be the scalar Constant that the data depend on, not {clock!r:.80}."
        )
    clock = fd.Constant(0.0) if clock is None else clock
    path = None if output is None else series_path(output)
    start = initial.time if isinstance(initial, DarcySolution) else 0.0
    ends = _ends(times, start)
    clock.assign(start)
    if isinstance(initial, DarcySolution):
        if initial.mesh is not problem.mesh:
            raise InvalidProblemError(
                "initial is a solution on another mesh. Load it with load_solution(path, "
                "mesh=mesh), or give its pressure, moved to this mesh, as a datum."
            )
        first, volumes = Start.of(initial), initial._volumes
    else:
        first, volumes = _start_from(problem, initial), None

    def solutions(last: Start, start: float) -> Iterator[DarcySolution]:
        nonlocal volumes
        series, warned = None if path is None else Series(geometry, path, start), False
        with progress_bar(geometry.comm, progress, "Flow", total=len(ends)) as bar:
            for end in ends:
                clock.assign(end)
                assert last.pressure is not None
                step = TimeStep(start, end, geometry.facet_values(last.pressure))
                solution = _take(problem, solve, last, step)
                warned = warned or warn_of_short_step(solution, step.pressure)
                volumes = accumulated(volumes, solution.budget(), step.length)
                solution = replace(solution, _volumes=volumes)
                last, start = Start.of(solution), end
                if geometry.comm.rank == 0:
                    logger.info("Step to time %g: %d Newton steps", end, solution.iterations)
                if series is not None:
                    series.append(end, solution)
                bar.update()
                with set_aside(bar):
                    yield solution

    return solutions(first, start)


def _take(problem: DarcyProblem, solve: Solve, last: Start, step: TimeStep) -> DarcySolution:
    try:
        stored = partial(with_storage, storage=problem._read_storage(), step=step)
        return solve(last, read_data(problem, stored))
    except (InvalidProblemError, fd.ConvergenceError) as error:
        error.args = (f"In the step from time {step.start:.9g} to {step.end:.9g}: {error}",)
        raise


def _start_from(problem: DarcyProblem, datum: Datum) -> Start:
    parts = patches(problem.mesh, datum, "initial pressure")
    data = problem._read(QUADRATURE_DEGREE)
    values = initial_pressure(data, problem._read_storage(), parts)
    state = np.zeros(len(data.parts), np.int8)
    return Start(state, data.geometry.pressure_function(values, data.sites.broken))


def _ends(times: ArrayLike, start: float) -> list[float]:
    """The times after the start. Earlier ones are allowed if the start is one of them."""
    try:
        ends = np.asarray(list(times))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.ndim != 1 or not len(ends) or ends.dtype.kind not in "iuf":
        raise InvalidProblemError(
            f"times must list the end of each step as numbers, but it is {times!r:.80}."
        )
    ends = ends.astype(float)
    if not np.isfinite(ends).all():
        raise InvalidProblemError(
            f"times must be finite, but one is {ends[~np.isfinite(ends)][0]}."
        )
    if len(back := np.flatnonzero(np.diff(ends) <= 0)):
        before, after = ends[back[0] : back[0] + 2]
        raise InvalidProblemError(
            f"times must increase, but {before:.15g} is followed by {after:.15g}. They are the "
            "ends of the steps, not their lengths."
        )
    same = np.flatnonzero(np.abs(ends - start) <= SUM_ROUNDING * start)
    if ends[0] < 0 or (ends[0] < start and not len(same)):
        raise InvalidProblemError(
            f"The run starts at time {start:.15g}, but times begins with {ends[0]:.15g}. Times "
            "count from zero; to restart the clock, give initial=solution.pressure."
        )
    return ends[same[-1] + 1 if len(same) else 0 :].tolist()
