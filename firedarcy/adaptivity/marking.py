"""Dörfler marking. Ranks exchange sums and counts, never indicators."""

import math

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedarcy.mesh import Geometry, geometry_of
from firedarcy.model.checks import refuse_values
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import largest, total

# A cell this many roundings of its coordinates high still has children of nearly the right shape.
SMALLEST_HEIGHT = 2048 * np.finfo(float).eps


def mark_cells(indicators: fd.Function, *, theta: float = 0.5) -> fd.Function:
    """Choose the fewest cells whose indicators add up to θ² of the total. Collective.

    Cells that are too small to be bisected in floating point, with a height below 4.5e-13 times the
    largest coordinate of the mesh, are never marked and do not count towards the total. Of cells
    with equal indicators, only as many as are needed are marked.

    Args:
        indicators: A DG0 function of squared errors, such as ``ErrorEstimate.indicators``.
        theta: θ, with 0 < θ ≤ 1.

    Returns:
        A DG0 function that is 1 on the marked cells and 0 on the others.
    """
    require_theta(theta)
    geometry, values = cell_values(indicators, "indicators")
    wrong = ~(np.isfinite(values) & (values >= 0))
    refuse_values(geometry, wrong, values, "The indicator is negative, NaN or infinite")
    values = np.where(divisible(geometry), values, 0.0)
    marked = values > 0 if theta == 1 else _largest_share(geometry.comm, values, theta**2)
    return geometry.cell_function(marked.astype(float), "marked")


def require_theta(theta: float) -> None:
    """Refuse a θ outside (0, 1]."""
    if not 0 < theta <= 1:
        raise InvalidProblemError(f"theta must be above 0 and at most 1, not {theta}.")


def divisible(geometry: Geometry) -> np.ndarray:
    """Which cells are large enough to be bisected in floating point."""
    return geometry.heights() > SMALLEST_HEIGHT * largest(geometry.comm, np.abs(geometry.points))


def cell_values(function: fd.Function, name: str) -> tuple[Geometry, np.ndarray]:
    """The geometry of a scalar DG0 function's mesh, and its value on each owned cell."""
    if isinstance(function, fd.Function) and function.ufl_shape == ():
        element = function.ufl_element()
        if (element.family(), element.degree()) == ("Discontinuous Lagrange", 0):
            geometry = geometry_of(function.function_space().mesh())
            return geometry, geometry.cell_values(function)
    raise InvalidProblemError(f"The {name} must be a scalar DG0 Function, with one value per cell.")


def _largest_share(comm: MPI.Intracomm, values: np.ndarray, share: float) -> np.ndarray:
    """A smallest set of values whose sum is at least ``share`` of the sum of all."""
    top = largest(comm, values)
    if not top > 0:
        return np.zeros(len(values), bool)
    values = values / top
    ascending = np.sort(values)
    sums = np.append(np.cumsum(ascending[::-1], dtype=np.longdouble)[::-1], 0)
    # The slack keeps the rounding of a sum from adding a cell when the share is met exactly.
    target = share * total(comm, sums[0]) * (1 - 1e-13)

    def sum_from(threshold: float) -> float:
        return total(comm, sums[np.searchsorted(ascending, threshold)])

    # Positive floats are ordered like their bits, so bisecting these ends on the last value taken.
    low, high = 1, int(np.float64(1).view(np.int64)) + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if sum_from(_as_float(middle)) >= target else (low, middle)
    threshold = _as_float(low)

    ties = np.flatnonzero(values == threshold)
    needed = max(1, math.ceil((target - sum_from(_as_float(high))) / threshold))
    marked = values > threshold
    marked[ties[: max(0, needed - (comm.exscan(len(ties)) or 0))]] = True
    return marked


def _as_float(bits: int) -> float:
    return float(np.int64(bits).view(np.float64))
