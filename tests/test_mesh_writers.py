"""Files that each format's own tool writes, at many sizes, are read with every value in place."""

import itertools
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from pytest import approx

from firedarcy import cell_array, describe_mesh, read_mesh
from firedarcy.mesh import geometry_of
from tests.mesh_files import hexahedra, sizes


def vtk_grid(points, kind, cells, arrays):
    """A grid of VTK's own, with cells of one type."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

    grid, nodes = vtkUnstructuredGrid(), vtkPoints()
    nodes.SetData(numpy_to_vtk(np.asarray(points, dtype=float), deep=True))
    grid.SetPoints(nodes)
    for cell in cells:
        grid.InsertNextCell(kind, len(cell), list(cell))
    for name, values in arrays.items():
        array = numpy_to_vtk(np.asarray(values), deep=True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    return grid


def write_vtu(path, grid, *settings):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    for setting in settings:
        getattr(writer, setting)()
    assert writer.Write()
    return path


def squares(n):
    """The points and the cells of a row of n unit squares."""
    points = [[x, y, 0] for x in range(n + 1) for y in (0, 1)]
    return points, 2 * np.arange(n)[:, None] + [0, 2, 3, 1]


RAW = ("EncodeAppendedDataOff", "SetCompressorTypeToNone")
LAYOUTS = [
    *[(*RAW, "SetHeaderTypeToUInt64")] * 3,
    RAW,
    (*RAW, "SetByteOrderToBigEndian"),
    ("EncodeAppendedDataOff", "SetCompressorTypeToLZ4"),
    ("SetCompressorTypeToLZMA",),
    ("SetDataModeToBinary",),
    ("SetDataModeToAscii",),
]


@pytest.mark.parametrize(
    ("n", "layout"), list(zip([2, 5, 11, 1, 3, 7, 40, 4500, 17], LAYOUTS, strict=True))
)
def test_vtks_cell_arrays_keep_their_places(tmp_path, n, layout):
    arrays = {f"array {k}": k + np.arange(n) / 8 for k in range(7)}
    mesh = read_mesh(
        write_vtu(tmp_path / "a.vtu", vtk_grid(squares(n)[0], 9, squares(n)[1], arrays), *layout)
    )
    square = geometry_of(mesh).centroids[:, 0].astype(int)
    for name, values in arrays.items():
        np.testing.assert_array_equal(cell_array(mesh, name).dat.data_ro, values[square])


def test_vtks_ghost_cells_and_texts_are_left_out_by_name(tmp_path, caplog):
    from vtkmodules.vtkCommonCore import vtkBitArray, vtkStringArray

    points, cells = squares(4)
    arrays = {"vtkGhostType": np.array([1, 0, 16, 32], np.uint8), "k": [1.0, 2, 3, 4]}
    grid = vtk_grid(points, 9, cells, arrays)
    for array, name, values in (
        (vtkStringArray(), "rock", "abcd"),
        (vtkBitArray(), "wet", (0, 1, 0, 0)),
    ):
        array.SetName(name)
        for value in values:
            array.InsertNextValue(value)
        grid.GetCellData().AddArray(array)
    grid.GetFieldData().AddArray(grid.GetCellData().GetAbstractArray("rock"))
    mesh = read_mesh(write_vtu(tmp_path / "a.vtu", grid))
    assert describe_mesh(mesh).box == ((1, 0), (3, 1))
    x = geometry_of(mesh).centroids[:, 0]
    assert cell_array(mesh, "k").dat.data_ro.tolist() == np.ceil(x).tolist()
    assert cell_array(mesh, "wet").dat.data_ro.tolist() == (x < 2).tolist()
    assert "2 ghost" in caplog.text
    assert "hold no numbers are left out: 'rock'." in caplog.text


def test_vtks_voxels_strips_and_polygons_fill_their_domain(tmp_path):
    points, cells = hexahedra(2)
    flat = squares(3)[0]
    for grid, size, rim in (
        (vtk_grid(points, 11, cells[:, [0, 1, 3, 2, 4, 5, 7, 6]], {}), 1, 6),
        (vtk_grid(flat, 6, [range(8)], {}), 3, 8),
        (vtk_grid(flat, 7, [[0, 2, 4, 5, 3, 1], [4, 6, 7, 5]], {}), 3, 8),
    ):
        description = describe_mesh(read_mesh(write_vtu(tmp_path / "a.vtu", grid)))
        assert (description.domain.size, description.unmarked_boundary.size) == approx((size, rim))


def run_apart(script, *arguments):
    """Gmsh brings a PETSc of its own, and FloPy all of VTK, so they run in another process."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


FLOPY = """
import sys, numpy as np
from flopy.discretization import StructuredGrid, VertexGrid
from flopy.export.vtk import Vtk
def layers(*shape):
    bottoms = np.multiply.outer([6.0, 0], np.ones(shape))
    return dict(top=np.full(shape, 10.0), botm=bottoms, nlay=2, xoff=5e5, yoff=6e6)
# One cell of five corners beside two of four, as in a quadtree.
corners = (0, 0), (200, 0), (300, 0), (200, 50), (300, 50), (0, 100), (200, 100), (300, 100)
cells = [[0, 100, 50, 5, 0, 5, 6, 3, 1], [1, 250, 25, 4, 1, 3, 4, 2], [2, 250, 75, 4, 3, 6, 7, 4]]
for name, grid in (
    ("boxes", StructuredGrid(np.full(2, 50.0), np.full(3, 100.0), **layers(2, 3))),
    ("columns", VertexGrid([[i, *xy] for i, xy in enumerate(corners)], cells, ncpl=3, **layers(3))),
):
    export = Vtk(modelgrid=grid, xml=True)
    export.add_array(np.repeat([1.0, 2], grid.ncpl).reshape(grid.shape), "k")
    export.write(f"{sys.argv[1]}/{name}.vtu")
"""


@pytest.mark.skipif(find_spec("flopy") is None, reason="needs FloPy")
def test_flopys_grids_are_read_in_one_piece_with_their_arrays(tmp_path, caplog):
    run_apart(FLOPY, tmp_path)
    for kind in ("boxes", "columns"):
        mesh = read_mesh(next(tmp_path.glob(f"{kind}*")))
        description = describe_mesh(mesh)
        assert (description.domain.size, description.unmarked_boundary.size) == approx((3e5, 68000))
        assert kind == "columns" or description.domain.count == 6 * 12
        lower = geometry_of(mesh).centroids[:, 2] < 6
        assert cell_array(mesh, "k").dat.data_ro.tolist() == (1 + lower).tolist()
    assert "nodes at the same place are joined" in caplog.text


@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_exodus_librarys_blocks_keep_their_values(tmp_path, n, caplog):
    from vtkmodules.vtkIOExodus import vtkExodusIIWriter

    points, cells = hexahedra(n)
    centres = points[cells].mean(axis=1)
    blocks = np.where(centres[:, 2] < 1 / n, 7, 3).astype(np.int32)
    arrays = {"ObjectId": blocks, "k": centres @ [1, 10, 100]}
    writer = vtkExodusIIWriter()
    writer.SetFileName(str(tmp_path / "a.exo"))
    writer.SetInputData(vtk_grid(points, 12, cells, arrays))
    writer.Write()
    mesh = read_mesh(tmp_path / "a.exo")
    assert describe_mesh(mesh).regions[7].size == approx(1 / n)
    expected = (np.floor(n * geometry_of(mesh).centroids) + 0.5) / n @ [1, 10, 100]
    assert cell_array(mesh, "k").dat.data_ro == approx(expected)
    assert "left out" not in caplog.text


@pytest.mark.parametrize(("dimension", "size"), [(2, 1), (2, 0.07), (3, 0.6)])
def test_netgens_meshes_keep_their_names(tmp_path, dimension, size, caplog):
    from netgen import occ

    bodies = [
        occ.MoveTo(x, 0).Rectangle(1, 1).Face()
        if dimension == 2
        else occ.Box((x, 0, 0), (x + 1, 1, 1))
        for x in (0, 1)
    ]
    sides = [body.edges if dimension == 2 else body.faces for body in bodies]
    bodies[0].name, bodies[1].name = "sand", "clay"
    sides[0].Min(occ.X).name = "west"
    sides[0].Max(occ.X).name = sides[1].Min(occ.X).name = "wall"
    source = occ.OCCGeometry(occ.Glue(bodies), dim=dimension).GenerateMesh(maxh=size)
    source.Save(str(tmp_path / "a.vol"))
    mesh = read_mesh(tmp_path / "a.vol")
    assert describe_mesh(mesh).domain.count == len(
        (source.Elements2D, source.Elements3D)[dimension - 2]()
    )
    assert sizes(mesh, "regions") == approx({"sand": 1, "clay": 1})
    assert sizes(mesh, "interfaces") == approx({"wall": 1})
    assert sizes(mesh, "boundaries")["west"] == approx(1)
    assert "left out" not in caplog.text


def test_netgens_periodic_links_and_named_points_are_reported(tmp_path, caplog):
    from netgen import occ

    face = occ.Rectangle(2, 1).Face()
    face.edges.Min(occ.X).Identify(face.edges.Max(occ.X), "ring")
    face.vertices[0].name = "well"
    occ.OCCGeometry(face, dim=2).GenerateMesh(maxh=1).Save(str(tmp_path / "a.vol"))
    read_mesh(tmp_path / "a.vol")
    assert "periodic links are left out" in caplog.text
    assert "'well'" in caplog.text


GMSH = """
import sys, gmsh
folder, dimension, size, order, recombine = sys.argv[1], *map(eval, sys.argv[2:])
gmsh.initialize()
model, option = gmsh.model, gmsh.option.setNumber
for x in (0, 1):
    model.occ.addRectangle(x, 0, 0, 1, 1)
model.occ.removeAllDuplicates()
if dimension == 3:
    model.occ.extrude(model.occ.getEntities(2), 0, 0, 1, [2] * recombine, recombine=recombine)
model.occ.synchronize()
for d, name, a, b in (0, "sand", 0, 1), (0, "clay", 1, 2), (1, "west", 0, 0), (1, "wall", 1, 1):
    found = model.getEntitiesInBoundingBox(a - 0.1, -1, -1, b + 0.1, 2, 2, dimension - d)
    model.addPhysicalGroup(dimension - d, [tag for _, tag in found], name=name)
if recombine:
    model.mesh.setRecombine(2, 1)
option("Mesh.MeshSizeMin", size), option("Mesh.MeshSizeMax", size)
model.mesh.generate(dimension)
kinds, numbers, _ = model.mesh.getElements(dimension)
x = [x for kind in kinds for x in model.mesh.getBarycenters(kind, -1, False, True)[::3]]
model.mesh.setOrder(order)
numbers = [n for part in model.mesh.getElements(dimension)[1] for n in part]
view = gmsh.view.add("x")
gmsh.view.addHomogeneousModelData(view, 0, model.getCurrent(), "ElementData", numbers, x)
option("PostProcessing.SaveMesh", 0)
for version in (2.2, 4.1):
    for binary in (0, 1):
        option("Mesh.MshFileVersion", version), option("Mesh.Binary", binary)
        option("Mesh.SaveParametric", version == 4.1 and order == 2)
        gmsh.write(path := f"{folder}/{version}_{binary}.msh")
        if version == 4.1:  # format 2.2 numbers the elements anew, but not the view's
            gmsh.view.write(view, path, append=True)
option("Mesh.SaveElementTagType", 2)
if order == 1 and not recombine:  # Gmsh leaves prisms out of this format
    gmsh.write(f"{folder}/a.mesh")
"""


@pytest.fixture(scope="module")
def gmsh():
    if subprocess.run([sys.executable, "-c", "import gmsh"], check=False).returncode:
        pytest.skip("needs Gmsh, and the OpenGL libraries that it loads")


@pytest.mark.usefixtures("gmsh")
@pytest.mark.parametrize(
    ("dimension", "size", "order", "recombine"),
    [(2, 2, 1, False), (2, 0.06, 2, True), (2, 0.3, 5, True), (3, 0.3, 1, False)]
    + [(3, 0.5, order, True) for order in (1, 2)],
)
def test_gmshs_meshes_keep_their_groups_and_data(
    tmp_path, caplog, dimension, size, order, recombine
):
    run_apart(GMSH, tmp_path, dimension, size, order, recombine)
    for path in itertools.chain(tmp_path.glob("*.msh"), tmp_path.glob("*.mesh")):
        mesh = read_mesh(path)
        sand, clay, west, wall = (
            ("sand", "clay", "west", "wall") if path.suffix == ".msh" else range(1, 5)
        )
        assert sizes(mesh, "regions") == approx({sand: 1, clay: 1})
        assert sizes(mesh, "boundaries") == approx({west: 1})
        assert sizes(mesh, "interfaces") == approx({wall: 1})
        assert describe_mesh(mesh).unmarked_boundary.size == approx(4 * dimension - 3)
        if path.name.startswith("4.1"):
            x = geometry_of(mesh).centroids[:, 0]
            assert cell_array(mesh, "x").dat.data_ro == approx(x, abs=size / 2)
    assert "left out" not in caplog.text
