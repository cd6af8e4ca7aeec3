"""The water table on slopes and on awkward cells: the flows that it must have exactly."""

import logging

import firedrake as fd
import numpy as np
import pytest

import firedarcy as dy
from firedarcy.mesh import geometry_of
from tests.unconfined_problems import random_slope, rates_apart

LENGTH, EAST, NORTH = 2000, 5e5, 58e5
SHAPES = ["right", "obtuse", "sheared", "flat"]


def solve(mesh, **data):
    return dy.DarcySolver(dy.DarcyProblem(mesh, **data)).solve()


def shaken(mesh, counts):
    """Move the inner vertices of a unit box by up to a fifth of a cell, and return them all."""
    points = mesh.coordinates.dat.data
    inner = (points > 1e-9) & (points < 1 - 1e-9)
    turns = np.sin(points @ np.arange(1, 1 + len(counts) ** 2).reshape(len(counts), -1) ** 2 * 7.3)
    points += inner * 0.2 * turns / counts
    return points


def plan(shape):
    """A strip in map coordinates with its width. A flat cell is 100 m by 1 m, and sheared."""
    mesh, width = fd.UnitSquareMesh(20, 6), 6 if shape == "flat" else 600
    points = shaken(mesh, [20, 6]) if shape != "right" else mesh.coordinates.dat.data
    if shape in ("sheared", "flat"):  # the sides stay straight
        points[:, 0] += 0.12 * np.sin(np.pi * points[:, 0]) * (2 * points[:, 1] - 1)
    points[:] = [EAST, NORTH] + points * [LENGTH, width]
    return mesh, width


def ground(shape, counts, slope=0.05, diagonal="left"):
    """A dipping section or slab that is 10 m thick, and 2 km long if it is flat, else 100 m."""
    if len(counts) == 2:
        mesh = fd.UnitSquareMesh(*counts, diagonal=diagonal)
    else:
        mesh = fd.UnitCubeMesh(*counts)
    points = shaken(mesh, counts) if "obtuse" in shape else mesh.coordinates.dat.data
    points[:, :-1] *= LENGTH if "flat" in shape else LENGTH / 20
    points[:, -1] = 10 * points[:, -1] + slope * points[:, 0]
    return mesh


GROUNDS = [
    (shape, counts)
    for shape in ("sheared", "obtuse", "flat", "flat and obtuse")
    for counts in ((16, 6), (6, 3, 4))
]


@pytest.mark.parametrize("shape", SHAPES)
def test_water_rests_on_a_hilly_bottom(shape):
    mesh, width = plan(shape)
    x, y = fd.SpatialCoordinate(mesh) - fd.as_vector([EAST, NORTH])
    bottom = 800 + x / 50 + 3 * fd.sin(x / 170) * fd.cos(5 * y / width)
    table = dy.WaterTable(bottom, 900)
    solution = solve(mesh, permeability=10, boundary={1: dy.Pressure(815)}, water_table=table)
    assert np.abs(geometry_of(mesh).cell_rates(solution.velocity)).max() < 1e-6
    places = [(EAST + at, NORTH + width / 3) for at in (10, 400, 1990)]
    assert solution.water_table_at(places) == pytest.approx(
        [815, 815, np.nan], nan_ok=True, abs=1e-7
    )


@pytest.mark.parametrize(("shape", "counts"), GROUNDS)
def test_water_rests_in_dipping_ground(shape, counts):
    mesh = ground(shape, counts, slope=0.01 if "flat" in shape else 0.2)
    solution = solve(mesh, boundary={1: dy.Pressure(8.3)}, water_table=dy.WaterTable())
    assert np.abs(geometry_of(mesh).cell_rates(solution.velocity)).max() < 1e-6
    length = mesh.coordinates.dat.data_ro[:, 0].max()
    places = [(share * length, length / 3)[: len(counts) - 1] for share in (0.01, 0.1, 0.9)]
    *lake, hillside = solution.water_table_at(places)
    assert lake == pytest.approx([8.3, 8.3])
    # The base is at 18 there. Cells that lie in no layer can hold a puddle within one of them.
    assert np.isnan(hillside) or ("obtuse" in shape and hillside < 18 + 10 / counts[-1])


def assert_same_flow(found, expected):
    geometry = geometry_of(found.mesh)
    rates = [geometry.cell_rates(solution.velocity) for solution in (found, expected)]
    assert np.abs(np.subtract(*rates)).max() < 1e-7 * expected.budget().throughput
    assert found.pressure.dat.data_ro == pytest.approx(expected.pressure.dat.data_ro, abs=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("by_cell", [False, True])
def test_a_full_wedge_is_confined(shape, by_cell):
    """The heads are just above the top, and the bottom is rough."""
    mesh, width = plan(shape)
    x, y = fd.SpatialCoordinate(mesh) - fd.as_vector([EAST, NORTH])
    bottom = x / 100 + 4 * fd.sin(x / 90 + 3 * y / width)
    if by_cell:
        bottom = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(bottom)
    data = {"source": 1e-4, "boundary": {1: dy.Pressure(30.01), 2: dy.Pressure(31)}}
    expected = solve(mesh, permeability=5 * (30 - bottom), **data)
    assert_same_flow(
        solve(mesh, permeability=5, water_table=dy.WaterTable(bottom, 30), **data), expected
    )


@pytest.mark.parametrize(("shape", "counts"), GROUNDS)
def test_full_dipping_ground_is_confined(shape, counts):
    mesh, d = ground(shape, counts), len(counts)
    rise = mesh.coordinates.dat.data_ro[:, -1].max() - 10
    data = {
        "permeability": np.diag([10, 10, 1][-d:]).tolist(),
        "boundary": {1: dy.Pressure(14), 2: dy.Pressure(14 + rise), 2 * d: dy.Flux(-1e-3)},
    }
    assert_same_flow(solve(mesh, water_table=dy.WaterTable(), **data), solve(mesh, **data))


@pytest.mark.parametrize("counts", [None, (16, 6), (6, 3, 4)])
def test_full_ground_stores_as_the_confined_does(counts):
    if counts:
        mesh, table, thickness = ground("sheared", counts), dy.WaterTable(specific_yield=0.2), 1
    else:
        mesh = plan("obtuse")[0]
        thickness = 5 + (fd.SpatialCoordinate(mesh)[0] - EAST) / 100
        table = dy.WaterTable(10 - thickness, 10, 0.2)
    steps = []
    for data in {"permeability": 3, "water_table": table}, {"permeability": 3 * thickness}:
        problem = dy.DarcyProblem(mesh, storage=1e-3, boundary={1: dy.Pressure(40)}, **data)
        steps += dy.DarcySolver(problem).run([2], initial=50)
    assert_same_flow(*steps)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("given", ["formula", "vertices", "cells"])
def test_a_sheet_of_any_depth_runs_down_a_slope_at_its_exact_rate(shape, given):
    mesh, width = plan(shape)
    for slope, depth in (0.05, 2), (0.05, 0.01), (0.3, 0.1), (1e-3, 5):
        bottom = 800 + fd.Constant(slope) * (fd.SpatialCoordinate(mesh)[0] - EAST)
        if given != "formula":
            space = fd.FunctionSpace(mesh, *(("DG", 0) if given == "cells" else ("CG", 1)))
            bottom = fd.Function(space).interpolate(bottom)
        ends = {1: dy.Pressure(800 + depth), 2: dy.Pressure(800 + slope * LENGTH + depth)}
        for top in 1500, bottom + 10:
            table = dy.WaterTable(bottom, top)
            solution = solve(mesh, permeability=10, boundary=ends, water_table=table)
            assert solution.flow_rate(1) == pytest.approx(10 * depth * slope * width, rel=1e-6)
        level = solution.water_table_at((EAST + 777, NORTH + width / 3))
        assert level - 800 - 777 * slope == pytest.approx(depth, rel=1e-4)


def test_a_bottom_that_is_level_on_each_square_stands_for_its_slope():
    mesh = fd.RectangleMesh(40, 10, LENGTH, 500)
    bottom = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh)[0])
    bottom.dat.data[:] = 2.5 * (bottom.dat.data // 50 + 0.5)
    ends, table = {1: dy.Pressure(0.1), 2: dy.Pressure(100.1)}, dy.WaterTable(bottom, bottom + 10)
    solution = solve(mesh, permeability=10, boundary=ends, water_table=table)
    assert solution.flow_rate(1) == pytest.approx(10 * 0.1 * 0.05 * 500, rel=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("low", [3, 0])
def test_dupuits_parabola_is_exact_on_any_cells(shape, low):
    mesh, width = plan(shape)
    ends = {1: dy.Pressure(812), 2: dy.Pressure(800 + low)}
    solution = solve(mesh, permeability=20, boundary=ends, water_table=dy.WaterTable(800, 850))
    assert solution.flow_rate(2) == pytest.approx(10 * (144 - low**2) * width / LENGTH, rel=1e-7)
    geometry = geometry_of(mesh)
    x = (geometry.centroids[:, None] + geometry.facet_offsets())[..., 0] - EAST
    depths = geometry.facet_values(solution.pressure) - 800
    assert depths**2 == pytest.approx(144 - (144 - low**2) * x / LENGTH, abs=1e-5)


def downslope(mesh, depth, slope=0.05):
    """The rate of a sheet over the exact K d S / (1 + S²) for each metre."""
    points = mesh.coordinates.dat.data_ro
    length = points[:, 0].max()
    ends = {1: dy.Pressure(depth), 2: dy.Pressure(slope * length + depth)}
    solution = solve(mesh, permeability=10, boundary=ends, water_table=dy.WaterTable())
    return (
        solution.flow_rate(1)
        / length ** (points.shape[1] - 2)
        / (10 * depth * slope)
        * (1 + slope**2)
    )


@pytest.mark.parametrize("diagonal", ["left", "right"])
@pytest.mark.parametrize("slope", [0.05, -0.05])
def test_a_dipping_section_has_its_rate_however_it_is_refined(diagonal, slope):
    for counts in (40, 5), (40, 10), (40, 40), (160, 5), (10, 20):
        mesh = ground("flat", counts, slope, diagonal)
        for depth in 0.3, 2.3:
            assert downslope(mesh, depth, slope) == pytest.approx(1, abs=0.003)


def test_a_dipping_slab_has_its_rate_however_it_is_refined():
    for counts in (10, 2, 5), (10, 2, 20), (40, 2, 5), (10, 6, 5):
        assert downslope(ground("flat", counts), 2.3) == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("counts", [(100, 5), (100, 2, 4)])
@pytest.mark.parametrize(("rain", "vertical"), [(1e-6, 10), (1e-3, 10), (0.1, 10), (1e-3, 0.5)])
def test_rain_leaves_through_a_sloping_seepage_face_right_below_it(counts, rain, vertical):
    d = len(counts)
    mesh = (fd.UnitSquareMesh if d == 2 else fd.UnitCubeMesh)(*counts)
    dy.name_boundary(mesh, "far", lambda *x: (x[-1] < 1e-9) & (x[0] < 0.48))
    dy.name_boundary(mesh, "below", lambda *x: (x[-1] < 1e-9) & (x[0] > 0.48))
    points = mesh.coordinates.dat.data
    points[:] *= [1000, 20, 20][:d]
    points[:, -1] += 0.05 * points[:, 0]
    patch = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 525) < 25, fd.Constant(rain), 0)
    boundary = {"far": dy.Seepage(), "below": dy.Seepage(), 2 * d: dy.Seepage(patch)}
    rock = fd.Constant(np.diag([10, 10, vertical][-d:]))
    solution = solve(mesh, permeability=rock, boundary=boundary, water_table=dy.WaterTable())
    assert solution.flow_rate("below") == pytest.approx(50 * rain * 20 ** (d - 2), rel=0.01)


def test_water_perches_on_clay_and_the_sand_below_does_not_suck():
    """Rain r stands so deep on clay of thickness b and conductivity k that r = k (1 + d / b)."""
    mesh = fd.RectangleMesh(2, 40, 100, 40)
    z = fd.SpatialCoordinate(mesh)[1]
    rock = fd.conditional(abs(z - 21) < 1, 1e-3, 10)
    boundary = {3: dy.Pressure(4), 4: dy.Seepage(3.65e-3)}
    solution = solve(mesh, permeability=rock, boundary=boundary, water_table=dy.WaterTable())
    assert solution.water_table_at(30) == pytest.approx(22 + 2 * 2.65, abs=0.01)


def test_water_perches_on_a_barrier():
    mesh = fd.RectangleMesh(2, 20, 100, 40)
    dy.name_interface(mesh, "clay", lambda x, z: abs(z - 20) < 1e-9)
    data = {
        "boundary": {3: dy.Pressure(4), 4: dy.Seepage(1e-3)},
        "interfaces": {"clay": dy.Barrier(5300)},
    }
    solution = solve(mesh, permeability=10, water_table=dy.WaterTable(), **data)
    assert solution.water_table_at(30) == pytest.approx(25.3, abs=0.01)


def test_a_screen_in_a_slab_lowers_the_water_as_dupuit_found():
    """The square of 400 m acts as a circle of 215.7 m."""
    well = dy.Well("well", [(200.0, 200.0, 20.0), (200.0, 200.0, 0.0)], -1e5, limit=9, radius=0.2)
    data = {"boundary": {(1, 2, 3, 4): dy.Pressure(15)}, "wells": [well]}
    solution = solve(
        fd.BoxMesh(8, 8, 8, 400, 400, 20), permeability=10, water_table=dy.WaterTable(), **data
    )
    assert solution.flow_rate("well") == pytest.approx(np.pi * 1440 / np.log(215.7 / 0.2), rel=0.02)


def test_multigrid_finds_the_flow_along_a_flat_slab():
    """The finer mesh is past the size for LU, and its residual is 1e4 times its flow."""
    solutions = [dy.DarcySolver(random_slope(30018, n)).solve() for n in ((10, 6, 5), (10, 12, 5))]
    assert rates_apart(*solutions) < 0.01


def test_flat_cells_in_no_layer_are_reported(caplog):
    def warns(shape):
        caplog.clear()
        boundary = {1: dy.Pressure(2), 2: dy.Pressure(102), 4: dy.Seepage(1e-3)}
        with caplog.at_level(logging.WARNING, "firedarcy"):
            solve(
                ground(shape, (40, 8)),
                permeability=10,
                boundary=boundary,
                water_table=dy.WaterTable(),
            )
        return "in layers" in caplog.text

    assert warns("flat and obtuse") and not warns("flat")


@pytest.mark.parametrize(
    ("coarse", "fine", "in_plan", "seeds"),
    [
        ((30, 15), (90, 45), True, 4),
        ((40, 10), (120, 30), False, 4),
        ((10, 3, 6), (20, 6, 12), False, 1),
    ],
)
def test_random_slopes_have_the_rates_of_a_finer_mesh(coarse, fine, in_plan, seeds):
    for seed in range(seeds):
        solutions = [dy.DarcySolver(random_slope(seed, n, in_plan)).solve() for n in (coarse, fine)]
        assert rates_apart(*solutions) < 0.05
