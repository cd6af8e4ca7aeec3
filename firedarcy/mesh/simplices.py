"""Formulas for many triangles or tetrahedra at once. Facet i of a cell lies opposite vertex i."""

import numpy as np


def determinants_and_normals(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian determinant of each cell, and its outward normals times the facets' areas."""
    d = corners.shape[2]
    edges = (corners[:, 1:] - corners[:, :1]).T  # [axis, edge, cell]
    normals = np.empty(corners.shape, order="F")
    cofactors = normals.T[:, 1:]
    for axis in range(d):
        for edge in range(d):
            a, b, i, j = (axis + 1) % d, (axis + 2) % d, (edge + 1) % d, (edge + 2) % d
            if d == 2:
                cofactors[axis, edge] = (-1) ** (axis + edge) * edges[a, i]
            else:
                cofactors[axis, edge] = edges[a, i] * edges[b, j] - edges[a, j] * edges[b, i]
    determinants = np.einsum("kc,kc->c", edges[:, 0], cofactors[:, 0])
    cofactors *= -np.sign(determinants) / (d - 1)
    normals[:, 0] = -normals[:, 1:].sum(axis=1)
    return determinants, normals


def barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The coordinates of (n, m, d) points in cells with (n, d + 1, d) corners, as (n, m, d + 1)."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        duals = edges[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        duals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    duals /= np.einsum("ck,ck->c", duals[:, 0], edges[:, 0])[:, None, None]
    rest = (points - corners[:, :1]) @ duals.transpose(0, 2, 1)
    return np.concatenate([1 - rest.sum(axis=2, keepdims=True), rest], axis=2)


def facet_corners(slots: np.ndarray, dimension: int) -> np.ndarray:
    """The places in a cell of the vertices of the facet opposite each slot."""
    places = np.arange(dimension)
    return places + (places >= slots[:, None])


def midpoints_to_corners(values: np.ndarray) -> np.ndarray:
    """A linear function's values at each cell's vertices, from those at its facet midpoints."""
    mean = values.mean(axis=1, keepdims=True)
    return mean - (values.shape[1] - 1) * (values - mean)


def times(coefficient: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A scalar or a tensor times a vector, or times several, cell by cell."""
    if coefficient.ndim == 1:
        return (coefficient * vectors.T).T
    return np.einsum("ckl,c...l->c...k", coefficient, vectors)
