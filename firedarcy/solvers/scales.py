"""How large a flow is, in each piece and beside each node, and so what counts as an error."""

from functools import cached_property

import numpy as np

from firedarcy.solvers.network import Flow, Network
from firedarcy.support.tolerances import LOCAL_TOLERANCE, MASS_TOLERANCE, ROUNDING, STAGNANT

# The sizes of all imbalances may add up to this many times the tolerance on their sum. It binds on
# large meshes, where the error estimate's guarantee needs it.
_SUM_OF_SIZES = 1000


class Scales:
    """The sizes of one flow.

    Attributes:
        peak: The largest rate through a facet of each cell.
        throughput: The rate through each piece.
        pressure: The size of its pressures.
        stagnant: The rate below which a part of it counts as stagnant.
    """

    def __init__(self, network: Network, flow: Flow) -> None:
        self._network, pieces = network, network.pieces
        self._exchange = np.abs(flow.exchange)
        self.peak = np.maximum(flow.rates.max(axis=1), -flow.rates.min(axis=1))
        exchanged = pieces.total(self._exchange * network.outward, network.piece)
        stirred = pieces.largest(self.peak, pieces.of_cells)  # a body force can stir a closed piece
        self.throughput = np.maximum((network.given + exchanged) / 2, stirred)
        high, low = (
            end(flow.pressure, pieces.of_nodes) for end in (pieces.largest, pieces.smallest)
        )
        self.pressure = network.drive + np.maximum(high, -low)
        self.stagnant = STAGNANT * (network.drive + high - low) * network.tightest
        self.stagnant = np.clip(self.stagnant, ROUNDING**2 * self.throughput, self.throughput)

    @cached_property
    def beside_nodes(self) -> np.ndarray:
        """The flow beside each node."""
        network, pieces = self._network, self._network.pieces
        beside = network.nodes.add(
            np.broadcast_to(self.peak[:, None], network.nodes.of_cells.shape)
        )
        beside += network.senses.touching(self._exchange)
        beside += np.abs(network.known)
        beside += pieces.spread(self.stagnant, pieces.of_nodes)
        return beside

    @cached_property
    def beside_sites(self) -> np.ndarray:
        """The flow beside each site; for a link, on its quieter side."""
        senses = self._network.senses
        beside, links = senses.mean(self.beside_nodes), senses.links
        beside[links] = np.minimum(beside[links], self.beside_nodes[senses.far[links]])
        return beside

    def slack(self, sites: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The errors in the rate and the pressure of sites that a solve may leave. Collective."""
        network = self._network
        throughput, size, reference = (
            network.pieces.spread(values, network.piece[sites])
            for values in (self.throughput, self.pressure, np.abs(network.reference))
        )
        rate = np.minimum(MASS_TOLERANCE * throughput, LOCAL_TOLERANCE * self.beside_sites[sites])
        pressure = np.minimum(rate / network.ease[sites], MASS_TOLERANCE * size)
        at_rest = np.where(throughput == 0, reference + size, 0)
        return 2 * rate, 2 * pressure + ROUNDING * (np.abs(network.law.pressure[sites]) + at_rest)

    def errors(self, imbalance: np.ndarray, push: np.ndarray) -> np.ndarray:
        """The worst error of each piece over its tolerance, given the push at the free sites."""
        network, pieces, push = self._network, self._network.pieces, np.abs(push)
        size = network.senses.touching(network.ease * push)
        size += np.abs(imbalance)
        sums = [np.sqrt(network.node_total(size * size)), np.abs(network.node_total(imbalance))]
        overall = np.max([*sums, network.node_total(size) / _SUM_OF_SIZES], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.fmax(
                overall / self.throughput, pieces.largest(push, network.piece) / self.pressure
            )
            errors /= MASS_TOLERANCE
            local = np.fmax(size / self.beside_nodes, 0)
            errors = np.maximum(errors, pieces.largest(local, pieces.of_nodes) / LOCAL_TOLERANCE)
        return np.where(overall == 0, 0, np.where(np.isfinite(overall), errors, np.inf))


def stop_pieces_at_rest(network: Network, flow: Flow, free: np.ndarray) -> None:
    """Set to zero the rates of each piece in which they are all rounding of its pressures."""
    pieces, piece = network.pieces, network.piece
    if network.given.all():
        return
    driven = (network.given > 0) | (pieces.total(~free & (flow.exchange != 0), piece) > 0)
    if driven.all():
        return
    size = network.drive + pieces.largest(np.abs(flow.pressure), pieces.of_nodes)
    noise = ROUNDING * (np.abs(network.reference) + size)
    excess = np.abs(flow.push + network.law.resistance * flow.exchange) * free
    drop = (np.abs(flow.rates) / network.stiffness.cell_conductance).max(axis=1)
    worst = np.maximum(pieces.largest(excess, piece), pieces.largest(drop, pieces.of_cells))
    at_rest = ~driven & (worst <= noise)
    if at_rest.any():
        flow.rates[at_rest[pieces.of_cells]] = 0
        flow.exchange[at_rest[piece]] = flow.push[at_rest[piece] & free] = 0
