"""A raster as a field on a mesh."""

import os
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import firedrake as fd
import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates

from firedarcy.io.grids import MEANS, grid_mean
from firedarcy.io.maps.raster_files import reach, read_frame, read_pixels, transformed
from firedarcy.mesh import Geometry, geometry_of, place
from firedarcy.mesh.names import names_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, bounding_box, count, first_example, on_root

# The share of a pixel by which a mesh may miss a raster's rim: the rounding of a header.
_SLACK = 1e-4


def raster_to_mesh(
    mesh: fd.MeshGeometry,
    path: str | os.PathLike[str],
    *,
    mean: Literal["arithmetic", "geometric", "harmonic"] = "arithmetic",
    continuous: bool = False,
    band: int | None = None,
    fill: float | Literal["nearest"] | None = None,
) -> fd.Function:
    """Read a GeoTIFF or an ESRI ASCII grid onto a mesh. Collective.

    Args:
        mesh: A mesh in the raster's coordinates. In 3D, each pixel stands for a vertical column.
        path: The file. At most 50,000,000 of its pixels may lie in the mesh's bounding box.
        mean: How a cell averages its pixels, each weighted by the exact share that it covers. The
            arithmetic mean keeps the integral of recharge; the geometric one suits conductivity.
        continuous: Give each vertex the value that is interpolated bilinearly between the centres
            of the pixels, in place of cell means.
        band: The band, counted from 1. It is needed if there are several.
        fill: What stands for missing pixels, and for those beyond the raster: a number, or
            ``"nearest"`` for the nearest value. By default they are an error under the mesh.

    Returns:
        A DG0 function, or a continuous and piecewise linear one, named after the file.

    Raises:
        InvalidFileError: If the file is missing, damaged, in degrees, or not placed on the map.
        InvalidProblemError: If it has no data under a cell, or another coordinate system than the
            map that the mesh was made from.
    """
    geometry, comm, path = geometry_of(mesh), mesh.comm, Path(path)
    if mean not in MEANS or (continuous and mean != "arithmetic"):
        raise InvalidProblemError(
            f"mean must be one of {MEANS}, and arithmetic for a continuous field, not {mean!r}."
        )
    if fill not in (None, "nearest") and not (isinstance(fill, Real) and np.isfinite(fill)):
        raise InvalidProblemError(f'fill must be a finite number or "nearest", not {fill!r}.')
    crs, box = names_of(mesh).crs, bounding_box(comm, geometry.points)
    matrix, shape, _ = comm.bcast(on_root(comm, lambda: read_frame(path, crs, box[:, :2])))

    # In the raster's own coordinates each pixel is a unit square, even if it is rotated on the map.
    coordinates = mesh.coordinates.copy(deepcopy=True)
    points = coordinates.dat.data_with_halos
    points[:, :2] = transformed(np.linalg.inv(matrix), points[:, :2])
    points[:, 2:] = (points[:, 2:] - box[0, 2:]) / (box[1, 2:] - box[0, 2:])
    low, high = bounding_box(comm, points[:, :2])
    outside = (low < -_SLACK).any() or (high > np.add(shape, _SLACK)).any()
    if (outside and fill is None) or (high <= 0).any() or (low >= shape).any():
        raise InvalidProblemError(
            f"The mesh reaches from {place(box[0, :2])} to {place(box[1, :2])}, and {path} only "
            f"{reach(matrix, shape)}. Check their coordinate systems; fill= covers a small gap."
        )
    # Interpolation needs one more pixel on each side.
    start, end = np.floor(low).astype(int) - 1, np.ceil(high).astype(int) + 1
    if not outside:
        start, end = np.maximum(start, 0), np.minimum(end, shape)
    values = comm.bcast(on_root(comm, lambda: read_pixels(path, band, start, end)))
    points[:, :2] -= start
    in_pixels = Geometry(fd.Mesh(coordinates))

    def means(values: np.ndarray, kind: str) -> np.ndarray:
        d = geometry.dimension
        return grid_mean(in_pixels, values[..., None] if d == 3 else values, *_unit_grid(d), kind)

    missing = ~np.isfinite(values)
    if fill is not None and missing.any():
        if not anywhere(comm, means(1.0 * ~missing, "arithmetic") > 0):
            raise InvalidProblemError(f"{path} has no data anywhere under the mesh.")
        values = _nearest(values, matrix) if fill == "nearest" else np.where(missing, fill, values)
    result = means(values, mean)
    bad = np.isnan(result)
    if number := count(comm, bad):
        where = first_example(comm, bad, lambda cell: place(geometry.centroids[cell]))
        if anywhere(comm, np.isnan(means(values, "arithmetic"))):
            cause = 'no data. Give a number or "nearest" as fill=, or leave them out of the mesh'
        else:
            cause = f"negative values, which have no {mean} mean"
        raise InvalidProblemError(
            f"Under {number:,} cells, such as the one at {where}, {path} has {cause}."
        )
    if not continuous:
        return geometry.cell_function(result, path.stem)

    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name=path.stem)
    centred = in_pixels.points[: len(field.dat.data_ro), :2].T - 0.5
    field.dat.data_wo[:] = map_coordinates(
        _nearest(values, matrix), centred, order=1, mode="nearest"
    )
    return field


def _unit_grid(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(dimension), np.ones(dimension)


def _nearest(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The values, with the nearest one in each missing pixel."""
    missing = ~np.isfinite(values)
    if not missing.any():
        return values
    widths = np.linalg.norm(matrix[:2, :2], axis=0)
    nearest: Any = distance_transform_edt(missing, widths, False, return_indices=True)
    return values[tuple(nearest)]
