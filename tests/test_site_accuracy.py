"""Each kind of site against an exact solution, on a strip 2 km long in map coordinates."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import brentq

import firedarcy as fdy

WEST, LENGTH, WIDTH, K = 5e5, 2000.0, 300.0, 40.0
pytestmark = pytest.mark.parametrize("dimension", [2, 3])


def strip(dimension, n):
    """The mesh, with cells that are not similar to each other, and the area of its section."""
    if dimension == 2:
        mesh = fd.RectangleMesh(n, n // 4, LENGTH, WIDTH)
    else:
        mesh = fd.BoxMesh(n, n // 8, n // 8, LENGTH, WIDTH, 20)
    points = mesh.coordinates.dat.data
    points[:, 0] += 60 * np.sin(2 * np.pi * points[:, 0] / LENGTH) * points[:, 1] / WIDTH + WEST
    fdy.name_region(mesh, "all", lambda x, *_: x > 0)
    fdy.name_interface(mesh, "middle", lambda x, *_: abs(x - WEST - LENGTH / 2) < 1e-3)
    return mesh, WIDTH * (1 if dimension == 2 else 20)


def solve(mesh, **data):
    return fdy.DarcySolver(fdy.DarcyProblem(mesh, permeability=K, **data)).solve()


def assert_second_order(dimension, data, key, flux, accuracy):
    errors = []
    for n in (16, 64) if dimension == 2 else (16, 48):
        mesh, section = strip(dimension, n)
        errors.append((n, abs(solve(mesh, **data).flow_rate(key) / (flux * section) - 1)))
    (coarse, first), (fine, last) = errors
    assert np.log(first / last) / np.log(fine / coarse) > 1.7
    assert last < accuracy


def test_a_leaky_strip_loses_what_the_hyperbolic_tangent_says(dimension):
    decay = 400.0
    data = {
        "boundary": {1: fdy.Pressure(53)},
        "exchange": {"all": fdy.GeneralHead(50, K / decay**2)},
    }
    assert_second_order(dimension, data, "all", 3 * K / decay * np.tanh(LENGTH / decay), 3e-3)


def test_evapotranspiration_is_at_its_full_rate_up_to_the_exact_distance(dimension):
    """The head is a parabola down to the surface, and a hyperbolic cosine beyond."""
    rate, depth, above = 1e-4, 0.5, 2.0
    decay = np.sqrt(K * depth / rate)

    def slope(end):
        return depth / decay * np.tanh((LENGTH - end) / decay)

    end = brentq(lambda end: slope(end) * end + rate * end**2 / (2 * K) - above, 0, LENGTH)
    data = {
        "boundary": {1: fdy.Pressure(50 + above)},
        "exchange": {"all": fdy.Evapotranspiration(50, rate, depth)},
    }
    assert_second_order(dimension, data, "all", K * slope(end) + rate * end, 1e-3)


def test_a_drain_without_resistance_takes_the_rain_beyond_the_exact_distance(dimension):
    """The head rises as a parabola, and meets the drain's level with no slope."""
    rain, below = 2e-4, 2.0
    reach = np.sqrt(2 * K * below / rain)
    data = {"source": rain, "boundary": {1: fdy.Pressure(50 - below)}}
    for n in (16, 48):  # the error depends on where in a cell the drain starts
        mesh, section = strip(dimension, n)
        solution = solve(mesh, **data, exchange={"all": fdy.Drain(50)})
        exact = rain * (LENGTH - reach) * section
        assert solution.flow_rate("all") == pytest.approx(exact, rel=0.1 / n**2)
        assert solution.pressure.dat.data_ro.max() == 50


@pytest.mark.parametrize("source", [1e-4, -1e-5, -1e-4])
def test_a_river_on_a_line_gains_or_falls_dry_as_it_must(dimension, source):
    """Between two held ends, the river sees the resistance LENGTH / 4K in series with its bed's."""
    leakance, stage, bottom = 0.1, 50.0, 49.8
    undisturbed = source * LENGTH**2 / (8 * K)
    flux = max(undisturbed / (1 / leakance + LENGTH / (4 * K)), leakance * (bottom - stage))
    data = {"source": source, "boundary": {(1, 2): fdy.Pressure(50)}}
    data["exchange"] = {"middle": fdy.River(stage, bottom, leakance)}
    mesh, section = strip(dimension, 16)
    assert solve(mesh, **data).flow_rate("middle") == pytest.approx(flux * section, rel=1e-9)


@pytest.mark.parametrize(
    ("law", "flux"),
    [
        (fdy.Barrier(150), 10 / (150 + LENGTH / K)),
        (fdy.Barrier(150, capacity=0.02), 0.02),
        (fdy.Barrier(0, capacity=0.1), 0.1),
        (fdy.FluxBounds(lower=0), 10 / (LENGTH / K)),
        (fdy.FluxBounds(upper=0), 0),
        ([fdy.Barrier(300), fdy.Barrier(300)], 10 / (150 + LENGTH / K)),
    ],
)
def test_a_fault_in_series_is_exact_on_any_mesh(dimension, law, flux):
    mesh, section = strip(dimension, 16)
    boundary = {1: fdy.Pressure(60), 2: fdy.Pressure(50)}
    solution = solve(mesh, boundary=boundary, interfaces={"middle": law})
    assert solution.flow_rate("middle") == pytest.approx(flux * section, rel=1e-9, abs=1e-9)
    points = np.array([[WEST + 900, 100, 10], [WEST + 1100, 100, 10]])[:, :dimension]
    heads = [60 - 900 * flux / K, 50 + 900 * flux / K]
    assert solution.pressure_at(points) == pytest.approx(heads, abs=1e-8)


def test_a_piece_that_a_capped_fault_cuts_off_names_its_shortfall(dimension):
    mesh, _ = strip(dimension, 16)
    data = {"source": 1e-4, "boundary": {1: fdy.Pressure(60)}}
    with pytest.raises(fdy.InfeasibleProblemError, match="middle"):
        solve(mesh, **data, interfaces={"middle": fdy.Barrier(1, capacity=0.09)})
    assert solve(mesh, **data, interfaces={"middle": fdy.Barrier(1, capacity=0.11)}).iterations < 5


@pytest.mark.parametrize("resistance", [1e-3, 1e-6, 1e-9])
def test_a_thin_wall_beside_an_open_valve_passes_what_its_resistance_says(dimension, resistance):
    """The valve opens at a drop that drives a third of the flux through the wall."""
    mesh, section = strip(dimension, 16)
    laws = [fdy.Barrier(resistance), fdy.FluxBounds(lower=0, pressure=0.1 * resistance)]
    boundary = {1: fdy.Flux(-0.3), 2: fdy.Pressure(0)}
    solution = solve(mesh, boundary=boundary, interfaces={"middle": laws})
    assert solution.flow_rate("middle") == pytest.approx(0.3 * section, rel=1e-9)
    assert solution.budget()["middle"].share_on_lower == 0


def test_a_dry_river_without_a_bed_is_a_drain(dimension):
    mesh, section = strip(dimension, 16)
    for head, flux in [(60, 10 * K / (LENGTH / 2)), (40, 0)]:
        river = {"middle": fdy.River(50, 50, np.inf)}
        solution = solve(mesh, boundary={1: fdy.Pressure(head)}, exchange=river)
        assert solution.flow_rate("middle") == pytest.approx(flux * section, rel=1e-9)


def test_a_leakance_of_zero_is_a_closed_site(dimension):
    mesh, _ = strip(dimension, 16)
    leakance = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0, 1, 0)
    laws = [fdy.Drain(0, leakance), fdy.River(9, 8, 0), fdy.GeneralHead(0, 0)]
    solution = solve(mesh, boundary={1: fdy.Pressure(60)}, exchange={"all": laws})
    assert solution.flow_rate("all") == 0


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"exchange": {"all": (fdy.River, 50, 51, 1)}}, r"bottom.*51.*|51.*bottom"),
        ({"exchange": {"all": (fdy.Drain, 50, -1)}}, "leakance.*-1"),
        ({"exchange": {"swamp": (fdy.Drain, 50)}}, "swamp"),
        ({"interfaces": {1: (fdy.Barrier, 1)}}, "boundary"),
        ({"interfaces": {"middle": (fdy.Barrier, -1)}}, "resistance.*-1"),
    ],
)
def test_bad_laws_are_refused_with_their_numbers(dimension, data, words):
    ((argument, laws),) = data.items()
    with pytest.raises(fdy.InvalidProblemError, match=words):
        made = {key: kind(*values) for key, (kind, *values) in laws.items()}
        solve(strip(dimension, 16)[0], boundary={2: fdy.Pressure(0)}, **{argument: made})
