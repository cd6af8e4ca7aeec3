"""A mesh as a file holds it: elements of any shape and dimension, with markers and arrays."""

from dataclasses import dataclass, field

import numpy as np

from firedarcy.support.errors import InvalidFileError


@dataclass(frozen=True)
class Shape:
    """A kind of element. Its corners are its first nodes; its sides are in Exodus's order."""

    plural: str
    dimension: int
    corners: int
    sides: tuple[tuple[int, ...], ...] = ()

    @property
    def simplices(self) -> int:
        """The number of simplices that it is split into."""
        return 6 if self.corners == 8 else self.corners - self.dimension


POINT = Shape("points", 0, 1)
LINE = Shape("lines", 1, 2)
TRIANGLE = Shape("triangles", 2, 3, ((0, 1), (1, 2), (2, 0)))
QUADRILATERAL = Shape("quadrilaterals", 2, 4, ((0, 1), (1, 2), (2, 3), (3, 0)))
TETRAHEDRON = Shape("tetrahedra", 3, 4, ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)))
PYRAMID = Shape("pyramids", 3, 5, ((0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1)))
PRISM = Shape("prisms", 3, 6, ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)))
HEXAHEDRON = Shape(
    "hexahedra",
    3,
    8,
    ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
)
#: The shape of a side, by its number of corners.
SIDE_SHAPES = {2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}


@dataclass(frozen=True)
class Block:
    """Elements of one shape: a row of node numbers, from zero, for each."""

    shape: Shape
    nodes: np.ndarray


@dataclass
class Elements:
    """The content of a mesh file. Elements are numbered from zero through all the blocks.

    Attributes:
        points: The coordinates of the nodes.
        blocks: The elements.
        marks: Pairs of arrays: element numbers, and a marker for each.
        names: The name of each (dimension, marker) that has one.
        data: Named arrays with a row for each element.
        marker_arrays: Those of them that markers were taken from.
        detached: Whether the file's writer gives every cell its own copies of the nodes.
    """

    points: np.ndarray
    blocks: list[Block]
    marks: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    data: dict[str, np.ndarray] = field(default_factory=dict)
    marker_arrays: set[str] = field(default_factory=set)
    detached: bool = False

    @property
    def dimension(self) -> int:
        """The highest dimension of any element."""
        return max((block.shape.dimension for block in self.blocks if len(block.nodes)), default=0)

    @property
    def dimensions(self) -> np.ndarray:
        """The dimension of each element."""
        return np.repeat([block.shape.dimension for block in self.blocks], np.diff(self.starts))

    @property
    def starts(self) -> np.ndarray:
        """The number of each block's first element, and then the number of elements."""
        return np.cumsum([0] + [len(block.nodes) for block in self.blocks])

    def mark(self, members: np.ndarray, markers: np.ndarray | int) -> None:
        """Give the elements a marker each, or one for all, beside those that they have."""
        self.marks.append((members, np.broadcast_to(markers, members.shape)))

    def add(self, shape: Shape, nodes: np.ndarray, markers: np.ndarray | int) -> None:
        """Append a block of marked elements, which have no values in the arrays."""
        self.mark(self.starts[-1] + np.arange(len(nodes)), markers)
        self.blocks.append(Block(shape, nodes))
        for name, values in self.data.items():
            blank = np.full((len(nodes), *values.shape[1:]), np.nan)
            self.data[name] = np.concatenate([values, blank])

    def new_marker(self, dimension: int) -> int:
        """Return a positive marker above all those on elements of one dimension."""
        own = self.dimensions == dimension
        return 1 + max((int(m[own[rows]].max(initial=0)) for rows, m in self.marks), default=0)

    def mark_by_array(self, name: str) -> None:
        """Replace the markers by the values of an array. Facets with no value keep theirs."""
        if name not in self.data:
            known = ", ".join(map(repr, self.data)) or "none"
            raise InvalidFileError(f"it has no cell array {name!r}. Its cell arrays: {known}.")
        values = self.data[name].reshape(len(self.data[name]), -1)
        given = ~np.isnan(values[:, 0])
        if values.shape[1] != 1 or np.any(values[given] != np.round(values[given])):
            raise InvalidFileError(f"the array {name!r} is not one whole number for each cell.")
        dimensions = self.dimensions
        kept = ~given & (dimensions < self.dimension)
        self.marks = [(rows[kept[rows]], markers[kept[rows]]) for rows, markers in self.marks]
        # A name stays with the facets that keep their marker, unless others now get that number.
        self.names = {
            (dimension, marker): label
            for (dimension, marker), label in self.names.items()
            if dimension < self.dimension and marker not in values[dimensions == dimension]
        }
        self.mark(np.flatnonzero(given), values[given, 0])
        self.marker_arrays.add(name)
