"""A guess, from a coarse lattice or an earlier solve, saves steps and changes no answer."""

import firedrake as fd
import numpy as np
import pytest

import firedarcy as fdy
from firedarcy.solvers import lattice
from tests.flat_aquifers import hummocky
from tests.random_sites import TOLERANCES, errors, problem_with_sites
from tests.support import unit_mesh


@pytest.mark.parametrize("counts", [(400, 16), (60, 8, 4)])
def test_a_coarse_guess_halves_the_steps_of_a_cold_start(counts):
    problem = hummocky(counts)
    guessed, at_rest = (fdy.DarcySolver(problem, method=m).solve() for m in ("auto", "active_set"))
    assert 2 * guessed.iterations <= at_rest.iterations
    assert guessed.primal_energy == pytest.approx(guessed.dual_energy, rel=1e-9)
    assert guessed.flow_rate("outlet") == pytest.approx(at_rest.flow_rate("outlet"), rel=1e-8)


@pytest.mark.parametrize("seed", [4, 5, 6, 8, 9, 19, 22, 23])
def test_a_lattice_that_is_far_too_coarse_still_leads_to_the_solution(seed, monkeypatch):
    monkeypatch.setattr(lattice, "_LEAST_CELLS", 0)
    monkeypatch.setattr(lattice, "_ROUGH", np.inf)
    problem = problem_with_sites(seed)
    found = errors(problem, fdy.DarcySolver(problem).solve(), with_energy=True)
    assert all(found[name] <= TOLERANCES[name] for name in found)


@pytest.mark.parametrize("method", ["auto", "vinewtonrsls", "active_set"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_warm_start_keeps_shut_what_is_shut_at_a_rate_of_zero(dimension, method):
    mesh = unit_mesh(dimension, 6)
    x, y, *_ = fd.SpatialCoordinate(mesh)
    fdy.name_interface(mesh, "valve", lambda *x: np.isclose(x[0], 0.5))
    one_way = fdy.FluxBounds(lower=0)
    problem = fdy.DarcyProblem(
        mesh,
        source=fd.cos(np.pi * y) * (1 - x) + 0.02,
        boundary={1: fdy.Pressure(0), 2: one_way},
        interfaces={"valve": one_way},
    )
    solver = fdy.DarcySolver(problem, method=method)
    budget = solver.solve().budget()
    assert 0 < budget[2].share_on_lower < 1 and 0 < budget["valve"].share_on_lower < 1
    assert solver.solve().iterations == 1
