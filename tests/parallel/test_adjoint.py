"""Gradients on several ranks."""

import pytest

from firedarcy import DarcySolver
from tests.adjoint_support import block, every_site, everything, slopes, taylor_order
from tests.support import DIRECT, MULTIGRID


@pytest.mark.parametrize(("dimension", "n", "parameters"), [(2, 8, MULTIGRID), (3, 4, DIRECT)])
@pytest.mark.parallel(2)
def test_gradients_on_ranks_have_a_remainder_of_second_order(dimension, n, parameters):
    problem, controls = every_site(block(dimension, n))
    solver = DarcySolver(problem, solver_parameters=parameters)
    reduced, found = slopes(solver, everything, controls, size=1e-4)
    for name, (taped, differenced) in found.items():
        assert taped == pytest.approx(differenced, rel=1e-4), name
    assert taylor_order(reduced, controls) > 1.95
