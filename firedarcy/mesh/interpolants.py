"""The interpolants that keep facet means, and so commute with the gradient and the divergence."""

import firedrake as fd
from ufl.core.expr import Expr

from firedarcy.mesh.geometry import Geometry, geometry_of
from firedarcy.support.errors import InvalidProblemError


def interpolate_crouzeix_raviart(
    mesh: fd.MeshGeometry, pressure: Expr, *, degree: int = 8
) -> fd.Function:
    """The Crouzeix-Raviart function that has the mean of ``pressure`` on every facet.

    Its gradient is the cell mean of the gradient. The quadrature is exact up to ``degree``.
    """
    geometry = geometry_of(mesh)
    pressure = _with_shape(pressure, (), "pressure")
    test = fd.TestFunction(geometry.trace_space)
    return _facet_ratio(geometry, geometry.pressure_space, pressure * test, test, degree)


def interpolate_raviart_thomas(
    mesh: fd.MeshGeometry, velocity: Expr, *, degree: int = 8
) -> fd.Function:
    """The RT0 function that has the rate of ``velocity`` through every facet.

    Its divergence is the cell mean of the divergence. The quadrature is exact up to ``degree``.
    """
    geometry = geometry_of(mesh)
    velocity = _with_shape(velocity, (geometry.dimension,), "velocity")
    normal, test = fd.FacetNormal(mesh), fd.TestFunction(geometry.trace_space)
    unit = fd.Function(geometry.flux_space).assign(1.0)
    weight = fd.dot(unit, normal) * test
    return _facet_ratio(
        geometry,
        geometry.flux_space,
        fd.dot(velocity, normal) * weight,
        fd.dot(unit, normal) * weight,
        degree,
    )


def _with_shape(value: Expr, shape: tuple[int, ...], name: str) -> Expr:
    value = fd.as_vector(value) if isinstance(value, list | tuple) else fd.as_ufl(value)
    if value.ufl_shape != shape:
        raise InvalidProblemError(f"The {name} must have shape {shape}, not {value.ufl_shape}.")
    return value


def _facet_ratio(
    geometry: Geometry, space: fd.FunctionSpace, above: Expr, below: Expr, degree: int
) -> fd.Function:
    """The field whose coefficient on each facet is the ratio of two integrals over the facet."""
    integrals = [
        fd.assemble(
            integrand * fd.ds(domain=geometry.mesh, degree=order)
            + fd.avg(integrand) * fd.dS(domain=geometry.mesh, degree=order)
        ).dat.data_ro
        for integrand, order in ((above, degree), (below, 0))
    ]
    return geometry.facet_function(space, integrals[0] / integrals[1])
