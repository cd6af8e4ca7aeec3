"""A small file takes little memory, whatever it claims, and one past a limit is refused."""

import gzip
import re
import tracemalloc

import h5py
import numpy as np
import pytest

from firedarcy import InvalidFileError, read_mesh
from firedarcy.io.meshes import overlaps
from firedarcy.support import reading
from tests.mesh_files import (
    TRIANGLE,
    TRIANGLES,
    XDMF_MESH,
    hexahedra,
    write_gmsh,
    write_meshio,
    write_netgen,
    write_xdmf,
)

MANY = 90_000_000  # below the limit on counts


def changed(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text(), count=1)
    assert count == 1
    path.write_text(text)
    return path


def sparse_file(path, start, size):
    with path.open("wb") as stream:
        stream.write(start)
        stream.truncate(size)
    return path


def too_large(folder):
    return sparse_file(folder / "a.msh", b"$MeshFormat\n", 17 * 2**30)


def large_and_no_mesh(folder):
    return sparse_file(folder / "a.msh", b"some other program's data", 15 * 2**30)


def packed_spaces(folder):
    start = gzip.compress(write_gmsh(folder / "a.msh").read_bytes())
    (folder / "a.gz").write_bytes(start + gzip.compress(b" " * 2**23) * 200)
    return folder / "a.gz"


def node_number(folder):
    path = write_gmsh(folder / "a.msh", version=4)
    return changed(path, r"\n6\n(?=0.0 0.0 0.0)", "\n100000001\n")


def block_of_nodes(folder):
    return changed(write_gmsh(folder / "a.msh", version=4), r"\n2 4 0 6\n", f"\n2 4 0 {MANY}\n")


def physical_groups(folder):
    entities = [(TRIANGLE, range(1, 5000), np.tile(TRIANGLES, (1000, 1)))]
    return write_gmsh(folder / "a.msh", entities, version=4)


def sparse_arrays(folder):
    path = write_gmsh(folder / "a.msh", [(TRIANGLE, [1], np.tile(TRIANGLES, (2000, 1)))])
    section = '$ElementData\n1\n"k{}"\n0\n3\n0\n9\n1\n10' + " 1" * 9 + "\n$EndElementData\n"
    path.write_text(path.read_text() + "".join(map(section.format, range(1000))))
    return path


def vtu_points(folder):
    path = write_meshio(folder / "a.vtu", binary=False)
    return changed(path, 'NumberOfPoints="6"', f'NumberOfPoints="{MANY}"')


def vtu_components(folder):
    path = write_meshio(folder / "a.vtu", binary=False)
    return changed(path, 'Name="MaterialIDs"', f'Name="k" NumberOfComponents="{MANY}"')


def unwritten_dataset(folder):
    with h5py.File(folder / "a.h5", "w") as store:
        store.create_dataset("k", (MANY, 3), float, chunks=True)
    item = f'<DataItem Dimensions="{MANY} 3" Format="HDF">a.h5:/k</DataItem>'
    array = f'<Attribute Name="k" Center="Cell">{item}</Attribute>'
    return write_xdmf(folder / "a.xdmf", f"<Grid>{XDMF_MESH}{array}</Grid>")


def circular_include(folder):
    include = '<xi:include xpointer="element(/1/1/1)"/>'
    return write_xdmf(folder / "a.xdmf", f"<Grid>{include}{include}</Grid>")


def unwritten_exodus(folder):
    with h5py.File(folder / "a.exo", "w") as store:
        store["eb_prop1"] = [1]
        store.create_dataset("coord", (3, MANY), float, chunks=True)
    return folder / "a.exo"


def netgen_material(folder):
    return changed(write_netgen(folder / "a.vol"), r"\n2\s+clay", "\n2000000000 clay")


CAUSES = {
    too_large: "limit of 16 GiB",
    large_and_no_mesh: "not a Gmsh",
    packed_spaces: "unpacked content .* limit is 500 times",
    node_number: "100,000,001 as a node's number",
    block_of_nodes: "holds less than it claims",
    physical_groups: "physical groups .* limit is 500 times",
    sparse_arrays: "array 'k.* limit is 500 times",
    vtu_points: "90,000,000 points .* limit is 500 times",
    vtu_components: "90,000,000 components .* limit is 500 times",
    unwritten_dataset: "dataset /k .* limit is 500 times",
    circular_include: "circle",
    unwritten_exodus: "variable coord .* limit is 500 times",
    netgen_material: r"limit for a file of its size is 1\.1 GiB",
}


@pytest.mark.parametrize("write", CAUSES, ids=lambda write: write.__name__)
def test_a_file_past_a_limit_is_refused_in_little_memory(tmp_path, write):
    path = write(tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(InvalidFileError, match=CAUSES[write]):
            read_mesh(path)
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()
        path.unlink()


def test_cells_are_counted_as_they_will_be_split(tmp_path, monkeypatch):
    points, cells = hexahedra(3)
    path = write_gmsh(tmp_path / "a.msh", [(5, [1], cells)], points=points)
    monkeypatch.setattr(reading, "MOST_ITEMS", 161)
    with pytest.raises(InvalidFileError, match="162 cells after splitting"):
        read_mesh(path)


def test_a_heap_of_cells_is_refused_without_trying_all_pairs(tmp_path, monkeypatch):
    points, tried = np.random.default_rng(0).random((9000, 2)), []
    path = write_meshio(
        tmp_path / "a.meshb", points, [("triangle", np.arange(9000).reshape(-1, 3))]
    )

    def counted(*boxes, original=overlaps.box_pairs, **options):
        for pairs in original(*boxes, **options):
            tried.append(len(pairs[0]))
            yield pairs

    monkeypatch.setattr(overlaps, "box_pairs", counted)
    with pytest.raises(InvalidFileError, match="bodies overlap"):
        read_mesh(path)
    assert sum(tried) < 9000**2 / 100


def test_many_cells_that_touch_in_one_point_take_little_memory(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.column_stack([np.arange(2000).reshape(-1, 2), np.full(1000, 2000)])
    path = write_meshio(tmp_path / "a.meshb", points, [("triangle", cells)])
    tracemalloc.start()
    try:
        assert read_mesh(path).num_cells() == 1000
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()
