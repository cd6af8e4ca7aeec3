"""Netgen's .vol, with materials as regions and boundary conditions as boundaries."""

import importlib.util
import re
from pathlib import Path

import numpy as np

from firedarcy.io.isolated import parse_apart
from firedarcy.io.meshes import elements as shapes
from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats.common import NOT_PERIODIC, leave_out
from firedarcy.support.reading import (
    Allowance,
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
#: The other sections that are read, and those for drawing, refining or curving the mesh.
_KNOWN = re.compile(
    rb"mesh3d|endmesh|dimension|geomtype|materials|bcnames|cd[23]names|(face|edge)descriptors"
    rb"|pointelements|identification\w+|face_colours|face_transparencies|singular_\w+"
    rb"|curvedelements"
)
_CLOSE = {b"3", b"4"}  # the types of identification that only guide the mesher


def read(path: Path, content: bytes) -> Elements:
    """Read a .vol file through Netgen."""
    if importlib.util.find_spec("netgen") is None:
        raise ImportError(f"Reading {path} needs Netgen: pip install ngsPETSc")
    arrays = parse_apart("load_netgen", _checked(plain_text(content)), ".vol", Allowance(path))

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
    _report(dict(zip(parts[::2], parts[1::2], strict=True)))
    if text.isascii():
        return text
    # Netgen can pass on only names in UTF-8.
    return re.sub(rb"(?m)^.*[\x80-\xff].*$", lambda line: decode_name(line[0]).encode(), text)


def _report(sections: dict[bytes, bytes]) -> None:
    """Name the sections that are not read."""
    pairs, types = (
        sections.get(k, b"0").split()[1:] for k in (b"identifications", b"identificationtypes")
    )
    if pairs and not (types and _CLOSE.issuperset(types)):
        leave_out("periodic links", ["identifications"], NOT_PERIODIC)
    rows = b"\n".join(sections.get(key, b"") for key in (b"cd2names", b"cd3names"))
    names = [name.strip() for name in re.findall(rb"(?m)^[ \t]*\d+[ \t]+(\S.*)", rows)]
    named = [repr(decode_name(name)) for name in names if name != b"default"]
    leave_out("named points and lines", named, "They carry no flow of their own.")
    if sections.get(b"curvedelements", b"").split()[:1] not in ([], [b"0"], [b"1"]):
        leave_out("curves", ["curvedelements"], "Cells are made straight: only corners count.")
    others = [key for key in sections if not _TABLES.fullmatch(key) and not _KNOWN.fullmatch(key)]
    leave_out("sections", [key.decode() for key in others])
