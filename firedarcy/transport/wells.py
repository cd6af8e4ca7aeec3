"""Wells: a total rate, spread over a part of the mesh."""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl.classes import Condition, Expr

from firedarcy.mesh import Geometry, place
from firedarcy.mesh.names import region_mask
from firedarcy.model.checks import refuse_values
from firedarcy.model.means import cell_means
from firedarcy.model.wells import Well
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import bounding_box, first_example, total
from firedarcy.transport.checks import finite_number

logger = logging.getLogger(__name__)

# A well is warned of if a cell takes this many times the rate that its permeability would draw.
_FORCED = 5


class Completion(NamedTuple):
    """The owned cells of a well, and the share of its rate that each takes."""

    cells: np.ndarray
    shares: np.ndarray


def present_setting(well: Well) -> tuple[float, float]:
    """Return the rate and the injected concentration of a well as they are now."""
    rate = finite_number(well.rate, f"The rate of well {well.name!r}")
    name = f"The concentration of well {well.name!r}"
    concentration = finite_number(well.concentration, name)
    if not 0 <= concentration <= 1:
        raise InvalidProblemError(
            f"{name} is a volume fraction and must lie in [0, 1], but it is {concentration:g}."
        )
    return rate, concentration


def complete(geometry: Geometry, wells: Sequence[Well]) -> dict[str, Completion]:
    """Find the cells of each well."""
    completions = {}
    for well in wells:
        if not isinstance(well, Well):
            raise InvalidProblemError(f"wells must be a list of Well, but it holds {well!r}.")
        if well.limit is not None or well.radius is not None:
            raise InvalidProblemError(f"Transport cannot honour {well.name!r}'s limit or radius.")
        if well.name in completions:
            raise InvalidProblemError(f"Two wells are named {well.name!r}. Rename one.")
        volumes = _indicator(geometry, well) * geometry.volumes
        volume = total(geometry.comm, volumes)
        if volume == 0:
            low, high = map(place, bounding_box(geometry.comm, geometry.points))
            raise InvalidProblemError(
                f"Well {well.name!r} lies outside the mesh, or is too small for its cells: its "
                f"indicator is zero on all of them. The mesh reaches from {low} to {high}. "
                "Move the well, or widen it to the size of a cell."
            )
        cells = np.flatnonzero(volumes)
        completions[well.name] = Completion(cells, volumes[cells] / volume)
    return completions


def warn_of_even_rates(
    geometry: Geometry, completions: Mapping[str, Completion], permeability: np.ndarray
) -> None:
    """Warn of each well whose rate is spread without regard to a contrast of permeability."""
    comm = geometry.comm
    if permeability.ndim > 1:
        permeability = np.einsum("ckk->c", permeability) / geometry.dimension
    for name, (cells, shares) in completions.items():
        rock, density = permeability[cells], shares / geometry.volumes[cells]
        mean = total(comm, shares * rock)
        forced = np.zeros(len(permeability), bool)
        forced[cells] = density / total(comm, shares * density) > _FORCED * rock / mean
        share = total(comm, shares[forced[cells]])
        found = first_example(
            comm, forced, lambda c: f"{permeability[c]:.3g} at {place(geometry.centroids[c])}"
        )
        if found and comm.rank == 0:
            logger.warning(
                f"Well {name!r} spreads its rate evenly, and so forces {100 * share:.2g}% of it "
                f"through tight rock: the permeability is {found}, and {mean:.3g} on average. "
                "Its pressure and the paths of its water will be wrong. Multiply its indicator by "
                "the permeability."
            )


def _indicator(geometry: Geometry, well: Well) -> np.ndarray:
    where = (
        fd.conditional(well.where, 1.0, 0.0) if isinstance(well.where, Condition) else well.where
    )
    if not isinstance(where, Expr):
        try:
            return region_mask(geometry.mesh, where).astype(float)
        except InvalidProblemError as error:
            raise InvalidProblemError(
                f"Well {well.name!r} is not in the mesh. Its place must be a region or a UFL "
                f"indicator. {error}"
            ) from error
    name = f"indicator of well {well.name!r}"
    means = cell_means(geometry.mesh, where, name)
    refuse_values(geometry, ~(means >= 0), means, f"The {name} is negative or NaN")
    return means
