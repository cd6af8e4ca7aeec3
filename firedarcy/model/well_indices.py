"""Well indices: the resistance between a well and each cell that its wall lies in."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.screens import Screen, Wall, screened_cells
from firedarcy.model.well_drops import RadialFlow, radial_drops
from firedarcy.model.well_ends import Column
from firedarcy.support.parallel import smallest, total

logger = logging.getLogger(__name__)

LEAST_DROP = 1e-3  # in units of rate / (2π K); a resistance must be positive
OVERSHOOT = 0.02  # in those units, in which a drawdown is about 7
WIDENING = 1.5
SHELLS = (np.arange(8) + 0.5) / 8  # between the wall and the radius that the cells resolve
# The shells add up to K₀(λ r) around a well, and to 1 / λ beside a slot, for a wave number λ along
# it, if their distances are multiplied by these.
WELL_SPREAD, SLOT_SPREAD = np.exp(np.euler_gamma) / 2, np.pi / 2


class Drops(NamedTuple):
    """The drop from each cell to the well, for unit K and rate per length, and where it happens."""

    wall: Wall
    values: np.ndarray
    shells: np.ndarray


class WellIndices:
    """Peaceman's index 2π K L / ln(r_e / r_w) of each cell, with r_e measured on the mesh.

    K is the geometric mean of the cell's conductivity across the well, and L its length of screen.
    In 2D a screen is a slot, with a linear drop on both sides.
    """

    def __init__(self, geometry: Geometry, name: str, screen: Screen, wall: Wall) -> None:
        self._geometry, self._name, self._screen, self._wall = geometry, name, screen, wall
        self._column = Column(geometry, screen, wall.cells) if screen.length else None
        self._known: tuple[np.ndarray, Drops] | None = None

    def __call__(self, conductivity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The well's cells, and the share of the rate and the resistance of each. Collective."""
        screen = self._screen
        wall, drops, shells = self._radial(conductivity) if screen.across == 2 else self._linear()
        if self._column:
            tensors = self._in_frame(conductivity, self._column.cells)
            along = 1 / np.linalg.inv(tensors)[:, -1, -1]
            drops = drops * self._column.relief(self._across(tensors), along, shells, wall.spans)
        across = self._across(self._in_frame(conductivity, wall.cells))
        indices = across * wall.fractions * (screen.length or 1) / drops
        return wall.cells, indices / total(self._geometry.comm, indices), 1 / indices

    def _radial(self, conductivity: np.ndarray) -> Drops:
        tensors = self._in_frame(conductivity, self._wall.cells)
        shape = self._geometry.comm.allreduce(np.einsum("c,ckl->kl", self._wall.fractions, tensors))
        shape /= self._across(shape)
        if not self._known or not np.allclose(shape, self._known[0], rtol=1e-12, atol=1e-14):
            self._known = shape, self._measure(shape)
        return self._known[1]

    def _measure(self, shape: np.ndarray) -> Drops:
        """The drops at the wall, or at a wider ring of cells if those at the wall are negative.

        That happens in slender cells, whose pressures overshoot the well's.
        """
        geometry, comm, bore = self._geometry, self._geometry.comm, self._screen.radius
        ring, wall = self._screen, self._wall
        while True:
            drops = radial_drops(geometry, ring, wall.cells, RadialFlow(shape, ring.radius))
            drops += np.log(ring.radius / bore)
            if (overshoot := self._mean(wall, (-drops).clip(min=0))) <= OVERSHOOT:
                break
            thinnest = smallest(comm, geometry.heights()[wall.cells])
            ring = replace(ring, radius=max(WIDENING * ring.radius, thinnest / 2))
            wider = screened_cells(geometry, ring)
            if total(comm, wider.fractions) < 0.9 * total(comm, self._wall.fractions):
                if comm.rank == 0:
                    logger.warning(
                        "The cells at well %r are too slender: its drawdown is too large by about "
                        "%.2g rate / (2π transmissivity). Refine the mesh around it.",
                        *(self._name, overshoot),
                    )
                break
            wall = wider
        drops = drops.clip(min=LEAST_DROP)
        shells = RadialFlow(shape, bore).radius * np.exp(SHELLS * self._mean(wall, drops))
        return Drops(wall, drops / (2 * np.pi), WELL_SPREAD * shells)

    def _linear(self) -> Drops:
        geometry, screen, wall = self._geometry, self._screen, self._wall
        midpoints = geometry.centroids[wall.cells, None] + geometry.facet_offsets(wall.cells)
        gaps = np.abs(screen.local(midpoints)[..., 0]) - screen.radius
        gaps = gaps.clip(min=LEAST_DROP * np.abs(gaps).max(axis=1, keepdims=True)).mean(axis=1)
        return Drops(wall, gaps / 2, SLOT_SPREAD * SHELLS * self._mean(wall, gaps))

    def _mean(self, wall: Wall, values: np.ndarray) -> float:
        comm = self._geometry.comm
        return total(comm, wall.fractions * values) / total(comm, wall.fractions)

    def _in_frame(self, conductivity: np.ndarray, cells: np.ndarray) -> np.ndarray:
        frame, near = self._screen.frame, conductivity[cells]
        return frame @ near @ frame.T if near.ndim > 1 else near[:, None, None] * np.eye(len(frame))

    def _across(self, tensors: np.ndarray) -> np.ndarray:
        n = self._screen.across
        return np.linalg.det(tensors[..., :n, :n]) ** (1 / n)
