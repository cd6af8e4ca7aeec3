"""Arrays with one value at each vertex, ghosts included, and their reductions over ranks."""

import firedrake as fd
import numpy as np
from pyop2.types.access import Access

from firedarcy.mesh import Geometry


class Vertices:
    """The vertices of a mesh. Methods are collective.

    Attributes:
        of_cells: The vertices of each owned cell, shape (cells, d + 1).
        of_boundary: Those of each boundary facet in its cell's order, shape (facets, d).
    """

    def __init__(self, geometry: Geometry) -> None:
        self._space = fd.FunctionSpace(geometry.mesh, "CG", 1)
        self._work = fd.Function(self._space).dat
        self.size = len(self._work.data_ro_with_halos)
        self.of_cells = np.array(self._space.cell_node_map().values, np.intp, order="F")
        self.of_boundary = self.of_cells[geometry.boundary.corners]

    def sum(self, vertices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum of the values given to each vertex."""
        values = np.broadcast_to(values, vertices.shape)
        return self.add_up(np.bincount(vertices.ravel("F"), values.ravel("F"), self.size))

    def largest(self, vertices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The largest of the values given to each vertex; -inf if there is none."""
        result = np.full(self.size, -np.inf)
        np.maximum.at(result, vertices, values)
        return self._reduce(result, Access.MAX)

    def add_up(self, values: np.ndarray) -> np.ndarray:
        """The sum of the ranks' arrays."""
        return self._reduce(values.astype(float, copy=False), Access.INC)

    def function(self, values: np.ndarray, name: str) -> fd.Function:
        """The continuous, piecewise linear function with these values."""
        function = fd.Function(self._space, name=name)
        function.dat.data_wo[:] = values[: self._space.dof_dset.size]
        return function

    def _reduce(self, values: np.ndarray, operation: Access) -> np.ndarray:
        if self._space.comm.size == 1:
            return values
        self._work.data_wo_with_halos[:] = values
        self._work.local_to_global_begin(operation)
        self._work.local_to_global_end(operation)
        return self._work.data_ro_with_halos.copy()
