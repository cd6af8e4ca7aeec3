"""What SNES is given is the dual problem, and ordinary PETSc options work on it."""

import firedrake as fd
import numpy as np
import pytest

import firedarcy as fdy
from firedarcy.model import read_data
from firedarcy.solvers import vinewton
from firedarcy.solvers.dual import DualProblem, Jacobian
from firedarcy.solvers.form import CellForm
from firedarcy.solvers.network import Network
from firedarcy.solvers.saddle_point import assembled_jacobian
from firedarcy.solvers.stiffness import Stiffness
from tests.random_sites import problem_with_sites
from tests.references import Reference
from tests.support import SADDLE_POINT


@pytest.fixture(scope="module")
def leaky_square():
    mesh = fd.UnitSquareMesh(8, 8)
    problem = fdy.DarcyProblem(mesh, source=1, default_boundary=fdy.FluxBounds(0, 0.3))
    return problem, Reference(problem).energy()[0]


@pytest.mark.parametrize("seed", [4, 8, 23])
def test_the_assembled_jacobian_is_symmetric_and_the_derivative_of_the_residual(seed):
    data = read_data(problem_with_sites(seed))
    network = Network(data, Stiffness(data.geometry, data.sites.nodes, data.conductivity))
    problem = DualProblem(network, CellForm(data.geometry, data.conductivity.shape[1:]))
    x, expected, found = (problem.create_vector() for _ in range(3))
    x.array[:] = np.random.default_rng(seed).normal(size=x.size)
    problem.residual(x.array_r, found.array)
    Jacobian(problem).matrix(x.size).mult(x, expected)
    matrix = assembled_jacobian(problem)
    for product in (matrix.mult, matrix.multTranspose):
        product(x, found)
        assert (found - expected).norm() < 1e-10 * expected.norm()


@pytest.mark.parametrize("seed", [4, 8, 23])
def test_the_hybridised_step_solves_the_jacobians_system_for_its_right_side(seed, monkeypatch):
    solve, errors = vinewton._Run.solve, []

    def checked(run, ksp, right_side, step):
        run._progress.forcing = 0.0
        solve(run, ksp, right_side, step)
        if ksp.getConvergedReason() > 0:
            product = right_side.duplicate()
            ksp.getOperators()[0].mult(step, product)
            errors.append((product - right_side).norm() / right_side.norm())

    monkeypatch.setattr(vinewton._Run, "solve", checked)
    fdy.DarcySolver(problem_with_sites(seed)).solve()
    assert errors and max(errors) < 1e-6


@pytest.mark.parametrize("seed", [4, 5])
def test_lu_on_the_saddle_point_matrix_solves_problems_with_every_kind_of_site(seed):
    problem = problem_with_sites(seed)
    energy, size = Reference(problem).energy()
    solution = fdy.DarcySolver(problem, solver_parameters=SADDLE_POINT).solve()
    assert solution.history[0].method == "vinewtonrsls"
    assert solution.dual_energy == pytest.approx(energy, abs=1e-8 * size)


@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "gmres"},
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"ksp_type": "minres", "pc_type": "none"},
        {"pc_type": "ilu"},
        {"snes_linesearch_type": "bt"},
        {"snes_linesearch_type": "cp"},
        {"snes_linesearch_damping": 0.7},
        {"snes_view": None, "ksp_monitor": None, "ksp_converged_reason": None},
        {"hybrid_ksp_type": "gmres", "hybrid_pc_type": "gamg"},
        {"hybrid_pc_type": "jacobi"},
        {"snes_max_it": "unlimited"},
        {"snes_ksp_ew": None, "snes_rtol": 1e-3, "snes_lag_jacobian": 2},
    ],
    ids=str,
)
def test_ordinary_options_give_the_same_answer(leaky_square, parameters):
    problem, energy = leaky_square
    solution = fdy.DarcySolver(problem, solver_parameters=parameters).solve()
    assert solution.dual_energy == pytest.approx(energy, rel=1e-8)


@pytest.mark.parametrize("monitor", ["snes_monitor", "ksp_monitor", "hybrid_ksp_monitor"])
def test_a_monitor_writes_to_its_file_in_every_solve(leaky_square, tmp_path, monitor):
    path = tmp_path / "monitor.txt"
    solver = fdy.DarcySolver(leaky_square[0], solver_parameters={monitor: f":{path}"})
    for _ in range(8):
        solver.solve()
    del solver
    assert "norm" in path.read_text()


@pytest.mark.parametrize(
    ("name", "value"),
    [("pc_type", "fieldsplit"), ("snes_type", "newtonls"), ("snes_fd", None), ("pc_type", "nope")],
)
def test_an_option_that_cannot_work_is_refused_by_name(leaky_square, name, value):
    with pytest.raises(fdy.InvalidProblemError, match=name):
        fdy.DarcySolver(leaky_square[0], solver_parameters={name: value}).solve()


@pytest.mark.parametrize("contrast", [1e3, 1e9, 1e12])
@pytest.mark.parametrize("path", ["cholesky", "hypre"])
def test_a_drain_in_clay_takes_the_exact_rate_beside_any_gravel(contrast, path):

    mesh = fd.UnitSquareMesh(16, 16)
    x = fd.SpatialCoordinate(mesh)[0]
    fdy.name_boundary(mesh, "river", lambda x, y: (y < 1e-9) & (x < 0.51))
    fdy.name_boundary(mesh, "lake", lambda x, y: (y > 1 - 1e-9) & (x < 0.51))
    problem = fdy.DarcyProblem(
        mesh,
        permeability=fd.conditional(x < 0.5, 1, 1 / contrast),
        boundary={
            "river": fdy.Pressure(2),
            "lake": fdy.Pressure(0),
            2: fdy.Drain(level=0.5, capacity=1 / contrast),
        },
    )
    solution = fdy.DarcySolver(problem, solver_parameters={"hybrid_pc_type": path}).solve()
    reference = Reference(problem)
    expected = reference.rates(solution)[reference.keys["2"]].sum()
    assert 0.1 < expected * contrast < 0.9
    assert solution.flow_rate(2) == pytest.approx(expected, rel=1e-7)
