"""Naming boundaries, interfaces and regions by a condition on the coordinates."""

import logging
from collections.abc import Callable, Container
from dataclasses import replace
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from firedarcy.mesh import plex
from firedarcy.mesh.geometry import Geometry, geometry_of, place
from firedarcy.mesh.names import (
    WHOLE_BOUNDARY,
    WHOLE_DOMAIN,
    marked_cells,
    marked_facets,
    names_of,
    set_names,
)
from firedarcy.mesh.simplices import facet_corners
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, bounding_box, count, first_example

logger = logging.getLogger(__name__)

Condition: TypeAlias = Callable[..., ArrayLike] | ufl.classes.Condition


def name_boundary(mesh: fd.MeshGeometry, name: str, condition: Condition) -> int:
    """Give a name to the boundary facets whose midpoints meet a condition. Collective.

    The mesh is changed in place, so fields on it stay valid. Facets keep their other markers.

    Args:
        mesh: Any mesh of triangles or tetrahedra.
        name: A name that no boundary or interface has yet. It works as a key from then on.
        condition: A function of NumPy arrays of coordinates, such as ``lambda x, y: y > 0.99``,
            or a UFL condition, such as ``SpatialCoordinate(mesh)[1] > 0.99``.

    Returns:
        The new marker, for use in ``ds`` or ``DirichletBC``.
    """
    geometry = geometry_of(mesh)
    _require_new(name, "boundary or interface", [WHOLE_BOUNDARY, *names_of(mesh).boundaries])
    facets, midpoints = geometry.boundary.facets, geometry.boundary.midpoints
    chosen = _evaluate(condition, midpoints, geometry.pressure_space, facets)
    _require_some(geometry, chosen, midpoints, name, "boundary facet", "midpoints")
    return _name_facets(geometry, name, facets[chosen])


def name_interface(mesh: fd.MeshGeometry, name: str, condition: Condition) -> int:
    """Give a name to the interior facets whose midpoints meet a condition. Collective.

    Every such facet is taken, whichever way it runs, and no cell is cut. So
    ``lambda x, y: abs(x - 500) < 1`` gives a wall without gaps only if the mesh has facets all
    along x = 500, and its cells there are more than 2 wide. In any other mesh it gives those facets
    that happen to cross the strip at their middle, and water passes between them. A warning is
    logged if a chosen facet has no vertex that meets the condition. :func:`mesh_polygons` makes a
    mesh that follows a line.

    The arguments are those of :func:`name_boundary`.

    Returns:
        The new marker, for use in ``dS``.
    """
    geometry = geometry_of(mesh)
    _require_new(name, "boundary or interface", [WHOLE_BOUNDARY, *names_of(mesh).boundaries])
    # One of a facet's cells is enough, on the rank that owns the facet.
    side = np.full(len(geometry.facet_numbers), -1)
    side[geometry.cell_facets.ravel()] = np.arange(geometry.cell_facets.size)
    side[geometry.boundary.facets] = -1
    facets = np.flatnonzero(side[: geometry.owned_facets] >= 0)
    cells, slots = np.divmod(side[facets], geometry.dimension + 1)
    vertices = cells[:, None], facet_corners(slots, geometry.dimension)
    corners = geometry.corners()[vertices]
    midpoints = corners.mean(axis=1)
    chosen = _evaluate(condition, midpoints, geometry.pressure_space, facets)
    _require_some(geometry, chosen, midpoints, name, "interior facet", "midpoints")

    space = geometry.linear_space()
    nodes = space.cell_node_list[vertices][chosen]
    ends = _evaluate(
        condition, corners[chosen].reshape(-1, geometry.dimension), space, nodes.ravel()
    )
    crossing = ~ends.reshape(nodes.shape).any(axis=1)
    if number := count(mesh.comm, crossing):
        where = first_example(mesh.comm, crossing, lambda i: place(midpoints[chosen][i]))
        taken = count(mesh.comm, chosen)
        if mesh.comm.rank == 0:
            logger.warning(
                "%d of the %d facets of %r meet the condition at their midpoint but at no vertex, "
                "such as the one at %s. The mesh may not follow the interface, which would then "
                "have gaps. mesh_polygons makes a mesh that follows a line.",
                *(number, taken, name, where),
            )
    return _name_facets(geometry, name, facets[chosen])


def name_region(mesh: fd.MeshGeometry, name: str, condition: Condition) -> int:
    """Give a name to the cells whose centroids meet a condition. Collective.

    Cells are taken whole, and keep their other markers, so regions may overlap. Refinement keeps
    the region's shape, and does not test the condition again. The name must be one that no region
    has yet; otherwise the arguments are those of :func:`name_boundary`.

    Returns:
        The new marker, for use in ``dx``.
    """
    geometry, names = geometry_of(mesh), names_of(mesh)
    _require_new(name, "region", [WHOLE_DOMAIN, *names.regions])
    centroids = geometry.centroids
    chosen = _evaluate(condition, centroids, geometry.cell_space, np.arange(len(centroids)))
    _require_some(geometry, chosen, centroids, name, "cell", "centroids")

    # Firedrake expects ghost cells to be marked too.
    flags = geometry.cell_function(chosen).dat.data_ro_with_halos > 0
    marker = _unused_marker(marked_cells(mesh), names.regions)
    plex.add_markers(mesh, plex.CELL_SETS, {marker: plex.local_points(mesh)[2][flags]})
    set_names(mesh, replace(names, regions={**names.regions, name: (marker,)}))
    return marker


def _name_facets(geometry: Geometry, name: str, facets: np.ndarray) -> int:
    mesh, names = geometry.mesh, names_of(geometry.mesh)
    # Firedrake expects ghost facets to be marked too.
    flags = np.zeros(len(geometry.facet_numbers))
    flags[facets] = 1
    flagged = geometry.with_ghosts(flags)[geometry.flux_space.cell_node_list] > 0
    marker = _unused_marker(marked_facets(mesh), names.boundaries)
    plex.add_markers(mesh, plex.FACE_SETS, {marker: plex.local_points(mesh)[1][flagged]})
    set_names(mesh, replace(names, boundaries={**names.boundaries, name: (marker,)}))
    return marker


def _unused_marker(marked: dict[int, np.ndarray], names: dict[str, tuple[int, ...]]) -> int:
    return max([0, *marked, *(marker for markers in names.values() for marker in markers)]) + 1


def _require_new(name: str, kind: str, taken: Container[str]) -> None:
    if not isinstance(name, str) or not name:
        raise InvalidProblemError(f"The name of a {kind} must be some text, not {name!r}.")
    if name in taken:
        raise InvalidProblemError(f"The mesh already has a {kind} named {name!r}.")


def _require_some(
    geometry: Geometry, chosen: np.ndarray, points: np.ndarray, name: str, kind: str, tested: str
) -> None:
    comm = geometry.comm
    if not anywhere(comm, chosen):
        low, high = map(place, bounding_box(comm, points))
        raise InvalidProblemError(
            f"No {kind} meets the condition for {name!r}. It is tested at their "
            f"{comm.allreduce(len(points)):,} {tested}, which lie between {low} and {high}. Widen "
            "the condition, or use a mesh that is finer there."
        )


def _evaluate(
    condition: Condition, points: np.ndarray, space: fd.FunctionSpace, nodes: np.ndarray
) -> np.ndarray:
    """The condition at some points, which are these nodes of the space."""
    if isinstance(condition, ufl.classes.Condition):
        flags = fd.Function(space).interpolate(ufl.conditional(condition, 1, 0))
        return flags.dat.data_ro[nodes] > 0.5
    failure = None
    try:
        chosen = np.broadcast_to(condition(*points.T.copy()), len(points))
        if chosen.dtype != bool:
            failure = f"it gave values of type {chosen.dtype}"
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
    # A function may fail only on the ranks that have points.
    if failure := next(filter(None, space.comm.allgather(failure)), None):
        raise InvalidProblemError(
            f"The condition must be a UFL condition, or a function of {points.shape[1]} arrays "
            f"of coordinates that gives True or False for each point; join tests with & and | "
            f"({failure})."
        )
    return chosen
