"""Polynomials of degree 0, 1 or 2 on simplices, by their Bernstein coefficients.

The basis functions are not negative and add up to one, so a polynomial lies between its least and
its greatest coefficient. An array has a row for each simplex and a column for each node: first
the corners, and for degree 2 then the edges. A vector field has its components on a third axis.
"""

import itertools
import math
from functools import cache

import numpy as np


@cache
def nodes(corners: int, degree: int) -> list[tuple[int, ...]]:
    """For each basis function, the barycentric coordinates that it is the product of."""
    products = itertools.combinations_with_replacement(range(corners), degree)
    return sorted(products, key=lambda node: len(set(node)))


def degree_of(values: np.ndarray, corners: int) -> int:
    """The degree of the polynomials with these coefficients."""
    return [len(nodes(corners, degree)) for degree in range(3)].index(values.shape[1])


@cache
def products(corners: int, first: int, second: int) -> np.ndarray:
    """The mean of the product of each basis function of one degree with each of another."""

    def factorial(node: tuple[int, ...]) -> int:
        return math.prod(math.factorial(node.count(corner)) for corner in range(corners))

    scale = math.factorial(first) * math.factorial(second) * math.factorial(corners - 1)
    table = [
        [factorial(a + b) / (factorial(a) * factorial(b)) for b in nodes(corners, second)]
        for a in nodes(corners, first)
    ]
    return np.array(table) * scale / math.factorial(corners - 1 + first + second)


@cache
def derivatives(corners: int, degree: int) -> np.ndarray:
    """The derivative of basis function a by barycentric coordinate i, as [node, i, a]."""
    lower, own = nodes(corners, degree - 1), nodes(corners, degree)
    table = np.zeros((len(lower), corners, len(own)))
    for (row, node), i in itertools.product(enumerate(lower), range(corners)):
        table[row, i, own.index(tuple(sorted((*node, i))))] = degree
    return table


@cache
def facet_nodes(corners: int, degree: int) -> np.ndarray:
    """The nodes of the facet opposite each corner, in the facet's own order."""
    own = nodes(corners, degree)
    return np.array([[a for a, node in enumerate(own) if i not in node] for i in range(corners)])


def apply(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A matrix times the coefficients of each simplex."""
    return (matrix @ values.T).T


def raised(values: np.ndarray, corners: int, degree: int) -> np.ndarray:
    """The same polynomials in the basis of a degree that is at least their own."""
    wanted = nodes(corners, degree)
    if values.shape[1] in (1, len(wanted)):
        return np.broadcast_to(values, (len(values), len(wanted), *values.shape[2:]))
    first, second = np.transpose(wanted)
    return (values[:, first] + values[:, second]) / 2


def difference(first: np.ndarray, second: np.ndarray, corners: int) -> np.ndarray:
    """The difference of polynomials of any degrees."""
    degree = max(degree_of(first, corners), degree_of(second, corners))
    return raised(first, corners, degree) - raised(second, corners, degree)


def product(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A scalar times a scalar or a vector, each of degree 0 or 1."""
    factor = factor.reshape(*factor.shape, *[1] * (values.ndim - 2))
    if 1 in (factor.shape[1], values.shape[1]):
        return factor * values
    first, second = np.transpose(nodes(values.shape[1], 2))
    return (factor[:, first] * values[:, second] + factor[:, second] * values[:, first]) / 2


def linear_part(values: np.ndarray, corners: int) -> np.ndarray:
    """The corners of the linear function that is nearest in the mean square."""
    if values.shape[1] == corners:
        return values
    means = weighted_means(values, corners, 1)
    return means + corners * (means - means.mean(axis=1, keepdims=True))


def weighted_means(values: np.ndarray, corners: int, degree: int) -> np.ndarray:
    """The means of polynomials, weighted by each basis function of a degree."""
    matrix = products(corners, degree, degree_of(values, corners))
    return values[:, :1] + apply(len(matrix) * matrix, values - values[:, :1])


def orthonormal(values: np.ndarray, corners: int) -> np.ndarray:
    """Coefficients whose squares add up to the mean square of the polynomial."""
    degree = degree_of(values, corners)
    return apply(np.linalg.cholesky(products(corners, degree, degree)).T, values)


def at_nodes(values: np.ndarray, corners: int) -> np.ndarray:
    """The values at the corners and, for degree 2, at the midpoints of the edges."""
    if values.shape[1] == corners:
        return values
    return (values + raised(values[:, :corners], corners, 2)) / 2
