"""A map's mesh has the areas, lengths and places that Shapely gives the map."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    InvalidFileError,
    InvalidProblemError,
    Pressure,
    Well,
    describe_mesh,
    load_solution,
    mesh_polygons,
    refine_mesh,
    save_solution,
)
from firedarcy.mesh import geometry_of

shapely = pytest.importorskip("shapely")
geopandas = pytest.importorskip("geopandas")

ORIGIN = np.array([4e5, 5e6])
SQUARE = shapely.box(*ORIGIN, *(ORIGIN + 1000))


def placed(geometry):
    return shapely.transform(geometry, lambda points: points + ORIGIN)


def frame(geometry, crs=32632, **columns):
    return geopandas.GeoDataFrame(columns, geometry=np.atleast_1d(geometry), crs=crs)


def assert_follows(mesh, outline, regions, lines, tolerance):
    found = describe_mesh(mesh)
    assert mesh.comm.allreduce(geometry_of(mesh).volumes.sum()) == pytest.approx(
        outline.area, rel=tolerance
    )
    for name, region in regions.items():
        assert found.regions[name].size == pytest.approx((region & outline).area, rel=tolerance)
    for name, line in lines.items():
        length = sum(
            part[name].size for part in (found.interfaces, found.boundaries) if name in part
        )
        assert length == pytest.approx((line & outline).length, rel=tolerance)


def check_site():
    mainland = shapely.Polygon([(0, 0), (0, 0), (3000, 0), (3000, 2000), (900, 2300), (0, 1500)])
    outline = placed(mainland - shapely.box(500, 500, 900, 800) | shapely.box(3200, 0, 3600, 700))
    regions = {
        "clay": placed(shapely.Point(1000, 900).buffer(600, quad_segs=4)),
        "gravel": placed(shapely.box(1200, -500, 3400, 1000)),
    }
    lines = {
        "river": placed(shapely.LineString([(-300, 600), (1500, 700), (3900, 300)])),
        "fault": placed(shapely.LineString([(1700, -100), (1400, 1700)])),
        "shore": placed(shapely.LineString([(3000, 100), (3000, 1500)])),
    }
    well = ORIGIN + np.array([2345.678, 1456.789])
    mesh = mesh_polygons(outline, regions=regions, lines=lines, points={"well": well}, size=250)
    finer = refine_mesh(mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
    for one in (mesh, finer):
        assert_follows(one, outline, regions, lines, 1e-9)
        assert describe_mesh(one).boundaries["shore"].size == pytest.approx(1400)
        assert one.comm.allreduce((geometry_of(one).points == well).all(axis=1).sum())


def test_a_site_is_followed_exactly_and_keeps_its_names_through_refinement():
    check_site()


@pytest.mark.parametrize("gap", [1e-7, 1e-2, 0.3])
def test_layers_that_were_drawn_apart_are_meshed(gap):
    random = np.random.default_rng(0)
    field = placed(shapely.Point(500, 500).buffer(300, quad_segs=3))
    ditch = placed(shapely.LineString([(-50, 100), (400, 620), (1100, 700)]))

    def redrawn(shape):
        return shapely.transform(shape, lambda x: x + gap * np.sin(x * random.uniform(1, 2)))

    regions, lines = {"a": field, "b": redrawn(field)}, {"c": ditch, "d": redrawn(ditch)}
    mesh = mesh_polygons(SQUARE, regions=regions, lines=lines, size=150)
    # Lines move by up to 1e-5 of the diagonal, and the field's rim is 1/150 of its area.
    assert_follows(mesh, SQUARE, regions, lines, 1.5e-2 / 150)


def test_edges_have_the_size_that_is_asked_for():
    size = {"everywhere": 60, "w": 4}
    mesh = mesh_polygons(SQUARE, points={"w": ORIGIN + 200}, size=size, grading=0.3)
    corners = geometry_of(mesh).corners()
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
    distance = np.linalg.norm(corners.mean(axis=1) - ORIGIN - 200, axis=1)
    assert np.median(lengths[distance > 400]) == pytest.approx(60, rel=0.2)
    assert np.median(lengths[distance < 6]) == pytest.approx(4, rel=0.5)


def pumped(mesh, *wells, held="on_boundary"):
    """With a transmissivity of 1 / 2π, so that a unit rate draws down by a logarithm."""
    problem = DarcyProblem(
        mesh, permeability=0.5 / np.pi, boundary={held: Pressure(0)}, wells=wells
    )
    return DarcySolver(problem).solve()


@pytest.mark.parametrize("size", [None, 5000, {"w": 2, "p": 2}, {"everywhere": 2000, "w": 0.6}])
def test_a_well_and_a_piezometer_have_thiems_drawdown(size, caplog):
    points = {"w": ORIGIN, "p": ORIGIN + (30, 0)}
    mesh = mesh_polygons(shapely.Point(ORIGIN).buffer(1e4, 16), points=points, size=size)
    solution = pumped(mesh, Well("w", "w", -1, radius=0.1))
    found = solution.budget()["w"].pressure, *solution.pressure_at([points["p"]])
    assert found == pytest.approx(np.log(np.array([0.1, 30]) / 9992), rel=0.005)
    assert not caplog.text


@pytest.mark.parametrize("size", [None, {"w": 0.01}])
def test_a_well_beside_a_river_has_the_drawdown_of_its_image(size, caplog):
    river = placed(shapely.LineString([(0, 0), (0, 1000)]))
    mesh = mesh_polygons(SQUARE, lines={"river": river}, points={"w": ORIGIN + (5, 500)}, size=size)
    row = pumped(mesh, Well("w", "w", -1, radius=0.15), held="river").budget()["w"]
    assert -row.pressure == pytest.approx(np.log(10 / 0.15), rel=0.005) and not caplog.text


def test_a_ring_of_wells_gives_the_rate_of_their_superposition(caplog):
    angles = np.arange(8) * np.pi / 4
    ring = ORIGIN + 500 + 10 * np.column_stack([np.cos(angles), np.sin(angles)])
    wells = [Well(f"{i}", f"ring {i}", -10, limit=-1, radius=0.15) for i in range(1, 9)]
    solution = pumped(mesh_polygons(SQUARE, points={"ring": ring}), *wells)
    exact = 1 / np.log(539.35 / (8 * 0.15 * 10**7) ** (1 / 8))
    assert sum(solution.flow_rate(w.name) for w in wells) == pytest.approx(exact, rel=0.005)
    assert not caplog.text


@pytest.mark.parametrize("grading", [0.1, 0.2])
def test_edges_grow_by_the_grading(grading):
    centre = ORIGIN + 500
    size = {"everywhere": 200, "w": 0.1}
    mesh = mesh_polygons(SQUARE, points={"w": centre}, size=size, grading=grading)
    corners = geometry_of(mesh).corners()
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
    distance = np.linalg.norm(corners.mean(axis=1) - centre, axis=1)
    assert np.median((lengths / distance)[distance > 10]) == pytest.approx(grading, rel=0.4)


def test_a_named_point_places_a_well_after_refining_and_saving(tmp_path):
    point = ORIGIN + (400, 300)
    mesh = mesh_polygons(SQUARE, points={"w": point}, size=300, grading=1)
    mesh = refine_mesh(mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
    solution = pumped(mesh, Well("town", point, -1, radius=0.1))
    save_solution(solution, tmp_path / "heads.npz")
    for one in (mesh, load_solution(tmp_path / "heads.npz").mesh):
        for where in ("w", shapely.Point(point), shapely.Point(*point, 35)):
            row = pumped(one, Well("town", where, -1, radius=0.1)).budget()["town"]
            assert row.pressure == pytest.approx(solution.budget()["town"].pressure, rel=1e-9)
    with pytest.raises(InvalidProblemError, match=r"named points are \['w'\]"):
        pumped(mesh, Well("town", "v", -1))


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_files_give_their_names(suffix, tmp_path):
    zones = placed(shapely.box([0, 300, 800], 0, [300, 800, 1000], 1000))
    frame(SQUARE).to_file(tmp_path / f"outline.{suffix}")
    frame(zones, Name=["Süd", "till", "Süd"]).to_file(tmp_path / f"zones.{suffix}")
    mesh = mesh_polygons(tmp_path / f"outline.{suffix}", regions=tmp_path / f"zones.{suffix}")
    assert_follows(mesh, SQUARE, {"Süd": zones[0] | zones[2], "till": zones[1]}, {}, 1e-9)


def test_freybergs_map_is_followed(shared):
    folder = shared / "samples/gis"
    paths = [folder / f"{name}.shp" for name in ("model_extent", "bedrock_outcrop_hole")]
    paths.append(folder / "cross_section.shp")
    mesh = mesh_polygons(
        paths[0], regions=paths[1], lines=paths[2], points=folder / "wells_locations.shp", size=400
    )
    outline, rock, section = (geopandas.read_file(path).union_all() for path in paths)
    assert_follows(mesh, outline, {paths[1].stem: rock}, {paths[2].stem: section}, 1e-5)
    assert "point Well1 at (3875, 7875)" in str(describe_mesh(mesh))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"outline": frame(SQUARE).to_crs(4326)}, "the outline are degrees"),
        ({"outline": shapely.box(7, 45, 7.1, 45.1), "size": 200}, "degrees of longitude"),
        ({"regions": {"clay": frame(SQUARE).to_crs(32633)}}, "32N, and the region 'clay' in .*33N"),
        ({"points": {"well": (0, 0)}}, "'well' at .* outside the outline"),
        ({"lines": {"river": [(0, 0), (1, 1)]}}, "No part of the line 'river'"),
        ({"regions": {"clay": SQUARE.boundary}}, "lines in the region 'clay'"),
        ({"regions": [SQUARE]}, "need names"),
        ({"size": 0.1}, "limit is 2,000,000"),
        ({"grading": 1.3}, "above 0 and at most 1, not 1.3"),
        ({"grading": 1e-4, "points": {"w": ORIGIN + 9}}, "larger size or grading"),
        ({"size": {"rivr": 10}}, "'rivr'"),
        ({"size": lambda x, y: -x}, "positive length"),
        ({"outline": SQUARE.segmentize(0.05)}, "limit is 50,000"),
    ],
)
def test_a_bad_map_is_refused_by_name(arguments, cause):
    with pytest.raises(InvalidProblemError, match=cause):
        mesh_polygons(**{"outline": frame(SQUARE)} | arguments)


@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_a_shapefile_that_is_cut_short_is_refused(share, tmp_path):
    path = tmp_path / "outline.shp"
    frame([SQUARE, SQUARE.buffer(10)]).to_file(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InvalidFileError, match=r"outline\.shp"):
        mesh_polygons(path)


def test_no_feature_of_a_geojson_file_is_lost(tmp_path):
    path = tmp_path / "wells.geojson"
    frame(placed(shapely.points([(1, 1), (2, 2)])), name=["a", "b"]).to_file(path)
    path.write_text(path.read_text().replace('"Feature"', '"feature"', 1))
    with pytest.raises(InvalidFileError, match="only 1 of its 2 features"):
        mesh_polygons(SQUARE, points=path)
