"""The Crouzeix-Raviart stiffness matrix A, cell by cell and assembled."""

import itertools
from collections.abc import Iterator

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh.geometry import Cells, Geometry
from firedarcy.mesh.simplices import times

_CHUNK = 1 << 14  # cells that are taken at a time, which keeps the work in the cache


class Stiffness:
    """A_ij = N_i · K N_j / |T| on each cell T, where N_i is facet i's normal times its area.

    Attributes:
        cell_conductance: A_ii for each facet of each cell.
        conductance: Its sum on each facet: the rate that a unit pressure there would drive.
    """

    def __init__(self, geometry: Geometry, conductivity: np.ndarray) -> None:
        self.geometry = geometry
        self.conductivity = conductivity
        self._per_volume = (conductivity.T / geometry.volumes).T
        self.cell_conductance = geometry.conductances(conductivity)
        self.conductance = geometry.facet_sum(self.cell_conductance)

    def rates(self, pressure: np.ndarray) -> np.ndarray:
        """-A λ in each cell: the outward rates that the facet pressures λ drive.

        Only differences of λ enter, so its level costs no digit, whatever the conductivity.
        """
        rates = np.empty_like(self.cell_conductance)
        for cells in self._chunks():
            rates[cells] = self.cell_rates(pressure, cells)
        return rates

    def cell_rates(self, pressure: np.ndarray, cells: Cells) -> np.ndarray:
        """The same for some cells."""
        normals = self.geometry.normals[cells]
        values = pressure.take(self.geometry.cell_facets[cells].T).T
        drop = np.einsum("ci,cik->ck", values[:, :1] - values[:, 1:], normals[:, 1:])
        return np.einsum("cik,ck->ci", normals, times(self._per_volume[cells], drop), order="F")

    def average(self, pressures: np.ndarray) -> np.ndarray:
        """One pressure for each facet from its two cells' values; the more conductive prevails."""
        return self.geometry.facet_sum(self.cell_conductance * pressures) / self.conductance

    def matched(self, rates: np.ndarray) -> np.ndarray:
        """The rates made to agree across each interior facet; the more conductive cell yields."""
        geometry = self.geometry
        jump = geometry.facet_sum(rates) / self.conductance
        jump[geometry.boundary.facets] = 0
        matched = geometry.gather(jump)
        matched *= self.cell_conductance
        return np.subtract(rates, matched, out=matched)

    @PETSc.Log.EventDecorator("firedarcy assemble")
    def assemble(self) -> PETSc.Mat:
        """The matrix over all facets, without the zeros that right angles make."""
        geometry = self.geometry
        sides, size = geometry.dimension + 1, (geometry.owned_facets, None)
        matrix = PETSc.Mat().createAIJ(
            (size, size), nnz=(2 * sides - 1, 2 * sides - 2), comm=geometry.comm
        )
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        for cells in self._chunks():
            numbers = np.ascontiguousarray(geometry.facet_numbers[geometry.cell_facets[cells]])
            entries = self._cell_matrices(cells).reshape(len(numbers), -1)
            matrix.setValuesRCV(numbers, numbers, entries, addv=True)
        matrix.assemble()
        compact = matrix.duplicate(copy=True)  # frees the room that the zeros did not take
        matrix.destroy()
        compact.setOption(PETSc.Mat.Option.SPD, True)
        return compact

    def tie_boundary(self, matrix: PETSc.Mat, coupling: np.ndarray) -> None:
        """Rewrite the boundary rows and columns for these conductances to the outside.

        An infinite one cuts the facet off from its neighbours. One cell makes all of these entries.
        """
        geometry, boundary = self.geometry, self.geometry.boundary
        own = np.arange(len(coupling)), boundary.slots
        entries = self._cell_matrices(boundary.cells)[own]
        stored = entries != 0
        neighbours, pinned = geometry.cell_facets[boundary.cells], np.isinf(coupling)
        diagonal = entries[own] + np.where(pinned, 0, coupling)
        entries[pinned[:, None] | np.isin(neighbours, boundary.facets[pinned])] = 0
        entries[own] = diagonal
        rows = geometry.facet_numbers[boundary.facets[np.nonzero(stored)[0]], None]
        columns, values = geometry.facet_numbers[neighbours[stored], None], entries[stored, None]
        if len(values):
            matrix.setValuesRCV(rows, columns, values)
            matrix.setValuesRCV(columns, rows, values)
        matrix.assemble()

    def _chunks(self) -> Iterator[slice]:
        return (slice(i, i + _CHUNK) for i in range(0, len(self.cell_conductance), _CHUNK))

    def _cell_matrices(self, cells: Cells) -> np.ndarray:
        normals, diagonal = self.geometry.normals[cells], self.cell_conductance[cells]
        count, sides = diagonal.shape
        matrices = np.zeros((count, sides, sides))
        for i, j in itertools.combinations(range(sides), 2):
            pushed = times(self._per_volume[cells], normals[:, j])
            entry = np.einsum("ck,ck->c", normals[:, i], pushed)
            entry[np.abs(entry) < 1e-12 * np.minimum(diagonal[:, i], diagonal[:, j])] = 0
            matrices[:, i, j] = matrices[:, j, i] = entry
            matrices[:, i, i] -= entry
            matrices[:, j, j] -= entry
        return matrices
