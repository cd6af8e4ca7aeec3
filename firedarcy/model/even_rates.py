"""The warning of a well that spreads its rate evenly over sand and clay."""

import logging

import numpy as np

from firedarcy.mesh import place
from firedarcy.model.data import ProblemData
from firedarcy.model.sites import WellData
from firedarcy.support.parallel import first_example, total

logger = logging.getLogger(__name__)

# A well is warned of if a cell takes this many times the rate that its permeability would draw.
_FORCED = 5


def warn_of_even_rates(data: ProblemData) -> None:
    """Warn of each well whose rate is spread without regard to a contrast of permeability."""
    for well in data.wells:
        if well.screen is None:
            _warn(data, well)


def _warn(data: ProblemData, well: WellData) -> None:
    geometry, comm = data.geometry, data.geometry.comm
    rock, density = data.permeability[well.cells], well.shares / geometry.volumes[well.cells]
    if rock.ndim > 1:
        rock = np.einsum("ckk->c", rock) / geometry.dimension
    mean = total(comm, well.shares * rock)
    forced = density / total(comm, well.shares * density) > _FORCED * rock / mean
    share = total(comm, well.shares[forced])
    found = first_example(
        comm, forced, lambda i: f"{rock[i]:.3g} at {place(geometry.centroids[well.cells[i]])}"
    )
    if found and comm.rank == 0:
        logger.warning(
            f"Well {well.name!r} spreads its rate evenly, and so forces {100 * share:.2g}% of it "
            f"through tight rock: the permeability is {found}, and {mean:.3g} on average. Its "
            "pressure and the paths of its water will be wrong. Give it as a screen with a radius, "
            "or multiply its indicator by the permeability."
        )
