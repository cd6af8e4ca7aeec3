"""The adaptive loop, and the demos that use it."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    DarcyProblem,
    FluxBounds,
    InvalidProblemError,
    Pressure,
    Well,
    adapt,
    transfer_function,
)
from tests.adaptivity_support import CHECKERBOARD_ENERGY, cell_count, cell_field, checkerboard
from tests.support import unit_mesh


def drained(mesh):
    return DarcyProblem(mesh, source=1, default_boundary=FluxBounds(lower=0, upper=0.3))


def test_the_checkerboard_converges_at_the_best_rate_from_warm_starts():
    run = adapt(checkerboard, unit_mesh(2, 16), tolerance=3e-5)
    rows = [(s.velocity.function_space().dim(), s.iterations, e) for s, e in run]
    sizes, steps, estimates = zip(*rows, strict=True)
    gaps = [estimate.gap for estimate in estimates]
    assert run.reason == "tolerance" and run.converged and gaps[-1] <= 3e-5 < gaps[-2]
    assert sizes[-1] * gaps[-1] < 0.25
    assert np.median(steps[1:]) <= 3 < steps[0]
    for estimate in estimates:
        lower, upper = estimate.energy_bounds
        assert estimate.guaranteed
        assert lower < CHECKERBOARD_ENERGY[1] and upper > CHECKERBOARD_ENERGY[0]


def test_the_run_meets_a_relative_tolerance():
    run = adapt(drained, unit_mesh(2, 2), relative_tolerance=0.2)
    errors = [estimate.relative_error for _, estimate in run]
    assert run.reason == "relative_tolerance" and errors[-1] <= 0.2 < errors[-2]


def test_a_tolerance_that_is_met_without_a_proof_is_no_convergence(caplog):
    def problem_on(mesh):
        wells = [Well("town", (0.3, 0.4), rate=-0.01)]
        return DarcyProblem(mesh, boundary={1: Pressure(1), 2: Pressure(0)}, wells=wells)

    run = adapt(problem_on, unit_mesh(2, 2), relative_tolerance=0.2)
    assert not any(estimate.guaranteed for _, estimate in run)
    assert run.reason == "relative_tolerance" and not run.converged
    assert "without a proof" in caplog.text and "'town'" in caplog.text


@pytest.mark.parametrize(("limit", "value"), [("max_steps", 3), ("max_cells", 100)])
def test_a_limit_stops_the_run_with_a_warning(limit, value, caplog):
    run = adapt(drained, unit_mesh(2, 2), tolerance=1e-12, **{limit: value})
    cells = [cell_count(solution.mesh) for solution, _ in run]
    assert len(cells) == 3 if limit == "max_steps" else 50 < cells[-1] <= 100
    assert run.reason == limit and not run.converged
    assert "short of its tolerance" in caplog.text and limit in caplog.text


def test_a_progress_bar_shows_the_mesh_and_is_silent_off_a_terminal(capsys):
    def problem_on(mesh):
        return DarcyProblem(mesh, source=1, boundary={"on_boundary": Pressure(0)})

    list(adapt(problem_on, fd.UnitSquareMesh(3, 3), max_steps=2))
    assert capsys.readouterr().err == ""
    list(adapt(problem_on, fd.UnitSquareMesh(3, 3), max_steps=2, progress=True))
    assert "18 cells, gap" in capsys.readouterr().err


def test_the_oscillation_counts_towards_the_tolerance():
    def problem_on(mesh):
        # The source has a mean of zero on both cells of the first mesh.
        x, y = fd.SpatialCoordinate(mesh)
        return DarcyProblem(mesh, source=x - y, default_boundary=Pressure(0))

    mesh = fd.UnitSquareMesh(1, 1, diagonal="left")
    estimates = [estimate for _, estimate in adapt(problem_on, mesh, tolerance=1e-3)]
    assert estimates[0].gap < 1e-20 and len(estimates) > 1
    assert estimates[-1].gap + estimates[-1].oscillation <= 1e-3


@pytest.mark.parametrize("hidden", ["wall", "slot"])
def test_a_run_does_not_converge_without_a_feature_that_quadrature_misses(hidden):
    def problem_on(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        data = {"boundary": {1: Pressure(1), 2: Pressure(0)}}
        if hidden == "wall":
            data["permeability"] = fd.conditional(abs(x - 0.5) < 1e-4, 1e-6, 1)
        else:
            data["source"] = fd.conditional(abs(y - 0.5) < 1e-4, 1e4, 0)
        return DarcyProblem(mesh, **data)

    run = adapt(problem_on, unit_mesh(2, 4), relative_tolerance=0.1, max_steps=3)
    assert len(list(run)) == 3 and not run.converged


def test_fluid_at_rest_is_not_refined_for_a_relative_tolerance():
    def problem_on(mesh):
        boundary = {4: Pressure(3e7)}
        return DarcyProblem(mesh, permeability=1e-12, body_force=[0, -9810], boundary=boundary)

    run = adapt(problem_on, unit_mesh(2, 5), relative_tolerance=1e-3, max_steps=3)
    assert len(list(run)) == 1 and run.reason in ("precision", "relative_tolerance")


def test_a_conflict_of_pressures_is_refined_until_floating_point_ends():
    def problem_on(mesh):
        return DarcyProblem(mesh, boundary={1: Pressure(1), 3: Pressure(0)})

    mesh = unit_mesh(2, 2)
    mesh.coordinates.dat.data[:] += 1e10
    run = adapt(problem_on, mesh, tolerance=1e-3, max_cells=5000)
    assert all(estimate.gap == np.inf for _, estimate in run)
    assert run.reason == "precision"


def test_measured_data_follow_the_mesh_and_old_meshes_are_freed():
    first = unit_mesh(2, 4)
    measured = cell_field(first, lambda x, y: 1 + 99 * (x > 0.5))

    def problem_on(mesh):
        permeability = transfer_function(measured, mesh)
        boundary = {(1, 2): Pressure(0)}
        return DarcyProblem(mesh, permeability=permeability, source=1, boundary=boundary)

    # u = x - c, where c = (1/8 + 3/800) / (1/2 + 1/200) makes the pressure return to zero.
    energy = -(1 / 24 + 7 / 2400 - (1 / 8 + 3 / 800) ** 2 / (1 / 2 + 1 / 200)) / 2
    meshes, run = [], adapt(problem_on, first, max_steps=7)
    for _ in range(6):
        solution, estimate = next(run)
        meshes.append(weakref.ref(solution.mesh.topology))
        assert (
            estimate.guaranteed and estimate.energy_bounds[0] < energy < estimate.energy_bounds[1]
        )
    gc.collect()
    assert [mesh() is not None for mesh in meshes] == [True, False, False, False, False, True]


@pytest.mark.parametrize(
    "option", [{"theta": 2}, {"tolerance": -1}, {"max_steps": 0}, {"averaging": "mean"}]
)
def test_a_bad_option_is_refused_at_once(option):
    with pytest.raises(InvalidProblemError, match=next(iter(option))):
        adapt(drained, unit_mesh(2, 1), **option)


def test_a_problem_on_the_wrong_mesh_is_refused():
    first = unit_mesh(2, 2)
    with pytest.raises(InvalidProblemError, match="mesh that it is given"):
        list(adapt(lambda mesh: drained(first), first))


def test_the_checkerboard_demo_brackets_the_energy_and_redraws_from_its_files(run_demo):
    output, printed = run_demo("checkerboard", "--only", "solve")
    rows = np.genfromtxt(output / "checkerboard.csv", delimiter=",", names=True)
    assert "N^-0.32" in printed and not list(output.glob("*.png"))
    assert rows["dual"].max() < CHECKERBOARD_ENERGY[1] and rows["guaranteed"].all()
    assert rows["primal"].min() > CHECKERBOARD_ENERGY[0]
    start, flux, state, pressure = np.load(output / "checkerboard.npz")["last_boundary"]
    assert flux @ np.diff(start, append=4) == pytest.approx(1)
    assert np.array_equal(np.sign(pressure.round(12)), state)
    run_demo("checkerboard", "--only", "draw")
    assert len(list(output.glob("checkerboard_*.png"))) == 5


def test_the_fichera_demo_beats_the_rate_of_uniform_refinement(run_demo):
    output, _ = run_demo("fichera")
    rows = np.genfromtxt(output / "fichera.csv", delimiter=",", names=True)
    # The re-entrant edges hold uniform refinement to h^(4/3).
    assert np.polyfit(np.log(rows["facets"]), np.log(rows["gap"]), 1)[0] < -4 / 9
    assert rows["dual"].max() < rows["primal"].min() and (output / "fichera.png").is_file()
