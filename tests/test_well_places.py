"""Where a well is, and what is refused."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy import InvalidProblemError, name_region
from firedarcy.mesh import geometry_of
from firedarcy.model.wells import Well, complete

ORIGIN = np.array([512_345.6, 5_432_109.8])


def joined(mesh, where, conductivity=lambda centroids: np.ones(len(centroids)), **options):
    geometry = geometry_of(mesh)
    found = complete(geometry, Well("w", where, -1, **options), conductivity(geometry.centroids))
    return geometry.centroids[found.cells], found.shares


@pytest.fixture(scope="module")
def square():
    return fd.RectangleMesh(4, 4, 100, 100)


@pytest.fixture(scope="module")
def box():
    return fd.BoxMesh(3, 3, 4, 900, 900, 20)


@pytest.mark.parametrize(
    ("point", "eighths"),
    [
        ((30, 27), [8]),
        ((50, 40), [4, 4]),
        ((50, 50), [1, 1, 1, 1, 2, 2]),
        ((50, 0), [2, 2, 4]),
        ((0, 0), [8]),
    ],
)
def test_the_cells_around_a_point_share_it_by_their_angles_in_map_coordinates(point, eighths):
    mesh = fd.RectangleMesh(4, 4, 100, 100)
    mesh.coordinates.dat.data[:] += ORIGIN
    assert 8 * np.sort(joined(mesh, ORIGIN + point)[1]) == pytest.approx(eighths)


@pytest.mark.parametrize("plan", [(300, 300), (410, 470), (0, 900)])
def test_a_screen_is_shared_by_length_and_with_a_radius_by_conductance(box, plan):
    def by_layer(**options):
        centroids, shares = joined(box, [(*plan, 30), (*plan, 0)], conductivity, **options)
        return np.bincount((centroids[:, 2] // 5).astype(int), shares)

    def conductivity(centroids):
        return layers[(centroids[:, 2] // 5).astype(int)]

    layers = np.array([30, 1e-4, 10, 60])
    assert by_layer() == pytest.approx([0.25] * 4)
    assert by_layer(radius=0.1) == pytest.approx(layers / layers.sum(), rel=0.03)


def test_a_point_in_3d_lies_in_the_cells_that_touch_it(box):
    centroids, shares = joined(box, (300, 300, 10))
    assert len(centroids) >= 12 and shares.sum() == pytest.approx(1)
    assert (np.abs(centroids - (300, 300, 10)) < (300, 300, 5)).all()


def test_whole_numbers_are_a_point_unless_the_mesh_has_such_regions(caplog):
    mesh = fd.RectangleMesh(4, 4, 100, 100)
    assert len(joined(mesh, (1, 2))[0]) == 1
    west = name_region(mesh, "west", lambda x, y: x < 25)
    east = name_region(mesh, "east", lambda x, y: x > 75)
    assert len(joined(mesh, (west, east))[0]) == 16
    assert f"Write {float(west), float(east)} for the point" in caplog.text
    assert len(joined(mesh, (float(west), float(east)))[0]) == 1
    with pytest.raises(InvalidProblemError, match="also has the region markers"):
        joined(mesh, (west, 90))


def test_a_shapely_line_is_a_screen(square, box):
    line = pytest.importorskip("shapely").LineString
    for mesh, ends in ((square, [(10, 20), (70, 45)]), (box, [(410, 470, 20), (410, 470, 5)])):
        found, expected = (joined(mesh, where, radius=0.1) for where in (line(ends), ends))
        assert all(map(np.array_equal, found, expected))
    for wrong in (line([(10, 20), (70, 45), (80, 80)]), line()):
        with pytest.raises(InvalidProblemError, match="between two such points"):
            joined(square, wrong)


def test_a_well_follows_its_coordinates_if_they_change(square):
    geometry, point = geometry_of(square), np.array([30.0, 27.0])
    well = Well("w", point, -1)
    complete(geometry, well, geometry.volumes)
    point += 50
    assert (geometry.centroids[complete(geometry, well, geometry.volumes).cells] > 75).all()


@pytest.mark.parametrize(
    ("where", "options", "message"),
    [
        ((150, 50), {}, r"outside the mesh: it is at \(150, 50\).*to \(100, 100\)"),
        ([(150, 50), (150, 90)], {"radius": 1}, r"from \(150, 50\) to \(150, 90\), with a radius"),
        ((50.0, 50.0), {"radius": 500}, "with a radius of 500"),
        ((5.0, 5.0, 5.0), {}, "2D mesh"),
        ((5.0, np.nan), {}, "finite coordinates"),
        ([(5, 5), (6, 6), (7, 7)], {}, "between two such points"),
        ([(5, 5), (6,)], {}, "not in the mesh"),
        ((fd.Constant(5), fd.Constant(5)), {}, "not in the mesh"),
        ("nowhere", {}, "not in the mesh"),
        ("everywhere", {"radius": 1}, "has a radius, so its place must be a point"),
        ((5.0, 5.0), {"radius": 0}, "must be positive"),
        ((5.0, 5.0), {"radius": "0.1"}, "radius of well 'w' must be a finite number"),
        ((5.0, 5.0), {"limit": np.nan}, "limit of well 'w' must be a finite number"),
    ],
)
def test_a_bad_well_is_refused_with_its_cause(square, where, options, message):
    with pytest.raises(InvalidProblemError, match=message):
        joined(square, where, **options)


def test_a_radius_needs_a_screen_in_3d(box):
    with pytest.raises(InvalidProblemError, match="no length"):
        joined(box, (300.0, 300.0, 10.0), radius=0.1)
