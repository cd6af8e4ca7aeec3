"""The continuous energies obey the error identity of the duality theory."""

import math

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    Barrier,
    DarcyProblem,
    DarcySolver,
    Drain,
    FluxBounds,
    GeneralHead,
    InvalidProblemError,
    Pressure,
    Well,
    dual_convexity,
    dual_energy,
    estimate_error,
    gap,
    name_interface,
    primal_convexity,
    primal_energy,
)
from tests.support import unit_mesh


def manufactured(mesh):
    """A problem with a tensor, a body force and every branch of the law, and its solution.

    The pressure is quadratic, and u = (3/2 - 3 x, y - 1, 0) has a constant flux on each side.
    """
    d = mesh.geometric_dimension
    x, y, *_ = fd.SpatialCoordinate(mesh)
    tensor = np.diag([3.0, 1.0, 2.0][:d])
    force = np.array([0.5, -1.0, 0.0][:d])
    pressure = (x * x - y * y) / 2
    boundary = {
        1: FluxBounds(lower=-1.5, upper=-1.4, pressure=0.001),
        2: FluxBounds(lower=-1.5, pressure=0.501),
        3: FluxBounds(lower=0.9, upper=1, pressure=-0.01, resistance=0.01),
        4: FluxBounds(upper=0, pressure=-0.5 + x / 100 - 0.01),
    }
    problem = DarcyProblem(
        mesh, permeability=tensor, source=-2, body_force=force, boundary=boundary
    )
    # D(u): -½ (1/4 + 1/3) + (b, u) - ∫ p_ext g + r g²/2.
    energy = -7 / 24 + 0.5 + 1.5 * 0.001 + 1.5 * 0.501 + 0.01 - 0.005
    return problem, pressure, energy


def test_the_gap_is_the_total_error_to_rounding():
    mesh = unit_mesh(2, 3)
    problem, exact, energy = manufactured(mesh)
    exact = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(exact)
    solution = DarcySolver(problem).solve()
    estimate = estimate_error(solution, averaging="plain")
    pressure, velocity, options = estimate.pressure, solution.velocity, {"degree": 2}

    primal = primal_convexity(problem, pressure, exact_pressure=exact, **options)
    dual = dual_convexity(problem, velocity, exact_pressure=exact, **options)
    parts = gap(problem, pressure, velocity, **options)
    assert estimate.boundary_gap > 1e-6 and dual > 1e-6
    # Compiled forms tabulate their basis functions to about 14 digits.
    assert primal + dual == pytest.approx(estimate.gap, abs=1e-12)
    assert estimate.energy_bounds == pytest.approx((energy - dual, energy + primal), abs=1e-11)
    assert parts.darcy == pytest.approx(estimate.darcy_gap, abs=1e-12)
    assert parts.boundary == pytest.approx(estimate.boundary_gap, abs=1e-12)
    assert primal_energy(problem, pressure, **options) == pytest.approx(energy + primal, abs=1e-12)
    assert dual_energy(problem, velocity, **options) == pytest.approx(energy - dual, abs=1e-12)


def test_the_upper_bound_is_the_primal_energy_in_three_dimensions():
    problem, exact, energy = manufactured(unit_mesh(3, 3))
    estimate = estimate_error(DarcySolver(problem).solve(), averaging="plain")
    upper = primal_energy(problem, estimate.pressure, degree=2)
    error = fd.grad(estimate.pressure - exact)
    darcy = fd.assemble((3 * error[0] ** 2 + error[1] ** 2 + 2 * error[2] ** 2) / 2 * fd.dx)
    assert estimate.energy_bounds[1] == pytest.approx(upper, abs=1e-11)
    assert estimate.energy_bounds[0] < energy < upper - darcy


def test_a_full_tensor_gives_the_same_gap_in_arrays_and_in_forms():
    mesh = unit_mesh(2, 3)
    bounds = FluxBounds(lower=-0.1, upper=0.6, resistance=0.05)
    tensor = [[2.0, 0.9], [0.9, 1.0]]
    problem = DarcyProblem(
        mesh, permeability=tensor, source=1, body_force=[0.2, -0.1], default_boundary=bounds
    )
    solution = DarcySolver(problem).solve()
    estimate = estimate_error(solution)
    energies = (
        dual_energy(problem, solution.velocity, degree=2),
        primal_energy(problem, estimate.pressure, degree=2),
    )
    assert energies == pytest.approx(estimate.energy_bounds, abs=1e-12)


def test_the_data_enter_as_given_and_not_by_their_means():
    # p = x² with K = 1 + x has u = -2x (1 + x), and the energy 7/6 + 5/3.
    mesh = unit_mesh(2, 2)
    x, _ = fd.SpatialCoordinate(mesh)
    problem = DarcyProblem(
        mesh, permeability=1 + x, source=-2 - 4 * x, default_boundary=Pressure(x * x)
    )
    assert primal_energy(problem, x * x, degree=4) == pytest.approx(17 / 6, rel=1e-13)
    assert dual_energy(problem, [-2 * x * (1 + x), 0], degree=4) == pytest.approx(17 / 6, rel=1e-13)


def test_fields_that_are_not_admissible_have_infinite_energy():
    mesh = unit_mesh(2, 3)
    problem = manufactured(mesh)[0]
    solution = DarcySolver(problem).solve()
    pressure, velocity = estimate_error(solution).pressure, solution.velocity
    assert primal_energy(problem, pressure.assign(pressure + 1), degree=2) == math.inf
    assert dual_energy(problem, velocity.assign(1.001 * velocity), degree=2) == -math.inf
    with pytest.raises(InvalidProblemError, match="jumps between cells"):
        primal_energy(problem, solution.pressure)


def test_the_energies_of_every_kind_of_site_are_the_bounds_of_the_estimate():
    mesh = unit_mesh(2, 4)
    name_interface(mesh, "wall", lambda x, y: np.isclose(x, 0.5) & (y < 0.76))
    name_interface(mesh, "ditch", lambda x, y: np.isclose(y, 0.5))
    problem = DarcyProblem(
        mesh,
        source=1,
        boundary={1: Pressure(1), 2: [Drain(0, capacity=0.1), GeneralHead(0, 1)]},
        exchange={"everywhere": Drain(0.7, leakance=9, capacity=2), "ditch": Drain(0.6, 2)},
        wells=[
            Well("town", (0.8, 0.1), rate=-1, limit=0.1, radius=0.01),
            Well("farm", "everywhere", rate=0.2, limit=0.6),
        ],
        interfaces={"wall": Barrier(resistance=0.5, capacity=0.3)},
    )
    solution = DarcySolver(problem).solve()
    estimate = estimate_error(solution)
    lower, upper = estimate.energy_bounds
    parts = gap(problem, estimate.pressure, solution, degree=2)
    primal = primal_energy(problem, estimate.pressure, degree=2)
    assert dual_energy(problem, solution, degree=2) == pytest.approx(lower, abs=1e-11)
    assert parts.darcy == pytest.approx(estimate.darcy_gap, abs=1e-12)
    assert parts.total == pytest.approx(primal - lower, abs=1e-11)
    # Here the well gets its best pressure, which the estimate has only nearly.
    assert upper - 1e-3 * estimate.gap < primal <= upper
    with pytest.raises(InvalidProblemError, match="Pass a solution"):
        dual_energy(problem, solution.velocity)


def test_a_velocity_tells_the_flux_of_laws_that_do_not_overlap():
    # p falls with slope 1 to a drain on x = 1/4, with slope 1/2 beyond, and by 1 at x = 1/2.
    mesh = unit_mesh(2, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    name_interface(mesh, "ditch", lambda x, y: np.isclose(x, 0.25))
    name_interface(mesh, "wall", lambda x, y: np.isclose(x, 0.5))
    problem = DarcyProblem(
        mesh,
        source=1,
        boundary={1: Pressure(2), 2: Pressure(0.375)},
        exchange={"ditch": Drain(1.25, leakance=1), "everywhere": Drain(0, capacity=1)},
        interfaces={"wall": Barrier(resistance=2)},
    )
    cells = fd.FunctionSpace(mesh, "DG", 0)
    west, east = (
        fd.Function(cells).interpolate(fd.conditional(c, 1, 0)) for c in (x < 0.25, x > 0.5)
    )
    pressure = west * (2 - x) + (1 - west) * (1.875 - x / 2) - east
    velocity = fd.as_vector([(1 + west) / 2, 0])
    energy = -(1 / 4 + 3 / 16) / 2 + 2 - 0.375 / 2 - (1.25 / 2 + 1 / 8) - 1 / 4
    assert primal_energy(problem, pressure, degree=2) == pytest.approx(energy, rel=1e-12)
    assert dual_energy(problem, velocity, degree=2) == pytest.approx(energy, rel=1e-12)
    assert dual_energy(problem, fd.as_vector([1 - west / 2, 0]), degree=2) == -math.inf
