"""XDMF, with its data inline or in HDF5 files, and markers in a cell array or in further grids.

meshio reads one self-contained grid at a time, so each is made so first.
"""

import copy
import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats import bridge
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import check_count, check_file, narrow_xml


def read(path: Path, content: bytes) -> Elements:
    """Read the grids of a file, which share their points. Of a time series, take the last step."""
    root = ElementTree.fromstring(narrow_xml(content).rstrip(b"\x1a\0").strip())
    shared = {tag: root.find(f".//Grid/{tag}") for tag in ("Topology", "Geometry")}
    parts = []
    for number, grid in enumerate(_grids(root.findall("Domain/Grid"))):
        # A grid without its own topology or geometry includes that of the mesh.
        children = [next(grid.iterfind(tag), shared[tag]) for tag in shared]
        children += grid.findall("Attribute[@Center='Cell']")
        alone = Element("Xdmf", Version="3")
        ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid").extend(
            [_resolved(child, root, path) for child in children]
        )
        mesh = bridge.parse("xdmf", ElementTree.tostring(alone))
        tags = number > 0 and grid.find("Topology") is not None
        parts.append(bridge.translate_marked(mesh, any_name=tags))
    if not parts:
        raise InvalidFileError("it has no grid.")
    return _joined(parts)


def _grids(grids: list[Element]) -> list[Element]:
    found = []
    for grid in grids:
        members = grid.findall("Grid")
        temporal = grid.get("CollectionType") == "Temporal"
        found += _grids(members[-1:] if temporal else members) if members else [grid]
    return found


def _resolved(child: Element | None, root: Element, path: Path) -> Element:
    """Return a copy of a topology, geometry or attribute with its one data item checked."""
    item = None if child is None else child.find("DataItem")
    if item is not None and (reference := item.get("Reference")):
        address = (item.text or "") if reference == "XML" else reference
        item = root.find(address.strip().removeprefix("/Xdmf/"))
    if child is None or item is None or len(item) or len(child.findall("DataItem")) != 1:
        raise InvalidFileError(
            "it must be an unstructured grid, with one plain array for each item."
        )
    item = copy.copy(item)
    item.attrib = {"Format": "XML"} | item.attrib
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    check_count(max(shape[0], math.prod(shape) // 27), "rows in an array")
    if item.get("Format") == "HDF":
        item.text = _checked_dataset(path, item.text or "", shape)
    elif item.get("Format") != "XML":
        raise InvalidFileError(f"its data must be XML or HDF, and is {item.get('Format')}.")
    elif item.get("DataType", item.get("NumberType", "Float")) == "Float":
        item.set("Precision", "8")  # the default, single precision, would round the text

    result = Element(child.tag, child.attrib)
    result.append(item)
    if child.tag == "Geometry" and "Type" not in child.attrib:
        result.attrib.setdefault("GeometryType", "XYZ")
    if kind := result.attrib.pop("TopologyType", None):
        result.set("Type", kind.capitalize())
    return result


def _checked_dataset(path: Path, address: str, shape: list[int]) -> str:
    """Check that an HDF5 dataset is there and of the stated size. Return its absolute address."""
    import h5py

    name, _, key = address.strip().rpartition(":")
    file = (path.parent / name).resolve()
    try:
        check_file(file)
    except InvalidFileError as error:
        raise InvalidFileError(f"it keeps its data in {file}, but {error}") from None
    with h5py.File(file, "r") as store:
        if key not in store or store[key].size != math.prod(shape):
            raise InvalidFileError(f"{file} has no dataset {key} of shape {tuple(shape)}.")
    return f"{file}:{key}"


def _joined(parts: list[Elements]) -> Elements:
    """Join grids on the same points. Cells that they repeat are merged later, markers and all."""
    whole = Elements(parts[0].points, [])
    count = sum(part.starts[-1] for part in parts)
    for part in parts:
        if not np.array_equal(part.points, whole.points, equal_nan=True):
            raise InvalidFileError("its grids have different points. Save them as one grid.")
        start = whole.starts[-1]
        whole.blocks += part.blocks
        whole.marks += [(start + rows, markers) for rows, markers in part.marks]
        for name, values in part.data.items():
            column = whole.data.setdefault(name, np.full((count, *values.shape[1:]), np.nan))
            column[start : start + len(values)] = values
    return whole
