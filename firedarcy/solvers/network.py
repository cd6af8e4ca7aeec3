"""A problem as the solvers see it: nodes that cells join, and sites that take water from them."""

from dataclasses import dataclass, replace

import numpy as np

from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData
from firedarcy.model.capacity import Capacity
from firedarcy.model.law import Law
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.support.tolerances import NO_SPARE


@dataclass(eq=False)
class Flow:
    """Pressures, and rates that obey Darcy's law and balance each cell's source; or their changes.

    It is the solution if the rates also balance at each node, and each site obeys its law.

    Attributes:
        pressure: At each node, from the reference of its piece.
        rates: Outward, through each facet of each cell.
        exchange: The rate g of each site.
        push: s - p_ext - r g at each site: zero if it is free, and positive on its upper bound.
    """

    pressure: np.ndarray
    rates: np.ndarray
    exchange: np.ndarray
    push: np.ndarray

    def add(self, change: "Flow", length: float = 1.0) -> None:
        """Add a multiple of a change."""
        for name, values in vars(change).items():
            own = getattr(self, name)
            own += values if length == 1 else length * values


class Network:
    """The sites whose rates are unknown, in a form that does not depend on the pressure's datum.

    Pressures are measured from a reference for each piece of the domain. In a piece that is closed,
    or whose sources take all its capacity, every rate to the outside is known. It gets one more
    site, which holds one node at the reference and passes nothing.

    Attributes:
        movable: Which of the problem's sites these are. The added ones follow them.
        known_rates: The rate of each of the problem's other sites.
        known: What those take from each node.
        piece: The piece of each site.
        node_conductance, conductance: The rate that a unit pressure drives from each node, and
            through each site but for its own resistance, if the nodes around do not move.
        ease: The latter with that resistance.
        drive: For each piece, the pressure that sources and body force build up across one cell.
    """

    def __init__(self, data: ProblemData, stiffness: Stiffness) -> None:
        sites = data.sites
        self.data, self.stiffness, self.nodes = data, stiffness, sites.nodes
        self.comm, self.pieces = sites.nodes.comm, sites.pieces
        pieces = self.pieces
        self.movable, self.known_rates, anchors = self._presolved()
        self.known = sites.senses.spread(self.known_rates)
        self.senses = sites.senses.chosen(self.movable, anchors)
        self.outward = self.senses.far < 0
        self.compartments = self.senses.labels(self.nodes.pieces.of_nodes)
        self.piece = self.senses.labels(pieces.of_nodes)[0]
        endless, zero = np.full(len(anchors), np.inf), np.zeros(len(anchors))
        law = Law.joined([sites.law[self.movable], Law(-endless, endless, zero, zero)])

        self.node_conductance = self._node_conductance(law)
        self.conductance = 1 / self.senses.squared(1 / self.node_conductance)
        self.ease = 1 / (1 / self.conductance + law.resistance)
        self.reference = self._typical_pressure(law)
        level = pieces.spread(self.reference, self.piece) * self.outward
        self.law = replace(law, pressure=law.pressure - level)
        self.bounded = np.isfinite(law.lower) | np.isfinite(law.upper)

        self.source_rates = data.source_rates
        self._own_rates = self.source_rates[:, None] / (data.geometry.dimension + 1)
        if data.body_force is not None:
            drift = times(data.conductivity, data.body_force)
            normals = data.geometry.normals
            self._own_rates = self._own_rates + np.einsum("cik,ck->ci", normals, drift)
        drive = (np.abs(self._own_rates) / stiffness.cell_conductance).max(axis=1)
        self.drive = pieces.largest(drive, pieces.of_cells)
        self.tightest = pieces.smallest(stiffness.cell_conductance.min(axis=1), pieces.of_cells)
        self.given = pieces.total(np.abs(self.source_rates), pieces.of_cells)
        self.given += self.node_total(np.abs(self.known))

    def flow(self, pressure: np.ndarray, exchange: np.ndarray) -> Flow:
        """The flow that these pressures drive, with these rates at the sites."""
        rates = self.stiffness.rates(pressure)
        rates += self._own_rates
        push = self.senses.of(pressure) - self.law.pressure - self.law.resistance * exchange
        return Flow(pressure.copy(), self.balanced(rates), exchange.copy(), push)

    def balanced(self, rates: np.ndarray) -> np.ndarray:
        """The same array, without the rounding error in each cell's mass balance."""
        rates[:, 0] = self.source_rates - rates[:, 1:].sum(axis=1)
        return rates

    def taken(self, exchange: np.ndarray) -> np.ndarray:
        """What all sites take from each node."""
        taken = self.senses.spread(exchange)
        taken += self.known
        return taken

    def imbalance(self, flow: Flow) -> np.ndarray:
        """What the cells bring to each node, less what the sites take."""
        return self.nodes.add(flow.rates) - self.taken(flow.exchange)

    def node_total(self, values: np.ndarray) -> np.ndarray:
        """The sum of a node array over each piece."""
        owned = self.nodes.owned
        return self.pieces.total(values[:owned], self.pieces.of_nodes[:owned])

    def _presolved(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The movable sites, the rates of the others, and a node of each piece with no level."""
        sites, nodes, pieces = self.data.sites, self.nodes, self.pieces
        law, capacity = sites.law, Capacity(self.data, pieces)
        piece = sites.senses.labels(pieces.of_nodes)[0]
        all_lower, all_upper = capacity.spare <= NO_SPARE
        forced = all_lower | all_upper | (pieces.total(capacity.crossing, piece) == 0)
        known = law.fixed | (capacity.crossing & forced[piece])
        rates = np.where(known, np.where(all_upper[piece], law.upper, law.lower), 0)
        if not forced.any():
            return ~known, rates, np.zeros(0, int)
        conductance, of_nodes = (
            x[: nodes.owned] for x in (self.stiffness.conductance, pieces.of_nodes)
        )
        best = conductance == pieces.largest(conductance, of_nodes)[of_nodes]
        number = np.where(best & forced[of_nodes], nodes.numbers[: nodes.owned], -1.0)
        chosen = (number >= 0) & (number == pieces.largest(number, of_nodes)[of_nodes])
        return ~known, rates, np.flatnonzero(chosen)

    def _node_conductance(self, law: Law) -> np.ndarray:
        """The stiffness matrix's diagonal, and at a well the sum of its indices."""
        conductance, bores = self.stiffness.conductance, self.nodes.apart
        if not len(bores):
            return conductance
        screens = np.isin(self.senses.far, bores)
        conductance = conductance.copy()
        indices = self.nodes.add_at(self.senses.far[screens], 1 / law.resistance[screens])
        conductance[bores] = indices[bores]
        return conductance

    def _typical_pressure(self, law: Law) -> np.ndarray:
        """For each piece, a mean over the sites that tie its pressure most to the outside."""
        pieces, piece = self.pieces, self.piece
        unbounded = np.isinf(law.lower) & np.isinf(law.upper) & self.outward
        ties = np.where(pieces.total(unbounded, piece)[piece] > 0, unbounded, self.outward)
        weights = ties * self.ease
        least = pieces.smallest(law.pressure[ties], piece[ties])
        above = pieces.total(weights * (law.pressure - least[piece]), piece)
        return least + above / pieces.total(weights, piece)
