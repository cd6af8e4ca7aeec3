"""A step that is too short for its cells is reported, and one that is long enough is not."""

import logging
import re

import firedrake as fd
import numpy as np
import pytest

import firedarcy as dy


def bank(kind, cells=20):
    """A problem whose head jumps by 1 m at a bank, the key of that bank, and the bank's length."""
    mesh = (
        fd.BoxMesh(cells, 2, 2, 2000, 200, 200)
        if kind == "3D"
        else fd.RectangleMesh(cells, cells // 5, 2000, 400)
    )
    data = {"permeability": 100, "storage": 0.1, "boundary": {1: dy.Pressure(1)}}
    if kind == "unconfined":
        data |= {"permeability": 1, "storage": 0, "water_table": dy.WaterTable(-99.5, 5, 0.1)}
    if kind == "river":
        dy.name_interface(mesh, "river", lambda x, y: abs(x - 1000) < 1)
        data |= {"boundary": {}, "exchange": {"river": dy.River(1, -5, 1e5)}}
    return dy.DarcyProblem(mesh, **data), *{"3D": (1, 4e4), "river": ("river", 800)}.get(
        kind, (1, 400)
    )


def step(caplog, kind, length, cells=20):
    """The inflow over √(T S / dt), which is exact for one implicit step, and any warning."""
    problem, key, width = bank(kind, cells)
    caplog.clear()
    with caplog.at_level(logging.WARNING, "firedarcy"):
        (solution,) = dy.DarcySolver(problem).run([length], initial=0)
    return -solution.flow_rate(key) / width / np.sqrt(10 / length), caplog.text


@pytest.mark.parametrize("kind", ["2D", "3D", "unconfined", "river"])
def test_the_inflow_after_a_jump_is_right_or_reported(caplog, kind):
    for length in 30, 3, 1, 0.5, 0.3, 0.1, 1e-3:
        ratio, warning = step(caplog, kind, length)
        assert ("too short" in warning) if abs(ratio - 1) > 0.1 else (length < 1 or not warning)


def test_the_advice_of_the_warning_mends_the_inflow(caplog):
    longer, finer = map(float, re.findall(r"(\S+) times", step(caplog, "2D", 0.1)[1]))
    for mended in step(caplog, "2D", 0.1 * longer), step(caplog, "2D", 0.1, 5 * round(4 * finer)):
        assert mended == (pytest.approx(1, abs=0.1), "")


def test_short_steps_of_a_smooth_change_are_not_reported(caplog):
    mesh, time = fd.RectangleMesh(20, 4, 2000, 400), fd.Constant(0)
    x, _ = fd.SpatialCoordinate(mesh)
    data = {
        "permeability": 100,
        "storage": 0.1,
        "exchange": {"everywhere": dy.GeneralHead(5, 1e-3)},
    }
    problem = dy.DarcyProblem(mesh, boundary={1: dy.Pressure(time / 200)}, **data)
    with caplog.at_level(logging.WARNING, "firedarcy"):
        assert len(list(dy.DarcySolver(problem).run([0.01, 0.02], initial=x / 500, time=time))) == 2
    assert not caplog.text
