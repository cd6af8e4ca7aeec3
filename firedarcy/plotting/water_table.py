"""The dry ground of a solution with a water table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from firedarcy.io.gathered import Gathered
from firedarcy.solution import DarcySolution, data_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FILM = 1e-4  # in plan view, the saturated fraction up to which an aquifer is drawn as dry


def water_depths(solution: DarcySolution, whole: Gathered) -> np.ndarray | None:
    """On rank 0, a number at each cell's vertices that is positive below the water. Collective."""
    layer = data_of(solution).water_table
    if layer is None:
        return None
    if whole.comm.allreduce(layer.in_plan):
        fractions = whole.join(layer.fractions(whole.geometry.facet_values(solution.pressure)))
        return np.repeat(fractions[:, None] - _FILM, 3, axis=1)
    heads = whole.at_vertices(solution.pressure, whole.cells)
    return None if whole.comm.rank else (heads - whole.points[:, -1])[whole.cells]


def cover_dry_ground(ax: Axes, field: np.ndarray) -> None:
    """Paint grey where the last of (x, y, depth) is negative, and draw the free surface."""
    from matplotlib.tri import Triangulation

    vertices, triangles = np.unique(field.reshape(-1, 3), axis=0, return_inverse=True)
    x, y, depths = vertices.T
    if depths.min() < 0:
        mesh = Triangulation(x, y, triangles.reshape(-1, 3))
        ax.tricontourf(mesh, depths, levels=[2 * depths.min(), 0], colors="0.88")
        if depths.max() > 0:
            ax.tricontour(mesh, depths, levels=[0], colors="#08519c", linewidths=1.6)
