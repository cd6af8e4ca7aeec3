"""Problems given as plain arrays, and their passage into and out of firedarcy."""

import itertools

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import cKDTree

from firedarcy import DarcyProblem, FluxBounds

MULTIGRID = {"hybrid_pc_type": "hypre"}
DIRECT = {"hybrid_pc_type": "cholesky"}
SADDLE_POINT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LINEAR_PATHS = {"direct": DIRECT, "multigrid": MULTIGRID}


def unit_mesh(dimension, n, **options):
    if dimension == 2:
        return fd.UnitSquareMesh(n, n, **options)
    return fd.UnitCubeMesh(n, n, n, **options)


def mesh_of(points, cells, comm=fd.COMM_WORLD):
    plex = plex_from_cell_list(points.shape[1], cells.astype(np.int32), points, comm)
    return fd.Mesh(plex, comm=comm)


def boundary_of(cells):
    """The vertices of each facet that only one cell has."""
    sides = list(itertools.combinations(range(cells.shape[1]), cells.shape[1] - 1))
    facets = np.sort(cells[:, sides].reshape(-1, cells.shape[1] - 1), axis=1)
    facets, uses = np.unique(facets, axis=0, return_counts=True)
    return facets[uses == 1]


def nearest(table, points):
    """The row of the table that is nearest to each point."""
    # A balanced tree overflows the stack on a grid, where many coordinates nearly tie.
    return cKDTree(table, balanced_tree=False, compact_nodes=False).query(points)[1]


class Case:
    """The DarcyProblem of a dictionary with points, cells, facets and a row of data for each."""

    def __init__(self, arrays, comm=fd.COMM_WORLD):
        self.arrays = arrays
        points, cells = arrays["points"], arrays["cells"]
        self.mesh = mesh = mesh_of(points, cells, comm)
        vertices = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
        self.cell_rows = nearest(points[cells].mean(axis=1), vertices.mean(axis=1))

        self.trace = fd.FunctionSpace(mesh, "HDiv Trace", 0)
        midpoints = (vertices.sum(axis=1, keepdims=True) - vertices) / points.shape[1]
        areas = fd.assemble(fd.TestFunction(self.trace) * fd.ds).dat.data_ro_with_halos
        nodes = self.trace.cell_node_map().values
        outer = areas[nodes] > 0
        self.facet_nodes = nodes[outer]
        self.facet_rows = nearest(points[arrays["facets"]].mean(axis=1), midpoints[outer])

        self.fields = {
            name: self._cell_field(arrays[name])
            for name in ("permeability", "source", "body_force")
            if name in arrays
        }
        self.law = {
            name: self._facet_field(arrays[name])
            for name in ("lower", "upper", "pressure", "resistance")
            if name in arrays
        }
        self.problem = DarcyProblem(mesh, default_boundary=FluxBounds(**self.law), **self.fields)

    def on_facets(self, field):
        """A facet field's values in the order of the case's facets, on every rank."""
        values = np.zeros(len(self.arrays["facets"]))
        values[self.facet_rows] = field.dat.data_ro[self.facet_nodes]
        return self.mesh.comm.allreduce(values)

    def _cell_field(self, values):
        shape = values.shape[1:]
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        if shape:
            space = fd.TensorFunctionSpace(self.mesh, "DG", 0, shape=shape)
        field = fd.Function(space)
        field.dat.data[:] = values[self.cell_rows]
        return field

    def _facet_field(self, values):
        field = fd.Function(self.trace)
        field.dat.data[self.facet_nodes] = values[self.facet_rows]
        return field


def mean_velocities(solution):
    space = fd.VectorFunctionSpace(solution.mesh, "DG", 0)
    return fd.Function(space).interpolate(solution.velocity).dat.data_ro
