"""A bound on ∫ |v - K u|² / K, for polynomials v and u and a K that is nearly linear.

K is a conductivity or a resistance. For any field y the integrand equals

    2 (v - K u) · y - K y · y + |v - K (u + y)|² / K.

If y is linear and close to v / K - u, the last term is of high order, and the least value of K may
stand in its denominator. The other terms are polynomials, but for what the linear K misses.
"""

from collections.abc import Callable

import numpy as np

from firedarcy.estimate import bernstein
from firedarcy.mesh.simplices import times

Inner = Callable[[np.ndarray, np.ndarray], np.ndarray]


def scaled(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A scalar or a tensor times a field, each of degree 0 or 1."""
    if factor.ndim == 2:
        return bernstein.product(factor, values)
    parts = zip(np.eye(factor.shape[1]), factor.swapaxes(0, 1), strict=True)
    return np.sum([bernstein.product(row[None], times(f, values)) for row, f in parts], axis=0)


def quotient_bound(
    rest: np.ndarray,
    drive: np.ndarray,
    factor: np.ndarray,
    miss: np.ndarray,
    least: np.ndarray,
    inner: Inner,
) -> np.ndarray:
    """The bound on each simplex. It is exact where K is constant.

    Args:
        rest: v - F u.
        drive: u, of degree 0 or 1.
        factor: F, which differs from K by at most ``miss``. It is linear, or else K itself.
        least: A positive number that K is never below.
        inner: The integral of the product of two fields of one degree.
    """
    corners = factor.shape[1]
    if corners == 1:
        return inner(rest, rest) / least

    def bound(guess: np.ndarray) -> np.ndarray:
        w, u, y = (bernstein.raised(field, corners, 2) for field in (rest, drive, guess))
        left = w - scaled(factor, guess)
        sizes = [np.sqrt(np.maximum(inner(x, x), 0)) for x in (y, 2 * u + y, left, u + y)]
        last = (sizes[2] + miss * sizes[3]) ** 2 / least
        return inner(w + left, y) + miss * sizes[0] * sizes[1] + last

    linear = bernstein.linear_part(rest, corners)
    if factor.ndim == 2:
        guess = (linear.T / np.maximum(factor.T, least)).T
    else:
        guess = np.linalg.solve(factor, linear[..., None])[..., 0]
    return np.maximum(np.minimum(bound(guess), bound(0 * guess)), 0)
