"""A whole simplex mesh as NumPy arrays, and the set operations that its topology needs."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from firedarcy.mesh.names import MeshNames


@dataclass(frozen=True)
class MeshArrays:
    """A conforming mesh of triangles or tetrahedra, on one rank.

    Attributes:
        points: Coordinates, one row for each vertex, in 2 or 3 columns.
        cells: Vertex numbers, one row for each cell.
        facet_groups: For each marker, the vertex numbers of its facets, in any order.
        cell_groups: For each marker, its cell numbers.
        names: The names of the markers.
        cell_data: Named arrays with one row for each cell.
    """

    points: np.ndarray
    cells: np.ndarray
    facet_groups: dict[int, np.ndarray] = field(default_factory=dict)
    cell_groups: dict[int, np.ndarray] = field(default_factory=dict)
    names: MeshNames = field(default_factory=MeshNames)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)


def facets_of(cells: np.ndarray) -> np.ndarray:
    """Return the vertices of each cell's facets, as (n, d+1, d). Facet i is opposite vertex i."""
    size = cells.shape[1]
    return cells[:, [[j for j in range(size) if j != i] for i in range(size)]]


def determinants(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return d! times the signed volume of each cell."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    if points.shape[1] == 2:
        return edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    return np.einsum("ij,ij->i", edges[:, 0], np.cross(edges[:, 1], edges[:, 2]))


def set_keys(rows: np.ndarray) -> np.ndarray:
    """Return one integer for each row, equal for rows that hold the same vertex numbers."""
    rows = np.sort(rows, axis=1).astype(np.int64, copy=False)
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0]
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def find_rows(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return, for each row, a row of the table with the same vertices, or -1."""
    found = np.full(len(rows), -1)
    if len(rows) == 0 or len(table) == 0:
        return found
    # The table is often a whole mesh and the rows one surface of it.
    wanted = np.zeros(max(rows.max(), table.max()) + 1, dtype=bool)
    wanted[rows] = True
    candidates = np.flatnonzero(wanted[table].all(axis=1))
    if len(candidates) == 0:
        return found
    keys = set_keys(np.concatenate([rows, table[candidates]]))
    keys, table_keys = keys[: len(rows)], keys[len(rows) :]
    order = np.argsort(table_keys)
    nearest = order[np.minimum(np.searchsorted(table_keys, keys, sorter=order), len(order) - 1)]
    return np.where(table_keys[nearest] == keys, candidates[nearest], found)


def search_tree(points: np.ndarray) -> KDTree:
    """Return a tree that finds the nearest of these points."""
    # Firedrake's kernels may make the processor flush tiny numbers to zero. A balanced tree then
    # recurses for ever, and crashes, on points that share the coordinate 0.
    return KDTree(points, balanced_tree=False)


def split_by(keys: np.ndarray, values: np.ndarray) -> dict[int, np.ndarray]:
    """Group the rows of ``values`` by their integer keys."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(values[order], starts[1:]), strict=False))


def flatten_groups(groups: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Undo :func:`split_by`: return a key for each row of the groups, and the rows."""
    if not groups:
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    keys = np.repeat(list(groups), [len(rows) for rows in groups.values()])
    return keys, np.concatenate(list(groups.values()))
