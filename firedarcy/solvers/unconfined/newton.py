"""Newton's method in the releases of the nodes."""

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
from firedarcy.solvers.progress import step_limit
from firedarcy.solvers.unconfined.equations import Equations, State
from firedarcy.solvers.unconfined.flat_cells import warn_of_flat_cells
from firedarcy.solvers.unconfined.limits import Limits, rims_of
from firedarcy.solvers.unconfined.linear import Jacobian
from firedarcy.solvers.unconfined.recovery import recover
from firedarcy.solvers.unconfined.start import first_heads
from firedarcy.support.parallel import anywhere, count, first_example, largest
from firedarcy.support.tolerances import LOCAL_TOLERANCE, RIGID

logger = logging.getLogger(__name__)

METHOD = "water_table"
_STEP_LIMIT = 500
# The Jacobian has a little storage, so that water with no way out rises by a finite amount. It is
# this share of what would take up the whole imbalance within the range of the levels.
_STORAGE = 1e-6
# Steps have stalled after so many that have not cut the least imbalance to this share. After the
# last number, which grows each time, they start afresh without the negative couplings at fault.
_PATIENCE, _GAIN, _FRESH_START = 6, 0.9, 16
_LENGTHS = 1.0, 1.0, 0.5, 1.0, 0.25, 0.7  # of the steps after each fresh start, to break a cycle
# A stiff cell of a section gets its exact couplings once it is full and the heads move by less than
# this share of the range. If that empties it so many times, it lies at the water table.
_NEAR, _CHANCES = 1e-2, 3
_EXTRA_STEPS = 3  # at most, once all nodes balance
_REDUCTION, _LAST_REDUCTION = 1e-3, 1e-6  # of the residual, by a linear solve
# In flat cells the residual is mostly vertical, and far larger than the whole flow along them.
_GROUND_REDUCTION = 1e-7


@dataclass(frozen=True, eq=False)
class Change:
    """What a Newton step adds to the releases, to the outlets' rates and to the ends' rates.

    Attributes:
        shift: The largest change of a head, times its saturated fraction.
    """

    release: np.ndarray
    taken: np.ndarray
    rates: np.ndarray
    shift: float


class UnconfinedSolver:
    """Solves problems with a water table, and keeps its matrix from one to the next."""

    def __init__(self, options_prefix: str, given: dict[str, Any]) -> None:
        self._prefix, self._limit = options_prefix, step_limit(given, _STEP_LIMIT)
        self._jacobian: Jacobian | None = None
        self._warned = False

    @PETSc.Log.EventDecorator("firedarcy water table")
    def solve(self, start: Start | None, data: ProblemData) -> DarcySolution:
        """Solve from the heads of ``start``, or else from a sheet of water."""
        equations = Equations(data)
        nodes, aquifer, comm = equations.nodes, equations.aquifer, equations.nodes.comm
        if self._jacobian is None or anywhere(comm, not self._jacobian.fits(nodes, aquifer)):
            self._jacobian = Jacobian(nodes, aquifer, self._prefix)
        self._jacobian.failures = 0
        # In a time step a hollow need not be full.
        rims = np.full(nodes.size, -np.inf) if data.interval else rims_of(equations)
        history: list[NewtonStep] = []
        state, change = self._iterate(equations, self._jacobian, start, rims, history)
        # The last step goes into the rates, which hold digits that the heads cannot.
        taken, rates = state.point.taken + change.taken, state.rates + change.rates
        heads = equations.curves.at(state.point.release + change.release).heads
        near = np.abs(heads - state.point.heads) <= LOCAL_TOLERANCE * equations.span
        heads = np.where(near, heads, state.point.heads)
        self._warned = self._warned or warn_of_flat_cells(equations, state)
        outlets = equations.outlets.shared(state.point.heads, taken)
        return recover(equations, heads, outlets, rates, tuple(history))

    def _iterate(
        self,
        equations: Equations,
        jacobian: Jacobian,
        start: Start | None,
        rims: np.ndarray,
        history: list[NewtonStep],
    ) -> tuple[State, Change]:
        """The first state in which all nodes balance, and the step from it."""
        limits, curves, comm = Limits(equations, rims), equations.curves, equations.nodes.comm
        aquifer = equations.aquifer
        point = curves.at(curves.release(first_heads(equations, start, rims)))
        state = equations.state(point, aquifer.wet_enough(point.heads))
        reduction = _GROUND_REDUCTION if aquifer.ground else _REDUCTION
        chances = np.full(len(state.exact), _CHANCES)
        best, idle, balanced, starts = np.inf, 0, 0, 0
        for step in range(1, self._limit + 1):
            unbalanced, before = equations.unbalanced(state), jacobian.iterations
            wrong = count(comm, unbalanced[: equations.nodes.owned])
            change = _change(equations, jacobian, state, reduction if wrong else _LAST_REDUCTION)
            history.append(NewtonStep(METHOD, 0, 0, wrong, np.inf, jacobian.iterations - before))
            if comm.rank == 0:
                message = "%s step %d: %d nodes out of balance, by %.3e in all"
                logger.info(message, METHOD, step, wrong, state.error)
            # In very conductive ground, rounding can hide a common error of the heads.
            balanced += not wrong
            settled = change.shift <= LOCAL_TOLERANCE * equations.span or balanced > _EXTRA_STEPS
            ready = aquifer.wet_enough(state.point.heads) & ~state.exact & (chances > 0)
            if not wrong and settled and not anywhere(comm, ready):
                return state, change

            best, idle = (state.error, 0) if state.error < _GAIN * best else (best, idle + 1)
            length = _LENGTHS[starts % len(_LENGTHS)] if wrong else 1
            point = limits.moved(state.point, length * change.release, idle > _PATIENCE)
            wet = aquifer.wet_enough(point.heads)
            ready &= wet & (
                not wrong or bool(aquifer.ground and change.shift <= _NEAR * equations.span)
            )
            chances -= ready
            if idle == _FRESH_START * (2 + starts) // 2:
                idle, starts = 0, starts + 1
                stuck = aquifer.skew_beside(unbalanced & equations.unconfined(point))
                wet &= ~stuck
                chances[stuck & (chances < _CHANCES)] = 0  # it has had its second try
            if anywhere(comm, ready):
                best, idle, balanced = np.inf, 0, 0
            state = equations.state(point, wet & (state.exact | ready))
        raise _failure(equations, state, len(history))


def _change(equations: Equations, jacobian: Jacobian, state: State, reduction: float) -> Change:
    """Solve the linearised balances for the heads, and turn that into changes of the rates."""
    aquifer, ends, point = equations.aquifer, equations.ends, state.point
    w = np.maximum(ends.fractions(point.heads), DRY)
    own = aquifer.on_nodes(np.maximum(ends.releases(point.heads)[1], DRY * ends.weight))
    storage = _STORAGE * state.error / equations.span * equations.volume + RIGID * own
    jacobian.load(point.ease + storage, state.slopes)
    heads = jacobian.solve(state.surplus, reduction)
    rates = aquifer.change(state.slopes, heads)
    # Outlets that are more conductive than the cells take their rate from the node's balance.
    taken = state.surplus - aquifer.on_nodes(rates) - storage * heads
    loose = point.ease <= own
    taken[loose] = point.ease[loose] * heads[loose]
    shift = largest(equations.nodes.comm, np.abs(heads[ends.node]) * w)
    return Change(own * heads + taken, taken, rates, shift)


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
