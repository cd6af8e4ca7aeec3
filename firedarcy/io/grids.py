"""Putting an array on a regular grid onto a mesh."""

from typing import Literal

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from firedarcy.io.overlap import overlap_means
from firedarcy.mesh import Geometry, geometry_of, place
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import bounding_box, count, first_example

MEANS = ("arithmetic", "geometric", "harmonic")


def grid_to_mesh(
    mesh: fd.MeshGeometry,
    values: ArrayLike,
    *,
    box: ArrayLike,
    mean: Literal["arithmetic", "geometric", "harmonic"] | None = None,
) -> fd.Function:
    """Put values that are constant on the boxes of a regular grid onto the cells of a mesh.

    Collective: every rank passes the whole array.

    Args:
        mesh: Triangles or tetrahedra, within the grid.
        values: Indexed ``[x, y]`` or ``[x, y, z]``, in the order of rising coordinates. One or
            two more axes make a vector or a tensor, whose components are treated one by one.
        box: The grid's corner with the least coordinates, and the opposite one.
        mean: None samples the box that holds each cell's centroid. A mean weights each box by the
            exact volume that it shares with the cell; the arithmetic one keeps the integral.

    Returns:
        A DG0 function.

    Raises:
        InvalidProblemError: If the mesh reaches outside the grid, or a cell meets a value that is
            not finite, or a negative one under a geometric or harmonic mean.
    """
    geometry = geometry_of(mesh)
    dimension = geometry.dimension
    grid: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    if mean is not None and mean not in MEANS:
        raise InvalidProblemError(f"mean must be None or one of {MEANS}, not {mean!r}.")
    if not dimension <= grid.ndim <= dimension + 2 or grid.size == 0:
        raise InvalidProblemError(
            f"The values for a {dimension}D mesh need an axis for each of "
            f"{', '.join('xyz'[:dimension])}, and at most two more, but have shape {grid.shape}."
        )
    boxes = np.array(grid.shape[:dimension])
    origin, extent = _checked_box(geometry, box)
    spacing = extent / boxes

    if mean is None:
        # The small shift settles a centroid on a grid line in the same way, whatever its round-off.
        index = np.floor((geometry.centroids - origin) / spacing + 1e-8).astype(int)
        result = grid[tuple(np.clip(index, 0, boxes - 1).T)]
    else:
        components = np.moveaxis(grid.reshape(*boxes, -1), -1, 0)
        columns = [grid_mean(geometry, one, origin, spacing, mean) for one in components]
        result = np.stack(columns, axis=1).reshape(len(geometry.volumes), *grid.shape[dimension:])

    bad = ~np.isfinite(result).all(axis=tuple(range(1, result.ndim)))
    if number := count(mesh.comm, bad):
        where = first_example(mesh.comm, bad, lambda cell: place(geometry.centroids[cell]))
        negative = " or negative" if mean in ("geometric", "harmonic") else ""
        raise InvalidProblemError(
            f"{number} cells, such as the one at {where}, meet values of the grid that are "
            f"missing, infinite{negative}."
        )
    return geometry.cell_function(result)


def _checked_box(geometry: Geometry, box: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid's origin and extent, once it is known to hold the mesh."""
    try:
        corners = np.asarray(box, dtype=float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    shaped = corners.shape == (2, geometry.dimension)
    if not (shaped and np.isfinite(corners).all() and np.all(corners[0] < corners[1])):
        raise InvalidProblemError(
            f"box must be two corners of {geometry.dimension} coordinates each, the least first, "
            f"not {box!r}. To turn an axis round, flip the values."
        )
    low, high = corners
    start, end = bounding_box(geometry.comm, geometry.points)
    slack = 1e-6 * (high - low)
    if np.any(start < low - slack) or np.any(end > high + slack):
        raise InvalidProblemError(
            f"The mesh reaches from {place(start)} to {place(end)}, beyond the grid from "
            f"{place(low)} to {place(high)}. Check the units, or extend the grid with numpy.pad."
        )
    return low, high - low


def grid_mean(
    geometry: Geometry, grid: np.ndarray, origin: np.ndarray, spacing: np.ndarray, kind: str
) -> np.ndarray:
    """Return one component's mean on each cell; NaN where the cell meets an invalid value."""

    def average(values: np.ndarray) -> np.ndarray:
        return overlap_means(geometry, values, origin, spacing)

    def meets(flags: np.ndarray) -> np.ndarray | bool:
        return bool(flags.any()) and average(flags.astype(float)) > 1e-8

    invalid = ~np.isfinite(grid)
    if kind == "arithmetic":
        return np.where(meets(invalid), np.nan, average(np.where(invalid, 0, grid)))
    invalid |= grid < 0
    # Both means tend to zero with any one value. The stand-in then has no weight that counts.
    regular = ~invalid & (grid > 0)
    positive = np.where(regular, grid, grid[regular].max() if regular.any() else 1)
    result = np.exp(average(np.log(positive))) if kind == "geometric" else 1 / average(1 / positive)
    return np.where(meets(invalid), np.nan, np.where(meets(grid == 0), 0, result))
