"""The interval is proved for a well with a radius in 2D, and says so where it is not."""

import math

import firedrake as fd
import numpy as np
import pytest
from scipy.special import k0, k1

import firedarcy as fdy
from firedarcy import DarcyProblem, DarcySolver, Pressure, Well, bound_flow_rate

# A square of 1 km acts as a circle with its conformal radius.
REACH = 4000 * math.sqrt(math.pi) / math.gamma(1 / 4) ** 2
CORNER = np.array([500_000.0, 5_800_000.0])


def held(where, radius=0.15, name="town"):
    return Well(name, where, rate=-1e6, limit=-5, radius=radius)


def thiem(radius=0.15, transmissivity=200):
    return 2 * math.pi * transmissivity * 5 / math.log(REACH / radius)


def de_glee(radius=0.15, length=50):
    """With what leaks into the bore itself."""
    x = radius / length
    return math.pi * 200 * 5 * (2 * x * k1(x) / k0(x) + x**2)


def square(cells, corner=(0.0, 0.0)):
    mesh = fd.RectangleMesh(cells, cells, 1000, 1000)
    mesh.coordinates.dat.data[:] += corner
    return mesh


def solved(mesh, *wells, **data):
    data = {"permeability": 200} | (data or {"default_boundary": Pressure(0)})
    return DarcySolver(DarcyProblem(mesh, wells=wells, **data)).solve()


def assert_holds(solution, key, rate, width, caplog):
    caplog.clear()
    low, high = bound_flow_rate(solution, key)
    assert low < rate < high < low + width * abs(rate) and "not guaranteed" not in caplog.text


@pytest.mark.parametrize(("cells", "radius"), [(1, 0.15), (4, 0.05), (7, 0.15), (5, 40.0)])
def test_the_interval_holds_thiems_rate_on_any_mesh(cells, radius, caplog):
    solution = solved(square(cells, CORNER), held(tuple(CORNER + 500), radius))
    assert_holds(solution, "town", thiem(radius), 2e-3, caplog)


def test_the_interval_holds_de_glees_rate_in_cells_wider_than_the_leakage_length(caplog):
    leak = {"everywhere": fdy.GeneralHead(0, 200 / 50**2)}
    solution = solved(square(5), held((500.0, 500.0)), exchange=leak)
    assert_holds(solution, "town", de_glee(), 1e-3, caplog)
    assert_holds(solution, "everywhere", -de_glee(), 1e-3, caplog)


@pytest.mark.parametrize("distance", [0.2, 5.0])
def test_the_interval_holds_the_rate_of_a_well_beside_a_river(distance, caplog):
    mesh = fd.RectangleMesh(6, 12, 3000, 6000)
    solution = solved(mesh, held((distance, 3000.0)), boundary={1: Pressure(0)})
    assert_holds(solution, "town", 2000 * math.pi / math.acosh(distance / 0.15), 0.01, caplog)


def test_the_interval_holds_for_a_bore_in_a_closed_corner_or_between_clay_and_gravel(caplog):
    mesh = fd.RectangleMesh(3, 3, 500, 500)
    solution = solved(mesh, held((0.0, 0.0)), boundary={(2, 4): Pressure(0)})
    assert_holds(solution, "town", thiem() / 4, 1e-3, caplog)
    mesh = square(4)
    rock = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 500, 1e-3, 500)
    solution = solved(mesh, held((500.0, 500.0)), permeability=rock, default_boundary=Pressure(0))
    assert_holds(solution, "town", thiem(transmissivity=(500 + 1e-3) / 2), 1e-3, caplog)


def test_a_side_gives_the_share_that_a_wells_place_dictates(caplog):
    wells = Well("town", (300.0, 400.0), -1000, radius=0.1), Well("all", "everywhere", -200)
    solution = solved(square(4), *wells, boundary={(1, 2): Pressure(0)})
    assert_holds(solution, 2, -1000 * 0.3 - 200 / 2, 1e-4, caplog)


def test_a_run_closes_the_interval_of_a_bore_and_claims_nothing_of_the_energy():
    def problem_on(mesh):
        wells = [held((500.0, 500.0))]
        return DarcyProblem(mesh, permeability=200, default_boundary=Pressure(0), wells=wells)

    run = fdy.adapt(problem_on, square(3), rate="town", relative_tolerance=2e-4)
    for _, estimate in run:
        low, high = estimate.rate_bounds
        assert estimate.guaranteed and low < thiem() < high
        assert estimate.energy_bounds == (-math.inf, math.inf)
    assert run.converged and high - low < 2e-4 * low


@pytest.mark.parametrize("radius", [None, 0.15])
def test_the_gap_is_no_proof_for_a_well_that_does_not_fill_its_cells(radius):
    estimate = fdy.estimate_error(
        solved(square(4), Well("town", (300.0, 400.0), -1, radius=radius))
    )
    assert not estimate.guaranteed and "'town'" in estimate.caveats[0]


def test_a_point_without_a_radius_gets_an_estimate_that_says_so(caplog):
    def problem_on(mesh):
        wells = [Well("town", (300.0, 400.0), rate=-1000)]
        return DarcyProblem(mesh, boundary={(1, 2): Pressure(0)}, wells=wells)

    run = fdy.adapt(problem_on, square(4), rate=2, relative_tolerance=0.05)
    *_, (solution, estimate) = run
    assert not estimate.guaranteed and not run.converged and "without a proof" in caplog.text
    assert_holds(solution, "town", 1000, 1e-12, caplog)
    low, high = bound_flow_rate(solution, 2)
    assert low < -300 < high < low + 15
    assert "not guaranteed" in caplog.text and "a radius" in caplog.text


def test_the_estimate_for_a_screen_allows_for_leakage_within_its_cells(caplog):
    mesh, leak = fd.BoxMesh(5, 5, 1, 1000, 1000, 10), fdy.GeneralHead(0, 20 / 50**2)
    well = held([(400, 400, 0), (400, 400, 10)])
    solution = solved(mesh, well, permeability=20, exchange={"everywhere": leak})
    low, high = bound_flow_rate(solution, "town")
    assert low < de_glee() < high and "not guaranteed" in caplog.text and "screen" in caplog.text


@pytest.mark.parametrize(
    ("more", "data", "reason"),
    [
        ([held((500.2, 500.0), name="twin")], {}, "Two bores"),
        ([held([(100.0, 100.0), (200.0, 100.0)], name="slot")], {}, "screen"),
        ([], {"body_force": [0, -1], "boundary": {4: Pressure(0)}}, "body force"),
    ],
)
def test_a_bore_that_the_proof_does_not_cover_is_named(more, data, reason, caplog):
    bound_flow_rate(solved(square(4), held((500.0, 500.0)), *more, **data), "town")
    assert "not guaranteed" in caplog.text and reason in caplog.text


def test_a_saved_solution_claims_no_proof_for_its_bores(tmp_path, caplog):
    fdy.save_solution(solved(square(4), held((500.0, 500.0))), tmp_path / "well.npz")
    low, high = bound_flow_rate(fdy.load_solution(tmp_path / "well.npz"), "town")
    assert low < thiem() < high and "not guaranteed" in caplog.text and "saved" in caplog.text
