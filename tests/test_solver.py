"""The solver's interface: methods, warm starts, options, failures, and the budget."""

import gc
import logging
import weakref

import firedrake as fd
import numpy as np
import pytest

import firedarcy as fdy
from benchmarks import problems
from firedarcy import DarcyProblem, DarcySolver, Flux, FluxBounds, Pressure
from tests.support import LINEAR_PATHS, MULTIGRID, SADDLE_POINT, Case, unit_mesh

methods = pytest.mark.parametrize("method", ["vinewtonrsls", "active_set"])


@pytest.fixture
def checkerboard():
    return Case(problems.checkerboard(16))


def overdriven():
    """The first step puts every facet beyond a bound, though the solution has free ones."""
    boundary = {1: FluxBounds(-1, 1, pressure=10), 2: FluxBounds(-2, 2)}
    return DarcyProblem(unit_mesh(2, 4), boundary=boundary)


def test_the_active_set_method_takes_over_from_a_singular_step():
    solution = DarcySolver(overdriven()).solve()
    assert solution.flow_rate(2) == pytest.approx(1)
    assert solution.method == solution.history[-1].method == "active_set"
    assert solution.history[0].method == "vinewtonrsls"


def test_a_method_asked_for_by_name_does_not_hand_over():
    with pytest.raises(fd.ConvergenceError, match="singular"):
        DarcySolver(overdriven(), method="vinewtonrsls").solve()


@methods
@pytest.mark.parametrize("path", LINEAR_PATHS)
def test_a_solve_starts_from_the_last_or_a_given_solution(checkerboard, method, path):
    def solver():
        parameters = LINEAR_PATHS[path]
        return DarcySolver(checkerboard.problem, method=method, solver_parameters=parameters)

    first = solver()
    cold = first.solve()
    assert cold.iterations > 3
    for warm in (first.solve(), solver().solve(initial=cold)):
        assert warm.iterations == 1
        assert warm.dual_energy == pytest.approx(cold.dual_energy, rel=1e-10)


@pytest.mark.parametrize("parameters", [None, MULTIGRID, SADDLE_POINT])
def test_a_solve_rereads_the_data_and_leaves_earlier_solutions_alone(parameters):
    mesh = unit_mesh(2, 4)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    inlet, cap = fd.Constant(0), fd.Constant(0)
    boundary = {1: Pressure(inlet), 2: FluxBounds(0, 2 * cap)}
    problem = DarcyProblem(mesh, permeability=permeability, boundary=boundary)
    solver, solutions = DarcySolver(problem, solver_parameters=parameters), []
    settings = [(1, 1, 1), (3, 1, 1), (3, 1, np.inf), (3, -1, 1), (2, 5, 0), (2, 5, 4)]
    for values in settings:
        for datum, value in zip((permeability, inlet, cap), values, strict=True):
            datum.assign(value)
        solutions.append(solver.solve())
    for solution, (k, p, c) in zip(solutions, settings, strict=True):
        flux = np.clip(k * p, 0, 2 * c)
        assert solution.flow_rate(2) == pytest.approx(flux, abs=1e-9)
        assert solution.dual_energy == pytest.approx(p * flux - flux**2 / (2 * k), abs=1e-9)
        assert solution.budget()[2].outflow_capacity == pytest.approx(2 * c)


def test_a_solve_sees_that_the_mesh_has_moved():
    mesh = unit_mesh(2, 2)
    solver = DarcySolver(DarcyProblem(mesh, boundary={1: Pressure(1), 2: Pressure(0)}))
    assert solver.solve().flow_rate(2) == pytest.approx(1)
    mesh.coordinates.dat.data[:, 0] *= 4
    assert solver.solve().flow_rate(2) == pytest.approx(0.25)


@pytest.mark.parametrize("method", ["auto", "vinewtonrsls", "active_set"])
def test_a_solver_stays_usable_after_it_fails_to_converge(checkerboard, method):
    solver = DarcySolver(checkerboard.problem, method=method, solver_parameters={"snes_max_it": 1})
    with pytest.raises(fd.ConvergenceError, match="1 steps"):
        solver.solve()
    good = DarcySolver(checkerboard.problem).solve()
    assert solver.solve(initial=good).dual_energy == pytest.approx(good.dual_energy, rel=1e-12)


def test_cholesky_takes_over_when_multigrid_fails(checkerboard, caplog):
    parameters = {"hybrid_pc_type": "none", "hybrid_ksp_max_it": 2}
    solution = DarcySolver(checkerboard.problem, solver_parameters=parameters).solve()
    assert "Cholesky takes over" in caplog.text
    assert solution.primal_energy == pytest.approx(solution.dual_energy, rel=1e-12)


@methods
@pytest.mark.parametrize(
    ("tolerance", "steps", "flux", "gap"), [(0.1, 1, 1, 0.01), (0.01, 2, 0.99, 0)]
)
def test_a_solve_stops_at_the_first_admissible_iterate_within_the_gap_tolerance(
    method, tolerance, steps, flux, gap
):
    """Held on its bound, the column has the energy ½ and the gap (upper - lower) |p| = 0.01."""
    inlet = fd.Constant(3)
    problem = DarcyProblem(unit_mesh(2, 4), boundary={1: Pressure(inlet), 2: FluxBounds(0, 1)})
    solver = DarcySolver(problem, method=method, gap_tolerance=tolerance)
    solver.solve()
    inlet.assign(0.99)
    solution = solver.solve()
    assert (solution.iterations, solution.flow_rate(2)) == pytest.approx((steps, flux))
    assert solution.history[-1].gap == pytest.approx(gap, abs=1e-13)
    assert solution.primal_energy - solution.dual_energy == pytest.approx(gap, abs=1e-13)


@methods
def test_each_step_is_logged_with_its_active_facets_and_gap(checkerboard, method, caplog):
    with caplog.at_level(logging.INFO, logger="firedarcy"):
        solution = DarcySolver(checkerboard.problem, method=method).solve()
    state, last = checkerboard.on_facets(solution.boundary_state), caplog.messages[-1]
    assert len(caplog.messages) == solution.iterations
    assert f"{(state < 0).sum()} lower, {(state > 0).sum()} upper" in last
    assert "gap" in last


def test_options_reach_petsc_by_their_prefix(checkerboard, capfd):
    options = fd.PETSc.Options("aquifer_")
    options["snes_monitor"] = None
    try:
        solution = DarcySolver(checkerboard.problem, options_prefix="aquifer").solve()
    finally:
        del options["snes_monitor"]
    assert capfd.readouterr().out.count("SNES Function norm") == solution.iterations + 1


def test_a_solver_does_not_keep_its_mesh_alive():
    problem = overdriven()
    mesh = weakref.ref(problem.mesh)
    DarcySolver(problem, solver_parameters=MULTIGRID).solve()
    del problem
    gc.collect()
    assert mesh() is None


def test_the_budget_has_each_boundarys_rates_capacities_and_shares():
    boundary = {1: Flux(-1), 2: FluxBounds(-3, 0.25), (3, 4): Pressure(0)}
    problem = DarcyProblem(fd.BoxMesh(4, 2, 2, 1, 2, 3), source=0.5, boundary=boundary)
    budget = DarcySolver(problem).solve().budget()
    assert list(budget.boundaries) == ["1", "2", "3, 4", "(elsewhere)"]
    assert vars(budget[1]) == pytest.approx(vars(fdy.BoundaryBudget(6, 6, 0, 6, 0, 0, 0)))
    assert vars(budget[2]) == pytest.approx(vars(fdy.BoundaryBudget(6, 0, 1.5, 18, 1.5, 0, 1)))
    assert (budget[3, 4].outflow, budget[3, 4].outflow_capacity) == pytest.approx((7.5, np.inf))
    assert (budget.injection, budget.extraction, budget.throughput) == pytest.approx((3, 0, 9))
    assert str(budget).splitlines()[2].split() == ["2", "0", "1.5", "18", "1.5", "0.0%", "100.0%"]
