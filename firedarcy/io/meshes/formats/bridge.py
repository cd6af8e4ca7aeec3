"""Calling meshio quietly, and translating what it returns."""

import contextlib
import io
import logging
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from firedarcy.io.meshes import elements
from firedarcy.io.meshes.elements import Block, Elements
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)

_SHAPES = {
    "vertex": elements.POINT,
    "line": elements.LINE,
    "curve": elements.LINE,
    "triangle": elements.TRIANGLE,
    "quad": elements.QUADRILATERAL,
    "quadrilateral": elements.QUADRILATERAL,
    "tetra": elements.TETRAHEDRON,
    "tetrahedron": elements.TETRAHEDRON,
    "pyramid": elements.PYRAMID,
    "wedge": elements.PRISM,
    "hexahedron": elements.HEXAHEDRON,
}
#: Customary names of the marker array, in lower case and without separators, best first.
_MARKER_ARRAYS = (
    *("materialids", "materialid", "materials", "material", "matid", "gmshphysical", "meditref"),
    *("cellentityids", "celltags", "regions", "region", "regionid", "subdomains", "nametoread"),
)


def parse(module: str, content: bytes, suffix: str = "") -> Any:
    """Read a file's content with one of meshio's format modules.

    ``meshio.read`` is of no use here, because it ends the process when it fails.
    """
    import meshio

    # meshio 5.3 reads these two second-order cells but has no dimension on record for them.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "mesh" + suffix)
        source.write_bytes(content)
        with contextlib.redirect_stderr(printed), warnings.catch_warnings():
            # NumPy before 2.3 only warns when it meets text among numbers.
            warnings.filterwarnings("error", "string or file could not be read")
            mesh = getattr(meshio, module).read(str(source))
    if printed.getvalue():
        logger.info("meshio: %s", " ".join(printed.getvalue().split()))
    return mesh


def translate(mesh: Any) -> Elements:
    """Return a meshio mesh's points, cells and cell arrays, without markers."""
    data = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    return Elements(
        mesh.points, [_block(cells.type, cells.data) for cells in mesh.cells], data=data
    )


def translate_marked(mesh: Any, *, any_name: bool = False) -> Elements:
    """Translate a mesh, with the markers of the cell array that has a customary name.

    With ``any_name``, a mesh's only array serves too if it holds integers.
    """
    result = translate(mesh)
    whole = {
        re.sub(r"[\W_]", "", name.lower()): name
        for name, values in result.data.items()
        if values.size == len(values) and (values == values.round()).all()
    }
    names = [whole[known] for known in _MARKER_ARRAYS if known in whole]
    if any_name and len(result.data) == 1:
        names += [name for name in whole.values() if result.data[name].dtype.kind in "iu"]
    if names:
        logger.info("The markers are taken from the cell array %r.", names[0])
        result.mark_by_array(names[0])
        # meshio passes Gmsh's names on as a (marker, dimension) pair each.
        result.names = {
            (int(pair.flat[1]), int(pair.flat[0])): label
            for label, pair in mesh.field_data.items()
            if pair.size == 2 and pair.dtype.kind == "i"
        }
    return result


def _block(kind: str, nodes: np.ndarray) -> Block:
    if kind == "pixel":
        return Block(elements.QUADRILATERAL, nodes[:, [0, 1, 3, 2]])
    if kind == "polygon" and nodes.shape[1] in elements.SIDE_SHAPES:
        return Block(elements.SIDE_SHAPES[nodes.shape[1]], nodes)
    name = kind.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    if name not in _SHAPES:
        raise InvalidFileError(f"it has {name} cells. Split them into triangles or tetrahedra.")
    return Block(_SHAPES[name], nodes.reshape(len(nodes), -1) if len(nodes) else nodes)
