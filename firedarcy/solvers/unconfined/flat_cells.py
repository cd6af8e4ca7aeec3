"""The warning that the cells at a water table are too flat and obtuse for it."""

import logging

import numpy as np

from firedarcy.mesh import place
from firedarcy.solvers.unconfined.equations import Equations, State
from firedarcy.support.parallel import anywhere, first_example, largest, total

logger = logging.getLogger(__name__)

_SHARE = 0.1  # of the dissipation in such cells, at which rates have been off by several percent
_LAYERS = "Mesh the ground in layers, with each vertex straight above another."
_ROUNDER = "Use cells with smaller angles there."


def warn_of_flat_cells(equations: Equations, state: State) -> bool:
    """Warn if much of the flow passes such cells, and say whether it did. Collective."""
    aquifer, comm = equations.aquifer, equations.nodes.comm
    cells, ground = aquifer.cells, aquifer.ground
    rough = np.zeros(len(aquifer.of_cells), bool)
    rough[cells.skew] = ~state.exact[: len(cells.skew)]
    rough &= ground.stiff if ground else True
    if not anywhere(comm, rough):
        return False
    heads = np.maximum(state.point.heads[cells.ends.node], cells.ends.bottom).T
    power = np.abs((state.rates[aquifer.of_cells] * (heads - heads[:, :1])).sum(axis=1))
    share = total(comm, power[rough]) / (total(comm, power) or 1)
    if share < _SHARE:
        return False
    centroids = equations.data.geometry.centroids
    worst = rough & (power == largest(comm, power[rough]))
    where = first_example(comm, worst, lambda cell: place(centroids[cell]))
    if comm.rank == 0:
        logger.warning(
            "%.0f%% of the loss of head is in flat, obtuse cells that are not full, such as the "
            "one at %s. The water table and the rates may be off by a good part of that. %s",
            *(100 * share, where, _LAYERS if ground else _ROUNDER),
        )
    return True
