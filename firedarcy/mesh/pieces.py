"""The connected pieces of a mesh, and sums and maxima over each."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components


class Pieces:
    """The sets of cells that facets join, numbered alike on every rank.

    Attributes:
        count: The number of pieces.
        of_cells, of_facets, of_boundary: The piece of each cell, facet and boundary facet.
    """

    def __init__(self, geometry: Any) -> None:
        self._comm = geometry.comm
        self.count, self.of_cells = _join_ranks(geometry, *_local_pieces(geometry.cell_facets))
        self.of_boundary = self.of_cells[geometry.boundary.cells]
        self.of_facets = np.zeros(len(geometry.facet_numbers), self.of_cells.dtype)
        if self.count > 1:
            self.of_facets[geometry.cell_facets] = self.of_cells[:, None]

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
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values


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


def _join_ranks(geometry: Any, count: int, labels: np.ndarray) -> tuple[int, np.ndarray]:
    """Merge the ranks' pieces that share a facet. Only the graph of pieces is gathered."""
    comm = geometry.comm
    if comm.size == 1:
        return count, labels
    counts = comm.allgather(count)
    labels = labels + sum(counts[: comm.rank])
    own = np.broadcast_to(labels[:, None] + 1.0, geometry.cell_facets.shape)
    other = geometry.across(own)
    cut = (other > 0) & (other != own)
    links = np.unique(np.stack([own[cut], other[cut]]).astype(int) - 1, axis=1)
    links = np.concatenate(comm.allgather(links), axis=1)
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(sum(counts),) * 2)
    count, merged = connected_components(graph, directed=False)
    return count, merged[labels]
