"""Small meshes and decks, written in each format that firedarcy reads."""

import itertools
import struct

import meshio
import numpy as np
from scipy.io import netcdf_file

from firedarcy import describe_mesh

#: The rectangle (0, 2) x (0, 1): two squares of two triangles each.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], dtype=float)
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
NAMES = [(1, 1, "west"), (1, 2, "east side"), (2, 1, "sand"), (2, 2, "clay")]
LINE, TRIANGLE, QUADRILATERAL = 1, 2, 3
#: Gmsh's element type, the physical groups and the nodes of each entity.
ENTITIES = [
    (LINE, [1], [[0, 3]]),
    (LINE, [2], [[2, 5]]),
    (TRIANGLE, [1], TRIANGLES[:2]),
    (TRIANGLE, [2], TRIANGLES[2:]),
]
_DIMENSIONS = {15: 0, 1: 1, 8: 1, 2: 2, 3: 2, 9: 2, 4: 3, 5: 3, 6: 3, 7: 3}


def sizes(mesh, kind):
    """The size of each of a mesh's regions, boundaries or interfaces."""
    return {key: part.size for key, part in getattr(describe_mesh(mesh), kind).items()}


def write_gmsh(
    path, entities=ENTITIES, *, points=POINTS, names=NAMES, version=2, binary=False, data=None
):
    """Write format 2.2 or 4.1. ``data`` maps the index of an element to its value in array "k"."""

    def row(codes, *values):
        if binary:
            return struct.pack("=" + codes, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    count, number = len(points), itertools.count(10, 3)
    listed, numbers = b"", []
    if version == 2:
        nodes = b"%d\n" % count + b"".join(row("i3d", i + 1, *p) for i, p in enumerate(points))
        total = 0
        for entity, (kind, groups, cells) in enumerate(entities, start=1):
            # This format repeats an element for each of its groups.
            for cell, group in itertools.product(cells, groups or [0]):
                own, total = next(number), total + 1
                numbers += [own] if group == (groups or [0])[-1] else []
                start = (kind, 1, 2, own) if binary else (own, kind, 2)
                values = (*start, group, entity, *np.add(cell, 1))
                listed += row("i" * len(values), *values)
        sections = {"Nodes": nodes, "Elements": b"%d\n" % total + listed}
    else:
        dimensions = [_DIMENSIONS[kind] for kind, *_ in entities]
        table = row("4Q", *np.bincount(dimensions, minlength=4))
        for entity, (kind, groups, cells) in enumerate(entities, start=1):
            table += row(f"i6dQ{len(groups)}iQ", entity, *[0] * 6, len(groups), *groups, 0)
            listed += row("3iQ", _DIMENSIONS[kind], entity, kind, len(cells))
            for cell in cells:
                numbers.append(next(number))
                listed += row("Q" * (1 + len(cell)), numbers[-1], *np.add(cell, 1))
        nodes = row("4Q", 1, count, 1, count) + row("3iQ", dimensions[-1], len(entities), 0, count)
        nodes += b"".join(row("Q", i + 1) for i in range(count))
        nodes += b"".join(row("3d", *point) for point in points)
        header = row("4Q", len(entities), len(numbers), numbers[0], numbers[-1])
        sections = {"Entities": table, "Nodes": nodes, "Elements": header + listed}

    if data:
        values = b"".join(row("id", numbers[index], value) for index, value in data.items())
        sections["ElementData"] = b'1\n"k"\n1\n0.0\n3\n0\n1\n%d\n' % len(data) + values
    form = f"{'2.2' if version == 2 else '4.1'} {int(binary)} 8\n".encode()
    lines = "".join(f'{dimension} {marker} "{name}"\n' for dimension, marker, name in names)
    sections = {
        "MeshFormat": form + (row("i", 1) if binary else b""),
        "PhysicalNames": f"{len(names)}\n{lines}".encode(),
        **sections,
    }
    path.write_bytes(
        b"".join(
            b"$%s\n%s%s$End%s\n" % (name.encode(), body, b"\n" * binary, name.encode())
            for name, body in sections.items()
        )
    )
    return path


def write_meshio(path, points=POINTS, cells=None, data=None, **options):
    """Write the rectangle, or other cells, in the format that the suffix stands for."""
    if cells is None:
        cells = [("line", np.array([[0, 3], [2, 5]])), ("triangle", TRIANGLES)]
        name = "medit:ref" if "mesh" in path.suffix else "MaterialIDs"
        data = {name: [np.array([1, 2]), np.array([1, 1, 2, 2])]}
    meshio.write(path, meshio.Mesh(points, cells, cell_data=data), **options)
    return path


def xdmf_item(values, kind="Int"):
    """An inline array."""
    values = np.asarray(values)
    shape, text = (" ".join(map(str, row)) for row in (values.shape, values.ravel()))
    return f'<DataItem Dimensions="{shape}" DataType="{kind}">{text}</DataItem>'


def write_xdmf(path, grids):
    """Write the content of a domain."""
    start = '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude" Version="3.0">'
    path.write_text(f"{start}<Domain>{grids}</Domain></Xdmf>")
    return path


#: The rectangle's points and triangles.
XDMF_MESH = (
    f"<Geometry>{xdmf_item(POINTS, 'Float')}</Geometry>"
    f'<Topology Type="Triangle">{xdmf_item(TRIANGLES)}</Topology>'
)


def write_exodus(path, points=POINTS[:, :2], blocks=None, side_sets=None, variable=None, **more):
    """Blocks are (marker, name, type, nodes); side sets are (marker, name, elements, sides)."""
    if blocks is None:
        blocks = [(1, "sand", "TRI3", TRIANGLES[:2]), (2, "clay", "TRI3", TRIANGLES[2:])]
        side_sets = [(1, "west", [2], [3]), (2, "east side", [3], [2])]
    with netcdf_file(path, "w") as file:

        def add(key, values, code):
            values = np.asarray(values)
            axes = [f"{key}_{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(key, code, axes)[:] = values
            return file.variables[key]

        def add_names(key, names):
            add(key, np.array(names, dtype="S32").view("S1").reshape(-1, 32), "c")

        add("coord", np.transpose(points), "d")
        for kind, sets in (("eb", blocks), ("ss", side_sets)):
            if sets:
                add(f"{kind}_prop1", [marker for marker, *_ in sets], "i")
                add_names(f"{kind}_names", [name for _, name, *_ in sets])
        for index, (*_, kind, nodes) in enumerate(blocks, start=1):
            add(f"connect{index}", np.add(nodes, 1), "i").elem_type = kind
        for index, (*_, members, sides) in enumerate(side_sets or [], start=1):
            add(f"elem_ss{index}", members, "i")
            add(f"side_ss{index}", sides, "i")
        for key, values in more.items():
            add_names(key, values) if "name" in key else add(key, values, "i")
        if variable:
            add_names("name_elem_var", ["k"])
            for index, steps in enumerate(variable, start=1):
                add(f"vals_elem_var1eb{index}", steps, "d")
    return path


def netgen_rectangle():
    """The rectangle as a Netgen mesh."""
    from netgen import occ

    sand, clay = (occ.MoveTo(x, 0).Rectangle(1, 1).Face() for x in (0, 1))
    sand.name, clay.name = "sand", "clay"
    sand.edges.Min(occ.X).name, clay.edges.Max(occ.X).name = "west", "east side"
    return occ.OCCGeometry(occ.Glue([sand, clay]), dim=2).GenerateMesh(maxh=1)


def write_netgen(path):
    """Write the rectangle with Netgen itself."""
    netgen_rectangle().Save(str(path))
    return path


#: The rectangle, with markers 1 and 2 on its squares and on its ends, by the name of the file.
WRITERS = {
    "text2.msh": write_gmsh,
    "binary2.msh": lambda path: write_gmsh(path, binary=True),
    "text4.msh": lambda path: write_gmsh(path, version=4),
    "binary4.msh": lambda path: write_gmsh(path, version=4, binary=True),
    "text.vtu": lambda path: write_meshio(path, binary=False),
    "binary.vtu": write_meshio,
    "text.xdmf": lambda path: write_meshio(path, data_format="XML"),
    "binary.xdmf": write_meshio,
    "text.mesh": write_meshio,
    "binary.meshb": write_meshio,
    "binary.exo": write_exodus,
    "text.vol": write_netgen,
}


def hexahedra(n):
    """The points and the cells of the unit cube in n x n x n hexahedra."""
    axis = np.linspace(0, 1, n + 1)
    points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)
    numbers = np.arange(len(points)).reshape(n + 1, n + 1, n + 1)
    corners = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    return points, np.stack(
        [numbers[i : i + n, j : j + n, k : k + n].ravel() for i, j, k in corners], 1
    )


#: Two layers of 3 x 1 cells, 100 x 50 and 10 and 30 thick, with the top at depth 1000.
BLOCKS = "DX\n6*100 /\nDY\n6*50 /\nDZ\n3*10 3*30 /\nTOPS\n3*1000 /\n"
ROCK = "PORO\n6*0.25 /\nPERMX\n1 2 3 4 5 6 /\n"


def write_deck(path, grid=BLOCKS + ROCK, *, header="DIMENS\n3 1 2 /\n", end="PROPS\n"):
    """Write a deck around a grid section."""
    path.write_text(f"RUNSPEC\n{header}GRID\n{grid}{end}")
    return path
