"""A mesh and its cell and boundary arrays, brought together on rank 0."""

import firedrake as fd
import numpy as np

from firedarcy.mesh import Geometry, gather_mesh
from firedarcy.mesh.simplices import facet_corners, midpoints_to_corners
from firedarcy.support.parallel import join_rows


class Gathered:
    """The whole of a distributed mesh on rank 0. On other ranks every array is empty.

    The constructor and the methods that move arrays are collective.

    Attributes:
        arrays: What ``gather_mesh`` gives on rank 0, else ``None``.
        points: The coordinates of the vertices.
        cells: The vertices of each cell, rank after rank, in the order of the ``Geometry``.
        boundary_cells: The cell of each boundary facet.
        boundary_slots: The place, in that cell, of the vertex opposite the facet.
    """

    def __init__(self, geometry: Geometry, *, cell_arrays: bool = False) -> None:
        self.geometry, self.comm, self.dimension = geometry, geometry.comm, geometry.dimension
        self.arrays, rows = gather_mesh(geometry.mesh, cell_arrays=cell_arrays)
        corners = self.join(geometry.corners())
        self.points = np.empty((0, self.dimension))
        self.cells = np.empty((0, self.dimension + 1), dtype=int)
        if self.arrays is not None:
            self.points, self.cells = self.arrays.points, self.arrays.cells
            # The mesh may have been moved since; a solution belongs where it was solved.
            self.points[self.cells] = corners
        self.boundary_cells = self.join(rows[geometry.boundary.cells])
        self.boundary_slots = self.join(geometry.boundary.slots)

    @property
    def boundary_vertices(self) -> np.ndarray:
        """The vertices of each boundary facet, in its cell's order."""
        places = facet_corners(self.boundary_slots, self.dimension)
        return self.cells[self.boundary_cells[:, None], places]

    def join(self, values: np.ndarray) -> np.ndarray:
        """Bring the ranks' rows of a cell array or a boundary array to rank 0."""
        return join_rows(self.comm, values)

    def on_boundary(self, function: fd.Function) -> np.ndarray:
        """Bring the boundary values of a Crouzeix-Raviart or trace field to rank 0."""
        return self.join(self.geometry.boundary_values(function))

    def at_vertices(self, pressure: fd.Function) -> np.ndarray:
        """Bring a Crouzeix-Raviart field to rank 0, as the mean of its values at each vertex."""
        corners = midpoints_to_corners(self.join(self.geometry.facet_values(pressure)))
        vertices = self.cells.ravel()
        return np.bincount(vertices, corners.ravel()) / np.maximum(np.bincount(vertices), 1)
