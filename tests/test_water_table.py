"""The water table against exact solutions, and against the confined solver."""

import firedrake as fd
import numpy as np
import pytest

import firedarcy as dy
from firedarcy.mesh import geometry_of
from tests.unconfined_problems import dam, valley


def solve(mesh, **data):
    return dy.DarcySolver(dy.DarcyProblem(mesh, **data)).solve()


def midpoints(mesh):
    """The midpoint of each facet of each cell, coordinate by coordinate."""
    geometry = geometry_of(mesh)
    return np.moveaxis(geometry.centroids[:, None] + geometry.facet_offsets(), -1, 0)


def heads(solution):
    return geometry_of(solution.mesh).facet_values(solution.pressure)


def assert_conserves(solution, tolerance=1e-11):
    budget = solution.budget()
    assert abs(budget.imbalance) <= tolerance * budget.throughput


@pytest.fixture(scope="module")
def strip():
    return fd.RectangleMesh(50, 2, 1000, 40)


@pytest.mark.parametrize("datum", [0, 1500])
@pytest.mark.parametrize("conductivity", [20, 1e-9])
def test_flow_between_two_canals_has_dupuits_parabola(strip, datum, conductivity):
    solution = solve(
        strip,
        permeability=conductivity,
        boundary={1: dy.Pressure(datum + 12), 2: dy.Pressure(datum + 3)},
        water_table=dy.WaterTable(datum, datum + 50),
    )
    x, _ = midpoints(strip)
    assert heads(solution) - datum == pytest.approx(np.sqrt(144 - 135 * x / 1000), abs=1e-7)
    assert solution.flow_rate(2) == pytest.approx(conductivity * 135 / 2000 * 40, rel=1e-10, abs=0)


def test_recharge_raises_dupuits_ellipse(strip):
    solution = solve(
        strip,
        permeability=5,
        source=1e-3,
        boundary={(1, 2): dy.Pressure(4)},
        water_table=dy.WaterTable(0, 50),
    )
    x, _ = midpoints(strip)
    chord = 2e-4 * 10**2  # how far a straight line across a cell 20 m wide misses the parabola h²
    assert np.abs(heads(solution) ** 2 - (16 + 2e-4 * x * (1000 - x))).max() <= chord + 1e-9
    assert_conserves(solution)


def test_an_aquifer_that_is_confined_in_part_passes_girinskiis_discharge(strip):
    boundary = {1: dy.Pressure(25), 2: dy.Pressure(4)}
    solution = solve(strip, boundary=boundary, water_table=dy.WaterTable(0, 10))
    assert solution.flow_rate(2) == pytest.approx((10 * 25 - 50 - 8) / 1000 * 40, rel=1e-10)


def test_the_valley_agrees_with_modflow():
    """The limits of MODFLOW 6.8.1 on three grids, which are good to 0.02%."""
    solution = dy.DarcySolver(valley(60)).solve()
    rates = [solution.flow_rate(key) for key in ("wetland", "river", 1, "meadow")]
    assert rates == pytest.approx([1222.42, -1615.34, 3403.66, 4313.82], rel=0.01)
    assert (solution.saturated_fraction.dat.data_ro < 1e-6).sum() > 50  # the knoll
    assert_conserves(solution)


@pytest.mark.parametrize(
    ("length", "tailwater", "exit_point"), [(2 / 3, 1 / 6, 0.529413), (1 / 2, 1 / 2, 0.662382)]
)
def test_a_rectangular_dam_has_charnys_discharge_and_its_seepage_face(
    length, tailwater, exit_point
):
    """The face's top is from Polubarinova-Kochina's integrals."""
    n = 36
    mesh = fd.RectangleMesh(round(n * length), n, length, 1)
    solution = dy.DarcySolver(dam(mesh, tailwater)).solve()
    assert solution.flow_rate(2) == pytest.approx((1 - tailwater**2) / (2 * length), rel=0.005)
    geometry = geometry_of(mesh)
    seeping = geometry.boundary_values(solution.boundary_flux) > 1e-9
    top = geometry.boundary.midpoints[seeping, 1].max()  # the law acts at midpoints
    assert top == pytest.approx(exit_point, abs=2 / n)
    assert_conserves(solution)
