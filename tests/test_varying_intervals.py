"""The bounds hold, and close, where the rock and the laws vary within cells."""

import math
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import firedarcy as fdy
from firedarcy import DarcyProblem, DarcySolver, Pressure, bound_flow_rate
from tests.support import unit_mesh

NUMBERS = SimpleNamespace(exp=math.exp, sin=math.sin, max_value=max, conditional=np.where)
# Each gives a conductivity, and the width of its interval on 8 cells along the flow, in 2D and 3D.
ROCKS = {
    "linear": (lambda x, _: 1 + 4 * x, (2e-4, 2e-4)),
    "smooth": (lambda x, m: m.exp(m.sin(3 * x)), (0.05, 0.1)),
    "kinked": (lambda x, m: 1 + m.max_value(x - 0.4, 0), (0.02, 0.03)),
    "cut": (lambda x, m: m.conditional(x < 0.4, 1, 2), (0.35, 0.35)),
}
# Each gives a law, and its flux at a head p.
LAWS = {
    "a river on its own bed": lambda x, m: river(1 + x / 2, 0.2 + x, 4),
    "a bed whose leakance varies": lambda x, m: river(1 + x / 2, 0.2 + x, 2 + 3 * x),
    "a drain at the ground": lambda x, m: drain(0.3 + m.sin(3 * x) / 4, 20),
    "a drain that fades out": lambda x, m: drain(-0.5, 9 * m.max_value(x - 0.4, 0)),
    "evaporation": lambda x, m: (
        fdy.Evapotranspiration(0.6, rate=1 + x, depth=0.5),
        lambda p: (1 + x) * np.clip((p - 0.1) / 0.5, 0, 1),
    ),
}


def river(stage, bottom, leakance):
    return fdy.River(stage, bottom, leakance), lambda p: leakance * (max(p, bottom) - stage)


def drain(level, leakance):
    return fdy.Drain(level, leakance), lambda p: leakance * max(p - level, 0)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name", ROCKS)
def test_the_bounds_hold_the_harmonic_mean_of_a_varying_conductivity(name, dimension):
    (rock, widths), mesh = ROCKS[name], unit_mesh(dimension, 8)
    x, y, *_ = fd.SpatialCoordinate(mesh)
    permeability = rock(x, fd)
    if dimension == 3:
        permeability = fd.diag(fd.as_vector([permeability, 1 + y, 0.1]))
    rate = 1 / quad(lambda x: 1 / rock(x, NUMBERS), 0, 1, points=[0.4])[0]
    ends = {1: Pressure(1), 2: Pressure(0)}
    solution = DarcySolver(DarcyProblem(mesh, permeability=permeability, boundary=ends)).solve()
    low, high = bound_flow_rate(solution, 2)
    assert low < rate < high < low + widths[dimension - 2] * rate
    estimate = fdy.estimate_error(solution)
    lower, upper = estimate.energy_bounds
    assert estimate.guaranteed and lower < rate / 2 < upper < lower + rate / 2
    error = math.sqrt(fd.assemble((solution.velocity[0] - rate) ** 2 / rock(x, fd) * fd.dx) / rate)
    assert error < estimate.relative_error


def test_the_interval_of_a_continuous_raster_closes_at_fourth_order():
    widths = []
    for size in (8, 16):
        mesh = unit_mesh(2, size)
        raster = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        raster.interpolate(1 + fd.SpatialCoordinate(mesh)[0])
        problem = DarcyProblem(mesh, permeability=raster, boundary={1: Pressure(1), 2: Pressure(0)})
        low, high = bound_flow_rate(DarcySolver(problem).solve(), 2)
        assert low < 1 / math.log(2) < high
        widths.append(high - low)
    assert widths[1] < widths[0] / 12


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name", LAWS)
def test_the_interval_of_a_varying_law_holds_the_rate_that_shooting_gives(name, dimension):
    def shot(inflow):
        def slopes(x, state):
            return -state[1], -LAWS[name](x, NUMBERS)[1](state[0])

        return solve_ivp(slopes, (0, 1), (1, inflow), rtol=1e-10, atol=1e-12).y[:, -1]

    def problem_on(mesh):
        law = LAWS[name](fd.SpatialCoordinate(mesh)[0], fd)[0]
        ends = {1: Pressure(1), 2: Pressure(0)}
        return DarcyProblem(mesh, boundary=ends, exchange={"everywhere": law})

    inflow = brentq(lambda inflow: shot(inflow)[0], -9, 9)
    rate, width = inflow - shot(inflow)[1], 0.01 if dimension == 2 else 0.3
    run = fdy.adapt(
        problem_on,
        unit_mesh(dimension, 4),
        rate="everywhere",
        relative_tolerance=width,
        max_cells=20_000,
    )
    for _, estimate in run:
        assert estimate.rate_bounds[0] < rate < estimate.rate_bounds[1]
    assert run.converged


def test_a_river_that_is_perched_on_a_line_loses_what_its_bed_lets_through():
    mesh = fd.RectangleMesh(10, 4, 2000, 1000)
    fdy.name_interface(mesh, "river", lambda x, y: abs(y - 500) < 1)
    x, y = fd.SpatialCoordinate(mesh)
    # The two banks differ, and their mean is 2.
    bed = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(y < 500, 1, 3))
    river = fdy.River(30 + x / 1000, 29 + x / 900, bed)
    problem = DarcyProblem(
        mesh, permeability=900, boundary={1: Pressure(0)}, exchange={"river": river}
    )
    low, high = bound_flow_rate(DarcySolver(problem).solve(), "river")
    assert low <= -2 * 2000 * (1 - 1 / 9) <= high < low + 4


def test_a_raster_of_leakance_with_zeros_keeps_its_interval_on_finer_meshes():
    first = fd.RectangleMesh(6, 3, 3000, 1000)
    first.coordinates.dat.data[:] += [500_000, 5_800_000]
    raster = fd.Function(fd.FunctionSpace(first, "CG", 1))
    raster.interpolate(fd.max_value(fd.SpatialCoordinate(first)[0] - 502_000, 0) * 1e-6)

    def problem_on(mesh):
        marsh = {"everywhere": fdy.Drain(0, fdy.transfer_function(raster, mesh))}
        return DarcyProblem(mesh, permeability=100, boundary={1: Pressure(1)}, exchange=marsh)

    # In the marsh p'' = 1e-8 s p, where s is the distance from its edge.
    head, slope = solve_ivp(
        lambda s, p: (p[1], 1e-8 * s * p[0]), (1000, 0), (1, 0), rtol=1e-10, atol=1e-14
    ).y[:, -1]
    rate = -slope * 100 * 1000 / (head - 2000 * slope)
    run = fdy.adapt(problem_on, first, rate="everywhere", relative_tolerance=0.02)
    for _, estimate in run:
        assert estimate.rate_bounds[0] < rate < estimate.rate_bounds[1]
    assert run.converged
