"""The Crouzeix-Raviart stiffness matrix: assembled, and applied cell by cell."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh.geometry import Cells, Geometry
from firedarcy.mesh.nodes import Nodes
from firedarcy.mesh.simplices import times

_CHUNK = 1 << 14  # cells that are taken at a time, which keeps the work in the cache
_RIGHT_ANGLE = 1e-12  # an entry this much smaller than the diagonal is the rounding of a zero


class Stiffness:
    """A_ij = N_i · K N_j / |T| on each cell T, where N_i is facet i's normal times its area.

    Attributes:
        cell_conductance: A_ii for each facet of each cell.
        conductance: Its sum on each node: the rate that a unit pressure there would drive.
    """

    def __init__(self, geometry: Geometry, nodes: Nodes, conductivity: np.ndarray) -> None:
        self.geometry, self.nodes, self.conductivity = geometry, nodes, conductivity
        self._per_volume = (conductivity.T / geometry.volumes).T
        self.cell_conductance = geometry.conductances(conductivity)
        self.conductance = nodes.add(self.cell_conductance)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each cell's share of the conductance of each of its nodes."""
        return self.cell_conductance / self.nodes.gather(self.conductance)

    def rates(self, pressure: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """-A λ in each cell: the outward rates that the pressures λ at the nodes drive.

        Each cell adds its ``offsets`` to λ. Only differences of pressure enter, so its level costs
        no digit, whatever the conductivity.
        """
        rates = np.empty_like(self.cell_conductance)
        for cells in self._chunks():
            rates[cells] = self.cell_rates(pressure, cells, offsets)
        return rates

    def cell_rates(
        self, pressure: np.ndarray, cells: Cells, offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """The same for some cells."""
        normals = self.geometry.normals[cells]
        values = pressure.take(self.nodes.of_cells[cells].T).T
        drops = values[:, :1] - values[:, 1:]
        if offsets is not None:
            drops += offsets[cells, :1] - offsets[cells, 1:]
        force = np.einsum("ci,cik->ck", drops, normals[:, 1:])
        return np.einsum("cik,ck->ci", normals, times(self._per_volume[cells], force), order="F")

    def average(self, pressures: np.ndarray) -> np.ndarray:
        """One pressure for each node from its cells' values; the more conductive prevails."""
        return self.nodes.add(self.shares * pressures)

    @PETSc.Log.EventDecorator("firedarcy assemble")
    def assemble(self) -> PETSc.Mat:
        """The matrix over all nodes, without the zeros that right angles make."""
        nodes = self.nodes
        sides, size = self.geometry.dimension + 1, (nodes.owned, None)
        matrix = PETSc.Mat().createAIJ(
            (size, size), nnz=(2 * sides - 1, 2 * sides - 2), comm=nodes.comm
        )
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        for cells in self._chunks():
            numbers = np.ascontiguousarray(nodes.numbers[nodes.of_cells[cells]])
            entries = self._cell_matrices(cells).reshape(len(numbers), -1)
            matrix.setValuesRCV(numbers, numbers, entries, addv=True)
        matrix.assemble()
        compact = matrix.duplicate(copy=True)  # frees the room that the zeros did not take
        matrix.destroy()
        return compact

    def _chunks(self) -> Iterator[slice]:
        return (slice(i, i + _CHUNK) for i in range(0, len(self.cell_conductance), _CHUNK))

    def _cell_matrices(self, cells: Cells) -> np.ndarray:
        normals, diagonal = self.geometry.normals[cells], self.cell_conductance[cells]
        count, sides = diagonal.shape
        matrices = np.zeros((count, sides, sides))
        for i, j in itertools.combinations(range(sides), 2):
            pushed = times(self._per_volume[cells], normals[:, j])
            entry = np.einsum("ck,ck->c", normals[:, i], pushed)
            entry[np.abs(entry) < _RIGHT_ANGLE * np.minimum(diagonal[:, i], diagonal[:, j])] = 0
            matrices[:, i, j] = matrices[:, j, i] = entry
            matrices[:, i, i] -= entry
            matrices[:, j, j] -= entry
        return matrices
