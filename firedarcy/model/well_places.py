"""What a well's ``where`` stands for: a region, an indicator, a point or a screen."""

import logging
from numbers import Integral, Real
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Condition, Expr

from firedarcy.mesh import Geometry, place
from firedarcy.mesh.names import marked_cells, named_point, names_of, region_mask
from firedarcy.mesh.screens import Screen, screened_cells
from firedarcy.model.checks import refuse_values
from firedarcy.model.means import cell_means
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere

logger = logging.getLogger(__name__)


def find_screen(geometry: Geometry, name: str, where: Any, radius: float | None) -> Screen | None:
    """The point or the screen that ``where`` gives; None for a region or an indicator."""
    ends = coordinates(geometry, where)
    if ends is None or _are_markers(geometry, name, where, radius):
        if radius is not None:
            raise InvalidProblemError(
                f"Well {name!r} has a radius, so its place must be a point or a screen between two "
                f"points, but it is {where!r:.80}. Give its coordinates, or leave the radius out."
                f"{_named_points(geometry)}"
            )
        return None
    d = geometry.dimension
    if ends.shape not in ((d,), (2, d)) or not np.isfinite(ends).all():
        raise InvalidProblemError(
            f"Well {name!r} is in a {d}D mesh, so its place must be a point of {d} finite "
            f"coordinates or a screen between two such points, but it is {where!r:.80}."
        )
    start, end = np.broadcast_to(ends, (2, d))
    screen = Screen(start, end, radius or 0.0)
    if radius is not None and screen.across == 3:
        raise InvalidProblemError(
            f"Well {name!r} has a radius, but no length: it is the point {place(start)}. In 3D, "
            "give the two ends of its screen, or leave the radius out."
        )
    return screen


def indicator(geometry: Geometry, name: str, where: Any) -> np.ndarray:
    """The mean on each cell of the indicator of a well that fills a part of the mesh."""
    if isinstance(where, Condition):
        where = fd.conditional(where, 1.0, 0.0)
    if not isinstance(where, Expr):
        try:
            return region_mask(geometry.mesh, where).astype(float)
        except InvalidProblemError as error:
            raise InvalidProblemError(
                f"Well {name!r} is not in the mesh. Its place must be a region or a UFL "
                f"indicator, a point, or a screen between two points. {error}"
                f"{_named_points(geometry)}"
            ) from error
    what = f"indicator of well {name!r}"
    means = cell_means(geometry.mesh, where, what)
    refuse_values(geometry, ~(means >= 0), means, f"The {what} is negative or NaN")
    return means


def coordinates(geometry: Geometry, where: Any) -> np.ndarray | None:
    """``where`` as an array, if it is numbers alone, a named point, or a Shapely point or line.

    A name that a region has too stands for the region. A plan view has no use for elevations.
    """
    if isinstance(where, str):
        mesh = geometry.mesh
        return None if where in names_of(mesh).regions else named_point(mesh, where)
    if type(where).__name__ in ("Point", "LineString") and hasattr(where, "coords"):
        ends = np.array(where.coords, ndmin=2)[:, : geometry.dimension]
        return ends[0] if len(ends) == 1 else ends
    if not isinstance(where, tuple | list | np.ndarray):
        return None
    entries = np.array(where, object)
    numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in entries.flat)
    return entries.astype(float) if numbers and entries.size else None


def _named_points(geometry: Geometry) -> str:
    names = list(names_of(geometry.mesh).points)
    return f" The mesh's named points are {names!r:.200}." if names else ""


def _are_markers(geometry: Geometry, name: str, where: Any, radius: float | None) -> bool:
    """Whether numbers are region markers. Whole numbers are, if the mesh has one of them."""
    if not isinstance(where, tuple | list) or not all(isinstance(x, Integral) for x in where):
        return False
    if len(where) != geometry.dimension:
        return radius is None
    point, markers = np.array(where, float), marked_cells(geometry.mesh)
    known = [int(x) for x in where if x in markers]
    if not known:
        return False
    if not anywhere(geometry.comm, len(screened_cells(geometry, Screen(point, point))[0])):
        return True
    doubt = (
        f"The place {place(point)} of well {name!r} is a point in the mesh, which also has the "
        f"region markers {known}. Write {tuple(point.tolist())} for the point"
    )
    if radius is not None or len(known) < len(where):
        raise InvalidProblemError(f"{doubt}. The mesh's region markers are {list(markers)}.")
    if geometry.comm.rank == 0:
        regions = (*known, known[-1])
        logger.warning("%s, or %s for the regions. It is taken as the regions.", doubt, regions)
    return True
