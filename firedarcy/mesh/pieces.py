"""The connected pieces of a mesh, and sums and maxima over each."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components


class Pieces:
    """A partition of the cells and nodes, numbered alike on every rank.

    Attributes:
        count: The number of pieces.
        of_cells, of_nodes: The piece of each cell and each node.
    """

    def __init__(
        self, comm: MPI.Comm, count: int, of_cells: np.ndarray, of_nodes: np.ndarray
    ) -> None:
        self.comm, self.count, self.of_cells, self.of_nodes = comm, count, of_cells, of_nodes

    def merged(self, labels: np.ndarray) -> "Pieces":
        """The coarser partition in which piece i has the number ``labels[i]``."""
        if np.array_equal(labels, np.arange(self.count)):
            return self
        count = int(labels.max()) + 1
        return Pieces(self.comm, count, labels[self.of_cells], labels[self.of_nodes])

    def total(self, values: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """The sum over each piece, where ``values[i]`` belongs to ``pieces[i]``. Collective."""
        if self.count == 1:
            return self._reduce(np.sum(values, dtype=float, keepdims=True), MPI.SUM)
        return self._reduce(np.bincount(pieces, values, self.count).astype(float), MPI.SUM)

    def largest(self, values: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """The maximum over each piece, -inf where it has no value. Collective."""
        result = np.full(self.count, -np.inf)
        if self.count == 1:
            result[0] = np.max(values, initial=-np.inf)
        else:
            np.maximum.at(result, pieces, values)
        return self._reduce(result, MPI.MAX)

    def smallest(self, values: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """The minimum over each piece, inf where it has no value. Collective."""
        return -self.largest(-values, pieces)

    def spread(self, values: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """``values[pieces]``, or an array that broadcasts to it if there is one piece."""
        return values if self.count == 1 else values[pieces]

    def _reduce(self, values: np.ndarray, operation: MPI.Op) -> np.ndarray:
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values


def joined(comm: MPI.Comm, count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """New numbers for ``count`` pieces, shared by the pairs that any rank lists. Collective."""
    if count == 1:
        return np.zeros(1, int)
    pairs = np.concatenate(comm.allgather(np.unique(first.astype(np.int64) * count + second)))
    graph = coo_array((np.ones(len(pairs)), np.divmod(pairs, count)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def pieces_of(nodes: Any) -> Pieces:
    """The connected pieces. Only the graph of the ranks' own pieces is gathered."""
    comm = nodes.comm
    count, labels = _local_pieces(nodes.of_cells)
    if comm.size > 1:
        counts = comm.allgather(count)
        labels = labels + sum(counts[: comm.rank])
        own = np.broadcast_to(labels[:, None] + 1, nodes.of_cells.shape)
        other = nodes.gather(nodes.add(own)).astype(int) - own
        cut = (other > 0) & (other != own)
        merged = joined(comm, sum(counts), own[cut] - 1, other[cut] - 1)
        count, labels = int(merged.max()) + 1, merged[labels]
    of_nodes = np.zeros(nodes.size, labels.dtype)
    if count > 1:
        sums = nodes.add(np.broadcast_to(labels[:, None], nodes.of_cells.shape))
        of_nodes[:] = sums // nodes.sides.clip(min=1)
    of_nodes[nodes.apart] = count + np.arange(len(nodes.apart))
    return Pieces(comm, count + len(nodes.apart), labels, of_nodes)


def _local_pieces(cell_facets: np.ndarray) -> tuple[int, np.ndarray]:
    cells, sides = cell_facets.shape
    if cells == 0:
        return 0, np.zeros(0, np.int32)
    own = np.repeat(np.arange(cells, dtype=np.int32), sides)
    facets = cell_facets.ravel()
    one_cell = np.empty(facets.max() + 1, np.int32)
    one_cell[facets] = own
    rows = np.arange(0, len(own) + 1, sides, dtype=np.int32)
    graph = csr_array((np.ones(len(own)), one_cell[facets], rows), shape=(cells, cells))
    return connected_components(graph, directed=False)
