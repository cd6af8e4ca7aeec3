"""Marking, refining, and carrying fields to the refined mesh."""

import logging

import firedrake as fd
import numpy as np
import pytest
from netgen import geom2d, occ

from firedarcy import (
    InvalidProblemError,
    cell_array,
    mark_cells,
    name_boundary,
    read_mesh,
    refine_mesh,
    transfer_function,
)
from firedarcy.mesh import MeshArrays, build_mesh, geometry_of
from firedarcy.mesh.names import boundary_mask, names_of
from tests.adaptivity_support import cell_count, cell_field, marker_moments, mismatch
from tests.support import unit_mesh


def refine_some(mesh, times=2):
    random = np.random.default_rng(1)
    for _ in range(times):
        mesh = refine_mesh(mesh, cell_field(mesh, lambda x, *_: random.random(len(x)) < 0.15))
    return mesh


@pytest.mark.parametrize("theta", [0.05, 0.5, 0.9, 1])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e307])
def test_marking_takes_the_fewest_cells_that_hold_theta_squared(theta, scale):
    values = np.random.default_rng(0).random(200) ** 8
    marked = mark_cells(cell_field(unit_mesh(2, 10), lambda *_: scale * values), theta=theta)
    descending = np.sort(values)[::-1]
    needed = (
        200 if theta == 1 else np.searchsorted(descending.cumsum(), theta**2 * values.sum()) + 1
    )
    assert np.array_equal(marked.dat.data_ro, values >= descending[needed - 1])


@pytest.mark.parametrize(("value", "theta", "count"), [(0.1, 0.5, 50), (7, 0.1, 2), (0, 0.5, 0)])
def test_equal_indicators_are_marked_only_as_far_as_needed(value, theta, count):
    indicators = cell_field(unit_mesh(2, 10), lambda x, y: value + 0 * x)
    assert mark_cells(indicators, theta=theta).dat.data_ro.sum() == count


def test_bad_marks_and_indicators_are_refused():
    mesh = unit_mesh(2, 2)
    with pytest.raises(InvalidProblemError, match="indicator is negative, NaN or infinite"):
        mark_cells(cell_field(mesh, lambda x, y: x - 0.5))
    with pytest.raises(InvalidProblemError, match="theta"):
        mark_cells(cell_field(mesh, lambda x, y: x), theta=0)
    with pytest.raises(InvalidProblemError, match="DG0"):
        refine_mesh(mesh, mesh.coordinates)
    with pytest.raises(InvalidProblemError, match="another mesh"):
        refine_mesh(unit_mesh(2, 2), cell_field(mesh, lambda x, y: x))
    with pytest.raises(ValueError, match="periodic"):
        refine_mesh(fd.PeriodicUnitSquareMesh(3, 3))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_utility_mesh_keeps_its_markers_and_names_and_stays_conforming(dimension):
    mesh = unit_mesh(dimension, 2)
    name_boundary(mesh, "low", lambda x, y, *_: y < 0.5)
    fine = refine_some(mesh)
    assert cell_count(fine) > 2 * cell_count(mesh)
    assert marker_moments(fine) == pytest.approx(marker_moments(mesh))
    assert names_of(fine) == names_of(mesh)
    # A hanging vertex would leave inner facets with one cell, and so add to the boundary.
    assert geometry_of(fine).boundary.areas.sum() == pytest.approx(2 * dimension)
    assert cell_count(refine_mesh(mesh)) == 2**dimension * cell_count(mesh)


def test_only_the_marked_cells_and_their_neighbours_are_refined():
    mesh = unit_mesh(2, 8)
    marked = cell_field(mesh, lambda x, y: x < 0.25)
    fine = geometry_of(refine_mesh(mesh, marked))
    assert fine.volumes[fine.centroids[:, 0] < 0.25] == pytest.approx(1 / 512)
    assert fine.volumes[fine.centroids[:, 0] > 0.5] == pytest.approx(1 / 128)


def test_inner_facets_regions_that_overlap_and_cell_arrays_are_kept():
    points, cells = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1, 2], [0, 2, 3]])
    facets = {7: np.array([[0, 2]]), 8: np.array([[0, 2], [0, 1]])}
    regions, data = {1: np.array([0]), 2: np.array([0, 1])}, {"rock": np.array([3.0, 4.0])}
    mesh = build_mesh(MeshArrays(points, cells, facets, regions, cell_data=data))
    fine = refine_some(refine_mesh(mesh))
    assert marker_moments(fine) == pytest.approx(marker_moments(mesh))
    assert mismatch(cell_array(fine, "rock"), cell_field(fine, lambda x, y: 3 + (y > x))) == 0


@pytest.mark.parametrize(
    "name", ["ogs_geolayers_2d.msh", "flow123d_cube_fractures.msh", "skfem_tagged_gmsh4.msh"]
)
def test_a_mesh_from_a_file_keeps_its_markers_and_names(shared, name):
    mesh = read_mesh(shared / "samples" / name)
    fine = refine_some(mesh, times=1)
    assert marker_moments(fine) == pytest.approx(marker_moments(mesh), rel=1e-9)
    assert names_of(fine) == names_of(mesh)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_curved_boundary_stays_on_its_geometry(dimension):
    shape = occ.Circle((0, 0), 1).Face() if dimension == 2 else occ.Sphere((0, 0, 0), 1)
    mesh = fd.Mesh(occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=0.6))
    name_boundary(mesh, "all", lambda x, *_: x < 2)
    fine = refine_some(mesh)
    geometry = geometry_of(fine)
    on_boundary = np.arange(dimension + 1) != geometry.boundary.slots[:, None]
    vertices = geometry.corners()[geometry.boundary.cells][on_boundary]
    assert np.linalg.norm(vertices, axis=1) == pytest.approx(1, abs=1e-7)
    assert geometry.volumes.sum() > geometry_of(mesh).volumes.sum()
    assert boundary_mask(fine, "all").all()
    assert cell_count(refine_some(mesh)) == cell_count(fine)


def test_a_vertex_stays_off_the_geometry_if_it_would_fold_a_cell(caplog):
    ring = occ.Circle((0, 0), 1).Face() - occ.Circle((0, 0), 0.5).Face()
    source = occ.OCCGeometry(ring, dim=2).GenerateMesh(maxh=1, curvaturesafety=1)
    # Flatten the cells at the hole, by pulling the outer vertices towards it.
    points = source.Coordinates()
    radii = np.linalg.norm(points, axis=1, keepdims=True)
    outer = (radii > 0.51) & (points[:, :1] < 1 - 1e-9)  # but for the circle's own vertex
    points[:] *= np.where(outer, (0.5 + (radii - 0.5) / 10) / radii, 1)
    with caplog.at_level(logging.WARNING):
        geometry = geometry_of(refine_mesh(fd.Mesh(source)))
    assert "fold their cells" in caplog.text
    # By Gauss's theorem, folded cells would cover more than the boundary encloses.
    boundary = geometry.boundary
    enclosed = (boundary.midpoints * boundary.normals).sum(axis=1) @ boundary.areas / 2
    assert geometry.volumes.sum() == pytest.approx(enclosed)


def test_a_netgen_mesh_that_was_moved_is_refined_where_it_now_is(caplog):
    mesh = fd.Mesh(occ.OCCGeometry(occ.Circle((0, 0), 1).Face(), dim=2).GenerateMesh(maxh=0.6))
    mesh.coordinates.dat.data[:] *= 5
    volume = geometry_of(mesh).volumes.sum()
    assert geometry_of(refine_mesh(mesh)).volumes.sum() == pytest.approx(volume)
    assert "polygon" in caplog.text


@pytest.mark.parametrize(
    "geometry", [occ.OCCGeometry(occ.Rectangle(1, 1).Face(), dim=2), geom2d.unit_square]
)
def test_a_netgen_mesh_that_was_scaled_keeps_its_area(geometry, caplog):
    source = geometry.GenerateMesh(maxh=0.5)
    refine_mesh(fd.Mesh(source))
    assert not caplog.text
    source.Scale(0.9)
    assert geometry_of(refine_mesh(fd.Mesh(source))).volumes.sum() == pytest.approx(0.81)
    assert "left its Netgen geometry" in caplog.text


def test_a_corner_that_is_marked_for_ever_does_not_collapse(caplog):
    mesh = unit_mesh(2, 1)
    mesh.coordinates.dat.data[:] += 1e6
    for _ in range(26):
        geometry = geometry_of(mesh)
        at_corner = geometry.cell_function(
            1.0 * (geometry.corners() == 1e6).all(axis=2).any(axis=1)
        )
        mesh = refine_mesh(mesh, at_corner)
    assert "too small" in caplog.text and not mark_cells(at_corner).dat.data_ro.any()
    assert cell_count(mesh) == len(geometry.volumes)
    # Cells at most 2048 roundings of 1e6 high are left alone: 21 halvings get there.
    assert geometry.volumes.min() == pytest.approx(0.5 / 4**21, rel=1e-2, abs=0)
    assert marker_moments(mesh)["facets", 1, 0] == pytest.approx(1)


@pytest.mark.parametrize("dimension", [2, 3])
def test_cell_and_facet_values_are_carried_over_several_refinements(dimension):
    def fields(mesh):
        geometry = geometry_of(mesh)
        cells = np.floor(2 * geometry.centroids)
        facets = np.floor(1.9 * geometry.boundary.midpoints.round(9) + 0.05) @ (1, 2, 4)[:dimension]
        tensors = cells[:, :, None] + 2 * cells[:, None]
        facets = np.where(facets == 1, np.inf, facets)
        return geometry.cell_function(tensors, "rock"), geometry.boundary_function(facets, "cap")

    mesh = unit_mesh(dimension, 2)
    fine = refine_some(refine_mesh(mesh))
    for given, expected in zip(fields(mesh), fields(fine), strict=True):
        carried = transfer_function(given, fine)
        assert np.array_equal(carried.dat.data_ro, expected.dat.data_ro)
        assert carried.name() == given.name() and carried.ufl_element() == given.ufl_element()


@pytest.mark.parametrize(("family", "degree"), [("CG", 2), ("RT", 1)])
def test_a_finite_element_function_is_the_same_function_on_the_refined_mesh(family, degree):
    mesh = unit_mesh(2, 3)
    function = fd.Function(fd.FunctionSpace(mesh, family, degree))
    function.dat.data[:] = np.random.default_rng(0).random(len(function.dat.data))
    carried = transfer_function(function, refine_some(mesh))

    def moment(field):
        x, y = fd.SpatialCoordinate(field.function_space().mesh())
        return fd.assemble(field**2 * (x + 3 * y) * fd.dx)

    assert moment(carried) == pytest.approx(moment(function), rel=1e-12)


def test_a_function_is_not_carried_to_an_unrelated_mesh():
    function = cell_field(unit_mesh(2, 2), lambda x, y: x)
    assert mismatch(transfer_function(function, function.function_space().mesh()), function) == 0
    with pytest.raises(InvalidProblemError, match="not made from"):
        transfer_function(function, refine_mesh(unit_mesh(2, 2)))
