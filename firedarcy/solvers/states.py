"""Which sites are on a bound: the choice that the law asks for, and what makes a choice regular."""

import numpy as np

from firedarcy.mesh.pieces import Pieces, joined
from firedarcy.model.law import Law
from firedarcy.solvers.network import Flow, Network
from firedarcy.solvers.scales import Scales
from firedarcy.support.parallel import anywhere
from firedarcy.support.tolerances import RIGID, SUM_ROUNDING

LOWER, FREE, UPPER = -1, 0, 1


def held_rates(law: Law, state: np.ndarray, free: np.ndarray | float = 0.0) -> np.ndarray:
    """The rate of each site that is on a bound, and ``free`` on the others."""
    return np.where(state == FREE, free, np.where(state == LOWER, law.lower, law.upper))


def next_state(network: Network, state: np.ndarray, flow: Flow, scales: Scales) -> np.ndarray:
    """The state that the law asks for. A site changes bounds only by way of being free."""
    law, result = network.law, state.copy()
    beyond = (flow.exchange > law.upper) | (flow.exchange < law.lower)
    sites = np.flatnonzero(beyond & (state == FREE) | (state * flow.push < 0))
    law, (rate_slack, pressure_slack) = law[sites], scales.slack(sites)
    free, exchange = state[sites] == FREE, flow.exchange[sites]
    result[sites[free & (exchange > law.upper + rate_slack)]] = UPPER
    result[sites[free & (exchange < law.lower - rate_slack)]] = LOWER
    result[sites[state[sites] * flow.push[sites] < -pressure_slack]] = FREE
    return result


def floating(network: Network, free: np.ndarray) -> np.ndarray:
    """For each compartment and then the outside, the number of the set that free sites join.

    The outside's set has the number 0. In any other, the pressure has no level.
    """
    count, (near, far) = network.nodes.pieces.count, network.compartments
    if count == 1:
        return np.array([not anywhere(network.comm, free & network.outward), 0], int)
    labels = joined(network.comm, count + 1, near[free], far[free] % (count + 1))
    return (labels - labels[-1]) % (labels.max() + 1)


def is_regular(network: Network, state: np.ndarray, pressure: np.ndarray) -> bool:
    """Whether the linear problem of a state has one solution."""
    return not floating(network, state == FREE).any() and not anywhere(
        network.comm, _with_one_level(network, state, pressure) != state
    )


def regular_guess(network: Network, state: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """A guess of the state, with all sites freed around each part that would have no level."""
    state = np.where(np.isinf(held_rates(network.law, state)), FREE, state).astype(np.int8)
    sets = floating(network, state == FREE)
    if sets.any():
        near, far = (sets[labels] for labels in network.compartments)
        state[near != far] = FREE
    return _with_one_level(network, state, pressure)


def regular_step(network: Network, state: np.ndarray, flow: Flow) -> np.ndarray:
    """The state that a flow asks for, changed as little as makes it regular.

    In a part with no free site around it, the pressure would rise or fall until some site left its
    bound. The nearest to doing so is freed. If it cannot make up the part's balance, so are all
    that the flow has only now taken to that bound.
    """
    law = network.law
    state = _with_one_level(network, state, flow.pressure)
    while (sets := floating(network, state == FREE)).any():
        parts, held = network.nodes.pieces, held_rates(law, state)
        parts = parts.merged(sets[:-1])
        owned = slice(network.nodes.owned)
        surplus = parts.total(network.source_rates, parts.of_cells)
        surplus -= parts.total(network.taken(held)[owned], parts.of_nodes[owned])
        near, far = (sets[labels] for labels in network.compartments)
        part = int(sets.max())
        outward = (near == part).astype(int) - (far == part)
        yields = state * outward * np.copysign(1, surplus[part]) < 0
        if not anywhere(network.comm, yields):
            yields = outward != 0
        beyond = state * (flow.exchange - held)
        distance = np.where(yields, state * flow.push + beyond / network.ease, np.inf)
        nearest = _least(parts, distance)
        if not anywhere(network.comm, nearest & (law.upper - law.lower >= abs(surplus[part]))):
            nearest |= yields & (beyond > 0)
        state = np.where(nearest, FREE, state).astype(np.int8)
    return _with_one_level(network, state, flow.pressure)


def _least(parts: Pieces, values: np.ndarray) -> np.ndarray:
    """Flags the first of the least values of all ranks."""
    comm, flags = parts.comm, np.zeros(len(values), bool)
    if comm.rank == np.argmin(comm.allgather(values.min(initial=np.inf))):
        flags[np.argmin(values)] = True
    return flags


def _with_one_level(network: Network, state: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """Where free sites would hold a node at several pressures, keep the nearest possible."""
    if not network.data.terms:
        return state
    law, nodes = network.law, network.nodes
    rigid = (state == FREE) & network.senses.single & (law.resistance * network.conductance < RIGID)
    if not anywhere(network.comm, rigid):
        return state
    node, law = network.senses.node[rigid], law[rigid]
    level = law.pressure

    def largest(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return nodes.largest_at(node[chosen], values[chosen])[node]

    slack = SUM_ROUNDING * (np.abs(level) + np.abs(network.reference[network.piece[rigid]]))
    floor, ceiling = largest(level, np.isinf(law.lower)), -largest(-level, np.isinf(law.upper))
    possible = (level >= floor - slack) & (level <= ceiling + slack)
    nearness = -np.abs(level - pressure[node])
    kept = largest(level, possible & (nearness == largest(nearness, possible)))
    state = state.copy()
    state[rigid] = np.sign(kept - level) * (np.abs(kept - level) > 2 * slack)
    return state
