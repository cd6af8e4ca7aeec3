"""Gmsh 2.2 and 4.1, text and binary.

meshio parses the nodes and elements. It keeps one physical group of an entity and one dimension
of a name, and takes element data to be complete and in order, so those sections are read here.
"""

import io
import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats import bridge
from firedarcy.support.reading import (
    InvalidFileError,
    check_count,
    check_numbers,
    decode_name,
    plain_text,
)

_OPENING = re.compile(rb"\$(\w+)[ \t\r]*\n")
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s+([48])\s*\n")
_UNKNOWN_NODES = "its elements use nodes that it does not hold, or it is otherwise damaged."


@dataclass(frozen=True)
class _Format:
    version: int
    binary: bool
    #: The struct code of the integers that count and number things.
    size: str


class _Numbers:
    """The numbers of a section, in text or in binary, one group after another."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self.body, self.binary, self.position = body, binary, 0
        self.words = re.finditer(rb"\S+", body)

    def take(self, code: str, count: int = 1) -> list:
        check_count(count, "numbers", len(self.body))
        if not self.binary:
            return [(float if code == "d" else int)(next(self.words)[0]) for _ in range(count)]
        values = struct.unpack_from(f"={count}{code}", self.body, self.position)
        self.position += struct.calcsize(f"={count}{code}")
        return list(values)


def read(path: Path, content: bytes) -> Elements:
    """Read a Gmsh file, with its physical groups as markers."""
    form = _format(content)
    sections = _sections(content if form.binary else plain_text(content), form)
    single = dict(sections)
    if "PartitionedEntities" in single:
        raise InvalidFileError("it is a partitioned Gmsh mesh. Save it without partitions.")
    for name in ("Nodes", "Elements"):
        if [found for found, _ in sections].count(name) != 1:
            raise InvalidFileError(f"it must have one ${name} section: it may be cut short.")
        _check_section(name, single[name], form)

    if form.version == 2 and not form.binary:
        elements = _read_lines(single)
    else:
        elements = _parse(single)
        _mark(elements, single, form)
    elements.data = {}
    elements.names = _physical_names(single.get("PhysicalNames", b"0"))
    if "ElementData" in single:
        numbers = _element_numbers(single["Elements"], form, elements)
        for name, body in sections:
            if name == "ElementData":
                _add_data(elements.data, body, form, numbers)
    return elements


def _parse(sections: dict[str, bytes]) -> Elements:
    parts = [(name.encode(), sections[name]) for name in ("MeshFormat", "Nodes", "Elements")]
    content = b"".join(b"$%s\n%s\n$End%s\n" % (name, body, name) for name, body in parts)
    try:
        return bridge.translate(bridge.parse("gmsh", content))
    except IndexError as error:
        raise InvalidFileError(_UNKNOWN_NODES) from error


def _read_lines(sections: dict[str, bytes]) -> Elements:
    """Read format 2 as text, where each element may have a different number of tags."""
    body = sections["Elements"]
    tags, first = np.loadtxt(io.BytesIO(body), np.int64, usecols=(2, 3), skiprows=1, ndmin=2).T
    if np.ptp(tags):
        untagged = re.sub(rb"(?m)^([ \t]*\d+[ \t]+\d+[ \t]+)\d+", rb"\g<1>0", body)
        sections = sections | {"Elements": untagged}
    elements = _parse(sections)
    # meshio takes the last numbers of a line for its nodes, however long the line is.
    widths = np.repeat([b.nodes.shape[1] for b in elements.blocks], np.diff(elements.starts))
    is_node = np.repeat(np.tile([False, True], len(tags)), np.column_stack([3 + tags, widths]).flat)
    numbers = np.fromstring(body, dtype=np.int64, sep=" ")[1:]
    if len(numbers) != len(is_node):
        raise InvalidFileError("some of its elements have too few or too many nodes.")
    if numbers[is_node].min() < 1:
        raise InvalidFileError(_UNKNOWN_NODES)
    if tags.any():
        elements.mark(np.arange(len(tags)), np.where(tags > 0, np.abs(first), 0))
    return elements


def _mark(elements: Elements, sections: dict[str, bytes], form: _Format) -> None:
    starts = elements.starts
    if "gmsh:physical" in elements.data:
        elements.mark(np.arange(starts[-1]), np.abs(elements.data["gmsh:physical"]))
    elif "Entities" in sections:
        groups = _physical_groups(sections["Entities"], form)
        for block, start, end in zip(elements.blocks, starts, starts[1:], strict=False):
            entity = (block.shape.dimension, elements.data["gmsh:geometrical"][start])
            for marker in groups.get(entity) or [0]:
                elements.mark(np.arange(start, end), abs(marker))


def _format(content: bytes) -> _Format:
    match = _FORMAT.search(plain_text(content[: 2**16]))
    if match is None:
        raise InvalidFileError("its $MeshFormat section is damaged or cut short.")
    version, binary = match[1].decode(), match[2] == b"1"
    if version[0] != "2" and version != "4.1":
        raise InvalidFileError(f"it is in Gmsh's format {version}. Save it in format 4.1 or 2.2.")
    if binary and not match.string.startswith(struct.pack("=i", 1), match.end()):
        raise InvalidFileError("it is binary with another byte order. Save it as text.")
    return _Format(int(version[0]), binary, "Q" if match[3] == b"8" else "I")


def _sections(content: bytes, form: _Format) -> list[tuple[str, bytes]]:
    sections, position = [], 0
    while match := _OPENING.search(content, position):
        name = match[1].decode()
        end = content.find(b"$End" + match[1], match.end())
        if end < 0:
            raise InvalidFileError(f"its ${name} section has no $End{name}: it is cut short.")
        body = content[match.end() : end]
        sections.append((name, body if form.binary else re.sub(rb"\n\s*\n", b"\n", body).strip()))
        position = end + len(b"$End" + match[1])
    return sections


def _check_section(name: str, body: bytes, form: _Format) -> None:
    """Compare what a section claims with what it holds, before anything is allocated."""
    what = name.lower()
    if not body.strip():
        raise InvalidFileError(f"its ${name} section is empty.")
    if form.version == 2:
        header, _, rest = body.partition(b"\n")
        count, blocks, smallest, largest = int(header), 0, 1, 1
    else:
        blocks, count, smallest, largest = _Numbers(body, form.binary).take(form.size, 4)
    check_count(count, what, len(body) // 4)
    check_count(blocks, f"blocks of {what}", len(body) // 4)
    if count == 0:
        raise InvalidFileError(f"it holds no {what}: the geometry has yet to be meshed.")

    if not form.binary:
        check_numbers(body, f"${name}")
        if form.version == 2 and body.count(b"\n") != count:
            lines = body.count(b"\n")
            raise InvalidFileError(f"it claims {count:,} {what} but has {lines:,} lines of them.")
        if form.version == 2 and name == "Nodes":
            numbers = np.loadtxt(io.BytesIO(rest), dtype=np.int64, usecols=0, ndmin=1)
            smallest, largest = int(numbers.min()), int(numbers.max())
            if np.any(np.diff(np.sort(numbers)) == 0):
                raise InvalidFileError("two of its nodes have the same number.")
    if name == "Nodes":
        check_count(largest, "as a node's number")
        if smallest < 1:
            raise InvalidFileError("its nodes must be numbered from 1.")


def _physical_names(body: bytes) -> dict[tuple[int, int], str]:
    count, *lines = body.strip().splitlines()
    names = {}
    for line in lines:
        dimension, marker, name = line.strip().split(None, 2)
        names[int(dimension), abs(int(marker))] = decode_name(name.strip(b'"'))
    check_count(int(count), "physical names", len(lines))
    return names


def _physical_groups(body: bytes, form: _Format) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each (dimension, entity)."""
    numbers, groups = _Numbers(body, form.binary), {}
    for dimension, count in enumerate(numbers.take(form.size, 4)):
        for _ in range(check_count(count, "entities", len(body))):
            (entity,) = numbers.take("i")
            numbers.take("d", 6 if dimension else 3)
            groups[dimension, entity] = numbers.take("i", *numbers.take(form.size))
            if dimension:
                numbers.take("i", *numbers.take(form.size))
    return groups


def _element_numbers(body: bytes, form: _Format, elements: Elements) -> np.ndarray:
    """Return the file's number for each element, which meshio drops."""
    starts = elements.starts
    if not form.binary:
        firsts = np.loadtxt(io.BytesIO(body), dtype=np.int64, usecols=0, skiprows=1, ndmin=1)
        headers = starts[:-1] + np.arange(len(starts) - 1)
        return firsts if form.version == 2 else np.delete(firsts, headers)

    code = "i" if form.version == 2 else form.size
    size = struct.calcsize(code)
    position = body.index(b"\n") + 1 if form.version == 2 else 4 * size
    parts = []
    for block in elements.blocks:
        left = len(block.nodes)
        while left > 0:
            if form.version == 2:
                _, count, tags = struct.unpack_from("=3i", body, position)
            else:
                count, tags, position = left, 0, position + size
            width = 1 + tags + block.nodes.shape[1]
            parts.append(np.frombuffer(body, code, count * width, position + 12)[::width])
            left, position = left - count, position + 12 + count * width * size
    return np.concatenate(parts).astype(np.int64)


def _add_data(data: dict[str, np.ndarray], body: bytes, form: _Format, numbers: np.ndarray) -> None:
    """Enter one $ElementData section. A later one of the same name overrides an earlier one."""
    stream = io.BytesIO(body)
    texts, _, integers = (
        [stream.readline().strip() for _ in range(check_count(int(line), "tags", len(body)))]
        for line in (stream.readline() for _ in range(3))
    )
    name = decode_name(texts[0].strip(b'"'))
    width = check_count(int(integers[1]), "components", 9)
    count = check_count(int(integers[2]), f"values of {name!r}", len(body))
    if count == 0:
        return
    layout = np.dtype([("number", "i"), ("value", "d", (width,))])
    if form.binary:
        rows = np.frombuffer(body, layout, count, stream.tell())
    else:
        rows = np.loadtxt(stream, dtype=layout, ndmin=1)
        check_count(count, f"values of {name!r}", len(rows))

    order = np.argsort(numbers)
    found = order[np.searchsorted(numbers, rows["number"], sorter=order) % len(order)]
    if np.any(numbers[found] != rows["number"]):
        raise InvalidFileError(f"its array {name!r} has values for elements that it does not hold.")
    data.setdefault(name, np.full((len(numbers), width), np.nan))[found] = rows["value"]
