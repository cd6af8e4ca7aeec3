"""The error estimate encloses the exact energy, and says so only when it can prove it."""

import dataclasses
import math

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    Flux,
    FluxBounds,
    InvalidProblemError,
    Pressure,
    estimate_error,
    load_solution,
    save_solution,
)
from firedarcy.duality.kinks import linear_mismatch
from firedarcy.model.law import Law
from tests.support import Case, unit_mesh

AVERAGINGS = ("plain", "relaxed")


def estimate_of(problem, **options):
    return estimate_error(DarcySolver(problem).solve(), **options)


def column(mesh, outlet, *, level=0.0, drop=1.0, conductivity=1.0, source=0.0):
    """Flow along x from a given pressure at x = 0 to an outlet at x = 1."""
    boundary = {1: Pressure(level + drop), 2: outlet}
    return DarcyProblem(mesh, permeability=conductivity, source=source, boundary=boundary)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("averaging", AVERAGINGS)
@pytest.mark.parametrize(
    ("outlet", "flux"),
    [
        (FluxBounds(lower=0, upper=0.5), 0.5),
        (FluxBounds(lower=0), 2.0),
        (FluxBounds(upper=9, resistance=1), 1.0),
        (FluxBounds(lower=0, pressure=5), 0.0),
    ],
)
def test_the_bounds_hold_against_an_exact_solution(dimension, averaging, outlet, flux):
    # With a source of 2, u = flux + 2 (x - 1), and p falls by flux - 1 along the column.
    mesh = unit_mesh(dimension, 4)
    solution = DarcySolver(column(mesh, outlet, source=2)).solve()
    estimate = estimate_error(solution, averaging=averaging)
    norm = (flux - 1) ** 2 + 1 / 3
    energy = -norm / 2 + (flux - 2) - outlet.pressure * flux - outlet.resistance * flux**2 / 2
    lower, upper = estimate.energy_bounds
    assert estimate.guaranteed and lower < energy < upper
    assert upper - lower == pytest.approx(estimate.gap, rel=1e-9)
    assert estimate.indicators.dat.data_ro.sum() == pytest.approx(estimate.gap, rel=1e-12)

    exact = fd.Constant(flux) + 2 * (fd.SpatialCoordinate(mesh)[0] - 1)
    miss = solution.velocity - exact * fd.unit_vector(0, dimension)
    error = math.sqrt(fd.assemble(miss**2 * fd.dx) / norm)
    assert error < estimate.relative_error < 4 * error


@pytest.mark.parametrize("dimension", [2, 3])
def test_an_exact_solution_has_no_gap_and_stays_inside_its_bounds(dimension):
    estimate = estimate_of(column(unit_mesh(dimension, 3), FluxBounds(lower=0, upper=0.25)))
    lower, upper = estimate.energy_bounds
    assert lower <= 0.25 - 0.25**2 / 2 <= upper < lower + 1e-11
    assert estimate.guaranteed and 0 <= estimate.gap < 1e-24


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_estimate_is_the_same_in_reservoir_units_and_map_coordinates(dimension):
    def run(length, origin, level, drop, conductivity):
        mesh = unit_mesh(dimension, 4)
        mesh.coordinates.dat.data[:] = origin + length * mesh.coordinates.dat.data_ro
        y = (fd.SpatialCoordinate(mesh)[1] - origin) / length
        flux = conductivity * drop / length
        boundary = {
            1: Pressure(level + drop * (1 + y / 3)),
            2: FluxBounds(lower=0, pressure=level + 3 * drop * y),
            3: FluxBounds(lower=-flux / 7, upper=flux / 3, pressure=level + drop),
        }
        problem = DarcyProblem(
            mesh, permeability=conductivity, source=flux / length, boundary=boundary
        )
        estimate = estimate_of(problem)
        assert estimate.guaranteed, estimate.caveats
        return estimate.gap / (flux * drop * length ** (dimension - 1)), estimate.relative_error

    assert run(300.0, 5.1e6, 3e7, 1e3, 1e-15) == pytest.approx(run(1, 0, 0, 1, 1), rel=1e-6)


def test_plain_averaging_takes_the_mean_of_the_cells_at_each_vertex():
    mesh = unit_mesh(2, 3)
    problem = DarcyProblem(mesh, source=1, default_boundary=FluxBounds(lower=0, upper=0.3))
    solution = DarcySolver(problem).solve()
    pressure = estimate_error(solution, averaging="plain").pressure
    broken = fd.Function(fd.FunctionSpace(mesh, "DG", 1, variant="equispaced"))
    values = broken.interpolate(solution.pressure).dat.data_ro[broken.cell_node_map().values]
    vertices = pressure.cell_node_map().values.ravel()
    means = np.bincount(vertices, values.ravel()) / np.bincount(vertices)
    assert pressure.dat.data_ro == pytest.approx(means, abs=1e-14)


def test_the_default_averaging_is_much_sharper_where_the_permeability_jumps():
    mesh = unit_mesh(2, 8)
    x, y = fd.SpatialCoordinate(mesh)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    permeability.interpolate(fd.conditional((x - 0.5) * (y - 0.5) > 0, 1, 1000))
    bounds = FluxBounds(lower=0, upper=0.4)
    problem = DarcyProblem(mesh, permeability=permeability, source=1, default_boundary=bounds)
    assert estimate_of(problem).gap < estimate_of(problem, averaging="plain").gap / 3


def test_a_huge_bound_does_not_blunt_the_estimate():
    mesh = unit_mesh(2, 40)
    huge, infinite = (
        estimate_of(
            DarcyProblem(mesh, source=1, default_boundary=FluxBounds(lower=0.1, upper=upper))
        )
        for upper in (1e30, math.inf)
    )
    # Only an infinite bound clips the first average, so the two pressures are not quite the same.
    assert huge.gap < 1.01 * infinite.gap


def test_the_bounds_hold_across_a_contrast_of_twelve_orders_at_reservoir_pressure():
    mesh = unit_mesh(2, 8)
    layer = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 0.25, 1e-3, 1e-15)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(layer)
    outlet = FluxBounds(lower=0, pressure=3e7)
    estimate = estimate_of(column(mesh, outlet, level=3e7, drop=1e3, conductivity=field))
    lower, upper = estimate.energy_bounds
    assert estimate.guaranteed and lower <= 1e6 / (1e15 + 1e3) <= upper < lower * (1 + 1e-6)


@pytest.mark.parametrize("corners", [2, 3])
@pytest.mark.parametrize("resistance", [0, 1e-13, 0.7])
def test_kinks_inside_a_facet_are_integrated_exactly(corners, resistance):
    random = np.random.default_rng(corners)
    excess = np.concatenate([random.normal(size=(6, corners)), np.full((1, corners), 0.4)])
    ones = np.ones(len(excess))
    law, flux = Law(-0.3 * ones, 0.5 * ones, 0 * ones, resistance * ones), 0.1

    # The centroids of a million equal parts of the facet.
    if corners == 2:
        points = (np.arange(10**6)[None] + 0.5) / 10**6
    else:
        grid = np.indices((1000, 1000)).reshape(2, -1)
        points = np.concatenate([grid + 1 / 3, grid + 2 / 3], axis=1) / 1000
        points = points[:, points.sum(axis=0) < 1]
    s = excess @ np.vstack([points, 1 - points.sum(axis=0)])
    best = np.clip(s / max(resistance, 1e-300), -0.3, 0.5)
    expected = (best * s - resistance * best**2 / 2 - flux * s + resistance * flux**2 / 2).mean(1)
    assert linear_mismatch(law, excess, flux * ones) == pytest.approx(expected, abs=1e-6)


def test_a_varying_datum_is_named_and_voids_the_guarantee():
    mesh = unit_mesh(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    constant = {"lower": 0.0, "upper": 0.5, "pressure": 0.0, "resistance": 0.1}
    cases = {name: {"default_boundary": FluxBounds(**constant)} for name in ("source", "viscosity")}
    cases["source"]["source"] = fd.conditional(x < 0.3, 1, 0.5)
    cases["pressure"] = {"default_boundary": Pressure(abs(x - 0.3))}
    cases["viscosity"]["viscosity"] = 1 / fd.sqrt(x)
    cases["body_force"] = {"default_boundary": Pressure(0), "body_force": [y, 0]}
    for name, value in {"upper": 0.2 + x / 5, "resistance": 0.1 + x}.items():
        cases[name] = {"default_boundary": FluxBounds(**constant | {name: value})}
    for name, data in cases.items():
        estimate = estimate_of(DarcyProblem(mesh, **{"source": 1} | data))
        assert not estimate.guaranteed and list(estimate.oscillations) == [name]
        assert name.replace("_", " ") in str(estimate) and 0 < estimate.oscillation < math.inf
        assert estimate.indicators.dat.data_ro.sum() == pytest.approx(
            estimate.gap + estimate.oscillation
        )


def test_data_that_are_constant_on_each_cell_keep_the_guarantee_however_they_are_written():
    mesh = unit_mesh(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    layers, stage = fd.conditional(abs(x - 0.5) < 0.25, 0.1, 1), fd.sin(3 * y)
    outlet = FluxBounds(lower=0, upper=0.1 * (stage + 1 - stage))
    estimate = estimate_of(column(mesh, outlet, conductivity=layers))
    lower, upper = estimate.energy_bounds
    assert estimate.guaranteed and not estimate.oscillations
    assert lower <= 0.1 - 5.5 * 0.1**2 / 2 <= upper < lower + 1e-11


@pytest.mark.parametrize(("dimension", "size"), [(2, 6), (2, 24), (3, 6)])
def test_a_smooth_source_keeps_the_guarantee(dimension, size):
    # p = sin(π x) / π² has u = -cos(π x) / π.
    mesh = unit_mesh(dimension, size)
    wave = fd.sin(math.pi * fd.SpatialCoordinate(mesh)[0])
    solution = DarcySolver(column(mesh, Pressure(0), drop=0, source=wave)).solve()
    estimate, energy = estimate_error(solution), -1 / (4 * math.pi**2)
    lower, upper = estimate.energy_bounds
    assert estimate.guaranteed and list(estimate.oscillations) == ["source"]
    assert lower < energy < upper < lower + 20 * abs(energy) / size**2
    miss = solution.velocity + fd.grad(wave) / math.pi**2
    error = math.sqrt(fd.assemble(miss**2 * fd.dx(degree=6)) / (-2 * energy))
    assert error < estimate.relative_error < 4 * error


def test_a_spike_that_quadrature_misses_is_no_smooth_source():
    mesh = unit_mesh(2, 4)
    spike = 1 + 1e6 * fd.exp(-(((fd.SpatialCoordinate(mesh)[0] - 0.5) / 1e-5) ** 2))
    estimate = estimate_of(column(mesh, Pressure(0), source=spike))
    assert not estimate.guaranteed and "source" in estimate.caveats[0]


@pytest.mark.parametrize(
    ("dimension", "lower", "resistance"),
    [(2, -math.inf, 0), (2, 0, 0), (2, 0, 0.5), (3, 0, 0), (3, -math.inf, 0.5)],
)
def test_a_smooth_outside_pressure_keeps_the_guarantee(dimension, lower, resistance):
    # p = 2 (1 - x) + ε sinh(π x) cos(π y) is harmonic and drives water out everywhere on x = 1.
    mesh, small = unit_mesh(dimension, 6), 0.04
    wave = small * (math.sinh(math.pi) + resistance * math.pi * math.cosh(math.pi))
    outside = wave * fd.cos(math.pi * fd.SpatialCoordinate(mesh)[1]) - 2 * resistance
    outlet = FluxBounds(lower=lower, pressure=outside, resistance=resistance)
    estimate = estimate_of(column(mesh, outlet, drop=2))
    flux = small * math.pi * math.cosh(math.pi)
    energy = 2 + small * math.sinh(math.pi) * flux / 4 + resistance * (2 + flux**2 / 4)
    low, high = estimate.energy_bounds
    assert estimate.guaranteed and list(estimate.oscillations) == ["pressure"]
    assert low < energy < high < low + energy / 4


def test_a_curved_seepage_level_may_meet_a_given_pressure_where_it_is_dry():
    mesh = unit_mesh(2, 4)
    level = fd.sin(fd.SpatialCoordinate(mesh)[0])
    boundary = {1: Pressure(0), 3: FluxBounds(lower=0, pressure=level)}
    estimate = estimate_of(DarcyProblem(mesh, source=-1, boundary=boundary))
    # p = x² / 2 - x stays below the level.
    assert estimate.guaranteed and estimate.energy_bounds[0] < -1 / 6 < estimate.energy_bounds[1]


def test_a_quadratic_pressure_leaves_only_the_error_of_the_velocity():
    # The exact pressure is quadratic, and u = 2 x - 1.
    mesh = unit_mesh(2, 4)
    solution = DarcySolver(column(mesh, Pressure(0), drop=0, source=2)).solve()
    miss = solution.velocity - fd.as_vector([2 * fd.SpatialCoordinate(mesh)[0] - 1, 0])
    gap = estimate_error(solution, degree=2).gap
    assert gap == pytest.approx(fd.assemble(miss**2 / 2 * fd.dx), rel=1e-3)


def test_flat_cells_get_the_least_gap_of_any_linear_pressure():
    mesh = fd.RectangleMesh(12, 4, 2000, 10)
    x, _ = fd.SpatialCoordinate(mesh)
    boundary = {1: Pressure(3), 4: FluxBounds(pressure=x / 900, resistance=40)}
    problem = DarcyProblem(mesh, source=1e-3, boundary=boundary)
    space = fd.FunctionSpace(mesh, "CG", 1)
    q = fd.Function(space)
    energy = (fd.grad(q) ** 2 / 2 - 1e-3 * q) * fd.dx + (q - x / 900) ** 2 / 80 * fd.ds(4)
    fd.solve(fd.derivative(energy, q) == 0, q, bcs=fd.DirichletBC(space, 3, 1))
    lower, upper = estimate_of(problem).energy_bounds
    assert 1 - 1e-9 < (upper - lower) / (fd.assemble(energy) - lower) < 1.1


def test_the_oscillation_of_a_linear_source_has_its_known_value():
    # On each cell of this mesh the variance of x is h²/18, and the diameter squared is 2 h².
    mesh, h = unit_mesh(2, 4), 1 / 4
    source = fd.SpatialCoordinate(mesh)[0]
    problem = DarcyProblem(mesh, permeability=5, source=source, default_boundary=Pressure(0))
    expected = (2 * h**2 / math.pi**2 / 5) * (h**2 / 18) / 2
    assert estimate_of(problem).oscillation == pytest.approx(expected, rel=1e-12)


def test_the_bounds_hold_for_a_lens_that_quadrature_misses():
    mesh = unit_mesh(2, 2)
    lens = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 1e-4, 1e-9, 1)
    estimate = estimate_of(column(mesh, Pressure(0), conductivity=lens))
    assert estimate.gap < 1e-20 and estimate.relative_error == math.inf
    lower, upper = estimate.energy_bounds
    assert estimate.guaranteed and lower < 1 / (2e-4 / 1e-9 + 1 - 2e-4) / 2 < upper


def test_a_saved_solution_with_varying_data_has_an_unknown_oscillation(tmp_path):
    mesh = unit_mesh(2, 3)
    x, _ = fd.SpatialCoordinate(mesh)
    problem = DarcyProblem(mesh, source=1, default_boundary=Pressure(x * x))
    save_solution(DarcySolver(problem).solve(), tmp_path / "solution.h5")
    estimate = estimate_error(load_solution(tmp_path / "solution.h5"))
    assert not estimate.guaranteed and math.isnan(estimate.oscillation)
    assert estimate.relative_error == math.inf
    assert np.isfinite(estimate.indicators.dat.data_ro).all()


@pytest.mark.parametrize("level", [0, 3e7])
@pytest.mark.parametrize("other", [Pressure, lambda value: FluxBounds(lower=0, pressure=value)])
def test_pressures_that_conflict_at_a_vertex_make_the_upper_energy_infinite(level, other):
    boundary = {1: Pressure(level + 1e-3), 3: other(level)}
    estimate = estimate_of(DarcyProblem(unit_mesh(2, 4), boundary=boundary))
    assert estimate.energy_bounds[1] == estimate.gap == estimate.relative_error == math.inf
    assert math.isfinite(estimate.energy_bounds[0])
    assert np.isfinite(estimate.indicators.dat.data_ro).all()
    assert not estimate.guaranteed and "(0, 0)" in estimate.caveats[0]


def test_pressures_that_differ_on_the_harmless_side_do_not_conflict():
    boundary = {1: Pressure(0), 3: FluxBounds(lower=0, pressure=0.1), 4: Flux(-1)}
    estimate = estimate_of(DarcyProblem(unit_mesh(2, 4), boundary=boundary))
    assert estimate.guaranteed and math.isfinite(estimate.gap)


def test_a_curved_outside_pressure_is_no_conflict():
    mesh = unit_mesh(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    estimate = estimate_of(DarcyProblem(mesh, default_boundary=Pressure(x * x - y * y)))
    assert math.isfinite(estimate.gap) and list(estimate.oscillations) == ["pressure"]


def test_a_velocity_that_loses_mass_gets_no_bounds():
    solution = DarcySolver(column(unit_mesh(2, 4), Pressure(0), source=1)).solve()
    velocity = solution.velocity.copy(deepcopy=True)
    velocity.dat.data[:] *= 1 + 1e-6
    estimate = estimate_error(dataclasses.replace(solution, velocity=velocity))
    assert not estimate.guaranteed and estimate.energy_bounds == (-math.inf, math.inf)


def test_bad_arguments_are_named():
    problem = column(unit_mesh(2, 1), Pressure(0))
    with pytest.raises(InvalidProblemError, match="DarcySolution"):
        estimate_error(problem)
    with pytest.raises(InvalidProblemError, match="averaging"):
        estimate_of(problem, averaging="mean")


def test_hard_cases_are_guaranteed_unless_their_pressures_conflict(shared):
    for path in sorted((shared / "cases").glob("*.npz")):
        arrays = dict(np.load(path))
        rigid = arrays.get("resistance", np.zeros(len(arrays["lower"]))) == 0
        limits = np.full((2, len(arrays["points"])), -np.inf)
        for limit, sign, name in zip(limits, (1, -1), ("lower", "upper"), strict=True):
            chosen = rigid & np.isinf(arrays[name])
            np.maximum.at(limit, arrays["facets"][chosen], sign * arrays["pressure"][chosen, None])
        solution = DarcySolver(Case(arrays).problem).solve()
        for averaging in AVERAGINGS:
            estimate = estimate_error(solution, averaging=averaging)
            assert estimate.guaranteed == (limits.sum(axis=0) <= 0).all(), path.name
            # Averaging a velocity over each cell can only raise its dual energy.
            assert estimate.energy_bounds[0] <= arrays["dual_energy"] + 1e-9, path.name
