"""Tetrahedra that fill the cells of a corner-point grid and meet facet to facet, at faults too.

Each column is cut along a diagonal, and so each cell into two prisms. The walls of a prism get the
triangles of ``walls.py``. A plain prism then joins them to one of its corners, which gives three
tetrahedra. A prism that has a neighbour's corner on one of its edges joins them to its centre.
"""

import logging
from dataclasses import dataclass

import numpy as np

from firedarcy.io.eclipse.pillars import BOTTOM, TOP, Grid, cell_name
from firedarcy.io.eclipse.walls import Walls, runs, triangulate_walls
from firedarcy.io.meshes.splitting import rounded
from firedarcy.mesh.arrays import determinants, set_keys
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)

#: The corners of a column's two triangles, for each of its two diagonals.
_HALVES = np.array([[[0, 1, 2], [2, 3, 0]], [[1, 2, 3], [3, 0, 1]]])
#: A column is cut along its other diagonal if that makes its smaller half this many times larger.
_LOPSIDED = 4
_MOST_STRAIGHTENINGS = 40


@dataclass(frozen=True)
class Tetrahedra:
    """The mesh of some solids, each of which is a stretch of a column.

    Attributes:
        points, cells: The vertices' x, y and z, and the tetrahedra.
        prisms: The prism that holds each tetrahedron.
        solids, corners: The solid that holds each prism, and which three corners of it that has.
        facets: The triangles on the sides of the solids, each once.
        holders: The prisms on the two sides of each facet; the second is -1 on the boundary.
        sides: The side of its solid that each of those has there.
    """

    points: np.ndarray
    cells: np.ndarray
    prisms: np.ndarray
    solids: np.ndarray
    corners: np.ndarray
    facets: np.ndarray
    holders: np.ndarray
    sides: np.ndarray


def fill_solids(grid: Grid, index: np.ndarray, depths: np.ndarray) -> Tetrahedra:
    """Mesh solids that do not overlap, given the k, j, i of each and the depths of its corners."""
    pillars = _Pillars(grid, index, depths)
    solids, corners, edges, turn = _prisms(pillars, index)
    nodes = np.take_along_axis(pillars.nodes[solids], corners[:, None], axis=2)
    thick = (nodes[:, 0] != nodes[:, 1]).any(axis=1)
    solids, corners, edges, nodes = (array[thick] for array in (solids, corners, edges, nodes))

    walls = _walls(pillars, nodes, index[solids])
    vertices = _Vertices(len(pillars.depths))
    shares = _add_crossings(vertices, walls, pillars.depths)
    triangles, prisms, sides = _faces(vertices, walls, shares, nodes, edges)

    apexes = _apexes(pillars, vertices, nodes, triangles, prisms, sides < TOP)
    base = (triangles != apexes[prisms, None]).all(axis=1)
    cells = np.column_stack([triangles[base], apexes[prisms[base]]])

    points = _untwisted(pillars, vertices, cells, nodes, prisms[base], turn, index[solids])
    outer = sides >= 0
    facets, holders, sides = _pair_up(triangles[outer], prisms[outer], sides[outer])
    points[:, 2] *= grid.up
    return Tetrahedra(points, cells, prisms[base], solids, corners, facets, holders, sides)


class _Pillars:
    """The pillars that are in use, those that coincide as one, and the nodes on them.

    Attributes:
        centres, middles, slopes: A pillar passes through (x, y) = centre at its middle depth.
        owners, depths: The pillar and the depth of each node, in order of both.
        nodes: The node at each corner of the solids.
    """

    def __init__(self, grid: Grid, index: np.ndarray, depths: np.ndarray) -> None:
        used, places = np.unique(grid.pillars(index), return_inverse=True)
        origins, slopes = (array.reshape(-1, 2)[used] for array in (grid.origins, grid.slopes))
        ends = np.hstack([origins + slopes * depth for depth in (depths.min(), depths.max())])
        _, first, same = np.unique(rounded(ends), axis=0, return_index=True, return_inverse=True)
        owners = np.broadcast_to(same[places].reshape(-1, 1, 4), depths.shape).ravel()

        order = np.lexsort([depths.ravel(), owners])
        owners, along = owners[order], depths.ravel()[order]
        new = np.append(True, (np.diff(owners) > 0) | (np.diff(along) > grid.tolerance))
        self.owners, self.depths = owners[new], along[new]
        self.nodes = np.empty(depths.shape, dtype=np.int64)
        self.nodes.flat[order] = np.cumsum(new) - 1

        self.middles = np.bincount(self.owners, self.depths) / np.bincount(self.owners)
        self.slopes = slopes[first]
        self.centres = origins[first] + self.slopes * self.middles[:, None]

    def places(self) -> np.ndarray:
        """Return x, y and the depth of each node."""
        lean = self.slopes[self.owners] * (self.depths - self.middles[self.owners])[:, None]
        return np.column_stack([self.centres[self.owners] + lean, self.depths])


class _Vertices:
    """The vertices that follow the nodes, each as a weighted mean of some nodes."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._means: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Add a vertex for each row of nodes, and return their numbers."""
        self._means.append((nodes, weights))
        self.count += len(nodes)
        return np.arange(self.count - len(nodes), self.count)

    def places(self, nodes: np.ndarray) -> np.ndarray:
        """Return the places of all vertices, given those of the nodes."""
        means = [
            nodes[rows[:, 0]] + (weights[..., None] * (nodes[rows] - nodes[rows[:, :1]])).sum(1)
            for rows, weights in self._means
        ]
        return np.concatenate([nodes, *means])


def _prisms(pillars: _Pillars, index: np.ndarray) -> tuple[np.ndarray, ...]:
    """Halve the solids.

    Returns:
        Each prism's solid and its three corners; the side of the solid on each of its walls, or -1
        on the diagonal; and 1 if the corners go round anticlockwise in x and y, or else -1.
    """
    numbers = pillars.owners[pillars.nodes[:, 0]]
    keys = index[:, 1] * (index[:, 2].max() + 1) + index[:, 2]
    _, first, column = np.unique(keys, return_index=True, return_inverse=True)
    # All cells of a column have one diagonal, or a thin and warped one would turn inside out.
    plan = pillars.places()[pillars.nodes, :2].mean(axis=1)
    areas = np.zeros((len(first), 2, 2))
    np.add.at(areas, column, np.linalg.det(np.diff(plan[:, _HALVES], axis=3)))
    turn = np.sign(areas.sum())
    triples = numbers[first][:, _HALVES]
    real = (triples != np.roll(triples, 1, axis=-1)).all(axis=-1)
    smaller = np.where(real, turn * areas, np.inf).min(axis=2)

    rows = np.arange(len(first))
    diagonal = numbers[first].argmin(axis=1) % 2
    diagonal ^= smaller[rows, 1 - diagonal] > _LOPSIDED * smaller[rows, diagonal]
    if np.any(folded := smaller[rows, diagonal] <= 0):
        raise _inside_out(index[first[folded]])

    real = real[rows, diagonal][column]
    solids, halves = np.nonzero(real)
    corners = _HALVES[diagonal[column[solids]], halves]
    edges = np.column_stack([corners[:, :2], np.full(len(solids), -1)])
    # Where two pillars of a column are one, its diagonal is a side.
    alone = np.flatnonzero(~real[solids, 1 - halves])
    start, after = corners[alone, 2], (corners[alone, 2] + 1) % 4
    same = numbers[solids[alone], start] == numbers[solids[alone], after]
    edges[alone, 2] = np.where(same, after, start)
    return solids, corners, edges, turn


def _walls(pillars: _Pillars, nodes: np.ndarray, index: np.ndarray) -> Walls:
    """Triangulate the walls. Strip 3 n + m is that from corner m of prism n to its next corner."""
    strips = np.stack([nodes, np.roll(nodes, -1, axis=2)], axis=-1).swapaxes(1, 2).reshape(-1, 2, 2)
    sides = strips[:, 0, 0] > strips[:, 0, 1]
    strips = np.sort(strips, axis=2)
    pairs = pillars.owners[strips[:, 0]]
    _, first, walls = np.unique(set_keys(pairs), return_index=True, return_inverse=True)

    columns = (index[:, 1] * (index[:, 2].max() + 1) + index[:, 2]).repeat(3)
    beside = np.empty((len(first), 2), dtype=int)
    beside[walls, sides.astype(int)] = columns
    if np.any(twice := beside[walls, sides.astype(int)] != columns):
        raise _inside_out(index[np.flatnonzero(twice) // 3])

    starts = np.searchsorted(pillars.owners, np.arange(len(pillars.middles) + 1))
    ends = np.stack([starts[pairs[first]], starts[pairs[first] + 1] - 1], axis=1)
    return triangulate_walls(walls, sides, strips, ends)


def _add_crossings(vertices: _Vertices, walls: Walls, depths: np.ndarray) -> np.ndarray:
    """Add a vertex where two lines have one depth. Return how far from A to B each lies."""
    at_a, at_b = (depths[walls.crossings[:, 0]] - depths[walls.crossings[:, 1]]).T
    shares = at_a / (at_a - at_b)
    # Between pillars that are not parallel the lines pass beside each other: take their mean.
    vertices.add(walls.crossings.reshape(-1, 4), np.column_stack([1 - shares, shares] * 2) / 2)
    return shares


def _faces(
    vertices: _Vertices, walls: Walls, shares: np.ndarray, nodes: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the triangles around the prisms, facing inward, with the prism and side of each."""
    triangles, prisms, sides = [], [], []
    for side, strips in enumerate(walls.strips.T):
        triangles.append(walls.triangles[strips >= 0, :: 1 - 2 * side])
        prisms.append(strips[strips >= 0] // 3)
        sides.append(edges.ravel()[strips[strips >= 0]])
    lids, faces = _lids(vertices, walls, shares, nodes.reshape(-1, 3))
    prism, lower = np.divmod(faces, 2)
    triangles.append(np.where(lower[:, None], lids[:, ::-1], lids))
    prisms.append(prism)
    sides.append(np.where(lower, BOTTOM, TOP))
    return np.concatenate(triangles), np.concatenate(prisms), np.concatenate(sides)


def _lids(
    vertices: _Vertices, walls: Walls, shares: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Make a fan of each top or bottom that has crossings on its edges, and keep the others.

    Returns:
        The triangles, and the face that each came from.
    """
    count = vertices.count - len(shares)
    lines = (walls.crossings[..., 0] * count + walls.crossings[..., 1]).ravel()
    order = np.lexsort([shares.repeat(2), lines])
    lines, crossings = lines[order], np.append(count + order // 2, -1)

    a, b = np.minimum(faces, np.roll(faces, -1, 1)), np.maximum(faces, np.roll(faces, -1, 1))
    start, stop = (np.searchsorted(lines, a * count + b, side) for side in ("left", "right"))
    fanned = (stop > start).any(axis=1)
    _, first, same = np.unique(set_keys(faces[fanned]), return_index=True, return_inverse=True)
    centres = vertices.add(faces[fanned][first], np.full(3, 1 / 3))[same]

    a, b, start, stop, tails = (array[fanned].ravel() for array in (a, b, start, stop, faces))
    edge, step = runs(stop - start + 1)
    at = start[edge] + step
    ends = np.column_stack(
        [
            np.where(step == 0, a[edge], crossings[at - 1]),
            np.where(at == stop[edge], b[edge], crossings[at]),
        ]
    )
    ends = np.where((tails == a)[edge, None], ends, ends[:, ::-1])
    return (
        np.concatenate([faces[~fanned], np.column_stack([ends, centres[edge // 3]])]),
        np.concatenate([np.flatnonzero(~fanned), np.flatnonzero(fanned)[edge // 3]]),
    )


def _apexes(
    pillars: _Pillars,
    vertices: _Vertices,
    nodes: np.ndarray,
    triangles: np.ndarray,
    prisms: np.ndarray,
    on_walls: np.ndarray,
) -> np.ndarray:
    """Return the vertex that each prism joins its triangles to.

    The lowest node of its first pillar serves if it is on every triangle of the two walls beside
    it, as it is away from faults.
    """
    apexes = nodes[:, 1].min(axis=1)
    added = triangles.max(axis=1) >= len(pillars.depths)
    owners = pillars.owners[np.where(added[:, None], 0, triangles)]
    beside = on_walls & (owners == pillars.owners[apexes[prisms], None]).any(axis=1)
    cut = np.any(nodes[:, 1] - nodes[:, 0] > 1, axis=1)
    cut[prisms[added | (beside & (triangles != apexes[prisms, None]).all(axis=1))]] = True
    apexes[cut] = vertices.add(nodes[cut].reshape(-1, 6), np.full(6, 1 / 6))
    return apexes


def _untwisted(
    pillars: _Pillars,
    vertices: _Vertices,
    cells: np.ndarray,
    nodes: np.ndarray,
    prisms: np.ndarray,
    turn: np.ndarray,
    index: np.ndarray,
) -> np.ndarray:
    """Return the vertices, after turning pillars until no tetrahedron is inside out.

    Between parallel pillars every prism is convex, so that none is.
    """
    points = given = vertices.places(pillars.places())
    for _ in range(_MOST_STRAIGHTENINGS):
        wrong = np.unique(prisms[turn * determinants(points, cells) <= 0])
        if len(wrong) == 0:
            if points is not given:
                logger.warning(
                    "Some pillars are made more nearly parallel, to keep thin cells between them "
                    "from twisting inside out. That moves a corner sideways by at most %.4g m.",
                    np.linalg.norm(points - given, axis=1).max(),
                )
            return points
        around = pillars.owners[nodes[wrong, 0]]
        slopes = pillars.slopes[around]
        pillars.slopes[around] = (slopes + slopes.mean(axis=1, keepdims=True)) / 2
        points = vertices.places(pillars.places())
    raise _inside_out(index[wrong])


def _pair_up(
    triangles: np.ndarray, prisms: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each triangle once, with its one or two prisms and sides; -1 stands for none."""
    keys = set_keys(triangles)
    order = np.argsort(keys, kind="stable")
    _, first, copies = np.unique(keys[order], return_index=True, return_counts=True)
    both = np.column_stack([order[first], np.where(copies > 1, order[first + copies - 1], -1)])
    return triangles[both[:, 0]], np.append(prisms, -1)[both], np.append(sides, -1)[both]


def _inside_out(index: np.ndarray) -> InvalidFileError:
    return InvalidFileError(
        f"its pillars cross or fold over at cell {cell_name(index[0])}, which is flat or inside "
        "out. Mend the pillars there, or make the column inactive."
    )
