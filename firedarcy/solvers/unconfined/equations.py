"""The balance of each node under a water table, and its linearisation."""

from dataclasses import dataclass

import numpy as np

from firedarcy.model import ProblemData
from firedarcy.solvers.unconfined.aquifer import Aquifer
from firedarcy.solvers.unconfined.curves import Curves, Point
from firedarcy.solvers.unconfined.ends import StraightEnds
from firedarcy.solvers.unconfined.outlets import Outlets
from firedarcy.support.parallel import largest, smallest, total
from firedarcy.support.tolerances import LOCAL_TOLERANCE, MASS_TOLERANCE, ROUNDING


@dataclass(frozen=True, eq=False)
class State:
    """A point on each node's curve, and the flow that it makes.

    Attributes:
        rates, slopes: What each end takes from its node, and the derivatives of that.
        exact: Which of the skew elements have their exact couplings.
        surplus: What each node gets, less what it gives.
        error: The sum of its sizes.
        throughput: Half the sum of the sizes of all exchanges and of the error.
    """

    point: Point
    rates: np.ndarray
    slopes: np.ndarray
    exact: np.ndarray
    surplus: np.ndarray
    error: float
    throughput: float


class Equations:
    """A problem's elements, outlets and curves.

    Attributes:
        ends: Those that the curves are made of.
        span: The range of the levels in the data.
        bottom: The lowest bottom beside each node.
        volume: Each node's share of the domain.
    """

    def __init__(self, data: ProblemData) -> None:
        self.data, self.nodes, layer = data, data.sites.nodes, data.water_table
        assert layer is not None
        nodes, comm = self.nodes, self.nodes.comm
        self.aquifer, self.outlets = Aquifer(data, layer), Outlets(data, layer)
        ends, law = self.aquifer.ends, self.outlets.law
        # Nodes above one another must move together, which they do if the releases are linear.
        self.ends = ends if layer.in_plan else StraightEnds(**vars(ends))
        self.curves = Curves(nodes, self.ends, self.outlets)
        self.bottom = -nodes.largest_at(ends.node, -ends.bottom)
        highest = largest(comm, np.append(layer.top.ravel(), law.pressure[~law.fixed]))
        self.span = highest - smallest(comm, self.curves.floor)
        volumes = data.geometry.volumes
        self.volume = nodes.add(np.broadcast_to(volumes[:, None], nodes.of_cells.shape))
        self.volume /= self.total(self.volume)
        self._stored = nodes.add_at(self.outlets.stores.node, self.outlets.stored)

    def total(self, values: np.ndarray) -> float:
        """The sum of a node array. Collective."""
        return total(self.nodes.comm, values[: self.nodes.owned])

    def unconfined(self, point: Point) -> np.ndarray:
        """Which nodes are not full on every side. Collective."""
        return self.aquifer.on_nodes(1 - self.aquifer.ends.fractions(point.heads)) > 0

    def state(self, point: Point, exact: np.ndarray) -> State:
        """The state at these points. An outlet that holds a head takes all that it can."""
        rates, slopes = self.aquifer.flow(point.heads, exact)
        arriving = self.outlets.supply - self.aquifer.on_nodes(rates)
        if (held := np.isinf(point.ease)).any():
            other = self.curves.at(point.release + (arriving - point.taken) * held)
            held &= other.heads == point.heads
            point = Point(*np.where(held, other, point))
        surplus = arriving - point.taken
        error = self.total(np.abs(surplus))
        exchanged = self.total(np.abs(self.outlets.supply - point.taken))
        return State(point, rates, slopes, exact, surplus, error, (exchanged + error) / 2)

    def unbalanced(self, state: State) -> np.ndarray:
        """Which nodes miss their balance by more than the tolerances and rounding allow."""
        point, aquifer, ends = state.point, self.aquifer, self.aquifer.ends
        levels = np.abs(point.heads[ends.node]) + np.abs(ends.bottom) + self.span
        noise = np.abs(state.slopes) * levels[aquifer.columns]
        noise = np.bincount(aquifer.rows, noise, len(levels)) + ROUNDING**0.5 * levels * ends.weight
        beside = aquifer.on_nodes(LOCAL_TOLERANCE * np.abs(state.rates) + ROUNDING * noise)
        allowed = beside + ROUNDING * (point.size + self._stored)
        allowed += MASS_TOLERANCE * state.throughput * self.volume
        return ~(np.abs(state.surplus) <= allowed)
