"""The pixels of a GeoTIFF or an ESRI ASCII grid, on one rank."""

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from firedarcy.io.maps.systems import require_one_system
from firedarcy.mesh import place
from firedarcy.support.errors import InvalidFileError, InvalidProblemError
from firedarcy.support.reading import check_file, load_bytes, plain_text, reading

MOST_PIXELS = 50_000_000
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NUMBER = rb"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?nan|[-+]?inf)"
_KEYS = rb"ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value"


def read_frame(path: Path, crs: str, box: np.ndarray) -> tuple[np.ndarray, tuple[int, int], str]:
    """The 3 × 3 matrix from (column, row) to (x, y), the numbers of columns and rows, the system.

    ``crs`` and ``box`` are those of the mesh that the raster must fit.
    """
    with _opened(path) as raster:
        matrix, shape = np.reshape(raster.transform, (3, 3)), (raster.width, raster.height)
        own = raster.crs.to_wkt() if raster.crs else ""
        if raster.crs and raster.crs.is_geographic:
            raise InvalidFileError(
                "its coordinates are degrees of longitude and latitude, and a mesh has lengths. "
                "Project it into the mesh's system, as with gdalwarp -t_srs."
            )
    if own and crs:
        require_one_system({"the mesh": crs, str(path): own}, box)
    return matrix, shape, own or crs


def read_pixels(path: Path, band: int | None, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The values from one (column, row) up to another, in that order; NaN where there are none."""
    require_few_pixels(end - start, f"The mesh covers, of {path},")
    values = np.full(end - start, np.nan)
    with _opened(path) as raster:
        if band not in raster.indexes and (band is not None or raster.count > 1):
            raise InvalidFileError(
                f"it has {raster.count} band(s). Choose one with band=, counting from 1."
            )
        band = int(band or 1)
        low, high = np.maximum(start, 0), np.minimum(end, [raster.width, raster.height])
        window = (low[1], high[1]), (low[0], high[0])
        stored = raster.read(band, window=window, masked=True)
        if np.iscomplexobj(stored):
            raise InvalidFileError("its values are complex numbers.")
        found = stored.astype(float).filled(np.nan).T
        # GIS programs mark missing pixels by the extremes of single precision, and may not say so.
        found[np.abs(found) > 0.99 * float(np.finfo(np.float32).max)] = np.nan
        inside = tuple(map(slice, low - start, high - start))
        values[inside] = found * raster.scales[band - 1] + raster.offsets[band - 1]
    return values


def require_few_pixels(shape: Any, subject: str) -> None:
    """Refuse a raster that memory may not hold."""
    if (pixels := np.prod(shape, dtype=float)) > MOST_PIXELS:
        raise InvalidProblemError(
            f"{subject} {pixels:,.0f} pixels, and the limit is {MOST_PIXELS:,}. Use larger pixels."
        )


def transformed(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The images of points under a 3 × 3 affine matrix."""
    return points @ matrix[:2, :2].T + matrix[:2, 2]


def reach(matrix: np.ndarray, shape: tuple[int, int]) -> str:
    """The extent of a raster, for a message."""
    corners = transformed(matrix, np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * shape)
    return f"from {place(corners.min(axis=0))} to {place(corners.max(axis=0))}"


def import_rasterio() -> Any:
    """The library, or an error that says how to get it."""
    try:
        import rasterio
    except ImportError as error:
        raise ImportError("Rasters need rasterio: pip install 'firedarcy[rasters]'.") from error
    return rasterio


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    rasterio = import_rasterio()
    with reading(path), ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        check_file(path)
        with path.open("rb") as file:
            tiff = file.read(4) in _TIFF
        if tiff:
            raster = stack.enter_context(rasterio.open(path.resolve(), driver="GTiff"))
        else:
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "grid.asc"
            copy.write_bytes(_checked_text(plain_text(load_bytes(path))))
            for system in (path.with_suffix(".prj"), path.with_suffix(".PRJ")):
                if system.is_file():
                    shutil.copyfile(system, copy.with_suffix(".prj"))
            raster = stack.enter_context(rasterio.open(copy, driver="AAIGrid", DATATYPE="Float64"))
        if raster.transform.is_identity or raster.transform.is_degenerate:
            raise InvalidFileError("it does not say where on the map its pixels are.")
        yield raster


def _checked_text(text: bytes) -> bytes:
    """An ESRI ASCII grid in its plain spelling. GDAL would read any stray word as zero."""
    text = text.lower().lstrip()
    header = re.match(rb"(?:(?:%s)[ \t]+\S+\s+)+" % _KEYS, text)
    if not header:
        raise InvalidFileError(
            "it is neither a GeoTIFF nor an ESRI ASCII grid, which begins with lines such as "
            "'ncols 20'. gdal_translate converts other rasters."
        )
    words = header[0].split()
    given, body = dict(zip(words[::2], words[1::2], strict=True)), text[header.end() :]
    if len(given) < len(words) // 2:
        raise InvalidFileError("its header has a line twice.")
    for needed in (b"ncols", b"nrows", b"xll", b"yll", b"cellsize|dx", b"cellsize|dy"):
        if not any(re.match(needed, key) for key in given):
            raise InvalidFileError(f"its header has no {needed.decode().split('|')[0]} line.")
    for part in (b" ".join(given.values()), body):
        if stray := re.match(rb"(?:%s(?:\s++|\Z))*+(\S+)" % _NUMBER, part):
            raise InvalidFileError(
                f"it has {stray[1][:40].decode(errors='replace')!r} in place of a number. Numbers "
                "need decimal points, and spaces between them."
            )
    columns, rows = float(given[b"ncols"]), float(given[b"nrows"])
    filled = np.frombuffer(b" " + body, np.uint8) > ord(" ")
    if (count := np.count_nonzero(filled[1:] & ~filled[:-1])) != columns * rows:
        raise InvalidFileError(
            f"it has {count:,} values for {rows:g} rows of {columns:g}: it is damaged or cut short."
        )
    return b"".join(b"%s %s\n" % line for line in given.items()) + body
