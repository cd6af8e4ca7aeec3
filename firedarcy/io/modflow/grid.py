"""The cells of a DIS or DISV grid, the faces between them, and their triangles."""

from dataclasses import dataclass

import numpy as np

from firedarcy.io.modflow.packages import Package
from firedarcy.mesh.arrays import determinants, set_keys

# A corner of a quadrilateral that cuts off less than this share of it is a hanging vertex.
_FLAT = 1e-3


@dataclass(frozen=True)
class Faces:
    """The sides that two active cells share.

    Attributes:
        keys: The :meth:`Grid.pair` of the two cells, in increasing order.
        cells: The two cells.
        normals: The unit normal on the map.
        distances: From the centre of each cell to the side.
    """

    keys: np.ndarray
    cells: np.ndarray
    normals: np.ndarray
    distances: np.ndarray

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The face of each pair of cells, or -1."""
        rows = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[rows] == keys, rows, -1)


@dataclass(frozen=True)
class Grid:
    """One layer of cells, numbered from 0 in MODFLOW's order.

    Attributes:
        shape: The numbers of rows and columns, or only that of the cells.
        angle: The rotation of the model's x axis on the map, in radians.
        parents: The cell of each triangle.
    """

    shape: tuple[int, ...]
    angle: float
    active: np.ndarray
    top: np.ndarray
    bottom: np.ndarray
    areas: np.ndarray
    faces: Faces
    points: np.ndarray
    triangles: np.ndarray
    parents: np.ndarray

    def pair(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """One number for each two cells, in either order."""
        return _pair(one, other, len(self.active))

    def refuse(self, package: Package, cells: np.ndarray, fault: str) -> None:
        """Raise an error if there are any such cells."""
        _refuse(package, self.shape, cells, fault)


def read_grid(package: Package) -> Grid:
    """The grid, where its origin and its angle put it on the map."""
    file = package.file
    shape, points, centres, corners = (_rows if file.kind == "dis" else _polygons)(package)
    size = len(centres)
    active = package.array("idomain", size, 1) > 0
    top, bottom = package.array("top", size), package.array("botm", size)
    if not active.any():
        raise file.error("it has no active cell.")
    _refuse(package, shape, np.flatnonzero(active & (top <= bottom)), "TOP is not above BOTM")

    # Each side of each active cell, in order round it. A ring may repeat its first vertex.
    cell, slot = np.nonzero((corners >= 0) & active[:, None])
    following = (slot + 1) % (corners >= 0).sum(axis=1)[cell]
    sides = np.column_stack([corners[cell, slot], corners[cell, following]])
    cell, sides = (column[sides[:, 0] != sides[:, 1]] for column in (cell, sides))
    counts = np.bincount(cell, minlength=size)
    _refuse(package, shape, np.flatnonzero(active & (counts < 3)), "there are under 3 vertices")
    points, triangles, parents = _triangles(points, cell, sides, counts)
    signed = determinants(points, triangles) / 2
    areas = np.bincount(parents, signed, size)
    folded = np.unique(parents[signed * areas[parents] <= 0])
    _refuse(package, shape, folded, "the vertices are out of order, or far from convex")

    angle = np.radians(file.number("angrot", 0))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    points, centres = points @ turn, centres @ turn
    faces = _faces(points, centres, cell, sides)
    points += [file.number("xorigin", 0), file.number("yorigin", 0)]
    return Grid(shape, angle, active, top, bottom, abs(areas), faces, points, triangles, parents)


def _rows(package: Package) -> tuple:
    rows, columns = shape = tuple(int(package.file.number(word)) for word in ("nrow", "ncol"))
    widths, heights = package.array("delr", columns), package.array("delc", rows)
    if min(widths.min(), heights.min()) <= 0:
        raise package.file.error("its DELR and DELC must be positive.")
    x, y = np.append(0, widths.cumsum()), np.append(0, heights[::-1].cumsum())[::-1]
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    row, column = np.indices(shape).reshape(2, -1)
    corners = (row * (columns + 1) + column)[:, None] + [0, 1, columns + 2, columns + 1]
    # Diagonals that alternate favour no direction.
    corners = np.where((row + column)[:, None] % 2, np.roll(corners, 1, axis=1), corners)
    return shape, points, points[corners].mean(axis=1), corners


def _polygons(package: Package) -> tuple:
    size, vertices = (int(package.file.number(word)) for word in ("ncpl", "nvert"))

    def table(index: str, count: int, *names: str) -> tuple[np.ndarray, np.ndarray]:
        numbers = package.array(index, count)
        if not np.array_equal(np.sort(numbers), np.arange(count)):
            raise package.file.error(f"its {index.upper()} must run from 1 to {count:,}.")
        order = np.argsort(numbers)
        return np.column_stack([package.array(name, count) for name in names])[order], order

    points, _ = table("iv", vertices, "xv", "yv")
    cells, order = table("icell2d", size, "xc", "yc", "ncvert")
    corners = np.column_stack([v for k, v in package.arrays.items() if k.startswith("icvert")])
    corners, counts = corners[order], cells[:, 2]
    used = np.arange(corners.shape[1]) < counts[:, None]
    known = (used & (corners >= 0) & (corners < vertices)).sum(axis=1) == counts
    _refuse(
        package, (size,), np.flatnonzero(~known), "CELL2D lacks a vertex, or has an unknown one"
    )
    return (size,), points, cells[:, :2], np.where(used, corners, -1).astype(int)


def _triangles(
    points: np.ndarray, cell: np.ndarray, sides: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep triangles, halve convex quadrilaterals, and fan the rest out from their centroids."""
    quads = sides[counts[cell] == 4, 0].reshape(-1, 4)
    ears = np.column_stack([determinants(points, np.roll(quads, -i, 1)[:, :3]) for i in range(4)])
    convex = (ears * ears.sum(axis=1, keepdims=True) > _FLAT * ears.sum(axis=1)[:, None] ** 2).all(
        1
    )
    halved, quads = np.flatnonzero(counts == 4)[convex], quads[convex]
    first, second = np.linalg.norm(points[quads[:, :2]] - points[quads[:, 2:]], axis=2).T
    quads = np.where((second < (1 - _FLAT) * first)[:, None], np.roll(quads, 1, axis=1), quads)

    fanned = (counts[cell] > 3) & ~np.isin(cell, halved)
    hubs, first, hub = np.unique(cell[fanned], return_index=True, return_inverse=True)
    pieces = np.column_stack([sides[fanned], sides[fanned][first[hub], 0]])
    weights = determinants(points, pieces)
    moments = [np.bincount(hub, weights * x, len(hubs)) for x in points[pieces].mean(axis=1).T]
    totals = np.bincount(hub, weights, len(hubs))
    centroids = np.column_stack(moments) / np.where(totals == 0, 1, totals)[:, None]
    pieces[:, 2] = len(points) + hub

    whole = sides[counts[cell] == 3, 0].reshape(-1, 3)
    triangles = np.concatenate([whole, quads[:, :3], quads[:, [2, 3, 0]], pieces])
    parents = np.concatenate([np.flatnonzero(counts == 3), halved, halved, cell[fanned]])
    return np.concatenate([points, centroids]), triangles, parents


def _faces(points: np.ndarray, centres: np.ndarray, cell: np.ndarray, sides: np.ndarray) -> Faces:
    """As in MODFLOW, two cells are neighbours if they list the same two vertices."""
    keys = set_keys(sides)
    order = np.argsort(keys)
    twins = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    cells = np.column_stack([cell[order[twins]], cell[order[twins + 1]]])
    keys, first = np.unique(_pair(cells[:, 0], cells[:, 1], len(centres)), return_index=True)
    cells, (start, end) = cells[first], points[sides[order[twins[first]]].T]
    normals = (end - start)[:, ::-1] * [1, -1] / np.linalg.norm(end - start, axis=1)[:, None]
    distances = np.einsum("fck,fk->fc", centres[cells] - start[:, None], normals)
    return Faces(keys, cells, normals, abs(distances))


def _pair(one: np.ndarray, other: np.ndarray, size: int) -> np.ndarray:
    return np.minimum(one, other).astype(np.int64) * size + np.maximum(one, other)


def _refuse(package: Package, shape: tuple[int, ...], cells: np.ndarray, fault: str) -> None:
    if len(cells):
        index = [int(i) + 1 for i in np.unravel_index(cells[0], shape)]
        where = ("row {}, column {}" if len(shape) == 2 else "cell {}").format(*index)
        more = f" and {len(cells) - 1:,} more" if len(cells) > 1 else ""
        raise package.file.error(f"in {where}{more}, {fault}.")
