"""The linear core: the flow in which each site either keeps its rate, or is free of its bounds.

A free site has s = p_ext + r g, which ties its nodes to the outside with the conductance C = 1/r.
With B the matrix of what the sites sense, the change of the pressures at the nodes solves

    (A + Bᵀ C B) δλ = imbalance - Bᵀ C push,        δg = C (push + B δλ).

That is the Crouzeix-Raviart problem, symmetric and positive definite. Where r is zero C is large
but finite, and iterative refinement removes what that leaves of the push.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.linear import LinearSolver
from firedarcy.solvers.network import Flow, Network
from firedarcy.solvers.scales import Scales, stop_pieces_at_rest
from firedarcy.solvers.states import FREE, next_state
from firedarcy.support.parallel import anywhere
from firedarcy.support.tolerances import MASS_TOLERANCE, RIGID

# A site that senses several nodes gets at most this times their conductance. More would hide their
# own in rounding, and each refinement gains this factor. If other stiff sites hold the same nodes,
# it gains less, so the penalty is raised at these refinements.
_PENALTY, _STIFFER = 1e4, {4: 1e7, 6: 1e10}
# Where sites are this much more conductive than the cells, C times an error of pressure would spoil
# their rates. Such a node starts at their pressure, and they take their rates from its balance.
_TIGHT = 1e3
_PASSES = 20  # of iterative refinement, before the preconditioner is given up
_SWAMPED = MASS_TOLERANCE / np.finfo(float).eps  # rates this much larger leave rounding that shows


@dataclass(frozen=True, eq=False)
class Iterate:
    """The flow for a state of the sites, and the state that it asks for.

    Attributes:
        exact: False if the linear problem was solved only roughly.
    """

    state: np.ndarray
    flow: Flow
    scales: Scales
    wanted: np.ndarray
    exact: bool


class LinearProblem:
    """The problem for the ``free`` sites with these resistances."""

    def __init__(
        self,
        network: Network,
        linear: LinearSolver,
        free: np.ndarray,
        resistance: np.ndarray,
        penalty: float = _PENALTY,
    ) -> None:
        self._network, self._linear, self._resistance = network, linear, resistance
        senses, nodes = network.senses, network.nodes
        least = np.where(senses.single, RIGID, 1 / penalty) / network.conductance
        self._coupling = coupling = free / np.maximum(resistance, least)
        self.penalised = anywhere(network.comm, free & ~senses.single & (resistance < 100 * least))

        self._ties = ties = senses.spread(coupling * senses.single)
        self._tight_nodes = tight = ties > _TIGHT * network.node_conductance
        self._tight = np.flatnonzero(free & senses.single & tight[senses.node])
        self._shares = coupling[self._tight] / ties[senses.node[self._tight]]
        self._rigid = self._tight[resistance[self._tight] < least[self._tight]]
        self._tight_cells = np.flatnonzero(nodes.gather(tight).any(axis=1))

    def change(self, flow: Flow, reduction: float, pieces: np.ndarray | None = None) -> Flow:
        """What to add to a flow to cut its error by ``reduction``, in the flagged ``pieces``."""
        network, coupling, tight = self._network, self._coupling, self._tight
        senses, nodes, stiffness = network.senses, network.nodes, network.stiffness
        at = senses.node[tight]
        imbalance = network.imbalance(flow)

        moved = -nodes.add_at(at, self._shares * flow.push[tight])
        push = flow.push + senses.of(moved)
        push[self._rigid] = 0
        cells = self._tight_cells
        residual = nodes.add_at(
            nodes.of_cells[cells].ravel(), stiffness.cell_rates(moved, cells).ravel()
        )
        residual += imbalance
        residual -= senses.spread(coupling * push)
        if pieces is not None and not pieces.all():
            residual *= pieces[network.pieces.of_nodes]
        self._linear.prepare(network, coupling, self._ties)
        pressure = nodes.with_ghosts(self._linear.solve(residual[: nodes.owned], reduction))

        push += senses.of(pressure)
        exchange = coupling * push
        pressure += moved
        rates = stiffness.rates(pressure)
        imbalance += nodes.add_at(nodes.of_cells[cells].ravel(), rates[cells].ravel())
        imbalance -= senses.spread(exchange)
        exchange[tight] += self._shares * imbalance[at]
        return Flow(pressure, rates, exchange, push - self._resistance * exchange - flow.push)


def judged(network: Network, state: np.ndarray, flow: Flow) -> tuple[Iterate, np.ndarray]:
    """A flow as an iterate, and the error of each piece over its tolerance."""
    free = state == FREE
    stop_pieces_at_rest(network, flow, free)
    scales = Scales(network, flow)
    errors = scales.errors(network.imbalance(flow), flow.push * free)
    wanted = next_state(network, state, flow, scales)
    return Iterate(state, flow, scales, wanted, bool(errors.max() <= 1)), errors


@PETSc.Log.EventDecorator("firedarcy Newton step")
def newton_step(
    network: Network, linear: LinearSolver, state: np.ndarray, flow: Flow, forcing: float
) -> Iterate:
    """Correct ``flow`` until it solves the linear problem of ``state``.

    The work stops early once it has cut the error by ``forcing`` and shows that sites must change
    their state. Otherwise it goes on, so the step that finds the right state is exact.
    """
    problem = LinearProblem(network, linear, state == FREE, network.law.resistance)
    pieces, first = network.pieces, flow.pressure.copy()
    iterate, errors = judged(network, state, flow)
    largest, restarts = iterate.scales.peak, 2
    # A penalty leaves an error that the linear solver does not see.
    enough = (forcing and forcing**2 * errors.max()) if problem.penalised else np.inf
    reduction = forcing / _PENALTY**0.5 if problem.penalised else forcing
    for done in range(_PASSES):
        if iterate.exact:
            return iterate
        if problem.penalised and done in _STIFFER:
            law = network.law
            problem = LinearProblem(network, linear, state == FREE, law.resistance, _STIFFER[done])
        reduction = max(reduction, min(0.1 / errors.max(), 0.1))
        flow.add(problem.change(flow, reduction, errors > 1))
        network.balanced(flow.rates)
        iterate, errors = judged(network, state, flow)
        # A state that holds a node at two pressures has no solution, and is left in the end.
        trusted = errors.max() <= enough or done >= max(_STIFFER)
        if trusted and not iterate.exact and anywhere(network.comm, iterate.wanted != state):
            return iterate
        reduction **= 3

        # Rates are added to, which keeps differences of pressure that the pressures cannot hold.
        # It also keeps the rounding of any far larger rates that came before.
        scales = iterate.scales
        present = scales.peak + pieces.spread(scales.stagnant, pieces.of_cells)
        swamped = (largest > _SWAMPED * present) & (present > 0)
        largest = np.maximum(largest, scales.peak)
        if restarts and anywhere(network.comm, swamped):
            flow, restarts = network.flow(flow.pressure, flow.exchange), restarts - 1
            iterate, errors = judged(network, state, flow)
            largest = iterate.scales.peak
    if iterate.exact:
        return iterate
    linear.escalate(f"{_PASSES} refinements left the residual {errors.max():.1e} times too large")
    return newton_step(network, linear, state, network.flow(first, flow.exchange), forcing)
