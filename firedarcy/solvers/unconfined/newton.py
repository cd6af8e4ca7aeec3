"""Newton's method in the releases of the nodes, and the three limits that keep it on course.

1. A little storage, in proportion to the imbalance, is added to the Jacobian. A hollow that has no
   way out yet then fills by a finite amount.
2. No node loses more than 99% of its release in a step, so cells dry by degrees.
3. No head rises by more than its own allowance. That doubles while the head keeps pressing on it,
   and shrinks if the head falls back, which finds the rim of a hollow by bisection.
"""

import logging
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import place
from firedarcy.model import ProblemData
from firedarcy.model.water_table import DRY
from firedarcy.solution import DarcySolution, NewtonStep
from firedarcy.solvers.guesses import Start
from firedarcy.solvers.unconfined.equations import Equations, State
from firedarcy.solvers.unconfined.linear import Jacobian
from firedarcy.solvers.unconfined.recovery import recover
from firedarcy.support.parallel import anywhere, count, first_example, largest
from firedarcy.support.tolerances import RIGID

logger = logging.getLogger(__name__)

METHOD = "water_table"
_STEP_LIMIT = 500
_STORAGE = 0.1  # of what would take up the whole imbalance within the range of the levels
_KEPT = 0.01  # the share of its release that a node keeps at least
_RISE = 0.03  # the first allowance, as a share of the range of the levels
_REDUCTION, _LAST_REDUCTION = 1e-3, 1e-6  # of the residual, by a linear solve


@dataclass(frozen=True, eq=False)
class Change:
    """What a Newton step adds to the releases, to the outlets' rates and to the pairs' rates."""

    release: np.ndarray
    taken: np.ndarray
    rates: np.ndarray


class UnconfinedSolver:
    """Solves problems with a water table, and keeps its matrix from one to the next."""

    def __init__(self, options_prefix: str, given: dict[str, Any]) -> None:
        self._prefix, self._limit = options_prefix, int(given.get("snes_max_it", _STEP_LIMIT))
        self._jacobian: Jacobian | None = None

    @PETSc.Log.EventDecorator("firedarcy water table")
    def solve(self, start: Start | None, data: ProblemData) -> DarcySolution:
        """Solve from the heads of ``start``, or else from a flat head above all levels."""
        equations = Equations(data)
        nodes, pairs, comm = equations.nodes, equations.pairs, equations.nodes.comm
        if self._jacobian is None or anywhere(comm, not self._jacobian.fits(nodes, pairs)):
            self._jacobian = Jacobian(nodes, pairs, self._prefix)
        jacobian, history = self._jacobian, []
        state = equations.state(equations.curves.release(_first_heads(equations, start)))
        limits = Limits(equations)
        for step in range(1, self._limit + 1):
            wrong, before = count(comm, equations.unbalanced(state)), jacobian.iterations
            change = _change(equations, jacobian, state, _REDUCTION if wrong else _LAST_REDUCTION)
            history.append(NewtonStep(METHOD, 0, 0, wrong, np.inf, jacobian.iterations - before))
            if comm.rank == 0:
                message = "%s step %d: %d nodes out of balance, by %.3e in all"
                logger.info(message, METHOD, step, wrong, state.error)
            if not wrong:
                # The last step goes into the rates, which hold digits that the heads cannot.
                taken, rates = state.point.taken + change.taken, state.rates + change.rates
                return recover(equations, state.point.heads, taken, rates, tuple(history))
            state = limits.next_state(state, change.release)
        raise _failure(equations, state, len(history))


class Limits:
    """The limits on the fall and the rise of each node."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._allowance = np.full(equations.nodes.size, _RISE * equations.span)
        self._pressed = np.zeros(equations.nodes.size, bool)

    def next_state(self, state: State, change: np.ndarray) -> State:
        """The state after as much of a change of the releases as the limits allow."""
        curves, point = self._equations.curves, state.point
        least = (1 - _KEPT) * curves.least + _KEPT * point.release
        trial = curves.at(np.maximum(point.release + change, least))
        rise, allowance = trial.heads - point.heads, self._allowance
        allowance[self._pressed & (rise < 0)] /= 4
        allowance[self._pressed & (rise > allowance)] *= 2
        self._pressed = rise > allowance
        if self._pressed.any():
            most = curves.release(point.heads + allowance)
            trial = curves.at(np.where(self._pressed, most, trial.release))
        return self._equations.state_at(trial)


def _first_heads(equations: Equations, start: Start | None) -> np.ndarray:
    data = equations.data
    if start is None or start.pressure is None:
        return np.full(equations.nodes.size, equations.highest)
    wells = start.well_pressures
    wells = wells if wells is not None and len(wells) == len(data.wells) else None
    return data.sites.node_values(data.geometry.facet_values(start.pressure), wells)


def _change(equations: Equations, jacobian: Jacobian, state: State, reduction: float) -> Change:
    """Solve the linearised balances for the heads, and turn that into changes of the rates."""
    pairs, ends, point = equations.pairs, equations.pairs.ends, state.point
    w = np.maximum(ends.fractions(point.heads), DRY)
    slopes = pairs.slopes(point.heads, state.rates, w)
    own = equations.nodes.add_at(ends.node, ends.weight * w)
    storage = _STORAGE * state.error / equations.span * equations.volume + RIGID * own
    jacobian.load(pairs.beside(*slopes) + point.ease + storage, slopes)
    heads = jacobian.solve(state.surplus, reduction)
    rates = slopes[0] * heads[pairs.near] - slopes[1] * heads[pairs.far]
    # Outlets that are more conductive than the cells take their rate from the node's balance.
    taken = state.surplus - pairs.lost(rates) - storage * heads
    loose = point.ease <= own
    taken[loose] = point.ease[loose] * heads[loose]
    return Change(own * heads + taken, taken, rates)


def _failure(equations: Equations, state: State, steps: int) -> fd.ConvergenceError:
    nodes, geometry = equations.nodes, equations.data.geometry
    sizes = nodes.gather(np.abs(state.surplus)).max(axis=1)
    worst = ~(sizes < largest(nodes.comm, sizes))
    where = first_example(nodes.comm, worst, lambda cell: place(geometry.centroids[cell]))
    return fd.ConvergenceError(
        f"The water table did not settle in {steps} steps. The balances are off by "
        f"{state.error:.3g} in a flow of {state.throughput:.3g}, and most at {where}. Check the "
        "data and the shape of the cells there, or raise snes_max_it in solver_parameters."
    )
