"""The bounds on the energy and on rates hold for every kind of site."""

import math

import firedrake as fd
import numpy as np
import pytest

import firedarcy as fdy
from firedarcy import DarcyProblem, DarcySolver, InvalidProblemError, Pressure, bound_flow_rate
from tests.random_intervals import check
from tests.random_laws import random_family
from tests.support import unit_mesh

ENDS = {1: Pressure(1), 2: Pressure(0)}


def halved(dimension, size):
    mesh = unit_mesh(dimension, size)
    fdy.name_interface(mesh, "middle", lambda x, *_: np.isclose(x, 0.5))
    return mesh


# Each is a flow along x, and gives its problem, a key, that key's exact rate, and the exact energy.
def leaky_strip(mesh):
    """p = cosh(3 (1 - x)) / cosh 3."""
    leak = {"everywhere": fdy.GeneralHead(head=0, leakance=9)}
    rate = 3 * math.tanh(3)
    return (
        DarcyProblem(mesh, boundary={1: Pressure(1)}, exchange=leak),
        "everywhere",
        rate,
        rate / 2,
    )


def fault(mesh, capacity=math.inf):
    """u = g + x - 1/2, and the drops across the rock and the fault add up to 1."""
    wall = {"middle": fdy.Barrier(resistance=3, capacity=capacity)}
    rate = min(1 / 4, capacity)
    energy = -(rate**2 + 1 / 12) / 2 + rate - 1 / 2 - 3 * rate**2 / 2
    return DarcyProblem(mesh, source=1, boundary=ENDS, interfaces=wall), "middle", rate, energy


def capped_fault(mesh):
    return fault(mesh, capacity=0.1)


def river_line(mesh):
    """The pressure at the line is (1 - g) / 4."""
    stage = fd.SpatialCoordinate(mesh)[0] / 10
    river = {"middle": fdy.River(stage, bottom=stage - 1, leakance=4)}
    problem = DarcyProblem(mesh, source=2, boundary={(1, 2): Pressure(0)}, exchange=river)
    return problem, "middle", 0.4, -1 / 6 + 0.04


def limited_well(mesh):
    """The mean pressure is (2 - g) / 12."""
    wells = [fdy.Well("town", "everywhere", rate=-5, limit=0.1)]
    problem = DarcyProblem(mesh, source=2, boundary={(1, 2): Pressure(0)}, wells=wells)
    return problem, "town", 0.8, -(1.2**2) / 24 - 0.08


def wetland(mesh):
    """A drain holds p at 1/16 from x = 1/4 on, and takes all the rain that falls there."""
    drain = {"everywhere": fdy.Drain(level=1 / 16)}
    problem = DarcyProblem(mesh, source=2, boundary={1: Pressure(0)}, exchange=drain)
    return problem, "everywhere", 1.5, -1 / 96 - 1.5 / 16


def listed_outlet(mesh):
    """Two laws pass 1 - p = 2 p + 1/10."""
    level = fd.SpatialCoordinate(mesh)[0] - 1
    outlet = [fdy.Drain(level=0, capacity=0.1), fdy.GeneralHead(head=level, leakance=2)]
    problem = DarcyProblem(mesh, boundary={1: Pressure(1), 2: outlet})
    return problem, 2, 0.7, 0.7 - 0.7**2 / 2 - 0.6**2 / 4


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "case", [leaky_strip, fault, capped_fault, river_line, limited_well, wetland, listed_outlet]
)
def test_the_bounds_hold_the_exact_energy_and_rate(case, dimension):
    problem, key, rate, energy = case(halved(dimension, 10 if dimension == 2 else 4))
    solution = DarcySolver(problem).solve()
    for options in ({"averaging": "plain"}, {}, {"degree": 2}):
        estimate = fdy.estimate_error(solution, **options)
        assert estimate.guaranteed
        assert estimate.energy_bounds[0] <= energy <= estimate.energy_bounds[1]
    low, high = bound_flow_rate(solution, key)
    assert low <= rate <= high < low + 0.05 * rate


def test_the_interval_of_a_smooth_flow_closes_at_fourth_order():
    widths = []
    for size in (8, 16):
        problem, key, *_ = leaky_strip(unit_mesh(2, size))
        widths.append(np.ptp(bound_flow_rate(DarcySolver(problem).solve(), key)))
    assert widths[1] < widths[0] / 12


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 17, 21])
def test_the_intervals_of_a_random_site_are_narrow_and_hold_an_independent_rate(seed):
    bounds, rate, error = check(seed)
    assert bounds[:, 0].max() < rate < bounds[:, 1].min()
    assert error < np.ptp(bounds[-1]) < 0.02 * abs(rate)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_the_intervals_of_random_laws_share_a_rate_as_they_close(seed):
    mesh, problem_on, (key, *_) = random_family(seed)
    run = fdy.adapt(problem_on, mesh, rate=key, max_cells=2000)
    bounds = np.array([estimate.rate_bounds for _, estimate in run])
    assert bounds[:, 0].max() <= bounds[:, 1].min()
    assert np.ptp(bounds[-1]) < np.ptp(bounds[0]) / 2


def test_the_interval_closes_with_clay_beside_gravel_under_a_drain_at_the_ground():
    first = fd.RectangleMesh(24, 12, 3000, 1500)
    fdy.name_interface(first, "river", lambda x, y: abs(y - 750) < 1)
    x, y = fd.SpatialCoordinate(first)
    rock = fd.Function(fd.FunctionSpace(first, "DG", 0))
    rock.interpolate(fd.conditional(fd.sin(x / 300) * fd.sin(y / 250 + x / 800) > 0.5, 1e-3, 500))

    def problem_on(mesh):
        stage = 120 + fd.SpatialCoordinate(mesh)[0] / 1000
        return DarcyProblem(
            mesh,
            permeability=fdy.transfer_function(rock, mesh),
            source=5e-4,
            boundary={1: Pressure(120)},
            exchange={
                "river": fdy.River(stage, stage - 1, 2),
                "everywhere": fdy.Drain(stage + 3, 1),
            },
        )

    run = fdy.adapt(problem_on, first, rate=1, relative_tolerance=0.05, max_cells=12_000)
    *_, (solution, estimate) = run
    assert run.converged
    # The shift that the run carries along is as good as one that is sought afresh.
    assert np.ptp(estimate.rate_bounds) < 1.5 * np.ptp(bound_flow_rate(solution, 1))


def test_the_interval_is_the_same_in_a_sites_own_numbers():
    def run(length, origin, level, drop, conductivity):
        mesh = unit_mesh(2, 4)
        mesh.coordinates.dat.data[:] = origin + length * mesh.coordinates.dat.data_ro
        rain = conductivity * drop / length**2
        drain = {"everywhere": fdy.Drain(level + 0.1 * drop, leakance=30 * rain / drop)}
        problem = DarcyProblem(
            mesh,
            permeability=conductivity,
            source=rain,
            boundary={1: Pressure(level)},
            exchange=drain,
        )
        return np.divide(bound_flow_rate(DarcySolver(problem).solve(), 1), conductivity * drop)

    assert run(3000.0, 5.1e6, 3e7, 1e3, 1e-15) == pytest.approx(run(1, 0, 0, 1, 1), rel=1e-6)


def test_a_run_refines_until_the_interval_is_narrow():
    def problem_on(mesh):
        return DarcyProblem(mesh, boundary={"in": Pressure(1), "out": Pressure(0)})

    # A quarter turn swaps the held and the closed parts, so the square conducts exactly 1.
    mesh = unit_mesh(2, 4)
    fdy.name_boundary(mesh, "in", lambda x, y: np.maximum(x, y) < 0.501)
    fdy.name_boundary(mesh, "out", lambda x, y: np.minimum(x, y) > 0.499)
    run = fdy.adapt(problem_on, mesh, rate="out", relative_tolerance=2e-3)
    bounds = np.array([estimate.rate_bounds for _, estimate in run])
    assert (
        run.reason == "relative_tolerance" and (bounds[:, 0] < 1).all() and (bounds[:, 1] > 1).all()
    )
    assert np.ptp(bounds[-1]) < 2e-3 < np.ptp(bounds[-2])


@pytest.mark.parametrize(
    ("data", "key", "reason"),
    [
        (lambda x: {"default_boundary": Pressure(0)}, 1, "both together"),
        (lambda x: {"boundary": {1: Pressure(0), 3: fdy.Flux(x * x)}}, 1, "flux bound .* DG0"),
        (lambda x: {"permeability": x, "boundary": ENDS}, 1, "permeability .* positive"),
        (lambda x: {"boundary": {1: Pressure(1), 3: Pressure(0)}}, 1, "jump"),
        (lambda x: {"boundary": ENDS, "water_table": fdy.WaterTable(-1, 9)}, 1, "water table"),
        (lambda x: {"boundary": ENDS}, "river", "river"),
    ],
)
def test_where_no_interval_exists_the_reason_is_given(data, key, reason):
    mesh = unit_mesh(2, 3)
    problem = DarcyProblem(mesh, source=1, **data(fd.SpatialCoordinate(mesh)[0]))
    with pytest.raises(InvalidProblemError, match=reason):
        bound_flow_rate(DarcySolver(problem).solve(), key)


def test_a_time_step_has_no_guarantee_but_shows_where_to_refine():
    problem = DarcyProblem(unit_mesh(2, 8), storage=1, boundary={1: Pressure(1)})
    (solution,) = DarcySolver(problem).run([1e-2], initial=0)
    estimate = fdy.estimate_error(solution)
    near = fd.conditional(fd.SpatialCoordinate(problem.mesh)[0] < 0.25, 1, 0)
    assert not estimate.guaranteed and "time step" in estimate.caveats[0]
    shares = (fd.assemble(estimate.indicators * part * fd.dx) for part in (near, 1 - near))
    assert next(shares) > 5 * next(shares)


def test_a_water_table_has_no_guarantee_but_steers_refinement():
    def problem_on(mesh):
        levels = {1: Pressure(1), 2: Pressure(0.05)}
        return DarcyProblem(mesh, boundary=levels, water_table=fdy.WaterTable(bottom=0, top=2))

    steps = list(fdy.adapt(problem_on, unit_mesh(2, 4), max_steps=4))
    (_, first), (solution, last) = steps[0], steps[-1]
    assert not last.guaranteed and last.gap < first.gap / 1.5
    assert solution.mesh.coordinates.dat.data_ro[:, 0].mean() > 0.6
    with pytest.raises(InvalidProblemError, match="water table"):
        fdy.primal_energy(problem_on(solution.mesh), last.pressure)


def test_the_demo_draws_intervals_that_share_one_rate(run_demo):
    output, _ = run_demo("certified")
    rows = np.genfromtxt(output / "certified.csv", delimiter=",", names=True, dtype=None)
    for key in ("fault", "river"):
        low, high = (rows[end][rows["rate"] == key] for end in ("low", "high"))
        assert low.max() < high.min() and high[-1] - low[-1] < 0.1 * abs(low[-1])
    # MODFLOW 6 converges to this with the smooth data.
    assert low[-1] < -1793.44 < high[-1] and (output / "certified.png").is_file()
