"""The paper's semismooth Newton method, and the safeguard that bounds its number of steps.

Each step holds some sites on their bounds, frees the rest, and solves that linear problem. From a
good guess it ends in a step or two. From a poor one it may cycle, or move a free boundary by one
cell in each step. Then the interior-point method finds a better guess.
"""

import firedrake as fd
import numpy as np

from firedarcy.solvers.interior_point import InteriorPoint
from firedarcy.solvers.progress import Progress
from firedarcy.solvers.states import held_rates, regular_step
from firedarcy.solvers.step import newton_step

METHOD = "active_set"
_FINISH = 5  # steps from an interior point's guess, and one more each time that is improved
_NEAR = 4  # wrong sites for each of those steps, beyond which the guess is improved at once


def solve_by_active_set(
    progress: Progress, state: np.ndarray, pressure: np.ndarray, limit: int
) -> None:
    """Take at most ``limit`` steps from a regular ``state``, until ``progress`` has converged."""
    network, history = progress.network, progress.history
    end = len(history) + limit
    while len(history) < end and not progress.converged and not progress.stalled:
        state, pressure = _step(progress, state, pressure)
    if len(history) < end and not progress.converged:
        interior, finish = InteriorPoint(progress), _FINISH
        while len(history) < end and not progress.converged:
            guess, flow = interior.improve(end - len(history))
            state, pressure = regular_step(network, guess, flow), flow.pressure
            progress.forcing = min(progress.forcing, 1e-3)
            for taken in range(min(finish, end - len(history))):
                state, pressure = _step(progress, state, pressure)
                wrong = history[-1].wrong
                lost = wrong > _NEAR * finish or (taken > 1 and wrong >= history[-3].wrong)
                if progress.converged or progress.repeated or lost:
                    break
            finish += 1
    if not progress.converged:
        raise fd.ConvergenceError(
            f"The active-set method did not converge in {limit} steps. Raise snes_max_it in "
            "solver_parameters, or look for data that differ by more than double precision holds."
        )


def _step(
    progress: Progress, state: np.ndarray, pressure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve for a state, and return the next one with the pressure."""
    network = progress.network
    flow = network.flow(pressure, held_rates(network.law, state))
    iterate = newton_step(network, progress.linear, state, flow, progress.forcing)
    progress.record(METHOD, iterate)
    if not progress.converged:
        state = regular_step(network, iterate.wanted, iterate.flow)
    return state, iterate.flow.pressure
