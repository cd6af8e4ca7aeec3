"""Netgen's .vol, with materials as regions and boundary conditions as boundaries."""

import importlib.util
import re
import tempfile
from pathlib import Path

import numpy as np

from firedarcy.io.isolated import run_worker
from firedarcy.io.meshes import elements as shapes
from firedarcy.io.meshes.elements import Elements
from firedarcy.support.reading import (
    InvalidFileError,
    check_count,
    check_numbers,
    decode_name,
    plain_text,
)

#: The shape and the number of nodes, by Netgen's ELEMENT_TYPE.
_TYPES = {
    1: (shapes.LINE, 2),
    10: (shapes.TRIANGLE, 3),
    11: (shapes.QUADRILATERAL, 4),
    12: (shapes.TRIANGLE, 6),
    13: (shapes.QUADRILATERAL, 6),
    14: (shapes.QUADRILATERAL, 8),
    20: (shapes.TETRAHEDRON, 4),
    21: (shapes.TETRAHEDRON, 10),
    22: (shapes.PYRAMID, 5),
    23: (shapes.PRISM, 6),
    24: (shapes.PRISM, 12),
    25: (shapes.HEXAHEDRON, 8),
    26: (shapes.HEXAHEDRON, 20),
    27: (shapes.PRISM, 15),
    28: (shapes.PYRAMID, 13),
}
_TABLES = re.compile(rb"points|volumeelements|(surfaceelements|edgesegments)\w*")


def read(path: Path, content: bytes) -> Elements:
    """Read a .vol file through Netgen."""
    if importlib.util.find_spec("netgen") is None:
        raise ImportError(f"Reading {path} needs Netgen: pip install ngsPETSc")
    text = _checked(plain_text(content))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "mesh.vol")
        source.write_bytes(text)
        arrays = run_worker("load_netgen", source, seconds=30 + len(text) / 1e6)

    elements = Elements(arrays["points"], [])
    for dimension in (d for d in (1, 2, 3) if f"nodes{d}" in arrays):
        nodes, types, markers, named, names = (
            arrays[f"{key}{dimension}"] for key in ("nodes", "types", "markers", "named", "names")
        )
        for kind in np.unique(types).tolist():
            if kind not in _TYPES:
                raise InvalidFileError(
                    f"it has elements of Netgen's type {kind}, which is unknown."
                )
            shape, count = _TYPES[kind]
            elements.add(shape, nodes[types == kind, :count], markers[types == kind])
        for marker, name in zip(named.tolist(), names.tolist(), strict=True):
            elements.names[dimension, marker] = name.strip()
    return elements


def _checked(text: bytes) -> bytes:
    """Return the mesh without the geometry after it. Netgen itself takes any count on trust."""
    end = re.search(rb"(?m)^[ \t]*endmesh", text)
    if end is None:
        raise InvalidFileError("it does not close with endmesh: it is cut short.")
    text = re.sub(rb"(?m)^[ \t]*#.*\n", b"", text[: end.end()]) + b"\n"
    _, *parts = re.split(rb"(?m)^[ \t]*([a-z]\w+)[ \t]*$", text)
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        first, _, rows = re.sub(rb"\n\s*\n", b"\n", body).strip().partition(b"\n")
        lines = rows.count(b"\n") + bool(rows)
        if _TABLES.fullmatch(keyword):
            check_numbers(body, keyword.decode())
            if check_count(int(first), keyword.decode(), lines) != lines:
                raise InvalidFileError(
                    f"it claims {int(first):,} {keyword.decode()}, not {lines:,}."
                )
        elif keyword not in (b"dimension", b"geomtype") and first.strip().isdigit():
            check_count(int(first), keyword.decode(), len(body))
    if b"points" not in parts[::2]:
        raise InvalidFileError("it has no points section.")
    if text.isascii():
        return text
    # Netgen can pass on only names in UTF-8.
    return re.sub(rb"(?m)^.*[\x80-\xff].*$", lambda line: decode_name(line[0]).encode(), text)
