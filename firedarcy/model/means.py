"""The means of data over cells and facets."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedarcy.mesh import Geometry, geometry_of, place
from firedarcy.mesh.names import region_mask, regions_at
from firedarcy.mesh.quadrature import at_nodes, boundary_integrals, cell_integrals, interior_means
from firedarcy.model.expressions import (
    Shape,
    as_expression,
    constant_value,
    is_trace,
    lives_on_facets,
    polynomial_degree,
)
from firedarcy.model.law import Datum
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import count, first_example

QUADRATURE_DEGREE = 6  # for what is no polynomial; polynomials are integrated exactly

Patch = tuple[np.ndarray, Expr]  # a mask of cells, and the datum there


def patches(
    mesh: fd.MeshGeometry, datum: Datum, name: str, shapes: Sequence[Shape] = ((),)
) -> list[Patch]:
    """A cell datum as expressions of one shape on sets of cells that partition the mesh."""
    geometry = geometry_of(mesh)
    if isinstance(datum, Mapping):
        masks, values = [region_mask(mesh, key) for key in datum], list(datum.values())
        _require_partition(geometry, masks, name)
    else:
        masks, values = [np.ones(len(geometry.volumes), bool)], [datum]
    expressions = [as_expression(mesh, value, name, shapes) for value in values]
    if any(lives_on_facets(expression) for expression in expressions):
        raise InvalidProblemError(f"The {name} is needed in cells, but it is defined on facets.")
    if len({expression.ufl_shape for expression in expressions}) > 1:
        identity = ufl.Identity(geometry.dimension)
        expressions = [e if e.ufl_shape else e * identity for e in expressions]
    return list(zip(masks, expressions, strict=True))


def cell_means(
    mesh: fd.MeshGeometry, datum: Datum, name: str, shapes: Sequence[Shape] = ((),)
) -> np.ndarray:
    """The mean of any cell datum over each cell."""
    return patch_means(geometry_of(mesh), patches(mesh, datum, name, shapes))


def patch_means(
    geometry: Geometry, parts: list[Patch], degree: int = QUADRATURE_DEGREE
) -> np.ndarray:
    """The mean over each cell of a datum given in patches."""
    means = np.empty((len(geometry.volumes), *parts[0][1].ufl_shape), order="F")
    for mask, expression in parts:
        where = mask.reshape(-1, *[1] * (means.ndim - 1))
        np.copyto(means, _cell_means(geometry, expression, degree), where=where)
    return means


def facet_projection(
    geometry: Geometry, expression: Expr, mask: np.ndarray, degree: int = QUADRATURE_DEGREE
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the vertex values of the linear projection, on the facets in ``mask``."""
    d, boundary = geometry.dimension, geometry.boundary
    value = constant_value(expression)
    if value is not None:
        means = np.full(mask.sum(), value)
    elif is_trace(expression) and polynomial_degree(expression) == 0:
        means = geometry.boundary_values(expression)[mask]
    elif is_cell_field(expression):
        means = geometry.cell_values(expression)[boundary.cells[mask]]
    else:
        order = _quadrature(expression, degree) + 1
        moments = boundary_integrals(geometry, geometry.linear_space(), expression, mask, order)
        moments = np.take_along_axis(moments, boundary.corners[1], axis=1)[mask]
        moments /= boundary.areas[mask, None]
        means = moments.sum(axis=1)
        if polynomial_degree(expression) > 0:
            with np.errstate(invalid="ignore"):
                return means, means[:, None] + (d + 1) * (d * moments - means[:, None])
    return means, np.repeat(means[:, None], d, axis=1)


def interior_facet_means(
    geometry: Geometry, expression: Expr, cells: np.ndarray, slots: np.ndarray, degree: int
) -> np.ndarray:
    """The mean on these interior facets of these cells. Where it jumps, that of the two sides."""
    value = constant_value(expression)
    if value is not None:
        return np.full(len(cells), value)
    if is_trace(expression) and polynomial_degree(expression) == 0:
        return geometry.facet_values(expression)[cells, slots]
    if is_cell_field(expression):
        sides = np.broadcast_to(
            geometry.cell_values(expression)[:, None], geometry.cell_facets.shape
        )
        return geometry.facet_mean(sides)[geometry.cell_facets[cells, slots]]
    return interior_means(geometry, expression, cells, slots, _quadrature(expression, degree))


def midpoint_projection(
    geometry: Geometry, expression: Expr, cells: np.ndarray, degree: int
) -> np.ndarray:
    """The linear projection on these cells, at the midpoints of their facets."""
    d = geometry.dimension
    if polynomial_degree(expression) == 0:
        means = np.broadcast_to(_cell_means(geometry, expression, degree), geometry.volumes.shape)
        return np.repeat(means[cells, None], d + 1, axis=1)
    space = geometry.linear_space()
    if polynomial_degree(expression) == 1:
        corners = at_nodes(space, expression)[cells]
    else:
        moments = cell_integrals(space, expression, _quadrature(expression, degree) + 1)[cells]
        moments /= geometry.volumes[cells, None]
        corners = (d + 1) * ((d + 2) * moments - moments.sum(axis=1, keepdims=True))
    return (corners.sum(axis=1, keepdims=True) - corners) / d


def midpoint_values(geometry: Geometry, parts: list[Patch]) -> np.ndarray:
    """A datum at the midpoints of each cell's facets, as its linear projection on that cell."""
    values = np.empty(geometry.cell_facets.shape, order="F")
    for mask, expression in parts:
        cells = np.flatnonzero(mask)
        own = midpoint_projection(geometry, expression, cells, QUADRATURE_DEGREE)
        if np.isinf(polynomial_degree(expression)):  # the projection of a jump would overshoot
            corners = at_nodes(geometry.linear_space(), expression)[cells]
            samples = np.column_stack([corners, own.mean(axis=1)])
            own = own.clip(*(end.reduce(samples, axis=1)[:, None] for end in (np.fmin, np.fmax)))
        values[cells] = own
    return values


def is_cell_field(expression: Expr) -> bool:
    """Whether the expression is a ``Function`` with one value on each cell."""
    return (
        isinstance(expression, fd.Function)
        and expression.ufl_element().family() == "Discontinuous Lagrange"
        and polynomial_degree(expression) == 0
        and expression.function_space().shape == expression.ufl_shape
    )


def _quadrature(expression: Expr, fallback: int) -> int:
    degree = polynomial_degree(expression)
    return int(degree) if degree <= 2 * fallback else fallback


def _cell_means(geometry: Geometry, expression: Expr, degree: int) -> np.ndarray:
    value = constant_value(expression)
    if value is not None:
        return value
    if is_cell_field(expression):
        return geometry.cell_values(expression)
    space = geometry.zero_cell_function(expression.ufl_shape).function_space()
    if polynomial_degree(expression) <= 1:
        return at_nodes(space, expression)[:, 0]
    integrals = cell_integrals(space, expression, _quadrature(expression, degree))[:, 0]
    return (integrals.T / geometry.volumes).T


def _require_partition(geometry: Geometry, masks: list[np.ndarray], name: str) -> None:
    claims = sum(masks, np.zeros(len(geometry.volumes), int))
    for wrong, fault in ((claims == 0, "no value"), (claims > 1, "more than one value")):
        if number := count(geometry.comm, wrong):
            regions = ", ".join(regions_at(geometry.mesh, wrong))
            where = first_example(geometry.comm, wrong, lambda c: place(geometry.centroids[c]))
            raise InvalidProblemError(
                f"The {name} has {fault} in {f'region {regions}' if regions else 'unmarked cells'}"
                f": {number} cells, such as the one at {where}. Give each region one value."
            )
