"""The vertices that Netgen places along the lines of a map, and between them.

Netgen's own triangles cannot follow the lines, for its advancing front fails in slivers.
"""

import tempfile
from pathlib import Path

import numpy as np
import shapely

from firedarcy.io.isolated import run_worker
from firedarcy.io.maps.layers import single_parts
from firedarcy.io.maps.linework import Linework, join_lines
from firedarcy.io.maps.sizes import Sizes
from firedarcy.support.errors import InvalidFileError, InvalidProblemError


def place_vertices(
    work: Linework, outline: shapely.Geometry, sizes: Sizes, tolerance: float
) -> tuple[Linework, np.ndarray]:
    """The lines within the outline, divided into edges, and points that fill the outline."""
    near = outline.buffer(2 * tolerance)
    shapely.prepare(near)
    kept = np.flatnonzero(shapely.covers(near, shapely.linestrings(work.points[work.segments])))
    segments, marks = work.segments[kept], work.points[work.marks]
    drawn = work.points[np.unique(segments)]
    lone = work.points[np.setdiff1d(work.marks, segments)]
    obstacles = shapely.STRtree(
        [*shapely.linestrings(work.points[segments]), *shapely.points(lone)]
    )
    _, room = obstacles.query_nearest(
        shapely.points(lone), exclusive=True, all_matches=False, return_distance=True
    )
    samples, wanted = sizes.samples(np.concatenate([drawn, lone])), sizes(lone)
    # Round a single point, Netgen makes edges of twice the size that it is given there.
    wanted = np.where(wanted < samples[:, 2].max(), wanted / 2, wanted)
    samples = np.concatenate([samples, np.c_[lone, np.minimum(room, wanted)]])

    origin, scale = drawn.min(axis=0), np.ptp(drawn, axis=0).max()
    samples[:, 2] = samples[:, 2].clip(max=scale)
    corners, rim = _rim(outline, samples[:, 2].max())
    made = _run_netgen(
        growth=np.array(sizes.grading),
        points=(np.concatenate([drawn, corners]) - origin) / scale,
        segments=np.searchsorted(np.unique(segments), segments),
        rim=rim + len(drawn),
        sizes=(samples - [*origin, 0]) / scale,
    )
    points, edges = origin + scale * made["points"], made["edges"]
    free = np.delete(points, edges.ravel(), axis=0)

    # Joining the lines again closes the tips of thin wedges. The map's own vertices come first, so
    # they keep their last digit.
    segment, source = work.sources.T
    lines = [
        shapely.multilinestrings(shapely.linestrings(points[edges[own]]))
        if (own := np.isin(kept[made["segments"]], segment[source == number])).any()
        else shapely.MultiLineString()
        for number in range(source.max() + 1)
    ]
    divided = join_lines(lines, np.concatenate([marks, drawn]), tolerance)
    return divided, free[shapely.contains_xy(outline, *free.T)]


def _rim(outline: shapely.Geometry, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners and the anticlockwise sides of plain polygons round the outline."""
    rings = shapely.get_exterior_ring(single_parts(outline.buffer(2 * size, quad_segs=2)))
    plain = shapely.simplify(shapely.union_all(shapely.polygons(rings)), size / 2)
    rings = shapely.reverse(shapely.get_exterior_ring(single_parts(shapely.normalize(plain))))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    corners, numbers = np.unique(corners, axis=0, return_inverse=True)
    return corners, np.column_stack([numbers[:-1], numbers[1:]])[ring[:-1] == ring[1:]]


def _run_netgen(**arrays: np.ndarray) -> dict[str, np.ndarray]:
    cells = len(arrays["sizes"]) + 1 / arrays["sizes"][:, 2].max() ** 2
    seconds = 60 + 2e-3 * cells + 2e-2 * len(arrays["points"])
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "map.in"
        with source.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        try:
            return run_worker("place_vertices", source, seconds=seconds)
        except InvalidFileError as error:
            raise InvalidProblemError(f"Netgen could not mesh the map ({error})") from None
