"""Which cells touch which: the order of the cells along the flow, and averages over neighbours."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from firedarcy.mesh import Geometry


class CellGraph:
    """The neighbours of the owned cells across their facets.

    Attributes:
        local_neighbours: The owned cell beyond each facet of each cell, or ``size`` if it has none.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.comm = geometry, geometry.comm
        self.size = len(geometry.volumes)
        self._start = self.comm.exscan(self.size) or 0
        own = np.arange(self.size)[:, None] + self._start + 1.0
        own = np.broadcast_to(own, geometry.cell_facets.shape)
        # Global numbers, and -1 across the boundary.
        across = geometry.across(own) - 1
        self._neighbours = across.round().astype(PETSc.IntType)
        local = self._neighbours - self._start
        self.local_neighbours = np.where((local >= 0) & (local < self.size), local, self.size)

    def downwind_order(self, rates: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """Return the owned cells so that each comes after those that feed it.

        Cells that feed one another in a loop come in the order of falling pressure.
        """
        local = self.local_neighbours
        feeds = (rates > 0) & (local < self.size)
        rows = np.r_[0, np.cumsum(feeds.sum(axis=1))]
        graph = csr_array((rates[feeds], local[feeds], rows), shape=(self.size, self.size))
        # The depth-first search numbers a loop after all that it feeds.
        _, loops = connected_components(graph, connection="strong")
        return np.lexsort((-pressure, -loops))

    def averaging(self, weights: np.ndarray) -> PETSc.Mat:
        """Return the matrix that averages a cell with its neighbours, given (n, d + 1) weights."""
        interior = self._neighbours >= 0
        weights = np.where(interior, weights, 0)
        sums = weights.sum(axis=1, keepdims=True)
        shares = np.divide(weights, 1.25 * sums, out=np.zeros_like(weights), where=sums > 0)
        values = np.column_stack([1 - shares.sum(axis=1), shares])
        columns = np.column_stack([np.arange(self.size) + self._start, self._neighbours])
        keep = columns >= 0
        rows = np.r_[0, np.cumsum(keep.sum(axis=1))].astype(PETSc.IntType)
        return PETSc.Mat().createAIJ(
            ((self.size, None), (self.size, None)),
            csr=(rows, columns[keep].astype(PETSc.IntType), values[keep]),
            comm=self.comm,
        )
