"""Rough problems against independent solvers."""

import numpy as np
import pytest

from benchmarks import problems
from firedarcy import DarcySolver
from tests.random_problems import random_problem
from tests.random_sites import TOLERANCES, errors, extreme_problem, problem_with_sites
from tests.references import Reference
from tests.support import LINEAR_PATHS, Case


def solutions(problem):
    for method in ("auto", "active_set"):
        for parameters in LINEAR_PATHS.values():
            yield DarcySolver(problem, method=method, solver_parameters=parameters).solve()


@pytest.mark.parametrize("seed", [*range(30), 53, 1433, 1920])
def test_a_random_problem_has_the_energy_that_clarabel_finds(seed):
    problem = Case(random_problem(seed)).problem
    energy, size = Reference(problem).energy()
    for solution in solutions(problem):
        assert solution.iterations <= 40
        assert solution.dual_energy == pytest.approx(energy, abs=1e-8 * size)
        assert solution.primal_energy == pytest.approx(energy, abs=1e-8 * size)


@pytest.mark.parametrize(
    "seed", [4, 5, 6, 8, 9, 19, 22, 23, 30, 42, 50, 62, 673, 677, 698, 701, 3759]
)
def test_a_problem_with_every_kind_of_site_has_the_references_energy_and_rates(seed):
    problem = problem_with_sites(seed)
    for solution in solutions(problem):
        found = errors(problem, solution, with_energy=True)
        assert solution.iterations <= 40
        assert found["energy"] <= TOLERANCES["energy"]
        assert found["rate"] <= TOLERANCES["rate"]


@pytest.mark.parametrize("seed", [1, 2, 4, 20, 21, 33, 47, 48])
def test_each_rate_is_right_relative_to_itself_in_extreme_rock(seed):
    problem = extreme_problem(seed)
    for solution in solutions(problem):
        assert solution.iterations <= 40
        assert errors(problem, solution, with_energy=False)["rate"] <= TOLERANCES["rate"]


def test_every_reference_case_is_solved_without_leaving_multigrid(shared, caplog):
    paths = sorted((shared / "cases").glob("*.npz"))
    assert paths
    for path in paths:
        arrays = dict(np.load(path))
        case = Case(arrays)
        for solution in solutions(case.problem):
            assert solution.dual_energy == pytest.approx(arrays["dual_energy"], rel=1e-8), path.name
            flux, expected = case.on_facets(solution.boundary_flux), arrays["outflow"]
            assert flux == pytest.approx(expected, abs=1e-3 * np.abs(expected).max()), path.name
            assert abs(solution.budget().imbalance) < 1e-9 * solution.budget().throughput
    assert "Cholesky takes over" not in caplog.text


@pytest.mark.parametrize(
    ("name", "energy"),
    [
        ("checkerboard-32", -2.87869622477622e-3),
        ("checkerboard-128", -2.82241645248624e-3),
        ("cube-8", -3.29842276433278),
        ("spe10-1", -4063605645.40895),
    ],
)
def test_a_benchmark_has_the_energy_that_ngsolve_finds(name, energy, request):
    rock = None
    if name.startswith("spe10"):
        rock = request.getfixturevalue("shared") / "data/spe10_upper_ness.npz"
    solution = DarcySolver(Case(problems.build(name, rock)).problem).solve()
    assert solution.method == "vinewtonrsls"
    assert solution.dual_energy == pytest.approx(energy, rel=1e-9)
    assert abs(solution.budget().imbalance) < 1e-9 * solution.budget().throughput
