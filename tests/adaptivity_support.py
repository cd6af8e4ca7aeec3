"""Small tools for the tests of marking and refining."""

import firedrake as fd
import numpy as np

from firedarcy import DarcyProblem, FluxBounds
from firedarcy.mesh import geometry_of
from firedarcy.mesh.names import marked_cells, marked_facets
from firedarcy.support.parallel import largest, total


def cell_field(mesh, rule):
    """The DG0 function whose values are ``rule`` of the centroids' coordinates."""
    geometry = geometry_of(mesh)
    return geometry.cell_function(np.asarray(rule(*geometry.centroids.T), float))


def cell_count(mesh):
    return mesh.comm.allreduce(mesh.cell_set.size)


def marker_moments(mesh):
    """The size and the first moments of every set of marked cells or facets."""
    geometry = geometry_of(mesh)
    sides = geometry.gather(geometry.facet_sum(np.ones(geometry.cell_facets.shape)))
    areas = np.linalg.norm(geometry.normals, axis=2) / sides
    midpoints = geometry.centroids[:, None] + geometry.facet_offsets()
    sets = {
        ("cells", m): (geometry.volumes[c], geometry.centroids[c])
        for m, c in marked_cells(mesh).items()
    }
    for marker, facets in marked_facets(mesh).items():
        chosen = np.isin(geometry.cell_facets, facets)
        sets["facets", marker] = areas[chosen], midpoints[chosen]
    shift = 2 * largest(mesh.comm, np.abs(geometry.points))  # so that no moment cancels
    return {
        (*key, axis): total(mesh.comm, sizes * weight)
        for key, (sizes, places) in sets.items()
        for axis, weight in enumerate([1, *(places.T + shift)])
    }


def checkerboard(mesh):
    """The permeability and bounds whose energy is known to lie in ``CHECKERBOARD_ENERGY``."""
    geometry = geometry_of(mesh)
    x, y = geometry.boundary.midpoints.T
    side = np.argmin([y, 1 - x, 1 - y, x], axis=0)
    piece = np.floor(np.where(side % 2, y, x) * np.where(side == 1, 16, 8))
    middle = 0.25 + 0.2 * np.sin(2 * piece + side)
    lower, upper = (geometry.boundary_function(middle + shift) for shift in (-0.15, 0.15))
    values = np.array([[1, 50], [250, 1]])
    permeability = cell_field(mesh, lambda x, y: values[1 * (x > 0.5), 1 * (y > 0.5)])
    bounds = FluxBounds(lower=lower, upper=upper)
    return DarcyProblem(mesh, permeability=permeability, source=1, default_boundary=bounds)


# From an independent implementation in NumPy.
CHECKERBOARD_ENERGY = -2.80771e-3, -2.80358e-3


def mismatch(first, second):
    """The largest difference between the coefficients of two functions."""
    difference = np.abs(first.dat.data_ro - second.dat.data_ro).max(initial=0)
    return max(fd.COMM_WORLD.allgather(difference))
