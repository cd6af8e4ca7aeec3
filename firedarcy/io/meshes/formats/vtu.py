"""VTK's unstructured grids, whose markers are a cell array."""

import re
from pathlib import Path

from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats import bridge
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import check_count, narrow_xml


def read(path: Path, content: bytes) -> Elements:
    """Read a VTK unstructured grid."""
    content = narrow_xml(content)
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
    return bridge.translate_marked(mesh)
