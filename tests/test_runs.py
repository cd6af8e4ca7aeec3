"""Storage, and runs in time."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    Flux,
    GeneralHead,
    InfeasibleProblemError,
    InvalidProblemError,
    Pressure,
    Well,
    estimate_error,
    load_solution,
    name_region,
    save_solution,
)
from firedarcy.solvers.multigrid import Multigrid
from tests.runs_support import TIMES, block, fingerprint, net, seasons
from tests.support import MULTIGRID, unit_mesh


@pytest.fixture(scope="module")
def square():
    return block(2)


@pytest.mark.parametrize(("dimension", "sizes"), [(2, (8, 16)), (3, (4, 8))])
def test_a_sine_decays_as_implicit_euler_says_at_second_order_in_space(dimension, sizes):
    errors = []
    for n in sizes:
        mesh = unit_mesh(dimension, n)
        sine = np.prod([fd.sin(np.pi * x) for x in fd.SpatialCoordinate(mesh)])
        problem = DarcyProblem(mesh, permeability=2, storage=50, default_boundary=Pressure(0))
        *_, last = DarcySolver(problem).run([0.1, 0.3, 0.7], initial=sine)
        decay = np.prod(1 / (1 + np.array([0.1, 0.2, 0.4]) * dimension * np.pi**2 * 2 / 50))
        errors.append(fd.errornorm(decay * sine, last.pressure) / fd.norm(decay * sine))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)
    assert errors[1] < {2: 0.005, 3: 0.03}[dimension]


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_budget_closes_in_each_step_and_in_sum_and_storage_is_the_rise_of_the_head(dimension):
    solver, clock = seasons(block(dimension, 4))
    first = solver.solve()
    steps = list(solver.run(TIMES, initial=first, time=clock))
    assert [solution.time for solution in steps] == TIMES.tolist()
    for solution in steps:
        for budget in (solution.budget(), solution.cumulative_budget()):
            assert abs(budget.imbalance) < 1e-9 * budget.throughput
    volumes, last = steps[-1].cumulative_budget(), steps[-1]
    rise = fd.assemble((last.cell_pressure - first.cell_pressure) * fd.dx)
    assert net(volumes["storage"]) == pytest.approx(0.01 / {2: 1, 3: 20}[dimension] * rise, 1e-9)
    assert volumes.injection == pytest.approx(20 * 500 * (1 + np.sin(TIMES / 15)).sum())
    assert volumes["town"].asked == pytest.approx(-20 * 10 * TIMES.sum())
    assert 0 > volumes["town"].delivered > volumes["town"].asked
    assert volumes["town"].pressure == pytest.approx(24)


@pytest.mark.parametrize("options", [{}, {"solver_parameters": MULTIGRID}])
def test_a_restart_equals_the_unbroken_run(square, options):
    solver, clock = seasons(square, **options)
    steps = list(solver.run(TIMES, initial=30, time=clock))
    solver, clock = seasons(square, **options)
    again = list(solver.run(TIMES, initial=steps[2], time=clock))
    assert len(again) == 3
    assert fingerprint(again[-1]) == pytest.approx(fingerprint(steps[-1]), rel=1e-9)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_saved_step_comes_back_whole_and_its_run_goes_on(dimension, tmp_path):
    solver, clock = seasons(block(dimension, 4))
    steps = list(solver.run(TIMES, initial=30, time=clock))
    save_solution(steps[2], tmp_path / "step.npz")
    loaded = load_solution(tmp_path / "step.npz")
    assert loaded.cumulative_budget() == steps[2].cumulative_budget()
    assert fingerprint(loaded) == pytest.approx(fingerprint(steps[2]), rel=1e-13)
    solver, clock = seasons(loaded.mesh)
    *_, last = solver.run(TIMES, initial=loaded, time=clock)
    assert fingerprint(last) == pytest.approx(fingerprint(steps[-1]), rel=1e-9)


def test_the_error_estimate_of_a_step_claims_no_guarantee(square):
    problem = DarcyProblem(square, permeability=200, storage=1e-3, boundary={1: Pressure(1)})
    (step,) = DarcySolver(problem).run([1], initial=0)
    estimate = estimate_error(step)
    assert 0 < estimate.gap < np.inf and not estimate.guaranteed


def test_every_method_takes_the_same_steps(square):
    results = []
    for method in ("auto", "vinewtonrsls"):
        solver, clock = seasons(square, method=method)
        results.append(fingerprint(list(solver.run(TIMES, initial=30, time=clock))[-1]))
    assert results[0] == pytest.approx(results[1], rel=1e-9)


@pytest.mark.parametrize("dimension", [2, 3])
def test_with_no_storage_each_step_is_the_steady_solution_of_all_data_at_its_time(dimension):
    mesh = block(dimension, 4)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    held = field.dat.data  # a change through this array leaves no trace in Firedrake

    def problem(t, field):
        where = [(430, 520, 0), (430, 520, 20)] if dimension == 3 else (430.0, 520.0)
        return DarcyProblem(
            mesh,
            permeability=field,
            viscosity=1 + t,
            source=1e-4 * t * field,
            body_force=[1e-3 * t] * dimension,
            storage=0,
            boundary={1: Pressure(t), 2: Flux(1e-3 * t)},
            exchange={"everywhere": GeneralHead(2 * t, 1e-5 * t)},
            wells=[Well("w", where, -100 * t, limit=-20 * t, radius=0.1)],
        )

    clock, held[:] = fd.Constant(0), 5
    for step in DarcySolver(problem(clock, field)).run([1, 2, 3], initial=0, time=clock):
        steady = DarcySolver(problem(step.time, held[0])).solve()
        assert step.pressure.dat.data_ro == pytest.approx(steady.pressure.dat.data_ro, abs=1e-8)
        assert step.flow_rate("storage") == 0
        held *= 3


def test_a_closed_aquifer_gives_its_well_what_its_changing_storage_holds(square):
    clock = fd.Constant(0)
    well = Well("w", (400.0, 500.0), -100)
    problem = DarcyProblem(square, permeability=300, storage=1e-4 * clock, wells=[well])
    *_, last = DarcySolver(problem).run([1, 2, 4], initial=50, time=clock)
    assert fd.assemble(last.cell_pressure * fd.dx) / 1e6 == pytest.approx(50 - 1 - 1 / 2 - 2 / 4)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("length", [1e-12, 1e-6, 1e-2])
def test_a_very_short_step_gives_no_undershoot(dimension, length):
    mesh = block(dimension)
    problem = DarcyProblem(mesh, permeability=10, storage=0.1, boundary={1: Pressure(101)})
    (solution,) = DarcySolver(problem).run([length], initial=100)
    for field in (solution.pressure, solution.cell_pressure):
        assert 100 - 1e-12 <= field.dat.data_ro.min() < field.dat.data_ro.max() <= 101
    assert abs(solution.budget().imbalance) < 1e-9 * solution.budget().throughput


def test_an_initial_head_that_jumps_keeps_its_water_and_its_range(square):
    name_region(square, "west", lambda x, y: x < 500)
    name_region(square, "east", lambda x, y: x > 500)
    problem = DarcyProblem(square, permeability=100, storage={"west": 0.2, "east": 1e-3})
    early, late = DarcySolver(problem).run([1e-9, 1e14], initial={"west": 10, "east": 20})
    assert (
        10 - 1e-9 < early.pressure.dat.data_ro.min() < early.pressure.dat.data_ro.max() < 20 + 1e-9
    )
    assert late.pressure.dat.data_ro == pytest.approx((0.2 * 10 + 1e-3 * 20) / 0.201, rel=1e-9)


def test_equal_steps_share_one_multigrid_hierarchy(monkeypatch):
    made, rebuild = [], Multigrid.rebuild
    monkeypatch.setattr(Multigrid, "rebuild", lambda *given: made.append(rebuild(*given)))
    clock = fd.Constant(0)
    problem = DarcyProblem(block(2, 24), storage=1e-5, boundary={1: Pressure(fd.sin(clock))})
    solver = DarcySolver(problem, solver_parameters=MULTIGRID)
    steps = list(solver.run(0.1 * np.arange(1, 9), initial=0, time=clock))
    assert (len(made), {solution.iterations for solution in steps}) == (1, {1})


def test_solve_is_steady_whatever_the_storage_and_whatever_ran_before(square):
    solver, clock = seasons(square)
    before = solver.solve()
    list(solver.run(TIMES[:2], initial=before, time=clock))
    clock.assign(0)
    after = solver.solve()
    assert (after.time, list(after.budget().exchanges)) == (0, ["marsh"])
    assert after.pressure.dat.data_ro == pytest.approx(before.pressure.dat.data_ro, rel=1e-10)


@pytest.mark.parametrize(
    ("storage", "changes", "message"),
    [
        (None, {}, "needs the problem's storage="),
        (-1, {}, "The storage is negative in 128 cells"),
        (np.nan, {}, "The storage is NaN or infinite"),
        (1, {"times": [30, 30, 30]}, "ends of the steps, not their lengths"),
        (1, {"times": []}, "times must list"),
        (1, {"times": 5}, "times must list"),
        (1, {"times": ["1"]}, "times must list"),
        (1, {"times": [1, np.inf]}, "times must be finite"),
        (1, {"times": [-1, 1]}, "starts at time 0"),
        (1, {"time": 0.0}, "time must be the scalar Constant"),
        (1, {"initial": None}, "The initial pressure must be"),
        (1, {"initial": np.nan}, "The initial pressure is NaN"),
        (1, {"output": "run.txt"}, r"must be named NAME\.pvd"),
    ],
)
def test_a_bad_run_is_refused_before_its_first_step(square, storage, changes, message):
    solver = DarcySolver(DarcyProblem(square, storage=storage))
    with pytest.raises(InvalidProblemError, match=message):
        solver.run(**{"times": [1], "initial": 0} | changes)


def test_a_restart_is_refused_on_another_mesh_or_at_an_earlier_time(square):
    solver = DarcySolver(DarcyProblem(square, storage=1))
    (solution,) = solver.run([5], initial=0)
    with pytest.raises(InvalidProblemError, match="starts at time 5, but times begins with 1"):
        solver.run([1, 7], initial=solution)
    with pytest.raises(InvalidProblemError, match="on another mesh"):
        DarcySolver(DarcyProblem(block(2), storage=1)).run([7], initial=solution)


def test_a_step_that_fails_names_its_time(square):
    clock = fd.Constant(0)
    problem = DarcyProblem(square, source=1e-3, storage=2 - clock)
    steps = DarcySolver(problem).run([1, 2], initial=0, time=clock)
    assert next(steps).pressure_at((1, 1)) == pytest.approx(1e-3)
    with pytest.raises(InfeasibleProblemError, match="In the step from time 1 to 2: The flux"):
        next(steps)
