"""The water table against exact solutions, and against the confined solver."""

import itertools
import logging
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import firedarcy as dy
from benchmarks.run_sites import graded_valley_grid, valley, valley_mesh
from benchmarks.sites import REFERENCES
from firedarcy.mesh import geometry_of
from firedarcy.solution import data_of
from tests.unconfined_problems import (
    WIDTH,
    dam,
    problem_of,
    random_aquifer,
    random_hillside,
)

VALLEY = "valley-unconfined"


def solve(mesh, **data):
    return dy.DarcySolver(dy.DarcyProblem(mesh, **data)).solve()


def midpoints(mesh):
    """The midpoint of each facet of each cell, coordinate by coordinate."""
    geometry = geometry_of(mesh)
    return np.moveaxis(geometry.centroids[:, None] + geometry.facet_offsets(), -1, 0)


def heads(solution):
    return geometry_of(solution.mesh).facet_values(solution.pressure)


def assert_conserves(solution, tolerance=1e-11):
    budget = solution.budget()
    assert abs(budget.imbalance) <= tolerance * budget.throughput


@pytest.fixture(scope="module")
def strip():
    return fd.RectangleMesh(50, 2, 1000, 40)


@pytest.mark.parametrize("datum", [0, 1500])
@pytest.mark.parametrize("conductivity", [20, 1e-9])
def test_flow_between_two_canals_has_dupuits_parabola(strip, datum, conductivity):
    solution = solve(
        strip,
        permeability=conductivity,
        boundary={1: dy.Pressure(datum + 12), 2: dy.Pressure(datum + 3)},
        water_table=dy.WaterTable(datum, datum + 50),
    )
    x, _ = midpoints(strip)
    assert heads(solution) - datum == pytest.approx(np.sqrt(144 - 135 * x / 1000), abs=1e-7)
    assert solution.flow_rate(2) == pytest.approx(conductivity * 135 / 2000 * 40, rel=1e-10, abs=0)


def test_recharge_raises_dupuits_ellipse(strip):
    solution = solve(
        strip,
        permeability=5,
        source=1e-3,
        boundary={(1, 2): dy.Pressure(4)},
        water_table=dy.WaterTable(0, 50),
    )
    x, _ = midpoints(strip)
    chord = 2e-4 * 10**2  # how far a straight line across a cell 20 m wide misses the parabola h²
    assert np.abs(heads(solution) ** 2 - (16 + 2e-4 * x * (1000 - x))).max() <= chord + 1e-9
    assert_conserves(solution)


def test_an_aquifer_that_is_confined_in_part_passes_girinskiis_discharge(strip):
    boundary = {1: dy.Pressure(25), 2: dy.Pressure(4)}
    solution = solve(strip, boundary=boundary, water_table=dy.WaterTable(0, 10))
    assert solution.flow_rate(2) == pytest.approx((10 * 25 - 50 - 8) / 1000 * 40, rel=1e-10)


def test_the_valley_agrees_with_modflow():
    """The limits of MODFLOW 6.8.1 on three grids, which are good to 0.02%."""
    solution = dy.DarcySolver(valley(VALLEY, graded_valley_grid(66))).solve()
    expected = REFERENCES[VALLEY]
    assert {key: solution.flow_rate(key) for key in expected} == pytest.approx(expected, rel=0.01)
    assert (solution.saturated_fraction.dat.data_ro < 1e-6).sum() > 50  # the knoll
    assert_conserves(solution)


@pytest.mark.parametrize(
    ("length", "tailwater", "exit_point"), [(2 / 3, 1 / 6, 0.529413), (1 / 2, 1 / 2, 0.662382)]
)
def test_a_rectangular_dam_has_charnys_discharge_and_its_seepage_face(
    length, tailwater, exit_point
):
    """The face's top is from Polubarinova-Kochina's integrals."""
    n = 36
    mesh = fd.RectangleMesh(round(n * length), n, length, 1)
    solution = dy.DarcySolver(dam(mesh, tailwater)).solve()
    assert solution.flow_rate(2) == pytest.approx((1 - tailwater**2) / (2 * length), rel=0.005)
    geometry = geometry_of(mesh)
    seeping = geometry.boundary_values(solution.boundary_flux) > 1e-9
    top = geometry.boundary.midpoints[seeping, 1].max()  # the law acts at midpoints
    assert top == pytest.approx(exit_point, abs=2 / n)
    assert_conserves(solution)


def test_a_dam_in_three_dimensions_passes_the_same_for_each_metre():
    """The error is of first order, so two meshes extrapolate to the exact discharge."""
    rates = [
        dy.DarcySolver(dam(fd.BoxMesh(2 * n // 3, 1, n, 2 / 3, 1 / n, 1), 1 / 6))
        .solve()
        .flow_rate(2)
        * n
        for n in (12, 24)
    ]
    assert rates[1] == pytest.approx(35 / 48, rel=0.01)
    assert 2 * rates[1] - rates[0] == pytest.approx(35 / 48, rel=0.003)


def test_a_full_aquifer_is_the_confined_one():
    """It lies deep, so that the factor on the negative couplings of a screen is 1."""
    mesh = fd.RectangleMesh(12, 8, 600, 400)
    dy.name_interface(mesh, "wall", lambda x, y: (abs(x - 300) < 1e-6) & (y < 250))
    dy.name_region(mesh, "marsh", lambda x, y: x < 150)

    def solution(thickness, **table):
        return solve(
            mesh,
            permeability=[[3 * thickness, thickness], [thickness, 2 * thickness]],
            source=1e-3,
            boundary={1: dy.GeneralHead(50, 0.5), 2: dy.Pressure(56), 3: dy.Flux(0.05)},
            exchange={"marsh": [dy.Drain(51, capacity=2e-3), dy.River(52, 51.5, 1e-3)]},
            interfaces={"wall": dy.Barrier(200 / thickness, capacity=0.03)},
            wells=[
                dy.Well("bore", (420.0, 210.0), -900, limit=48, radius=0.2),
                dy.Well("pit", (130.0, 330.0), -40),
                dy.Well("injector", (520.0, 80.0), 30, radius=0.1),
            ],
            **table,
        )

    expected, found = solution(8), solution(1, water_table=dy.WaterTable(-1e4, 8 - 1e4))
    assert expected.budget()["bore"].at_limit and expected.budget()["wall"].share_on_lower > 0
    assert heads(found) == pytest.approx(heads(expected), abs=1e-6)
    assert found.velocity.dat.data_ro == pytest.approx(expected.velocity.dat.data_ro, abs=1e-5)
    for key in ("1", "2", "3", "marsh", "wall", "bore", "pit", "injector"):
        row, exact = vars(found.budget()[key]), vars(expected.budget()[key])
        assert row == pytest.approx(exact, rel=1e-6), key


@pytest.mark.parametrize(("rate", "level"), [(300, None), (1e5, 0), (1e5, 6)])
def test_a_well_on_an_island_follows_dupuit_and_thiem_until_it_is_dry(rate, level):
    mesh = fd.UnitDiskMesh(4)
    mesh.coordinates.dat.data[:] *= 200
    well = dy.Well("well", (1.0, 2.0), -rate, radius=0.15, limit=level or None)
    solution = solve(
        mesh,
        permeability=10,
        boundary={"on_boundary": dy.Pressure(12)},
        wells=[well],
        water_table=dy.WaterTable(0, 30),
    )
    row = solution.budget()["well"]
    assert row.at_limit == (level is not None)
    assert (row.outflow if level is None else row.pressure) == (rate if level is None else level)
    thiem = np.pi * 10 * (12**2 - row.pressure**2) / np.log(200 / 0.15)
    assert row.outflow == pytest.approx(thiem, rel=0.01)
    assert_conserves(solution)


@pytest.mark.parametrize(
    "sink",
    [
        {"wells": [dy.Well("well", (505.0, 15.0), -1e4)]},
        {"boundary": {2: dy.Flux(50)}},
        {"exchange": {"everywhere": dy.FluxBounds(lower=1, upper=2, pressure=99)}},
    ],
)
def test_a_closed_basin_gives_no_more_than_its_recharge(strip, sink):
    solution = solve(strip, source=1e-3, water_table=dy.WaterTable(0, 50), **sink)
    assert solution.budget().outflow == pytest.approx(40, rel=1e-10)
    assert heads(solution).min() == pytest.approx(0, abs=1e-9)


def test_a_negative_source_stops_where_the_aquifer_is_dry(strip):
    """Evaporation E uses up the water at a distance of H √(K / E) from the canal."""
    table = dy.WaterTable(0, 50)
    solution = solve(strip, source=-1e-4, boundary={1: dy.Pressure(5)}, water_table=table)
    x, _ = midpoints(strip)
    assert heads(solution) == pytest.approx(np.maximum(5 - x / 100, 0), abs=0.11)
    assert solution.budget().extraction == pytest.approx(1e-4 * 500 * 40, rel=1e-3)
    assert_conserves(solution)


def test_a_dry_ridge_passes_nothing_until_the_water_tops_it(strip):
    x, _ = fd.SpatialCoordinate(strip)
    level, bottom = fd.Constant(9), fd.conditional(abs(x - 500) < 100, 10, 0)
    boundary = {1: dy.Pressure(level), 2: dy.Pressure(2)}
    problem = dy.DarcyProblem(strip, boundary=boundary, water_table=dy.WaterTable(bottom, 50))
    solver = dy.DarcySolver(problem)
    for height in (9, 14, 9):
        level.assign(height)
        solution = solver.solve()
        # With h at the ridge's foot, (H² - h²) / 400 = (h - 10)² / 200, and it falls freely beyond.
        foot = (40 + np.sqrt(1600 - 12 * (200 - 14**2))) / 6
        expected = 40 * (foot - 10) ** 2 / 400 if height > 10 else 0
        assert solution.flow_rate(2) == pytest.approx(expected, rel=1e-7, abs=1e-10)


def test_rain_finds_its_way_down_through_dry_ground():
    mesh = fd.RectangleMesh(40, 30, 400, 30)
    boundary = {1: dy.Pressure(8), 4: dy.Seepage(2e-3)}
    solution = solve(mesh, permeability=5, boundary=boundary, water_table=dy.WaterTable())
    assert solution.flow_rate(1) == pytest.approx(0.8, rel=1e-10)
    x, z = midpoints(mesh)
    dupuit = np.sqrt(64 + 4e-4 * x * (800 - x))
    assert heads(solution)[z < 5] == pytest.approx(dupuit[z < 5], rel=0.005)
    assert solution.saturated_fraction.dat.data_ro[z.min(axis=1) > 13].max() < 0.05


def test_a_mound_drains_as_boussinesq_found(strip):
    """Its shape stays, and its crest is H / (1 + 1.1155 K H t / (Sy L²))."""
    x, _ = fd.SpatialCoordinate(strip)
    table = dy.WaterTable(0, 50, specific_yield=0.2)
    problem = dy.DarcyProblem(
        strip, permeability=20, boundary={1: dy.Pressure(0)}, water_table=table
    )
    run = list(dy.DarcySolver(problem).run(np.arange(20, 1601, 20), initial=10 * (x / 1000) ** 0.4))
    early, late = (heads(run[i]).max() for i in (39, 79))
    assert 1 / late - 1 / early == pytest.approx(1.1155 * 20 * 800 / 0.2e6, rel=0.01)
    lost = 0.2 * fd.assemble((run[39].cell_pressure - run[79].cell_pressure) * fd.dx)
    drained = [run[i].cumulative_budget()[1].outflow for i in (39, 79)]
    assert drained[1] - drained[0] == pytest.approx(lost, rel=1e-9)


def test_water_enters_a_dry_aquifer_behind_a_front(strip):
    """A level that rises as c t drives a straight wedge at the speed √(K c / Sy)."""
    time, table = fd.Constant(0), dy.WaterTable(0, 50, specific_yield=0.1)
    boundary = {1: dy.Pressure(0.1 * time)}
    problem = dy.DarcyProblem(strip, permeability=25, boundary=boundary, water_table=table)
    *_, last = dy.DarcySolver(problem).run(np.linspace(0.5, 100, 200), initial=0, time=time)
    x, _ = midpoints(strip)
    assert heads(last)[x < 400] == pytest.approx((10 - x / 50)[x < 400], abs=0.05)
    assert heads(last)[x > 620].max() < 1e-6
    assert last.cumulative_budget()["storage"].outflow == pytest.approx(1e4, rel=0.01)


@pytest.mark.parametrize("in_plan", [True, False])
def test_a_tank_fills_by_its_specific_yield_and_then_by_its_storage(in_plan):
    mesh = fd.RectangleMesh(4, 10, 10, 10)
    table = dy.WaterTable(0, 10, 0.25) if in_plan else dy.WaterTable(specific_yield=0.25)
    # Storage acts on the saturated part, so up to a level h the tank holds Sy h + S h² / 20 for
    # each unit of its floor. In the section, S is per unit volume and the same sum is S h² / 2.
    pores = 0.25 * (100 if in_plan else 10)
    volumes = np.array([5 * pores + 1.25, 10 * pores + 5, 10 * pores + 25])
    pipe = dy.Well("pipe", (5.1, 0.2), 1)
    problem = dy.DarcyProblem(mesh, permeability=1e6, wells=[pipe], storage=0.01, water_table=table)
    _, z = midpoints(mesh)
    run = dy.DarcySolver(problem).run(volumes, initial=0)
    for level, solution in zip((5, 10, 30), run, strict=True):
        assert heads(solution)[z < 4] == pytest.approx(level, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_run_that_dries_and_wets_again_ends_at_the_steady_state(seed):
    aquifer = random_aquifer(seed)
    aquifer.recharge += 1e-5
    solver = dy.DarcySolver(problem_of(aquifer, specific_yield=0.15))
    steady = solver.solve()
    for initial in (aquifer.bottom.min() - 1, aquifer.top.max()):
        for solution in solver.run(10.0 ** np.arange(0, 13), initial=initial):
            assert_conserves(solution, 1e-9)
        assert heads(solution) == pytest.approx(heads(steady), abs=1e-4)


def assert_solves_the_equations(aquifer, solution):
    """The laws of exchange, and Darcy's law below the top, computed anew from the heads."""
    geometry, h, budget = geometry_of(solution.mesh), heads(solution), solution.budget()
    n, area = len(aquifer.bottom), geometry.volumes[0]
    column, row = (geometry.centroids * n / WIDTH).astype(int).T
    b, t, k, stage, river, drain, evaporation = (
        getattr(aquifer, name)[row, column, None]
        for name in ("bottom", "top", "conductivity", "stage", "river", "drain", "evaporation")
    )
    layer = data_of(solution).water_table
    floor, depth = layer.bottom, np.maximum(h - layer.bottom, 0)
    darcy = np.zeros(h.shape)  # what each facet gives its cell
    for i, j in itertools.permutations(range(3), 2):
        coupling = -k[:, 0] * (geometry.normals[:, i] * geometry.normals[:, j]).sum(axis=1) / area
        upper, lower, fall = depth[:, i], depth[:, j], floor[:, i] - floor[:, j]
        lean = upper / np.maximum(upper + fall.clip(min=0), 1e-300)
        rate = coupling * (fall + upper - lower).clip(min=0) * (upper - lean * (upper - lower) / 2)
        darcy[:, i] += rate
        darcy[:, j] -= rate
    loss = river * (np.maximum(h, (stage + b) / 2) - stage) + drain * np.maximum(h - t, 0)
    loss += evaporation * np.clip(1 + 2 * (h - t) / (t - b), 0, 1)
    rates = geometry.cell_rates(solution.velocity)
    pumping = np.array([aquifer.wells.get(at, 0) / 2 for at in zip(row, column, strict=True)])
    pumped = (aquifer.recharge[row, column] - loss.mean(axis=1)) * area - rates.sum(axis=1)
    slack = 1e-7 * budget.throughput + 1e-9 * (k * (t - b) * np.abs(h)).max()
    assert (pumped <= pumping + slack).all()
    assert (pumped >= pumping * (h > floor).all(axis=1) - slack).all()
    free = (pumping == 0) & (depth < np.minimum(t - b, layer.height / 2)).all(axis=1)
    gained = (aquifer.recharge[row, column, None] - loss) * area / 3
    assert np.abs(rates + darcy - gained)[free].max(initial=0) <= slack
    assert abs(budget.imbalance) <= 1e-10 * budget.throughput + 1e-12


def test_three_hundred_rough_aquifers_with_strong_wells_are_all_solved():
    steps, cut, dry = [], 0, 0
    for seed in range(300):
        aquifer = random_aquifer(seed)
        solution = dy.DarcySolver(problem_of(aquifer)).solve()
        assert_solves_the_equations(aquifer, solution)
        steps.append(solution.iterations)
        cut += any(well.at_limit for well in solution.budget().wells.values())
        dry += (solution.saturated_fraction.dat.data_ro == 0).any()
    assert np.median(steps) <= 15 and max(steps) <= 80
    assert cut > 200 and dry > 150


@pytest.mark.parametrize("kind", ["obtuse", "section", "block", "multigrid"])
def test_random_problems_on_skewed_cells_and_in_three_dimensions_are_solved(kind):
    for seed in range(8):
        if kind in ("obtuse", "multigrid"):
            problem = problem_of(random_aquifer(seed), shaken=True)
        else:
            problem = random_hillside(seed, (30, 12) if kind == "section" else (5, 4, 4))
        options = {"table_pc_type": "hypre"} if kind == "multigrid" else {}
        budget = dy.DarcySolver(problem, solver_parameters=options).solve().budget()
        assert abs(budget.imbalance) <= 1e-10 * budget.throughput + 1e-12


@pytest.mark.parametrize("seed", [20080, 30236])
def test_steps_that_cycle_at_a_dry_well_still_end(seed):
    solution = dy.DarcySolver(random_hillside(seed, (5, 4, 4))).solve()
    assert solution.budget()["well"].at_limit
    assert_conserves(solution, 1e-10)


def test_a_failure_of_multigrid_is_reported_and_is_not_for_good(caplog):
    """A tenth of one cycle gets nowhere. The second solve tries multigrid again, and so warns."""
    problem = problem_of(random_aquifer(0))
    options = {"table_pc_type": "hypre", "table_ksp_type": "richardson", "table_ksp_max_it": 1}
    options |= {"table_ksp_richardson_scale": 0.1, "table_ksp_pc_side": "left"}
    solver = dy.DarcySolver(problem, solver_parameters=options)
    expected = heads(dy.DarcySolver(problem).solve())
    with caplog.at_level(logging.WARNING, "firedarcy"):
        for _ in range(2):
            caplog.clear()
            assert heads(solver.solve()) == pytest.approx(expected, abs=1e-5)
            assert caplog.text.count("LU takes that step") == 1


def test_clay_between_gravels_passes_its_own_small_rate(strip):
    x, _ = fd.SpatialCoordinate(strip)
    clay = abs(abs(x - 500) - 200) < 20
    solution = solve(
        strip,
        permeability=fd.conditional(clay, 1e-6, 1e3),
        boundary={1: dy.Pressure(812), 2: dy.Pressure(803)},
        water_table=dy.WaterTable(800, 850),
    )
    assert solution.flow_rate(2) == pytest.approx(40 * 67.5 / (80e6 + 0.92), rel=1e-7)
    assert_conserves(solution, 1e-9)


def test_the_estimate_is_not_guaranteed_but_steers_refinement():
    run = list(dy.adapt(lambda mesh: dam(mesh, 0.5), fd.RectangleMesh(4, 8, 0.5, 1), max_steps=8))
    (first, rough), (last, fine) = run[0], run[-1]
    assert not fine.guaranteed and "water table" in str(fine)
    assert fine.darcy_gap < rough.darcy_gap / 3
    assert abs(last.flow_rate(2) - 0.75) < abs(first.flow_rate(2) - 0.75) / 2
    with pytest.raises(dy.InvalidProblemError, match="water table"):
        dy.bound_flow_rate(last, 2)


def test_refinement_goes_to_the_flow_and_not_to_dry_ground():
    sums = []
    for n in (60, 120):
        solution = dy.DarcySolver(valley(VALLEY, valley_mesh(n))).solve()
        indicators = dy.estimate_error(solution).indicators.dat.data_ro
        dry = solution.saturated_fraction.dat.data_ro < 1e-4
        assert dry.any() and indicators[dry].sum() < 0.2 * indicators.sum()
        sums.append(indicators.sum())
    assert sums[1] < sums[0] / 2


def test_a_saved_run_goes_on_as_if_unbroken(tmp_path):
    problem = problem_of(random_aquifer(6), specific_yield=0.1)
    first, second = dy.DarcySolver(problem).run([10, 30], initial=random_aquifer(6).head)
    dy.save_solution(first, tmp_path / "run.npz")
    loaded = dy.load_solution(tmp_path / "run.npz", mesh=problem.mesh)
    assert loaded.budget() == first.budget()
    fractions = [s.saturated_fraction.dat.data_ro for s in (first, loaded)]
    assert np.array_equal(*fractions) and fractions[0].min() < 1e-6
    assert "water table" in str(dy.estimate_error(loaded))
    (resumed,) = dy.DarcySolver(problem).run([10, 30], initial=loaded)
    assert np.array_equal(heads(resumed), heads(second))


def test_a_water_table_that_was_saved_with_level_cells_opens_and_runs_on():
    """The file, of release 0.2, has Dupuit's parabola from 12 m to 3 m in an aquifer of 50 m."""
    loaded = dy.load_solution(Path(__file__).parent / "data/solution_v2.npz")
    exact = np.sqrt(144 - 135 * midpoints(loaded.mesh)[0] / 1000)
    assert loaded.saturated_fraction.dat.data_ro == pytest.approx(exact.mean(axis=1) / 50)
    assert loaded.water_table_at((500, 20)) == pytest.approx(np.sqrt(76.5))
    boundary, table = {1: dy.Pressure(12), 2: dy.Pressure(3)}, dy.WaterTable(0, 50, 0.2)
    problem = dy.DarcyProblem(loaded.mesh, permeability=20, boundary=boundary, water_table=table)
    (step,) = dy.DarcySolver(problem).run([10], initial=loaded)
    assert [x.flow_rate(2) for x in (loaded, step)] == pytest.approx([54, 54])


def test_a_saved_section_keeps_its_water_table(tmp_path):
    solution = dy.DarcySolver(random_hillside(0)).solve()
    dy.save_solution(solution, tmp_path / "section.npz")
    places = np.linspace(0, solution.mesh.coordinates.dat.data_ro[:, 0].max(), 9)
    found = dy.load_solution(tmp_path / "section.npz").water_table_at(places)
    assert found == pytest.approx(solution.water_table_at(places), nan_ok=True)
    assert np.isfinite(found[0])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"water_table": dy.WaterTable(0)}, "both a bottom and a top"),
        ({"water_table": dy.WaterTable(5, 5)}, "top less its bottom is not positive"),
        ({"water_table": dy.WaterTable(np.nan, 5)}, "bottom is NaN"),
        ({"water_table": dy.WaterTable(0, 5, 20)}, "specific yield is outside"),
        ({"water_table": (0, 5)}, "must be a WaterTable"),
        ({"body_force": [0, -1]}, "Leave out body_force"),
        ({"boundary": {}}, "Nothing sets the level"),
        ({"boundary": {}, "source": 1}, "cannot carry the sources"),
        ({"interfaces": {"wall": dy.Barrier(0, 1)}}, "positive resistance"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, words):
    mesh = fd.UnitSquareMesh(2, 2)
    dy.name_interface(mesh, "wall", lambda x, y: x == 0.5)
    with pytest.raises(dy.InvalidProblemError, match=words):
        solve(mesh, **{"boundary": {1: dy.Pressure(1)}, "water_table": dy.WaterTable()} | data)


def test_what_cannot_honour_a_water_table_refuses_it(strip):
    with pytest.raises(dy.InvalidProblemError, match="water_table"):
        dy.MiscibleDisplacement(strip, porosity=0.2, water_table=dy.WaterTable(0, 1))
    with pytest.raises(dy.InvalidProblemError, match="Use WaterTable"):
        dy.DarcyProblem(fd.UnitCubeMesh(1, 1, 1), water_table=dy.WaterTable(0, 1))
    problem = dam(fd.UnitSquareMesh(6, 6), 0.5)
    with pytest.raises(dy.InvalidProblemError, match="its own Newton method"):
        dy.DarcySolver(problem, method="active_set")
    with pytest.raises(dy.InvalidProblemError, match="no energy"):
        dy.discrete_dual_energy(problem, dy.DarcySolver(problem).solve().velocity)
    with pytest.raises(dy.ConvergenceError, match=r"did not settle in 2 steps.*most at \("):
        dy.DarcySolver(problem, solver_parameters={"snes_max_it": 2}).solve()


def test_the_demos_dam_leaks_by_its_seepage_face(run_demo):
    """By Dupuit, a dam of silt 86 m long passes 0.38, and a core 4 m thick at most 8.1."""
    pytest.importorskip("shapely")
    output, printed = run_demo("dam")
    rows = {line.split()[0]: line.split()[1:] for line in printed.splitlines()}
    inflow = float(rows["reservoir"][0])
    assert 0.2 * 323 / 172 < inflow < 0.2 * 323 / 8
    assert float(rows["face"][1]) + float(rows["tailwater"][1]) == pytest.approx(inflow, rel=1e-5)
    assert float(rows["face"][1]) > 0 and (output / "dam.png").stat().st_size > 10_000
