"""A mesh and its cell and boundary arrays, brought together on rank 0."""

import firedrake as fd
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedarcy.mesh import Geometry, gather_mesh
from firedarcy.mesh.arrays import find_rows
from firedarcy.mesh.simplices import facet_corners, midpoints_to_corners
from firedarcy.support.parallel import join_rows


class Gathered:
    """The whole of a distributed mesh on rank 0. On other ranks every array is empty.

    The constructor and the methods that move arrays are collective.

    Attributes:
        arrays: What ``gather_mesh`` gives on rank 0, else ``None``.
        points: The coordinates of the vertices.
        cells: The vertices of each cell, rank after rank, in the order of the ``Geometry``.
        first_cells: The row of each rank's first cell, and then the count; on every rank.
        boundary_cells: The cell of each boundary facet.
        boundary_slots: The place, in that cell, of the vertex opposite the facet.
    """

    def __init__(self, geometry: Geometry, *, cell_arrays: bool = False) -> None:
        self.geometry, self.comm, self.dimension = geometry, geometry.comm, geometry.dimension
        self.arrays, rows = gather_mesh(geometry.mesh, cell_arrays=cell_arrays)
        self.first_cells = np.cumsum([0, *self.comm.allgather(len(geometry.volumes))])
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

    def at_vertices(self, pressure: fd.Function, cells: np.ndarray) -> np.ndarray:
        """Bring a Crouzeix-Raviart field to rank 0, as its mean at each vertex of ``cells``."""
        corners = midpoints_to_corners(self.join(self.geometry.facet_values(pressure)))
        vertices = cells.ravel()
        return np.bincount(vertices, corners.ravel()) / np.maximum(np.bincount(vertices), 1)

    def cut_along(self, walls: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The points and the cells, with a vertex for each side of these arrays of facets."""
        d = self.dimension
        facets = np.sort(np.concatenate([np.zeros((0, d), int), *walls]), axis=1)
        if not len(facets):
            return self.points, self.cells
        near = np.flatnonzero(np.isin(self.cells, facets).any(axis=1))
        # A corner is a vertex of one cell. Those that share a facet which is not cut stay one.
        vertices = self.cells[near].ravel()
        corners = (d + 1) * np.arange(len(near))[:, None, None] + facet_corners(np.arange(d + 1), d)
        corners = corners.reshape(-1, d)
        corners = np.take_along_axis(corners, np.argsort(vertices[corners], axis=1), axis=1)
        corners = corners[find_rows(vertices[corners], facets) < 0]
        _, first, same = np.unique(vertices[corners], True, True, axis=0)
        links = np.ones(corners.size), (corners.ravel(), corners[first[same]].ravel())
        sides = connected_components(coo_array(links, (len(vertices),) * 2), directed=False)[1]
        cells = self.cells.copy()
        split = np.where(np.isin(vertices, facets), len(self.points) + sides, vertices)
        cells[near] = split.reshape(-1, d + 1)
        _, first, numbers = np.unique(cells, return_index=True, return_inverse=True)
        return self.points[self.cells.ravel()[first]], numbers.reshape(cells.shape)
