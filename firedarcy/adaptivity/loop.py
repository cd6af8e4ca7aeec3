"""Solve, estimate, mark, refine."""

import gc
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from firedarcy.adaptivity.marking import cell_values, divisible, require_theta
from firedarcy.adaptivity.refinement import refined
from firedarcy.adaptivity.transfer import warm_start
from firedarcy.estimate import ErrorEstimate, estimate_error
from firedarcy.estimate.interval import estimate_rate
from firedarcy.estimate.pressure import require_reconstruction
from firedarcy.estimate.search import Search
from firedarcy.mesh import geometry_of
from firedarcy.mesh.names import Key
from firedarcy.model import DarcyProblem
from firedarcy.solution import DarcySolution
from firedarcy.solvers import DarcySolver
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import total
from firedarcy.support.progress import progress_bar, set_aside

logger = logging.getLogger(__name__)

ProblemOn = Callable[[fd.MeshGeometry], DarcyProblem]

# An interval costs many solves, so its meshes grow faster: by at least the first factor, and by up
# to the second if that should meet the tolerance. Where laws switch, the width falls as 1 / cells.
_THETA, _THETA_FOR_A_RATE = 0.5, 0.85
_GROWTH, _LAST_GROWTH = 1.3, 3

_TOLERANCES = "tolerance", "relative_tolerance"
_REASONS = {
    "tolerance": "the error is below the tolerance",
    "relative_tolerance": "the relative error is below its tolerance",
    "max_steps": "it has solved max_steps problems",
    "max_cells": "the next mesh would have more than max_cells cells",
    "precision": "floating point cannot resolve the error that is left",
}


@dataclass(frozen=True)
class _Settings:
    rate: Key | None
    tolerance: float | None
    relative_tolerance: float | None
    theta: float
    max_cells: int
    max_steps: int
    averaging: str
    progress: bool | None
    solver_options: dict[str, Any]


class AdaptiveRun:
    """The iterator of pairs (solution, estimate) that :func:`adapt` returns.

    Attributes:
        reason: None while the run goes on. Then ``"tolerance"`` or ``"relative_tolerance"`` if that
            was met, ``"max_steps"`` or ``"max_cells"`` if that limit was reached, or
            ``"precision"`` if the error that is left is rounding, or lies in cells too small to
            bisect.
        seconds: The wall time so far, under ``"solve"`` (with building the problem),
            ``"estimate"`` and ``"refine"`` (with marking, the warm start, and freeing old meshes).
    """

    reason: str | None
    seconds: dict[str, float]

    def __init__(self, problem_on: ProblemOn, mesh: fd.MeshGeometry, settings: _Settings) -> None:
        self.reason = None
        self.seconds = {"solve": 0.0, "estimate": 0.0, "refine": 0.0}
        self._settings, self._guaranteed = settings, False
        self._steps = self._run(problem_on, mesh)

    @property
    def converged(self) -> bool:
        """Whether the run has met one of its tolerances, with bounds that are guaranteed."""
        return self.reason in _TOLERANCES and self._guaranteed

    def __iter__(self) -> "AdaptiveRun":
        return self

    def __next__(self) -> tuple[DarcySolution, ErrorEstimate]:
        return next(self._steps)

    def _run(
        self, problem_on: ProblemOn, mesh: fd.MeshGeometry
    ) -> Iterator[tuple[DarcySolution, ErrorEstimate]]:
        settings, start, discarded = self._settings, None, 0
        search = None if settings.rate is None else Search(settings.rate)
        with progress_bar(mesh.comm, settings.progress, "Adapting", leave=False) as bar:
            for step in range(1, settings.max_steps + 1):
                with self._timing("solve"):
                    problem = _problem(problem_on, mesh)
                    solution = DarcySolver(problem, **settings.solver_options)._solve_from(start)
                with self._timing("estimate"):
                    if search is None:
                        estimate = estimate_error(solution, averaging=settings.averaging)
                    else:
                        estimate = estimate_rate(solution, search)
                cells = mesh.comm.allreduce(len(geometry_of(mesh).volumes))
                news = f"gap {estimate.gap:.3e}"
                if estimate.rate_bounds:
                    news = "rate in [{:.6g}, {:.6g}]".format(*estimate.rate_bounds)
                bar.set_postfix_str(f"{cells:,} cells, {news}", refresh=False)
                bar.update()
                with set_aside(bar):
                    if mesh.comm.rank == 0:
                        logger.info("Step %d: %d cells, %s", step, cells, news)
                    if reason := self._reason_to_stop(estimate, step):
                        self._stop(reason, estimate)
                    yield solution, estimate
                if reason:
                    return

                with self._timing("refine"):
                    # Firedrake's objects refer to each other, and Python collects such cycles by
                    # their number, not their size. A collection is too slow for every small step.
                    if discarded > max(cells // 2, 50_000):
                        gc.collect()
                        PETSc.garbage_cleanup(mesh.comm)
                        discarded = 0
                    growth = self._growth(estimate)
                    finer = refined(estimate.indicators, settings.theta, growth, settings.max_cells)
                    if finer is None:
                        bar.close()
                        self._stop("max_cells", estimate)
                        return
                    mesh, start = finer, warm_start(solution, finer)
                    discarded += cells
                    del problem, solution, estimate

    def _growth(self, estimate: ErrorEstimate) -> float:
        """The least factor by which the number of cells grows."""
        if estimate.rate_bounds is None:
            return 1
        tolerances = self._settings.tolerance, self._settings.relative_tolerance
        pairs = zip(_errors(estimate), tolerances, strict=True)
        needed = min((error / tolerance for error, tolerance in pairs if tolerance), default=0)
        return max(needed, _GROWTH) if needed <= _LAST_GROWTH else _GROWTH

    def _reason_to_stop(self, estimate: ErrorEstimate, step: int) -> str | None:
        absolute, relative = self._settings.tolerance, self._settings.relative_tolerance
        error, relative_error = _errors(estimate)
        if absolute is not None and error <= absolute:
            return "tolerance"
        if relative is not None and relative_error <= relative:
            return "relative_tolerance"
        geometry, values = cell_values(estimate.indicators, "indicators")
        reducible = total(geometry.comm, values[divisible(geometry)])
        if reducible <= max(0.1 * total(geometry.comm, values), estimate._rounding):
            return "precision"
        return "max_steps" if step == self._settings.max_steps else None

    def _stop(self, reason: str, estimate: ErrorEstimate) -> None:
        self.reason, self._guaranteed = reason, estimate.guaranteed
        asked = (self._settings.tolerance, self._settings.relative_tolerance) != (None, None)
        missed = asked and not self.converged
        how = " without a proof" if reason in _TOLERANCES else " short of its tolerance"
        if estimate.pressure.comm.rank == 0:
            logger.log(
                logging.WARNING if missed else logging.INFO,
                "The adaptive run stopped%s because %s. %s",
                how if missed else "",
                _REASONS[reason],
                estimate,
            )

    @contextmanager
    def _timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start


def adapt(
    problem_on: ProblemOn,
    mesh: fd.MeshGeometry,
    *,
    rate: Key | None = None,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    theta: float | None = None,
    max_cells: int = 1_000_000,
    max_steps: int = 100,
    averaging: str = "relaxed",
    progress: bool | None = None,
    **solver_options: Any,
) -> AdaptiveRun:
    """Solve, estimate, mark and refine until either tolerance is met or a limit is reached.

    Each solve starts from the active set and the pressure of the one before. A run that ends short
    of its tolerance, or meets it with an estimate that is not guaranteed, logs a warning and has
    not ``converged``. It keeps no old mesh alive.

    Args:
        problem_on: Returns the problem on the mesh that it is given. :func:`transfer_function`
            brings data that are functions on the first mesh.
        mesh: The first mesh.
        rate: The key of a boundary, region, interface or well. The run then refines for the
            interval of :func:`bound_flow_rate`, which is each estimate's ``rate_bounds``.
        tolerance: For the gap plus the data oscillation, in units of pressure times flow rate.
            With ``rate``, for the width of the interval.
        relative_tolerance: For ``ErrorEstimate.relative_error``, which has no units. With ``rate``,
            for the width of the interval over the least size of a rate within it.
        theta: The marked cells hold θ² of the sum of the indicators. The default is 0.5, and 0.85
            with ``rate``.
        max_cells: No mesh with more cells is made.
        max_steps: The greatest number of solves.
        averaging: As for :func:`estimate_error`. An interval needs the default.
        progress: Whether to show a progress bar. The default is to show it on a terminal.
        **solver_options: Keyword arguments of :class:`DarcySolver`.

    Returns:
        An iterator of (solution, estimate), which afterwards says why it stopped.
    """
    if not callable(problem_on):
        raise InvalidProblemError(
            "adapt needs a function that takes a mesh and returns the DarcyProblem on it, not "
            f"a {type(problem_on).__name__}."
        )
    geometry_of(mesh)
    if theta is None:
        theta = _THETA if rate is None else _THETA_FOR_A_RATE
    require_theta(theta)
    require_reconstruction(averaging, 1)
    if rate is not None and averaging == "plain":
        raise InvalidProblemError('An interval on a rate cannot be made with averaging="plain".')
    for name, value in (("tolerance", tolerance), ("relative_tolerance", relative_tolerance)):
        if value is not None and not 0 <= value < math.inf:
            raise InvalidProblemError(f"{name} must be finite and not negative, not {value}.")
    for name, limit in (("max_cells", max_cells), ("max_steps", max_steps)):
        if not (limit >= 1 and (isinstance(limit, Integral) or float(limit).is_integer())):
            raise InvalidProblemError(f"{name} must be a whole number, at least 1, not {limit}.")
    limits = int(max_cells), int(max_steps)
    settings = _Settings(
        rate, tolerance, relative_tolerance, theta, *limits, averaging, progress, solver_options
    )
    return AdaptiveRun(problem_on, mesh, settings)


def _errors(estimate: ErrorEstimate) -> tuple[float, float]:
    """What the tolerance and the relative tolerance are for."""
    if estimate.rate_bounds is None:
        return estimate.gap + estimate.oscillation, estimate.relative_error
    low, high = estimate.rate_bounds
    width, least = high - low, max(low, -high)
    return width, width / least if least > 0 else math.inf if width else 0.0


def _problem(problem_on: ProblemOn, mesh: fd.MeshGeometry) -> DarcyProblem:
    problem = problem_on(mesh)
    if not isinstance(problem, DarcyProblem):
        raise InvalidProblemError(f"problem_on must return a DarcyProblem, not {problem!r:.80}.")
    if problem.mesh is not mesh:
        raise InvalidProblemError("problem_on must pose its problem on the mesh that it is given.")
    return problem
