"""Triangles that are split until they follow the bores of wells, and data carried onto them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firedarcy.estimate.unknowns import Entries, first_numbers
from firedarcy.mesh import Geometry, MeshArrays, build_mesh, gather_mesh, geometry_of, source_cells
from firedarcy.mesh.arrays import facets_of
from firedarcy.mesh.screens import Screen
from firedarcy.mesh.simplices import facet_corners
from firedarcy.support.parallel import join_rows, on_root, split_rows
from firedarcy.support.tolerances import ROUNDING

_WALL = 1 / 4  # of the radius, which is added to the distance from the wall that sets a cell's size
_SLIVER = 0.01  # the least share of an edge that is cut off

Carry = Callable[[np.ndarray], np.ndarray]


class Subdivision:
    """A conforming mesh, each of whose triangles lies in one of a coarser mesh. Collective.

    No triangle is longer than ``fineness`` times its distance from a bore's wall plus a quarter of
    the radius. Each wall runs between two polygons of edges that lie close together. Like a
    refinement, the splitting is done on rank 0.

    Attributes:
        geometry: That of the finer mesh.
        parents: For each of its cells, the coarse one that holds it.
    """

    def __init__(self, coarse: Geometry, bores: list[Screen], fineness: float) -> None:
        comm, arrays = coarse.comm, gather_mesh(coarse.mesh)[0]
        fine = on_root(comm, lambda: _around(arrays, bores, fineness))
        mesh = build_mesh(MeshArrays(fine.points, fine.cells) if fine else None, comm)
        self._coarse, self.geometry = coarse, geometry_of(mesh)
        rows, corners = (join_rows(comm, x) for x in (source_cells(mesh), self.geometry.corners()))
        parents = weights = None
        if fine is not None:
            # Firedrake has its own order for the vertices of a cell.
            same = corners[:, :, None] == fine.points[fine.cells[rows]][:, None]
            parents, weights = fine.parents[rows], same.all(axis=3) @ fine.weights[rows]
        count = len(self.geometry.volumes)
        self.parents = Entries(comm, len(coarse.volumes), split_rows(comm, parents, count))
        self._weights = split_rows(comm, weights, count)

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """Give each cell the row of its parent."""
        return _taken(self.parents, values)

    def of_corners(self, values: np.ndarray) -> np.ndarray:
        """The same constant or linear function on each cell."""
        return _interpolated(self._weights, self.of_cells(values))

    def pieces(
        self, cells: np.ndarray, slots: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None, Carry]:
        """The pieces of some coarse cells or of their facets, and what carries data onto them.

        The data have a value for each, or a row with one value or with one for each corner.
        """
        comm, table = self.geometry.comm, np.full(self._coarse.cell_facets.shape, -1)
        table[cells, 0 if slots is None else slots] = first_numbers(comm, np.ones(len(cells), int))
        table, own, parents = self.of_cells(table).astype(int), None, 0
        if slots is None:
            (fine,) = np.nonzero(table[:, 0] >= 0)
            weights = self._weights[fine]
        else:
            on_facets = self._weights[:, facet_corners(np.arange(3), 2)]
            fine, own, parents = np.nonzero((on_facets == 0).all(axis=2) & (table[:, None] >= 0))
            weights = np.take_along_axis(
                on_facets[fine, own], facet_corners(parents, 2)[:, None], 2
            )
        rows = Entries(comm, len(cells), table[fine, parents])
        return fine, own, lambda values: _interpolated(weights, _taken(rows, values))


@dataclass(frozen=True, eq=False)
class _Triangles:
    """A whole mesh, with each cell's parent and its corners' barycentric coordinates there."""

    points: np.ndarray
    cells: np.ndarray
    parents: np.ndarray
    weights: np.ndarray

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each cell's edges, in ascending order, and the lengths."""
        ends = np.sort(facets_of(self.cells), axis=2)
        return ends, np.linalg.norm(self.points[ends[..., 1]] - self.points[ends[..., 0]], axis=2)

    def split(self, edges: np.ndarray, shares: np.ndarray) -> "_Triangles":
        """Split distinct edges, at these shares of the way from their first ends."""
        keys = _keys(edges)
        order, (first, second) = np.argsort(keys), self.points[edges.T]
        points = np.concatenate([self.points, first + shares[:, None] * (second - first)])
        done, mesh = [], _Triangles(points, self.cells, self.parents, self.weights)
        while len(mesh.cells):
            ends, lengths = mesh.edges()
            marked = np.isin(_keys(ends), keys)
            divided = marked.any(axis=1)
            done.append([part[~divided] for part in (mesh.cells, mesh.parents, mesh.weights)])
            ends = ends[divided, (marked * lengths)[divided].argmax(axis=1)]
            found = order[np.searchsorted(keys, _keys(ends), sorter=order)]
            cells, weights = mesh.cells[divided], mesh.weights[divided]
            at = cells == ends.T[:, :, None]  # for each half, the corner that it loses
            new = (1 - shares[found, None]) * weights[at[0]] + shares[found, None] * weights[at[1]]
            cells = np.concatenate(np.where(at, len(self.points) + found[:, None], cells))
            weights = np.concatenate(np.where(at[..., None], new[:, None], weights))
            mesh = _Triangles(points, cells, np.tile(mesh.parents[divided], 2), weights)
        return _Triangles(points, *map(np.concatenate, zip(*done, strict=True)))


def _around(arrays: MeshArrays | None, bores: list[Screen], fineness: float) -> _Triangles:
    assert arrays is not None
    count = len(arrays.cells)
    mesh = _Triangles(
        arrays.points, arrays.cells, np.arange(count), np.tile(np.eye(3), (count, 1, 1))
    )
    while len(edges := _too_long(mesh, bores, fineness)):
        mesh = mesh.split(edges, np.full(len(edges), 0.5))
    for outer in (False, True):
        ends, lengths = mesh.edges()
        cuts = [_crossings(mesh.points, ends, lengths, bore, outer) for bore in bores]
        mesh = mesh.split(*map(np.concatenate, zip(*cuts, strict=True)))
    return mesh


def _too_long(mesh: _Triangles, bores: list[Screen], fineness: float) -> np.ndarray:
    """The longest edge of each cell that is too large, or that has another edge to be halved."""
    (ends, lengths), (x, y) = mesh.edges(), mesh.points[mesh.cells].mean(axis=1).T
    longest = ends[np.arange(len(ends)), lengths.argmax(axis=1)]
    chosen, diameters = np.zeros(len(ends), bool), lengths.max(axis=1)
    for bore in bores:
        distances = np.abs(np.hypot(x - bore.start[0], y - bore.start[1]) - bore.radius)
        chosen |= diameters > fineness * (distances + _WALL * bore.radius)
    keys, news = _keys(ends), chosen
    while news.any():
        news = np.isin(keys, _keys(longest[news])).any(axis=1) & ~chosen
        chosen = chosen | news
    return np.unique(longest[chosen], axis=0)


def _crossings(
    points: np.ndarray, ends: np.ndarray, lengths: np.ndarray, bore: Screen, outer: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Where to cut edges, for a polygon just within the wall or for one just around it."""
    distances, radius = bore.distances(points), bore.radius - ROUNDING * np.abs(points).max()
    if outer:
        within = distances[ends] < bore.radius
        chord = lengths[within[..., 0] != within[..., 1]].max(initial=0)
        radius = np.hypot(bore.radius, chord / 2)
    within = distances[ends] < radius
    edges = np.unique(ends[within[..., 0] != within[..., 1]], axis=0)
    forwards = distances[edges[:, 0]] < radius
    start, end = points[np.where(forwards, edges.T, edges.T[::-1])] - bore.start
    along, square = (start * (end - start)).sum(axis=1), ((end - start) ** 2).sum(axis=1)
    room = np.maximum(radius**2 - (start**2).sum(axis=1), 0)
    shares = (np.sqrt(along**2 + square * room) - along) / square
    # A cut that would leave a sliver moves away from the wall, or gives way to the edge's end.
    kept = shares < 1 - _SLIVER if outer else shares > _SLIVER
    shares = shares.clip(_SLIVER, 1 - _SLIVER)
    return edges[kept], np.where(forwards, shares, 1 - shares)[kept]


def _keys(ends: np.ndarray) -> np.ndarray:
    return ends[..., 0] << 32 | ends[..., 1]


def _taken(entries: Entries, values: np.ndarray) -> np.ndarray:
    columns = values.reshape(len(values), np.prod(values.shape[1:], dtype=int)).T
    taken = np.transpose([entries.take(column) for column in columns])
    return taken.reshape(-1, *values.shape[1:])


def _interpolated(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Constants stay exact, even infinite ones."""
    if values.ndim == 1 or values.shape[1] == 1:
        return values
    rises = np.subtract(
        values, values[:, :1], where=values != values[:, :1], out=np.zeros_like(values)
    )
    return values[:, :1] + np.einsum("cij,cj...->ci...", weights, rises)
