"""The concentration stays within the range of the data around it."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy import Dispersion, Flux, MiscibleDisplacement, Pressure, Well
from tests.transport_support import STEP, five_spot, last, value_range, values_where

THROUGH = {1: Flux(-1), 2: Pressure(0)}


def assert_within(state, low, high):
    least, greatest = value_range(state.concentration)
    assert low - 1e-12 * high <= least <= greatest <= high * (1 + 1e-12)
    assert abs(state.budget().imbalance) < 1e-10 * state.budget().stored


@pytest.mark.parametrize("step", [0.005, 0.2])
@pytest.mark.parametrize(("background", "feed"), [(0, 0.01), (0.3, 0.6), (2e-9, 1e-9)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_front_stays_between_the_feed_and_the_background(dimension, background, feed, step):
    mesh = fd.RectangleMesh(40, 4, 10, 1) if dimension == 2 else fd.BoxMesh(20, 2, 2, 10, 1, 1)
    model = MiscibleDisplacement(
        mesh, porosity=0.2, boundary=THROUGH, inflow_concentration=feed, initial=background
    )
    for state in model.run(step, 8 * step):
        assert_within(state, *sorted([background, feed]))


@pytest.mark.parametrize("degree", [0, 1])
def test_a_plume_from_a_well_stays_between_its_feed_and_the_background(degree):
    mesh = fd.UnitSquareMesh(12, 12)
    x, y = fd.SpatialCoordinate(mesh)
    wells = [Well("in", fd.max_value(x, y) < 0.25, rate=0.5, concentration=0.6)]
    dispersion = Dispersion(longitudinal=0.1, transverse=1e-4)
    model = five_spot(mesh, wells=wells, initial=0.3, dispersion=dispersion, degree=degree)
    for state in model.run(STEP, 4 * STEP):
        assert_within(state, 0.3, 0.6)


def test_data_that_jump_inside_cells_and_facets_do_not_overshoot():
    mesh = fd.RectangleMesh(40, 4, 10, 1)
    x, y = fd.SpatialCoordinate(mesh)
    model = MiscibleDisplacement(
        mesh,
        porosity=0.2,
        boundary=THROUGH,
        inflow_concentration=fd.conditional(y < 0.4, 0.6, 0.3),
        initial=fd.conditional(x + y > 5.1, 0.6, 0.3),
    )
    for state in model.run(0.005, 0.02):
        assert_within(state, 0.3, 0.6)


@pytest.mark.parametrize("strong", ["beside", "ahead"])
def test_a_dilute_front_does_not_overshoot_because_there_is_a_strong_one_elsewhere(strong):
    mesh = fd.RectangleMesh(40, 4, 10, 1)
    x, y = fd.SpatialCoordinate(mesh)
    data = {"inflow_concentration": fd.conditional(y > 0.5, 1, 0.01)}
    if strong == "ahead":
        data = {"inflow_concentration": 0.01, "initial": fd.conditional(x > 6, 1, 0)}
    for state in MiscibleDisplacement(mesh, porosity=0.2, boundary=THROUGH, **data).run(0.005, 0.1):
        dilute = values_where(state.concentration, fd.And(x < 5, y < 0.5))
        assert dilute.max() <= 0.01 * (1 + 1e-10)
    assert dilute.max() > 0.0099


def test_a_narrow_plume_keeps_its_peak_through_one_very_long_step():
    """Bounds from a cell's neighbours, or from a first-order solution, would flatten it."""
    mesh = fd.UnitSquareMesh(32, 32)
    x, y = fd.SpatialCoordinate(mesh)
    plume = 0.01 * fd.exp(-(((y - 0.4 * x - 0.3) / 0.1) ** 2))
    model = MiscibleDisplacement(
        mesh,
        porosity=1,
        boundary={"on_boundary": Pressure(-x - 0.4 * y)},
        inflow_concentration=plume,
    )
    c = last(model.run(1e6, 1e6)).concentration
    off_crest = np.sqrt(2) / 64  # half a cell's diagonal
    assert 0.01 * np.exp(-((off_crest / 0.1) ** 2)) < values_where(c, x > 0.9).max() <= 0.01
    assert np.sqrt(fd.assemble((c - plume) ** 2 * fd.dx(degree=4))) < 0.02 * 0.01
