"""One implicit Euler step of the transport equation, in discontinuous Galerkin form."""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl.core.expr import Expr

# Lets the harmonic weights of a facet without dispersion come out as 0 and not as 0/0.
_TINY = 1e-100
# Keeps the auxiliary slopes of degree 0 determined where the dispersion vanishes.
_SLOPE_STORAGE = 1e-8


class Coefficients(NamedTuple):
    """What a step depends on. The forms are built once, and these fields are overwritten."""

    velocity: fd.Function
    storage: fd.Function  # porosity / time step
    injection: fd.Function  # fluid that enters a unit of volume, less what evaporates from it
    inflow: fd.Function  # the same for a unit of the boundary's area
    dispersion: fd.Function | None
    permeable: fd.Function | None  # 0 on the facets that stop dispersion, and 1 on the others


def transport_form(space: fd.FunctionSpace, fields: Coefficients, offset: Expr | None) -> ufl.Form:
    """Return the bilinear form of a step.

    Args:
        space: Discontinuous polynomials of degree 0 or 1.
        fields: The coefficients.
        offset: None, or the vector from a point to its cell's centroid. With it, only cell means
            are stored and advected, and the slopes serve the dispersion alone. Piecewise constants
            would reduce that to a two-point flux, which does not converge on general simplices.
    """
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    dx = fd.dx(degree=2)
    if offset is None:
        c, w = trial, test
        form = fd.dot(fields.velocity, fd.grad(c)) * w * dx
    else:
        c, w = (v + fd.dot(fd.grad(v), offset) for v in (trial, test))
        form = _SLOPE_STORAGE * fields.storage * (trial - c) * (test - w) * dx
    form += (fields.storage + fields.injection) * c * w * dx + upwind_form(fields.velocity, c, w)
    form += fields.inflow * c * w * fd.ds(degree=2)
    if fields.dispersion is not None:
        form += dispersion_form(fields.dispersion, fields.permeable, trial, test)
    return form


def upwind_form(velocity: fd.Function, c: Expr, w: Expr) -> ufl.Form:
    """Return the facet terms of upwind advection, tested on the side that the fluid enters.

    With ``u . grad c`` in the cells, and the injection and the inflow as reactions, this is the
    conservative form less ``(div u - f) c``, so a constant solves it however accurate u is.
    """
    normal = fd.FacetNormal(velocity.function_space().mesh())
    flux = fd.dot(velocity, normal)("+")
    downwind = fd.max_value(-flux, 0) * w("+") - fd.max_value(flux, 0) * w("-")
    return fd.jump(c) * downwind * fd.dS(degree=2)


def dispersion_form(
    tensor: fd.Function, permeable: fd.Function | None, c: Expr, w: Expr
) -> ufl.Form:
    """Return the symmetric interior-penalty form with harmonic weights."""
    penalty, mean_flux = _on_facets(tensor)
    facets = (
        penalty * fd.jump(c) * fd.jump(w) - mean_flux(c) * fd.jump(w) - mean_flux(w) * fd.jump(c)
    )
    if permeable is not None:
        facets *= permeable("+")
    return fd.dot(tensor * fd.grad(c), fd.grad(w)) * fd.dx(degree=2) + facets * fd.dS(degree=2)


def dispersive_flux_form(tensor: fd.Function, c: Expr, test: Expr) -> ufl.Form:
    """Return the scheme's dispersive flux through interior facets, tested with an RT0 field."""
    penalty, mean_flux = _on_facets(tensor)
    normal = fd.FacetNormal(tensor.function_space().mesh())
    return (penalty * fd.jump(c) - mean_flux(c)) * fd.dot(test, normal)("+") * fd.dS(degree=2)


def _on_facets(tensor: fd.Function) -> tuple[Expr, Callable[[Expr], Expr]]:
    """Return the penalty, and the function that gives the weighted mean of n . D grad v.

    The penalty is twice the least that the trace inequality asks for. It measures a cell by its
    volume over the facet's area, so that flat cells are as stable as round ones.
    """
    mesh = tensor.function_space().mesh()
    normal = fd.FacetNormal(mesh)("+")
    across = {side: abs(fd.dot(normal, tensor(side) * normal)) for side in "+-"}
    both = fd.max_value(across["+"] + across["-"], _TINY)
    weight = {"+": across["-"] / both, "-": across["+"] / both}

    def mean_flux(v: Expr) -> Expr:
        return sum(weight[s] * fd.dot(tensor(s) * normal, fd.grad(v)(s)) for s in "+-")

    stiffness = sum(weight[s] ** 2 * across[s] / fd.CellVolume(mesh)(s) for s in "+-")
    return 2 * (tensor.ufl_shape[0] + 1) * fd.FacetArea(mesh) * stiffness, mean_flux
