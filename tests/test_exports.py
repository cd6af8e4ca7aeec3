"""Files for other programs: ParaView's and CSV."""

import csv
import os
from xml.etree import ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import firedarcy
from firedarcy.io.tables import write_table
from firedarcy.mesh.vtu import Grid
from firedarcy.support.atomic import atomic_path
from tests.results_support import AWKWARD, column, rough


def read_grid(path):
    """The grid, the centres of its cells, and their arrays."""
    grid = meshio.read(path)
    arrays = {name: blocks[0] for name, blocks in grid.cell_data.items()}
    return grid, grid.points[grid.cells[0].data].mean(axis=1), arrays


def read_rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("dimension", [2, 3])
def test_paraview_files_hold_the_exact_solution_of_a_capped_column(dimension, tmp_path):
    solution = column(dimension)
    height = fd.SpatialCoordinate(solution.mesh)[1]
    firedarcy.write_paraview(solution, tmp_path / "new" / "flow.vtu", fields={"<é&>": height})

    grid, centres, cells = read_grid(tmp_path / "new" / "flow.vtu")
    assert grid.point_data["pressure"] == pytest.approx(3 - grid.points[:, 0] / 4)
    assert cells["pressure"] == pytest.approx(3 - centres[:, 0] / 4)
    assert np.allclose(cells["velocity"], [0.5, 0, 0], rtol=0, atol=1e-12)
    assert cells["permeability"] == pytest.approx(4)
    assert cells["indicators"] == pytest.approx(0, abs=1e-12)
    assert cells["<é&>"] == pytest.approx(centres[:, 1])
    corners = grid.points[grid.cells[0].data][:, :, :dimension]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()

    _, centres, facets = read_grid(tmp_path / "new" / "flow_boundary.vtu")
    assert len(centres) == (12 if dimension == 2 else 108)
    sides = [centres[:, 0] == 0, centres[:, 0] == 1]
    for name, (inlet, outlet, wall) in {
        "flux": (-0.5, 0.5, 0),
        "lower": (-np.inf, -1, 0),
        "upper": (np.inf, 0.5, 0),
        "state": (0, 1, 0),
        "outside_pressure": (3, 0, 0),
        "part": (0, 1, 2),
    }.items():
        assert facets[name] == pytest.approx(np.select(sides, [inlet, outlet], wall)), name


def test_vtk_reads_a_2d_tensor_as_nine_components_and_the_indicators_of_the_estimate(tmp_path):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
    solution = rough(2)
    firedarcy.write_paraview(solution, tmp_path / "a&b.pvd")
    parts = [part.get("file") for part in ElementTree.parse(tmp_path / "a&b.pvd").iter("DataSet")]
    assert parts == ["a&b.vtu", "a&b_boundary.vtu"]
    reader.SetFileName(str(tmp_path / parts[0]))
    reader.Update()
    _, centres, cells = read_grid(tmp_path / parts[0])
    expected = (1 + centres[5, 0]) * np.array([1.3, 0.3, 0, 0.3, 1.3, 0, 0, 0, 0])
    permeability = reader.GetOutput().GetCellData().GetArray("permeability")
    assert permeability.GetTuple(5) == pytest.approx(expected)
    assert cells["indicators"] == pytest.approx(
        firedarcy.estimate_error(solution).indicators.dat.data
    )


@pytest.mark.parametrize("count", [2**17 - 1, 2**17, 2**17 + 1])
def test_an_array_about_as_long_as_a_compressed_block_comes_back_whole(count, tmp_path):
    points = np.random.default_rng(0).random((count, 3))
    Grid(points, np.array([[0, 1]]), {}, {"x": points[:, 0]}).write(tmp_path / "long.vtu")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "long.vtu"))
    reader.Update()
    assert np.array_equal(vtk_to_numpy(reader.GetOutput().GetPoints().GetData()), points)
    assert np.array_equal(meshio.read(tmp_path / "long.vtu").point_data["x"], points[:, 0])


def test_a_loaded_solution_can_be_written_for_paraview(tmp_path):
    firedarcy.save_solution(rough(2), tmp_path / "flow.npz")
    firedarcy.write_paraview(firedarcy.load_solution(tmp_path / "flow.npz"), tmp_path / "flow.vtu")
    assert read_grid(tmp_path / "flow.vtu")[2]["indicators"].min() > 0


def test_a_refused_paraview_call_writes_nothing(tmp_path):
    solution = column(2)
    with pytest.raises(ValueError, match="must end in .vtu or .pvd"):
        firedarcy.write_paraview(solution, tmp_path / "flow.vtk")
    with pytest.raises(ValueError, match="its own array 'pressure'"):
        firedarcy.write_paraview(solution, tmp_path / "flow.vtu", fields={"pressure": 1})
    (tmp_path / "flow_boundary.vtu").mkdir()
    with pytest.raises(OSError, match="flow_boundary.vtu: it is a folder"):
        firedarcy.write_paraview(solution, tmp_path / "flow.vtu", indicators=False)
    assert os.listdir(tmp_path) == ["flow_boundary.vtu"]


def test_the_budget_goes_to_csv_with_names_as_text(tmp_path):
    firedarcy.write_budget(column(2), tmp_path / "budget.csv")
    header, *rows = read_rows(tmp_path / "budget.csv")
    assert header[:5] == ["kind", "name", "area", "inflow", "outflow"]
    assert [row[0] for row in rows] == ["boundary"] * 3 + ["sources", "total", "imbalance"]
    assert [row[1] for row in rows[:2]] == ["inlet", "'" + AWKWARD]
    assert list(map(float, rows[0][2:])) == pytest.approx([1, 0.5, 0, np.inf, np.inf, 0, 0])
    assert list(map(float, rows[1][2:])) == pytest.approx([1, 0, 0.5, 1, 0.5, 0, 1])
    assert list(map(float, rows[4][3:5])) == pytest.approx([0.5, 0.5])


def test_a_table_guards_formulas_but_not_negative_numbers(tmp_path):
    row = ["+1", " =A1", "@home", "-x", "two\nlines", np.float64(-1 / 3), None]
    write_table(tmp_path / "table.csv", ["=head"], [row])
    written = ["'+1", "' =A1", "'@home", "'-x", "two\nlines", "-0.3333333333333333", ""]
    assert read_rows(tmp_path / "table.csv") == [["'=head"], written]


def test_replacing_a_file_keeps_its_permissions_and_a_link_to_it(tmp_path):
    target, link = tmp_path / "private.csv", tmp_path / "latest.csv"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    with atomic_path(link) as scratch:
        scratch.write_text("new")
        assert target.read_text() == "old"
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)
