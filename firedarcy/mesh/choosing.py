"""Naming a part of the boundary by a condition on the coordinates."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from firedarcy.mesh import plex
from firedarcy.mesh.geometry import Geometry, geometry_of, place
from firedarcy.mesh.names import WHOLE_BOUNDARY, marked_facets, names_of, set_names
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, bounding_box

Condition: TypeAlias = Callable[..., ArrayLike] | ufl.classes.Condition


def name_boundary(mesh: fd.MeshGeometry, name: str, condition: Condition) -> int:
    """Give a name to the boundary facets whose midpoints meet a condition. Collective.

    The mesh is changed in place, so fields on it stay valid. Facets keep their other markers.

    Args:
        mesh: Any mesh of triangles or tetrahedra.
        name: A name that no boundary has yet. It works as a key from then on.
        condition: A function of NumPy arrays of coordinates, such as ``lambda x, y: y > 0.99``,
            or a UFL condition, such as ``SpatialCoordinate(mesh)[1] > 0.99``.

    Returns:
        The new marker, for use in ``ds`` or ``DirichletBC``.
    """
    geometry, names = geometry_of(mesh), names_of(mesh)
    if not isinstance(name, str) or not name:
        raise InvalidProblemError(f"A boundary's name must be some text, not {name!r}.")
    if name in names.boundaries or name == WHOLE_BOUNDARY:
        raise InvalidProblemError(f"The mesh already has a boundary named {name!r}.")
    chosen = _evaluate(geometry, condition)
    if not anywhere(mesh.comm, chosen):
        low, high = map(place, bounding_box(mesh.comm, geometry.boundary.midpoints))
        raise InvalidProblemError(
            f"No boundary facet meets the condition for {name!r}. It is tested at their "
            f"midpoints, which lie between {low} and {high}."
        )

    # Firedrake expects ghost facets to be marked too.
    flags = np.zeros(len(geometry.facet_numbers))
    flags[geometry.boundary.facets] = chosen
    flagged = geometry.with_ghosts(flags)[geometry.flux_space.cell_node_list] > 0
    named = [marker for markers in names.boundaries.values() for marker in markers]
    marker = max([0, *marked_facets(mesh), *named]) + 1
    plex.add_markers(mesh, plex.FACE_SETS, {marker: plex.local_points(mesh)[1][flagged]})
    set_names(mesh, replace(names, boundaries={**names.boundaries, name: (marker,)}))
    return marker


def _evaluate(geometry: Geometry, condition: Condition) -> np.ndarray:
    if isinstance(condition, ufl.classes.Condition):
        flags = fd.Function(geometry.pressure_space).interpolate(ufl.conditional(condition, 1, 0))
        return geometry.boundary_values(flags) > 0.5
    midpoints, failure = geometry.boundary.midpoints, None
    try:
        chosen = np.broadcast_to(condition(*midpoints.T.copy()), len(midpoints))
        if chosen.dtype != bool:
            failure = f"it gave values of type {chosen.dtype}"
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
    # A function may fail only on the ranks that have facets.
    if failure := next(filter(None, geometry.comm.allgather(failure)), None):
        raise InvalidProblemError(
            f"The condition must be a UFL condition, or a function of {geometry.dimension} arrays "
            f"of coordinates that gives True or False for each point; join tests with & and | "
            f"({failure})."
        )
    return chosen
