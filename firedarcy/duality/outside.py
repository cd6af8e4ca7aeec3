"""The outside pressure, as the function that is linear on each boundary facet."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from firedarcy.duality.terms import SUM_ROUNDING
from firedarcy.model import ProblemData
from firedarcy.support.parallel import largest


def pressure_rounding(data: ProblemData) -> np.ndarray:
    """How far rounding may have moved the outside pressure at the vertices of each facet.

    Its terms may be as large as its largest value, or as its gradient times the coordinates.
    """
    geometry, loose = data.geometry, ~data.law.fixed
    level = largest(geometry.comm, np.abs(data.corner_pressure[loose]))
    reach = np.abs(_surface_gradient(data) * geometry.boundary.midpoints).sum(axis=1)
    return np.where(loose, SUM_ROUNDING * (max(level, 0) + reach / 16), 0)


def outside_pressure(data: ProblemData) -> Expr:
    """The linear projection of the outside pressure on each boundary facet."""
    geometry, field = data.geometry, data.geometry.boundary_function
    x, gradient = fd.SpatialCoordinate(geometry.mesh), _surface_gradient(data)
    return field(data.corner_pressure.mean(axis=1)) + sum(
        field(gradient[:, k]) * (x[k] - field(geometry.boundary.midpoints[:, k]))
        for k in range(geometry.dimension)
    )


def _surface_gradient(data: ProblemData) -> np.ndarray:
    corners = data.geometry.corners()[data.geometry.boundary.corners]
    directions = np.concatenate(
        [corners[:, 1:] - corners[:, :1], data.geometry.boundary.normals[:, None]], axis=1
    )
    rises = np.roll(data.corner_pressure - data.corner_pressure[:, :1], -1, axis=1)
    return np.linalg.solve(directions, rises[:, :, None])[:, :, 0]
