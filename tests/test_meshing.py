"""Any mesh can be described, and given boundary names by conditions on the coordinates."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx

import firedarcy
from firedarcy import InvalidProblemError, describe_mesh, name_boundary, read_mesh
from firedarcy.mesh.arrays import find_rows
from tests.mesh_files import netgen_rectangle, sizes, write_gmsh


def test_a_description_prints_each_part_with_its_size(tmp_path):
    text = str(describe_mesh(read_mesh(write_gmsh(tmp_path / "a.msh", data={2: 1.0}))))
    assert [" ".join(line.split()) for line in text.splitlines() if line] == [
        "4 triangles of area 2, from (0, 0) to (2, 1)",
        "region markers cells area",
        "sand 1 2 1",
        "clay 2 2 1",
        "boundary markers facets length",
        "west 1 1 1",
        "east side 2 1 1",
        "(unmarked) 4 4",
        "cell arrays: k",
    ]


def test_a_boundary_can_be_named_after_the_mesh_has_been_used():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    assert fd.assemble(x * fd.ds(4)) == approx(0.5)
    marker = name_boundary(mesh, "pond", lambda x, y: (y > 0.99) & (x > 0.5))
    name_boundary(mesh, "low", y < 0.5)
    assert fd.assemble(x * fd.ds(marker)) == approx(0.375)
    assert sizes(mesh, "boundaries") == approx({"pond": 0.5, "low": 2, 1: 1, 2: 1, 3: 1, 4: 1})
    assert not describe_mesh(mesh).interfaces


@pytest.mark.parametrize(
    ("name", "condition", "cause"),
    [
        ("far", lambda x, y: x > 5, r"No boundary facet.*between \(0, 0\) and \(1, 1\)"),
        ("west", lambda x, y: x < 0.1, "already has"),
        ("on_boundary", lambda x, y: x < 0.1, "already has"),
        (3, lambda x, y: x < 0.1, "some text"),
        ("a", lambda x, y: x < 0.1 and y < 0.1, "join tests with &"),
        ("a", lambda x, y: x - 1, "type float64"),
        ("a", lambda x: x < 0.1, "function of 2 arrays"),
    ],
)
def test_a_bad_name_or_condition_leaves_the_mesh_as_it_was(name, condition, cause):
    mesh = fd.UnitSquareMesh(2, 2)
    name_boundary(mesh, "west", lambda x, y: x == 0)
    before = describe_mesh(mesh)
    with pytest.raises(InvalidProblemError, match=cause):
        name_boundary(mesh, name, condition)
    assert describe_mesh(mesh) == before


@pytest.mark.parametrize("source", ["file", "netgen"])
def test_names_survive_refinement_and_saving(tmp_path, source):
    if source == "file":
        mesh = read_mesh(write_gmsh(tmp_path / "a.msh"))
    else:
        mesh = fd.Mesh(netgen_rectangle())
    name_boundary(mesh, "floor", lambda x, y: y < 1e-9)
    problem = firedarcy.DarcyProblem(
        firedarcy.refine_mesh(mesh),
        permeability={"sand": 1, "clay": 0.5},
        boundary={"west": firedarcy.Pressure(3), "east side": firedarcy.Pressure(0)},
    )
    firedarcy.save_solution(firedarcy.DarcySolver(problem).solve(), tmp_path / "a.npz")
    solution = firedarcy.load_solution(tmp_path / "a.npz")
    assert solution.flow_rate("east side") == approx(1)
    assert sizes(solution.mesh, "regions") == approx({"sand": 1, "clay": 1})
    assert sizes(solution.mesh, "boundaries")["floor"] == approx(2)


def test_facets_are_told_apart_among_millions_of_vertices():
    # In base 2²², these two rows differ by 2⁶⁴.
    last = 2**22 - 1
    table = np.array([[0, last - 1, last], [2**20, last - 1, last]])
    assert find_rows(table[::-1, ::-1], table).tolist() == [1, 0]
