"""XDMF, with its data inline or in other files, and markers in a cell array or in further grids."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from firedarcy.io.meshes import elements as shapes
from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats.cells import Cells, Lists
from firedarcy.io.meshes.formats.common import NO_MARKERS, leave_out, mark_by_custom, record_starts
from firedarcy.io.meshes.formats.xdmf_items import Document, setting
from firedarcy.mesh.arrays import split_by
from firedarcy.support.errors import InvalidFileError

#: By the first letters of a topology's type.
_SHAPES = {
    "edge": shapes.LINE,
    "tri": shapes.TRIANGLE,
    "qua": shapes.QUADRILATERAL,
    "tet": shapes.TETRAHEDRON,
    "pyr": shapes.PYRAMID,
    "wed": shapes.PRISM,
    "hex": shapes.HEXAHEDRON,
}
_CHAINS = {"polyvertex": shapes.POINT, "polyline": shapes.LINE}
#: The types in a mixed topology. The first three are followed by their number of nodes.
_MIXED = {
    **{1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri_3", 5: "quad_4", 6: "tet_4"},
    **{7: "pyramid_5", 8: "wedge_6", 9: "hex_8", 11: "tri_6", 34: "edge_3", 35: "quad_9"},
    **{36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid_13", 40: "wedge_15", 41: "wedge_18"},
    **{48: "hex_20", 49: "hex_24", 50: "hex_27", 51: "hex_64", 52: "hex_125"},
}
_POLYHEDRON = 16
#: What a grid holds that is read, or that says nothing about its cells.
_KNOWN = {"Topology", "Geometry", "Attribute", "Set", "Time", "Information", "DataItem"}


def read(path: Path, content: bytes) -> Elements:
    """Read the grids of a file, which share their points. Of a time series, take the last step."""
    document = Document(path, content)
    domains = [child for child in document.children(document.root) if child.tag == "Domain"]
    earlier: list[Element] = []
    grids = [grid for domain in domains for grid in _grids(document, domain, earlier)]
    parts, contents = [], [document.children(grid) for grid in grids]
    for number, children in enumerate(contents):
        own = {child.tag: child for child in reversed(children)}
        # A grid without its own topology or geometry has that of the mesh.
        topology, geometry = (
            own.get(tag, document.root.find(f".//Grid/{tag}")) for tag in ("Topology", "Geometry")
        )
        if topology is None or geometry is None:
            raise InvalidFileError("it has a grid without a topology or a geometry.")
        lists = _lists(document, topology)
        cells = _cells(_points(document, geometry), *lists)
        parts.append(cells.elements(_cell_arrays(document, children, len(lists[0].sizes))))
        mark_by_custom(
            parts[-1], any_name=number > 0 and grids[number].find("Topology") is not None
        )
    if not parts:
        raise InvalidFileError("it has no grid.")
    whole = _joined(parts, document)
    _report([child for children in contents for child in children], earlier, whole)
    leave_out("includes that cannot be followed", document.unresolved)
    return whole


def _grids(document: Document, parent: Element, earlier: list[Element], depth: int = 0) -> list:
    """Return the grids that have no members. Collect the cell arrays of earlier time steps."""
    if depth > 16:
        raise InvalidFileError("its grids go in a circle, or more than 16 deep.")
    members = [child for child in document.children(parent) if child.tag == "Grid"]
    if not members:
        return [parent] if parent.tag == "Grid" else []
    if setting(parent, "CollectionType") == "temporal":
        for step in members[:-1]:
            earlier += [array for array in step.iter("Attribute") if _centre(array) == "cell"]
        members = members[-1:]
    leave_out("sets", [repr(child.get("Name")) for child in parent.findall("Set")], NO_MARKERS)
    leave_out("arrays of a collection", [repr(c.get("Name")) for c in parent.findall("Attribute")])
    return [grid for member in members for grid in _grids(document, member, earlier, depth + 1)]


def _report(children: list[Element], earlier: list[Element], elements: Elements) -> None:
    """Name what the grids hold that is not read, but for values at nodes or of a whole grid."""
    leave_out("sets", [repr(c.get("Name")) for c in children if c.tag == "Set"], NO_MARKERS)
    arrays = [child for child in children if child.tag == "Attribute"]
    others = [array for array in arrays if _centre(array) not in ("cell", "node", "grid")]
    leave_out("arrays on faces, edges or other places", [repr(a.get("Name")) for a in others])
    lost = [repr(name) for array in earlier if (name := array.get("Name")) not in elements.data]
    leave_out("cell arrays that the last time step lacks", lost)
    leave_out("XML elements", [f"<{c.tag}>" for c in children if c.tag not in _KNOWN])


def _centre(attribute: Element) -> str:
    return setting(attribute, "Center", default="node")


def _only_array(document: Document, parent: Element) -> np.ndarray:
    if len(items := document.items(parent)) != 1:
        raise InvalidFileError(
            f"its {parent.tag} {parent.get('Name', '')!r} has {len(items)} arrays, not one."
        )
    return document.array(items[0])


def _points(document: Document, geometry: Element) -> np.ndarray:
    kind = setting(geometry, "GeometryType", "Type", default="xyz")
    if kind in ("xy", "xyz"):
        values = _only_array(document, geometry)
        # FEniCS and meshio let the array's shape overrule the type.
        width = values.shape[-1] if values.ndim == 2 and values.shape[1] in (2, 3) else len(kind)
        points = values.reshape(-1, width).astype(float)
    elif kind in ("x_y", "x_y_z"):
        axes = [document.array(item).ravel() for item in document.items(geometry)]
        points = np.column_stack(axes).astype(float)
    else:
        raise InvalidFileError(f"its geometry is of type {kind}. Save it as an unstructured grid.")
    origin = np.array(geometry.get("Origin", "").split(), dtype=float)
    return points + origin[: points.shape[1]] if origin.any() else points


def _lists(document: Document, topology: Element) -> tuple[Lists, dict[str, np.ndarray]]:
    """Return the nodes of each cell, and the cells of each type."""
    kind = setting(topology, "TopologyType", "Type")
    if kind.endswith("mesh"):
        raise InvalidFileError(f"it is a structured grid ({kind}). Save it as an unstructured one.")
    if kind == "polyhedron":
        raise InvalidFileError("it has polyhedra, which are read only from VTU.")
    if topology.get("Order"):
        raise InvalidFileError("its topology has an Order of its own. Save it in XDMF's order.")
    values = _only_array(document, topology)
    words = values.ravel().astype(np.int64)
    if kind == "mixed":
        starts, sizes, kinds = _mixed(words)
    else:
        stated = int(topology.get("NodesPerElement") or 0)
        size = (
            values.shape[-1] if values.ndim > 1 and values.shape[-1] > 1 else stated or _size(kind)
        )
        if len(words) % size:
            raise InvalidFileError(f"its topology has {len(words):,} nodes for cells of {size}.")
        starts = np.arange(0, len(words), size)
        sizes, kinds = np.full(len(starts), size), {kind: np.arange(len(starts))}
    return Lists(words - int(topology.get("BaseOffset") or 0), starts, sizes), kinds


def _size(kind: str) -> int:
    """The number of nodes that the name of a type stands for."""
    if digits := re.search(r"\d+", kind):
        return int(digits[0])
    return (_CHAINS.get(kind) or _shape(kind)).corners


def _shape(kind: str) -> shapes.Shape:
    for start, shape in _SHAPES.items():
        if kind.startswith(start):
            return shape
    raise InvalidFileError(f"it has {kind} cells. Split them into triangles or tetrahedra.")


def _mixed(words: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    fixed = [_size(_MIXED[code]) if code > 3 and code in _MIXED else 0 for code in range(64)]
    counted = (words >= 1) & (words <= 3)
    sizes = np.where(counted, np.roll(words, -1), np.take(fixed, words, mode="clip"))
    lengths = np.where(sizes > 0, 1 + counted + sizes, 0)
    starts = record_starts(lengths)
    if (last := words[starts[-1]]) == _POLYHEDRON:
        raise InvalidFileError("it has polyhedra, which are read only from VTU.")
    if last not in _MIXED:
        raise InvalidFileError(f"it has cells of XDMF's type {last}, which is not read.")
    if starts[-1] + lengths[starts[-1]] != len(words):
        raise InvalidFileError("its mixed topology ends in the middle of a cell.")
    kinds: dict[str, np.ndarray] = {}
    for code, rows in split_by(words[starts], np.arange(len(starts))).items():
        kinds[_MIXED[code]] = np.concatenate([kinds.get(_MIXED[code], rows[:0]), rows])
    return starts + 1 + counted[starts], sizes[starts], kinds


def _cells(points: np.ndarray, lists: Lists, kinds: dict[str, np.ndarray]) -> Cells:
    lists.check_nodes(len(points))
    cells = Cells(points)
    for kind, rows in kinds.items():
        for at, nodes in lists.by_size(rows):
            if kind in _CHAINS:
                cells.add_chains(_CHAINS[kind], nodes, rows[at])
            elif kind == "polygon":
                cells.add_polygons(nodes, rows[at])
            else:
                cells.add(_shape(kind), nodes, rows[at])
    return cells


def _cell_arrays(document: Document, children: list[Element], count: int) -> dict[str, np.ndarray]:
    data: dict[str, np.ndarray] = {}
    for child in children:
        if child.tag == "Attribute" and _centre(child) == "cell":
            name, values = child.get("Name", ""), _only_array(document, child)
            scalar = setting(child, "AttributeType", "Type", default="scalar") == "scalar"
            in_rows = count in (values.size, *values.shape[:2]) or (values.ndim == 1 and not scalar)
            if values.size % count or not in_rows:
                raise InvalidFileError(
                    f"its array {name!r} has shape {values.shape}, for {count:,} cells."
                )
            leave_out("other cell arrays of the same name", [repr(name)] * (name in data))
            data[name] = values.reshape(count, -1)
    return data


def _joined(parts: list[Elements], document: Document) -> Elements:
    """Join grids on the same points. Cells that they repeat are merged later, markers and all."""
    whole = Elements(parts[0].points, [])
    count = sum(part.starts[-1] for part in parts)
    for part in parts:
        if not np.array_equal(part.points, whole.points, equal_nan=True):
            raise InvalidFileError("its grids have different points. Save them as one grid.")
        start = whole.starts[-1]
        whole.blocks += part.blocks
        whole.marks += [(start + rows, markers) for rows, markers in part.marks]
        whole.marker_arrays |= part.marker_arrays
        for name, values in part.data.items():
            if name not in whole.data:
                document.allowance.spend(8 * count * values.shape[1], f"array {name!r}")
                whole.data[name] = np.full((count, values.shape[1]), np.nan)
            whole.data[name][start : start + len(values)] = values
    return whole
