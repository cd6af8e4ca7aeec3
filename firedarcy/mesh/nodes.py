"""The places that have a pressure, and the exchange of their values between cells and ranks."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedarcy.mesh.pieces import Pieces, pieces_of


class Nodes:
    """A numbering of the facets of all cells, in which two cells may share a node.

    A node array lists the nodes that the rank owns, and then its ghosts.

    Attributes:
        of_cells: The node of each facet of each owned cell.
        numbers: The number of each node among those of all ranks.
        owned: How many the rank owns.
        apart: The nodes that belong to no cell. Rank 0 owns them, and every rank has them.
    """

    def __init__(
        self, comm: MPI.Comm, of_cells: np.ndarray, numbers: np.ndarray, owned: int, apart: int = 0
    ) -> None:
        self.comm, self.of_cells, self.numbers, self.owned = comm, of_cells, numbers, owned
        self.size = len(numbers)
        self.apart = np.arange(-apart, 0) + (self.size if comm.rank else owned)
        if comm.size > 1:
            self._ghosted = PETSc.Vec().createGhost(numbers[owned:], (owned, None), comm=comm)

    @cached_property
    def sides(self) -> np.ndarray:
        """The number of cells that have each node."""
        return self.add(np.ones(self.of_cells.shape, order="F")).astype(np.int8)

    @cached_property
    def pieces(self) -> Pieces:
        """The sets of cells that nodes join. A node of no cell is a piece by itself."""
        return pieces_of(self)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The values of a node array on the facets of each cell."""
        return values.take(self.of_cells.T).T

    def add(self, values: np.ndarray) -> np.ndarray:
        """Add up, on each node, the values that its cells give it."""
        return self.add_at(self.of_cells.ravel("F"), values.ravel("F"))

    def add_at(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add up, on each node, the values that all ranks list for it."""
        return self.summed(np.bincount(nodes, values, self.size).astype(float, copy=False))

    def largest_at(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The largest of the values that all ranks list for each node; -inf if there is none."""
        result = np.full(self.size, -np.inf)
        np.maximum.at(result, nodes, values)
        return self._exchange(result, PETSc.InsertMode.MAX)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The same array, with the sum over all ranks on each node."""
        return self._exchange(values, PETSc.InsertMode.ADD)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """A new node array from the values on the owned nodes."""
        values = np.zeros(self.size)
        values[: self.owned] = owned[: self.owned]
        return self._exchange(values, None)

    def split(self, cut: np.ndarray, apart: int) -> "Nodes":
        """These nodes, one more for each facet of a cell that is ``cut``, and some of no cell."""
        comm, doubled = self.comm, int(cut.sum())
        counts = np.array(comm.allgather(self.owned + doubled + (0 if comm.rank else apart)))
        owned = int(counts[comm.rank])
        own = counts[: comm.rank].sum() + np.arange(owned)
        ghosts = self.with_ghosts(own)[self.owned :]
        of_no_cell = counts[0] + np.arange(-apart if comm.rank else 0, 0)
        numbers = np.concatenate([own, ghosts, of_no_cell]).astype(PETSc.IntType)
        of_cells = self.of_cells + (owned - self.owned) * (self.of_cells >= self.owned)
        of_cells[cut] = self.owned + np.arange(doubled)
        return Nodes(comm, np.asfortranarray(of_cells), numbers, owned, apart)

    def _exchange(self, values: np.ndarray, mode: int | None) -> np.ndarray:
        if self.comm.size == 1:
            return values
        with self._ghosted.localForm() as local:
            local.array[:] = values
        if mode is not None:
            self._ghosted.ghostUpdate(mode, PETSc.ScatterMode.REVERSE)
        self._ghosted.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with self._ghosted.localForm() as local:
            values[:] = local.array_r
        return values
