"""The paper's semismooth Newton method, with the safeguards that make it end.

1. A facet goes from one bound to the other only by way of being free (``next_state``).
2. If no facet of a piece would stay free, its facets are ranked by how hard the flow pushes on
   them, and given their upper bounds from the top down until the piece's sources are carried.
3. If a state repeats, only steps that raise the dual energy are taken, until fewer facets are wrong
   than ever before. Such steps cannot return to a state, and that record cannot fall for ever.
"""

import firedrake as fd
import numpy as np

from firedarcy.solvers.hybrid import hybrid_step
from firedarcy.solvers.iterates import Iterate, Progress
from firedarcy.solvers.linear import LinearSolver
from firedarcy.solvers.scaled import FREE, LOWER, ScaledProblem

METHOD = "active_set"


def solve_by_active_set(
    progress: Progress, linear: LinearSolver, state: np.ndarray, pressure: np.ndarray, limit: int
) -> None:
    """Take Newton steps from ``state`` until ``progress`` has converged."""
    problem = progress.problem
    fewest_wrong, ascent = np.inf, None
    for _ in range(limit):
        iterate = hybrid_step(problem, linear, state, pressure, 0.0 if ascent else progress.forcing)
        progress.record(METHOD, iterate)
        if progress.converged:
            return
        state = progress.wanted
        if iterate.exact and progress.wrong < fewest_wrong:
            fewest_wrong, ascent = progress.wrong, None
        elif ascent:
            state = ascent.towards(iterate, state)
        elif progress.repeated:
            ascent = _Ascent(problem, iterate)
            state = ascent.first_state
        state, pressure = with_a_free_facet(problem, iterate, state), iterate.pressure
    raise fd.ConvergenceError(
        f"The active-set method did not converge in {limit} steps. Raise snes_max_it in "
        "solver_parameters, or leave it out."
    )


def with_a_free_facet(problem: ScaledProblem, iterate: Iterate, state: np.ndarray) -> np.ndarray:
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
        shares = comm.allgather(np.stack([push, law.lower, law.upper])[:, mine])
        pushes, lower, upper = np.concatenate(shares, axis=1)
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


class _Ascent:
    """Boundary rates that keep the bounds and the mass balance, and move towards each iterate."""

    def __init__(self, problem: ScaledProblem, iterate: Iterate) -> None:
        self._law, self._pieces = law, pieces = problem.law, problem.pieces
        piece = pieces.of_boundary
        self._rates = law.clip(iterate.outflow)
        self.first_state = iterate.state.copy()
        # What clipping took goes to the free facets, and then to any that have room.
        lack = pieces.total(iterate.outflow - self._rates, piece)[piece]
        for takers in (iterate.state == FREE, ~law.fixed):
            room = (law.clip(self._rates + lack) - self._rates) * takers
            offered = pieces.total(room, piece)[piece]
            share = np.divide(lack, offered, out=np.ones(len(lack)), where=abs(offered) > abs(lack))
            self._rates += share * room
            self.first_state[room != 0] = FREE
            lack = np.where(share < 1, 0, lack - offered)

    def towards(self, iterate: Iterate, wanted: np.ndarray) -> np.ndarray:
        """Move until a facet meets a bound, and hold it; if none does, free those that ask."""
        piece = self._pieces.of_boundary
        step = iterate.outflow - self._rates
        blocked = (iterate.state == FREE) & (wanted != FREE)
        allowed = self._law.clip(iterate.outflow) - self._rates
        reach = np.divide(allowed, step, out=np.ones(len(step)), where=blocked)
        length = self._pieces.smallest(reach, piece)[piece]
        self._rates = self._law.clip(self._rates + length * step)
        return np.where(reach <= length, wanted, iterate.state)
