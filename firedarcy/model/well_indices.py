"""Well indices: the resistance between a well and each cell that its wall lies in."""

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.screens import Screen
from firedarcy.support.parallel import total

LEAST_DROP = 1e-3  # in units of the rate / (2π K)


class WellIndices:
    """Peaceman's formula, with the cell's geometric mean distance from itself as its radius."""

    def __init__(
        self, geometry: Geometry, screen: Screen, cells: np.ndarray, fractions: np.ndarray
    ) -> None:
        self._comm, self._cells = geometry.comm, cells
        corners = screen.local(geometry.corners(cells))[..., : screen.across]
        spread = np.sqrt(corners.var(axis=1).sum(axis=1) / (geometry.dimension + 2))
        drops = np.log(1.1 * spread / screen.radius).clip(min=LEAST_DROP)
        self._indices = 2 * np.pi * fractions * (screen.length or 1) / drops
        self._across = screen.frame[: screen.across]

    def __call__(self, conductivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the rate and the resistance of each cell. Collective."""
        near = conductivity[self._cells]
        if near.ndim > 1:
            near = np.linalg.det(self._across @ near @ self._across.T) ** (1 / len(self._across))
        indices = near * self._indices
        return indices / total(self._comm, indices), 1 / indices
