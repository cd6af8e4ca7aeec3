"""Fields and active sets, from a mesh to one that was refined from it."""

import firedrake as fd
import numpy as np

from firedarcy.adaptivity.lineage import Ancestry
from firedarcy.mesh import geometry_of
from firedarcy.mesh.simplices import barycentric
from firedarcy.model.expressions import is_trace, polynomial_degree
from firedarcy.solution import DarcySolution
from firedarcy.solvers import Start
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import smallest


def transfer_function(function: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """Carry a function to a mesh that was refined from its own, in any number of steps. Collective.

    The result is a new function with the same element and name. A degree-0 field keeps its value in
    every part of a cell, and an ``HDiv Trace`` field of degree 0 on every part of a facet; it is
    zero on new interior facets. Lagrange and Raviart-Thomas fields stay the same function up to
    rounding, and are extended where a curved boundary moves outwards. A Crouzeix-Raviart field has
    jumps, and takes its value from one side of them.

    Args:
        function: A scalar, vector or tensor function.
        mesh: A descendant of its mesh by :func:`refine_mesh` or :func:`adapt`, or that mesh itself.
    """
    if not isinstance(function, fd.Function):
        raise InvalidProblemError(f"Only a Function can be transferred, not {function!r:.80}.")
    element, source = function.ufl_element(), function.function_space().mesh()
    result = fd.Function(fd.FunctionSpace(geometry_of(mesh).mesh, element), name=function.name())
    if element.family() == "Real":
        result.dat.data[:] = function.dat.data_ro
        return result
    degree = polynomial_degree(function) if len(function.subfunctions) == 1 else np.inf
    if degree == np.inf or (is_trace(function) and (degree > 0 or function.ufl_shape)):
        raise InvalidProblemError(
            f"A function with the element {element} cannot be transferred. Take the parts of a "
            "mixed function one by one, and give data on facets as scalars of degree 0."
        )
    if source is mesh:
        result.dat.data_wo[:] = function.dat.data_ro
        return result

    ancestry = Ancestry(source, mesh)
    if is_trace(function):
        values = ancestry.of_facets(ancestry.coarse.facet_values(function))
        result.dat.data_wo[:] = ancestry.fine.facet_mean(values)[: ancestry.fine.owned_facets]
    elif degree == 0:
        result.dat.data_wo[:] = ancestry.of_cells(function.dat.data_ro)
    else:
        result.interpolate(_broken(ancestry, function, int(degree)))
        if (
            degree == 1
            and element.family() == "Lagrange"
            and smallest(mesh.comm, function.dat.data_ro) == 0
        ):
            # Rounding must not make a leakance that is zero in places negative there.
            result.dat.data[:] = result.dat.data_ro.clip(min=0)
    return result


def warm_start(solution: DarcySolution, mesh: fd.MeshGeometry) -> Start:
    """The active set and the pressure of a solution, on a mesh that was refined from its own."""
    ancestry = Ancestry(solution.mesh, mesh)
    coarse, fine = ancestry.coarse, ancestry.fine
    state = fine.on_boundary(ancestry.of_facets(coarse.facet_values(solution.boundary_state)))

    values = ancestry.of_cells(coarse.facet_values(solution.pressure))
    mean = values.mean(axis=1, keepdims=True)
    weights = barycentric(ancestry.of_cells(coarse.corners()), fine.corners())
    at_corners = -fine.dimension * np.einsum("cvi,ci->cv", weights, values - mean)
    at_facets = mean + (at_corners.sum(axis=1, keepdims=True) - at_corners) / fine.dimension
    pressure = fine.facet_function(fine.pressure_space, fine.facet_mean(at_facets))
    return Start(state.astype(np.int8), pressure)


def _broken(ancestry: Ancestry, function: fd.Function, degree: int) -> fd.Function:
    """The function on the fine mesh, as a polynomial on each cell."""
    element = fd.FiniteElement("DG", ancestry.fine.mesh.ufl_cell(), degree, variant="equispaced")
    shape = function.ufl_shape
    whole = fd.TensorElement(element, shape=shape) if shape else element
    coarse, fine = (
        fd.Function(fd.FunctionSpace(geometry.mesh, whole))
        for geometry in (ancestry.coarse, ancestry.fine)
    )
    coarse.interpolate(function)
    values = ancestry.of_cells(coarse.dat.data_ro[coarse.cell_node_map().values])

    basis = fd.FunctionSpace(ancestry.fine.mesh, element).finat_element.fiat_equivalent
    d = ancestry.fine.dimension
    nodes = np.array([next(iter(node.get_point_dict())) for node in basis.dual_basis()])
    corners = barycentric(ancestry.of_cells(ancestry.coarse.corners()), ancestry.fine.corners())
    points = np.column_stack([1 - nodes.sum(axis=1), nodes]) @ corners[:, :, 1:]
    target = fine.dat.data
    if len(points):
        table = basis.tabulate(0, points.reshape(-1, d))[(0,) * d]
        table = table.reshape(len(nodes), len(points), len(nodes))
        target[fine.cell_node_map().values] = np.einsum("icn,ci...->cn...", table, values)
    return fine
