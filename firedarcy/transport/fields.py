"""Cellwise linear fields as (n, d + 1) arrays of their values at each cell's vertices."""

import firedrake as fd
import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.quadrature import at_nodes, cell_integrals
from firedarcy.model.checks import require_finite
from firedarcy.model.expressions import as_expression, lives_on_facets, polynomial_degree
from firedarcy.model.law import Datum
from firedarcy.model.means import facet_projection, patch_means, patches
from firedarcy.support.parallel import largest, smallest
from firedarcy.transport.bounds import Range, scale_slopes


def polynomial_space(geometry: Geometry, degree: int) -> fd.FunctionSpace:
    """Return DG0, or DG1 with its nodes at the vertices."""
    return geometry.linear_space() if degree else geometry.cell_space


def cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """Return the nodes of each owned cell."""
    return space.cell_node_map().values


def constant_on_cells(geometry: Geometry, means: np.ndarray) -> np.ndarray:
    """Return the vertex values of a field that is constant on each cell."""
    return np.repeat(means[:, None], geometry.dimension + 1, axis=1)


def on_facets(values: np.ndarray) -> np.ndarray:
    """Return the means of a field over the facets of each cell."""
    return (values.sum(axis=1, keepdims=True) - values) / (values.shape[1] - 1)


def overwrite(function: fd.Function, values: np.ndarray) -> fd.Function:
    """Give a discontinuous function the values in one row for each owned cell."""
    nodes = cell_nodes(function.function_space())
    function.dat.data[nodes] = values.reshape(nodes.shape + function.ufl_shape)
    return function


def as_function(geometry: Geometry, values: np.ndarray, degree: int, name: str) -> fd.Function:
    """Return vertex values as a new function."""
    function = fd.Function(polynomial_space(geometry, degree), name=name)
    return overwrite(function, values if degree else values[:, 0])


def project(
    geometry: Geometry, datum: Datum, name: str, degree: int, *, bounded: bool
) -> np.ndarray:
    """Return the vertex values of the L² projection of a cell datum.

    A projection overshoots where the datum jumps. If ``bounded``, its slope is scaled down until it
    lies within the values that the datum has at the cell's vertices.
    """
    parts = patches(geometry.mesh, datum, name)
    means = patch_means(geometry, parts)
    values = constant_on_cells(geometry, means)
    require_finite(geometry, values, name)
    for cells, expression in parts:
        if degree and polynomial_degree(expression):
            integrals = cell_integrals(geometry.linear_space(), expression, degree=4)
            deviations = (integrals - integrals.mean(axis=1, keepdims=True)) / _mass_scale(geometry)
            if bounded and polynomial_degree(expression) > 1:
                bounds = Range.of(at_nodes(geometry.linear_space(), expression))
                values[cells] = scale_slopes(means, deviations, bounds)[cells]
            else:
                values[cells] += deviations[cells]
    require_finite(geometry, values, name)
    return values


def project_on_boundary(
    geometry: Geometry, datum: Datum, name: str, facets: np.ndarray, *, bounded: bool
) -> np.ndarray:
    """Return the same on some boundary facets."""
    expression = as_expression(geometry.mesh, datum, name)
    means, values = facet_projection(geometry, expression, facets)
    if not bounded or polynomial_degree(expression) <= 1:
        return values
    if lives_on_facets(expression):  # it has no values at vertices
        ends = [smallest(geometry.comm, means), largest(geometry.comm, means)]
        samples = np.tile(ends, (len(means), 1))
    else:
        samples = at_nodes(geometry.linear_space(), expression)[geometry.boundary.corners][facets]
    return scale_slopes(means, values - means[:, None], Range.of(samples))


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
