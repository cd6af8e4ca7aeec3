"""The linear core: exact factors, and counts of cycles that stay flat."""

import firedrake as fd
import numpy as np
import pytest

import firedarcy as fdy
from firedarcy.mesh import geometry_of
from firedarcy.solvers.dissection import Dissection
from firedarcy.solvers.linear import LinearSolver
from firedarcy.solvers.operator import Operator
from firedarcy.solvers.stiffness import Stiffness
from tests.flat_aquifers import THICKNESS, WIDTH, by_multigrid, drained, flat_mesh
from tests.random_problems import random_tensors
from tests.support import MULTIGRID, mesh_of, unit_mesh

CHOLMOD = {"hybrid_pc_type": "cholesky", "hybrid_pc_factor_mat_solver_type": "cholmod"}


@pytest.fixture(autouse=True)
def no_fallback(caplog):
    yield
    assert not [r for r in caplog.get_records("call") if "takes over" in r.getMessage()]


def operator_of(mesh, conductivity):
    geometry = geometry_of(mesh)
    return Operator(Stiffness(geometry, geometry.nodes, conductivity))


@pytest.mark.parametrize("counts", [(5, 4), (3, 3, 2)])
def test_the_stiffness_matrix_and_its_rates_are_those_of_the_form(counts):
    mesh, rng = flat_mesh(counts, scattered=True), np.random.default_rng(0)
    geometry = geometry_of(mesh)
    tensors = random_tensors(rng, len(geometry.volumes), len(counts), 2)
    p, q = fd.TrialFunction(geometry.pressure_space), fd.TestFunction(geometry.pressure_space)
    form = fd.dot(geometry.cell_function(tensors) * fd.grad(p), fd.grad(q)) * fd.dx
    expected = fd.assemble(form).petscmat[:, :]
    operator, pressure = operator_of(mesh, tensors), rng.normal(size=len(expected))
    size = 1e-12 * np.abs(expected).max()
    assert operator.matrix[:, :] == pytest.approx(expected, abs=size)
    rates = geometry.nodes.add(operator.stiffness.rates(pressure))
    assert rates == pytest.approx(-expected @ pressure, abs=size)


@pytest.mark.parametrize("counts", [(1, 1), (40, 30), (300, 1), (6, 5, 4)])
def test_the_factors_stay_exact_while_a_few_sites_change(counts):
    mesh, rng = flat_mesh(counts, scattered=True), np.random.default_rng(1)
    operator = operator_of(mesh, 10 ** rng.uniform(-1, 1, mesh.num_cells()))
    factors, diagonal = Dissection(operator), operator.matrix.getDiagonal()
    pressure, right_side = operator.matrix.createVecs()
    operator.leaks, found = np.zeros(pressure.size), pressure.copy()
    for _ in range(5):
        nodes = rng.integers(pressure.size, size=3)
        operator.leaks[nodes] = diagonal.array_r[nodes] * rng.uniform(0.5, 2, 3)
        right_side.array[:] = diagonal.array_r + operator.leaks
        operator.matrix.setDiagonal(right_side)
        pressure.array[:] = rng.normal(size=pressure.size)
        operator.matrix.mult(pressure, right_side)
        factors.update(operator)
        factors.apply(None, right_side, found)
        assert found.array_r == pytest.approx(pressure.array_r, abs=1e-8)


def test_the_factors_keep_a_leak_that_is_below_the_rounding_of_the_diagonal():
    operator = operator_of(unit_mesh(2, 20), np.ones(800))
    inflow, pressure = operator.matrix.createVecs()
    operator.leaks = np.full(inflow.size, 1e-20)
    inflow.set(3e-20)
    factors = Dissection(operator)
    factors.update(operator)
    factors.apply(None, inflow, pressure)
    assert pressure.array_r == pytest.approx(3, rel=1e-12)


def test_the_work_of_a_factorisation_grows_as_the_root_of_the_size_for_each_node():
    small, large = (
        Dissection(operator_of(unit_mesh(2, n), np.ones(2 * n * n))).work for n in (32, 128)
    )
    assert large < 5 * small


def test_a_mesh_without_good_cuts_is_left_to_another_solver():
    """Every spoke of a fan ends at its highest vertex."""
    angles, rim = np.linspace(0.1, 1.4, 2001), np.arange(1, 2001)
    points = np.vstack([[0, 0], -np.column_stack([np.cos(angles), np.sin(angles)])])
    mesh = mesh_of(points, np.column_stack([0 * rim, rim, rim + 1]))
    problem = fdy.DarcyProblem(mesh, source=1, default_boundary=fdy.Pressure(0))
    assert Dissection(operator_of(mesh, np.ones(2000))).work > 1e5
    assert fdy.DarcySolver(problem).solve().flow_rate("on_boundary") == pytest.approx(0.65)


@pytest.mark.parametrize(("scattered", "most"), [(False, 14), (True, 55)])
def test_flat_tetrahedra_take_few_cycles_and_give_the_exact_head(scattered, most):
    for counts in (8, 8, 2), (16, 16, 4):
        mesh = flat_mesh(counts, scattered)
        solution, cycles = by_multigrid(drained(mesh))
        mean = fd.assemble(solution.cell_pressure * fd.dx) / (WIDTH**2 * THICKNESS)
        assert mean - 50 == pytest.approx(1e-6 * WIDTH**2 / 3, rel=1 / counts[0] ** 2)
        assert cycles <= most


@pytest.mark.parametrize("counts", [(32, 32), (12, 12, 3)])
def test_the_cycles_do_not_grow_with_the_leakance(counts):
    mesh = flat_mesh(counts)
    head = 50 + fd.SpatialCoordinate(mesh)[0] / 1000
    fdy.name_region(mesh, "lake", lambda *x: abs(x[0] - 2000) < 700)
    _, plain = by_multigrid(drained(mesh))
    for region in "lake", "everywhere":
        for leakance in 1e-6, 1e-2, 1e2, 1e10:
            exchange = {region: fdy.GeneralHead(head, leakance)}
            assert by_multigrid(drained(mesh, exchange=exchange))[1] <= plain + 3


@pytest.mark.parametrize("counts", [(32, 32), (12, 12, 3)])
def test_a_wall_and_wells_do_not_slow_the_cycles_and_all_solvers_agree(counts, monkeypatch):
    """The first linear solve gains twelve digits. A tight wall then needs some refinement."""
    solve, totals = LinearSolver.solve, []

    def counted(self, *arguments):
        correction = solve(self, *arguments)
        totals.append(self.iterations)
        return correction

    monkeypatch.setattr(LinearSolver, "solve", counted)
    mesh = flat_mesh(counts)
    fdy.name_interface(mesh, "wall", lambda *x: abs(x[0] - 2000) < 1)
    places = [((x, 1900, 5), (x, 1900, 55)) if len(counts) == 3 else (x, 31) for x in (900, 3100)]
    wells = [fdy.Well(f"{i}", place, -0.1, radius=0.01) for i, place in enumerate(places)]
    _, plain = by_multigrid(drained(mesh))
    for resistance in 1, 1e4:
        problem = drained(mesh, interfaces={"wall": fdy.Barrier(resistance)}, wells=wells)
        totals.clear()
        solution, _ = by_multigrid(problem)
        assert totals[0] <= plain + 3
        for parameters in None, CHOLMOD:
            other = fdy.DarcySolver(problem, solver_parameters=parameters).solve()
            assert solution.dual_energy == pytest.approx(other.dual_energy, rel=1e-9)


def test_a_kept_hierarchy_follows_a_change_of_the_rock_in_flat_cells():
    mesh, conductivity, level = flat_mesh((8, 8, 2), True), fd.Constant(10), fd.Constant(1e-9)
    exchange = {"everywhere": fdy.GeneralHead(50, level)}
    problem = drained(mesh, permeability=conductivity, exchange=exchange)
    solver = fdy.DarcySolver(problem, solver_parameters=MULTIGRID)
    first = solver.solve()
    conductivity.assign(8.5), level.assign(1e-8)
    second = solver.solve()
    assert second.dual_energy == pytest.approx(by_multigrid(problem)[0].dual_energy, rel=1e-9)
    assert second.history[0].linear_iterations <= first.history[0].linear_iterations + 3
