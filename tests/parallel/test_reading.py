"""Meshes, their arrays and their errors are the same on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx

import firedarcy
from firedarcy.mesh import build_mesh, gather_mesh, geometry_of, source_cells
from firedarcy.support.parallel import on_root, total
from tests.mesh_files import (
    TRIANGLE,
    TRIANGLES,
    hexahedra,
    sizes,
    write_deck,
    write_gmsh,
    write_meshio,
    write_netgen,
)

COMM = MPI.COMM_WORLD


@pytest.mark.parallel([2, 3])
def test_cell_arrays_follow_their_cells(common_path):
    points, cells = hexahedra(4)
    cells = np.random.default_rng(0).permutation(cells)
    centres = points[cells].mean(axis=1)
    data = {"centre": [centres], "MaterialIDs": [(centres[:, 0] > 0.25).astype(int)]}
    path = common_path / "a.vtu"
    on_root(COMM, lambda: write_meshio(path, points, [("hexahedron", cells)], data))
    mesh = firedarcy.read_mesh(path)
    expected = (np.floor(4 * geometry_of(mesh).centroids) + 0.5) / 4
    assert firedarcy.cell_array(mesh, "centre").dat.data_ro == approx(expected)
    assert sizes(mesh, "regions") == approx({0: 0.25, 1: 0.75})


@pytest.mark.parallel([2, 3])
def test_a_mesh_may_have_fewer_cells_than_ranks(common_path):
    path, entities = common_path / "a.msh", [(1, [1], [[0, 1]]), (TRIANGLE, [1], TRIANGLES[:1])]
    on_root(COMM, lambda: write_gmsh(path, entities, data={1: 7.0}))
    mesh = firedarcy.read_mesh(path)
    firedarcy.name_boundary(mesh, "east", lambda x, y: x == 1)
    assert sizes(mesh, "boundaries") == approx({"west": 1, "east": 1})
    assert total(COMM, firedarcy.cell_array(mesh, "k").dat.data_ro) == 7
    for mean, expected in ((None, 5), ("arithmetic", 4)):
        field = firedarcy.grid_to_mesh(mesh, [[1], [5]], box=((0, 0), (1, 1)), mean=mean)
        assert total(COMM, field.dat.data_ro) == approx(expected)


@pytest.mark.parallel([2, 3])
def test_a_gathered_mesh_is_built_again_with_its_markers_and_names(common_path):
    on_root(COMM, lambda: write_netgen(common_path / "a.vol"))
    mesh = firedarcy.read_mesh(common_path / "a.vol")
    arrays, rows = gather_mesh(mesh)
    again = build_mesh(arrays, COMM)
    centroids = COMM.bcast(arrays and arrays.points[arrays.cells].mean(axis=1))
    assert geometry_of(mesh).centroids == approx(centroids[rows])
    assert geometry_of(again).centroids == approx(centroids[source_cells(again)])
    assert sizes(again, "regions") == approx({"sand": 1, "clay": 1})
    assert sizes(again, "boundaries") == approx({"west": 1, "east side": 1, "default": 4})
    assert sizes(again, "interfaces") == approx({"default": 1})


@pytest.mark.parallel([2, 3])
def test_a_named_boundary_reaches_ghost_nodes():
    mesh = fd.UnitSquareMesh(6, 6)
    marker = firedarcy.name_boundary(mesh, "rim", lambda x, y: x > -1)
    nodes = fd.DirichletBC(fd.FunctionSpace(mesh, "CG", 1), 0, marker).nodes
    on_rim = np.isin(geometry_of(mesh).points, (0, 1)).any(axis=1)
    assert sorted(nodes) == np.flatnonzero(on_rim).tolist()


@pytest.mark.parallel([2, 3])
def test_a_decks_rock_follows_its_cells(common_path):
    pytest.importorskip("opm")
    on_root(COMM, lambda: write_deck(common_path / "A.DATA"))
    reservoir = firedarcy.read_eclipse(common_path / "A.DATA")
    x, _, z = geometry_of(reservoir.mesh).centroids.T
    permeability = reservoir.permeability.dat.data_ro[:, 0, 0] / firedarcy.units.millidarcy
    assert permeability == approx(x // 100 + 1 + 3 * (z < -1010))


@pytest.mark.parallel([2, 3])
def test_every_rank_hears_of_a_bad_file(common_path):
    path = common_path / "a.msh"
    with pytest.raises(firedarcy.InvalidFileError, match=r"a\.msh: there is no such file"):
        firedarcy.read_mesh(path)
    on_root(COMM, lambda: path.write_bytes(write_gmsh(path).read_bytes()[:-30]))
    with pytest.raises(firedarcy.InvalidFileError, match="cut short"):
        firedarcy.read_mesh(path)
