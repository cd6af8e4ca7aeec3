"""Estimating, marking and refining give the serial answers on several ranks."""

import firedrake as fd
import numpy as np
import pytest
from netgen import occ

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    FluxBounds,
    InvalidProblemError,
    Pressure,
    Well,
    adapt,
    bound_flow_rate,
    dual_energy,
    estimate_error,
    mark_cells,
    primal_energy,
    refine_mesh,
    transfer_function,
)
from firedarcy.mesh import geometry_of
from firedarcy.support.parallel import total
from tests.adaptivity_support import (
    CHECKERBOARD_ENERGY,
    cell_count,
    cell_field,
    checkerboard,
    marker_moments,
    mismatch,
)
from tests.random_intervals import valley, well_field
from tests.random_laws import random_family
from tests.support import unit_mesh


def seepage(mesh):
    height = fd.SpatialCoordinate(mesh)[1]
    boundary = {1: Pressure(0.7), 2: FluxBounds(lower=0, pressure=height)}
    return DarcyProblem(mesh, source=1, boundary=boundary)


@pytest.mark.parametrize(("dimension", "size"), [(2, 1), (2, 7), (3, 3)])
@pytest.mark.parametrize("averaging", ["plain", "relaxed"])
@pytest.mark.parallel([2, 3])
def test_the_estimate_is_the_serial_one(dimension, size, averaging):
    results = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        solution = DarcySolver(seepage(unit_mesh(dimension, size, comm=comm))).solve()
        estimate = estimate_error(solution, averaging=averaging)
        assert estimate.guaranteed
        results.append((estimate.gap, estimate.relative_error, *estimate.energy_bounds))
    assert results[1] == pytest.approx(results[0], rel=1e-8)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parallel([2, 3])
def test_the_bounds_of_every_kind_of_site_are_the_serial_ones(seed):
    results = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        mesh, problem_on, keys = random_family(seed, comm)
        problem = problem_on(mesh)
        solution = DarcySolver(problem).solve()
        estimate = estimate_error(solution)
        assert estimate.guaranteed
        lower = dual_energy(problem, solution, degree=2)
        upper = primal_energy(problem, estimate.pressure, degree=2)
        results.append([*estimate.energy_bounds, lower, upper, *bound_flow_rate(solution, keys[0])])
    assert results[1] == pytest.approx(results[0], rel=1e-6)
    assert lower == pytest.approx(estimate.energy_bounds[0], rel=1e-9)
    # In a tetrahedron the estimate bounds the integral of a law's kink from above.
    assert lower < upper <= estimate.energy_bounds[1] + 1e-9 * abs(upper)


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parallel([2, 3])
def test_the_interval_of_a_well_with_a_radius_holds_thiems_rate(size):
    well = Well("town", (0.5, 0.5), rate=-100, limit=0, radius=1e-3)
    problem = DarcyProblem(unit_mesh(2, size), default_boundary=Pressure(1), wells=[well])
    low, high = bound_flow_rate(DarcySolver(problem).solve(), "town")
    assert high - 1e-3 < low < 0.99886 < high


@pytest.mark.parametrize(("family", "seed"), [(well_field, 4), (valley, 1), (valley, 15)])
@pytest.mark.parallel([2, 3])
def test_the_interval_of_a_site_with_bores_or_varying_data_is_the_serial_one(family, seed):
    results = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        mesh, problem_on, key, _ = family(seed, comm)
        results.append(bound_flow_rate(DarcySolver(problem_on(mesh)).solve(), key))
    assert results[1] == pytest.approx(results[0], abs=0.1 * np.ptp(results[0]))


@pytest.mark.parallel([2, 3])
def test_ranks_without_cells_share_an_estimated_interval_with_varying_data():
    mesh = unit_mesh(2, 1)
    x, y = fd.SpatialCoordinate(mesh)
    problem = DarcyProblem(
        mesh,
        permeability=fd.exp(y / 9),
        source=x,
        boundary={1: Pressure(0), 2: FluxBounds(lower=x * y, upper=9, resistance=1 + y * y)},
        wells=[Well("town", (0.3, 0.4), -1, radius=0.01), Well("farm", (0.7, 0.8), -1)],
    )
    low, high = bound_flow_rate(DarcySolver(problem).solve(), (1, 2))
    assert low < 1 / 2 - 2 < high < low + 0.1


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parallel([2, 3])
def test_the_primal_energy_is_the_upper_bound(size):
    problem = seepage(unit_mesh(2, size))
    estimate = estimate_error(DarcySolver(problem).solve())
    assert primal_energy(problem, estimate.pressure) == pytest.approx(estimate.energy_bounds[1])


@pytest.mark.parallel([2, 3])
def test_every_rank_learns_of_a_conflict():
    problem = DarcyProblem(unit_mesh(2, 6), boundary={1: Pressure(1), 3: Pressure(0)})
    estimate = estimate_error(DarcySolver(problem).solve())
    assert estimate.gap == np.inf and "(0, 0)" in estimate.caveats[0]


@pytest.mark.parametrize("rule", [lambda x, y: 1 + 0 * x, lambda x, y: np.floor(4 * x), np.hypot])
@pytest.mark.parallel([2, 3])
def test_marking_is_minimal_across_ranks(rule):
    mesh = unit_mesh(2, 10)
    indicators = cell_field(mesh, rule)
    marked = mark_cells(indicators, theta=0.6).dat.data_ro
    values = np.sort(np.concatenate(mesh.comm.allgather(indicators.dat.data_ro)))[::-1]
    needed = np.searchsorted(values.cumsum(), 0.36 * values.sum() - 1e-9) + 1
    assert total(mesh.comm, marked) == needed
    assert total(mesh.comm, marked * indicators.dat.data_ro) == pytest.approx(values[:needed].sum())


@pytest.mark.parallel([2, 3])
def test_a_bad_indicator_on_one_rank_is_an_error_on_all():
    indicators = cell_field(unit_mesh(2, 6), lambda x, y: np.where(x + y < 0.2, np.nan, 1))
    with pytest.raises(InvalidProblemError, match="nan"):
        mark_cells(indicators)


@pytest.mark.parametrize(("dimension", "size"), [(2, 1), (3, 2)])
@pytest.mark.parallel([2, 3])
def test_markers_and_fields_reach_the_refined_mesh(dimension, size):
    def fields(mesh):
        geometry = geometry_of(mesh)
        x, y, *_ = fd.SpatialCoordinate(mesh)
        return (
            cell_field(mesh, lambda x, y, *_: x + y > 1 if size == 1 else x > 0.5),
            geometry.boundary_function(geometry.boundary.normals @ np.arange(1, dimension + 1)),
            fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x + 2 * y),
        )

    mesh = unit_mesh(dimension, size)
    fine = refine_mesh(mesh)
    fine = refine_mesh(fine, cell_field(fine, lambda x, y, *_: x < y / 2))
    assert marker_moments(fine) == pytest.approx(marker_moments(mesh))
    for given, expected in zip(fields(mesh), fields(fine), strict=True):
        assert mismatch(transfer_function(given, fine), expected) < 1e-13


@pytest.mark.parallel([2, 3])
def test_a_disc_converges_to_its_area():
    mesh = fd.Mesh(occ.OCCGeometry(occ.Circle((0, 0), 1).Face(), dim=2).GenerateMesh(maxh=0.5))
    fine = refine_mesh(refine_mesh(mesh))
    errors = [np.pi - total(mesh.comm, geometry_of(m).volumes) for m in (mesh, fine)]
    assert cell_count(fine) == 16 * cell_count(mesh)
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.05)


@pytest.mark.parallel([2, 3])
def test_the_checkerboard_adapts():
    run = adapt(checkerboard, unit_mesh(2, 16), tolerance=1e-4)
    steps = []
    for solution, estimate in run:
        steps.append(solution.iterations)
        assert estimate.guaranteed and estimate.energy_bounds[0] < CHECKERBOARD_ENERGY[1]
        assert estimate.energy_bounds[1] > CHECKERBOARD_ENERGY[0]
    assert run.reason == "tolerance" and np.median(steps[1:]) <= 3


@pytest.mark.parallel([2, 3])
def test_the_checkerboard_demo_gathers_the_whole_boundary(run_demo):
    output, _ = run_demo("checkerboard", "--only", "solve", "--facets", "1000")
    fd.COMM_WORLD.barrier()
    start, flux = np.load(output / "checkerboard.npz")["last_boundary"][:2]
    assert flux @ np.diff(start, append=4) == pytest.approx(1)
