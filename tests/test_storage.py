"""Saving and loading solutions."""

import io
import json
import os
import zipfile
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from netgen.geom2d import SplineGeometry

import firedarcy
from firedarcy import InvalidFileError, load_solution, save_solution
from firedarcy.mesh import geometry_of
from tests.mesh_files import write_gmsh
from tests.results_support import AWKWARD, box, column, fingerprint, rough, rough_problem

VERSION_1 = Path(__file__).parent / "data" / "solution_v1.npz"


@pytest.fixture(scope="module", params=[2, 3])
def saved(request, tmp_path_factory):
    solution = rough(request.param)
    path = tmp_path_factory.mktemp("saved") / "flow.npz"
    save_solution(solution, path)
    return solution, path


def test_a_solution_comes_back_bit_for_bit(saved):
    solution, path = saved
    loaded = load_solution(path)
    assert loaded.mesh is not solution.mesh
    assert fingerprint(loaded) == fingerprint(solution)
    assert loaded.dual_energy == pytest.approx(solution.dual_energy, rel=1e-14)
    assert loaded.primal_energy == pytest.approx(solution.primal_energy, rel=1e-14)
    assert loaded.flow_rate(AWKWARD) == pytest.approx(solution.flow_rate(2), rel=1e-14)


def test_on_its_own_mesh_a_loaded_solution_has_the_same_coefficients_and_is_a_warm_start(saved):
    solution, path = saved
    loaded = load_solution(path, mesh=solution.mesh)
    for name in ("velocity", "pressure", "cell_pressure", "boundary_state", "boundary_flux"):
        new, old = getattr(loaded, name), getattr(solution, name)
        assert (new.name(), new.dat.data_ro.tobytes()) == (old.name(), old.dat.data_ro.tobytes())
    again = firedarcy.DarcySolver(rough_problem(solution.mesh)).solve(initial=loaded)
    assert again.iterations <= 1 < solution.iterations


def test_thousands_of_coefficients_survive_their_irrational_scale_in_2d(tmp_path):
    solution = rough(2, cells=90)
    save_solution(solution, tmp_path / "flow.npz")
    loaded = load_solution(tmp_path / "flow.npz", mesh=solution.mesh)
    assert np.array_equal(loaded.velocity.dat.data_ro, solution.velocity.dat.data_ro)


def test_a_loaded_mesh_keeps_the_names_of_netgen_regions_and_boundaries(tmp_path):
    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2, 1), bcs=["base", "right", "top", "left"])
    geometry.AddRectangle((0.5, 0.25), (1, 0.75), leftdomain=2, rightdomain=1, bc="contact")
    geometry.SetMaterial(1, "sand")
    geometry.SetMaterial(2, "clay")
    data = {
        "permeability": {"sand": 1, "clay": 0.01},
        "boundary": {"left": firedarcy.Pressure(1), "right": firedarcy.Pressure(0)},
    }
    mesh = fd.Mesh(geometry.GenerateMesh(maxh=0.4))
    solution = firedarcy.DarcySolver(firedarcy.DarcyProblem(mesh, **data)).solve()
    save_solution(solution, tmp_path / "lens.npz")
    loaded = load_solution(tmp_path / "lens.npz")
    again = firedarcy.DarcySolver(firedarcy.DarcyProblem(loaded.mesh, **data)).solve()
    assert again.flow_rate("right") == pytest.approx(solution.flow_rate("right"), rel=1e-12)
    assert str(firedarcy.describe_mesh(loaded.mesh)) == str(firedarcy.describe_mesh(mesh))


def test_a_loaded_mesh_keeps_the_cell_arrays_of_its_file_with_their_holes(tmp_path):
    mesh = firedarcy.read_mesh(write_gmsh(tmp_path / "a.msh", data={2: 7.5, 3: 7.5}))
    problem = firedarcy.DarcyProblem(mesh, boundary={"west": firedarcy.Pressure(1)})
    save_solution(firedarcy.DarcySolver(problem).solve(), tmp_path / "flow.npz")
    values = firedarcy.cell_array(load_solution(tmp_path / "flow.npz").mesh, "k")
    in_sand = geometry_of(values.function_space().mesh()).centroids[:, 0] < 1
    np.testing.assert_array_equal(values.dat.data_ro, np.where(in_sand, 7.5, np.nan))


def test_a_solution_is_saved_where_it_was_solved_though_its_mesh_has_moved(tmp_path):
    solution = column(2)
    solution.mesh.coordinates.dat.data[:] *= 2
    save_solution(solution, tmp_path / "flow.npz")
    assert load_solution(tmp_path / "flow.npz").budget()["inlet"].area == pytest.approx(1)


def test_a_file_of_version_1_still_loads():
    loaded = load_solution(VERSION_1)
    x, _ = fd.SpatialCoordinate(loaded.mesh)
    assert fd.errornorm(3 - x / 4, loaded.pressure) < 1e-12
    assert fd.errornorm(fd.as_vector([0.5, 0]), loaded.velocity) < 1e-12
    assert loaded.flow_rate("inlet") == pytest.approx(-0.5)
    assert loaded.budget()[AWKWARD].share_on_upper == 1
    assert loaded.dual_energy == pytest.approx(3 * 0.5 - 0.5**2 / 4)


def test_numpy_alone_reads_the_format_as_documented(saved):
    _, path = saved
    with np.load(path) as file:
        assert json.loads(file["metadata.json"])["version"] == 2
        corners = file["points"][file["cells"]]
        d = corners.shape[2]
        volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2 if d == 2 else 6)
        source = corners[:, :, 1].mean(axis=1) - 0.4
        assert file["rates"].sum(axis=1) == pytest.approx(source * volumes, abs=1e-13)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, tmp_path, monkeypatch):
    def full_disk(member, *args, **options):
        member.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "flow.npz"
    path.write_bytes(b"precious")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="flow.npz: No space left"):
        save_solution(saved[0], path)
    assert path.read_bytes() == b"precious"
    assert os.listdir(tmp_path) == ["flow.npz"]


def test_another_mesh_is_refused():
    with pytest.raises(InvalidFileError, match="8 cells in 2D, and the given mesh has 18"):
        load_solution(VERSION_1, mesh=box(2, 3))
    with pytest.raises(InvalidFileError, match="no cell with the vertices"):
        load_solution(VERSION_1, mesh=fd.UnitSquareMesh(2, 2, diagonal="right"))


def repacked(changes, compression=zipfile.ZIP_STORED):
    """The file of version 1 with members replaced by bytes or arrays, or left out for None."""
    result = io.BytesIO()
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(result, "w", compression) as new:
        for name in old.namelist():
            content = changes.get(name, old.read(name))
            if isinstance(content, np.ndarray):
                with new.open(name, "w") as member:
                    np.save(member, content)
            elif content is not None:
                new.writestr(name, content)
    return result.getvalue()


def with_metadata(**changes):
    with zipfile.ZipFile(VERSION_1) as archive:
        metadata = json.loads(archive.read("metadata.json"))
    return repacked({"metadata.json": json.dumps(metadata | changes).encode()})


def claiming(rows):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (rows, 2)}
    np.lib.format.write_array_header_1_0(header, fields)
    return repacked({"points.npy": header.getvalue()})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: b"", "it is empty"),
        (lambda: b"$MeshFormat\n4.1 0 8\n", "not a file that save_solution wrote"),
        (lambda: VERSION_1.read_bytes()[:3], "cut short"),
        (lambda: VERSION_1.read_bytes()[:-200], "cut short"),
        (lambda: repacked({"metadata.json": None}), "not one that save_solution wrote"),
        (lambda: repacked({}, zipfile.ZIP_DEFLATED), "compressed"),
        (lambda: with_metadata(version=3), "version 3, .* up to version 2. Upgrade"),
        (lambda: with_metadata(version="one"), "version is 'one'"),
        (lambda: with_metadata(history=[{}]), "metadata .* 'method'"),
        (lambda: with_metadata(cell_arrays=["k"]), "lacks the array cell_array_0"),
        (lambda: claiming(10**12), "the limit is 16 GiB"),
        (lambda: claiming(10**6), "claims 16,000,000 bytes, and has 0"),
        (lambda: repacked({"rates.npy": None}), "lacks the array rates"),
        (lambda: repacked({"rates.npy": np.zeros((7, 3))}), r"rates has .* shape \(7, 3\)"),
        (lambda: repacked({"source.npy": np.full(8, np.nan)}), "source holds the value nan"),
        (lambda: repacked({"cells.npy": np.full((8, 3), 9)}), "cells holds the value 9"),
        (lambda: repacked({"cells.npy": np.zeros((8, 3), int)}), "without volume"),
        (lambda: repacked({"boundary_cells.npy": np.zeros(8, int)}), "boundary facets are not"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, content, cause):
    (tmp_path / "bad.npz").write_bytes(content())
    with pytest.raises(InvalidFileError, match=f"bad.npz: .*{cause}"):
        load_solution(tmp_path / "bad.npz")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InvalidFileError, match="absent.npz: there is no such file"):
        load_solution(tmp_path / "absent.npz")
    with pytest.raises(InvalidFileError, match="it is a folder"):
        load_solution(tmp_path)


def test_a_lost_body_force_is_noticed(saved, tmp_path):
    (tmp_path / "bad.npz").write_bytes(saved[1].read_bytes().replace(b"force.npy", b"force.npx"))
    with pytest.raises(InvalidFileError, match="lacks the array body_force"):
        load_solution(tmp_path / "bad.npz")


def test_one_changed_bit_in_a_value_is_noticed(tmp_path):
    content = bytearray(VERSION_1.read_bytes())
    content[content.index(np.float64(4).tobytes() * 8)] ^= 1
    (tmp_path / "bad.npz").write_bytes(content)
    with pytest.raises(InvalidFileError, match="damaged.*permeability"):
        load_solution(tmp_path / "bad.npz")
