"""What a run records: heads at points, the CSV file, the ParaView series and the hydrograph."""

import csv
from xml.etree import ElementTree

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    InvalidFileError,
    InvalidProblemError,
    Pressure,
    TimeSeries,
    plot_hydrograph,
)
from tests.runs_support import TIMES, block, net, seasons

POINTS = {"=farm": (310, 620), "Mühle, $2": (900, 100)}


@pytest.fixture(scope="module")
def steps():
    solver, clock = seasons(block(2))
    return list(solver.run(TIMES, initial=30, time=clock))


def record(solutions, path=None):
    series = TimeSeries(POINTS, path=path)
    for solution in solutions:
        series.append(solution)
    return series


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_linear_head_is_found_at_any_point_in_map_coordinates(dimension):
    mesh, corner = block(dimension, 4), np.array([512_345.0, 5_432_100.0, 80.0])[:dimension]
    mesh.coordinates.dat.data[:] += corner
    slope = np.array([0.01, -0.02, 0.3])[:dimension]
    head = fd.dot(fd.SpatialCoordinate(mesh) - fd.Constant(corner), fd.Constant(slope))
    solution = DarcySolver(DarcyProblem(mesh, default_boundary=Pressure(head))).solve()
    inside = np.random.default_rng(1).uniform(0, [1000, 1000, 20][:dimension], (5, 7, dimension))
    for points in (corner + inside, mesh.coordinates.dat.data_ro, corner, np.zeros((0, dimension))):
        assert solution.pressure_at(points) == pytest.approx((points - corner) @ slope, abs=1e-7)
    with pytest.raises(InvalidProblemError, match=r"1 of the 2 points are outside .* \(512344.9,"):
        solution.pressure_at([corner, corner - 0.1])
    for points in ([1.0], [corner, [1]], "here", corner * np.nan, None):
        with pytest.raises(InvalidProblemError, match=f"must be {dimension} finite coordinates"):
            solution.pressure_at(points)


def test_the_series_and_its_file_hold_each_head_rate_and_volume(steps, tmp_path):
    series = record(steps, tmp_path / "run.csv")
    assert series.times.tolist() == TIMES.tolist()
    farm = fd.PointEvaluator(steps[0].mesh, [POINTS["=farm"]])
    assert series.pressures["=farm"] == pytest.approx([farm.evaluate(s.pressure)[0] for s in steps])
    assert series.pressures["town"].tolist() == [s.budget()["town"].pressure for s in steps]
    for name in ("marsh", "wall", "town", "storage"):
        assert series.rates[name] == pytest.approx([s.flow_rate(name) for s in steps])
        assert series.volumes[name] == pytest.approx(20 * series.rates[name].cumsum())
    with (tmp_path / "run.csv").open(encoding="utf-8-sig", newline="") as file:
        *_, row = csv.DictReader(file)
    assert not any(key.startswith("=") for key in row)
    assert float(row["pressure: Mühle, $2"]) == series.pressures["Mühle, $2"][-1]
    stored = float(row["volume out: storage"]) - float(row["volume in: storage"])
    assert stored == net(steps[-1].cumulative_budget()["storage"])


@pytest.mark.parametrize("lost", [0, 2, 5, 200])
def test_a_restart_gives_the_file_of_the_unbroken_run(steps, tmp_path, lost):
    whole, broken = tmp_path / "whole.csv", tmp_path / "broken.csv"
    record(steps, whole)
    record(steps[:5], broken)
    broken.write_bytes(broken.read_bytes()[: -lost or None])
    assert record(steps[3:], broken).times.tolist() == TIMES.tolist()
    assert broken.read_bytes() == whole.read_bytes()


def test_a_series_refuses_what_it_cannot_record_and_loses_no_file(steps, tmp_path):
    path = tmp_path / "other.csv"
    path.write_text("well,head\nA,3\n")
    with pytest.raises(InvalidFileError, match="cannot be continued"):
        record(steps[3:], path)
    assert path.read_text() == "well,head\nA,3\n"
    record(steps, path)
    path.write_bytes(path.read_bytes().replace(b"\n40.0,", b"\n,"))
    with pytest.raises(InvalidFileError, match="has no time"):
        record(steps[3:], path)
    with pytest.raises(InvalidProblemError, match="has reached time 40"):
        record(steps[1::-1])
    with pytest.raises(InvalidProblemError, match="both named 'town'"):
        TimeSeries({"town": (1, 1)}).append(steps[0])
    with pytest.raises(InvalidProblemError, match="points must be a dictionary"):
        TimeSeries([(1, 1)])


def test_the_paraview_series_has_each_step_once_after_a_restart(tmp_path, capsys):
    path, (solver, clock) = tmp_path / "run.pvd", seasons(block(2))
    first, *_ = solver.run(TIMES[:3], initial=30, time=clock, output=path)
    assert capsys.readouterr().err == ""
    *_, last = solver.run(TIMES[:4], initial=first, time=clock, output=path, progress=True)
    assert "3/3" in capsys.readouterr().err
    entries = list(ElementTree.parse(path).iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == TIMES[:4].tolist()
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / entries[-1].get("file")))
    reader.Update()
    heads = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("pressure"))
    assert np.sort(heads)[::3] == pytest.approx(np.sort(last.cell_pressure.dat.data_ro))


@pytest.mark.parametrize("dimension", [2, 3])
def test_vtk_finds_the_volume_and_the_linear_head_of_a_series(dimension, tmp_path):
    mesh = fd.UnitSquareMesh(2, 2) if dimension == 2 else fd.UnitCubeMesh(2, 2, 2)
    problem = DarcyProblem(mesh, storage=0, boundary={1: Pressure(3), 2: Pressure(1)})
    (_,) = DarcySolver(problem).run([1], initial=0, output=tmp_path / "run.pvd")
    ElementTree.parse(tmp_path / "run/run_0.vtu")  # some builds of ParaView need well-formed XML
    reader, integrals = vtkXMLUnstructuredGridReader(), vtkIntegrateAttributes()
    reader.SetFileName(str(tmp_path / "run/run_0.vtu"))
    integrals.SetInputConnection(reader.GetOutputPort())
    integrals.Update()
    totals, grid = integrals.GetOutput().GetPointData(), reader.GetOutput()
    assert totals.GetArray("pressure").GetValue(0) == pytest.approx(2)
    assert totals.GetArray("velocity").GetTuple(0) == pytest.approx((2, 0, 0), abs=1e-9)
    x = vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
    assert vtk_to_numpy(grid.GetPointData().GetScalars()) == pytest.approx(3 - 2 * x)


def test_the_hydrograph_draws_the_series(steps):
    series = record(steps)
    ax = plot_hydrograph(series)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*POINTS, "town"]
    assert ax.lines[2].get_ydata() == pytest.approx(series.pressures["town"])
    (line,) = plot_hydrograph(series, "storage", quantity="volume").lines
    assert line.get_xydata() == pytest.approx(np.column_stack([TIMES, series.volumes["storage"]]))
    with pytest.raises(InvalidProblemError, match=r"no rate of \['lake'\]"):
        plot_hydrograph(series, "lake", quantity="rate")
    plt.close("all")
