"""Rasters keep their integrals and their planes on the way to a mesh and back."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy import InvalidFileError, InvalidProblemError, raster_to_mesh, write_raster
from firedarcy.mesh import geometry_of
from tests.support import unit_mesh

rasterio = pytest.importorskip("rasterio")

ORIGIN = np.array([4e5, 5e6])
NORTH_UP = rasterio.Affine(100, 0, ORIGIN[0], 0, -100, ORIGIN[1] + 700)
GRID = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\nNODATA_value -9\n1 2\n3 4.5\n"


def site(dimension=2):
    mesh = unit_mesh(dimension, 3)
    mesh.coordinates.dat.data[:, :2] = ORIGIN + mesh.coordinates.dat.data[:, :2] * [1000, 700]
    return mesh


def save(path, values, transform=NORTH_UP, **profile):
    if fd.COMM_WORLD.rank == 0:
        shape = {"height": values.shape[0], "width": values.shape[1], "count": 1}
        with rasterio.open(
            path, "w", dtype="float64", transform=transform, **shape, **profile
        ) as f:
            f.write(values, 1)
    return path


def plane(x, y):
    return 50 + 0.01 * (x - ORIGIN[0]) - 0.003 * (y - ORIGIN[1])


def check_round_trip(dimension, folder):
    mesh, values = site(dimension), np.random.default_rng(0).uniform(1, 2, (7, 10))
    geometry, path = geometry_of(mesh), save(folder / "rain.tif", values)
    for mean, scale in {"arithmetic": np.positive, "geometric": np.log}.items():
        cells = scale(raster_to_mesh(mesh, path, mean=mean).dat.data_ro)
        total = mesh.comm.allreduce(cells @ geometry.volumes)
        assert total == pytest.approx(100**2 * scale(values).sum(), rel=1e-9)

    level = {"elevation": 0.4} if dimension == 3 else {}
    head = plane(*[fd.SpatialCoordinate(mesh)[i] for i in (0, 1)])
    write_raster(head, folder / "head.tif", like=path, **level)
    with rasterio.open(folder / "head.tif") as raster:
        centres = raster.xy(*np.indices((7, 10)).reshape(2, -1))
        np.testing.assert_allclose(raster.read(1).ravel(), plane(*np.array(centres)), rtol=1e-10)


@pytest.mark.parametrize("dimension", [2, 3])
def test_means_keep_the_integral_and_a_written_plane_is_exact(dimension, tmp_path):
    check_round_trip(dimension, tmp_path)


def test_a_plane_on_a_rotated_raster_is_interpolated_exactly(tmp_path):
    turned = rasterio.Affine(80, 60, ORIGIN[0] - 1500, 60, -80, ORIGIN[1] + 600)
    rows, columns = np.indices((30, 30)) + 0.5
    x, y = turned.c + 80 * columns + 60 * rows, turned.f + 60 * columns - 80 * rows
    mesh = site()
    field = raster_to_mesh(mesh, save(tmp_path / "land.tif", plane(x, y), turned), continuous=True)
    np.testing.assert_allclose(
        field.dat.data_ro, plane(*mesh.coordinates.dat.data_ro.T), rtol=1e-10
    )


def test_a_gap_is_an_error_with_its_place_unless_it_is_filled(tmp_path):
    mesh, values = site(), np.ones((7, 10))
    values[0, 0] = -9999
    path = save(tmp_path / "land.tif", values, nodata=-9999)
    with pytest.raises(
        InvalidProblemError, match=r"at \(400[12].*, 5000[56].*land.tif has no data"
    ):
        raster_to_mesh(mesh, path)
    np.testing.assert_allclose(raster_to_mesh(mesh, path, fill="nearest").dat.data_ro, 1)
    filled = raster_to_mesh(mesh, path, fill=0).dat.data_ro
    assert filled @ geometry_of(mesh).volumes == pytest.approx(69e4)


@pytest.mark.parametrize(
    "content",
    [
        GRID.encode(),
        GRID.upper().replace("\n", "\r\n").replace(" ", "\t").encode("utf-8-sig"),
        GRID.replace("corner 0", "center 0.25").encode("utf-16"),
    ],
)
def test_an_ascii_grid_starts_in_the_north_west(content, tmp_path):
    (path := tmp_path / "k.asc").write_bytes(content)
    mesh = unit_mesh(2, 2)
    x, y = geometry_of(mesh).centroids.T
    expected = np.where(y > 0.5, np.where(x < 0.5, 1, 2), np.where(x < 0.5, 3, 4.5))
    np.testing.assert_allclose(raster_to_mesh(mesh, path).dat.data_ro, expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GRID.replace("4.5", "4,5"), "'4,5' in place of a number"),
        (GRID[:-4], "3 values for 2 rows of 2"),
        (GRID.replace("cellsize 0.5\n", ""), "no cellsize"),
        ("x,y,z\n", "neither a GeoTIFF"),
    ],
)
def test_a_damaged_grid_is_refused(text, cause, tmp_path):
    (path := tmp_path / "k.asc").write_text(text)
    with pytest.raises(InvalidFileError, match=f"k.asc.*{cause}"):
        raster_to_mesh(unit_mesh(2, 2), path)


def test_a_raster_elsewhere_or_in_degrees_is_refused(tmp_path):
    with pytest.raises(InvalidProblemError, match=r"small\.tif only from"):
        raster_to_mesh(site(), save(tmp_path / "small.tif", np.ones((3, 3))))
    with pytest.raises(InvalidFileError, match="degrees"):
        raster_to_mesh(site(), save(tmp_path / "world.tif", np.ones((7, 10)), crs="EPSG:4326"))


def test_a_maps_system_is_checked_and_written(tmp_path):
    from firedarcy import mesh_polygons
    from tests.test_maps import SQUARE, frame

    mesh = mesh_polygons(frame(SQUARE), size=500)
    with pytest.raises(InvalidProblemError, match="systems differ"):
        raster_to_mesh(mesh, save(tmp_path / "other.tif", np.ones((7, 10)), crs="EPSG:32633"))
    write_raster(fd.SpatialCoordinate(mesh)[0], tmp_path / "x.tif", size=100)
    with rasterio.open(tmp_path / "x.tif") as raster:
        assert (raster.crs.to_epsg(), tuple(raster.bounds)) == (32632, SQUARE.bounds)


@pytest.mark.parametrize("name", ["top", "bot", "k11", "fine_topo"])
def test_real_grids_keep_their_integrals(name, shared):
    path = shared / f"samples/gis/{name}.asc"
    with rasterio.open(path, DATATYPE="Float64") as raster:
        total = raster.read(1, masked=True).sum() * np.prod(raster.res)
        low, high = np.reshape(raster.bounds, (2, 2))
    mesh = unit_mesh(2, 7)
    mesh.coordinates.dat.data[:] = low + mesh.coordinates.dat.data * (high - low)
    means = raster_to_mesh(mesh, path, fill=0).dat.data_ro
    assert means @ geometry_of(mesh).volumes == pytest.approx(total, rel=1e-9)
