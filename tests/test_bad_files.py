"""A file that cannot be used gives one error, which names it and the cause."""

import re
import struct

import numpy as np
import pytest

from firedarcy import InvalidFileError, read_mesh
from firedarcy.io.isolated import run_worker
from tests.mesh_files import (
    ENTITIES,
    POINTS,
    TRIANGLE,
    TRIANGLES,
    WRITERS,
    write_gmsh,
    write_meshio,
    write_netgen,
)


def check_refused(path, cause, **options):
    with pytest.raises(InvalidFileError, match=cause) as caught:
        read_mesh(path, **options)
    assert str(caught.value).startswith(f"Cannot read {path}: ")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    check_refused(tmp_path / "a.msh", "no such file")
    check_refused(tmp_path, "it is a folder")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b" \r\n", "empty"),
        (bytes(range(256)), "not a Gmsh, VTU"),
        (b"<!DOCTYPE html><html>404</html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"RUNSPEC\nDIMENS\n1 1 1 /\n", "read_eclipse"),
        (b"PROBLEM: \nCLASS (v.8)\nDIMENS\n 8 2 6\n", "FEFLOW"),
        (b"DIMENS\n 8 2 6\nCOORD\n", "not a Gmsh, VTU"),
        (b"# by FloPy\nBEGIN options\n", "read_modflow"),
        (b"NCOLS 20\n", "a raster"),
        (b"Point(1) = {0, 0, 0};\n", "yet to be meshed"),
        (b"$MeshFormat\n4 0 8\n$EndMeshFormat\n", "format 4. Save it"),
        (b'<VTKFile type="ImageData"></VTKFile>', "ImageData"),
    ],
)
def test_a_file_of_another_kind_is_named_for_what_it_is(tmp_path, content, cause):
    (tmp_path / "a.msh").write_bytes(content)
    check_refused(tmp_path / "a.msh", cause)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_refused(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    content = path.read_bytes().rstrip(b"\n")
    end = content.index(b"endmesh") + 7 if name.endswith(".vol") else len(content)
    # The last word of a binary Medit file is a pointer to nothing.
    end -= 8 * name.endswith(".meshb")
    for size in np.linspace(0, end - 1, 60).astype(int):
        path.write_bytes(content[:size])
        check_refused(path, None)


def test_xdmf_without_its_data_file_names_that_file(tmp_path):
    path = write_meshio(tmp_path / "a.xdmf")
    path.with_suffix(".h5").unlink()
    check_refused(path, r"a\.h5, but there is no such file")


HUGE = 2_000_000_000


@pytest.mark.parametrize(
    ("name", "pattern", "claim"),
    [
        ("text2.msh", rb"(\$Nodes\n)6", b"%d" % HUGE),
        ("binary2.msh", rb"(\$Elements\n)6", b"%d" % HUGE),
        ("text2.msh", rb"(\n)6(?= 2.0 1.0)", b"%d" % HUGE),
        ("text4.msh", rb"(\$Elements\n4 )6", b"%d" % HUGE),
        ("binary4.msh", rb"(?s)(\$Nodes\n.{8}).{8}", struct.pack("Q", HUGE)),
        ("binary.vtu", rb'(NumberOfCells=")6', b"%d" % HUGE),
        ("text.xdmf", rb'(Dimensions=")6(?= 3)', b"%d" % HUGE),
        ("text.mesh", rb"(Triangles\n)4", b"%d" % HUGE),
        ("text.vol", rb"(\npoints\n)\d+", b"%d" % HUGE),
    ],
)
def test_a_header_above_the_limit_is_refused(tmp_path, name, pattern, claim):
    path = WRITERS[name](tmp_path / name)
    path.write_bytes(re.sub(pattern, lambda match: match[1] + claim, path.read_bytes(), count=1))
    check_refused(path, "2,000,000,000.*limit is 100,000,000")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("$Nodes\n6", "$Nodes\n5", "claims 5 nodes but has 6"),
        ("2 1.0 0.0", "2 1,0 0,0", "decimal points.*2 1,0 0,0"),
        ("2 1.0 0.0", "1 1.0 0.0", "same number"),
        ("1 0.0 0.0", "0 0.0 0.0", "numbered from 1"),
        ("2 1.0 0.0", "2 1e999 0.0", "not finite"),
        ("1 3 1 2 5", "1 3 2 5", "too few or too many nodes"),
        ("1 3 1 2 5", "1 3 1 2 0", "nodes that it does not hold"),
        ("1 3 1 2 5", "1 3 1 2 9", "nodes that it does not hold"),
    ],
)
def test_a_damaged_line_is_never_read_as_something_else(tmp_path, old, new, cause):
    path = write_gmsh(tmp_path / "a.msh")
    path.write_text(path.read_text().replace(old, new))
    check_refused(path, cause)


@pytest.mark.parametrize(
    ("vertex", "place", "cause"),
    [
        (3, (0.5, 0.5, 0), r"zero area \(1 in all, the first at \(0.5, 0.5\)"),
        (3, (0.9, 0.1, 0), "overlap or are inside out"),
        (5, (2, 1, 0.3), "surface in space"),
    ],
)
def test_cells_that_make_no_domain_are_refused(tmp_path, vertex, place, cause):
    points = POINTS.copy()
    points[vertex] = place
    check_refused(write_gmsh(tmp_path / "a.msh", points=points), cause)


def test_a_mesh_of_only_its_boundary_is_refused(tmp_path):
    check_refused(write_gmsh(tmp_path / "a.msh", ENTITIES[:2]), "put the domain in a group")


def test_vtu_cells_are_never_dropped_silently(tmp_path):
    path = write_meshio(tmp_path / "a.vtu", binary=False)
    text = path.read_text()
    path.write_text(re.sub(r'(Name="types".*?)5', r"\g<1>41", text, count=1, flags=re.S))
    check_refused(path, "1 cells of VTK's type 41")
    path.write_text(re.sub(r"<Piece.*</Piece>", r"\g<0>\g<0>", text, flags=re.S))
    check_refused(path, "2 pieces")


@pytest.mark.parametrize("array", ["Points", "connectivity", "MaterialIDs"])
def test_a_vtu_array_that_lacks_a_value_is_refused(tmp_path, array):
    path = write_meshio(tmp_path / "a.vtu", binary=False)
    path.write_text(re.sub(rf'(Name="{array}"[^>]*>\s*)\S+', r"\1", path.read_text()))
    check_refused(path, "VTK cannot read it")


def test_a_marker_array_must_exist_and_be_whole(tmp_path):
    path = write_gmsh(tmp_path / "a.msh", [(TRIANGLE, [1], TRIANGLES)], data={0: 0.5})
    check_refused(path, "no cell array 'zone'. Its cell arrays: 'k'", marker_array="zone")
    check_refused(path, "not one whole number", marker_array="k")


def test_a_file_that_stops_netgen_does_not_stop_python(tmp_path):
    path = write_netgen(tmp_path / "a.vol")
    pattern = r"(surfaceelements\w*\n\d+\n(?:\s+\d+){5})\s+\d+"
    path.write_text(re.sub(pattern, r"\1 1900000000", path.read_text(), count=1))
    check_refused(path, "stopped the parser|Netgen refuses|does not hold|ran out of memory")


def test_a_parser_that_overruns_its_time_is_stopped(tmp_path):
    with pytest.raises(InvalidFileError, match="did not finish"):
        run_worker("load_netgen", write_netgen(tmp_path / "a.vol"), seconds=0)
