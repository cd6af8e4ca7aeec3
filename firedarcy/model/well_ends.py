"""Partial penetration: water converges on the ends of a screen within cells that do not see it.

At a distance s from a screen, its flow is spread over the rock within about s of its ends. So the
shell there has the drop u(z) ds, where along the axis

    K_across u - s² (K_along u')' = K_across on the screen, and 0 beyond it,

in units of the drop of a screen without ends. No water passes where the axis leaves the mesh.
"""

import numpy as np
from scipy.linalg import solveh_banded

from firedarcy.mesh import Geometry
from firedarcy.mesh.screens import Screen, axis_pieces

GRADING = 1.4  # of the steps along the axis, away from each end


class Column:
    """The cells along a screen's axis, through the whole mesh, on every rank. Collective.

    Attributes:
        cells: Those that this rank owns.
    """

    def __init__(self, geometry: Geometry, screen: Screen, wall: np.ndarray) -> None:
        self._comm, self._length = geometry.comm, screen.length
        self.cells, spans = axis_pieces(geometry, screen, wall)
        spans = np.concatenate(self._comm.allgather(spans))
        finest = min(screen.radius, screen.length) / 4
        count = np.log(max(np.abs(spans).max() / finest, 1)) / np.log(GRADING)
        steps = np.outer([-finest, 0, finest], GRADING ** np.arange(count + 1)).ravel()
        graded = np.append(steps, steps + screen.length).clip(spans.min(), spans.max())
        edges = np.unique(np.append(spans, graded))
        self._edges = edges[np.append(True, np.diff(edges) > 1e-4 * finest)]
        self._middles = (self._edges[1:] + self._edges[:-1]) / 2
        order = np.argsort(spans[:, 0])
        self._pieces = order[np.searchsorted(spans[order, 0], self._middles) - 1]
        self._in_rock = self._middles < spans[self._pieces, 1]

    def relief(
        self, across: np.ndarray, along: np.ndarray, distances: np.ndarray, spans: np.ndarray
    ) -> np.ndarray:
        """The mean of u over these distances, and over each of these spans of the screen.

        ``across`` and ``along`` are the conductivities of this rank's ``cells``. Collective.
        """
        across, along = (
            np.concatenate(self._comm.allgather(values))[self._pieces] for values in (across, along)
        )
        steps, screened = np.diff(self._edges), (self._middles > 0) & (self._middles < self._length)
        if screened[self._in_rock].all():
            return np.ones(len(spans))
        halves = np.where(self._in_rock, steps / along / 2, np.inf)
        links = np.pad(1 / (halves[1:] + halves[:-1]), 1)
        masses, drops = across * steps, np.zeros(len(steps))
        for s in distances:
            bands = [-(s**2) * links[:-1], masses + s**2 * (links[1:] + links[:-1])]
            drops += solveh_banded(bands, masses * screened) / len(distances)
        integrals = np.interp(spans, self._edges, np.append(0, np.cumsum(drops * steps)))
        means = np.diff(integrals)[:, 0] / np.diff(spans)[:, 0]
        return means.clip(drops[screened].min(initial=1), 1)
