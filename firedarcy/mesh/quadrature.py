"""UFL expressions as arrays: values at the vertices of cells, and integrals. All are collective."""

import firedrake as fd
import numpy as np
from ufl.classes import Zero
from ufl.core.expr import Expr

from firedarcy.mesh.geometry import ALL, Cells, Geometry


def at_nodes(space: fd.FunctionSpace, value: Expr) -> np.ndarray:
    """The values at each cell's nodes of a discontinuous space."""
    return _by_cell(fd.Function(space).interpolate(value))


def cell_integrals(space: fd.FunctionSpace, value: Expr, degree: int) -> np.ndarray:
    """The integrals over each cell against its basis functions in a discontinuous space."""
    measure = fd.dx(domain=space.mesh(), degree=degree)
    return _by_cell(fd.assemble(fd.inner(value, fd.TestFunction(space)) * measure))


def boundary_integrals(
    geometry: Geometry, space: fd.FunctionSpace, value: Expr, where: np.ndarray, degree: int
) -> np.ndarray:
    """The same over the boundary facets in ``where``; zero on the others."""
    boundary = geometry.boundary
    integrals = np.zeros((len(where), space.cell_node_map().arity))
    if isinstance(value, Zero):
        return integrals
    chosen = fd.Function(geometry.trace_space)
    measure = fd.ds(domain=geometry.mesh, degree=degree)
    form = fd.conditional(chosen > 0.5, value, 0) * fd.TestFunction(space) * measure
    # One facet of a cell at a time, so that a NaN on another cannot leak in.
    for slot in range(geometry.dimension + 1):
        here = where & (boundary.slots == slot)
        chosen.dat.data[boundary.facets] = here
        integrals[here] = _by_cell(fd.assemble(form), boundary.cells[here])
    return integrals


def boundary_means(geometry: Geometry, value: Expr, where: np.ndarray, degree: int) -> np.ndarray:
    """The means over the boundary facets in ``where``; zero on the others."""
    integrals = boundary_integrals(geometry, geometry.cell_space, value, where, degree)
    return integrals[:, 0] / geometry.boundary.areas


def interior_means(
    geometry: Geometry, value: Expr, cells: np.ndarray, slots: np.ndarray, degree: int
) -> np.ndarray:
    """The means over these interior facets of these cells, and over their two sides."""
    facets = geometry.cell_facets[cells, slots]
    flags = geometry.nodes.add_at(facets, np.ones(len(facets)))
    chosen = geometry.facet_function(geometry.trace_space, flags)
    integrand = fd.conditional(chosen > 0.5, value, 0) * fd.TestFunction(geometry.trace_space)
    integrals = fd.assemble(fd.avg(integrand) * fd.dS(domain=geometry.mesh, degree=degree))
    return geometry.with_ghosts(integrals.dat.data_ro)[facets] / geometry.facet_areas(cells, slots)


def _by_cell(field: fd.Function | fd.Cofunction, cells: Cells = ALL) -> np.ndarray:
    return field.dat.data_ro[field.cell_node_map().values[cells]]
