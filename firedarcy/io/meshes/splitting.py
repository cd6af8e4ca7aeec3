"""Splitting elements into simplices that meet facet to facet."""

import numpy as np

from firedarcy.io.meshes.elements import Shape
from firedarcy.mesh.arrays import determinants

_DIAGONALS = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])


def rank_points(points: np.ndarray) -> np.ndarray:
    """Rank points by x, then y, then z, ignoring round-off.

    In a layered mesh this gives the top and the bottom of a cell the same diagonal, so that even
    a thin, warped cell has no inverted part.
    """
    ranks = np.empty(len(points), dtype=np.int64)
    ranks[np.lexsort(rounded(points).T[::-1])] = np.arange(len(points))
    return ranks


def rounded(points: np.ndarray) -> np.ndarray:
    """Return the coordinates as whole multiples of 2⁻³⁶ of the mesh's size."""
    size = np.ptp(points, axis=0).max() or 1.0
    return np.round((points - points.min(axis=0)) / size * 2**36).astype(np.int64)


def split_face(corners: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Cut quadrilaterals at their corner of least rank. Return (n, 1 or 2, 3) triangles."""
    if corners.shape[1] == 3:
        return corners[:, None]
    return _cut(corners, ranks[corners].argmin(axis=1) % 2)


def split_plane_cells(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut quadrilaterals in the plane more evenly of the two ways, which suits concave ones too.

    Returns:
        The triangles, and the row of ``corners`` that each came from.
    """
    areas = determinants(points, corners[:, _DIAGONALS].reshape(-1, 3)).reshape(-1, 2, 2)
    smaller = (areas * np.sign(areas[:, 0].sum(axis=1))[:, None, None]).min(axis=2)
    second = smaller[:, 1] > smaller[:, 0] + 1e-6 * np.abs(smaller[:, 0])
    return proper(_cut(corners, second.astype(int)))


def split_solids(
    shape: Shape, corners: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Join each solid's corner of least rank to the triangles of the faces that do not touch it.

    Every face is then cut as :func:`split_face` cuts it, from either side. A hexahedron gives six
    tetrahedra, a prism three and a pyramid two.

    Returns:
        The tetrahedra, and the row of ``corners`` that each came from.
    """
    apex = np.take_along_axis(corners, ranks[corners].argmin(axis=1)[:, None], axis=1)
    bases = np.concatenate([split_face(corners[:, side], ranks) for side in shape.sides], axis=1)
    apexes = np.broadcast_to(apex[:, None], (*bases.shape[:2], 1))
    return proper(np.concatenate([apexes, bases], axis=2))


def proper(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (n, m, k) simplices, return those with k distinct vertices, and their first index."""
    distinct = np.ones(pieces.shape[:2], dtype=bool)
    for i, j in zip(*np.triu_indices(pieces.shape[2], 1), strict=True):
        distinct &= pieces[..., i] != pieces[..., j]
    return pieces[distinct], np.nonzero(distinct)[0]


def _cut(corners: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    return corners[np.arange(len(corners))[:, None, None], _DIAGONALS[diagonal]]
