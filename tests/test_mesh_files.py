"""Mesh files are read with their geometry, markers, names and arrays."""

import gzip

import firedrake as fd
import h5py
import numpy as np
import pytest
from pytest import approx
from scipy.io import netcdf_file

from firedarcy import InvalidProblemError, cell_array, describe_mesh, read_mesh
from firedarcy.mesh import geometry_of
from firedarcy.mesh.names import boundary_mask
from tests.mesh_files import (
    ENTITIES,
    LINE,
    NAMES,
    POINTS,
    QUADRILATERAL,
    TRIANGLE,
    TRIANGLES,
    WRITERS,
    hexahedra,
    sizes,
    write_exodus,
    write_gmsh,
    write_meshio,
    xdmf_item,
)

every_gmsh = pytest.mark.parametrize(
    "form", [{"version": v, "binary": b} for v in (2, 4) for b in (False, True)], ids=str
)


def check_rectangle(mesh, named):
    """The squares and the ends of the rectangle have their markers, in the right places."""
    sand, clay, west, east = ("sand", "clay", "west", "east side") if named else (1, 2, 1, 2)
    assert sizes(mesh, "regions") == approx({sand: 1, clay: 1})
    boundary = geometry_of(mesh).boundary
    for key, x in ((west, 0), (east, 2)):
        assert sizes(mesh, "boundaries")[key] == approx(1)
        assert boundary.midpoints[boundary_mask(mesh, key), 0] == approx(x)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_its_regions_and_boundaries(tmp_path, name, capfd):
    path = WRITERS[name](tmp_path / name)
    capfd.readouterr()
    check_rectangle(read_mesh(path), named=path.suffix in (".msh", ".exo", ".vol"))
    assert capfd.readouterr() == ("", "")


RESAVED = {
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "loose": lambda text: "\n" + text.replace("\n", "  \n\n"),
}


@pytest.mark.parametrize(
    "name", ["text2.msh", "text4.msh", "text.vtu", "text.xdmf", "text.mesh", "text.vol"]
)
@pytest.mark.parametrize(("change", "encoding"), [("windows", "utf-16-le"), ("loose", "utf-8")])
def test_line_ends_encodings_and_stray_spaces_change_nothing(tmp_path, name, change, encoding):
    path = WRITERS[name](tmp_path / name)
    path.write_bytes(RESAVED[change](path.read_text()).encode(encoding))
    check_rectangle(read_mesh(path), named=path.suffix in (".msh", ".vol"))


def test_the_format_is_told_from_the_content_even_when_gzipped(tmp_path):
    path = tmp_path / "aquifer.dat"
    path.write_bytes(gzip.compress(write_gmsh(tmp_path / "a.msh").read_bytes()))
    check_rectangle(read_mesh(str(path)), named=True)


def test_a_name_in_a_legacy_code_page_is_read_with_a_warning(tmp_path, caplog):
    path = write_gmsh(tmp_path / "a.msh", names=[(2, 1, "grès\\'s")])
    path.write_bytes(path.read_text("utf-8").encode("cp1252"))
    assert "grès\\'s" in sizes(read_mesh(path), "regions")
    assert "Windows-1252" in caplog.text


def test_markers_work_in_firedrakes_own_measures_and_conditions(tmp_path):
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh"))
    x = fd.SpatialCoordinate(mesh)[0]
    assert fd.assemble(x * fd.ds(2) + x * fd.dx(1)) == approx(2.5)
    nodes = fd.DirichletBC(fd.FunctionSpace(mesh, "CG", 1), 0, 2).nodes
    assert mesh.coordinates.dat.data_ro[nodes, 0].tolist() == [2, 2]


@every_gmsh
def test_a_facet_or_a_cell_may_be_in_two_groups_named_or_not(tmp_path, form):
    entities = [
        (LINE, [1, 7], [[0, 3]]),
        (LINE, [7, 2], [[2, 5]]),
        (TRIANGLE, [9, 1], TRIANGLES[:2]),
        (TRIANGLE, [9], TRIANGLES[2:]),
    ]
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", entities, **form))
    assert describe_mesh(mesh).domain.count == 4
    assert sizes(mesh, "boundaries") == approx({"west": 1, "east side": 1, 7: 2})
    assert sizes(mesh, "regions") == approx({"sand": 1, 9: 2})


def test_one_name_may_serve_a_region_and_several_boundary_markers(tmp_path):
    names = [(1, 1, "rock"), (1, 2, "rock"), (2, 2, "rock")]
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", names=names))
    assert sizes(mesh, "boundaries") == approx({"rock": 2})
    assert sizes(mesh, "regions") == approx({"rock": 1, 1: 1})


@every_gmsh
def test_untagged_elements_have_marker_zero_and_their_seams_are_dropped(tmp_path, form, caplog):
    entities = [(LINE, [], [[0, 1], [1, 4]]), *ENTITIES[:3], (TRIANGLE, [], TRIANGLES[2:])]
    description = describe_mesh(read_mesh(write_gmsh(tmp_path / "a.msh", entities, **form)))
    assert description.regions[0].count == 2
    assert description.boundaries[0].count == 1
    assert description.unmarked_boundary.size == approx(3)
    assert not description.interfaces
    assert not caplog.text


def test_elements_may_differ_in_their_number_of_tags(tmp_path):
    path = write_gmsh(tmp_path / "a.msh")
    path.write_text(path.read_text().replace("10 1 2 1 1 ", "10 1 1 1 "))
    check_rectangle(read_mesh(path), named=True)


def test_unused_nodes_and_mixed_orientation_change_nothing(tmp_path):
    points = np.vstack([[5, 5, 5], POINTS, [-7, 0, 3]])
    entities = [(kind, groups, np.add(cells, 1)) for kind, groups, cells in ENTITIES]
    entities[2][2][0] = entities[2][2][0, ::-1]
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", entities, points=points))
    check_rectangle(mesh, named=True)
    assert mesh.num_vertices() == 6


@pytest.mark.parametrize(("axes", "plane"), [([0, 2, 1], "x-z"), ([2, 0, 1], "y-z")])
def test_a_vertical_section_becomes_two_dimensional(tmp_path, caplog, axes, plane):
    points = (POINTS + [0, 0, 40])[:, axes]
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", points=points))
    check_rectangle(mesh, named=True)
    assert describe_mesh(mesh).box[1] == (2, 1)
    assert f"{plane} plane" in caplog.text


def test_a_fracture_is_not_boundary_and_the_user_is_told(tmp_path, caplog):
    entities = [(LINE, [5], [[1, 4]]), (LINE, [6], [[1, 3]]), (15, [8], [[0]]), *ENTITIES]
    names = [*NAMES, (1, 5, "fault"), (1, 6, "crack"), (0, 8, "well")]
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", entities, names=names))
    assert set(sizes(mesh, "boundaries")) == {"west", "east side"}
    assert sizes(mesh, "interfaces") == approx({"fault": 1})
    assert any("'fault'" in text and "interfaces=" in text for text in caplog.messages)
    assert any("'crack'" in text and "no flow of their own" in text for text in caplog.messages)
    assert describe_mesh(mesh).points == {"well": (0, 0)}
    with pytest.raises(InvalidProblemError, match="interior"):
        boundary_mask(mesh, "fault")


def test_second_order_cells_are_made_straight(tmp_path, caplog):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0, 0], [0.7, 0.7, 0], [0, 0.5, 0]])
    entities = [(8, [1], [[1, 2, 4]]), (9, [1], [range(6)])]
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", entities, points=points))
    assert sizes(mesh, "regions") == approx({"sand": 0.5})
    assert sizes(mesh, "boundaries") == approx({"west": 2**0.5})
    assert "made straight" in caplog.text


@pytest.mark.parametrize("start", range(4))
def test_a_concave_quadrilateral_is_split_along_its_inner_diagonal(tmp_path, start):
    dart = np.array([[0, 0, 0], [4, -1, 0], [3, 0, 0], [4, 1, 0]])
    entities = [(QUADRILATERAL, [1], [np.roll(range(4), start)])]
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", entities, points=dart))
    assert sizes(mesh, "regions") == approx({"sand": 3})


@pytest.mark.parametrize("seed", range(3))
def test_hexahedra_prisms_and_pyramids_are_split_to_conform(tmp_path, caplog, seed):
    random = np.random.default_rng(seed)
    points, cells = hexahedra(3)
    inner = (points > 0) & (points < 1)
    points += inner * random.uniform(-0.05, 0.05, points.shape)
    # The first column becomes prisms, and the last cell six pyramids around its centre.
    prisms = cells[:3, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    faces = [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]]
    pyramids = np.column_stack([cells[-1, faces], np.full(6, len(points))])
    points = np.vstack([points, points[cells[-1]].mean(axis=0)])
    east = cells[-9:, faces[1]]
    entities = [(3, [1], east), (5, [1], cells[3:-1]), (6, [1], prisms), (7, [1], pyramids)]
    order = random.permutation(len(points))
    entities = [(kind, groups, np.argsort(order)[nodes]) for kind, groups, nodes in entities]

    description = describe_mesh(
        read_mesh(write_gmsh(tmp_path / "a.msh", entities, points=points[order], names=[]))
    )
    assert description.domain.count == 23 * 6 + 6 * 3 + 6 * 2
    assert description.domain.size == approx(1)
    # A face cut in two ways would count as boundary.
    assert (description.boundaries[1].size, description.unmarked_boundary.size) == approx((1, 5))
    assert "23 hexahedra are split" in caplog.text


def test_cells_that_touch_without_sharing_nodes_are_reported_and_can_be_joined(tmp_path, caplog):
    cells = [("triangle", np.arange(12).reshape(4, 3))]
    path = write_meshio(tmp_path / "a.vtu", POINTS[TRIANGLES.ravel()], cells)
    assert describe_mesh(read_mesh(path)).unmarked_boundary.count == 12
    assert "merge_points=True" in caplog.text
    assert describe_mesh(read_mesh(path, merge_points=True)).unmarked_boundary.count == 6
    assert "hanging" not in caplog.text


def _blocks(dimension, stretch, shift):
    """One box, beside a row of boxes that are half as wide along each axis of the shared side."""
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
    corners = np.vstack([corners, corners + [0, 0, 1]])[: 2**dimension]
    origins = [[1, y, z] for y in (0, 0.5) for z in (0, 0.5)[: dimension - 1]]
    boxes = [corners, *(corners * [1, 0.5, 0.5] + origin + [0, shift, 0] for origin in origins)]
    points, nodes = np.unique(np.vstack(boxes), axis=0, return_inverse=True)
    kind = "quad" if dimension == 2 else "hexahedron"
    return points * [1, stretch, 1] + [5e5, 6e6, 0], [(kind, nodes.reshape(len(boxes), -1))]


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("stretch", "shift"), [(1, 0), (1000, 0), (1, 0.1)])
def test_hanging_nodes_are_reported(tmp_path, caplog, dimension, stretch, shift):
    read_mesh(write_meshio(tmp_path / "a.vtu", *_blocks(dimension, stretch, shift)))
    assert "the first at (500001, " in caplog.text
    assert "hanging nodes" in caplog.text


def test_a_thin_plate_and_a_sharp_notch_have_no_hanging_nodes(tmp_path, caplog):
    read_mesh(write_meshio(tmp_path / "a.vtu", POINTS * [1, 1e-7, 1], [("triangle", TRIANGLES)]))
    notch = np.array([[0, 0, 0], [1, 0.005, 0], [0, 1, 0], [1, -0.005, 0], [0, -1, 0], [-1, 0, 0]])
    cells = np.array([[0, 1, 2], [0, 2, 5], [0, 5, 4], [0, 4, 3]])
    read_mesh(write_meshio(tmp_path / "b.vtu", notch, [("triangle", cells)]))
    assert "touch" not in caplog.text


@every_gmsh
def test_gmsh_element_data_goes_by_element_number(tmp_path, form):
    entities = [*ENTITIES[:3], (TRIANGLE, [2, 3], TRIANGLES[2:])]
    data = {5: 4.0, 2: 1.0, 4: 3.0}
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", entities, data=data, **form))
    by_x = np.argsort(geometry_of(mesh).centroids[:, 0])
    np.testing.assert_array_equal(cell_array(mesh, "k").dat.data_ro[by_x], [np.nan, 1, 4, 3])


def test_vectors_and_tensors_are_cut_down_to_the_plane_of_a_section(tmp_path):
    data = {"v": [np.tile([1.0, 2, 3], (4, 1))], "t": [np.tile(np.arange(9.0), (4, 1))]}
    path = write_meshio(tmp_path / "a.vtu", POINTS[:, [0, 2, 1]], [("triangle", TRIANGLES)], data)
    mesh = read_mesh(path)
    assert cell_array(mesh, "v").dat.data_ro[0].tolist() == [1, 3]
    assert cell_array(mesh, "t").dat.data_ro[0].tolist() == [[0, 2], [6, 8]]
    with pytest.raises(InvalidProblemError, match="no cell array 'k'. It has 'v', 't'"):
        cell_array(mesh, "k")


def test_any_array_of_whole_numbers_can_give_the_markers(tmp_path):
    data = {"zone": [np.array([0.0, 0, 0, 5])]}
    path = write_meshio(tmp_path / "a.vtu", POINTS, [("triangle", TRIANGLES)], data)
    assert sizes(read_mesh(path), "regions") == {}
    assert sizes(read_mesh(path, marker_array="zone"), "regions") == approx({0: 1.5, 5: 0.5})


def test_a_marker_array_replaces_the_regions_and_keeps_the_boundaries(tmp_path):
    mesh = read_mesh(write_gmsh(tmp_path / "a.msh", data={2: 2, 3: 5}), marker_array="k")
    assert sizes(mesh, "regions") == approx({2: 0.5, 5: 0.5})
    assert sizes(mesh, "boundaries") == approx({"west": 1, "east side": 1})


def test_xdmf_markers_may_come_as_further_grids(tmp_path):
    def grid(kind, cells, rest):
        return f'<Grid><Topology TopologyType="{kind}">{xdmf_item(cells)}</Topology>{rest}</Grid>'

    def tags(values):
        return f'<xi:include/><Attribute Name="f" Center="Cell">{xdmf_item(values)}</Attribute>'

    path = tmp_path / "a.xdmf"
    path.write_text(
        '<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>'
        + grid("Triangle", TRIANGLES, f"<Geometry>{xdmf_item(POINTS, 'Float')}</Geometry>")
        + grid("Triangle", TRIANGLES[::-1], tags([2, 2, 1, 1]))
        + grid("PolyLine", [[0, 3], [2, 5]], tags([1, 2]))
        + "</Domain></Xdmf>"
    )
    check_rectangle(read_mesh(path), named=False)


def test_medit_is_free_in_layout_and_keeps_every_digit(tmp_path):
    path = tmp_path / "a.mesh"
    path.write_text(
        "MeshVersionFormatted\n1\nDimension 2 # xy\nVertices 4\n5000000.125 0 0 5000001.125 0 0\n"
        "5000000.125 1 0 5000000.5 0 0\nRequiredEdges 0 TrianglesP2 1 1 2 3 4 4 4 7\nEnd"
    )
    description = describe_mesh(read_mesh(path))
    assert (description.box[0], description.regions[7].size) == ((5000000.125, 0), 0.5)


# The outward normal of each side, in the order of the Exodus II manual.
SOLIDS = {
    "TETRA4": (
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, -1, 0], [1, 1, 1], [-1, 0, 0], [0, 0, -1]],
    ),
    "WEDGE6": (
        [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))],
        [[0, -1, 0], [1, 1, 0], [-1, 0, 0], [0, 0, -1], [0, 0, 1]],
    ),
    "HEX8": (
        [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))],
        [[0, -1, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, 0, -1], [0, 0, 1]],
    ),
    "SHELL4": (
        [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]],
        [None, None, [0, -1], [1, 0], [0, 1], [-1, 0]],
    ),
}


@pytest.mark.parametrize("kind", SOLIDS)
def test_exodus_side_numbers_pick_the_right_faces(tmp_path, kind):
    points, normals = SOLIDS[kind]
    sides = {side: normal for side, normal in enumerate(normals, start=1) if normal}
    blocks = [(1, "", kind, [range(len(points))])]
    side_sets = [(side, "", [1], [side]) for side in sides]
    mesh = read_mesh(write_exodus(tmp_path / "a.exo", points, blocks, side_sets))
    for side, normal in sides.items():
        found = geometry_of(mesh).boundary.normals[boundary_mask(mesh, side)]
        assert found @ normal == approx(np.linalg.norm(normal))


def test_exodus_in_netcdf4_is_read_with_its_last_time_step(tmp_path):
    variable = [[[0, 0], [1, 2]], [[0, 0], [3, 4]]]
    with (
        netcdf_file(write_exodus(tmp_path / "a.exo", variable=variable), mmap=False) as classic,
        h5py.File(tmp_path / "b.exo", "w") as store,
    ):
        for key, values in classic.variables.items():
            store[key] = values[:]
            store[key].attrs["elem_type"] = np.bytes_("TRI3")
    mesh = read_mesh(tmp_path / "b.exo")
    check_rectangle(mesh, named=True)
    by_x = np.argsort(geometry_of(mesh).centroids[:, 0])
    assert cell_array(mesh, "k").dat.data_ro[by_x].tolist() == [2, 1, 4, 3]


def test_a_netgen_solid_has_the_same_names_from_a_file_as_in_memory(tmp_path):
    from netgen import occ

    box = occ.Box((0, 0, 0), (1, 2, 3)).mat("rock")
    box.faces.Max(occ.Z).name = "top"
    source = occ.OCCGeometry(box).GenerateMesh(maxh=3)
    meshes = [fd.Mesh(source)]
    source.SecondOrder()
    source.Save(str(tmp_path / "a.vol.gz"))
    for mesh in (*meshes, read_mesh(tmp_path / "a.vol.gz")):
        assert sizes(mesh, "regions") == approx({"rock": 6})
        assert sizes(mesh, "boundaries") == approx({"top": 2, "default": 20})


def test_netgen_segments_may_share_a_boundary_condition(tmp_path):
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2, 1), bcs=["wall", "out", "wall", "in"])
    geometry.GenerateMesh(maxh=1).Save(str(tmp_path / "a.vol"))
    assert sizes(read_mesh(tmp_path / "a.vol"), "boundaries") == approx(
        {"wall": 4, "out": 1, "in": 1}
    )
