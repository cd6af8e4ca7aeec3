"""A mesh built from arrays is the one that Firedrake would build."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

from firedarcy.mesh import plex


@pytest.fixture(params=[2, 3])
def meshes(request):
    d = request.param
    points = np.random.default_rng(d).random((40, d))
    cells = Delaunay(points).simplices
    ours, theirs = (plex_from_cell_list(d, cells, points, fd.COMM_WORLD) for _ in range(2))
    return plex.mesh_of(ours, fd.COMM_WORLD), fd.Mesh(theirs)


def test_cells_and_facets_are_numbered_as_firedrake_numbers_them(meshes):
    ours, theirs = meshes
    assert np.array_equal(ours.cell_closure[:, -1], theirs.cell_closure[:, -1])
    for kind in ("exterior_facets", "interior_facets"):
        assert np.array_equal(getattr(ours, kind).facets, getattr(theirs, kind).facets)
        assert getattr(ours, kind).set.sizes == getattr(theirs, kind).set.sizes
    assert np.array_equal(ours._entity_classes, theirs._entity_classes)
    assert ours.cell_set.sizes == theirs.cell_set.sizes
    assert ours.name == theirs.name


def test_a_quadratic_survives_a_checkpoint(meshes, tmp_path):
    def quadratic(mesh):
        x = fd.SpatialCoordinate(mesh)
        return fd.Function(fd.FunctionSpace(mesh, "CG", 2), name="q").interpolate(x[0] * x[1])

    with fd.CheckpointFile(str(tmp_path / "q.h5"), "w") as file:
        file.save_function(quadratic(meshes[0]))
    with fd.CheckpointFile(str(tmp_path / "q.h5"), "r") as file:
        loaded = file.load_function(file.load_mesh(), "q")
    expected = quadratic(loaded.function_space().mesh())
    assert np.allclose(loaded.dat.data_ro, expected.dat.data_ro, rtol=0, atol=1e-14)


def test_firedrakes_own_constructors_take_the_mesh(meshes):
    def counts(mesh):
        marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        marker.dat.data[::2] = 1
        marked = fd.RelabeledMesh(mesh, [marker], [7])
        part = fd.Submesh(marked, mesh.topological_dimension, 7)
        derived = marked, part, fd.MeshHierarchy(mesh, 1)[-1]
        return [other.cell_set.size for other in derived]

    assert counts(meshes[0]) == counts(meshes[1])
