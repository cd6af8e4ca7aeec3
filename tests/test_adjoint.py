"""Gradients through firedrake.adjoint, against exact ones and against differences of solves."""

import re

import firedrake as fd
import firedrake.adjoint as adjoint
import matplotlib.pyplot as plt
import numpy as np
import pytest

import firedarcy as fdy
from tests.adjoint_support import (
    block,
    every_site,
    everything,
    number,
    recording,
    slopes,
    taylor_order,
)
from tests.support import MULTIGRID


@pytest.fixture(scope="module")
def mesh():
    return block(2, 8)


def derivatives(result, *controls):
    reduced = adjoint.ReducedFunctional(result, [adjoint.Control(c) for c in controls])
    return [gradient.dat.data_ro.sum() for gradient in reduced.derivative()]


def strip(mesh, permeability=200, head=12, leakance=0.5, **more):
    """Flow along x, from a held head of ``head`` through a leaky boundary to a head of 10."""
    boundary = {1: fdy.Pressure(head), 2: fdy.GeneralHead(10, leakance)}
    return fdy.DarcySolver(
        fdy.DarcyProblem(mesh, permeability=permeability, boundary=boundary, **more)
    )


def assert_slopes_agree(found, tolerance=1e-5):
    for name, (taped, differenced) in found.items():
        assert differenced != 0, name
        assert taped == pytest.approx(differenced, rel=tolerance), name


@pytest.mark.parametrize(("dimension", "n"), [(2, 8), (3, 4)])
def test_every_datum_has_the_slope_of_two_solves_and_a_remainder_of_second_order(dimension, n):
    problem, controls = every_site(block(dimension, n))
    reduced, found = slopes(fdy.DarcySolver(problem), everything, controls)
    assert_slopes_agree(found)
    assert taylor_order(reduced, controls) > 1.95


def test_resistances_in_series_have_their_exact_derivatives(mesh):
    controls = [number(mesh, value) for value in (200, 12, 0.5)]
    with recording():
        solution = strip(mesh, *controls).solve()
        rate, head = solution.flow_rate(2), solution.pressure_at([1000, 400])
        resistance = 1000 / 200 + 1 / 0.5
        by_resistance = np.array([-1000 / 200**2, 0, -1 / 0.5**2])
        by_flux = np.array([0, 1, 0]) / resistance - 2 / resistance**2 * by_resistance
        assert derivatives(rate, *controls) == pytest.approx(1000 * by_flux, rel=1e-9)
        by_head = by_flux / 0.5 - np.array([0, 0, 2 / resistance / 0.5**2])
        assert derivatives(head, *controls) == pytest.approx(by_head, rel=1e-9)


def test_all_the_recharge_leaves_whatever_the_rock(mesh):
    rock, rain = number(mesh, 200), number(mesh, 1e-3)
    with recording():
        solution = strip(mesh, rock, source=rain).solve()
        by_rock, by_rain = derivatives(solution.flow_rate((1, 2)), rock, rain)
    assert (by_rock, by_rain) == pytest.approx((0, 1e6), rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "flux"),
    [
        (lambda zero: fdy.GeneralHead(15, zero), -3),
        (lambda zero: fdy.Drain(10, zero, capacity=1e-3), 2),
        (lambda zero: fdy.River(14, 13, zero), -1),
        (lambda zero: fdy.Evapotranspiration(13, zero, 4), 0.75),
    ],
)
def test_a_site_that_is_closed_by_a_zero_has_the_slope_with_which_it_opens(mesh, kind, flux):
    zero = number(mesh, 0)
    problem = fdy.DarcyProblem(mesh, boundary={1: fdy.Pressure(12)}, exchange={"marsh": kind(zero)})
    with recording():
        (slope,) = derivatives(fdy.DarcySolver(problem).solve().flow_rate(1), zero)
    assert slope == pytest.approx(-flux * 500**2, rel=1e-9)


def test_a_closed_aquifer_keeps_its_mean_pressure_of_zero(mesh):
    rock, rate = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(50), number(mesh, 80)
    wells = [
        fdy.Well("in", (130.0, 170.0), rate, radius=0.1),
        fdy.Well("out", (820.0, 640.0), -rate),
    ]
    solver = fdy.DarcySolver(fdy.DarcyProblem(mesh, permeability=rock, wells=wells))

    def result(solution):
        return solution.pressure_at([300, 200]) + solution.budget()["in"].pressure

    assert_slopes_agree(slopes(solver, result, {"rock": rock, "rate": rate})[1])


@pytest.mark.parametrize("parameters", [{}, MULTIGRID])
def test_clay_beside_gravel_in_si_units_and_map_coordinates(parameters):
    mesh = fd.RectangleMesh(8, 8, 503_000, 6_200_030, 500_000, 6_200_000)
    fdy.name_region(mesh, "clay", lambda x, y: abs(x - 501_500) < 375)
    fdy.name_region(mesh, "gravel", lambda x, y: abs(x - 501_500) > 375)
    clay, gravel = number(mesh, 1e-18), number(mesh, 1e-9)
    problem = fdy.DarcyProblem(
        mesh,
        permeability={"clay": clay, "gravel": gravel},
        viscosity=1e-3,
        boundary={1: fdy.Pressure(2.1e6), 2: fdy.Pressure(2e6)},
    )
    with recording():
        rate = fdy.DarcySolver(problem, solver_parameters=parameters).solve().flow_rate(2)
        found = derivatives(rate, clay, gravel)
    factor = 30 * 1e5 / 1e-3 / (750 / 1e-18 + 2250 / 1e-9) ** 2
    assert found == pytest.approx([factor * 750 / 1e-36, factor * 2250 / 1e-18], rel=1e-6, abs=0)


def test_a_gradient_of_many_heads_and_rates_takes_one_linear_solve(mesh):
    rock = number(mesh, 200)
    solver = strip(mesh, rock)
    with recording():
        solution = solver.solve()
        result = solution.pressure_at([[x, x] for x in range(50, 999, 50)]).sum()
        before = solver._linear.iterations
        derivatives(result + solution.flow_rate(1), rock)
    assert solver._linear.iterations == before + 1


def test_the_tape_replays_each_solve_with_its_own_data_and_leaves_the_users_alone(mesh):
    rock, head = number(mesh, 200), number(mesh, 12)
    solver, shift = strip(mesh, rock, head), fd.Constant(0)
    other = strip(mesh, rock, 12 + shift)
    with recording():
        control = adjoint.Control(rock)
        result = solver.solve().flow_rate(2) + other.solve().flow_rate(2)
        head.assign(15.0)
        shift.assign(1.0)
        result += solver.solve().flow_rate(2) + other.solve().flow_rate(2)
        reduced = adjoint.ReducedFunctional(result, control)
    drops = 2 + 2 + 5 + 3
    assert reduced(number(mesh, 500)) == pytest.approx(1000 * drops / (1000 / 500 + 2))
    assert reduced.derivative().dat.data_ro == pytest.approx(1e6 * drops / 500**2 / 4**2)
    assert (float(rock), float(head), float(shift)) == (200, 15, 1)


def test_without_a_tape_nothing_is_recorded_and_numbers_are_plain(mesh):
    with recording():
        taped = strip(mesh, number(mesh, 200)).solve()
    with adjoint.set_working_tape() as tape:
        for solution in (taped, strip(mesh).solve()):
            assert type(solution.flow_rate(2)) is type(solution.budget().inflow) is float
            assert solution.pressure_at([[0, 0], [1000, 0]]).dtype == float
            assert solution.dual_energy == pytest.approx(solution.primal_energy)
        assert not tape.get_blocks()


def test_a_solution_on_a_tape_can_be_printed_saved_and_drawn(mesh, tmp_path):
    with recording():
        solution = strip(mesh, number(mesh, 200), wells=[fdy.Well("w", "field", -5)]).solve()
        table = str(solution.budget())
        fdy.save_solution(solution, tmp_path / "solution.npz")
        fdy.write_budget(solution, tmp_path / "budget.csv")
        fdy.plot_flow(solution)
    plt.close("all")
    assert str(fdy.load_solution(tmp_path / "solution.npz").budget()) == table


def test_runs_water_tables_and_displacements_are_refused_while_a_tape_records(mesh):
    unconfined = strip(mesh, 20, water_table=fdy.WaterTable(0, 20))
    with recording():
        with pytest.raises(fdy.InvalidProblemError, match="water table cannot be differentiated"):
            unconfined.solve()
        with pytest.raises(fdy.InvalidProblemError, match="run in time cannot be differentiated"):
            next(strip(mesh, storage=1e-3).run([1], initial=10))
        with adjoint.stop_annotating():
            assert unconfined.solve().flow_rate(2) > 0


@pytest.mark.parametrize(
    ("read", "name"),
    [
        (lambda s: s.budget()[2].outflow, "the budget's outflow of '2'"),
        (lambda s: s.dual_energy, "dual_energy"),
        (lambda s: fd.assemble(s.boundary_flux * fd.ds), "boundary_flux"),
    ],
)
def test_a_result_that_depends_on_what_has_no_gradient_is_refused(mesh, read, name):
    rock = number(mesh, 200)
    with recording():
        solution = strip(mesh, rock).solve()
        value, rate = read(solution), solution.flow_rate(2)
        assert derivatives(rate, rock)[0] > 0
        with pytest.raises(fdy.InvalidProblemError, match=re.escape(name)):
            derivatives(rate + value, rock)


def test_what_cannot_be_a_control_is_refused():
    mesh = block(2, 8)
    moved = fd.Function(mesh.coordinates.function_space())
    constant, radius, head = fd.Constant(200), number(mesh, 0.1), adjoint.AdjFloat(12)
    rate = adjoint.AdjFloat(-5)
    with recording():
        wells = [fdy.Well("town", (640.0, 410.0), rate, radius=radius)]
        refused = [constant, head, radius, rate, moved]
        controls = [adjoint.Control(item) for item in refused]
        mesh.coordinates.assign(mesh.coordinates + moved)
        result = strip(mesh, constant, head, wells=wells).solve().flow_rate(2)
        names = ["a Constant", "AdjFloat", "radius of well 'town'", "in well 'town'", "coordinates"]
        for control, name in zip(controls, names, strict=True):
            with pytest.raises(fdy.InvalidProblemError, match=name):
                adjoint.ReducedFunctional(result, control).derivative()


def test_a_hessian_is_refused(mesh):
    rock = number(mesh, 200)
    with recording():
        rate = strip(mesh, rock).solve().flow_rate(2)
        reduced = adjoint.ReducedFunctional(rate, adjoint.Control(rock))
    reduced.derivative()
    with pytest.raises(fdy.InvalidProblemError, match="no Hessian"):
        reduced.hessian(number(mesh, 1))


def test_an_aquifer_with_every_site_on_a_bound_is_refused(mesh):
    rain = number(mesh, 1e-3)
    problem = fdy.DarcyProblem(mesh, source=rain, boundary={1: fdy.Drain(5, capacity=1)})
    with recording():
        head = fdy.DarcySolver(problem).solve().pressure_at([500, 500])
        with pytest.raises(fdy.InvalidProblemError, match="every site around .* is on a bound"):
            derivatives(head, rain)


def test_the_demo_fits_the_heads_to_their_noise_and_finds_the_rock_and_the_leakance(run_demo):
    output, printed = run_demo("calibrate")
    plt.close("all")
    found = {k: float(v) for k, v in re.findall(r"^(.+?): ([\d.]+)", printed, re.MULTILINE)}
    assert found["misfit of the heads"] < 1.2 * 0.03
    assert found["leakance"] == pytest.approx(2, rel=0.25)
    assert found["error of ln T"] < 0.5
    assert plt.imread(output / "calibrate.png")[:, :, :3].std() > 0.05
