"""A field as a GeoTIFF."""

import os
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedarcy.io.maps.raster_files import (
    import_rasterio,
    reach,
    read_frame,
    require_few_pixels,
    transformed,
)
from firedarcy.mesh import geometry_of, place
from firedarcy.mesh.names import names_of
from firedarcy.mesh.quadrature import at_nodes
from firedarcy.mesh.simplices import barycentric, midpoints_to_corners
from firedarcy.model.expressions import as_expression, lives_on_facets
from firedarcy.solution import DarcySolution, data_of
from firedarcy.solution.water import standing_water
from firedarcy.support.atomic import atomic_path
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, bounding_box, join_rows, on_root

_DEFAULT_PIXELS = 500  # along the longer side
_BATCH = 200_000  # pairs of a cell and a pixel that are tested at once
_ROUNDING = 1e-9  # of a barycentric coordinate, or of a number of pixels


def write_raster(
    field: DarcySolution | Expr,
    path: str | os.PathLike[str],
    *,
    size: float | None = None,
    like: str | os.PathLike[str] | None = None,
    elevation: float | None = None,
) -> None:
    """Write heads, or any scalar field, as a GeoTIFF. Under MPI, call it on every rank.

    Each pixel holds the value at its centre, in double precision, and no data (NaN) off the mesh.
    A solution has no data in dry ground either. The field is taken as linear on each cell. The file
    has the coordinate system of the map that the mesh was made from, or that of ``like``.

    Args:
        field: A solution, whose pressure is written, a ``Function`` or a UFL expression.
        path: A name that ends in ``.tif`` or ``.tiff``.
        size: The width of a pixel. By default, 500 of them span the mesh.
        like: A raster whose pixels are used, in place of ``size``.
        elevation: The level at which a 3D mesh is cut.
    """
    solution = field if isinstance(field, DarcySolution) else None
    path, field = Path(path), solution.pressure if solution else field
    if not isinstance(field, Expr) or not extract_domains(field) or lives_on_facets(field):
        raise InvalidProblemError(
            f"field must be a solution, or a field on the cells of a mesh, not {field!r:.80}."
        )
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise InvalidProblemError(f"Cannot write {path} as a GeoTIFF: its name must end in .tif.")
    mesh = extract_domains(field)[0]
    geometry, comm, crs = geometry_of(mesh), mesh.comm, names_of(mesh).crs
    if isinstance(elevation, Real) != (geometry.dimension == 3):
        raise InvalidProblemError("Give an elevation for a 3D mesh, and none for a 2D mesh.")
    box = bounding_box(comm, geometry.points)
    if like is None:
        matrix, shape = _covering(box[:, :2], size)
    elif size is None:
        frame = on_root(comm, lambda: read_frame(Path(like), crs, box[:, :2]))
        matrix, shape, crs = comm.bcast(frame)
    else:
        raise InvalidProblemError("Give the pixels either by size or by like, not by both.")
    require_few_pixels(shape, f"{path} would have")

    if solution and (data := data_of(solution)).water_table:
        heads, depths, wet = standing_water(data, geometry.facet_values(field))
        values = np.dstack([midpoints_to_corners(x) for x in (heads, depths * wet[:, None])])
    else:
        values = at_nodes(geometry.linear_space(), as_expression(mesh, field, "field"))
        values = np.dstack([values, np.ones(values.shape)])
    corners = geometry.corners()
    corners[..., :2] = transformed(np.linalg.inv(matrix), corners[..., :2]) - 0.5
    corners[..., 2:] -= elevation or 0
    pixels, samples = _sample(corners, values, shape)
    if not anywhere(comm, len(pixels)):
        raise InvalidProblemError(
            f"No pixel of {path} has its centre in the mesh. They reach {reach(matrix, shape)}, "
            f"and the mesh from {place(box[0])} to {place(box[1])}."
        )
    pixels, samples = (join_rows(comm, x[samples[:, 1] > 0]) for x in (pixels, samples[:, 0]))

    def write() -> None:
        rasterio, image = import_rasterio(), np.full(shape[::-1], np.nan)
        image.flat[pixels] = samples
        profile = {"width": shape[0], "height": shape[1], "count": 1, "dtype": "float64"}
        profile |= {"transform": rasterio.Affine(*matrix[:2].flat), "crs": crs or None}
        # GDAL only logs a full disk, so the file is made in memory.
        with rasterio.MemoryFile() as memory, atomic_path(path) as scratch:
            with memory.open("GTiff", nodata=np.nan, compress="deflate", **profile) as raster:
                raster.write(image, 1)
            scratch.write_bytes(memory.read())

    on_root(comm, write)


def _covering(box: np.ndarray, size: Any) -> tuple[np.ndarray, tuple[int, int]]:
    """The matrix and the shape of the north-up raster that covers a box."""
    extent = box[1] - box[0]
    size = extent.max() / _DEFAULT_PIXELS if size is None else size
    if not isinstance(size, Real) or not 0 < float(size) < np.inf:
        raise InvalidProblemError(f"size must be a positive length, not {size!r:.80}.")
    columns, rows = np.ceil(extent / size - _ROUNDING).clip(min=1)
    matrix = np.array([[size, 0, box[0, 0]], [0, -size, box[1, 1]], [0, 0, 1]], float)
    return matrix, (int(columns), int(rows))


def _sample(
    corners: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the pixels that lie in these cells, and the rows of values there.

    The centres of the pixels have whole coordinates, and the elevation zero.
    """
    last = np.array([*shape, 1][: corners.shape[2]]) - 1
    low = np.ceil(corners.min(axis=1) - _ROUNDING).clip(0, last + 1).astype(int)
    spans = np.floor(corners.max(axis=1) + _ROUNDING).clip(-1, last).astype(int) - low + 1
    starts = np.append(0, np.cumsum(spans.clip(min=0).prod(axis=1)))
    pixels, samples = [np.zeros(0, int)], [np.zeros((0, values.shape[2]))]
    for first in range(0, starts[-1], _BATCH):
        pairs = np.arange(first, min(first + _BATCH, starts[-1]))
        cells = np.searchsorted(starts, pairs, side="right") - 1
        centres = low[cells]
        centres[:, 1::-1] += np.column_stack(np.divmod(pairs - starts[cells], spans[cells, 0]))
        weights = barycentric(corners[cells], centres[:, None])[:, 0]
        inside = weights.min(axis=1) > -_ROUNDING
        pixels.append((centres[:, 1] * shape[0] + centres[:, 0])[inside])
        samples.append(np.einsum("pi,pik->pk", weights, values[cells])[inside])
    return np.concatenate(pixels), np.concatenate(samples)
