"""The balance of each node under a water table, and its linearisation."""

from dataclasses import dataclass

import numpy as np

from firedarcy.model import ProblemData
from firedarcy.solvers.unconfined.curves import Curves, Point
from firedarcy.solvers.unconfined.outlets import Outlets
from firedarcy.solvers.unconfined.pairs import Pairs
from firedarcy.support.parallel import largest, smallest, total
from firedarcy.support.tolerances import LOCAL_TOLERANCE, MASS_TOLERANCE, ROUNDING


@dataclass(frozen=True, eq=False)
class State:
    """A point on each node's curve, and the flow that it makes.

    Attributes:
        rates: Of each pair.
        surplus: What each node gets, less what it gives.
        error: The sum of its sizes.
        throughput: Half the sum of the sizes of all exchanges and of the error.
    """

    point: Point
    rates: np.ndarray
    surplus: np.ndarray
    error: float
    throughput: float


class Equations:
    """A problem's pairs, outlets and curves.

    Attributes:
        span: The range of the levels in the data.
        bottom: The lowest bottom beside each node.
        volume: Each node's share of the domain.
    """

    def __init__(self, data: ProblemData) -> None:
        self.data, self.nodes, layer = data, data.sites.nodes, data.water_table
        assert layer is not None
        nodes, comm = self.nodes, self.nodes.comm
        self.pairs, self.outlets = Pairs(data, layer), Outlets(data, layer)
        ends, law = self.pairs.ends, self.outlets.law
        self.curves = Curves(nodes, ends, self.outlets)
        self.bottom = -nodes.largest_at(ends.node, -ends.bottom)
        highest = largest(comm, np.append(layer.top, law.pressure[~law.fixed]))
        self.span = highest - smallest(comm, self.curves.floor)
        volumes = data.geometry.volumes
        self.volume = nodes.add(np.broadcast_to(volumes[:, None], nodes.of_cells.shape))
        self.volume /= self.total(self.volume)
        self._stored = nodes.add_at(self.outlets.stores.node, self.outlets.stored)

    def total(self, values: np.ndarray) -> float:
        """The sum of a node array. Collective."""
        return total(self.nodes.comm, values[: self.nodes.owned])

    def state(self, point: Point) -> State:
        """The state at these points."""
        rates = self.pairs.rates(point.heads)
        surplus = self.outlets.supply - point.taken - self.pairs.lost(rates)
        error = self.total(np.abs(surplus))
        exchanged = self.total(np.abs(self.outlets.supply - point.taken))
        return State(point, rates, surplus, error, (exchanged + error) / 2)

    def unbalanced(self, state: State) -> np.ndarray:
        """Which owned nodes miss their balance by more than the tolerances and rounding allow."""
        point, ends, sizes = state.point, self.pairs.ends, np.abs(state.rates)
        w = np.maximum(ends.fractions(point.heads), ROUNDING**0.5)
        scale = (
            w * (np.abs(point.heads[ends.node]) + np.abs(ends.bottom) + ends.height) * ends.weight
        )
        noise = self.nodes.add_at(ends.node, scale)
        noise += point.size + self._stored
        allowed = LOCAL_TOLERANCE * self.pairs.beside(sizes, sizes) + ROUNDING * noise
        allowed += MASS_TOLERANCE * state.throughput * self.volume
        return ~(np.abs(state.surplus) <= allowed)[: self.nodes.owned]
