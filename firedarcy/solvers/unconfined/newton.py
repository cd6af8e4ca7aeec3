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
from firedarcy.solvers.unconfined.limits import Limits, rims_of
from firedarcy.solvers.unconfined.linear import Jacobian
from firedarcy.solvers.unconfined.recovery import recover
from firedarcy.support.parallel import anywhere, count, first_example, largest
from firedarcy.support.tolerances import LOCAL_TOLERANCE, RIGID

logger = logging.getLogger(__name__)

METHOD = "water_table"
_STEP_LIMIT = 500
# The Jacobian has a little storage, so that water with no way out rises by a finite amount. It is
# this share of what would take up the whole imbalance within the range of the levels.
_STORAGE = 0.05
_FIRST_DEPTH = 0.05  # of the water in a first guess, at least, as a share of that range
# After so many steps without halving the imbalance, the steps get shorter by turns to end a cycle.
_PATIENCE, _LENGTHS = 12, (1.0, 0.5, 0.25, 1.0, 0.7, 0.1)
_EXTRA_STEPS = 3  # at most, once all nodes balance
_REDUCTION, _LAST_REDUCTION = 1e-3, 1e-6  # of the residual, by a linear solve


@dataclass(frozen=True, eq=False)
class Change:
    """What a Newton step adds to the releases, to the outlets' rates and to the pairs' rates.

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

    @PETSc.Log.EventDecorator("firedarcy water table")
    def solve(self, start: Start | None, data: ProblemData) -> DarcySolution:
        """Solve from the heads of ``start``, or else from a level water table."""
        equations = Equations(data)
        nodes, pairs, comm = equations.nodes, equations.pairs, equations.nodes.comm
        if self._jacobian is None or anywhere(comm, not self._jacobian.fits(nodes, pairs)):
            self._jacobian = Jacobian(nodes, pairs, self._prefix)
        jacobian, history = self._jacobian, []
        # In a time step a hollow need not be full.
        rims = np.full(nodes.size, -np.inf) if data.interval else rims_of(equations)
        limits, curves = Limits(equations, rims), equations.curves
        state = equations.state(curves.at(curves.release(_first_heads(equations, start, rims))))
        best, idle, balanced = np.inf, 0, 0
        for step in range(1, self._limit + 1):
            wrong, before = count(comm, equations.unbalanced(state)), jacobian.iterations
            change = _change(equations, jacobian, state, _REDUCTION if wrong else _LAST_REDUCTION)
            history.append(NewtonStep(METHOD, 0, 0, wrong, np.inf, jacobian.iterations - before))
            if comm.rank == 0:
                message = "%s step %d: %d nodes out of balance, by %.3e in all"
                logger.info(message, METHOD, step, wrong, state.error)
            # In very conductive ground, rounding can hide a common error of the heads.
            balanced += not wrong
            settled = change.shift <= LOCAL_TOLERANCE * equations.span or balanced > _EXTRA_STEPS
            if not wrong and settled:
                # The last step goes into the rates, which hold digits that the heads cannot.
                taken, rates = state.point.taken + change.taken, state.rates + change.rates
                heads = curves.at(state.point.release + change.release).heads
                near = np.abs(heads - state.point.heads) <= LOCAL_TOLERANCE * equations.span
                heads = np.where(near, heads, state.point.heads)
                outlets = equations.outlets.shared(state.point.heads, taken)
                return recover(equations, heads, outlets, rates, tuple(history))
            best, idle = (state.error, 0) if state.error < best / 2 else (best, idle + 1)
            length = _LENGTHS[idle // _PATIENCE % len(_LENGTHS)]
            state = equations.state(limits.moved(state.point, length * change.release))
        raise _failure(equations, state, len(history))


def _first_heads(equations: Equations, start: Start | None, rims: np.ndarray) -> np.ndarray:
    """Those of the start, or else level with the highest outlet; and all hollows full."""
    data = equations.data
    if start is None or start.pressure is None:
        law = equations.outlets.law
        level = largest(equations.nodes.comm, law.pressure)
        ground = np.maximum(rims, equations.bottom) + _FIRST_DEPTH * equations.span
        return np.maximum(ground, level)
    wells = start.well_pressures
    wells = wells if wells is not None and len(wells) == len(data.wells) else None
    heads = data.sites.node_values(data.geometry.facet_values(start.pressure), wells)
    return np.maximum(heads, rims)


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
