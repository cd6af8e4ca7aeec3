"""Rates of convergence against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import assemble, div, dot, dx, grad

import firedarcy as fdy
from tests.support import unit_mesh


@pytest.mark.parametrize(("dimension", "sizes"), [(2, (16, 32)), (3, (5, 10))])
def test_squared_errors_fall_as_h_squared_for_a_smooth_solution(dimension, sizes):
    errors = []
    for n in sizes:
        mesh = unit_mesh(dimension, n)
        x = fd.SpatialCoordinate(mesh)
        p, k = fd.sin(2 * x[0] + x[1]) * fd.exp(x[dimension - 1] / 2), 1 + x[0] * x[1]
        u = -k * grad(p)
        flux = dot(u, fd.FacetNormal(mesh))
        # On side 2 the pressure exceeds the outside's, so the upper bound is met.
        capped = fdy.FluxBounds(lower=-100, upper=flux, pressure=-1)
        problem = fdy.DarcyProblem(
            mesh,
            permeability=k,
            source=div(u),
            boundary={2: capped},
            default_boundary=fdy.Pressure(p),
        )
        solution = fdy.DarcySolver(problem).solve()
        assert solution.budget()[2].share_on_upper == pytest.approx(1)
        differences = grad(solution.pressure - p), solution.velocity - u
        errors.append([assemble(dot(e, e) * dx(degree=4)) for e in differences])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 2], abs=0.05)
    assert max(errors[1]) < 5 / sizes[1] ** 2


def test_the_signorini_solution_converges_as_the_a_priori_theorem_says():
    """p is in H^(1+s) for every s ≤ 1, so the total error at the interpolants is O(h^(2-ε))."""
    errors = []
    for n in (16, 32):
        mesh = fd.RectangleMesh(2 * n, n, 1, 1, originX=-1)
        x, y = fd.SpatialCoordinate(mesh)
        radius, angle = fd.sqrt(x**2 + y**2), fd.atan2(abs(y), x)
        p = -(radius**1.5) * fd.cos(1.5 * angle)
        u = 1.5 * fd.sqrt(radius) * fd.as_vector([fd.cos(angle / 2), -fd.sin(angle / 2)])
        problem = fdy.DarcyProblem(
            mesh, boundary={3: fdy.FluxBounds(lower=0)}, default_boundary=fdy.Pressure(p)
        )
        solution = fdy.DarcySolver(problem).solve()
        q, v = fdy.interpolate_crouzeix_raviart(mesh, p), fdy.interpolate_raviart_thomas(mesh, u)
        # Quadrature does not integrate √r exactly, so v misses div v = 0 beside the origin.
        errors.append(
            [
                fdy.discrete_gap(problem, q, v, tolerance=1e-4).total,
                assemble(dot(solution.velocity - u, solution.velocity - u) * dx(degree=4)),
            ]
        )
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 2], abs=0.25)
    assert solution.flow_rate(3) == pytest.approx(1, abs=1e-3)
    energy = assemble(dot(grad(solution.pressure), grad(solution.pressure)) * dx)
    assert energy == pytest.approx(3.443380724, rel=1e-3)
    assert solution.budget()[3].share_on_lower == pytest.approx(0.5, abs=1.01 / (2 * n))


def test_widening_symmetric_bounds_enlarges_the_part_where_the_pressure_is_zero():
    mesh = unit_mesh(2, 16)
    x, _ = fd.SpatialCoordinate(mesh)
    cap = fd.Constant(0)
    problem = fdy.DarcyProblem(
        mesh, source=20 * (x - 0.5), boundary={"on_boundary": fdy.FluxBounds(-cap, cap)}
    )
    solver, lengths = fdy.DarcySolver(problem), []
    for value in (0.8, 1.1, 1.5, 5):
        cap.assign(value)
        vanishes = fd.conditional(abs(solver.solve().pressure) < 1e-12, 1, 0)
        lengths.append(assemble(vanishes * fd.ds(degree=0)))
    assert (np.diff(lengths) > 0).all()
    assert lengths[-1] == pytest.approx(4)
