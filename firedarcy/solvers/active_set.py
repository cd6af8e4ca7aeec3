"""The paper's semismooth Newton method, with the safeguards that make it end.

1. A facet goes from one bound to the other only by way of being free (``next_state``).
2. If no facet of a piece would stay free, its facets are ranked by how hard the flow pushes on
   them, and given their upper bounds from the top down until the piece's sources are carried.
3. If a state repeats, one facet changes at a time, until fewer are wrong than ever before.
"""

import firedrake as fd
import numpy as np

from firedarcy.parallel import smallest
from firedarcy.solvers.hybrid import hybrid_step
from firedarcy.solvers.iterates import Iterate, Progress
from firedarcy.solvers.linear import LinearSolver
from firedarcy.solvers.scaled import FREE, LOWER, UPPER, ScaledProblem

METHOD = "active_set"


def solve_by_active_set(
    progress: Progress, linear: LinearSolver, state: np.ndarray, pressure: np.ndarray, limit: int
) -> None:
    """Take Newton steps from ``state`` until ``progress`` has converged."""
    problem = progress.problem
    fewest_wrong, cautious = np.inf, False
    for _ in range(limit):
        forcing = 0.0 if cautious else progress.forcing
        iterate = hybrid_step(problem, linear, state, pressure, forcing)
        progress.record(METHOD, iterate)
        if progress.converged:
            return
        if iterate.exact and progress.wrong < fewest_wrong:
            fewest_wrong, cautious = progress.wrong, False
        elif progress.repeated:
            cautious = True
        state = _first_change(problem, state, progress.wanted) if cautious else progress.wanted
        state, pressure = with_a_free_facet(problem, iterate, state, cautious), iterate.pressure
    raise fd.ConvergenceError(
        f"The active-set method did not converge in {limit} steps. Raise snes_max_it in "
        "solver_parameters, or leave it out."
    )


def with_a_free_facet(
    problem: ScaledProblem, iterate: Iterate, state: np.ndarray, cautious: bool = False
) -> np.ndarray:
    """The state after ``iterate``, changed in each piece where it has no free facet."""
    law, pieces, comm = problem.law, problem.pieces, problem.geometry.comm
    singular = np.flatnonzero(problem.without_free(state))
    if not len(singular):
        return state
    within = law.clip(iterate.outflow)
    push = iterate.pressure[problem.geometry.boundary.facets] - law.pressure
    push += (iterate.outflow - within) / problem.conductance - law.resistance * within
    demand = pieces.total(problem.source_rates, pieces.of_cells)
    demand -= pieces.total(np.where(law.fixed, law.lower, 0), pieces.of_boundary)
    state = state.copy()
    for piece in singular:
        mine = (pieces.of_boundary == piece) & ~law.fixed
        shares = comm.allgather(np.stack([push, law.lower, law.upper, state])[:, mine])
        pushes, lower, upper, states = np.concatenate(shares, axis=1)
        if cautious:
            states = _free_one(pushes, lower, upper, states, demand[piece])
        else:
            states = _fill_from_the_top(pushes, lower, upper, demand[piece])
        start = sum(share.shape[1] for share in shares[: comm.rank])
        state[mine] = states[start : start + mine.sum()]
    return state


def _fill_from_the_top(
    push: np.ndarray, lower: np.ndarray, upper: np.ndarray, demand: float
) -> np.ndarray:
    order = np.argsort(-push, kind="stable")
    below = np.append(np.cumsum(lower[order][::-1])[-2::-1], 0)
    with np.errstate(invalid="ignore"):
        short = np.cumsum(upper[order]) + below < demand  # False for inf - inf
    pivot = len(order) - 1 if short.all() else np.argmin(short)
    state = np.empty(len(order))
    state[order] = np.sign(pivot - np.arange(len(order)))
    state[(state == LOWER) & np.isinf(lower)] = FREE
    return state


def _free_one(
    push: np.ndarray, lower: np.ndarray, upper: np.ndarray, state: np.ndarray, demand: float
) -> np.ndarray:
    """Free the facet that is the first to leave its bound as the pressure rises, or falls."""
    side = LOWER if np.where(state == UPPER, upper, lower).sum() < demand else UPPER
    state[np.argmin(np.where(state == side, side * push, np.inf))] = FREE
    return state


def _first_change(problem: ScaledProblem, state: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    geometry = problem.geometry
    number = geometry.facet_numbers[geometry.boundary.facets]
    first = smallest(geometry.comm, number[wanted != state])
    return np.where(number == first, wanted, state)
