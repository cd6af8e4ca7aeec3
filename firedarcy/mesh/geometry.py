"""A simplex mesh as arrays, and the passage between those arrays and Firedrake's fields.

Cell arrays have a row for each cell that the rank owns, boundary arrays one for each boundary facet
of those cells. Facet arrays list the owned facets and then the ghosts. Facet ``i`` of a cell lies
opposite its vertex ``i``. Cell arrays are stored column by column, which is how NumPy reads them.
"""

import logging
import math
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh.folds import inside_out
from firedarcy.mesh.nodes import Nodes
from firedarcy.mesh.pieces import Pieces
from firedarcy.mesh.simplices import determinants_and_normals, facet_corners, times
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, count, first_example

logger = logging.getLogger(__name__)

Cells = np.ndarray | slice
ALL = slice(None)


def place(point: np.ndarray) -> str:
    """A point as it is written in an error message."""
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"


@dataclass(frozen=True, eq=False)
class BoundaryFacets:
    """The boundary facets of the owned cells.

    Attributes:
        slots: Each one's number within its cell.
        corners: The index that takes, from an array with a row for each vertex of each cell, those
            at the vertices of each boundary facet.
    """

    facets: np.ndarray
    cells: np.ndarray
    slots: np.ndarray
    corners: tuple[np.ndarray, np.ndarray]
    areas: np.ndarray
    midpoints: np.ndarray
    normals: np.ndarray


class Geometry:
    """The spaces on a mesh, and the volumes, normals and numbering of its cells and facets.

    Attributes:
        cell_facets: The facets of each cell. RT0, Crouzeix-Raviart and traces share the numbering.
        nodes: The facets as nodes.
        normals: The outward normal of each facet of each cell, times the facet's area.
        rate_weights: The outward rate through each facet of each cell, per unit RT0 coefficient.
    """

    @PETSc.Log.EventDecorator("firedarcy geometry")
    def __init__(self, mesh: fd.MeshGeometry) -> None:
        _require_straight_simplices(mesh)
        self.mesh = mesh
        self.comm = mesh.comm
        self.dimension: int = mesh.geometric_dimension
        self.cell_space = fd.FunctionSpace(mesh, "DG", 0)
        self.flux_space = fd.FunctionSpace(mesh, "RT", 1)
        self.pressure_space = fd.FunctionSpace(mesh, "CR", 1, variant="point")
        self.trace_space = fd.FunctionSpace(mesh, "HDiv Trace", 0)
        self.points = mesh.coordinates.dat.data_ro_with_halos.copy()
        self.cell_facets = np.array(self.flux_space.cell_node_map().values, np.intp, order="F")

        self.owned_facets: int = self.flux_space.dof_dset.size
        self.facet_numbers = self.flux_space.dof_dset.lgmap.indices
        self.nodes = Nodes(self.comm, self.cell_facets, self.facet_numbers, self.owned_facets)
        self._split: tuple[np.ndarray, Nodes] | None = None

        corners = self.corners()
        self.centroids = corners.mean(axis=1)
        determinants, self.normals = determinants_and_normals(corners)
        self.volumes = np.abs(determinants) / math.factorial(self.dimension)
        self._require_volume()
        reference = self._reference_rates()
        self._unit_rate = abs(reference[0])
        self.rate_weights = np.outer(reference, np.sign(determinants)).T
        self.folded = self._unfold()
        self.boundary = self._find_boundary(corners)

    def corners(self, cells: Cells = ALL) -> np.ndarray:
        """The coordinates of the vertices of each cell, shape (cells, d + 1, d)."""
        vertices = self.mesh.coordinates.cell_node_map().values[cells]
        return self.points.T.take(vertices.T, axis=1).T

    def facet_offsets(self, cells: Cells = ALL) -> np.ndarray:
        """The midpoint of each facet of each cell less the centroid, shape (cells, d + 1, d)."""
        corners = self.corners(cells)
        corners -= corners[:, :1].copy(order="K")  # first, so that map coordinates lose no digit
        return (corners.mean(axis=1, keepdims=True) - corners) / self.dimension

    def largest_areas(self) -> np.ndarray:
        """The area of each cell's largest facet."""
        return np.sqrt(np.einsum("cik,cik->ci", self.normals, self.normals).max(axis=1))

    def heights(self) -> np.ndarray:
        """The least height of each cell."""
        return self.dimension * self.volumes / self.largest_areas()

    def conductances(self, coefficient: np.ndarray) -> np.ndarray:
        """|F|² n·K n / |T| for each facet F of each cell T: a rate per unit drop of pressure."""
        per_volume = (coefficient.T / self.volumes).T
        result = np.empty(self.cell_facets.shape, order="F")
        for i, normal in enumerate(self.normals.transpose(1, 0, 2)):
            result[:, i] = np.einsum("ck,ck->c", normal, times(per_volume, normal))
        return result

    def linear_space(self, shape: tuple[int, ...] = ()) -> fd.FunctionSpace:
        """DG1 with its nodes at the vertices, for scalars or vectors."""
        if shape:
            return fd.VectorFunctionSpace(self.mesh, "DG", 1, dim=shape[0], variant="equispaced")
        return fd.FunctionSpace(self.mesh, "DG", 1, variant="equispaced")

    @property
    def pieces(self) -> Pieces:
        """The connected pieces of the mesh."""
        return self.nodes.pieces

    @cached_property
    def broken_pressure_space(self) -> fd.FunctionSpace:
        """Crouzeix-Raviart without its continuity, for a pressure that jumps at interfaces."""
        return fd.FunctionSpace(self.mesh, fd.BrokenElement(self.pressure_space.ufl_element()))

    def split_nodes(self, cut: np.ndarray, apart: int) -> Nodes:
        """``nodes.split(cut, apart)``, and the same object if it is asked for again."""
        if not apart and not anywhere(self.comm, cut):
            return self.nodes
        known = self._split
        if not known or len(known[1].apart) != apart or anywhere(self.comm, known[0] != cut):
            known = self._split = cut, self.nodes.split(cut, apart)
        return known[1]

    def facet_areas(self, cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The areas of these facets of these cells."""
        return np.linalg.norm(self.normals[cells, slots], axis=1)

    def midpoints(self, cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The midpoints of these facets of these cells."""
        return self.centroids[cells] + self.facet_offsets(cells)[np.arange(len(cells)), slots]

    def gather(self, facet_array: np.ndarray) -> np.ndarray:
        """The values of a facet array on the facets of each cell."""
        return self.nodes.gather(facet_array)

    def facet_sum(self, values: np.ndarray) -> np.ndarray:
        """Add up, on each facet, the values that its one or two cells give it."""
        return self.nodes.add(values)

    def across(self, values: np.ndarray) -> np.ndarray:
        """For each facet of each cell, the value that the other cell gives it; 0 if it has none."""
        return self.gather(self.facet_sum(values)) - values

    def facet_mean(self, values: np.ndarray) -> np.ndarray:
        """The mean, on each facet, of the values that its one or two cells give it."""
        return self.facet_sum(values) / self.nodes.sides.clip(min=1)

    def add_to_cells(self, values: np.ndarray) -> np.ndarray:
        """The sum, on each cell, of the values on its boundary facets."""
        return np.bincount(self.boundary.cells, values, len(self.volumes))

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """A new facet array from the values on the owned facets."""
        return self.nodes.with_ghosts(owned)

    def cell_values(self, function: fd.Function) -> np.ndarray:
        """The values of a DG0 field."""
        return function.dat.data_ro

    def facet_array(self, function: fd.Function) -> np.ndarray:
        """The coefficients of an RT0, Crouzeix-Raviart or trace field."""
        return function.dat.data_ro_with_halos

    def facet_values(self, function: fd.Function) -> np.ndarray:
        """The coefficients of an RT0, Crouzeix-Raviart or trace field, cell by cell."""
        if isinstance(function.ufl_element(), fd.BrokenElement):
            return function.dat.data_ro[function.cell_node_map().values]
        return self.gather(self.facet_array(function))

    def boundary_values(self, function: fd.Function) -> np.ndarray:
        """The values of a Crouzeix-Raviart or trace field on the boundary."""
        nodes = function.cell_node_map().values
        return function.dat.data_ro[nodes[self.boundary.cells, self.boundary.slots]]

    def cell_rates(self, velocity: fd.Function) -> np.ndarray:
        """The outward rate of an RT0 field through each facet of each cell."""
        return self.facet_values(velocity) * self.rate_weights

    def on_boundary(self, values: np.ndarray) -> np.ndarray:
        """The boundary entries of an array that has one for each facet of each cell."""
        return values[self.boundary.cells, self.boundary.slots]

    def flux_coefficients(self, rates: np.ndarray) -> np.ndarray:
        """The facet array of the RT0 field with these rates, which agree across each facet."""
        oriented = self.facet_sum(rates * np.sign(self.rate_weights)) / 2  # the two cells' mean
        oriented[self.boundary.facets] *= 2
        # A rounded quotient survives the trip to a rate and back, which saved solutions rely on.
        return oriented / self._unit_rate

    def mean_velocity(self, rates: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """The cell means of the RT0 field with these outward rates."""
        return np.einsum("ci,cik->ck", rates, self.facet_offsets(cells)) / self.volumes[cells, None]

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """The cell gradients of the Crouzeix-Raviart field with these midpoint values."""
        differences = values[:, 1:] - values[:, :1]
        return np.einsum("ci,cik->ck", differences, self.normals[:, 1:]) / self.volumes[:, None]

    def cell_function(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        """The scalar, vector or tensor DG0 field with these cell values."""
        function = self.zero_cell_function(values.shape[1:], name)
        function.dat.data_wo[:] = values
        return function

    def zero_cell_function(self, shape: tuple[int, ...], name: str | None = None) -> fd.Function:
        """A DG0 field of this shape. It takes no memory until it is written to."""
        space = self.cell_space
        if len(shape) == 1:
            space = fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=shape[0])
        elif shape:
            space = fd.TensorFunctionSpace(self.mesh, "DG", 0, shape=shape)
        return fd.Function(space, name=name)

    def facet_function(
        self, space: fd.FunctionSpace, values: np.ndarray, name: str | None = None
    ) -> fd.Function:
        """The RT0, Crouzeix-Raviart or trace field with this facet array as its coefficients."""
        function = fd.Function(space, name=name)
        function.dat.data_wo[:] = values[: self.owned_facets]
        return function

    def pressure_function(self, values: np.ndarray, broken: bool = False) -> fd.Function:
        """The Crouzeix-Raviart field, or the broken one, with these values on each cell."""
        if broken:
            function = fd.Function(self.broken_pressure_space, name="pressure")
            function.dat.data_wo[function.cell_node_map().values] = values
            return function
        on_facets = np.zeros(self.nodes.size)
        on_facets[self.cell_facets] = values
        return self.facet_function(self.pressure_space, on_facets, "pressure")

    def boundary_function(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        """The trace field with these values on the boundary, and zero inside."""
        function = fd.Function(self.trace_space, name=name)
        function.dat.data[self.boundary.facets] = values
        return function

    def _reference_rates(self) -> np.ndarray:
        """The integral of the divergence of each RT0 basis function on the reference cell."""
        d = self.dimension
        table = self.flux_space.finat_element.fiat_equivalent.tabulate(1, np.full((1, d), 0.25))
        divergence = sum(table[tuple(row)][:, k, 0] for k, row in enumerate(np.eye(d, dtype=int)))
        # They are of one size but for rounding, and a facet's two cells must agree on it exactly.
        return np.sign(divergence) * np.abs(divergence).mean() / math.factorial(d)

    def _find_boundary(self, corners: np.ndarray) -> BoundaryFacets:
        cells, slots = np.nonzero(self.gather(self.nodes.sides == 1))
        normals = self.normals[cells, slots]
        areas = np.linalg.norm(normals, axis=1)
        vertices = cells[:, None], facet_corners(slots, self.dimension)
        return BoundaryFacets(
            self.cell_facets[cells, slots],
            cells,
            slots,
            vertices,
            areas,
            corners[vertices].mean(axis=1),
            normals / areas[:, None],
        )

    def _unfold(self) -> int:
        """Make what leaves one cell enter the next, and count those that are inside out."""
        flagged = inside_out(self.nodes, np.sign(self.rate_weights), self.volumes)
        if number := count(self.comm, flagged):
            self.rate_weights[flagged] *= -1
            where = first_example(self.comm, flagged, lambda cell: place(self.centroids[cell]))
            if self.comm.rank == 0:
                logger.warning(
                    "%d cells are inside out and overlap their neighbours, such as the one at %s. "
                    "Mass is conserved, but in them the velocity field points backwards, and no "
                    "error bound is proved. Move the vertices less, or mesh the final shape.",
                    *(number, where),
                )
        return number

    def _require_volume(self) -> None:
        power = self.dimension / (self.dimension - 1)
        flat = ~(self.volumes > 1e-15 * self.largest_areas() ** power)
        if number := count(self.comm, flat):
            where = first_example(self.comm, flat, lambda cell: place(self.centroids[cell]))
            raise InvalidProblemError(
                f"{number} cells have no volume, such as the one at {where}. If the mesh is a "
                "section in the x-z or y-z plane, open it with read_mesh."
            )


def geometry_of(mesh: fd.MeshGeometry) -> Geometry:
    """The mesh's geometry, computed once, and again if its vertices have moved. Collective."""
    known = getattr(mesh, "_firedarcy_geometry", None)
    if known is None or anywhere(
        mesh.comm, not np.array_equal(known.points, mesh.coordinates.dat.data_ro_with_halos)
    ):
        known = mesh._firedarcy_geometry = Geometry(mesh)
    return known


def _require_straight_simplices(mesh: fd.MeshGeometry) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InvalidProblemError(f"The mesh must be a Firedrake mesh, not {type(mesh).__name__}.")
    cell = mesh.ufl_cell().cellname
    if cell not in ("triangle", "tetrahedron"):
        raise InvalidProblemError(
            f"The cells must be triangles or tetrahedra, but each is a {cell}. "
            "read_mesh splits the quadrilaterals, hexahedra and prisms of a file."
        )
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InvalidProblemError(
            f"The mesh is a surface of triangles in {mesh.geometric_dimension} dimensions. "
            "read_mesh makes a 2D mesh of a plane section."
        )
    degree = mesh.coordinates.ufl_element().embedded_superdegree
    if degree != 1:
        raise InvalidProblemError(
            f"The cells must be straight, but the mesh is curved: its coordinates have degree "
            f"{degree}. read_mesh straightens the cells of a file."
        )
