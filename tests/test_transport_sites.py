"""Solute at rivers, drains, evaporation, interfaces, and wells with limits and screens."""

from dataclasses import asdict

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    Barrier,
    Dispersion,
    Drain,
    Evapotranspiration,
    Fluid,
    Flux,
    FluxBounds,
    GeneralHead,
    InvalidProblemError,
    MiscibleDisplacement,
    Pressure,
    River,
    Well,
    name_interface,
    name_region,
)
from tests.transport_support import catchment, difference, last, value_range, values_where

STEADY = 1e9, 3e9  # a step and an end time that flush the strip many times over
DRY_AIR = {"surface": -1e3, "depth": 1}  # any head lets it evaporate at the full rate


def strip(n=20):
    mesh = fd.RectangleMesh(n, n // 10, 10, 1)
    name_interface(mesh, "wall", lambda x, y: abs(x - 5) < 1e-6)
    name_interface(mesh, "brook", lambda x, y: abs(x - 2) < 1e-6)
    name_region(mesh, "pond", lambda x, y: x < 2)
    return mesh


@pytest.fixture(scope="module")
def mesh():
    return strip()


def column(mesh, **data):
    defaults = {"boundary": {1: Flux(-1), 2: Pressure(0)}, "inflow_concentration": {1: 0.4}}
    return MiscibleDisplacement(mesh, porosity=0.2, **defaults | data)


def beyond(state, position):
    x = fd.SpatialCoordinate(state.flow.mesh)[0]
    return values_where(state.concentration, x > position)


@pytest.mark.parametrize(("key", "measure"), [("pond", 2), ("brook", 1)])
def test_a_perched_river_mixes_its_water_with_the_aquifers(mesh, key, measure):
    river = {key: River(stage=101, bottom=100, leakance=1.5)}
    model = column(mesh, exchange=river, inflow_concentration={1: 0.4, key: 0.9})
    state, lost = last(model.run(*STEADY)), 1.5 * measure
    assert beyond(state, 5).mean() == pytest.approx((0.4 + 0.9 * lost) / (1 + lost))
    assert state.budget().injected_by[key] == pytest.approx(0.9 * lost * state.time)


def test_a_drain_takes_the_water_that_it_finds(mesh):
    model = column(mesh, exchange={"pond": Drain(-100, capacity=0.25)}, initial=0.4)
    state = last(model.run(1, 2))
    assert value_range(state.concentration) == pytest.approx((0.4, 0.4))
    assert state.budget().leaked == pytest.approx({"1": 0, "2": 0.4, "(elsewhere)": 0, "pond": 0.4})


@pytest.mark.parametrize("degree", [0, 1])
def test_evaporation_concentrates_a_stream_as_its_flux_falls(degree):
    """u c is constant, and u = 1 - 0.08 x. So c rises from 0.4 to 2.

    An RT0 velocity that varies is first order, and so is the concentration of either degree.
    """

    def error(n):
        mesh = strip(n)
        exchange = {"everywhere": Evapotranspiration(rate=0.08, **DRY_AIR)}
        state = last(column(mesh, exchange=exchange, degree=degree).run(*STEADY))
        assert state.budget().leaked["everywhere"] == 0
        assert state.budget().leaked["2"] == pytest.approx(0.4 * state.time)
        exact = 0.4 / (1 - 0.08 * fd.SpatialCoordinate(mesh)[0])
        return fd.assemble(abs(state.concentration - exact) * fd.dx(degree=4)) / 10

    coarse, fine = error(20), error(40)
    assert fine < (0.012, 0.003)[degree] and coarse / fine > 1.9


@pytest.mark.parametrize("place", ["region", "boundary", "list"])
def test_salt_stays_where_all_the_water_evaporates(mesh, place):
    air = Evapotranspiration(rate=0.05 if place == "region" else 0.1, **DRY_AIR)
    data = {
        "region": {"boundary": {2: Pressure(0)}, "exchange": {"pond": air}},
        "boundary": {"boundary": {2: Pressure(0), 1: air}},
        "list": {"boundary": {2: Pressure(0), 1: [Flux(0), air]}},
    }[place]
    state = last(column(mesh, inflow_concentration=0.4, initial=0.4, **data).run(1, 10))
    assert fd.assemble(0.2 * state.concentration * fd.dx) == pytest.approx(0.8 + 0.04 * 10)
    low, high = value_range(state.concentration)
    assert low == pytest.approx(0.4) and high > 1
    assert beyond(state, 3) == pytest.approx(0.4)


def test_brine_stronger_than_the_solvent_is_warned_of(mesh, caplog):
    exchange = {"pond": Evapotranspiration(rate=0.45, **DRY_AIR)}
    last(column(mesh, exchange=exchange, solvent=Fluid(viscosity=2)).run(*STEADY))
    assert "Evaporation has raised the concentration" in caplog.text


def test_a_fault_passes_solute_at_its_capacity(mesh):
    boundary, interfaces = {1: Pressure(100), 2: Pressure(0)}, {"wall": Barrier(1, capacity=0.3)}
    state = last(column(mesh, boundary=boundary, interfaces=interfaces).run(1, 5))
    budget, x = state.budget(), fd.SpatialCoordinate(mesh)[0]
    behind = fd.assemble(0.2 * fd.conditional(x > 5, state.concentration, 0) * fd.dx)
    assert budget.injected == pytest.approx(0.3 * 0.4 * 5)
    assert budget.crossed["wall"] == pytest.approx(behind + budget.leaked["2"], rel=1e-2)


def test_each_step_starts_from_the_last_active_set_of_a_fault(mesh):
    capacity = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.5, 0.1, 10)
    first, *later = column(mesh, interfaces={"wall": FluxBounds(0, capacity)}).run(1, 4)
    assert first.flow.iterations > 1 >= max(state.flow.iterations for state in later)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("law", [Barrier(0), Barrier(1)])
def test_what_crossed_an_interface_is_found_behind_it(mesh, degree, law):
    data = {"dispersion": Dispersion(molecular=1), "degree": degree, "bounded": False}
    state = last(column(mesh, interfaces={"wall": law}, **data).run(0.5, 1))
    budget, x = state.budget(), fd.SpatialCoordinate(mesh)[0]
    behind = fd.assemble(0.2 * fd.conditional(x > 5, state.concentration, 0) * fd.dx)
    assert budget.crossed["wall"] == pytest.approx(behind + budget.leaked["2"], rel=1e-9)


@pytest.mark.parametrize("law", [Flux(0), FluxBounds(upper=0), Barrier(1e14)])
def test_no_solute_disperses_through_a_wall_or_a_shut_valve(mesh, law):
    model = column(
        mesh,
        boundary={1: Pressure(1), 2: Pressure(0)},
        interfaces={"wall": law},
        initial=fd.conditional(fd.SpatialCoordinate(mesh)[0] < 4, 1, 0),
        dispersion=Dispersion(molecular=1),
    )
    state = last(model.run(10, 100))
    assert beyond(state, 5).max() < 1e-10
    assert value_range(state.concentration)[1] == pytest.approx(0.8, rel=1e-6)


def test_an_open_valve_changes_nothing(mesh):
    valve, plain = (
        last(column(mesh, interfaces=laws, dispersion=Dispersion(molecular=1)).run(0.25, 1))
        for laws in ({"wall": FluxBounds(lower=0)}, None)
    )
    assert difference(valve, plain) < 1e-9


def test_a_well_at_its_limit_injects_only_the_solute_in_what_it_delivers(mesh):
    """The mean head of the pond is 26/3 times the rate, so a limit of 13 allows 1.5."""
    well = Well("in", "pond", rate=5, concentration=0.5, limit=13)
    budget = last(column(mesh, boundary={2: Pressure(0)}, wells=[well]).run(1, 2)).budget()
    assert budget.injected_by["in"] == pytest.approx(1.5 * 0.5 * 2, rel=1e-3)
    assert abs(budget.imbalance) < 1e-10


@pytest.fixture(scope="module")
def layers():
    """Two aquifers, with a sealing bed between them."""
    mesh = fd.BoxMesh(5, 5, 4, 100, 100, 20)
    name_interface(mesh, "bed", lambda x, y, z: abs(z - 10) < 1e-6)
    return mesh


def screened(mesh, rate, **data):
    z = fd.SpatialCoordinate(mesh)[2]
    return MiscibleDisplacement(
        mesh,
        porosity=0.2,
        interfaces={"bed": Flux(0)},
        wells=[Well("bore", ((48, 53, 0), (48, 53, 20)), rate, concentration=0.2, radius=0.1)],
        initial=fd.conditional(z > 10, 0.8, 0),
        **data,
    )


def test_a_screen_mixes_its_layers_by_their_transmissivity(layers, caplog):
    upper = fd.conditional(fd.SpatialCoordinate(layers)[2] > 10, 1, 0)
    model = screened(layers, -10, permeability=1 + 98 * upper, boundary={(1, 2): Pressure(0)})
    state = last(model.run(1, 1))
    assert state.well_concentrations["bore"] == pytest.approx(0.8 * 0.99, rel=1e-3)
    assert state.budget().produced_by["bore"] == pytest.approx(10 * 0.8 * 0.99, rel=1e-3)
    assert "evenly" not in caplog.text


@pytest.mark.parametrize("rate", [0, 20, -20])
def test_a_bore_carries_solute_from_one_aquifer_to_another(layers, rate):
    upper = fd.conditional(fd.SpatialCoordinate(layers)[2] > 10, 1, 0)
    boundary = {(1, 2): GeneralHead(10 * upper, leakance=1)}
    model = screened(layers, rate, boundary=boundary, inflow_concentration=0.8 * upper)
    state = last(model.run(0.1, 0.1))
    taken = -fd.assemble(upper * fd.div(state.flow.velocity) * fd.dx)
    assert taken > 25
    arrived = fd.assemble(0.2 * (1 - upper) * state.concentration * fd.dx)
    passed = 0.8 * (taken + min(rate, 0)) + 0.2 * max(rate, 0)
    assert arrived == pytest.approx(0.1 * passed, rel=1e-4)
    assert abs(state.budget().imbalance) < 1e-10 * state.budget().initial


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_budget_of_all_kinds_at_once_closes_by_the_flows_names(dimension):
    """The water of the pores and of every inlet is alike, so solute follows the water."""
    data = {"initial": 0.3, "inflow_concentration": 0.3, "evaporation": 0, "injected": 0.3}
    state = last(catchment(dimension, **data).run(50, 50))
    solute, water = state.budget(), state.flow.budget()
    assert value_range(state.concentration) == pytest.approx((0.3, 0.3))
    for name, row in {**water.boundaries, **water.exchanges, **water.wells}.items():
        out = (solute.leaked | solute.produced_by)[name]
        expected = 0.3 * 50 * row.inflow, 0.3 * 50 * row.outflow
        assert (solute.injected_by[name], out) == pytest.approx(expected, abs=1e-6)
    assert solute.crossed["fault"] == pytest.approx(0.3 * 50 * state.flow.flow_rate("fault"))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_catchment_conserves_solute_and_resumes_with_its_budget_by_name(dimension, tmp_path):
    model = catchment(dimension)
    last(model.run(200, 400, checkpoint=tmp_path / "run.h5", output=tmp_path / "run.pvd"))
    resumed, unbroken = (last(model.run(200, 800, resume=r)) for r in (tmp_path / "run.h5", None))
    assert value_range(unbroken.concentration)[0] >= 0
    assert abs(unbroken.budget().imbalance) < 1e-10 * unbroken.budget().injected
    assert difference(resumed, unbroken) < 1e-10
    for field, expected in asdict(unbroken.budget()).items():
        assert getattr(resumed.budget(), field) == pytest.approx(expected)


def test_a_flood_that_passes_within_a_step_is_not_missed(mesh):
    """The bed and the strip, in series, let in a 29/3-th of the river's rise."""
    t = fd.Constant(0)
    stage = 350 + 2 * fd.exp(-(((t - 3.3) / 0.2) ** 2))
    model = column(
        mesh,
        boundary={2: Pressure(350)},
        exchange={"brook": River(stage, bottom=340, leakance=0.6)},
        inflow_concentration={"brook": 1},
        time=t,
    )
    injected = last(model.run(10, 10)).budget().injected
    assert injected == pytest.approx(2 * 0.2 * np.sqrt(np.pi) * 3 / 29, rel=2e-2)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"storage": 1e-4}, "cannot honour storage"),
        ({"water_table": object()}, "cannot honour water_table"),
        ({"inflow_concentration": {"pond": 2}}, r"of 'pond'.*\[0, 1\]: it is 2 at"),
        ({"inflow_concentration": {"pond": 0, (1, "pond"): 1}}, "'pond' has more than one"),
        ({"inflow_concentration": {"town": 1}}, "'town'.* is a well"),
        ({"inflow_concentration": {"brook": 1}}, r"brook.*exchanges \[.pond.\]"),
    ],
)
def test_what_transport_cannot_honour_is_refused_by_name(mesh, data, cause):
    with pytest.raises(InvalidProblemError, match=cause):
        column(mesh, exchange={"pond": Drain(0)}, wells=[Well("town", (7.2, 0.3), -0.1)], **data)
