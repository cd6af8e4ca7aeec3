"""The nodes and the elements of Gmsh 2.2 and 4.1, text and binary, under the file's own numbers."""

import contextlib
import io
import warnings
from dataclasses import dataclass

import numpy as np

from firedarcy.io.meshes import elements as shapes
from firedarcy.io.meshes.elements import Shape
from firedarcy.io.meshes.formats.common import record_starts, rows_at
from firedarcy.mesh.arrays import split_by
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import check_count, check_numbers

#: The number of nodes of each of Gmsh's element types, up to the fifth order.
_NODES = {
    shapes.POINT: {15: 1},
    shapes.LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    shapes.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    shapes.QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    shapes.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    shapes.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
    shapes.PRISM: {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    shapes.PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
# From the sixth order to the tenth, or to the ninth for hexahedra and prisms.
_NODES[shapes.LINE] |= {62 + i: 7 + i for i in range(5)}
_NODES[shapes.TRIANGLE] |= {42 + i: (7 + i) * (8 + i) // 2 for i in range(5)}
_NODES[shapes.QUADRILATERAL] |= {47 + i: (7 + i) ** 2 for i in range(5)}
_NODES[shapes.TETRAHEDRON] |= {71 + i: (7 + i) * (8 + i) * (9 + i) // 6 for i in range(5)}
_NODES[shapes.HEXAHEDRON] |= {95 + i: (7 + i) ** 3 for i in range(4)}
_NODES[shapes.PRISM] |= {107 + i: (7 + i) ** 2 * (8 + i) // 2 for i in range(4)}
_TYPES = {kind: (shape, size) for shape, sizes in _NODES.items() for kind, size in sizes.items()}
_WRONG_LENGTH = "some of its elements have too few or too many nodes."


@dataclass(frozen=True)
class Format:
    """What $MeshFormat says."""

    version: int
    binary: bool
    #: The NumPy code of the integers that count and number things.
    size: str


@dataclass(frozen=True)
class Table:
    """Elements of one type, with their entity in format 4 or their physical groups in format 2."""

    shape: Shape
    numbers: np.ndarray
    nodes: np.ndarray
    entity: int | None = None
    groups: np.ndarray | None = None


class Numbers:
    """The numbers of a section, in text or in binary, one group after another."""

    def __init__(self, name: str, body: bytes, form: Format, kind: type = float) -> None:
        self.name, self.body, self.position = name, body, 0
        self.words = None if form.binary else _words(name, body, kind)

    def take(self, code: str, count: int = 1) -> np.ndarray:
        """Return the next numbers, which in binary are of this NumPy type."""
        start = self.position
        self.position += count * (np.dtype(code).itemsize if self.words is None else 1)
        if not start <= self.position <= len(self.body if self.words is None else self.words):
            raise InvalidFileError(f"its ${self.name} section holds less than it claims.")
        if self.words is None:
            values = np.frombuffer(self.body, code, count, start)
        else:
            values = self.words[start : self.position]
        return values if code == "d" else values.astype(np.int64, copy=False)

    def integers(self, code: str, count: int = 1) -> list[int]:
        """Return the next few integers."""
        return self.take(code, count).tolist()

    def finish(self, claimed: int, found: int) -> None:
        """Refuse a section that holds more or fewer items than its header says."""
        text = self.words
        rest = self.body[self.position :].strip() if text is None else text[self.position :]
        if len(rest) or claimed != found:
            raise InvalidFileError(
                f"it claims {claimed:,} {self.name.lower()} but has "
                f"{'more numbers than they need' if len(rest) else format(found, ',')}."
            )


def read_nodes(body: bytes, form: Format) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and the coordinates in a $Nodes section."""
    if form.version == 2:
        count, rest = _counted("Nodes", body, form)
        layout = np.dtype([("number", "i" if form.binary else "q"), ("point", "d", (3,))])
        if form.binary:
            check_count(count, "nodes", len(rest) // layout.itemsize)
            rows = np.frombuffer(rest, layout, count)
        else:
            check_numbers(rest, "$Nodes")
            rows = np.loadtxt(io.BytesIO(rest), layout, ndmin=1)
        return rows["number"].astype(np.int64), rows["point"]

    stream, numbers, points = Numbers("Nodes", body, form), [], []
    blocks, count = _header(stream, form)
    for _ in range(blocks):
        dimension, _, parametric = stream.integers("i", 3)
        (size,) = stream.integers(form.size)
        width = 3 + dimension * parametric
        numbers.append(stream.take(form.size, size))
        points.append(stream.take("d", size * width).reshape(size, width)[:, :3])
    stream.finish(count, sum(map(len, numbers)))
    return np.concatenate(numbers), np.concatenate(points)


def read_elements(body: bytes, form: Format) -> list[Table]:
    """Return the elements in an $Elements section."""
    if form.version == 2:
        count, rest = _counted("Elements", body, form)
        tables = _binary_records(rest) if form.binary else _text_records(rest)
        if (found := sum(len(table.numbers) for table in tables)) != count:
            raise InvalidFileError(f"it claims {count:,} elements but has {found:,}.")
        return tables

    stream, tables = Numbers("Elements", body, form, np.int64), []
    blocks, count = _header(stream, form)
    for _ in range(blocks):
        _, entity, kind = stream.integers("i", 3)
        (size,), (shape, nodes) = stream.integers(form.size), _type(kind)
        rows = stream.take(form.size, size * (1 + nodes)).reshape(size, 1 + nodes)
        tables.append(Table(shape, rows[:, 0], rows[:, 1:], entity=entity))
    stream.finish(count, sum(len(table.numbers) for table in tables))
    return tables


def _text_records(text: bytes) -> list[Table]:
    """Each line has a number, a type, a count of tags, the tags and the nodes."""
    words = _words("Elements", text, np.int64)
    letters = np.frombuffer(b"\n" + text, np.uint8)
    before = np.flatnonzero((letters[:-1] <= ord(" ")) & (letters[1:] > ord(" ")))
    starts = np.searchsorted(before, np.flatnonzero(letters == ord("\n")))
    lengths = np.diff(starts, append=len(words))
    if len(before) != len(words) or lengths.min() < 4:
        raise InvalidFileError(_WRONG_LENGTH)
    tables = []
    for kind, rows in split_by(words[starts + 1], np.arange(len(starts))).items():
        tags = words[starts[rows] + 2]
        if np.any((tags < 0) | (lengths[rows] != 3 + tags + _type(kind)[1])):
            raise InvalidFileError(_WRONG_LENGTH)
        tables.append(_table(kind, words, starts[rows], starts[rows] + 3, tags))
    return tables


def _binary_records(body: bytes) -> list[Table]:
    """Each run has a type, a count and a count of tags, and then each number, tags and nodes."""
    words = np.frombuffer(body, "i", len(body) // 4)
    kinds, counts, tags = words[:-2], words[1:-1], words[2:]
    sizes = np.array([_TYPES.get(kind, (None, 0))[1] for kind in range(max(_TYPES) + 2)])
    nodes = sizes.take(kinds, mode="clip")
    widths = 1 + nodes + tags
    lengths = np.where((nodes > 0) & (counts >= 0) & (tags >= 0), 3 + counts * widths, 0)
    runs = record_starts(lengths)
    _type(kinds[runs[-1]])
    if runs[-1] + lengths[runs[-1]] != len(words):
        raise InvalidFileError(_WRONG_LENGTH)
    run = runs.repeat(counts[runs])
    within = np.arange(len(run)) - np.searchsorted(run, run)
    starts = run + 3 + within * widths[run]
    return [
        _table(kind, words, starts[rows], starts[rows] + 1, tags[run[rows]])
        for kind, rows in split_by(kinds[run], np.arange(len(run))).items()
    ]


def _table(
    kind: int, words: np.ndarray, at_number: np.ndarray, at_tags: np.ndarray, tags: np.ndarray
) -> Table:
    shape, size = _type(kind)
    groups = np.where(tags > 0, np.abs(words[at_tags]), 0) if tags.any() else None
    return Table(shape, words[at_number], rows_at(words, at_tags + tags, size), groups=groups)


def _type(kind: int) -> tuple[Shape, int]:
    if kind not in _TYPES:
        raise InvalidFileError(
            f"it has elements of Gmsh's type {kind}, which is not read. Save a first-order mesh."
        )
    return _TYPES[kind]


def _counted(name: str, body: bytes, form: Format) -> tuple[int, bytes]:
    """Return the count on the first line of a section in format 2, and the rest."""
    first, _, rest = body.partition(b"\n")
    count = _claimed(int(first), name.lower(), len(rest))
    if not form.binary and (lines := rest.count(b"\n") + 1) != count:
        raise InvalidFileError(
            f"it claims {count:,} {name.lower()} but has {lines:,} lines of them."
        )
    return count, rest


def _header(stream: Numbers, form: Format) -> tuple[int, int]:
    """Return the numbers of blocks and of items that a section in format 4 claims."""
    blocks, count, _, _ = stream.integers(form.size, 4)
    what, room = stream.name.lower(), len(stream.body)
    return check_count(blocks, f"blocks of {what}", room), _claimed(count, what, room)


def _claimed(count: int, what: str, room: int) -> int:
    if count == 0:
        raise InvalidFileError(f"it holds no {what}: the geometry has yet to be meshed.")
    return check_count(count, what, room)


def _words(name: str, text: bytes, kind: type) -> np.ndarray:
    check_numbers(text, f"${name}")
    with warnings.catch_warnings(), contextlib.suppress(ValueError, DeprecationWarning):
        # NumPy before 2.3 only warns when it cannot read to the end.
        warnings.simplefilter("error")
        return np.fromstring(text, dtype=kind, sep=" ")
    raise InvalidFileError(f"its ${name} section has a word that is no number of the right kind.")
