"""The Crouzeix-Raviart stiffness matrix: assembled, and applied cell by cell."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedarcy.mesh.geometry import ALL, Cells, Geometry
from firedarcy.mesh.nodes import Nodes
from firedarcy.solvers.kernels import call, doubles, integers


class Stiffness:
    """A_ij = N_i · K N_j / |T| on each cell T, where N_i is facet i's normal times its area.

    Attributes:
        cell_conductance: A_ii for each facet of each cell.
        conductance: Its sum on each node: the rate that a unit pressure there would drive.
    """

    def __init__(self, geometry: Geometry, nodes: Nodes, conductivity: np.ndarray) -> None:
        self.geometry, self.nodes, self.conductivity = geometry, nodes, conductivity
        self._numbering = geometry.dimension, len(geometry.volumes), integers(nodes.of_cells.T)
        per_volume = doubles(conductivity.T / geometry.volumes)
        self._cells = *self._numbering, geometry.normals.T, conductivity.ndim > 1, per_volume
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
        return self.cell_rates(pressure, ALL, offsets)

    def cell_rates(
        self, pressure: np.ndarray, cells: Cells, offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """The same for some cells."""
        count, sides = self.cell_conductance.shape
        chosen = None if cells is ALL else integers(np.arange(count)[cells])
        rates = np.empty((sides, count if chosen is None else len(chosen)))
        given = doubles(pressure), None if offsets is None else doubles(offsets.T)
        self.run("cell_rates", rates.shape[1], chosen, *given, rates)
        return rates.T

    def average(self, pressures: np.ndarray) -> np.ndarray:
        """One pressure for each node from its cells' values; the more conductive prevails."""
        return self.nodes.add(self.shares * pressures)

    def rows(self) -> csr_array:
        """The matrix of this rank's cells, without the zeros that right angles make."""
        size, width = self.nodes.size, 2 * self.geometry.dimension + 1
        starts = np.zeros(size + 1, np.intc)
        columns, values = np.empty(size * width, np.intc), np.empty(size * width)
        self.run("assemble_rows", size, starts, columns, values)
        return csr_array((values[: starts[-1]], columns[: starts[-1]], starts), (size, size))

    @PETSc.Log.EventDecorator("firedarcy assemble")
    def assemble(self) -> PETSc.Mat:
        """The matrix over all nodes."""
        nodes, width, rows = self.nodes, 2 * self.geometry.dimension + 1, self.rows()
        starts, columns, values = rows.indptr, nodes.numbers.take(rows.indices), rows.data
        sizes = ((nodes.owned, None),) * 2
        if nodes.comm.size == 1:
            return PETSc.Mat().createAIJ(sizes, csr=(starts, columns, values), comm=nodes.comm)
        matrix = PETSc.Mat().createAIJ(sizes, nnz=(width, width - 1), comm=nodes.comm)
        matrix.setValuesIJV(starts, columns, values, addv=True, rowmap=nodes.numbers)
        matrix.assemble()
        return matrix

    def positions(self, direction: np.ndarray, farthest: bool = False) -> np.ndarray:
        """How far along a direction each node's midpoint lies, or its farthest vertex."""
        geometry = self.geometry
        vertices = integers(geometry.mesh.coordinates.cell_node_map().values)
        result = np.full(self.nodes.size, -np.finfo(float).max)  # for a well's own node
        wanted = (result, None) if farthest else (None, result)
        call("over_facets", *self._numbering, vertices, geometry.points @ direction, *wanted)
        return result

    def run(self, kernel: str, *arguments: int | np.ndarray | None) -> None:
        """Call a kernel that works on the cells' matrices."""
        call(kernel, *self._cells, *arguments)
