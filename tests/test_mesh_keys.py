"""A mesh file's names and markers are keys for laws inside the domain.

Each file holds a strip of sand and then clay, in map coordinates, with a wall between the two.
"""

import numpy as np
import pytest
from pytest import approx

from firedarcy import (
    Barrier,
    DarcyProblem,
    DarcySolver,
    Drain,
    GeneralHead,
    InvalidProblemError,
    Pressure,
    read_mesh,
)
from tests.mesh_files import (
    ENTITIES,
    LINE,
    NAMES,
    POINTS,
    TRIANGLES,
    hexahedra,
    write_exodus,
    write_gmsh,
    write_meshio,
)

HALF, WIDTH, THICKNESS = 2000, 500, 10
SAND, CLAY = 30, 1e-3
SIZE, ORIGIN = np.array([HALF, WIDTH, THICKNESS]), np.array([5e5, 6e6, 0])
PLAN = POINTS * SIZE + ORIGIN
NAMED = ("west", "east side", "wall", "sand", "clay")


def gmsh(folder):
    entities, names = [(LINE, [1], [[1, 4]]), (LINE, [3], [[0, 3]]), *ENTITIES[1:]], NAMES[1:]
    names = [(1, 1, "wall"), (1, 3, "west"), *names]  # the wall has the number of the sand
    path = write_gmsh(folder / "a.msh", entities, points=PLAN, names=names, version=4)
    return read_mesh(path), NAMED


def exodus(folder):
    sides = [(1, "west", [2], [3]), (2, "east side", [3], [2]), (3, "wall", [1, 4], [2, 3])]
    blocks = [(1, "sand", "TRI3", TRIANGLES[:2]), (2, "clay", "TRI3", TRIANGLES[2:])]
    return read_mesh(write_exodus(folder / "a.exo", PLAN[:, :2], blocks, sides)), NAMED


def netgen(folder):
    from netgen import occ

    x, y, _ = ORIGIN
    sand, clay = (occ.MoveTo(x + dx, y).Rectangle(HALF, WIDTH).Face() for dx in (0, HALF))
    sand.edges.Min(occ.X).name, clay.edges.Max(occ.X).name = NAMED[:2]
    sand.edges.Max(occ.X).name, sand.name, clay.name = NAMED[2:]
    occ.OCCGeometry(occ.Glue([sand, clay]), dim=2).GenerateMesh(maxh=400).Save(f"{folder}/a.vol")
    return read_mesh(folder / "a.vol"), NAMED


def numbered(path, array="MaterialIDs"):
    cells = [("line", np.array([[0, 3], [2, 5], [1, 4]])), ("triangle", TRIANGLES)]
    data = {array: [np.array([1, 2, 3]), np.array([1, 1, 2, 2])]}
    return read_mesh(write_meshio(path, PLAN, cells, data)), (1, 2, 3, 1, 2)


def parts_in_3d(folder):
    points, cells = hexahedra(2)
    points, left, right = points * SIZE * [2, 1, 1] + ORIGIN, [0, 3, 7, 4], [1, 2, 6, 5]
    faces = [("quad", nodes) for nodes in (cells[:4, left], cells[4:, right], cells[4:, left])]
    blocks = [*faces, ("hexahedron", cells[:4]), ("hexahedron", cells[4:])]
    parts = [
        write_meshio(folder / f"{name}.xdmf", points, [block])
        for name, block in zip(NAMED, blocks, strict=True)
    ]
    whole = write_meshio(folder / "a.xdmf", points, [("hexahedron", cells)])
    return read_mesh(whole, parts=parts), NAMED


FILES = {
    "Gmsh": gmsh,
    "Exodus": exodus,
    "Netgen": netgen,
    "VTU": lambda folder: numbered(folder / "a.vtu"),
    "XDMF": lambda folder: numbered(folder / "a.xdmf"),
    "Medit": lambda folder: numbered(folder / "a.meshb", "medit:ref"),
    "parts": parts_in_3d,
}


@pytest.mark.parametrize("kind", FILES)
def test_a_wall_a_river_and_a_drain_go_by_the_files_keys(tmp_path, kind):
    mesh, (west, east, wall, sand, clay) = FILES[kind](tmp_path)
    area = WIDTH * (THICKNESS if mesh.geometric_dimension == 3 else 1)

    def solve(boundary, **laws):
        problem = DarcyProblem(
            mesh, permeability={sand: SAND, clay: CLAY}, boundary=boundary, **laws
        )
        return DarcySolver(problem).solve()

    # Resistances in series.
    solution = solve({west: Pressure(52), east: Pressure(50)}, interfaces={wall: Barrier(3e6)})
    assert solution.flow_rate(wall) == approx(2 * area / (HALF / SAND + 3e6 + HALF / CLAY))
    solution = solve({west: Pressure(52)}, exchange={wall: GeneralHead(50, leakance=0.01)})
    assert solution.flow_rate(wall) == approx(2 * area / (HALF / SAND + 1 / 0.01))

    # A drain far below the head takes its capacity.
    solution = solve({west: Pressure(52)}, exchange={sand: Drain(0, capacity=1e-4)})
    assert solution.flow_rate(west) == approx(-1e-4 * area * HALF)


def test_a_number_for_both_a_region_and_a_line_is_refused(tmp_path):
    mesh, _ = gmsh(tmp_path)
    with pytest.raises(InvalidProblemError, match="both cells and interior facets"):
        DarcyProblem(mesh, permeability=1, exchange={1: Drain(0)})
