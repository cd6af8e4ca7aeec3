"""Whatever a mesh file holds is read, or is harmless, or is named in a notice or a refusal."""

import struct

import h5py
import numpy as np
import pytest
from pytest import approx

from firedarcy import InvalidFileError, cell_array, describe_mesh, read_mesh
from firedarcy.mesh import geometry_of
from firedarcy.mesh.names import boundary_mask
from tests.mesh_files import (
    ENTITIES,
    LINE,
    NAMES,
    POINTS,
    TRIANGLES,
    WRITERS,
    XDMF_MESH,
    hexahedra,
    sizes,
    write_exodus,
    write_gmsh,
    write_meshio,
    write_xdmf,
    xdmf_item,
)

DATA = '1\n"k"\n1\n0\n3\n0\n1\n1\n'


@pytest.mark.parametrize(
    ("name", "end", "addition", "notice"),
    [
        ("text2.msh", "", "$Periodic\n1\n1 2 1\n2\n3 1\n6 4\n$EndPeriodic\n", "periodic links"),
        ("text2.msh", "", "$Periodic\n0\n$EndPeriodic\n", None),
        ("text4.msh", "", "$Wells\n1\n$EndWells\n", "$Wells"),
        ("text4.msh", "", f"$ElementNodeData\n{DATA}16 3 1 1 1\n$EndElementNodeData\n", "'k'"),
        (
            "text4.msh",
            "",
            f"$ElementData\n{DATA}10 0.1\n$EndElementData\n",
            "any cell are left out: 'k'",
        ),
        ("text4.msh", "", f"$NodeData\n{DATA}1 0.1\n$EndNodeData\n", None),
        ("text4.msh", "", "$Comments\nfrom <VTKFile>\n$EndComments\n", None),
        ("text.mesh", "End", "PeriodicEdges\n1\n1 2\n", "periodic links"),
        ("text.mesh", "End", "SolAtTriangles\n4 1 1\n1 2 3 4\n", "SolAtTriangles"),
        ("text.mesh", "End", "Corners\n1\n1\nRequiredEdges\n1\n1\n", None),
        ("text.vol", "endmesh", "wells\n0\n", "wells"),
        ("text.xdmf", "</Grid>", f'<Set Name="lens">{xdmf_item([0])}</Set>', "'lens'"),
        ("text.xdmf", "</Grid>", '<Attribute Name="skin" Center="Face"/>', "'skin'"),
        ("text.xdmf", "</Grid>", "<Map/>", "<Map>"),
        ("text.xdmf", "</Grid>", '<include xpointer="element(/1/9)"/>', "element(/1/9)"),
        ("text.xdmf", "</Grid>", '<Attribute Name="head"/><Information/>', None),
    ],
)
def test_a_section_that_is_not_read_is_named_unless_harmless(
    tmp_path, caplog, name, end, addition, notice
):
    path = WRITERS[name](tmp_path / name)
    before, _, after = path.read_text().rpartition(end) if end else (path.read_text(), "", "")
    path.write_text(before + addition + end + after)
    assert describe_mesh(read_mesh(path)).domain.size == approx(2)
    notices = [text for text in caplog.messages if "left out" in text]
    assert [notice in text for text in notices] == ([True] if notice else [])


@pytest.mark.parametrize(("code", "notice"), [(83, "periodic links"), (190, "number 190")])
def test_a_section_of_binary_medit_that_is_not_read_is_named(tmp_path, caplog, code, notice):
    content = struct.pack("<2i", 1, 2)
    for keyword, body in (
        (3, struct.pack("<i", 2)),
        (4, struct.pack("<i" + "ddi" * 3, 3, 0, 0, 0, 2, 0, 0, 0, 1, 0)),
        (24, struct.pack("<8i", 1, 1, 2, 3, 1, 1, 1, 7)),
        (code, struct.pack("<3i", 1, 1, 2)),
        (54, b""),
    ):
        content += struct.pack("<2i", keyword, len(content) + 8 + len(body)) + body
    (tmp_path / "a.meshb").write_bytes(content)
    assert sizes(read_mesh(tmp_path / "a.meshb"), "regions") == approx({7: 1})
    assert notice in caplog.text


def test_exodus_names_its_other_sets_and_keeps_unnamed_attributes(tmp_path, caplog):
    more = {"node_ns1": [1, 4], "ns_names": ["lake"], "elem_els1": [1], "n_comm_nids": [2]}
    mesh = read_mesh(write_exodus(tmp_path / "a.exo", attrib1=[[5], [5]], **more))
    for notice in ("node sets are left out: 'lake'", "element sets are left out: 1", "n_comm_nids"):
        assert notice in caplog.text
    left = geometry_of(mesh).centroids[:, 0] < 1
    assert cell_array(mesh, "attribute 1").dat.data_ro[left].tolist() == [5, 5]


def test_cells_that_cannot_be_read_are_refused_by_name(tmp_path):
    medit = write_meshio(tmp_path / "a.mesh")
    medit.write_text(medit.read_text().replace("End", "Polygons\n1\n1 2 3\nEnd"))
    mixed = (
        XDMF_MESH.split("<Topology")[0]
        + f'<Topology Type="Mixed">{xdmf_item([4, 0, 1, 4, 16, 1, 3])}</Topology>'
    )
    for path, cause in (
        (write_exodus(tmp_path / "a.exo", facconn3=[1, 2, 3, 4], ebepecnt3=[4]), "NFACED"),
        (medit, "Polygons"),
        (write_xdmf(tmp_path / "a.xdmf", f"<Grid>{mixed}</Grid>"), "polyhedra"),
    ):
        with pytest.raises(InvalidFileError, match=cause):
            read_mesh(path)


def test_elements_without_markers_that_are_no_facets_are_reported(tmp_path, caplog):
    cells = [("vertex", [[0]]), ("line", [[1, 3]]), ("triangle", TRIANGLES)]
    read_mesh(write_meshio(tmp_path / "a.vtu", POINTS, cells))
    assert "unmarked (1)" in caplog.text
    assert "1 points are left out" in caplog.text


@pytest.mark.parametrize("data", [None, {"MaterialIDs": [[0], [1, 1, 2, 2]]}])
def test_a_fracture_with_no_marker_or_marker_zero_is_reported(tmp_path, caplog, data):
    cells = [("line", [[1, 4]]), ("triangle", TRIANGLES)]
    assert not sizes(
        read_mesh(write_meshio(tmp_path / "a.xdmf", POINTS, cells, data)), "interfaces"
    )
    assert "1 facets inside the domain have marker 0 or none" in caplog.text


def test_a_meshers_seams_and_a_list_of_all_facets_give_no_notice(tmp_path, caplog):
    read_mesh(write_gmsh(tmp_path / "a.msh", [(LINE, [], [[1, 4]]), *ENTITIES]))
    cells = [("line", [[0, 4], [1, 4], [1, 5]]), ("triangle", TRIANGLES)]
    read_mesh(write_meshio(tmp_path / "a.xdmf", POINTS, cells, {"regions": [[0] * 3, [1] * 4]}))
    assert not caplog.messages


def test_an_interface_keeps_its_name_whatever_its_number(tmp_path):
    entities, names = [(LINE, [0], [[1, 4]]), *ENTITIES], [(1, 0, "wall"), *NAMES]
    blocks = [(2, "sand", "TRI3", TRIANGLES), (1, "wall", "BAR2", [[1, 4]])]
    for path in (
        write_gmsh(tmp_path / "a.msh", entities, names=names),
        write_exodus(tmp_path / "a.exo", blocks=blocks, side_sets=[(1, "west", [2], [3])]),
    ):
        mesh = read_mesh(path)
        assert sizes(mesh, "interfaces") == approx({"wall": 1})
        assert sizes(mesh, "boundaries")["west"] == approx(1)


def test_a_name_for_one_point_keeps_its_place(tmp_path, caplog):
    entities = [(15, [1], [[4]]), (15, [2], [[0], [2]]), *ENTITIES]
    names = [(0, 1, "town"), (0, 2, "corners"), *NAMES]
    path = write_gmsh(tmp_path / "a.msh", entities, points=POINTS[:, [0, 2, 1]], names=names)
    spring = write_meshio(tmp_path / "spring.xdmf", [[2.0, 0, 1]], [("vertex", [[0]])])
    assert describe_mesh(read_mesh(path, parts=spring)).points == {"town": (1, 1), "spring": (2, 1)}
    assert "2 points are left out, and carry no flow of their own: 'corners'." in caplog.text


def test_a_marker_array_on_some_facets_leaves_the_others_their_names(tmp_path):
    entities, names = [(LINE, [5], [[1, 4]]), *ENTITIES], [(1, 5, "wall"), *NAMES]
    path = write_gmsh(tmp_path / "a.msh", entities, names=names, data={1: 9, 3: 1})
    mesh = read_mesh(path, marker_array="k")
    assert sizes(mesh, "interfaces") == approx({"wall": 1})
    assert sizes(mesh, "boundaries") == approx({9: 1, "east side": 1})


def test_gmsh_nodes_may_have_any_numbers_in_any_order(tmp_path):
    (tmp_path / "a.msh").write_text(
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 5 99999999\n2 1 1 3\n70\n99999999\n5\n"
        "0 0 0 .1 .2\n4 0 0 .3 .4\n0 1 0 .5 .6\n$EndNodes\n"
        "$Elements\n1 1 1 1\n2 1 2 1\n1 5 70 99999999\n$EndElements\n"
    )
    assert describe_mesh(read_mesh(tmp_path / "a.msh")).box == ((0, 0), (4, 1))


def attribute(name, item):
    return f'<Attribute Name="{name}" Center="Cell">{item}</Attribute>'


def series(*steps):
    grids = "".join(
        f'<Grid Name="step"><Time Value="{t}"/>{step}</Grid>' for t, step in enumerate(steps)
    )
    return f'<Grid Name="run" GridType="Collection" CollectionType="Temporal">{grids}</Grid>'


def test_xdmf_of_opengeosys_gives_the_last_step_with_the_first_ones_materials(tmp_path, caplog):
    with h5py.File(tmp_path / "a.h5", "w") as store:
        store["meshes/a/geometry"] = POINTS[None]
        store["meshes/a/topology"] = [[5, 0, 1, 4, 3, 4, 1, 2, 5, 2, 2, 2, 5, 4, 1, 5, 4]]
        store["meshes/a/k"] = [[0.0, 0, 0, 0], [1, 2, 9, 3]]

    def stored(key, shape, part):
        return f'<DataItem Dimensions="{shape}" Format="HDF">a.h5:/meshes/a/{key}|{part}</DataItem>'

    first = (
        '<Geometry Origin="" Type="XYZ">'
        f"{stored('geometry', '6 3', '0 0 0:1 1 1:1 6 3:1 6 3')}</Geometry>"
        f'<Topology Type="Mixed">{stored("topology", 17, "0 0:1 1:1 17:1 17")}</Topology>'
        + attribute("MaterialIDs", xdmf_item([1, 2, 4, 2]))
        + attribute("early", xdmf_item([0, 0, 0, 0]))
    )
    last = "".join(f'<xi:include xpointer="element(/1/1/1/1/{n})"/>' for n in (2, 3, 4))
    last += attribute("k", stored("k", 4, "1 0:1 1:1 4:2 4"))
    mesh = read_mesh(write_xdmf(tmp_path / "a.xdmf", series(first, last)))
    assert sizes(mesh, "regions") == approx({1: 1, 2: 1})
    assert sizes(mesh, "boundaries") == approx({4: 1})
    by_x = np.argsort(geometry_of(mesh).centroids[:, 0])
    assert cell_array(mesh, "k").dat.data_ro[by_x].tolist() == [1, 1, 3, 2]
    assert "the last time step lacks are left out: 'early'." in caplog.text


def test_xdmf_arrays_may_be_slabs_references_raw_files_or_included(tmp_path, caplog):
    with h5py.File(tmp_path / "a.h5", "w") as store:
        store["all"] = [[0, 9, 0, 9, 0, 9, 0, 9], [1, 9, 1, 9, 2, 9, 2, 9]]
    (tmp_path / "raw.bin").write_bytes(b"skip" + np.array([1, 1, 2, 2], ">f8").tobytes())
    (tmp_path / "more.xml").write_text(attribute("included", xdmf_item([1, 1, 2, 2])))
    whole = '<DataItem Dimensions="2 8" Format="HDF">a.h5:/all</DataItem>'
    slab, layout = xdmf_item([[1, 0], [1, 2], [1, 4]]), 'Precision="8" Endian="Big" Seek="4"'
    items = {
        "slab": f'<DataItem ItemType="HyperSlab">{slab}{whole}</DataItem>',
        "raw": f'<DataItem Dimensions="4" Format="Binary" {layout}>raw.bin</DataItem>',
        "again": '<DataItem Reference="XML">//Attribute[@Name="raw"]/DataItem</DataItem>',
    }
    pointer = "xpointer(//Grid[@Name='run']/Grid[1]/*[self::Topology or self::Geometry])"
    last = f'<xi:include xpointer="{pointer}"/><xi:include href="more.xml"/>'
    last += "".join(attribute(*item) for item in items.items())
    mesh = read_mesh(write_xdmf(tmp_path / "a.xdmf", series(XDMF_MESH, last)))
    for name in (*items, "included"):
        expected = np.ceil(geometry_of(mesh).centroids[:, 0])
        assert cell_array(mesh, name).dat.data_ro.tolist() == expected.tolist()
    assert not caplog.text


def test_parts_in_files_of_their_own_become_boundaries_interfaces_and_regions(tmp_path):
    points, cells = hexahedra(2)
    points = points * [2000, 1000, 10] + [5e5, 6e6, 0]
    domain = write_meshio(tmp_path / "a.xdmf", points, [("hexahedron", cells)], {"k": [np.ones(8)]})

    def part(name, kind, nodes, shift=0):
        used, local = np.unique(nodes, return_inverse=True)
        return write_meshio(
            tmp_path / name, points[used] + shift, [(kind, local.reshape(nodes.shape))]
        )

    west, wall = (
        part(name, "quad", cells[rows][:, [0, 3, 7, 4]])
        for name, rows in (("west.vtu", slice(4)), ("b.mesh", slice(4, 8)))
    )
    lens = part("lens.xdmf", "hexahedron", cells[:1])
    mesh = read_mesh(domain, parts=[west, lens])
    assert sizes(mesh, "boundaries") == approx({"west": 1e4})
    assert geometry_of(mesh).boundary.midpoints[boundary_mask(mesh, "west"), 0] == approx(5e5)
    assert sizes(mesh, "regions") == approx({"lens": 2.5e6})
    assert sizes(read_mesh(domain, parts={"wall": wall}), "interfaces") == approx({"wall": 1e4})
    with pytest.raises(InvalidFileError, match=r"c\.mesh: its node at .* is no node of the mesh"):
        read_mesh(domain, parts=[part("c.mesh", "quad", cells[:1, :4], shift=1)])
    with pytest.raises(InvalidFileError, match=r"parts=\["):
        read_mesh(part("d.mesh", "line", cells[:1, :2]))
