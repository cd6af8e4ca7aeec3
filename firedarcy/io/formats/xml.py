"""VTU and XDMF, whose markers are a cell array."""

import logging
import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from firedarcy.io.elements import Elements
from firedarcy.io.files import InvalidFileError, check_count, check_file, plain_text, wide_encoding
from firedarcy.io.formats import bridge

logger = logging.getLogger(__name__)

#: Customary names of the marker array, in lower case and without separators, best first.
_MARKER_ARRAYS = (
    *("materialids", "materialid", "materials", "material", "matid", "gmshphysical", "meditref"),
    *("cellentityids", "celltags", "regions", "region", "regionid", "subdomains", "nametoread"),
)


def read_vtu(path: Path, content: bytes) -> Elements:
    """Read a VTK unstructured grid."""
    if wide_encoding(content):
        content = re.sub(rb"\A\s*<\?xml[^>]*>", b"", plain_text(content))
    start, end = content.find(b"<VTKFile"), content.rfind(b"</VTKFile>")
    kind = re.match(rb"<VTKFile[^>]*?\stype\s*=\s*[\"'](\w+)", content[start : start + 1000])
    if kind and kind[1] != b"UnstructuredGrid":
        raise InvalidFileError(f"it is a VTK {kind[1].decode()}. Save it as a single VTU file.")
    for what, count in re.findall(rb"NumberOf(Points|Cells)\s*=\s*[\"']\s*(\d+)", content):
        check_count(int(count), what.decode().lower())
    if end < 0:
        raise InvalidFileError("it does not end in </VTKFile>: it is cut short.")
    pieces = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", content)
    if len(pieces) > 1:
        raise InvalidFileError(
            f"it has {len(pieces)} pieces. Join them, for example with ParaView's Clean to Grid."
        )

    # meshio refuses version 2, which differs only in the inner nodes of curved hexahedra.
    content = content[: end + len(b"</VTKFile>")].lstrip() + b"\n"
    content = re.sub(rb"(<VTKFile[^>]*\sversion=[\"'])2\.\d+", rb"\g<1>1.0", content, count=1)
    mesh = bridge.parse("vtu", content)
    if sum(len(cells) for cells in mesh.cells) != int(pieces[0]):
        raise InvalidFileError(
            "it has voxels, strips or other cells that cannot be read. Split them into triangles "
            "or tetrahedra."
        )
    return _with_markers(mesh)


def read_xdmf(path: Path, content: bytes) -> Elements:
    """Read an XDMF file of one grid, with its data inline or in HDF5 files beside it."""
    if wide_encoding(content):
        content = re.sub(rb"\A\s*<\?xml[^>]*>", b"", plain_text(content))
    root = ElementTree.fromstring(content.rstrip(b"\x1a\0").strip())
    if (grids := len(root.findall(".//Grid"))) != 1:
        raise InvalidFileError(f"it has {grids} grids or time steps, and must have one.")
    for item in root.iter("DataItem"):
        shape = [int(size) for size in item.get("Dimensions", "0").split()]
        check_count(shape[0], "rows in an array")
        check_count(math.prod(shape) // 27, "rows in an array")
        if item.attrib.setdefault("Format", "XML") == "HDF":
            item.text = _checked_dataset(path, item.text or "", shape)
        elif item.get("Format") != "XML":
            raise InvalidFileError(f"its data must be XML or HDF, and is {item.get('Format')}.")
        elif item.get("DataType", item.get("NumberType", "Float")) == "Float":
            item.set("Precision", "8")  # the default, single precision, would round the text
    root.attrib.setdefault("Version", "3")
    return _with_markers(bridge.parse("xdmf", ElementTree.tostring(root)))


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


def _with_markers(mesh: Any) -> Elements:
    elements = bridge.translate(mesh)
    whole = {
        re.sub(r"[\W_]", "", name.lower()): name
        for name, values in elements.data.items()
        if values.size == len(values) and (values == values.round()).all()
    }
    name = next((whole[known] for known in _MARKER_ARRAYS if known in whole), None)
    if name is not None:
        logger.info("The markers are taken from the cell array %r.", name)
        elements.mark_by_array(name)
        # meshio passes Gmsh's names on as a (marker, dimension) pair each.
        elements.names = {
            (int(pair.flat[1]), int(pair.flat[0])): label
            for label, pair in mesh.field_data.items()
            if pair.size == 2 and pair.dtype.kind == "i"
        }
    return elements
