"""Bring a concentration into its bounds without changing the amount of solute.

The amount that a cell answers for in a step is what it stores plus what it gives to wells and to
the boundary. That is a sum of its vertex values with positive weights. First, cells whose weighted
mean is out of range settle the difference with the nearest cells that have room. Then each cell's
slope is scaled down about that mean until its vertices are in range. Neither stage has a limit on
the Courant number, and neither touches a solution that is already in range.
"""

import logging
from collections.abc import Callable
from functools import cache

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Pieces
from firedarcy.support.errors import InvalidProblemError
from firedarcy.transport.bounds import Range, scale_slopes

logger = logging.getLogger(__name__)

_LONGEST_REACH = 256  # in cells
_NEGLIGIBLE = 1e-12  # as a share of all solute
_ROUNDING = 1e-3  # as a share of what is negligible: so little may be lost
_OVERFULL = 1e-10  # as a share of the pore volume
# With less room nearby than this share of its excess, a cell waits for a longer reach. Otherwise
# it would fill tight rock that the flow hardly enters, if nothing else near it had room.
_LEAST_ROOM = 1e-3


@PETSc.Log.EventDecorator("firedarcy transport correction")
def correct(
    pieces: Pieces,
    values: np.ndarray,
    weights: np.ndarray,
    bounds: Range,
    ceiling: float,
    averaging: Callable[[], PETSc.Mat],
) -> np.ndarray:
    """Return vertex values within their bounds, with the weighted sum of ``values``.

    What the local bounds have no room for may fill their widest range in its piece of the mesh,
    and after that the range from 0 to ``ceiling``.

    Args:
        pieces: The parts of the mesh between which no solute may be moved.
        values: The (n, d + 1) concentrations at the vertices of each cell.
        weights: The volume of fluid that each value stands for.
        bounds: The range that each cell may have.
        ceiling: The greatest concentration that there can be.
        averaging: Makes the matrix that averages each cell with the neighbours it exchanges with.
    """
    piece = pieces.of_cells
    capacity = weights.sum(axis=1)
    means = settled = np.einsum("cv,cv->c", values, weights) / capacity
    bounds = Range(bounds.lower.clip(0, ceiling), bounds.upper.clip(0, ceiling))
    negligible = _NEGLIGIBLE * pieces.total(abs(means) * capacity, piece).sum()
    matrix = cache(averaging)
    # The lower bound is the upper bound of the negative.
    for sign, local, last in ((1, bounds.upper, ceiling), (-1, -bounds.lower, 0.0)):
        signed = sign * settled
        for bound in (local, pieces.spread(pieces.largest(local, piece), piece), last):
            signed = _settle(pieces, signed, capacity, bound, matrix, negligible)
            rest = pieces.total((signed - bound).clip(min=0) * capacity, piece)
            if rest.sum() <= _ROUNDING * negligible:
                break
        if (rest > _OVERFULL * pieces.total(capacity, piece)).any():
            raise InvalidProblemError(
                f"The concentration cannot stay in [0, 1]: solute_source "
                f"{'adds' if last else 'takes'} {rest.sum():.6g} more solute than the pores "
                f"{'can hold' if last else 'hold'}. Reduce it, or pass bounded=False."
            )
        settled = sign * np.minimum(signed, bound)
    if matrix.cache_info().currsize:
        matrix().destroy()
    return scale_slopes(settled, values - means[:, None], bounds)


def _settle(
    pieces: Pieces,
    means: np.ndarray,
    capacity: np.ndarray,
    bound: np.ndarray | float,
    averaging: Callable[[], PETSc.Mat],
    negligible: float,
) -> np.ndarray:
    """Move what lies above a bound to cells below it, as far as they have room."""
    piece = pieces.of_cells
    beyond = original = (means - bound) * capacity
    moved = left = pieces.total(beyond.clip(min=0), piece).sum()
    if moved == 0:
        return means
    reach = 1
    while left > negligible and reach <= _LONGEST_REACH:
        beyond = _pass_on(beyond, averaging(), reach)
        before, left = left, pieces.total(beyond.clip(min=0), piece).sum()
        if left > before / 2:
            reach *= 2
    logger.debug("Moved %.3g of solute at a bound, %.3g of it far", moved, left)

    # The rest is shared out within its piece of the mesh.
    sides = beyond.clip(min=0), beyond.clip(max=0)
    amounts = [pieces.total(abs(side), piece) for side in sides]
    for side, amount in zip(sides, amounts, strict=True):
        share = np.minimum(*amounts) / np.where(amount > 0, amount, 1)
        beyond = beyond - pieces.spread(share, piece) * side
    return np.where(beyond == original, means, bound + beyond / capacity)


def _pass_on(beyond: np.ndarray, averaging: PETSc.Mat, reach: int) -> np.ndarray:
    """Share each cell's excess among the cells within ``reach``, by their nearness and room.

    With G the averaging to the power ``reach``, cell j gets the share ``G[i, j] room[j] / (G
    room)[i]`` of the excess of cell i. The shares add up to one. A cell that gets more than it has
    room for passes that on in the next round.
    """
    room = (-beyond).clip(min=0)
    nearby = _repeat(averaging.mult, averaging, room, reach)
    giving = (beyond > 0) & (nearby > _LEAST_ROOM * beyond)
    demand = np.divide(beyond, nearby, out=np.zeros_like(beyond), where=giving)
    received = room * _repeat(averaging.multTranspose, averaging, demand, reach)
    return np.where(giving, 0, beyond) + received


def _repeat(
    product: Callable[[PETSc.Vec, PETSc.Vec], None],
    matrix: PETSc.Mat,
    start: np.ndarray,
    times: int,
) -> np.ndarray:
    current, following = matrix.createVecs()
    current.array[:] = start
    for _ in range(times):
        product(current, following)
        current, following = following, current
    result = current.array_r.copy()
    current.destroy()
    following.destroy()
    return result
