"""The nodes as the cells beside them see them."""

from dataclasses import dataclass

import numpy as np

from firedarcy.model.water_table import fraction, potential


@dataclass(frozen=True, eq=False)
class Ends:
    """Nodes, each with the bottom and the height of some ground beside it.

    To dry neighbours, an end releases about ``weight`` Φ(h) + ``slide`` w(h). The first part is
    driven by the depth of the water, and the second by the slope of the bottom.
    """

    node: np.ndarray
    bottom: np.ndarray
    height: np.ndarray
    weight: np.ndarray
    slide: np.ndarray

    def __getitem__(self, chosen: np.ndarray | tuple[slice, np.ndarray]) -> "Ends":
        return type(self)(*(values[chosen] for values in vars(self).values()))

    def fractions(self, heads: np.ndarray) -> np.ndarray:
        """w at each end."""
        return fraction(heads[self.node] - self.bottom, self.height)

    def potentials(self, heads: np.ndarray) -> np.ndarray:
        """Φ at each end."""
        return potential(heads[self.node] - self.bottom, self.height)

    def releases(self, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What each end releases, and its two derivatives just above the head."""
        at, w = heads[self.node], self.fractions(heads)
        filling = ((at >= self.bottom) & (at < self.bottom + self.height)) / self.height
        release = self.weight * self.potentials(heads) + self.slide * w
        return release, self.weight * w + self.slide * filling, self.weight * filling


class StraightEnds(Ends):
    """Ends that release ``weight`` times the depth of their water."""

    def releases(self, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What each end releases, and its two derivatives just above the head."""
        depth = heads[self.node] - self.bottom
        return self.weight * np.maximum(depth, 0), self.weight * (depth >= 0), np.zeros(len(depth))
