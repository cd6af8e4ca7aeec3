"""Gmsh 2.2 and 4.1, text and binary, with physical groups as markers.

meshio would keep one group of an entity and one dimension of a name, take element data to be
complete and in order, and need memory in proportion to the largest node number.
"""

import io
import re
import struct
from collections import defaultdict
from pathlib import Path

import numpy as np

from firedarcy.io.meshes.elements import Block, Elements
from firedarcy.io.meshes.formats.common import NOT_PERIODIC, leave_out
from firedarcy.io.meshes.formats.gmsh_tables import (
    Format,
    Numbers,
    Table,
    read_elements,
    read_nodes,
)
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import Allowance, check_count, decode_name, plain_text

_OPENING = re.compile(rb"\$(\w+)[ \t\r]*\n")
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s+([48])\s*\n")
_READ = {"MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements", "ElementData"}
#: Sections that say nothing about the cells, their markers or their values.
_HARMLESS = {"Comment", "Comments", "NodeData", "InterpolationScheme", "Parametrizations"}
_REFUSED = {
    "PartitionedEntities": "it is a partitioned Gmsh mesh. Save it without partitions.",
    "GhostElements": "it is a partitioned Gmsh mesh with ghost cells. Save it without partitions.",
    "ParametricNodes": "it has parametric nodes in format 2. Save it in format 4.1.",
}


def read(path: Path, content: bytes) -> Elements:
    """Read a Gmsh file."""
    form, allowance = _format(content), Allowance(path)
    sections = _sections(content if form.binary else plain_text(content), form)
    _check_sections(sections, form)
    parts = [read_nodes(body, form) for body in sections["Nodes"]]
    numbers, points = map(np.concatenate, zip(*parts, strict=True))
    check_count(int(numbers.max()), "as a node's number")
    if numbers.min() < 1:
        raise InvalidFileError("its nodes must be numbered from 1.")
    nodes = _Numbering(numbers)
    if nodes.repeats:
        raise InvalidFileError("two of its nodes have the same number.")

    tables = [table for body in sections["Elements"] for table in read_elements(body, form)]
    unknown = "its elements use nodes that it does not hold."
    elements = Elements(points, [Block(t.shape, nodes.rows(t.nodes, unknown)) for t in tables])
    groups: dict[tuple[int, int], list[int]] = {}
    for body in sections["Entities"]:
        groups |= _physical_groups(body, form)
    _mark(elements, tables, groups, allowance)
    for body in sections["PhysicalNames"]:
        elements.names |= _physical_names(body)
    if sections["ElementData"]:
        numbering = _Numbering(np.concatenate([table.numbers for table in tables]))
        for body in sections["ElementData"]:
            _add_data(elements.data, body, form, numbering, allowance)
    return elements


class _Numbering:
    """The file's numbers of nodes or of elements, which may have gaps and any order."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.order = np.argsort(numbers, kind="stable")
        self.sorted = numbers[self.order]
        steps = np.diff(self.sorted)
        self.repeats, self.consecutive = np.any(steps == 0), np.all(steps == 1)

    def rows(self, numbers: np.ndarray, complaint: str) -> np.ndarray:
        if self.consecutive:
            places = numbers - self.sorted[0]
        else:
            places = np.searchsorted(self.sorted, numbers)
        if np.any(self.sorted.take(places, mode="clip") != numbers):
            raise InvalidFileError(complaint)
        return self.order[places]


def _format(content: bytes) -> Format:
    match = _FORMAT.search(plain_text(content[: 2**16]))
    if match is None:
        raise InvalidFileError("its $MeshFormat section is damaged or cut short.")
    version, binary = match[1].decode(), match[2] == b"1"
    if version[0] != "2" and version != "4.1":
        raise InvalidFileError(f"it is in Gmsh's format {version}. Save it in format 4.1 or 2.2.")
    if binary and not match.string.startswith(struct.pack("=i", 1), match.end()):
        raise InvalidFileError("it is binary with another byte order. Save it as text.")
    return Format(int(version[0]), binary, "Q" if match[3] == b"8" else "I")


def _sections(content: bytes, form: Format) -> dict[str, list[bytes]]:
    """Return the bodies of the sections of each name."""
    sections, position = defaultdict(list), 0
    while match := _OPENING.search(content, position):
        name = match[1].decode()
        end = content.find(b"$End" + match[1], match.end())
        if end < 0:
            raise InvalidFileError(f"its ${name} section has no $End{name}: it is cut short.")
        body = content[match.end() : end]
        sections[name].append(body if form.binary else re.sub(rb"\n\s*\n", b"\n", body).strip())
        position = end + len(b"$End" + match[1])
    if content[position:].lstrip().startswith(b"$"):
        raise InvalidFileError("it ends in the name of a section: it is cut short.")
    return sections


def _check_sections(sections: dict[str, list[bytes]], form: Format) -> None:
    """Refuse a file that lacks a mesh, and name the sections that are not read."""
    for name in sorted(sections.keys() & _REFUSED.keys()):
        raise InvalidFileError(_REFUSED[name])
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InvalidFileError(f"it has no ${name} section: it is only data, or is cut short.")
        if not all(body and not body.isspace() for body in sections[name]):
            raise InvalidFileError(f"its ${name} section is empty.")
    if any(body.strip(b"0\0\r\n ") for body in sections.pop("Periodic", [])):
        leave_out("periodic links", ["$Periodic"], NOT_PERIODIC)
    bodies = sections.pop("ElementNodeData", [])
    names = [repr(_data_header(io.BytesIO(body), len(body))[0]) for body in bodies]
    leave_out("arrays of $ElementNodeData", names, "Save them as $ElementData.")
    leave_out("sections", [f"${name}" for name in sections if name not in _READ | _HARMLESS])


def _mark(
    elements: Elements,
    tables: list[Table],
    groups: dict[tuple[int, int], list[int]],
    allowance: Allowance,
) -> None:
    """Give the elements their physical groups, or 0 if the file has groups and they have none."""
    tagged = bool(groups) or any(table.groups is not None for table in tables)
    for table, start in zip(tables, elements.starts, strict=False):
        members = start + np.arange(len(table.numbers))
        if table.groups is not None:
            elements.mark(members, table.groups)
        elif tagged:
            markers = groups.get((table.shape.dimension, table.entity or 0)) or [0]
            allowance.spend(64 * len(members) * len(markers), "physical groups")
            for marker in markers:
                elements.mark(members, abs(marker))


def _physical_names(body: bytes) -> dict[tuple[int, int], str]:
    count, *lines = body.strip().splitlines()
    names = {}
    for line in lines:
        dimension, marker, name = line.strip().split(None, 2)
        names[int(dimension), abs(int(marker))] = decode_name(name.strip(b'"'))
    check_count(int(count), "physical names", len(lines))
    return names


def _physical_groups(body: bytes, form: Format) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each (dimension, entity)."""
    # The box of an entity without extent may be infinite or undefined.
    body = body if form.binary else re.sub(rb"(?i)inf|nan", b"0", body)
    numbers, groups = Numbers("Entities", body, form), {}
    for dimension, count in enumerate(numbers.integers(form.size, 4)):
        for _ in range(check_count(count, "entities", len(body))):
            (entity,) = numbers.integers("i")
            numbers.take("d", 6 if dimension else 3)
            groups[dimension, entity] = numbers.integers("i", *numbers.integers(form.size))
            if dimension:
                numbers.take("i", *numbers.integers(form.size))
    return groups


def _data_header(stream: io.BytesIO, room: int) -> tuple[str, int, int]:
    """Return the name of an array, and its numbers of components and of rows."""
    texts, _, integers = (
        [stream.readline().strip() for _ in range(check_count(int(line), "tags", room))]
        for line in (stream.readline() for _ in range(3))
    )
    name = decode_name(texts[0].strip(b'"')) if texts else ""
    width = check_count(int(integers[1]), f"components of {name!r}", room)
    return name, width, check_count(int(integers[2]), f"values of {name!r}", room)


def _add_data(
    data: dict[str, np.ndarray],
    body: bytes,
    form: Format,
    numbering: _Numbering,
    allowance: Allowance,
) -> None:
    """Enter one $ElementData section. A later one of the same name overrides an earlier one."""
    stream = io.BytesIO(body)
    name, width, count = _data_header(stream, len(body))
    if count == 0:
        return
    if numbering.repeats:
        raise InvalidFileError(f"two of its elements have the same number, so {name!r} is unclear.")
    layout = np.dtype([("number", "i" if form.binary else "q"), ("value", "d", (width,))])
    if form.binary:
        rows = np.frombuffer(body, layout, count, stream.tell())
    else:
        rows = np.loadtxt(stream, dtype=layout, ndmin=1)
        check_count(count, f"values of {name!r}", len(rows))
    if name not in data:
        allowance.spend(8 * len(numbering.order) * width, f"array {name!r}")
        data[name] = np.full((len(numbering.order), width), np.nan)
    unknown = f"its array {name!r} has values for elements that it does not hold."
    data[name][numbering.rows(rows["number"], unknown)] = rows["value"]
