"""Regions and interfaces get names, which last, and an interface has one positive side."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from netgen import occ
from pytest import approx

import firedarcy
from firedarcy import InvalidProblemError, describe_mesh, name_boundary, name_interface, name_region
from firedarcy.mesh import MeshArrays, build_mesh, gather_mesh, geometry_of
from firedarcy.mesh.names import (
    interior_mask,
    key_kinds,
    named_point,
    names_of,
    region_mask,
    set_names,
)
from firedarcy.mesh.orientation import interface_sides
from firedarcy.support.parallel import total
from tests.mesh_files import sizes, write_gmsh
from tests.support import unit_mesh


def named_box(dimension):
    mesh = unit_mesh(dimension, 4)
    name_region(mesh, "west", lambda x, *_: x < 0.5)
    name_region(mesh, "south / süd", lambda x, y, *_: y < 0.25)
    name_interface(mesh, "wall", lambda x, y, *_: (abs(x - 0.5) < 1e-9) & (y < 0.75))
    name_boundary(mesh, "lake", lambda x, *_: x < 1e-9)
    set_names(mesh, replace(names_of(mesh), points={"town": (0.1 + 0.2,) * dimension}))
    return mesh


def check_named_box(mesh):
    geometry, description = geometry_of(mesh), describe_mesh(mesh)
    assert sizes(mesh, "regions") == approx({"west": 0.5, "south / süd": 0.25})
    assert sizes(mesh, "interfaces") == approx({"wall": 0.75})
    assert description.boundaries["lake"].size == approx(1)
    assert description.unmarked_cells.size == approx(0.375)
    assert named_point(mesh, "town").tolist() == [0.1 + 0.2] * geometry.dimension
    assert named_point(mesh, "lake") is None
    assert np.array_equal(region_mask(mesh, "west"), geometry.centroids[:, 0] < 0.5)
    assert region_mask(mesh, "everywhere").all()
    sides = interface_sides(mesh, "wall")
    assert np.array_equal(sides != 0, interior_mask(mesh, "wall"))
    assert total(mesh.comm, sides * geometry.normals[:, :, 0]) == approx(2 * 0.75)
    kinds = [key_kinds(mesh, item) for item in ("west", "wall", "lake", 1, "town")]
    assert kinds == [{"region"}, {"interior"}, {"boundary"}, {"region", "boundary"}, set()]


def check_lasting_names(dimension, path):
    mesh = named_box(dimension)
    check_named_box(mesh)
    marked = geometry_of(mesh).cell_function(region_mask(mesh, "south / süd"))
    fine = firedarcy.refine_mesh(mesh, marked)
    check_named_box(fine)
    problem = firedarcy.DarcyProblem(fine, boundary={"lake": firedarcy.Pressure(1)})
    firedarcy.save_solution(firedarcy.DarcySolver(problem).solve(), path / "a.npz")
    check_named_box(firedarcy.load_solution(path / "a.npz").mesh)
    with fd.CheckpointFile(str(path / "a.h5"), "w") as file:
        file.save_mesh(mesh)
    with fd.CheckpointFile(str(path / "a.h5"), "r") as file:
        check_named_box(file.load_mesh(mesh.name))


def check_closed_interface(dimension):
    mesh = unit_mesh(dimension, 4)
    name_interface(mesh, "box", lambda *x: abs(np.abs(np.array(x) - 0.5).max(0) - 0.25) < 1e-9)
    inside = np.abs(geometry_of(mesh).centroids - 0.5).max(axis=1) < 0.25
    expected = interior_mask(mesh, "box") * np.where(inside, 1, -1)[:, None]
    assert np.array_equal(interface_sides(mesh, "box"), expected)


@pytest.mark.parametrize("dimension", [2, 3])
def test_names_survive_refinement_and_saving(dimension, tmp_path):
    check_lasting_names(dimension, tmp_path)


def test_names_go_wherever_firedrake_copies_the_markers():
    mesh = named_box(2)
    everything = geometry_of(mesh).cell_function(region_mask(mesh, "everywhere"))
    relabelled = fd.RelabeledMesh(mesh, [everything], [7])
    assert sizes(relabelled, "regions") == approx({"west": 0.5, "south / süd": 0.25, 7: 1})
    name_region(relabelled, "east", lambda x, y: x > 0.5)
    check_named_box(mesh)
    check_named_box(fd.MeshHierarchy(mesh, 1)[1])
    assert sizes(fd.Submesh(mesh, 2, 2), "boundaries")["lake"] == approx(0.25)


def test_a_relabelled_mesh_keeps_the_cell_arrays_of_its_file(tmp_path):
    mesh = firedarcy.read_mesh(write_gmsh(tmp_path / "a.msh", data={2: 1.0}))
    sand = geometry_of(mesh).cell_function(region_mask(mesh, "sand"))
    before, after = (
        firedarcy.cell_array(m, "k") for m in (mesh, fd.RelabeledMesh(mesh, [sand], [7]))
    )
    np.testing.assert_array_equal(after.dat.data_ro, before.dat.data_ro)


def test_the_new_markers_work_in_forms_and_ufl_conditions_choose_alike():
    mesh = unit_mesh(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    assert fd.assemble(x * fd.dx(name_region(mesh, "a", x < 0.5))) == approx(1 / 8)
    assert fd.assemble(x * fd.dx(name_region(mesh, "b", y < 0.5))) == approx(1 / 4)
    assert fd.assemble(x * fd.dS(name_interface(mesh, "c", abs(x - 0.75) < 1e-9))) == approx(0.75)


def test_a_netgen_mesh_keeps_its_sole_material_and_names_its_inner_edges():
    left, right = occ.Rectangle(1, 1).Face(), occ.MoveTo(1, 0).Rectangle(1, 1).Face()
    left.name, left.edges.Max(occ.X).name = "rock", "wall"
    one, two = (
        fd.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.5))
        for shape in (left, occ.Glue([left, right]))
    )
    name_region(one, "low", lambda x, y: y < 0.5)
    assert sizes(one, "regions")["rock"] == approx(1)
    assert (interface_sides(two, "wall") * geometry_of(two).normals[:, :, 0]).sum() == approx(2)


def test_what_is_empty_or_of_the_wrong_kind_is_refused():
    mesh = named_box(2)
    with pytest.raises(InvalidProblemError, match=r"No cell .* 32 centroids, .* \(0.083"):
        name_region(mesh, "far", lambda x, y: x > 1)
    with pytest.raises(InvalidProblemError, match=r"No interior facet .* 40 midpoints"):
        name_interface(mesh, "edge", lambda x, y: x == 0)
    for name in ("west", "everywhere"):
        with pytest.raises(InvalidProblemError, match="already has a region"):
            name_region(mesh, name, lambda x, y: x < 1)
    with pytest.raises(InvalidProblemError, match=r"only boundary facets \(4, .* at \(0, 0"):
        interior_mask(mesh, ("wall", "lake"))
    with pytest.raises(InvalidProblemError, match="no interface 'moat'"):
        interior_mask(mesh, "moat")
    check_named_box(mesh)


def test_an_interface_that_the_mesh_does_not_follow_is_reported(caplog):
    mesh = unit_mesh(2, 4)
    name_interface(mesh, "along", lambda x, y: abs(x - 0.5) < 0.01)
    assert not caplog.text
    name_interface(mesh, "across", lambda x, y: abs(x - 0.375) < 0.01)
    assert "7 of the 7 facets of 'across'" in caplog.text


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_closed_interface_points_outward(dimension):
    check_closed_interface(dimension)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_ragged_interface_has_one_side_in_any_numbering(dimension, seed):
    """It parts two sets of cells, and the positive direction leaves the one that touches x = 0."""
    random, arrays = np.random.default_rng(seed), gather_mesh(unit_mesh(dimension, 4))[0]
    numbers = random.permutation(len(arrays.points))
    cells = random.permuted(numbers[random.permutation(arrays.cells)], axis=1)
    mesh = build_mesh(MeshArrays(1e3 * arrays.points[np.argsort(numbers)] + 5e6, cells))
    geometry = geometry_of(mesh)
    x, y = (geometry.centroids.T[:2] - 5e6) / 1e3
    hook = (x < 0.25) | ((y > 0.75) & (x < 0.75)) | ((y > 0.25) & (abs(x - 0.625) < 0.125))
    flags = np.repeat(hook[:, None], dimension + 1, axis=1).astype(float)
    between = geometry.facet_mean(flags) == 0.5
    field = geometry.facet_function(geometry.pressure_space, between)
    name_interface(mesh, "hook", fd.gt(field, 0.5))
    expected = geometry.gather(between) * np.where(hook, 1, -1)[:, None]
    assert np.array_equal(interface_sides(mesh, "hook"), expected)


@pytest.mark.parametrize("dimension", [2, 3])
def test_each_arm_of_a_crossing_points_along_its_own_axis(dimension):
    mesh = unit_mesh(dimension, 4)
    name_interface(mesh, "cross", lambda *x: (np.abs(np.array(x) - 0.5) < 1e-9).any(axis=0))
    towards = np.sign(geometry_of(mesh).normals.sum(axis=2))
    assert np.array_equal(interface_sides(mesh, "cross"), interior_mask(mesh, "cross") * towards)
