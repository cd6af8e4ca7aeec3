"""The displacement against closed forms and manufactured solutions."""

import firedrake as fd
import numpy as np
import pytest
from scipy.special import erfc

from firedarcy import Dispersion, Fluid, Flux, MiscibleDisplacement, Pressure, Well
from tests.transport_support import STEP, five_spot, last, value_range

DISPERSION = Dispersion(molecular=0.002, longitudinal=0.02, transverse=0.004)


def rates(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def l2_error(function, exact):
    """The error against a NumPy function of the coordinates, sampled at cubic nodes."""
    mesh = function.function_space().mesh()
    points = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 3)).interpolate(mesh.coordinates)
    reference = fd.Function(fd.FunctionSpace(mesh, "DG", 3))
    reference.dat.data[:] = exact(*points.dat.data_ro.T)
    return fd.norm(function - reference)


def column_error(n, steps, degree):
    flux, porosity, length, width, time = 0.5, 0.25, 2, 4 / n, 0.25
    model = MiscibleDisplacement(
        fd.RectangleMesh(n, 2, length, width),
        porosity=porosity,
        dispersion=DISPERSION,
        boundary={1: Flux(-flux), 2: Pressure(0)},
        inflow_concentration={1: 1},
        degree=degree,
    )
    state = last(model.run(time_step=time / steps, end_time=time))
    assert state.budget().injected == pytest.approx(flux * width * time, rel=1e-12)

    def exact(x, y):
        v, d = flux / porosity, (DISPERSION.molecular + DISPERSION.longitudinal * flux) / porosity
        a, b = (x - v * time) / np.sqrt(4 * d * time), (x + v * time) / np.sqrt(4 * d * time)
        tail = (1 + v * x / d + v**2 * time / d) * np.exp(v * x / d) * erfc(b)
        return erfc(a) / 2 + np.sqrt(v**2 * time / (np.pi * d)) * np.exp(-(a**2)) - tail / 2

    return l2_error(state.concentration, exact) / np.sqrt(width)


def test_column_with_a_third_type_inlet_converges_at_second_order():
    errors = [column_error(n, n**2 // 32, degree=1) for n in (32, 64)]
    assert rates(errors)[-1] > 1.8
    assert errors[-1] < 1e-2  # implicit Euler's own diffusion is still 8% of the true one


def test_column_converges_at_first_order_with_degree_0():
    errors = [column_error(n, n // 4, degree=0) for n in (128, 256)]
    assert rates(errors)[-1] > 0.85
    assert errors[-1] < 2e-2


def manufactured_error(n, steps, degree):
    """The viscosity varies fourfold, and the concentration ends on both of its bounds."""
    mesh, clock, end = fd.UnitSquareMesh(n, n), fd.Constant(0), 0.25
    x, y = fd.SpatialCoordinate(mesh)
    time = fd.variable(clock)
    c = (0.5 + 2 * time) * (fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2
    pressure, porosity = -x - y / 2, 0.2 + x / 10
    u = -fd.grad(pressure) * (c + (1 - c) * 4**-0.25) ** 4
    speed = fd.sqrt(fd.dot(u, u))
    tensor = (DISPERSION.molecular + DISPERSION.transverse * speed) * fd.Identity(2)
    tensor += (DISPERSION.longitudinal - DISPERSION.transverse) * fd.outer(u, u) / speed
    withdrawn = fd.max_value(-fd.div(u), 0) * c
    model = MiscibleDisplacement(
        mesh,
        porosity=porosity,
        resident=Fluid(viscosity=4),
        solvent=Fluid(viscosity=1),
        dispersion=DISPERSION,
        source=fd.div(u),
        solute_source=porosity * fd.diff(c, time) + fd.div(u * c - tensor * fd.grad(c)) + withdrawn,
        boundary={"on_boundary": Pressure(pressure)},
        initial=c,
        time=clock,
        degree=degree,
    )
    state = last(model.run(time_step=end / steps, end_time=end))
    velocity_error = fd.assemble((state.flow.velocity - u) ** 2 * fd.dx(degree=4)) ** 0.5
    exact = lambda x, y: (np.sin(np.pi * x) * np.sin(np.pi * y)) ** 2  # noqa: E731
    return l2_error(state.concentration, exact), velocity_error


def test_manufactured_solution_with_variable_viscosity_converges_at_second_order():
    errors = [manufactured_error(n, n**2 // 32, degree=1) for n in (16, 32)]
    concentration, velocity = np.transpose(errors)
    assert rates(concentration)[-1] > 1.8
    assert rates(velocity)[-1] > 0.9
    assert concentration[-1] < 5e-3


def test_manufactured_solution_converges_at_first_order_with_degree_0():
    concentration = [manufactured_error(n, n // 4, degree=0)[0] for n in (32, 64)]
    assert rates(concentration)[-1] > 0.85
    assert concentration[-1] < 3e-2


def test_degree_0_diffuses_at_the_true_rate_on_skewed_cells():
    """A two-point flux would miss the decay by a share that no refinement reduces."""
    mesh = fd.UnitSquareMesh(16, 48)
    mode = fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0])
    model = MiscibleDisplacement(
        mesh, porosity=0.5, dispersion=Dispersion(molecular=1), initial=(1 + mode) / 2, degree=0
    )
    state = last(model.run(time_step=0.05, end_time=0.05))
    amplitude = 4 * fd.assemble(state.concentration * mode * fd.dx)
    assert amplitude == pytest.approx(1 / (1 + np.pi**2 * 0.05 / 0.5), rel=5e-3)


def test_correction_keeps_the_rate_at_courant_numbers_in_the_hundreds():
    """Steady oblique stripes, whose crests and troughs lie on the bounds."""

    def run(n, bounded):
        mesh = fd.UnitSquareMesh(n, n)
        x, y = fd.SpatialCoordinate(mesh)
        stripes = fd.sin(5 * (y - 0.4 * x)) ** 2
        model = MiscibleDisplacement(
            mesh,
            porosity=1,
            boundary={"on_boundary": Pressure(-x - 0.4 * y)},
            inflow_concentration=stripes,
            initial=stripes,
            bounded=bounded,
        )
        c = last(model.run(time_step=10, end_time=30)).concentration
        return l2_error(c, lambda x, y: np.sin(5 * (y - 0.4 * x)) ** 2), *value_range(c)

    corrected, plain = ([run(n, bounded) for n in (16, 32, 64)] for bounded in (True, False))
    errors = [error for error, _, _ in corrected]
    assert all(low < 0 and high > 1 for _, low, high in plain)
    assert all(low >= 0 and high <= 1 for _, low, high in corrected)
    assert rates(errors).min() > 1.9
    assert errors[-1] < 1.5 * plain[-1][0]


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("degree", [0, 1])
def test_constant_concentration_stays_constant_to_round_off(degree, bounded):
    mesh = fd.UnitSquareMesh(12, 12)
    x, y = fd.SpatialCoordinate(mesh)
    model = five_spot(
        mesh,
        wells=[Well("in", x < 0.25, rate=1, concentration=0.3), Well("out", y > 0.75, rate=-2)],
        boundary={2: Pressure(y)},
        source=-0.5,
        initial=0.3,
        inflow_concentration=0.3,
        degree=degree,
        bounded=bounded,
    )
    for state in model.run(time_step=STEP, end_time=3 * STEP):
        assert value_range(state.concentration) == pytest.approx((0.3, 0.3), abs=1e-13, rel=0)


@pytest.mark.parametrize("density", [0.5, 1, 1.5])
def test_a_heavier_fluid_sinks_and_a_lighter_one_rises(density):
    """A disc in an unbounded medium moves at half of k (rho_s - rho_o) g / (mu porosity)."""
    mesh = fd.UnitSquareMesh(40, 40, diagonal="crossed")
    x, y = fd.SpatialCoordinate(mesh)
    model = MiscibleDisplacement(
        mesh,
        porosity=0.5,
        resident=Fluid(viscosity=2, density=1),
        solvent=Fluid(viscosity=2, density=density),
        gravity=(0, -10),
        initial=fd.conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.01, 1, 0),
    )
    c = last(model.run(time_step=0.002, end_time=0.004)).concentration
    speed = (fd.assemble(c * y * fd.dx) / fd.assemble(c * fd.dx) - 0.5) / 0.004
    assert speed == pytest.approx(-(density - 1) * 10 / (2 * 0.5) / 2, rel=0.15, abs=1e-9)
