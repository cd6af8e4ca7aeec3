"""Dry ground has no head: at points, in rasters and in figures."""

import firedrake as fd
import numpy as np
import pytest

import firedarcy as dy


def solve(mesh, **data):
    return dy.DarcySolver(dy.DarcyProblem(mesh, **data)).solve()


@pytest.fixture(scope="module")
def hill():
    """Two layers of 1 m lie under the ground of a hill of even sand, where nothing can perch."""
    mesh = fd.BoxMesh(12, 6, 4, 2400, 1200, 4)
    x = mesh.coordinates.dat.data
    top = 30 + 45 * np.exp(-((x[:, 0] - 1200) ** 2 + (x[:, 1] - 600) ** 2) / 350**2)
    x[:, 2] = np.choose(np.rint(x[:, 2]).astype(int), [0 * top, top / 2 - 1, top - 2, top - 1, top])
    boundary = {1: dy.Pressure(18), 2: dy.Pressure(10), 6: dy.Seepage(1e-3)}
    return solve(mesh, permeability=10, boundary=boundary, water_table=dy.WaterTable())


def dupuit(x):
    return np.sqrt(324 - 224 * x / 2400 + 1e-4 * x * (2400 - x))


def read(path):
    with pytest.importorskip("rasterio").open(path) as raster:
        return raster.read(1)


def test_the_water_table_under_a_hill_is_dupuits(hill):
    x = np.linspace(0, 2200, 23)
    places = np.column_stack([x, np.full(23, 610)])
    assert hill.water_table_at(places) == pytest.approx(dupuit(x), rel=0.03)
    assert hill.water_table_at((1200, 600, 70)) == hill.water_table_at((1200, 600))


def test_a_figure_draws_no_water_under_a_hilltop(hill):
    ax = dy.plot_flow(hill, axis="y", position=610)
    assert max(c.get_clim()[1] for c in ax.collections if c.colorbar) < 21
    (surface,) = (c for c in ax.collections if list(getattr(c, "levels", [])) == [0])
    x, z = np.vstack([path.vertices for path in surface.get_paths()]).T
    assert np.abs(z - dupuit(x)).max() < 1


def test_a_raster_through_a_hill_has_no_data_above_the_water(hill, tmp_path):
    dy.write_raster(hill, tmp_path / "heads.tif", size=100, elevation=15)
    x, heads = np.arange(50, 2400, 100), read(tmp_path / "heads.tif")
    assert (
        np.isfinite(heads[:, dupuit(x) > 15.7]).all() and np.isnan(heads[:, dupuit(x) < 14.3]).all()
    )
    dy.write_raster(hill, tmp_path / "heads.tif", size=100, elevation=25)
    assert np.isnan(read(tmp_path / "heads.tif")).all()


def test_a_raster_of_a_pond_ends_at_its_shore(tmp_path):
    mesh = fd.RectangleMesh(20, 5, 2000, 500)
    table = dy.WaterTable(fd.SpatialCoordinate(mesh)[0] / 50, 60)
    solution = solve(mesh, boundary={1: dy.Pressure(10.7)}, water_table=table)
    dy.write_raster(solution, tmp_path / "heads.tif", size=10)
    heads = read(tmp_path / "heads.tif")
    assert heads[:, :50] == pytest.approx(10.7) and np.isnan(heads[:, 54:]).all()


def test_a_section_takes_distances_and_refuses_what_is_outside():
    mesh = fd.RectangleMesh(8, 8, 80, 8)
    solution = solve(mesh, boundary={1: dy.Pressure(3.3)}, water_table=dy.WaterTable())
    assert solution.water_table_at([0, 10, 75]) == pytest.approx([3.3] * 3)
    assert solution.water_table_at([(10, 7)]) == pytest.approx([3.3])
    with pytest.raises(dy.InvalidProblemError, match=r"outside the mesh, such as \(81\)"):
        solution.water_table_at(81)
    with pytest.raises(dy.InvalidProblemError, match="finite"):
        solution.water_table_at("well")
    with pytest.raises(dy.InvalidProblemError, match="confined"):
        solve(mesh, boundary={1: dy.Pressure(1)}).water_table_at(10)
