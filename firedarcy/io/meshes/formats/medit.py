"""Medit's .mesh and .meshb, whose references become markers."""

import re
import struct
from pathlib import Path

import numpy as np

from firedarcy.io.meshes import elements as shapes
from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats.common import NOT_PERIODIC, leave_out
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import check_count, check_numbers, plain_text

_SHAPES = {
    "Edges": shapes.LINE,
    "Triangles": shapes.TRIANGLE,
    "Quadrilaterals": shapes.QUADRILATERAL,
    "Tetrahedra": shapes.TETRAHEDRON,
    "Pyramids": shapes.PYRAMID,
    "Prisms": shapes.PRISM,
    "Hexahedra": shapes.HEXAHEDRON,
    "Hexaedra": shapes.HEXAHEDRON,
}
_ELEMENTS = re.compile(f"({'|'.join(_SHAPES)})([PQ][1-4])?")
#: Hints for a remesher, links to a geometry, values at vertices, and the file's own bookkeeping.
_HARMLESS = re.compile(
    r"MeshVersionFormatted|Dimension|Vertices|End|Identifier|Geometry|Comments|Time|Iterations"
    r"|BoundingBox|Corners|Ridges|AngleOfCornerBound|SolAtVertices|SubDomainFrom\w+"
    r"|(Required|Normal|Tangent)\w*|\w+OnGeometric\w+|\w+Ordering"
)
#: The keywords of the binary form, by their codes. Of a harmless family, one name serves for all.
_KEYWORDS = {
    **{3: "Dimension", 4: "Vertices", 5: "Edges", 6: "Triangles", 7: "Quadrilaterals"},
    **{8: "Tetrahedra", 9: "Prisms", 10: "Hexahedra", 49: "Pyramids", 54: "End"},
    **{24: "TrianglesP2", 25: "EdgesP2", 27: "QuadrilateralsQ2", 30: "TetrahedraP2"},
    **{33: "HexahedraQ2", 86: "PrismsP2", 87: "PyramidsP2", 88: "QuadrilateralsQ3"},
    **{89: "QuadrilateralsQ4", 90: "TrianglesP3", 91: "TrianglesP4", 92: "EdgesP3", 93: "EdgesP4"},
    **{96: "TetrahedraP3", 97: "TetrahedraP4", 98: "HexahedraQ3", 99: "HexahedraQ4"},
    **{100: "PyramidsP3", 101: "PyramidsP4", 102: "PrismsP3", 103: "PrismsP4"},
    **{13: "Corners", 14: "Ridges", 23: "AngleOfCornerBound", 29: "SubDomainFromGeom"},
    **{46: "Polyhedra", 47: "Polygons", 50: "BoundingBox", 62: "SolAtVertices", 63: "SolAtEdges"},
    **{64: "SolAtTriangles", 65: "SolAtQuadrilaterals", 66: "SolAtTetrahedra", 67: "SolAtPrisms"},
    **{68: "SolAtHexahedra", 77: "Iterations", 78: "Time", 81: "Comments", 82: "PeriodicVertices"},
    **{83: "PeriodicEdges", 84: "PeriodicTriangles", 85: "PeriodicQuadrilaterals"},
    **dict.fromkeys(range(15, 19), "Required"),
    **dict.fromkeys((*range(19, 23), *range(59, 62)), "Normals"),
    **dict.fromkeys((*range(40, 45), *range(55, 59)), "VerticesOnGeometricEdges"),
    **dict.fromkeys(range(127, 155), "EdgesP2Ordering"),
}


def read_text(path: Path, content: bytes) -> Elements:
    """Read a text file, which is a free stream of keywords and numbers."""
    text = re.sub(rb'#[^\n]*|"[^"\n]*"', b"", plain_text(content))
    _, *parts = re.split(rb"([A-Z](?<!\S.)[A-Za-z]{2}\w*)", text)
    sections = list(zip([keyword.decode() for keyword in parts[::2]], parts[1::2], strict=True))
    if "End" not in dict(sections):
        raise InvalidFileError("it does not close with End, so it may be cut short.")
    dimension = int(dict(sections).get("Dimension", b"3"))
    tables = []
    for keyword, body in sections:
        if keyword == "Vertices" or _ELEMENTS.fullmatch(keyword):
            check_numbers(body, keyword)
            words = np.fromstring(body, float if keyword == "Vertices" else np.int64, sep=" ")
            tables.append((keyword, _table(keyword, int(words[0]), words[1:], dimension)))
    _report([keyword for keyword, body in sections if body.strip() != b"0"])
    return _elements(tables)


def read_binary(path: Path, content: bytes) -> Elements:
    """Read a binary file, in which each section points to the next."""
    order = "<" if content[0] else ">"
    (version,) = struct.unpack_from(order + "i", content, 4)
    header = struct.Struct(order + "i" + ("q" if version >= 3 else "i"))
    integer = np.dtype(order + ("i8" if version == 4 else "i4"))
    real = np.dtype(order + ("f4" if version == 1 else "f8"))
    position, dimension, keywords, tables = 8, 3, [], []
    while _KEYWORDS.get(struct.unpack_from(order + "i", content, position)[0]) != "End":
        code, following = header.unpack_from(content, position)
        if not position < following <= len(content) - 4:
            raise InvalidFileError("its sections do not lead to its end: it is cut short.")
        body, position = content[position + header.size : following], following
        keywords.append(keyword := _KEYWORDS.get(code, f"number {code}"))
        if keyword == "Dimension":
            (dimension,) = struct.unpack_from(order + "i", body)
        elif keyword == "Vertices" or _ELEMENTS.fullmatch(keyword):
            count, rest = int(np.frombuffer(body, integer, 1)[0]), body[integer.itemsize :]
            if keyword == "Vertices":
                rows = np.frombuffer(rest, [("point", real, dimension), ("reference", integer)])
                words = np.column_stack([rows["point"], rows["reference"]]).ravel()
            else:
                words = np.frombuffer(rest, integer).astype(np.int64)
            tables.append((keyword, _table(keyword, count, words, dimension)))
    _report(keywords)
    return _elements(tables)


def _table(keyword: str, count: int, words: np.ndarray, dimension: int) -> np.ndarray:
    """Return a row for each vertex or element, which ends in its reference."""
    what = keyword.lower()
    check_count(count, what, len(words))
    if keyword in _SHAPES:
        width = _SHAPES[keyword].corners + 1
    else:
        width = dimension + 1 if keyword == "Vertices" else max(len(words) // max(count, 1), 1)
    if len(words) != count * width:
        raise InvalidFileError(
            f"it claims {count:,} {what} but has {len(words):,} numbers for them: it is damaged "
            "or cut short."
        )
    return words.reshape(count, width)


def _report(keywords: list[str]) -> None:
    """Refuse cells that cannot be read, and name the other sections that are not."""
    others = [k for k in keywords if not _ELEMENTS.fullmatch(k) and not _HARMLESS.fullmatch(k)]
    if cells := [keyword for keyword in others if re.search("Polyhedr|Polygon", keyword)]:
        raise InvalidFileError(f"it has {cells[0]}. Split them into triangles or tetrahedra.")
    periodic = [keyword for keyword in others if keyword.startswith("Periodic")]
    leave_out("periodic links", periodic, NOT_PERIODIC)
    leave_out("sections", [keyword for keyword in others if keyword not in periodic])


def _elements(tables: list[tuple[str, np.ndarray]]) -> Elements:
    vertices = [rows[:, :-1] for keyword, rows in tables if keyword == "Vertices"]
    if len(vertices) != 1:
        raise InvalidFileError(f"it has {len(vertices)} Vertices sections, and must have one.")
    elements = Elements(vertices[0], [])
    for keyword, rows in tables:
        if kind := _ELEMENTS.fullmatch(keyword):
            elements.add(_SHAPES[kind[1]], rows[:, :-1] - 1, rows[:, -1])
    return elements
