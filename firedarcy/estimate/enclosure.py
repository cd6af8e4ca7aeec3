"""Interval arithmetic on simplices: what a function can do between the points where it is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from firedarcy.support.tolerances import ROUNDING

Curve = Callable[[np.ndarray], np.ndarray]

# Beyond this ratio within a simplex, the slope of a coefficient says less than its extremes do.
STEEPEST = 100


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A function on each of some simplices. Call its methods with NumPy's warnings off.

    Attributes:
        corners: Its values at the corners.
        low, high: Bounds on its values.
        bend: A bound on its second derivative along any segment in the simplex, whose length counts
            as 1. It is infinite where the function may have a kink or a jump.
        sampled: A further bound on ``sag``.
    """

    corners: np.ndarray
    low: np.ndarray
    high: np.ndarray
    bend: np.ndarray
    sampled: np.ndarray | float = math.inf

    @staticmethod
    def of(
        corners: np.ndarray,
        bend: np.ndarray | float = 0.0,
        low: np.ndarray | float = -math.inf,
        high: np.ndarray | float = math.inf,
    ) -> "Enclosure":
        """The tightest enclosure that follows from these facts. NaN stands for no knowledge."""
        bend = np.broadcast_to(np.where(np.isnan(bend), np.inf, bend), len(corners))
        sag = _sag(corners, bend)
        low = np.fmax(np.fmax(low, corners.min(axis=1) - sag), -np.inf)
        high = np.fmin(np.fmin(high, corners.max(axis=1) + sag), np.inf)
        flat = low >= high
        corners = np.where(flat[:, None], high[:, None], corners)
        return Enclosure(corners, np.minimum(low, high), high, np.where(flat, 0, bend))

    @property
    def size(self) -> np.ndarray:
        """A bound on the absolute value."""
        return np.maximum(-self.low, self.high)

    @property
    def width(self) -> np.ndarray:
        """The length of the range."""
        return np.where(self.low == self.high, 0, self.high - self.low)

    @property
    def slope(self) -> np.ndarray:
        """A bound on the first derivative along a segment."""
        return self.width + self.bend / 2

    @property
    def sag(self) -> np.ndarray:
        """A bound on the distance from the linear function with the same corners."""
        return np.fmin(np.minimum(_sag(self.corners, self.bend), self.width), self.sampled)

    def between(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of two parallel linear functions, one below this and one above."""
        sag = self.sag[:, None]
        sloping = 2 * sag < self.width[:, None]
        return (
            np.where(sloping, self.corners - sag, self.low[:, None]),
            np.where(sloping, self.corners + sag, self.high[:, None]),
        )

    def __getitem__(self, chosen: np.ndarray) -> "Enclosure":
        return Enclosure(*(values[chosen] for values in self._arrays()))

    def with_samples(self, weights: np.ndarray, values: np.ndarray, spacing: float) -> "Enclosure":
        """The enclosure that also knows values at the corners of pieces of each simplex.

        Args:
            weights: The barycentric coordinates of those points. They add up to less than 1 at a
                point that lies beside the simplex.
            spacing: No edge of a piece is longer than this share of a segment in the simplex.
        """
        misses = np.abs(values - np.einsum("cpi,ci->cp", weights, self.corners))
        inside = np.isclose(weights.sum(axis=2), 1)
        misses = misses.max(axis=1, where=inside, initial=0) + ROUNDING * self.size
        return replace(self, sampled=misses + _sag(self.corners, self.bend * spacing**2))

    def distance(self, linear: np.ndarray) -> np.ndarray:
        """A bound on the root mean square of the difference from a linear function."""
        miss, n = self.corners - linear, self.corners.shape[1]
        near = np.sqrt(((miss**2).sum(axis=1) + miss.sum(axis=1) ** 2) / (n * (n + 1))) + self.sag
        return np.fmin(near, self.farthest(linear))

    def farthest(self, linear: np.ndarray) -> np.ndarray:
        """A bound on the largest difference from a linear function."""
        near = np.abs(self.corners - linear).max(axis=1) + self.sag
        return np.fmin(near, np.fmax(self.high - linear.min(axis=1), linear.max(axis=1) - self.low))

    def __add__(self, other: "Enclosure") -> "Enclosure":
        low, high = self.low + other.low, self.high + other.high
        return Enclosure.of(self.corners + other.corners, self.bend + other.bend, low, high)

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.corners, -self.high, -self.low, self.bend)

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        ends = [_times(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        bend = _times(self.size, other.bend) + _times(other.size, self.bend)
        bend += 2 * _times(self.slope, other.slope)
        return Enclosure.of(self.corners * other.corners, bend, np.min(ends, 0), np.max(ends, 0))

    def through(self, curve: Curve, first: Curve, second: Curve) -> "Enclosure":
        """A curve of this function, with bounds on its derivatives. All turn at zero or nowhere."""
        points = np.array([self.low, self.high, np.clip(0, self.low, self.high)])
        values, steepest, sharpest = curve(points), first(points), second(points)
        bend = self._chained(np.abs(steepest).max(axis=0), np.abs(sharpest).max(axis=0))
        return Enclosure.of(curve(self.corners), bend, values.min(axis=0), values.max(axis=0))

    def power(self, exponent: float) -> "Enclosure":
        """This function to a constant power."""
        base, p = self, exponent
        if not p.is_integer():
            base = Enclosure(self.corners, self.low.clip(min=0), self.high.clip(min=0), self.bend)
        result = base.through(
            lambda x: x**p,
            lambda x: _times(p, x ** (p - 1)),
            lambda x: _times(p * (p - 1), x ** (p - 2)),
        )
        pole = (p < 0) & (base.low < 0) & (base.high >= 0)
        return Enclosure(
            result.corners, np.where(pole, -np.inf, result.low), result.high, result.bend
        )

    def wave(self, curve: Curve, derivative: Curve) -> "Enclosure":
        """The sine or the cosine of this function."""
        middle, radius = (self.low + self.high) / 2, self.width / 2
        steepest, sharpest = (np.fmin(abs(f(middle)) + radius, 1) for f in (derivative, curve))
        return Enclosure.of(curve(self.corners), self._chained(steepest, sharpest), -1, 1)

    def exceeds(self, other: "Enclosure") -> np.ndarray:
        """Where this is greater than the other, but for a set without volume."""
        excess = self + -other
        # A function that is smooth and not constant is zero on no volume.
        rounding = np.where(np.isinf(excess.bend), 0, ROUNDING * (self.size + other.size))
        touches = (excess.low >= -rounding) & (excess.high > rounding) & np.isfinite(excess.bend)
        return (excess.low > 0) | touches

    def maximum(self, other: "Enclosure") -> "Enclosure":
        """The greater of two functions."""
        corners, low, high = (
            np.maximum(getattr(self, name), getattr(other, name))
            for name in ("corners", "low", "high")
        )
        either = Enclosure.of(corners, math.inf, low, high)
        return self.where(self.exceeds(other), other.where(other.exceeds(self), either))

    def where(self, chosen: np.ndarray, other: "Enclosure") -> "Enclosure":
        """This function on the chosen simplices, and the other on the rest."""
        pairs = zip(self._arrays(), other._arrays(), strict=True)
        return Enclosure(*(np.where(chosen, mine.T, theirs.T).T for mine, theirs in pairs))

    def mixed(self, other: "Enclosure") -> "Enclosure":
        """A function that is this one in some places and the other elsewhere."""
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Enclosure.of(self.corners, math.inf, low, high)

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.corners, self.low, self.high, self.bend, self.sampled + np.zeros(len(self.low))

    def _chained(self, steepest: np.ndarray, sharpest: np.ndarray) -> np.ndarray:
        return _times(sharpest, self.slope**2) + _times(steepest, self.bend)


def _sag(corners: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """The error of linear interpolation is at most Σ λ (1 - λ)² bend / 2."""
    return bend * (1 - 1 / corners.shape[1]) ** 2 / 2


def _times(first: np.ndarray | float, second: np.ndarray) -> np.ndarray:
    """A product in which zero times infinity is zero."""
    return np.where((first == 0) | (second == 0), 0, first * second)
