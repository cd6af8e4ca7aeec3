"""The boundary term of the continuous energies, for a pressure that is linear on each facet."""

import firedrake as fd
import numpy as np
from ufl.classes import Zero
from ufl.core.expr import Expr

from firedarcy.boundary import BoundaryLaw
from firedarcy.parallel import largest
from firedarcy.problem import ProblemData
from firedarcy.spaces import Geometry

ROUNDING = 256 * np.finfo(float).eps
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def at_facet_corners(geometry: Geometry, values: np.ndarray) -> np.ndarray:
    """From a row for each vertex of each cell to one for each vertex of each boundary facet."""
    places = np.arange(geometry.dimension)
    places = places + (places >= geometry.boundary.slots[:, None])
    return values[geometry.boundary.cells[:, None], places]


def linear_mismatch(law: BoundaryLaw, excess: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """The exact mean of j(s) - g s + r g²/2 on each facet, from s at its vertices.

    The flux g must be within the bounds. Where s would drive an infinite flux, the integrand is
    taken as zero: :func:`unbounded_excess` finds those places.
    """
    push = np.sort(excess, axis=1) - (law.resistance * flux)[:, None]
    room = law.upper - flux, flux - law.lower
    return _outward(push, room[0], law.resistance) + _outward(
        -push[:, ::-1], room[1], law.resistance
    )


def unbounded_excess(law: BoundaryLaw, excess: np.ndarray) -> np.ndarray:
    """The size of s at the vertices of each facet where it drives an infinite flux; else zero."""
    bound = np.where(excess > 0, law.upper[:, None], law.lower[:, None])
    return np.where(np.isinf(bound) & (law.resistance == 0)[:, None], np.abs(excess), 0)


def pressure_rounding(data: ProblemData) -> np.ndarray:
    """How far rounding may have moved the outside pressure at the vertices of each facet.

    Its terms may be as large as its largest value, or as its gradient times the coordinates.
    """
    geometry, loose = data.geometry, ~data.law.fixed
    level = largest(geometry.comm, np.abs(data.corner_pressure[loose]))
    reach = np.abs(_surface_gradient(data) * geometry.boundary.midpoints).sum(axis=1)
    return np.where(loose, ROUNDING * (max(level, 0) + reach / 16), 0)


def outside_pressure(data: ProblemData) -> Expr:
    """The linear projection of the outside pressure on each boundary facet."""
    geometry, field = data.geometry, data.geometry.boundary_function
    x, gradient = fd.SpatialCoordinate(geometry.mesh), _surface_gradient(data)
    return field(data.corner_pressure.mean(axis=1)) + sum(
        field(gradient[:, k]) * (x[k] - field(geometry.boundary.midpoints[:, k]))
        for k in range(geometry.dimension)
    )


def boundary_means(geometry: Geometry, value: Expr, where: np.ndarray, degree: int) -> np.ndarray:
    """The mean by quadrature on the boundary facets in ``where``; zero on the others."""
    space, boundary = geometry.cell_space, geometry.boundary
    chosen = fd.Function(geometry.trace_space)
    means = np.zeros(len(where))
    if isinstance(value, Zero):
        return means
    form = fd.conditional(chosen > 0.5, value, 0) * fd.TestFunction(space) * fd.ds(degree=degree)
    # One facet of a cell at a time, so that a NaN on another cannot leak in.
    for slot in range(geometry.dimension + 1):
        here = where & (boundary.slots == slot)
        chosen.dat.data[boundary.facets] = here
        means[here] = fd.assemble(form).dat.data_ro[boundary.cells[here]] / boundary.areas[here]
    return means


def _surface_gradient(data: ProblemData) -> np.ndarray:
    corners = at_facet_corners(data.geometry, data.geometry.corners())
    directions = np.concatenate(
        [corners[:, 1:] - corners[:, :1], data.geometry.boundary.normals[:, None]], axis=1
    )
    rises = np.roll(data.corner_pressure - data.corner_pressure[:, :1], -1, axis=1)
    return np.linalg.solve(directions, rises[:, :, None])[:, :, 0]


def _outward(push: np.ndarray, room: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    """The mean of the maximum of e t - r e²/2 over 0 ≤ e ≤ room, from ascending corner values of t.

    On a segment t is spread evenly. A triangle is cut along the level of its middle vertex into
    two, and in each the density of t grows linearly from the apex.
    """
    room = np.where(np.isinf(room) & (resistance == 0), 0, room)
    if push.shape[1] == 2:
        return _along(push[:, 0], push[:, 1], room, resistance, power=0)
    low, middle, high = push.T
    share = np.divide(middle - low, high - low, out=np.ones(len(push)), where=high > low)
    return share * _along(low, middle, room, resistance, power=1) + (1 - share) * _along(
        high, middle, room, resistance, power=1
    )


def _along(
    start: np.ndarray, end: np.ndarray, room: np.ndarray, resistance: np.ndarray, power: int
) -> np.ndarray:
    """The mean for t from start to end with the density (power + 1) x^power, 0 ≤ x ≤ 1.

    Between the kinks the integrand is a cubic, which two Gauss points integrate exactly. No term is
    negative, so nothing cancels however small the resistance is.
    """
    kinks = np.stack([np.zeros_like(room), resistance * room])
    with np.errstate(over="ignore"):
        cuts = np.divide(kinks - start, end - start, out=np.zeros_like(kinks), where=end != start)
        edges = np.concatenate([kinks[:1], np.sort(cuts.clip(0, 1), axis=0), kinks[:1] + 1])
        widths = np.diff(edges, axis=0)
        x = edges[:-1] + _GAUSS[:, None, None] * widths
        t = np.maximum(start + x * (end - start), 0)
        extra = np.divide(t, resistance, out=np.full_like(t, np.inf), where=resistance > 0)
    extra = np.minimum(extra, room)
    values = extra * (t - resistance * extra / 2)
    return (values * (power + 1) * x**power * widths / 2).sum(axis=(0, 1))
