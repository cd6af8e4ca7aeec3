"""A well is right, or a warning says what is too near it and which cells would do."""

import re

import firedrake as fd
import numpy as np
import pytest
from scipy.special import k0

from firedarcy import DarcyProblem, DarcySolver, GeneralHead, Pressure, River, Well, name_interface
from tests.random_wells import HALF, Site, error_and_advice, survey

UNIT = 1000 / (2 * np.pi * 200)
THIEM = UNIT * np.log(539.35 / 0.15)  # in the middle of a square of 1 km
SIDES = (1, 2, 3, 4)


def well(where, rate=-1000, name="town", **options):
    return Well(name, where, rate, radius=0.15, **options)


def solver(mesh, *wells, **data):
    data = {"permeability": 200, "boundary": {SIDES: Pressure(0)}} | data
    return DarcySolver(DarcyProblem(mesh, wells=wells, **data))


def drawdown(mesh, *wells, **data):
    return -solver(mesh, *wells, **data).solve().budget()["town"].pressure


def advice(caplog):
    """The size that the one warning asks for. It is then forgotten."""
    (size,) = re.findall(r"cells of size (\S+)", caplog.text)
    caplog.clear()
    return float(size)


def graded_square(size):
    """Of 1 km, with cells of at most this size in the middle, which grow by a tenth."""
    steps = 1.1 ** np.arange(np.log(1 + 50 / size) / np.log(1.1) + 1) - 1
    line, count = 500 + 500 * np.union1d(steps, -steps) / steps[-1], 2 * len(steps) - 2
    mesh = fd.RectangleMesh(count, count, count, count)
    mesh.coordinates.dat.data[:] = line[mesh.coordinates.dat.data_ro.round().astype(int)]
    return mesh


def test_no_well_that_passes_without_a_warning_is_off_by_two_percent():
    errors = survey(range(64))
    assert len(errors["passed"]) > 24 and max(errors["passed"]) < 0.02
    assert np.median(errors["warned"]) > 0.02


@pytest.mark.parametrize(
    ("site", "cause"),
    [
        (Site("head", 5 + 0j), "the boundary '1', which bends the flow within 5 of"),
        (Site("head", 60 + 20j, unconfined=True), "the boundary '1', .* within 60 of"),
        (Site("closed", 5 + 30j), "the boundary '1', .* within 5 of"),
        (Site("bank", 8 + 30j, strength=100), "the boundary '1'"),
        (Site("bank", 109 - 1j, radius=0.5, strength=220), "the boundary '1'"),
        (Site("river", 3 + 10j, strength=300), "the line 'river'"),
        (Site("wall", 5 + 30j, strength=500), "the interface 'wall', .* within 5 of"),
        (Site("rock", 5 + 30j, strength=1e3), "a change of conductivity, .* within 5 of"),
        (Site("well", 5 + 30j), "well 'farm', .* within 10 of"),
        (Site("leakage", 0j, strength=50), "the leakage in 'everywhere', .* within 50 of"),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_warning_names_the_cause_and_cells_on_which_the_well_is_right(site, cause, caplog):
    error, size = error_and_advice(site, site.mesh(100))
    assert abs(error) > 0.01 and re.search(f"'town' are too coarse for {cause}", caplog.text)
    error, again = error_and_advice(site, site.mesh(HALF, finest=size))
    assert abs(error) < 0.01 and again is None


def test_the_advice_holds_in_3d():
    site = Site("head", 150 + 20j, dimension=3)
    error, size = error_and_advice(site, site.mesh(400))
    assert abs(error) > 0.01
    error, again = error_and_advice(site, site.mesh(HALF, finest=size))
    assert abs(error) < 0.01 and again is None


def test_a_ring_of_wells_in_one_cell_is_right_on_the_cells_that_its_warnings_ask_for(caplog):
    places = 500 + 10 * np.exp(1j * np.arange(8) * np.pi / 4) + 500j
    wells = [well((z.real, z.imag), -1e5, str(i), limit=-5) for i, z in enumerate(places)]
    solver(fd.RectangleMesh(20, 20, 1000, 1000), *wells).solve()
    sizes = re.findall(r"too coarse for well '\d'.* cells of size (\S+)", caplog.text)
    assert len(sizes) == 8
    caplog.clear()
    pytest.importorskip("shapely")
    from firedarcy import mesh_polygons

    points = {w.name: w.where for w in wells}
    square = [(0, 0), (1000, 0), (1000, 1000), (0, 1000)]
    mesh = mesh_polygons(
        square, points=points, size=dict(zip(points, map(float, sizes), strict=True))
    )
    solution = solver(mesh, *wells, boundary={"on_boundary": Pressure(0)}).solve()
    exact = 2 * np.pi * 200 * 5 / np.log(539.35 / (8 * 0.15 * 10**7) ** (1 / 8))
    assert [solution.flow_rate(name) for name in points] == pytest.approx([exact / 8] * 8, rel=0.01)
    assert not caplog.text


def test_a_jump_of_conductivity_within_the_cells_at_a_well_is_warned_of(caplog):
    def solved(mesh):
        x = fd.SpatialCoordinate(mesh)
        share = 180 / 220  # of the image well, which is 10 m away
        own, image = (fd.sqrt((x[0] - at) ** 2 + (x[1] - 500) ** 2) for at in (500, 510))
        head = UNIT * (fd.ln(own / 500) + share * fd.ln(fd.max_value(own, image) / 500))
        rock = fd.conditional(x[0] < 505, 200, 20)
        found = drawdown(
            mesh, well((500.0, 500.0)), permeability=rock, boundary={SIDES: Pressure(head)}
        )
        return found / (UNIT * (np.log(500 / 0.15) + share * np.log(50))) - 1

    assert abs(solved(fd.RectangleMesh(40, 40, 1000, 1000))) > 0.1
    assert "the conductivity, which varies within them" in caplog.text
    assert abs(solved(graded_square(advice(caplog)))) < 0.01 and not caplog.text


def test_a_first_step_whose_cone_lies_within_a_cell_is_warned_of(caplog):
    """An implicit step from rest is de Glee's problem, with the leakance S / dt."""

    def solved(mesh):
        (step,) = solver(mesh, well((500.0, 500.0)), storage=1e-3).run([1e-3], initial=0)
        return -step.budget()["town"].pressure / (UNIT * k0(0.15 / np.sqrt(200))) - 1

    assert solved(fd.RectangleMesh(10, 10, 1000, 1000)) > 0.1
    assert "so short a time step, which bends the flow within 14 of" in caplog.text
    assert abs(solved(graded_square(advice(caplog)))) < 0.01 and not caplog.text


def test_leakage_through_a_bed_of_clay_above_a_screen_is_warned_of(caplog):
    mesh = fd.BoxMesh(8, 8, 4, 1000, 1000, 20)
    rock = fd.conditional(fd.SpatialCoordinate(mesh)[2] < 10, 20, 0.2)
    screen = well([(500, 500, 0), (500, 500, 10)])
    found = drawdown(mesh, screen, permeability=rock, boundary={6: Pressure(0)})
    assert found > 1.02 * UNIT * k0(0.15 / 100)
    assert "too coarse for the boundary '6'" in caplog.text


def test_a_level_screen_in_cells_wider_than_the_aquifer_is_thick_is_warned_of(caplog):
    mesh, screen = fd.BoxMesh(8, 8, 4, 1000, 1000, 20), well([(500, 0, 10), (500, 1000, 10)])
    found = drawdown(mesh, screen, permeability=10, boundary={(1, 2): Pressure(0)})
    assert found < 0.98 * (500 / 40 + np.log(20 / (2 * np.pi * 0.15)) / (2 * np.pi)) / 10
    assert "bends the flow within 10 of the well" in caplog.text


@pytest.mark.parametrize(
    ("extent", "where", "share", "held"),
    [
        ((4, 4, 1000, 1000), (500.0, 500.0), 1, SIDES),
        ((4, 2, 1000, 500), (500.0, 0.0), 1 / 2, (1, 2, 4)),
        ((5, 3, 1000, 500), (500.0, 0.0), 1 / 2, (1, 2, 4)),
        ((2, 2, 500, 500), (0.0, 0.0), 1 / 4, (2, 4)),
    ],
)
def test_a_well_in_the_open_or_on_a_line_of_symmetry_passes(extent, where, share, held, caplog):
    mesh, idle = fd.RectangleMesh(*extent), Well("idle", (10.0, 10.0), 0)
    found = drawdown(mesh, well(where, -1000 * share), idle, boundary={held: Pressure(0)})
    assert found == pytest.approx(THIEM, rel=0.005) and not caplog.text


def test_the_verdict_does_not_depend_on_the_units(caplog):
    sizes = []
    for length, rock in ((1, 200), (1e-3, 1e-13)):
        mesh = fd.RectangleMesh(20, 20, 1000 * length, 1000 * length)
        for x in (500, 5):
            town = Well("town", (x * length, 500.0 * length), -rock, radius=0.15 * length)
            solver(mesh, town, permeability=rock).solve()
        sizes.append(advice(caplog) / length)
    assert sizes[0] == pytest.approx(sizes[1])


@pytest.mark.parametrize("dip", [0, 0.05])
def test_a_screen_that_ends_at_the_top_and_the_base_passes(dip, caplog):
    mesh = fd.BoxMesh(8, 8, 4, 1000, 1000, 20)
    mesh.coordinates.dat.data[:, 2] += dip * (mesh.coordinates.dat.data_ro[:, 0] - 500)
    found = drawdown(mesh, well([(500, 500, 0), (500, 500, 20)]), permeability=10)
    assert found == pytest.approx(THIEM, rel=0.005) and not caplog.text


def test_a_river_that_has_lost_touch_with_the_aquifer_disturbs_no_well(caplog):
    mesh = fd.RectangleMesh(10, 10, 1000, 1000)
    name_interface(mesh, "river", lambda x, y: x == 500)
    found = drawdown(mesh, well((500.0, 500.0)), exchange={"river": River(5, 5, 10)})
    assert found == pytest.approx(THIEM, rel=0.005) and not caplog.text


def test_a_run_warns_once_when_the_well_starts(caplog):
    clock = fd.Constant(0)
    town = well((5.0, 500.0), fd.conditional(clock > 250, -clock, 0))
    steps = solver(fd.RectangleMesh(10, 10, 1000, 1000), town, storage=1e-4).run(
        np.arange(100, 1300, 100), initial=0, time=clock
    )
    assert [caplog.text.count("too coarse") for _ in steps] == [0, 0] + [1] * 10


def test_a_well_is_checked_again_when_the_leakance_has_grown(caplog):
    leakance = fd.Constant(1e-5)
    leaky = {"everywhere": GeneralHead(0, leakance)}
    same = solver(fd.RectangleMesh(10, 10, 1000, 1000), well((500.0, 500.0)), exchange=leaky)
    same.solve()
    assert not caplog.text
    leakance.assign(0.08)
    same.solve()
    assert "within 50 of the well" in caplog.text
