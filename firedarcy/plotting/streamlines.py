"""Streamlines of a solution: whether there are any, where they start, and their drawing."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from firedarcy.io.gathered import Gathered
from firedarcy.plotting.canvas import INK
from firedarcy.plotting.sections import sample
from firedarcy.plotting.walking import walk
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.parallel import anywhere, largest, smallest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 600
_LINES = 20


def corner_velocities(solution: DarcySolution) -> np.ndarray:
    """Return the velocity, mean(u) + div u (x - x_cell) / d, at the vertices of each owned cell."""
    geometry = data_of(solution).geometry
    rates = geometry.cell_rates(solution.velocity)
    divergence = rates.sum(axis=1) / geometry.volumes
    mean = geometry.mean_velocity(rates)
    return mean[:, None] - divergence[:, None, None] * geometry.facet_offsets()


def is_flowing(solution: DarcySolution) -> bool:
    """Whether some cell's flow exceeds what the rounding of its driving forces would cause."""
    data = data_of(solution)
    geometry = data.geometry
    areas = geometry.largest_areas()
    force = np.abs(geometry.facet_values(solution.pressure)).max(axis=1) * areas / geometry.volumes
    if data.body_force is not None:
        force += np.linalg.norm(data.body_force, axis=1)
    conductivity = data.conductivity.max(axis=tuple(range(1, data.conductivity.ndim)))
    rates = np.abs(geometry.cell_rates(solution.velocity)).max(axis=1)
    return anywhere(geometry.comm, rates > 1e-12 * conductivity * force * areas)


def inlets(solution: DarcySolution, whole: Gathered, density: float) -> np.ndarray | None:
    """Return, on rank 0, points that divide the inflow through a 2D boundary into equal rates.

    There are none if a streamline might miss the boundary: with a source, an exchange or a well,
    or a body force that varies and so may drive a circulation. Collective.
    """
    data, comm = data_of(solution), whole.comm
    inner = data.wells or any(term.place in ("region", "line") for term in data.terms)
    if whole.dimension == 3 or inner or anywhere(comm, data.source):
        return None
    for force in () if data.body_force is None else data.body_force.T:
        if not np.isclose(smallest(comm, force), largest(comm, force), rtol=1e-12, atol=0):
            return None
    rates = whole.on_boundary(solution.boundary_flux) * whole.join(data.geometry.boundary.areas)
    if not (rates < 0).any():
        return None

    edges = whole.boundary_vertices
    order, _ = walk(whole.points, edges)
    edges, inflow = edges[order], np.maximum(-rates[order], 0)
    backward = (edges[:, :1] == np.roll(edges, -1, axis=0)).any(axis=1)
    edges[backward] = edges[backward, ::-1]
    count = max(round(_LINES * density), 1)
    passed = np.cumsum(inflow)
    levels = (np.arange(count) + 0.5) / count * passed[-1]
    chosen = np.searchsorted(passed, levels)
    start, end = whole.points[edges[chosen].T]
    return end + ((passed[chosen] - levels) / inflow[chosen])[:, None] * (start - end)


def draw_streamlines(
    ax: Axes, field: np.ndarray, density: float, starts: np.ndarray | None
) -> None:
    """Draw a velocity given on triangles, as whole lines from ``starts`` or else spread evenly."""
    from matplotlib.transforms import Affine2D

    # Matplotlib's test for an even grid fails on map coordinates, so the grid starts at zero.
    origin = field[:, :, :2].min(axis=(0, 1))
    field = field - np.append(origin, [0, 0])
    extent = field[:, :, :2].max(axis=(0, 1))
    x, y = (np.linspace(1e-9, 1 - 1e-9, _GRID_POINTS) * length for length in extent)
    velocity = sample(field, x, y)
    speed = np.linalg.norm(velocity, axis=2)
    if not (speed > 0).any():
        return
    # A high percentile, for the peak at a well or a corner not to make every other line faint.
    fast = np.percentile(speed[speed > 0], 95)

    options: dict[str, Any]
    if starts is None:
        options = {
            "density": np.maximum(density * np.sqrt(np.maximum(extent / extent.max(), 0.3)), 0.1),
            "linewidth": 0.3 + 1.1 * np.sqrt(np.minimum(np.nan_to_num(speed) / fast, 1)),
        }
    else:
        # A line can start on a slanted boundary only if the grid points around it have values.
        distance, nearest = distance_transform_edt(np.isnan(speed), return_indices=True)
        velocity = np.where(distance[:, :, None] < 1.5, velocity[tuple(nearest)], np.nan)
        options = {
            "start_points": np.clip(starts - origin, 1e-6 * extent, (1 - 1e-6) * extent),
            "integration_direction": "forward",
            "broken_streamlines": False,
            "density": _GRID_POINTS / 30,  # for whole lines, this only sets the step
            "minlength": 0.02,
            "linewidth": 0.7,
        }
    u, v = np.ma.masked_invalid(velocity / fast).transpose(2, 0, 1)
    shifted = Affine2D().translate(*origin) + ax.transData
    ax.streamplot(x, y, u, v, color=INK, arrowsize=0.7, transform=shifted, **options)
