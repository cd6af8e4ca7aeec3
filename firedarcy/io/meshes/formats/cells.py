"""The cells of VTK and XDMF, of which some have any number of nodes, as elements of fixed shape."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from firedarcy.io.meshes import elements as shapes
from firedarcy.io.meshes.elements import Block, Elements, Shape
from firedarcy.io.meshes.formats.common import rows_at
from firedarcy.mesh.arrays import set_keys, split_by
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lists:
    """Lists of numbers of any length, each a stretch of one array."""

    words: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def between(cls, offsets: np.ndarray, words: np.ndarray) -> "Lists":
        """The lists from each offset to the next."""
        return cls(words.astype(np.int64), offsets[:-1].astype(np.int64), np.diff(offsets))

    def check_nodes(self, count: int) -> None:
        """Refuse numbers that are not those of ``count`` nodes."""
        for _, nodes in self.by_size(np.arange(len(self.sizes))):
            if nodes.size and (nodes.min() < 0 or nodes.max() >= count):
                raise InvalidFileError("some of its cells use nodes that it does not hold.")

    def by_size(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each length, yield the positions in ``rows`` of such lists, and their table."""
        for size, at in split_by(self.sizes[rows], np.arange(len(rows))).items():
            yield at, rows_at(self.words, self.starts[rows[at]], size)


@dataclass
class Cells:
    """Elements, each with the row of the file's cell that it is a part of."""

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    rows: list[np.ndarray] = field(default_factory=list)

    def add(self, shape: Shape, nodes: np.ndarray, rows: np.ndarray) -> None:
        """Add cells whose corners come first."""
        if nodes.shape[1] < shape.corners:
            raise InvalidFileError(f"some of its {shape.plural} have {nodes.shape[1]} nodes.")
        self.blocks.append(Block(shape, nodes))
        self.rows.append(rows)

    def add_chains(self, shape: Shape, nodes: np.ndarray, rows: np.ndarray) -> None:
        """Add sets of points, polylines or strips, in which every few nodes in a row are one."""
        links = np.lib.stride_tricks.sliding_window_view(nodes, shape.corners, axis=1)
        self.add(shape, links.reshape(-1, shape.corners), rows.repeat(links.shape[1]))

    def add_polygons(self, nodes: np.ndarray, rows: np.ndarray) -> None:
        """Add polygons with one number of sides."""
        if nodes.shape[1] > 4:
            logger.warning("%d polygons of %d sides are split around their centres.", *nodes.shape)
        pieces, polygons = self._split(nodes)
        self.add(shapes.SIDE_SHAPES[pieces.shape[1]], pieces, rows[polygons])

    def add_polyhedra(self, faces: Lists, faces_of: Lists, rows: np.ndarray) -> None:
        """Add boxes as hexahedra, and other polyhedra as a cone from the centre to each face."""
        others, owners, count = [], [], 0
        for at, table in faces_of.by_size(rows):
            box = np.zeros(len(at), dtype=bool)
            if table.shape[1] == 6 and (box := (faces.sizes[table] == 4).all(axis=1)).any():
                corners = _hexahedra(rows_at(faces.words, faces.starts[table[box]], 4))
                self.add(shapes.HEXAHEDRON, corners, rows[at[box]])
            others.append(table[~box].ravel())
            owners.append(rows[at[~box]].repeat(table.shape[1]))
            count += int((~box).sum())
        if count:
            logger.warning("%d polyhedra are split around their centres.", count)
            self._add_cones(faces, np.concatenate(others), np.concatenate(owners))

    def elements(self, data: dict[str, np.ndarray]) -> Elements:
        """Return the elements, with their share of arrays that have a row for each cell."""
        rows = np.concatenate([np.empty(0, dtype=np.int64), *self.rows])
        return Elements(
            self.points, self.blocks, data={name: values[rows] for name, values in data.items()}
        )

    def _add_cones(self, faces: Lists, chosen: np.ndarray, owners: np.ndarray) -> None:
        rows, cell = np.unique(owners, return_inverse=True)
        bases, centres = [], np.zeros((len(rows), self.points.shape[1]))
        for at, nodes in faces.by_size(chosen):
            pieces, face = self._split(nodes)
            bases.append((pieces, cell[at[face]]))
            np.add.at(centres, cell[at], self.points[nodes].mean(axis=1))
        apexes = self._add_points(centres / np.bincount(cell)[:, None])
        for pieces, cells in bases:
            shape = shapes.TETRAHEDRON if pieces.shape[1] == 3 else shapes.PYRAMID
            self.add(shape, np.column_stack([pieces, apexes[cells]]), rows[cells])

    def _split(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return triangles or quadrilaterals that make up polygons, and the polygon of each."""
        count, size = nodes.shape
        if size < 3:
            raise InvalidFileError(f"some of its polygons have {size} corners.")
        if size <= 4:
            return nodes, np.arange(count)
        # A face is listed by both of its cells, which must get the same centre. Sorting gives
        # it the same round-off even where they have nodes of their own.
        _, first, copy = np.unique(set_keys(nodes), return_index=True, return_inverse=True)
        centres = self._add_points(np.sort(self.points[nodes[first]], axis=1).mean(axis=1))
        corners = [nodes.ravel(), np.roll(nodes, -1, axis=1).ravel(), centres[copy].repeat(size)]
        return np.column_stack(corners), np.arange(count).repeat(size)

    def _add_points(self, points: np.ndarray) -> np.ndarray:
        self.points = np.concatenate([self.points, points])
        return np.arange(len(self.points) - len(points), len(self.points))


def _hexahedra(faces: np.ndarray) -> np.ndarray:
    """From (n, 6, 4) faces, the first face and then the other end of each edge that leaves it."""
    base = faces[:, 0]
    tails = np.concatenate([faces, np.roll(faces, 1, axis=2)], axis=1).reshape(-1, 48)
    heads = np.concatenate([np.roll(faces, 1, axis=2), faces], axis=1).reshape(-1, 48)
    leaves = (heads[:, None] != base[:, :, None]).all(axis=1, keepdims=True)
    edges = (tails[:, None] == base[:, :, None]) & leaves
    if np.any(edges.sum(axis=2) != 2):
        raise InvalidFileError("the six faces of some of its polyhedra do not make a box.")
    return np.column_stack([base, np.take_along_axis(heads, edges.argmax(axis=2), axis=1)])
