"""Checkpoints and ParaView series of a displacement."""

import os
import shutil
import signal
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
import h5py
import numpy as np
import pytest

from firedarcy import (
    Flux,
    InvalidFileError,
    InvalidProblemError,
    MiscibleDisplacement,
    Pressure,
    save_checkpoint,
)
from firedarcy.mesh import MeshArrays, build_mesh
from tests.support import mesh_of
from tests.transport_support import STEP, difference, fingerprint, five_spot, last

VERSION_1 = Path(__file__).parent / "data" / "displacement_version_1.h5"


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitSquareMesh(8, 8)


@pytest.fixture
def saved(mesh, tmp_path):
    path = tmp_path / "run.h5"
    last(five_spot(mesh).run(STEP, 2 * STEP, checkpoint=path))
    return path


@pytest.mark.parametrize("degree", [0, 1])
def test_resumed_run_repeats_an_unbroken_one(mesh, tmp_path, degree):
    states = list(five_spot(mesh, degree=degree).run(STEP, 5 * STEP))
    save_checkpoint(states[1], tmp_path / "run.h5")
    for start in (tmp_path / "run.h5", states[1]):
        resumed = list(five_spot(mesh, degree=degree).run(STEP, 5 * STEP, resume=start))
        for state, unbroken in zip(resumed, states[2:], strict=True):
            assert (state.step, state.flow.iterations) == (unbroken.step, unbroken.flow.iterations)
            assert state.time == pytest.approx(unbroken.time, rel=1e-15)
            assert difference(state, unbroken) < 1e-12
        assert resumed[-1].budget().leaked == pytest.approx(states[-1].budget().leaked, abs=1e-14)
        assert resumed[-1].budget().injected == pytest.approx(5 * STEP)


def test_checkpoint_fits_the_same_mesh_in_another_numbering(mesh, tmp_path):
    def model(mesh):
        return five_spot(mesh, boundary={"on_boundary": Pressure(0)})

    random = np.random.default_rng(0)
    points, cells = mesh.coordinates.dat.data_ro, mesh.coordinates.cell_node_map().values
    order = random.permutation(len(points))
    shuffled = mesh_of(points[order], random.permutation(np.argsort(order)[cells]))
    first, second = model(mesh).run(STEP, 2 * STEP)
    save_checkpoint(first, tmp_path / "run.h5")
    resumed = last(model(shuffled).run(STEP, 2 * STEP, resume=tmp_path / "run.h5"))
    assert fingerprint(resumed) == pytest.approx(fingerprint(second), rel=1e-9)


def test_checkpoint_fits_a_mesh_with_many_centroids_on_an_axis(tmp_path):
    """A balanced search tree crashes on these, once tiny numbers are flushed to zero."""
    stacked = [[(-1, y), (1, y), (0, y + 2**-11)] for y in np.arange(60) / 2**10]
    points = np.reshape([*stacked, [(4, 0), (5, 0), (4, 2**-5)]], (-1, 2))
    mesh = build_mesh(MeshArrays(points, np.arange(len(points)).reshape(-1, 3)))
    model = MiscibleDisplacement(mesh, porosity=0.5, initial=0.5)
    last(model.run(1, 1, checkpoint=tmp_path / "run.h5"))
    resumed = last(model.run(1, 2, resume=tmp_path / "run.h5"))
    assert resumed.budget().stored == pytest.approx(0.5 * 0.5 * (60 * 2**-11 + 2**-6))


def test_checkpoint_of_version_1_is_still_read():
    """The file holds this column at time 0.5, after two steps of 0.25."""
    model = MiscibleDisplacement(
        fd.UnitSquareMesh(2, 2),
        porosity=0.5,
        boundary={1: Flux(-0.25), 2: Pressure(0)},
        inflow_concentration=1,
    )
    (resumed,) = model.run(0.25, 0.75, resume=VERSION_1)
    assert (resumed.step, resumed.time) == (3, 0.75)
    assert resumed.budget().injected == pytest.approx(0.25 * 0.75)
    assert resumed.budget().injected_by["(before the checkpoint)"] == pytest.approx(0.25 * 0.5)
    assert difference(resumed, last(model.run(0.25, 0.75))) < 1e-10


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_process_killed_while_it_saves_leaves_the_last_checkpoint_whole(mesh, saved):
    before = saved.read_bytes()
    later = last(five_spot(mesh).run(STEP, 3 * STEP, resume=saved))
    if (child := os.fork()) == 0:
        try:
            h5py.Dataset.__setitem__ = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
            save_checkpoint(later, saved)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert saved.read_bytes() == before


def test_failed_save_keeps_the_last_checkpoint_and_no_scratch_file(mesh, saved, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(h5py.Dataset, "__setitem__", full_disk)
    with pytest.raises(OSError, match="run.h5: No space"):
        last(five_spot(mesh).run(STEP, STEP, checkpoint=saved))
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda mesh: five_spot(fd.UnitSquareMesh(4, 4)), "another mesh, of 128 cells"),
        (lambda mesh: five_spot(fd.UnitSquareMesh(8, 8, diagonal="right")), "another mesh"),
        (lambda mesh: five_spot(mesh, degree=0), "degree=1"),
        (lambda mesh: five_spot(mesh, porosity=0.3), "porosity differs"),
    ],
)
def test_checkpoint_of_another_model_is_refused(mesh, saved, model, cause):
    with pytest.raises(InvalidProblemError, match=cause):
        model(mesh).run(STEP, 1, resume=saved)


def test_damaged_missing_or_newer_checkpoint_is_refused(mesh, saved, tmp_path):
    model, other = five_spot(mesh), tmp_path / "other.h5"
    with pytest.raises(InvalidFileError, match="no such file"):
        model.run(STEP, 1, resume=other)
    other.write_bytes(saved.read_bytes()[:5000])
    with pytest.raises(InvalidFileError, match="other.h5.*damaged"):
        model.run(STEP, 1, resume=other)
    shutil.copy(saved, other)
    with h5py.File(other, "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(InvalidFileError, match="version 2"):
        model.run(STEP, 1, resume=other)


def test_resuming_at_the_end_takes_no_step_and_after_it_is_refused(mesh, saved):
    assert list(five_spot(mesh).run(STEP, 2 * STEP, resume=saved)) == []
    with pytest.raises(InvalidProblemError, match="before the time 0.1"):
        five_spot(mesh).run(STEP, STEP, resume=saved)


def test_series_has_each_time_once_after_a_resume_and_holds_the_fields(mesh, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    model, path = five_spot(mesh), tmp_path / "new" / "plume.pvd"
    first, _, _ = model.run(STEP, 3 * STEP, output=path)
    final = last(model.run(STEP, 4 * STEP, output=path, resume=first))
    entries = ElementTree.parse(path).findall(".//DataSet")
    times = [float(entry.get("timestep")) for entry in entries]
    assert times == pytest.approx(STEP * np.arange(1, 5))

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path.parent / entries[-1].get("file")))
    reader.Update()
    arrays = reader.GetOutput().GetPointData()
    assert arrays.HasArray("pressure") and arrays.HasArray("velocity")
    mean = vtk_to_numpy(arrays.GetArray("concentration")).mean()
    assert mean == pytest.approx(fd.assemble(final.concentration * fd.dx))


@pytest.mark.parametrize("name", ["plume.vtu", "a&b.pvd"])
def test_series_name_that_paraview_could_not_read_is_refused(mesh, tmp_path, name):
    with pytest.raises(InvalidProblemError, match="NAME.pvd"):
        five_spot(mesh).run(STEP, 1, output=tmp_path / name)
