"""From the layers of a map to the arrays of a mesh, on one rank."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import shapely

from firedarcy.io.maps.delaunay import join_vertices
from firedarcy.io.maps.layers import (
    Layer,
    common_system,
    could_be_degrees,
    named_layers,
    read_layer,
    single_parts,
)
from firedarcy.io.maps.linework import Faces, join_lines
from firedarcy.io.maps.sizes import Sizes
from firedarcy.io.maps.systems import TOLERANCE
from firedarcy.io.maps.vertices import place_vertices
from firedarcy.mesh import MeshArrays, place
from firedarcy.mesh.names import WHOLE_BOUNDARY, WHOLE_DOMAIN, MeshNames
from firedarcy.support.errors import InvalidProblemError

#: Netgen's time grows with the square of their number.
MOST_VERTICES = 50_000


def triangulate(
    outline: Any, regions: Any, lines: Any, points: Any, size: Any, grading: Any
) -> MeshArrays:
    """Do the work of :func:`mesh_polygons`."""
    outer = read_layer(outline, "the outline", shapely.Polygon)
    regions = named_layers(regions, "region", shapely.Polygon)
    lines = named_layers(lines, "line", shapely.LineString)
    points = named_layers(points, "point", lambda x: shapely.multipoints(np.atleast_2d(x)))
    if WHOLE_DOMAIN in regions or WHOLE_BOUNDARY in lines:
        raise InvalidProblemError(
            f"{WHOLE_DOMAIN!r} stands for all cells and {WHOLE_BOUNDARY!r} for the whole boundary. "
            "Choose another name."
        )
    domain = shapely.union_all(outer.parts(2))
    shapely.prepare(domain)
    low, high = box = np.reshape(domain.bounds, (2, 2))
    diagonal = float(np.linalg.norm(high - low))
    tolerance = TOLERANCE * diagonal
    layers = [outer, *regions.values(), *lines.values(), *points.values()]
    crs = common_system(layers, box)

    near = domain.buffer(tolerance)
    # What lies far outside would only cost time.
    frame = shapely.box(*(low - diagonal / 100), *(high + diagonal / 100))
    areas = {name: _clipped(layer, frame, near, 2) for name, layer in regions.items()}
    paths = {name: _clipped(layer, frame, near, 1, 2) for name, layer in lines.items()}
    places, spots = _places(points, near)
    _refuse_degrees(size, domain, diagonal)
    features = [(name, shape & near) for name, shape in [*areas.items(), *paths.items()]]
    sizes = Sizes(size, grading, domain, features + spots, 2 * tolerance)

    drawn = [shape.boundary for shape in (domain, *areas.values())] + list(paths.values())
    if (count := shapely.count_coordinates(drawn) + len(places)) > MOST_VERTICES:
        raise InvalidProblemError(
            f"The map has {count:,} vertices, and the limit is {MOST_VERTICES:,}. Every one "
            "becomes a vertex of the mesh, so thin them out with simplify or simplify_coverage."
        )
    work = join_lines(drawn, np.reshape(list(places.values()), (-1, 2)), tolerance)
    work, free = place_vertices(work, domain, sizes, tolerance)
    faces = Faces(work, domain, tolerance)
    mesh = join_vertices(work, free, faces)

    cell_groups = [
        np.flatnonzero(shapely.contains_xy(area, *faces.points.T)[mesh.faces])
        for area in areas.values()
    ]
    segment, source = work.sources.T
    facet_groups = [
        mesh.edges[np.isin(mesh.segments, segment[source == number])]
        for number in range(1 + len(areas), len(drawn))
    ]
    named = [*regions.values(), *lines.values()]
    for layer, members in zip(named, cell_groups + facet_groups, strict=True):
        if not len(members):
            raise InvalidProblemError(
                f"Nothing is left of {layer.label}: its part within the outline is smaller than "
                f"{tolerance:.3g}, the distance at which features are joined."
            )
    names = MeshNames(_numbered(lines), _numbered(regions), places, crs)
    facets, cells = (dict(enumerate(groups, start=1)) for groups in (facet_groups, cell_groups))
    return MeshArrays(mesh.points, mesh.cells, facets, cells, names)


def _numbered(layers: dict[str, Layer]) -> dict[str, tuple[int, ...]]:
    return {name: (marker,) for marker, name in enumerate(layers, start=1)}


def _clipped(
    layer: Layer, frame: shapely.Geometry, near: shapely.Geometry, *dimensions: int
) -> shapely.Geometry:
    """A layer's polygons, or its lines and rings, within the frame."""
    parts = layer.parts(*dimensions)
    if 1 in dimensions:
        parts = np.where(shapely.get_dimensions(parts) == 2, shapely.boundary(parts), parts)
    inside = single_parts(shapely.intersection(parts[shapely.intersects(parts, near)], frame))
    inside = inside[shapely.get_dimensions(inside) == min(dimensions)]
    if not len(inside):
        raise InvalidProblemError(
            f"No part of {layer.label} is within the outline: it reaches {_reach(parts)}, and the "
            f"outline {_reach(near)}. Check its coordinate system, or leave it out."
        )
    return shapely.multilinestrings(inside) if 1 in dimensions else shapely.union_all(inside)


def _places(
    layers: dict[str, Layer], near: shapely.Geometry
) -> tuple[dict[str, tuple[float, ...]], list[tuple[str, shapely.Geometry]]]:
    """The coordinates of each point, and the geometry of each name that can be given a size."""
    places, spots = {}, []
    for name, layer in layers.items():
        parts = layer.parts(0)
        spots.append((name, shapely.multipoints(parts)))
        for number, point in enumerate(parts, start=1):
            key = name if len(parts) == 1 else f"{name} {number}"
            if key != name and key in layers:
                raise InvalidProblemError(f"Two points would be named {key!r}. Rename one.")
            places[key] = point.coords[0]
            spots.append((key, point))
            if not near.intersects(point):
                raise InvalidProblemError(
                    f"The point {key!r} at {place(point.coords[0])} lies "
                    f"{near.distance(point):.3g} outside the outline, which reaches "
                    f"{_reach(near)}. Check its coordinate system, or leave it out."
                )
    return places, spots


def _refuse_degrees(size: Any, domain: shapely.Geometry, diagonal: float) -> None:
    """Refuse a size in metres for an outline in degrees that does not state its system."""
    base = size.get(WHOLE_DOMAIN) if isinstance(size, Mapping) else size
    too_large = isinstance(base, Real) and 10 * diagonal < float(base) < np.inf
    if too_large and could_be_degrees(domain):
        raise InvalidProblemError(
            f"The size is {base:g}, but the outline only reaches {_reach(domain)}. If those are "
            "degrees of longitude and latitude, project the map with GeoDataFrame.to_crs."
        )


def _reach(geometries: Any) -> str:
    low, high = shapely.total_bounds(geometries).reshape(2, 2)
    return f"from {place(low)} to {place(high)}"
