"""A law's term in the continuous energies, for a pressure that is linear on each simplex."""

import numpy as np

from firedarcy.model.law import Law

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def linear_mismatch(law: Law, excess: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """The exact mean of j(s) - g s + r g²/2 on each segment or triangle, from s at its vertices.

    The flux g must be within the bounds. Where s would drive an infinite flux, the integrand is
    taken as zero: :func:`unbounded_excess` finds those places.
    """
    push = np.sort(excess, axis=1) - (law.resistance * flux)[:, None]
    room = law.upper - flux, flux - law.lower
    return _outward(push, room[0], law.resistance) + _outward(
        -push[:, ::-1], room[1], law.resistance
    )


def unbounded_excess(law: Law, excess: np.ndarray) -> np.ndarray:
    """The size of s at the vertices of each simplex where it drives an infinite flux; else zero."""
    bound = np.where(excess > 0, law.upper[:, None], law.lower[:, None])
    return np.where(np.isinf(bound) & (law.resistance == 0)[:, None], np.abs(excess), 0)


def _outward(push: np.ndarray, room: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    """The mean of the maximum of e t - r e²/2 over 0 ≤ e ≤ room, from ascending corner values of t.

    On a segment t is spread evenly. A triangle is cut along the level of its middle vertex into
    two, and in each the density of t grows linearly from the apex.
    """
    room = np.where(np.isinf(room) & (resistance == 0), 0, room)
    if push.shape[1] == 2:
        return _along(push[:, 0], push[:, 1], room, resistance, power=0)
    low, middle, high = push.T
    share = np.divide(middle - low, high - low, out=np.ones(len(push)), where=high > low)
    return share * _along(low, middle, room, resistance, power=1) + (1 - share) * _along(
        high, middle, room, resistance, power=1
    )


def _along(
    start: np.ndarray, end: np.ndarray, room: np.ndarray, resistance: np.ndarray, power: int
) -> np.ndarray:
    """The mean for t from start to end with the density (power + 1) x^power, 0 ≤ x ≤ 1.

    Between the kinks the integrand is a cubic, which two Gauss points integrate exactly. No term is
    negative, so nothing cancels however small the resistance is.
    """
    kinks = np.stack([np.zeros_like(room), resistance * room])
    with np.errstate(over="ignore"):
        cuts = np.divide(kinks - start, end - start, out=np.zeros_like(kinks), where=end != start)
        edges = np.concatenate([kinks[:1], np.sort(cuts.clip(0, 1), axis=0), kinks[:1] + 1])
        widths = np.diff(edges, axis=0)
        x = edges[:-1] + _GAUSS[:, None, None] * widths
        t = np.maximum(start + x * (end - start), 0)
        extra = np.divide(t, resistance, out=np.full_like(t, np.inf), where=resistance > 0)
    extra = np.minimum(extra, room)
    values = extra * (t - resistance * extra / 2)
    return (values * (power + 1) * x**power * widths / 2).sum(axis=(0, 1))
