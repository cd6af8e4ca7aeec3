"""Wells against Thiem's formula and other closed forms."""

import firedrake as fd
import numpy as np
import pytest
from scipy.special import k0

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    InfeasibleProblemError,
    InvalidProblemError,
    Pressure,
    Well,
)
from tests.runs_support import block

TRANSMISSIVITY, THICKNESS, BORE = 200, 20, 0.15
SIDES = (1, 2, 3, 4)


def solve(mesh, well, head, **data):
    """The solution with this head on the sides of a block."""
    data.setdefault("permeability", TRANSMISSIVITY / THICKNESS ** (mesh.geometric_dimension - 2))
    problem = DarcyProblem(mesh, boundary={SIDES: Pressure(head)}, wells=[well], **data)
    return DarcySolver(problem).solve()


def thiem(mesh, centre, radius=BORE, rate=1000):
    """The head around a well that gives this rate at a head of 35."""
    x, centre = fd.SpatialCoordinate(mesh), fd.Constant(centre)
    squared = ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / fd.Constant(radius**2)
    return 35 + fd.Constant(rate / (4 * np.pi * TRANSMISSIVITY)) * fd.ln(squared)


def through(mesh, centre):
    """The place of a well that is open to the whole thickness."""
    return centre if mesh.geometric_dimension == 2 else [(*centre, THICKNESS), (*centre, 0)]


@pytest.mark.parametrize("dimension", [2, 3])
def test_thiems_well_at_its_limit_gives_its_rate_and_its_heads_at_second_order(dimension):
    points = np.random.default_rng(0).uniform(0, [1000, 1000, THICKNESS], (500, 3))[:, :dimension]
    distances, errors = np.hypot(*(points[:, :2] - 500).T), []
    for n in (8, 16):
        mesh = block(dimension, n)
        well = Well("w", through(mesh, (500.0, 500.0)), -2000, limit=35, radius=BORE)
        solution = solve(mesh, well, thiem(mesh, (500, 500)))
        row = solution.budget()["w"]
        assert (row.asked, row.at_limit, row.pressure) == (-2000, True, pytest.approx(35, 1e-12))
        assert -row.delivered == solution.flow_rate("w") == pytest.approx(1000, rel=1e-3)
        exact = 35 + 1000 / (2 * np.pi * TRANSMISSIVITY) * np.log(distances / BORE)
        errors.append(
            np.sqrt(np.mean((solution.pressure_at(points) - exact)[distances > 300] ** 2))
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_rate_of_a_spread_well_at_its_limit_converges_at_second_order(dimension):
    """A sink exp(-r²/a²) has, as its own mean, Thiem's head at r² = 2 a² exp(-γ)."""
    errors = []
    for n in (8, 16):
        mesh = block(dimension, n)
        x = fd.SpatialCoordinate(mesh)
        well = Well("w", fd.exp(-((x[0] - 470) ** 2 + (x[1] - 515) ** 2) / 120**2), -2000, limit=35)
        head = thiem(mesh, (470, 515), 120 * np.sqrt(2 / np.exp(np.euler_gamma)))
        errors.append(abs(solve(mesh, well, head).flow_rate("w") / 1000 - 1))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert errors[1] < 0.02


@pytest.mark.parametrize(("dimension", "n"), [(2, 8), (2, 16), (2, 64), (3, 4), (3, 8)])
def test_the_drawdown_of_a_well_with_a_radius_does_not_depend_on_the_mesh(dimension, n):
    mesh = block(dimension, n)
    for centre, radius in [((470.0, 515.0), BORE), ((562.5, 500.0), BORE), ((470.0, 515.0), 20)]:
        well = Well("w", through(mesh, centre), -1000, radius=radius)
        pressure = solve(mesh, well, thiem(mesh, centre, radius)).budget()["w"].pressure
        drawdown = 1000 / (2 * np.pi * TRANSMISSIVITY) * np.log(500 / radius)
        assert pressure == pytest.approx(35, abs=0.005 * drawdown)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_well_gives_its_rate_then_less_then_nothing_and_never_reverses(sign):
    mesh, limit = block(2), fd.Constant(0)
    well = Well("w", (500.0, 500.0), sign * 1500, limit=limit, radius=BORE)
    head = thiem(mesh, (500, 500), rate=-sign * 1000)
    rise = sign * 1000 / (2 * np.pi * TRANSMISSIVITY) * np.log(540 / BORE)  # about
    rows = []
    for level in (35 + 100 * sign, 35, 35 - 2 * rise):
        limit.assign(level)
        rows.append(solve(mesh, well, head).budget()["w"])
    assert [row.delivered for row in rows] == pytest.approx([sign * 1500, sign * 1000, 0], 1e-3)
    assert [row.at_limit for row in rows] == [False, True, True]


def test_a_screen_takes_its_water_from_the_layers_that_conduct():
    mesh = fd.BoxMesh(8, 8, 4, 1000, 1000, THICKNESS)
    layers, z = np.array([30, 1e-5, 10, 1e-5]), fd.SpatialCoordinate(mesh)[2]
    space = fd.FunctionSpace(mesh, "DG", 0)
    layer = (fd.Function(space).interpolate(z).dat.data_ro // 5).astype(int)
    well = Well("w", through(mesh, (470.0, 515.0)), -1000, radius=BORE)
    rock = fd.Function(space, val=layers[layer])
    solution = solve(mesh, well, thiem(mesh, (470, 515)), permeability=rock)
    taken = -fd.assemble(fd.div(solution.velocity) * fd.TestFunction(space) * fd.dx).dat.data_ro
    assert np.bincount(layer, taken) == pytest.approx(1000 * layers / layers.sum(), 1e-3, 1e-3)
    assert solution.budget()["w"].pressure == pytest.approx(35, abs=0.02)


def test_an_idle_screen_carries_water_between_two_aquifers():
    mesh = fd.BoxMesh(8, 8, 4, 1000, 1000, THICKNESS)
    z, space = fd.SpatialCoordinate(mesh)[2], fd.FunctionSpace(mesh, "DG", 0)
    upper = fd.Function(space).interpolate(fd.conditional(z > 10, 1, 0))
    rock = fd.Function(space).interpolate(fd.conditional(abs(z - 10) < 5, 1e-9, TRANSMISSIVITY / 5))
    head = 35 + (2 * upper - 1) * (thiem(mesh, (500, 500)) - 35)
    well = Well("w", through(mesh, (500.0, 500.0)), 0, radius=BORE)
    solution = solve(mesh, well, head, permeability=rock)
    assert solution.flow_rate("w") == 0
    assert -fd.assemble(upper * fd.div(solution.velocity) * fd.dx) == pytest.approx(1000, rel=3e-3)


@pytest.mark.parametrize("anisotropy", [1, 0.01])
def test_a_partly_penetrating_screen_has_the_extra_drawdown_of_the_series(anisotropy):
    """The series is for an even inflow along the upper half. An even head differs by about 1%."""
    mesh, waves = fd.BoxMesh(8, 8, 4, 2000, 2000, THICKNESS), np.arange(1, 20_000) * np.pi / 20
    weights = (np.sin(10 * waves) / (10 * waves)) ** 2
    skin = 2 * np.sum(weights * k0(BORE * waves * np.sqrt(anisotropy)))
    well = Well("w", [(970, 1015, 20), (970, 1015, 10)], -1000, radius=BORE)
    rock = np.diag([10, 10, 10 * anisotropy])
    pressure = solve(mesh, well, thiem(mesh, (970, 1015)), permeability=rock).budget()["w"].pressure
    unit = 1000 / (2 * np.pi * TRANSMISSIVITY)
    assert (35 - pressure) / unit == pytest.approx(skin, abs=0.02 * (skin + np.log(1000 / BORE)))


def test_under_gravity_the_limit_is_the_pressure_at_the_first_end_of_the_screen():
    mesh, weight, viscosity = block(3, 4), 9810, 1e-3
    head, z = thiem(mesh, (500, 500)), fd.SpatialCoordinate(mesh)[2]
    where = through(mesh, (500.0, 500.0))
    expected = solve(mesh, Well("w", where, -2000, limit=35, radius=BORE), head).flow_rate("w")
    rock = {"permeability": 10 / 86400 * viscosity / weight, "viscosity": viscosity}
    well = Well("w", where, -1, limit=weight * (35 - THICKNESS), radius=BORE)
    solution = solve(mesh, well, weight * (head - z), body_force=[0, 0, -weight], **rock)
    assert solution.flow_rate("w") * 86400 == pytest.approx(expected, rel=1e-8)


def test_in_a_closed_aquifer_a_well_with_a_limit_takes_the_recharge_and_one_without_is_refused():
    def solved(limit):
        wells = [Well("town", (300.0, 400.0), -2000, limit=limit, radius=BORE)]
        return DarcySolver(DarcyProblem(block(2), source=1e-3, wells=wells)).solve()

    assert solved(10).flow_rate("town") == pytest.approx(1000)
    with pytest.raises(InfeasibleProblemError, match="'town' .* or a well a limit"):
        solved(None)


def test_a_setting_that_turns_bad_between_solves_is_refused_by_name():
    limit = fd.Constant(1)
    wells = [Well("town", (300.0, 400.0), -1, limit=limit)]
    solver = DarcySolver(DarcyProblem(block(2), boundary={1: Pressure(5)}, wells=wells))
    limit.assign(np.nan)
    with pytest.raises(InvalidProblemError, match="The limit of well 'town' must be a finite"):
        solver.solve()
