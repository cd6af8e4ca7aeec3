"""The transposes of ``model.means``: a weighted sum of a datum's means, as a UFL form.

Each uses the quadrature that the mean was taken with, so its derivative is that of the solver.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedarcy.mesh import Geometry
from firedarcy.model.means import QUADRATURE_DEGREE, _quadrature


def over_cells(geometry: Geometry, expression: Expr, weights: np.ndarray) -> ufl.Form:
    """The sum of the means over the cells, each times its weight."""
    density = geometry.cell_function((weights.T / geometry.volumes).T)
    return _weighted(density, expression) * fd.dx(geometry.mesh, degree=_degree(expression))


def over_facets(
    geometry: Geometry,
    expression: Expr,
    weights: np.ndarray,
    facets: tuple[np.ndarray, np.ndarray],
    outer: bool,
) -> ufl.Form:
    """The same over these cells' facets, which are all on the boundary or all inside."""
    summed = geometry.nodes.add_at(
        geometry.cell_facets[facets], weights / geometry.facet_areas(*facets)
    )
    integrand = _weighted(geometry.facet_function(geometry.trace_space, summed), expression)
    if outer:
        return integrand * fd.ds(geometry.mesh, degree=_degree(expression) + 1)
    return fd.avg(integrand) * fd.dS(geometry.mesh, degree=_degree(expression))


def over_midpoints(geometry: Geometry, expression: Expr, weights: np.ndarray) -> ufl.Form:
    """The weighted sum of each cell's linear projection at the midpoints of its facets."""
    d = geometry.dimension
    corners = (weights.sum(axis=1, keepdims=True) - weights) / d
    moments = (d + 1) * ((d + 2) * corners - corners.sum(axis=1, keepdims=True))
    density = fd.Function(geometry.linear_space())
    density.dat.data_wo[density.cell_node_map().values] = moments / geometry.volumes[:, None]
    return _weighted(density, expression) * fd.dx(geometry.mesh, degree=_degree(expression) + 1)


def _degree(expression: Expr) -> int:
    return _quadrature(expression, QUADRATURE_DEGREE)


def _weighted(density: fd.Function, expression: Expr) -> Expr:
    """A datum may be NaN where it is not used, and that must not leak in."""
    used = fd.ne(fd.inner(density, density), 0)
    return fd.conditional(used, fd.inner(density, expression), 0)
