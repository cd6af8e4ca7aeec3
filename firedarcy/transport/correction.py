"""Bring a concentration into [0, 1] without changing the amount of solute.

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

from firedarcy.mesh import Geometry
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import total

logger = logging.getLogger(__name__)

_LONGEST_REACH = 256  # in cells
_NEGLIGIBLE = 1e-12  # as a share of all solute
_OVERFULL = 1e-10  # as a share of the pore volume
# With less room nearby than this share of its excess, a cell waits for a longer reach. Otherwise
# it would fill tight rock that the flow hardly enters, if nothing else near it had room.
_LEAST_ROOM = 1e-3


@PETSc.Log.EventDecorator("firedarcy transport correction")
def correct(
    geometry: Geometry, values: np.ndarray, weights: np.ndarray, averaging: Callable[[], PETSc.Mat]
) -> np.ndarray:
    """Return vertex values in [0, 1] that have the weighted sum of ``values``.

    Args:
        geometry: The mesh.
        values: The (n, d + 1) concentrations at the vertices of each cell.
        weights: The volume of fluid that each value stands for.
        averaging: Makes the matrix that averages each cell with the neighbours it exchanges with.
    """
    capacity = weights.sum(axis=1)
    means = np.einsum("cv,cv->c", values, weights) / capacity
    matrix = cache(averaging)
    settled = _settle(geometry, means, capacity, matrix, bound=1)
    settled = _settle(geometry, settled, capacity, matrix, bound=0)
    if matrix.cache_info().currsize:
        matrix().destroy()
    return scale_slopes(settled, values - means[:, None])


def scale_slopes(means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return ``means + s * deviations``, with each cell's largest s <= 1 that stays in [0, 1]."""
    room = np.where(deviations > 0, 1 - means[:, None], means[:, None])
    size = abs(deviations)
    scale = np.divide(room, size, out=np.ones_like(room), where=size > room).min(axis=1)
    return (means[:, None] + scale[:, None] * deviations).clip(0, 1)


def _settle(
    geometry: Geometry,
    means: np.ndarray,
    capacity: np.ndarray,
    averaging: Callable[[], PETSc.Mat],
    bound: int,
) -> np.ndarray:
    """Move whatever lies beyond one bound to cells on the right side of it."""
    comm, sign = geometry.comm, 1 if bound else -1
    beyond = original = sign * (means - bound) * capacity
    moved = left = total(comm, beyond.clip(min=0))
    if moved == 0:
        return means
    negligible = _NEGLIGIBLE * total(comm, abs(means) * capacity)
    reach = 1
    while left > negligible and reach <= _LONGEST_REACH:
        beyond = _pass_on(beyond, averaging(), reach)
        before, left = left, total(comm, beyond.clip(min=0))
        if left > before / 2:
            reach *= 2
    logger.debug("Moved %.3g of solute at the bound %d, %.3g of it far", moved, bound, left)

    # The rest stays in its piece of the mesh. It goes to where the fluids are mixed, and only then
    # to cells of one pure fluid.
    pieces, piece = geometry.pieces, geometry.pieces.of_cells
    rest = pieces.total(beyond.clip(min=0), piece)
    room = (-beyond).clip(min=0)
    for share in ((1 - room / capacity).clip(min=0), 1):
        offered = pieces.total(share * room, piece)
        taken = np.minimum(rest, offered)
        room -= pieces.spread(taken / np.where(offered > 0, offered, 1), piece) * share * room
        rest -= taken
    if (rest > _OVERFULL * pieces.total(capacity, piece)).any():
        raise InvalidProblemError(
            f"The concentration cannot stay in [0, 1]: solute_source "
            f"{'adds' if bound else 'takes'} {rest.sum():.6g} more solute than the pores "
            f"{'can hold' if bound else 'hold'}. Reduce it, or pass bounded=False."
        )
    return np.where(room == -original, means, bound - sign * room / capacity)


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
