"""The guess from a coarse lattice saves steps, and changes no answer."""

import numpy as np
import pytest

import firedarcy as fdy
from firedarcy.solvers import lattice
from tests.flat_aquifers import hummocky
from tests.random_sites import TOLERANCES, errors, problem_with_sites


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
