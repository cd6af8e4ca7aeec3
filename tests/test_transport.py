"""Bounds, conservation, wells, the time loop and refusals of the displacement."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    Dispersion,
    Fluid,
    Flux,
    InfeasibleProblemError,
    InvalidProblemError,
    MiscibleDisplacement,
    Pressure,
    Well,
)
from firedarcy.transport.fluids import dispersion_tensor
from tests.support import unit_mesh
from tests.transport_support import STEP, difference, five_spot, last, porosity_of, value_range


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitSquareMesh(8, 8)


@pytest.mark.parametrize(
    ("dimension", "n", "options"),
    [(2, 32, {}), (2, 32, {"degree": 0}), (2, 32, {"degree": 0, "dispersion": None}), (3, 8, {})],
)
def test_concentration_is_bounded_and_conserved_at_high_courant_numbers(dimension, n, options):
    mesh = unit_mesh(dimension, n)
    x, y, *_ = fd.SpatialCoordinate(mesh)
    width, step, normal = 1 / n, 2 * STEP, fd.FacetNormal(mesh)
    assert step / (0.11 * width**2) > 50  # the injector's pores are flushed that often in a step
    in_producer = fd.conditional(fd.min_value(x, y) > 1 - width, 1, 0) / width**2
    produced = leaked = 0
    for state in five_spot(mesh, width=width, **options).run(time_step=step, end_time=6 * step):
        c, budget = state.concentration, state.budget()
        low, high = value_range(c)
        assert 0 <= low <= high <= 1
        at_producer = fd.assemble(in_producer * c * fd.dx)
        produced += step * 0.75 * at_producer
        leaked += step * fd.assemble(fd.dot(state.flow.velocity, normal) * c * fd.ds(2))
        stored = fd.assemble(porosity_of_cells(mesh) * c * fd.dx)
        assert stored + produced + leaked == pytest.approx(state.time, rel=1e-10)
        assert state.well_concentrations["out"] == pytest.approx(at_producer, abs=1e-12)
        reported = (budget.injected, budget.produced, budget.leaked["2"], budget.stored)
        assert reported == pytest.approx((state.time, produced, leaked, stored), abs=1e-12)
        assert abs(budget.imbalance) < 1e-10 * budget.injected
    assert min(produced, leaked) > 0.01


def porosity_of_cells(mesh):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(porosity_of(mesh))


def test_uncorrected_scheme_conserves_solute_but_overshoots(mesh):
    state = last(five_spot(mesh, bounded=False).run(time_step=STEP, end_time=4 * STEP))
    low, high = value_range(state.concentration)
    assert low < -0.01 and high > 1.01
    assert abs(state.budget().imbalance) < 1e-10 * state.budget().injected


def test_correction_puts_no_solute_where_the_flow_does_not_take_it():
    """A sharp front runs along the lower half of a channel. The upper half stays clean."""
    mesh = fd.UnitSquareMesh(16, 16)
    x, y = fd.SpatialCoordinate(mesh)
    model = MiscibleDisplacement(
        mesh,
        porosity=1,
        boundary={1: Flux(-1), 2: Pressure(0)},
        inflow_concentration={1: fd.conditional(y < 0.5, 1, 0)},
        initial=fd.conditional(y < 0.5, 0, fd.conditional(y > 0.75, 0.5, 0)),
    )
    c = last(model.run(time_step=0.005, end_time=0.1)).concentration
    assert fd.assemble(fd.conditional(y < 0.5, c, 0) * fd.dx) == pytest.approx(0.05, rel=1e-9)
    assert fd.assemble(fd.conditional(y < 0.5, c, 0) * fd.conditional(x > 0.5, 1, 0) * fd.dx) < 1e-6


def test_result_does_not_depend_on_the_units():
    def concentration(length, time, mass):
        mesh = fd.RectangleMesh(8, 8, length, length)
        x, y = fd.SpatialCoordinate(mesh)
        viscosity, density = mass / (length * time), mass / length**3
        model = MiscibleDisplacement(
            mesh,
            permeability=length**2,
            porosity=0.2,
            resident=Fluid(4 * viscosity, density),
            solvent=Fluid(viscosity, 2 * density),
            gravity=(0, -length / time**2),
            dispersion=Dispersion(molecular=1e-3 * length**2 / time, longitudinal=0.01 * length),
            source=0.1 / time,
            boundary={1: Flux(-length / time), 4: Pressure(0)},
            inflow_concentration=1,
        )
        return last(model.run(time_step=STEP * time, end_time=3 * STEP * time))

    assert difference(concentration(1, 1, 1), concentration(1e-6, 1e9, 1e5)) < 1e-9


def test_viscosity_follows_the_quarter_power_rule(mesh):
    model = MiscibleDisplacement(
        mesh,
        porosity=1,
        resident=Fluid(viscosity=81),
        solvent=Fluid(viscosity=1),
        boundary={1: Pressure(1), 2: Pressure(0)},
        initial=0.25,
    )
    flow = last(model.run(time_step=1, end_time=1)).flow
    assert flow.flow_rate(2) == pytest.approx((0.25 + 0.75 / 3) ** 4, rel=1e-10)


def test_dispersion_acts_along_and_across_the_flow_and_is_finite_at_rest():
    dispersion = Dispersion(molecular=0.5, longitudinal=2, transverse=1)
    moving, resting = dispersion_tensor(dispersion, np.array([[3.0, 4.0], [0.0, 0.0]]))
    assert moving @ [3, 4] == pytest.approx(10.5 * np.array([3, 4]))
    assert moving @ [4, -3] == pytest.approx(5.5 * np.array([4, -3]))
    assert resting == pytest.approx(0.5 * np.eye(2))


def test_rates_are_read_at_each_step_and_earlier_states_stay_as_they_were(mesh):
    x, _ = fd.SpatialCoordinate(mesh)
    rate, concentration = fd.Constant(1), fd.Constant(1)
    wells = [Well("in", x < 0.25, rate=rate, concentration=concentration)]
    run = five_spot(mesh, wells=wells, boundary={2: Pressure(0)}).run(STEP, 3 * STEP)
    first = next(run)
    values = first.concentration.dat.data_ro.copy()
    rate.assign(3)
    concentration.assign(0.5)
    second = next(run)
    rate.assign(-1)
    third = next(run)
    injected = [state.budget().injected / STEP for state in (first, second, third)]
    assert injected == pytest.approx([1, 2.5, 2.5])
    assert [state.flow.flow_rate(2) for state in (first, second, third)] == pytest.approx(
        [1, 3, -1]
    )
    assert third.budget().produced > 0
    assert np.array_equal(first.concentration.dat.data_ro, values)


def test_a_well_can_be_a_marked_region(mesh):
    x, _ = fd.SpatialCoordinate(mesh)
    left = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.25, 1, 0))
    marked = fd.RelabeledMesh(mesh, [left], [7])
    wells = [Well("in", 7, rate=0.5, concentration=1)]
    flow = last(five_spot(marked, wells=wells).run(STEP, STEP)).flow
    on_left = fd.conditional(fd.SpatialCoordinate(marked)[0] < 0.25, fd.div(flow.velocity), 0)
    assert fd.assemble(on_left * fd.dx) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("step", "end", "times"),
    [(0.1, 0.3, [0.1, 0.2, 0.3]), (0.1, 0.25, [0.1, 0.2, 0.25]), (1, 0.2, [0.2])],
)
def test_run_ends_exactly_at_the_end_time(mesh, step, end, times):
    states = list(five_spot(mesh).run(time_step=step, end_time=end))
    assert [state.time for state in states] == times
    assert states[-1].budget().injected == pytest.approx(end)


def test_flow_starts_from_the_last_active_set(mesh):
    same = Fluid(viscosity=1, density=1)
    first, second = five_spot(mesh, resident=same, solvent=same).run(STEP, 2 * STEP)
    assert first.flow.iterations > 1 >= second.flow.iterations


def test_default_solver_agrees_with_lu_when_dispersion_dominates():
    mesh, options = fd.UnitSquareMesh(32, 32), {"dispersion": Dispersion(molecular=10)}
    lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    iterative, direct = (
        last(five_spot(mesh, transport_parameters=parameters, **options).run(STEP, STEP))
        for parameters in ({"ksp_max_it": 50}, lu)
    )
    assert difference(iterative, direct) < 1e-10


def test_unconverged_transport_is_an_error(mesh):
    model = five_spot(mesh, transport_parameters={"pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(fd.ConvergenceError, match="transport.*after 2 iterations"):
        last(model.run(STEP, STEP))


def test_progress_bar_counts_steps_and_is_silent_off_a_terminal(mesh, capsys):
    model = five_spot(mesh)
    last(model.run(STEP, 2 * STEP))
    assert capsys.readouterr().err == ""
    last(model.run(STEP, 2 * STEP, progress=True))
    assert "2/2" in capsys.readouterr().err


def test_budget_prints_each_boundary(mesh):
    lines = str(last(five_spot(mesh).run(STEP, STEP)).budget()).splitlines()
    assert lines[1].split() == ["injected", "5.000000e-02"]
    assert lines[3].startswith("leaked through 2")


def test_a_source_that_overfills_the_pores_is_refused_unless_unbounded(mesh, caplog):
    with pytest.raises(InvalidProblemError, match="solute_source adds 1.5 more"):
        last(MiscibleDisplacement(mesh, porosity=0.5, solute_source=2).run(1, 1))
    assert "drives the concentration to 4" in caplog.text
    state = last(MiscibleDisplacement(mesh, porosity=0.5, solute_source=2, bounded=False).run(1, 1))
    assert value_range(state.concentration) == pytest.approx((4, 4))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            lambda x: {"wells": [Well("far", x > 2, rate=0.1)]},
            r"'far' lies outside.*from \(0, 0\) to \(1, 1\)",
        ),
        (lambda x: {"wells": [Well("lost", "sand", rate=0.1)]}, "'lost' is not in the mesh"),
        (lambda x: {"wells": [Well("a", x < 1, 0), Well("a", x < 1, 0)]}, "Two wells"),
        (lambda x: {"wells": [Well("a", x < 1, 0.1, concentration=2)]}, r"well 'a'.*\[0, 1\]"),
        (lambda x: {"wells": [Well("a", x < 1, float("nan"))]}, "rate of well 'a'"),
        (lambda x: {"porosity": 0}, r"porosity lies outside \(0, 1\]"),
        (
            lambda x: {"porosity": 0.5 + x},
            r"porosity lies outside \(0, 1\] in 64 cells: it is 1.\d+ at",
        ),
        (lambda x: {"porosity": float("nan")}, "porosity"),
        (lambda x: {"solvent": Fluid(viscosity=0)}, "viscosity must be positive"),
        (lambda x: {"solvent": Fluid(viscosity=1)}, "Gravity needs the density"),
        (lambda x: {"solvent": 1e-3}, "solvent must be a Fluid"),
        (lambda x: {"gravity": (0, 0, -9.8)}, "gravity has the wrong shape"),
        (lambda x: {"dispersion": Dispersion(transverse=-1)}, "transverse.*not be negative"),
        (lambda x: {"initial": 1.5}, r"initial concentration.*\[0, 1\]"),
        (lambda x: {"solute_source": float("inf")}, "solute_source"),
        (lambda x: {"inflow_concentration": {1: -1}}, r"inflow_concentration.*\[0, 1\]"),
        (
            lambda x: {"inflow_concentration": {1: 0, (1, 2): 1}},
            "claimed twice.*one inflow_concentration",
        ),
        (lambda x: {"degree": 2}, "degree must be 0 or 1"),
    ],
)
def test_bad_model_is_refused_with_the_cause(mesh, options, cause):
    with pytest.raises(InvalidProblemError, match=cause):
        five_spot(mesh, **options(fd.SpatialCoordinate(mesh)[0]))


def test_rates_that_the_boundary_cannot_balance_are_refused(mesh):
    with pytest.raises(InfeasibleProblemError, match="0.25"):
        five_spot(mesh, boundary=None)


@pytest.mark.parametrize("step", [0, -1, float("nan"), float("inf"), "1"])
def test_time_step_that_is_not_positive_is_refused_before_the_loop(mesh, step):
    with pytest.raises(InvalidProblemError, match="time step"):
        five_spot(mesh).run(time_step=step, end_time=1)


def test_time_loop_compiles_nothing_and_allocates_no_matrix_after_its_first_step():
    def counts():
        names = ("firedrake.tsfc_interface.compile_form", "CreateSparsity")
        return [fd.PETSc.Log.Event(name).getPerfInfo()["count"] for name in names]

    fd.PETSc.Log.begin()
    before = counts()
    states = five_spot(fd.UnitSquareMesh(8, 8)).run(STEP, 4.5 * STEP)
    next(states)
    started = counts()
    last(states)
    assert np.greater(started, before).all()
    assert counts() == started
