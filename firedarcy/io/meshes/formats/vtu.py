"""VTK's unstructured grids, parsed by VTK itself. The markers are a cell array."""

import importlib.util
import logging
import re
from collections import Counter
from html import unescape
from pathlib import Path

import numpy as np

from firedarcy.io.isolated import parse_apart
from firedarcy.io.meshes import elements as shapes
from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats.cells import Cells, Lists
from firedarcy.io.meshes.formats.common import leave_out, mark_by_custom
from firedarcy.mesh.arrays import split_by
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import Allowance, check_count, narrow_xml

logger = logging.getLogger(__name__)

#: VTK's cell types whose corners come first: linear, quadratic, Lagrange and Bézier.
_TYPES = {
    shapes.LINE: (3, 21, 35, 68, 75),
    shapes.TRIANGLE: (5, 22, 34, 69, 76),
    shapes.QUADRILATERAL: (9, 23, 28, 30, 70, 77),
    shapes.TETRAHEDRON: (10, 24, 71, 78),
    shapes.HEXAHEDRON: (12, 25, 29, 33, 72, 79),
    shapes.PRISM: (13, 26, 31, 32, 73, 80),
    shapes.PYRAMID: (14, 27, 37, 74, 81),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_CHAINS = {1: shapes.POINT, 2: shapes.POINT, 4: shapes.LINE, 6: shapes.TRIANGLE}
#: Pixels and voxels number their corners along the axes.
_BOXES = {8: shapes.QUADRILATERAL, 11: shapes.HEXAHEDRON}
_EMPTY, _POLYGON, _POLYHEDRON = 0, 7, 42
#: The bits of vtkGhostType for a cell that is a copy, is replaced by finer ones, or is hidden.
_GHOST = 1 | 8 | 32


def read(path: Path, content: bytes) -> Elements:
    """Read a VTK unstructured grid."""
    if importlib.util.find_spec("vtkmodules") is None:
        raise ImportError(f"Reading {path} needs VTK: pip install vtk")
    content = narrow_xml(content)
    header = content.partition(b"<AppendedData")[0]
    _check(header, Allowance(path))
    if (end := content.rfind(b"</VTKFile>")) < 0:
        raise InvalidFileError("it does not end in </VTKFile>: it is cut short.")
    content = content[content.find(b"<") : end] + b"</VTKFile>\n"
    arrays = parse_apart("load_vtu", content, ".vtu", Allowance(path))

    data, fields = (
        {key.removeprefix(kind): values for key, values in arrays.items() if key.startswith(kind)}
        for kind in ("cell ", "field ")
    )
    _report_arrays(header, set(data))
    ghosts = data.pop("vtkGhostType", np.zeros(len(arrays["types"]), dtype=np.uint8))
    real = ((ghosts.astype(np.uint8) & _GHOST) == 0) & (arrays["types"] != _EMPTY)
    if not real.all():
        logger.warning("%d ghost, hidden or empty cells are left out.", (~real).sum())
    elements = _cells(arrays, np.flatnonzero(real)).elements(data)
    # FloPy gives each cell nodes of its own, and means no slit by it.
    polyhedra = (arrays["types"] == _POLYHEDRON).all()
    elements.detached = polyhedra and np.bincount(arrays["cells"]).max() == 1 < len(real)
    mark_by_custom(elements)
    if elements.marks:
        # Converters from Gmsh pass its names on as a (marker, dimension) pair each.
        elements.names = {
            (int(pair.flat[1]), int(pair.flat[0])): name
            for name, pair in fields.items()
            if pair.size == 2 and pair.dtype.kind == "i"
        }
    return elements


def _check(header: bytes, allowance: Allowance) -> None:
    """Refuse other kinds of dataset, and sizes above the limits."""
    kind = re.search(rb"<VTKFile[^>]*?\stype\s*=\s*[\"'](\w+)", header)
    if kind and kind[1] != b"UnstructuredGrid":
        raise InvalidFileError(f"it is a VTK {kind[1].decode()}. Save it as a single VTU file.")
    pieces = re.findall(rb"<Piece\s[^>]*", header)
    if len(pieces) > 1:
        raise InvalidFileError(
            f"it has {len(pieces)} pieces. Join them, for example with ParaView's Clean to Grid."
        )
    points, cells = (_claim(what, b"".join(pieces)) for what in ("Points", "Cells"))
    for count, name in ((points, "points"), (cells, "cells")):
        allowance.spend(12 * check_count(count, name), f"{count:,} {name}")
    width = _claim("Components", header)
    allowance.check(width * min(points, cells), f"array of {width:,} components")


def _claim(what: str, xml: bytes) -> int:
    """The largest number that is given for NumberOf``what``."""
    pattern = rb"NumberOf%s\s*=\s*[\"']\s*(\d+)" % what.encode()
    return max(map(int, re.findall(pattern, xml)), default=0)


def _report_arrays(header: bytes, found: set[str]) -> None:
    """Name the cell arrays that VTK did not return as numbers."""
    section = header.partition(b"<CellData")[2].rpartition(b"</CellData>")[0]
    tags = re.findall(rb"<(?:Data)?Array\b[^>]*?\sName\s*=\s*([\"'])(.*?)\1", section)
    names = Counter(unescape(name.decode(errors="replace")) for _, name in tags)
    del names["vtkGhostLevels"]  # the old name of vtkGhostType
    leave_out("cell arrays that hold no numbers", (repr(n) for n in names if n not in found))
    leave_out("other cell arrays of the same name", (repr(n) for n in names if names[n] > 1))


def _cells(arrays: dict[str, np.ndarray], chosen: np.ndarray) -> Cells:
    cells = Cells(arrays["points"].astype(float))
    lists = Lists.between(arrays["cells_offsets"], arrays["cells"])
    lists.check_nodes(len(cells.points))
    for kind, rows in split_by(arrays["types"][chosen], chosen).items():
        if kind == _POLYHEDRON:
            faces, faces_of = (
                Lists.between(arrays[f"{name}_offsets"], arrays[name])
                for name in ("faces", "faces_of")
            )
            faces.check_nodes(len(arrays["points"]))
            cells.add_polyhedra(faces, faces_of, rows)
            continue
        for at, nodes in lists.by_size(rows):
            if kind in _SHAPES:
                cells.add(_SHAPES[kind], nodes, rows[at])
            elif kind in _CHAINS:
                cells.add_chains(_CHAINS[kind], nodes, rows[at])
            elif kind in _BOXES:
                order = [0, 1, 3, 2, 4, 5, 7, 6][: _BOXES[kind].corners]
                cells.add(_BOXES[kind], nodes[:, order], rows[at])
            elif kind == _POLYGON:
                cells.add_polygons(nodes, rows[at])
            else:
                raise InvalidFileError(
                    f"it has {len(rows):,} cells of VTK's type {kind}, which is not read. Split "
                    "them, for example with ParaView's Tetrahedralize."
                )
    return cells
