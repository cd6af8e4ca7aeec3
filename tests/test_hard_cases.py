"""Degenerate and badly scaled problems with known answers, by both methods on both linear paths."""

import firedrake as fd
import numpy as np
import pytest

from benchmarks.problems import brick, centres
from firedarcy import DarcyProblem, DarcySolver, Flux, FluxBounds, Pressure
from tests.random_problems import measures, random_problem, random_tensors
from tests.support import LINEAR_PATHS, Case, boundary_of, mean_velocities, unit_mesh

both_dimensions = pytest.mark.parametrize("dimension", [2, 3])


@pytest.fixture(params=[(m, p) for m in ("auto", "active_set") for p in LINEAR_PATHS], ids="-".join)
def solve(request):
    """Solve, and check the certificate: an admissible pair with equal energies is the solution."""
    method, path = request.param

    def solve(problem, energy_tolerance=1e-9):
        solver = DarcySolver(problem, method=method, solver_parameters=LINEAR_PATHS[path])
        solution = solver.solve()
        budget = solution.budget()
        assert abs(budget.imbalance) <= 1e-10 * budget.throughput
        assert np.isfinite(solution.dual_energy)
        assert solution.primal_energy == pytest.approx(
            solution.dual_energy, rel=energy_tolerance, abs=0 if solution.dual_energy else 1e-12
        )
        return solution

    return solve


def mean_pressure(solution):
    return fd.assemble(solution.cell_pressure * fd.dx) / fd.assemble(1 * fd.dx(solution.mesh))


@both_dimensions
@pytest.mark.parametrize("resistance", [0, 0.75])
@pytest.mark.parametrize("inlet", [-9.0, 0.5, 9.0])
def test_the_capped_column_is_exact(solve, dimension, resistance, inlet):
    outlet = FluxBounds(lower=-1, upper=2, resistance=resistance)
    problem = DarcyProblem(
        unit_mesh(dimension, 3),
        permeability=6,
        viscosity=3,
        boundary={1: Pressure(inlet), 2: outlet},
    )
    solution = solve(problem)
    flux = np.clip(inlet / (1 / 2 + resistance), -1, 2)
    assert np.abs(mean_velocities(solution) - flux * np.eye(dimension)[0]).max() < 1e-9
    assert solution.flow_rate(2) == pytest.approx(flux, rel=1e-10)
    assert mean_pressure(solution) == pytest.approx(inlet - flux / 4, rel=1e-9)


@both_dimensions
@pytest.mark.parametrize("top", [Pressure(1e5), Flux(0), FluxBounds(lower=0, pressure=0)])
def test_a_fluid_at_rest_under_gravity_does_not_move(solve, dimension, top):
    mesh = unit_mesh(dimension, 4)
    mesh.coordinates.dat.data[:] *= 30
    force = [0] * (dimension - 1) + [-9810]
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    permeability.dat.data[:] = 10 ** np.random.default_rng(0).uniform(-15, -12, mesh.num_cells())
    solution = solve(
        DarcyProblem(
            mesh,
            permeability=permeability,
            viscosity=1e-3,
            body_force=force,
            boundary={2 * dimension: top},
        )
    )
    assert not solution.velocity.dat.data_ro.any()
    assert solution.budget().imbalance == 0
    # Zero mean is admissible under the seepage face too: it leaves suction at the top.
    middle = 1e5 + 15 * 9810 if isinstance(top, Pressure) else 0
    exact = middle - 9810 * (fd.SpatialCoordinate(mesh)[dimension - 1] - 15)
    exact = fd.Function(solution.pressure.function_space()).interpolate(exact)
    assert solution.pressure.dat.data_ro == pytest.approx(exact.dat.data_ro, abs=1e-8)


@both_dimensions
@pytest.mark.parametrize("side", [-1, 1])
def test_a_source_exactly_at_the_capacity_puts_every_facet_on_its_bound(solve, dimension, side):
    bounds = FluxBounds(-0.3, 0.3, pressure=7 * side)
    solution = solve(
        DarcyProblem(
            unit_mesh(dimension, 3), source=side * 0.6 * dimension, default_boundary=bounds
        )
    )
    (row,) = solution.budget().boundaries.values()
    assert (row.share_on_upper if side > 0 else row.share_on_lower) == pytest.approx(1)
    assert solution.flow_rate("on_boundary") == pytest.approx(side * 0.6 * dimension, rel=1e-14)
    # Zero mean is not admissible, so the constant stops where the first facet would come off.
    assert (side * solution.pressure.dat.data_ro).min() == pytest.approx(7, rel=1e-12)


@pytest.mark.parametrize(("left", "right", "mean"), [(5, -5, 0), (20, 10, 10.5), (-3, -9, -3.5)])
def test_with_every_facet_on_a_bound_the_mean_is_as_near_zero_as_may_be(solve, left, right, mean):
    boundary = {1: FluxBounds(-1, 1, left), 2: FluxBounds(-1, 1, right)}
    solution = solve(DarcyProblem(unit_mesh(2, 4), boundary=boundary))
    assert np.abs(mean_velocities(solution) - [1, 0]).max() < 1e-9
    assert mean_pressure(solution) == pytest.approx(mean, abs=1e-9)
    assert solution.budget()[1].share_on_lower == solution.budget()[2].share_on_upper == 1


@both_dimensions
def test_a_closed_domain_gets_zero_mean(solve, dimension):
    boundary = {1: Flux(-2), 2: FluxBounds(2, 2, pressure=100)}
    solution = solve(DarcyProblem(unit_mesh(dimension, 3), boundary=boundary))
    assert solution.pressure.dat.data_ro.max() == pytest.approx(1, rel=1e-9)
    assert solution.pressure.dat.data_ro.min() == pytest.approx(-1, rel=1e-9)
    assert not solution.boundary_state.dat.data_ro.any()


def test_sources_that_balance_but_for_quadrature_are_accepted(solve):
    mesh = unit_mesh(2, 2)
    x, _ = fd.SpatialCoordinate(mesh)
    solution = solve(DarcyProblem(mesh, source=fd.exp(5 * x) - (np.exp(5) - 1) / 5))
    assert mean_pressure(solution) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("law", [Flux(0), Pressure(0), FluxBounds(0, 1), FluxBounds(-1, 1, 0, 2)])
def test_zero_data_give_zero(solve, law):
    solution = solve(DarcyProblem(unit_mesh(2, 3), default_boundary=law))
    assert not solution.velocity.dat.data_ro.any()
    assert not solution.pressure.dat.data_ro.any()


@pytest.mark.parametrize("make", [fd.UnitTriangleMesh, fd.UnitTetrahedronMesh])
def test_one_cell_is_enough(solve, make):
    mesh = make()
    solution = solve(DarcyProblem(mesh, source=3, default_boundary=FluxBounds(0, 0.45, pressure=1)))
    assert solution.flow_rate("on_boundary") == pytest.approx(fd.assemble(3 * fd.dx(mesh)))


def test_huge_bounds_act_as_none(solve):
    mesh = unit_mesh(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    law = FluxBounds(-1e30, 1e30, pressure=0.1 + 0.7 * x - 1.3 * y)
    solution = solve(DarcyProblem(mesh, default_boundary=law))
    assert solution.primal_energy == pytest.approx((0.7**2 + 1.3**2) / 2, rel=1e-9)


def test_a_periodic_mesh_has_no_boundary_at_its_seam(solve):
    mesh = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    solution = solve(DarcyProblem(mesh, body_force=[2, 0]))
    assert np.abs(mean_velocities(solution) - [2, 0]).max() < 1e-9


def test_each_piece_of_a_mesh_is_judged_by_itself(solve):
    pieces = [random_problem(seed, 2) for seed in (11, 12, 13)]
    for number, piece in enumerate(pieces):
        piece["points"] += 20 * number
        piece.pop("body_force", None)
        piece["permeability"] = np.ones(len(piece["cells"]))
    for name in ("permeability", "source", "lower", "upper"):
        pieces[1][name] *= 1e-14
    pieces[1]["resistance"] *= 1e14
    pieces[1]["pressure"] += 1e4
    closed = pieces[2]
    closed["lower"][:] = closed["upper"][:] = 0
    closed["source"] -= np.average(
        closed["source"], weights=measures(closed["points"], closed["cells"])
    )

    whole = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    starts = np.cumsum([0] + [len(piece["points"]) for piece in pieces])
    for name in ("cells", "facets"):
        whole[name] = np.concatenate([p[name] + s for p, s in zip(pieces, starts, strict=False)])
    together = Case(whole)
    solution = solve(together.problem)
    ends = np.cumsum([len(piece["facets"]) for piece in pieces])
    for name in ("boundary_flux", "pressure"):
        parts = np.split(together.on_facets(getattr(solution, name)), ends[:-1])
        for part, case in zip(parts, map(Case, pieces), strict=True):
            alone = case.on_facets(getattr(solve(case.problem), name))
            assert part == pytest.approx(alone, abs=1e-8 * np.abs(alone).max())


@pytest.mark.parametrize("seed", [0, 3, 8])
def test_rescaling_a_problem_rescales_its_answer_and_keeps_its_steps(solve, seed):
    unit = random_problem(seed)
    length, pressure, conductivity = 1000, 1e3, 1e-15
    flux = conductivity * pressure / length
    factors = {"points": length, "permeability": conductivity, "source": flux / length}
    factors |= {"lower": flux, "upper": flux, "pressure": pressure}
    factors |= {"resistance": pressure / flux, "body_force": pressure / length}
    field = {name: values * factors.get(name, 1) for name, values in unit.items()}
    field["points"] += 5e6
    field["pressure"] += 3e7
    cases = Case(unit), Case(field)
    first, second = solve(cases[0].problem), solve(cases[1].problem, energy_tolerance=1e-7)
    assert second.iterations == first.iterations
    for name, scale, shift in (("boundary_flux", flux, 0), ("pressure", pressure, 3e7)):
        expected = cases[0].on_facets(getattr(first, name))
        found = (cases[1].on_facets(getattr(second, name)) - shift) / scale
        assert found == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())


@both_dimensions
@pytest.mark.parametrize("cap", [np.inf, 1e-10])
def test_layers_in_series_with_a_contrast_of_1e10_carry_the_exact_flux(solve, dimension, cap):
    mesh = unit_mesh(dimension, 8)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    permeability.interpolate(fd.SpatialCoordinate(mesh)[0])
    permeability.dat.data[:] = np.where(permeability.dat.data_ro * 8 // 1 % 2, 1, 1e-10)
    boundary = {1: Pressure(1), 2: FluxBounds(0, cap)}
    solution = solve(DarcyProblem(mesh, permeability=permeability, boundary=boundary))
    flux = min(2 / (1 + 1e10), cap)
    assert np.abs(mean_velocities(solution) / flux - np.eye(dimension)[0]).max() < 1e-8


@both_dimensions
@pytest.mark.parametrize("hardship", ["contrast", "anisotropy", "aspect"])
def test_extreme_media_and_cells_are_solved(solve, dimension, hardship):
    rng = np.random.default_rng(dimension)
    extent = np.ones(dimension)
    extent[-1] = 1e-3 if hardship == "aspect" else 1
    case = brick((24, 24) if dimension == 2 else (6, 6, 6), extent)
    cells, facets = len(case["cells"]), len(boundary_of(case["cells"]))
    case["permeability"] = {
        "contrast": np.where(rng.random(cells) < 0.5, 1e-10, 1),
        "anisotropy": np.repeat(random_tensors(rng, 1, dimension, 1), cells, axis=0),
        "aspect": 10 ** rng.uniform(-1, 1, cells),
    }[hardship]
    if hardship == "anisotropy":
        direction = rng.normal(size=dimension)
        case["permeability"] += 1e4 * np.outer(direction, direction) / (direction @ direction)
    cap = {"contrast": 1e-10, "anisotropy": 0.3, "aspect": 0.02}[hardship]
    case |= {
        "source": np.zeros(cells),
        "pressure": np.sin(3 * centres(case, "facets")[:, 0]),
        "lower": np.full(facets, -cap),
        "upper": np.full(facets, 2 * cap),
    }
    solution = solve(Case(case).problem)
    assert set(solution.boundary_state.dat.data_ro) == {-1, 0, 1}


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_cell_that_is_inside_out_is_reported_and_loses_no_water(solve, dimension, caplog):
    mesh = unit_mesh(dimension, 4)
    points = mesh.coordinates.dat.data
    points[np.abs(points - 0.5).max(axis=1) < 0.01, 0] += 0.27
    solution = solve(DarcyProblem(mesh, source=1, boundary={1: Pressure(0)}))
    assert "inside out" in caplog.text
    assert solution.flow_rate(1) == pytest.approx(solution.budget().injection, rel=1e-10)
