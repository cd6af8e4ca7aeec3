"""An enclosure holds every value of its expression, and is tight where that is smooth."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy.estimate.ranges import Ranges
from firedarcy.mesh import geometry_of
from tests.support import unit_mesh

SMOOTH = [
    lambda x, y: 10 ** fd.cos((y - 2 * fd.sin(3 * x)) / 0.7),
    lambda x, y: fd.exp(-8 * ((x - 0.4) ** 2 + y * y)) / (1 + x),
    lambda x, y: fd.sqrt(1 + x * y) * fd.ln(2 - y) - x**3,
    lambda x, y: fd.tanh(4 * x - 2) + fd.atan(3 * y - x) * fd.erf(x - y),
    lambda x, y: fd.sinh(x - y) * fd.cosh(2 * x - 1) + (1 + x) ** y,
]
ROUGH = [
    lambda x, y: fd.conditional(fd.And(x < 0.43, fd.Not(y >= x * x)), 1 + y, -x),
    lambda x, y: abs(x - y - 0.1) + fd.min_value(x, 0.3) * fd.max_value(y, 0.6),
    lambda x, y: fd.conditional(fd.max_value(x - 0.6, 0) > 0, 1, 0) + fd.sqrt(x),
]


@pytest.mark.parametrize("formula", SMOOTH + ROUGH)
def test_an_enclosure_holds_the_values_at_random_points(formula):
    geometry = geometry_of(unit_mesh(2, 8))
    expression = formula(*fd.SpatialCoordinate(geometry.mesh))
    cells = np.arange(0, len(geometry.volumes), 3)
    found = Ranges(geometry, cells, None)(expression)
    weights = np.random.default_rng(0).dirichlet([0.5] * 3, 12)
    points = weights @ geometry.corners(cells)
    values = np.array([[float(expression(tuple(p))) for p in row] for row in points])
    assert (found.low[:, None] <= values).all() and (values <= found.high[:, None]).all()
    misses = np.abs(values - found.corners @ weights.T).max(axis=1)
    assert (misses <= found.sag + 1e-14).all()
    if formula in SMOOTH:
        assert found.sag.sum() < 12 * misses.sum()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("formula", SMOOTH[1:])
def test_a_lattice_sharpens_the_sag_and_still_holds_the_values(formula, dimension):
    geometry = geometry_of(unit_mesh(dimension, 4))
    expression = formula(*tuple(fd.SpatialCoordinate(geometry.mesh))[:2])
    cells = np.arange(0, len(geometry.volumes), 7)
    ranges = Ranges(geometry, cells, None)
    below, above = ranges.sharp(expression).between()
    weights = np.random.default_rng(0).dirichlet([0.5] * (dimension + 1), 12)
    values = [
        [float(expression(tuple(p))) for p in row] for row in weights @ geometry.corners(cells)
    ]
    assert (below @ weights.T <= values).all() and (values <= above @ weights.T).all()
    assert ranges.sharp(expression).sag.sum() < ranges(expression).sag.sum()
