"""The wet and the dry ground of a solution with a water table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from firedarcy.io.gathered import Gathered
from firedarcy.mesh.simplices import midpoints_to_corners
from firedarcy.solution import DarcySolution, data_of
from firedarcy.solution.water import FILM, standing_water

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def heads_and_depths(
    solution: DarcySolution, whole: Gathered, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """At the vertices of these cells, the water's head and a number that is positive below it.

    Dry cells have no part in the heads, and a vertex that has only those gets NaN. The result is
    None without a water table, and on all ranks but the first. Collective.
    """
    layer, geometry = data_of(solution).water_table, whole.geometry
    if layer is None:
        return None
    own = geometry.facet_values(solution.pressure)
    heads, _, wet = map(whole.join, standing_water(data_of(solution), own))
    fractions, in_plan = whole.join(layer.fractions(own)), whole.comm.allreduce(layer.in_plan)
    if whole.comm.rank:
        return None
    sums, counts = (
        np.bincount(cells[wet].ravel(), values, cells.max() + 1)
        for values in (midpoints_to_corners(heads[wet]).ravel(), None)
    )
    heads = (sums / np.where(counts > 0, counts, np.nan))[cells]
    if in_plan:
        return heads, np.repeat(fractions[:, None] - FILM, 3, axis=1)
    elevations = whole.points[whole.cells, -1]
    return heads, np.nan_to_num(heads - elevations, nan=-np.ptp(elevations, axis=1).mean())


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
