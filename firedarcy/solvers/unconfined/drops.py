"""The wet drop between two nodes: the drop of head, times the saturated fraction between them.

It is the drop of head itself in full ground, zero at rest, and zero from a dry node. Below, ``a``
is the node with the higher head. Each formula comes with its derivatives by the two heads.
"""

from typing import NamedTuple

import numpy as np

_TRICKLING = 0.02  # ε, about the saturated fraction at which water falls at half of K


class Water(NamedTuple):
    """The water at some nodes.

    Attributes:
        level: The head, or the bottom if that is higher.
        fill: The depth over the height of the ground. It exceeds 1 where the ground is confined.
        gain: The derivative of the fill by the level.
    """

    level: np.ndarray
    fill: np.ndarray
    gain: np.ndarray
    bottom: np.ndarray
    height: np.ndarray

    def take(self, indices: np.ndarray) -> "Water":
        """That at these flat indices."""
        return Water(*(values.take(indices) for values in self))


def along_a_slope(a: Water, b: Water) -> np.ndarray:
    """(h_a - h_b) m, with m = w_a + θ (w̄ - w_a) and θ = w_a / (w_a + fall).

    w̄ is the mean of w between the two depths, and the fall is that of the bottom, in heights. On a
    level bottom the drop is Φ_a - Φ_b, and under an even depth it is w times the fall. θ leans m
    towards the upper node, so that raising the lower one always lessens the flow.
    """
    drop, filling = a.level - b.level, a.fill < 1
    w_a, w_b, apart = np.minimum(a.fill, 1), np.minimum(b.fill, 1), a.fill - b.fill
    unconfined = np.divide(w_a - w_b, apart, out=1.0 * filling, where=apart != 0)
    mean = 1 - unconfined * (1 - (w_a + w_b) / 2)
    by_fuller = unconfined**2 / 2
    mean_by_a = np.where(apart > 0, by_fuller, unconfined - by_fuller)
    theta = w_a / (w_a + np.maximum(a.bottom - b.bottom, 0) / a.height)
    m = w_a + theta * (mean - w_a)
    m_by_a = theta * mean_by_a + filling * (1 - theta) * m / w_a
    m_by_b = theta * (unconfined - mean_by_a)
    return np.array([drop * m, m + drop * m_by_a * a.gain, drop * m_by_b * b.gain - m])


def falling(a: Water, b: Water, elevation: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """min(h_a - h_b, p + k Δz), between nodes that are Δz above one another.

    p is the pressure head of ``a``, at this elevation, if it is positive. So water falls freely
    through dry ground, and the ground below does not suck. k = w / (w + ε (1 - w)) is near 1 even
    for a small w, so that falling water wets the ground too little to slide along its layers.
    """
    drop, pressed, w = a.level - b.level, a.level >= elevation, np.minimum(a.fill, 1)
    below = w + _TRICKLING * (1 - w)
    free = (a.level - elevation) * pressed + distance * w / below
    by_a = pressed + (w < 1) * a.gain * distance * _TRICKLING / below**2
    return np.array([np.minimum(drop, free), np.where(drop < free, 1, by_a), -1.0 * (drop < free)])
