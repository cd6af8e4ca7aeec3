"""Data that change within a step, and the warnings of steps that are too long."""

import re

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    Dispersion,
    Fluid,
    Flux,
    MiscibleDisplacement,
    Pressure,
    Well,
    units,
)
from tests.transport_support import difference, last


@pytest.fixture(scope="module")
def mesh():
    return fd.RectangleMesh(20, 2, 10, 1)


def column(mesh, t, **data):
    data = {"boundary": {1: Flux(-0.1), 2: Pressure(0)}} | data
    return MiscibleDisplacement(mesh, porosity=0.2, time=t, **data)


def pulse(condition):
    return fd.conditional(condition, 1.0, 0.0)


# Each history, and its integral from 0 to 10.
HISTORIES = {
    "three days": (lambda t: pulse(t <= 3), 3),
    "a second": (lambda t: pulse(fd.And(t > 6.1, t < 6.1 + 1e-5)), 1e-5),
    "a second by its middle": (lambda t: pulse(abs(t - 6.1) < 0.5e-5), 1e-5),
    "a bell": (lambda t: fd.exp(-(((t - 3.3) / 0.05) ** 2)), 0.05 * np.sqrt(np.pi)),
    "a decay": (lambda t: fd.exp(-4 * t), 0.25),
    "once in each step": (lambda t: fd.sin(np.pi * t / 5) ** 2, 5),
    "a ramp": (lambda t: fd.min_value(t / 4, 1), 8),
}


@pytest.mark.parametrize("history", HISTORIES)
@pytest.mark.parametrize("datum", ["inflow", "well", "solute_source", "rate", "flux"])
def test_all_of_a_release_enters_however_long_the_step(mesh, history, datum):
    t, (shape, integral) = fd.Constant(0), HISTORIES[history]
    value, left = shape(t), fd.SpatialCoordinate(mesh)[0] < 1
    data = {
        "inflow": {"inflow_concentration": value},
        "well": {"wells": [Well("in", left, rate=0.1, concentration=value)]},
        "solute_source": {"solute_source": 0.01 * value},
        "rate": {"wells": [Well("in", left, rate=0.1 * value, concentration=1)]},
        "flux": {"boundary": {1: Flux(-0.1 * value), 2: Pressure(1)}, "inflow_concentration": 1},
    }[datum]
    states = list(column(mesh, t, **data).run(5, 10))
    assert [(state.step, state.time) for state in states] == [(1, 5), (2, 10)]
    assert float(t) == 10
    budget, tolerance = states[-1].budget(), 1e-2 if datum in ("rate", "flux") else 1e-5
    assert budget.injected == pytest.approx(0.1 * integral, rel=tolerance)
    assert abs(budget.imbalance) < 1e-10 * budget.injected


@pytest.mark.parametrize(
    ("shape", "integral"), [(lambda t: pulse(t < 3), 3), (lambda t: t / 10, 10 / 3)]
)
def test_a_flux_and_its_concentration_are_multiplied_before_they_are_averaged(
    mesh, shape, integral
):
    t = fd.Constant(0)
    boundary = {1: Flux(-shape(t)), 2: Pressure(0)}
    state = last(column(mesh, t, boundary=boundary, inflow_concentration=shape(t)).run(10, 10))
    assert state.budget().injected == pytest.approx(integral, rel=1e-2)


def test_a_tide_with_the_period_of_the_step_pumps_water_in(mesh):
    t = fd.Constant(0)
    boundary = {1: Pressure(100 + fd.sin(2 * np.pi * t)), 2: Pressure(100)}
    state = last(column(mesh, t, boundary=boundary, inflow_concentration={1: 1}).run(1, 1))
    assert state.budget().injected == pytest.approx(0.1 / np.pi, rel=1e-2)


def test_a_divided_step_is_its_parts_taken_one_by_one(mesh):
    t = fd.Constant(0)
    model = column(mesh, t, inflow_concentration=pulse(t <= 3))
    assert difference(last(model.run(5, 5)), last(model.run(3, 5))) < 1e-10


def test_a_spill_in_one_place_is_found_in_a_condition_on_place_and_time(mesh):
    t, y = fd.Constant(0), fd.SpatialCoordinate(mesh)[1]
    state = last(column(mesh, t, inflow_concentration=pulse(fd.And(y < 0.5, t < 0.01))).run(5, 5))
    assert state.budget().injected == pytest.approx(0.1 * 0.5 * 0.01)


@pytest.mark.parametrize("kind", ["expression", "function"])
def test_a_smooth_pulse_in_one_corner_is_found(mesh, kind):
    t, (x, y) = fd.Constant(0), fd.SpatialCoordinate(mesh)
    corner, (bell, integral) = pulse(fd.And(x < 1, y > 0.5)), HISTORIES["a bell"]
    if kind == "function":
        corner = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(corner)
    state = last(column(mesh, t, solute_source=corner * bell(t)).run(5, 5))
    assert state.budget().injected == pytest.approx(0.5 * integral, rel=1e-5)


def test_each_zone_spills_for_as_long_as_a_function_says(mesh):
    t, x = fd.Constant(0), fd.SpatialCoordinate(mesh)[0]
    until = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    model = column(mesh, t, solute_source=0.01 * pulse(t < until))
    until.interpolate(fd.conditional(x < 1, 0.01, fd.conditional(x < 3, 0.3, 0)))
    assert last(model.run(5, 5)).budget().injected == pytest.approx(0.01 * (0.01 + 2 * 0.3))


def test_data_too_fast_to_follow_are_warned_of(mesh, caplog):
    t = fd.Constant(0)
    last(column(mesh, t, inflow_concentration=fd.sin(300 * t) ** 2).run(5, 5))
    assert "too long for the data" in caplog.text


def advice(caplog, words):
    (message,) = (record.getMessage() for record in caplog.records)
    caplog.clear()
    return float(re.search(words + r" ([\d.e+-]*\d)", message)[1])


@pytest.mark.parametrize("width", [100, 2000])
def test_level_brine_stays_level_at_the_step_that_the_warning_advises(caplog, width):
    mesh = fd.RectangleMesh(20, 10, width, 20)
    z = fd.SpatialCoordinate(mesh)[1]

    def risen(step, gravity=(0, -9.81)):
        model = MiscibleDisplacement(
            mesh,
            permeability=1e-11,
            porosity=0.3,
            gravity=gravity,
            initial=pulse(z < 10),
            resident=Fluid(viscosity=1e-3, density=1000),
            solvent=Fluid(viscosity=1e-3, density=1025),
            dispersion=Dispersion(molecular=1e-9),
        )
        return fd.assemble(last(model.run(step, 12 * step)).concentration * pulse(z > 10) * fd.dx)

    risen(900 * units.day)
    step = advice(caplog, "too long for buoyancy.* at most")
    assert risen(step) == pytest.approx(risen(step, gravity=None), rel=0.05)
    assert not caplog.records


def test_a_step_that_smears_a_front_is_warned_of_unless_dispersion_does_more(mesh, caplog):
    t = fd.Constant(0)
    last(column(mesh, t, inflow_concentration=1).run(10, 20))
    step = advice(caplog, "smears the front.* about")
    last(column(mesh, t, inflow_concentration=1).run(0.9 * step, 20))
    last(column(mesh, t, inflow_concentration=1, dispersion=Dispersion(longitudinal=3)).run(10, 20))
    assert not caplog.records


def test_a_well_through_sand_and_clay_is_warned_of_unless_it_follows_the_sand(mesh, caplog):
    x, y = fd.SpatialCoordinate(mesh)
    rock = fd.conditional(y < 0.5, 10, 1e-4)

    def model(where):
        return column(mesh, fd.Constant(0), permeability=rock, wells=[Well("town", where, rate=1)])

    model(pulse(x < 1) * rock)
    model(fd.And(x < 1, y > 0.5))
    assert not caplog.records
    model(x < 1)
    assert re.search(r"Well 'town'.* 50% .*permeability is 0.0001 at \(0", caplog.text)


def test_the_flow_alone_warns_once_of_a_screen_without_a_radius(mesh, caplog):
    rock = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.5, 10, 1e-4)
    wells = [Well("town", ((0.3, 0), (0.3, 1)), rate=1)]
    solver = DarcySolver(
        DarcyProblem(mesh, permeability=rock, wells=wells, boundary={2: Pressure(0)})
    )
    solver.solve()
    solver.solve()
    assert caplog.text.count("Well 'town' spreads its rate evenly") == 1
