"""Cellwise linear fields as (n, d + 1) arrays of their values at each cell's vertices."""

import firedrake as fd
import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.quadrature import cell_integrals
from firedarcy.model.checks import require_finite
from firedarcy.model.expressions import polynomial_degree
from firedarcy.model.law import Datum
from firedarcy.model.means import patch_means, patches


def polynomial_space(geometry: Geometry, degree: int) -> fd.FunctionSpace:
    """Return DG0, or DG1 with its nodes at the vertices."""
    return geometry.linear_space() if degree else geometry.cell_space


def cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """Return the nodes of each owned cell."""
    return space.cell_node_map().values


def constant_on_cells(geometry: Geometry, means: np.ndarray) -> np.ndarray:
    """Return the vertex values of a field that is constant on each cell."""
    return np.repeat(means[:, None], geometry.dimension + 1, axis=1)


def overwrite(function: fd.Function, values: np.ndarray) -> fd.Function:
    """Give a discontinuous function the values in one row for each owned cell."""
    nodes = cell_nodes(function.function_space())
    function.dat.data[nodes] = values.reshape(nodes.shape + function.ufl_shape)
    return function


def as_function(geometry: Geometry, values: np.ndarray, degree: int, name: str) -> fd.Function:
    """Return vertex values as a new function."""
    function = fd.Function(polynomial_space(geometry, degree), name=name)
    return overwrite(function, values if degree else values[:, 0])


def project(geometry: Geometry, datum: Datum, name: str, degree: int) -> np.ndarray:
    """Return the vertex values of the L² projection of a cell datum."""
    parts = patches(geometry.mesh, datum, name)
    values = constant_on_cells(geometry, patch_means(geometry, parts))
    for cells, expression in parts:
        if degree and polynomial_degree(expression):
            integrals = cell_integrals(geometry.linear_space(), expression, degree=4)
            deviations = integrals - integrals.mean(axis=1, keepdims=True)
            values[cells] += (deviations / _mass_scale(geometry))[cells]
    require_finite(geometry, values, name)
    return values


def moments(geometry: Geometry, values: np.ndarray) -> np.ndarray:
    """Return the integrals of a field against the linear basis functions of each cell."""
    return _mass_scale(geometry) * (values + values.sum(axis=1, keepdims=True))


def boundary_moments(geometry: Geometry, values: np.ndarray) -> np.ndarray:
    """Return the means over boundary facets of a linear field times each basis function."""
    d = geometry.dimension
    result = np.zeros(geometry.cell_facets.shape)
    on_facets = (values + values.sum(axis=1, keepdims=True)) / (d * (d + 1))
    np.add.at(result, geometry.boundary.corners, on_facets)
    return result


def _mass_scale(geometry: Geometry) -> np.ndarray:
    """Return m, where a cell's mass matrix is m (identity + matrix of ones)."""
    return geometry.volumes[:, None] / ((geometry.dimension + 1) * (geometry.dimension + 2))
