"""Medit's .mesh and .meshb, whose references become markers."""

import logging
import re
import struct
from pathlib import Path

import numpy as np

from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats import bridge
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import check_count, check_numbers, plain_text

logger = logging.getLogger(__name__)

#: The nodes of an element, by the keyword of its section.
_CORNERS = {
    b"Edges": 2,
    b"Triangles": 3,
    b"Quadrilaterals": 4,
    b"Tetrahedra": 4,
    b"Pyramids": 5,
    b"Prisms": 6,
    b"Hexahedra": 8,
    b"Hexaedra": 8,
}
#: The binary keywords of the vertices and of those sections.
_COUNTED = (4, 5, 6, 7, 8, 9, 10, 49)
_END = 54


def read_text(path: Path, content: bytes) -> Elements:
    """Read a text file.

    The format is a free stream of words, but meshio expects one layout of lines and fails on
    sections that it does not know. It is given only the sections that matter, laid out its way.
    """
    text = re.sub(rb'#[^\n]*|"[^"\n]*"', b"", plain_text(content))
    _, *parts = re.split(rb"(?<!\S)([A-Z][A-Za-z]{2}\w*)", text)
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    dimension = int(dict(sections).get(b"Dimension", b"3"))
    # Version 1 would have the coordinates rounded to single precision.
    tidy = [b"MeshVersionFormatted 2\nDimension %d" % dimension]
    for keyword, body in sections:
        order = re.fullmatch(rb"(\w+)[PQ][1-4]", keyword)
        if order and order[1] in _CORNERS:
            tidy.append(_section(order[1], body, None))
        elif keyword in _CORNERS or keyword == b"Vertices":
            tidy.append(_section(keyword, body, _CORNERS.get(keyword, dimension) + 1))
    if b"End" not in dict(sections):
        raise InvalidFileError("it does not close with End: it is cut short.")
    if b"Vertices" not in dict(sections):
        raise InvalidFileError("it has no Vertices section.")
    return _marked(b"\n".join([*tidy, b"End\n"]), ".mesh")


def _section(keyword: bytes, body: bytes, width: int | None) -> bytes:
    """Lay a section out for meshio. Without a width it is curved, and only corners are kept."""
    what = keyword.decode().lower()
    check_numbers(body, keyword.decode())
    first, *words = body.split() or [b"1"]
    count = check_count(int(first), what, len(words))
    if count == 0 and not words:
        return b""
    if len(words) != count * (width or len(words) // max(count, 1)):
        raise InvalidFileError(
            f"it claims {count:,} {what} but has {len(words):,} numbers for them: it is damaged "
            "or cut short."
        )
    if width is None:
        logger.warning("Curved %s are made straight: only corners count.", what)
        rows = np.reshape(words, (count, -1))
        words = rows[:, [*range(_CORNERS[keyword]), -1]].ravel().tolist()
    return b"%s\n%d\n%s" % (keyword, count, b" ".join(words))


def read_binary(path: Path, content: bytes) -> Elements:
    """Read a binary file, after following its chain of sections to the end."""
    order = "<" if content[0] else ">"
    (version,) = struct.unpack_from(order + "i", content, 4)
    header = order + "i" + ("q" if version >= 3 else "i")
    position = 8
    while struct.unpack_from(order + "i", content, position)[0] != _END:
        keyword, following = struct.unpack_from(header, content, position)
        if keyword in _COUNTED:
            code = order + ("q" if version == 4 else "i")
            (count,) = struct.unpack_from(code, content, position + struct.calcsize(header))
            check_count(count, "items in a section", len(content) // 8)
        if not position < following <= len(content) - 4:
            raise InvalidFileError("its sections do not lead to its end: it is cut short.")
        position = following
    return _marked(content, ".meshb")


def _marked(content: bytes, suffix: str) -> Elements:
    elements = bridge.translate(bridge.parse("medit", content, suffix))
    if elements.blocks:
        elements.mark_by_array("medit:ref")
        elements.data.clear()
    return elements
