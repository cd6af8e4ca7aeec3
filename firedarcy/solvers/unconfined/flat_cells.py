"""The warning that a section's cells are too flat for a mesh that has no layers."""

import logging

import numpy as np

from firedarcy.mesh import place
from firedarcy.solvers.unconfined.equations import Equations, State
from firedarcy.support.parallel import first_example, largest, total

logger = logging.getLogger(__name__)

_STIFF = 10  # a cell that is not full conducts this many times too little across its flat sides
_SHARE = 0.2  # of the dissipation in such cells, at which rates have been off by several percent


def warn_of_flat_cells(equations: Equations, state: State) -> bool:
    """Warn if much of the flow passes such cells, and say whether it did. Collective."""
    ground, comm = equations.aquifer.ground, equations.nodes.comm
    if ground is None:
        return False
    rough = ground.stiffness > _STIFF
    rough[ground.skew[state.exact[: len(ground.skew)]]] = False
    cells = equations.aquifer.of_cells
    heads = np.maximum(state.point.heads[ground.ends.node], ground.ends.bottom).T
    power = np.abs((state.rates[cells] * (heads - heads[:, :1])).sum(axis=1))
    share = total(comm, power[rough]) / (total(comm, power) or 1)
    if share < _SHARE:
        return False
    centroids = equations.data.geometry.centroids
    worst = rough & (power == largest(comm, power[rough]))
    where = first_example(comm, worst, lambda cell: place(centroids[cell]))
    if comm.rank == 0:
        logger.warning(
            "%.0f%% of the loss of head is in flat cells that are not full and belong to no layer, "
            "such as the one at %s. The water table and the rates may be off by a good part of "
            "that. Mesh the ground in layers, with each vertex straight above another.",
            *(100 * share, where),
        )
    return True
