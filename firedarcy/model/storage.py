"""Storage in an implicit Euler step: one more law on every cell.

What a unit volume stores is g = S (p - p_last) / dt. That is the one law without bounds, with the
last pressure outside and the resistance dt / S.
"""

from dataclasses import dataclass, replace

import numpy as np

from firedarcy.model.checks import require_finite
from firedarcy.model.data import ProblemData
from firedarcy.model.law import Law
from firedarcy.model.means import Patch, midpoint_values
from firedarcy.model.sites import Term
from firedarcy.model.water_table import yield_term

KIND = "Storage"


@dataclass(frozen=True, eq=False)
class TimeStep:
    """A step, and the pressure at its start on the facets of each cell."""

    start: float
    end: float
    pressure: np.ndarray

    @property
    def length(self) -> float:
        """dt."""
        return self.end - self.start


def with_storage(data: ProblemData, storage: np.ndarray, step: TimeStep) -> ProblemData:
    """The steady problem that is this step, for this storage coefficient of each cell."""
    count, sides = step.pressure.shape
    with np.errstate(divide="ignore", over="ignore"):
        resistance = np.repeat(step.length / storage, sides)
    closed = np.isinf(resistance)
    upper, resistance[closed] = np.where(closed, 0, np.inf), 0
    taken = {*data.boundary_names, *(t.name for t in data.terms), *(w.name for w in data.wells)}
    name = "storage"
    while name in taken:
        name += "'"
    term = Term(
        name,
        "region",
        cells=np.repeat(np.arange(count), sides),
        slots=np.tile(np.arange(sides), count),
        measure=np.repeat(data.geometry.volumes / sides, sides),
        law=Law(-upper, upper, step.pressure.ravel(), resistance),
        kind=KIND,
    )
    pores = [yield_term(data.water_table, term, step.length)] if data.water_table else []
    return replace(data, terms=(*data.terms, *pores, term), interval=(step.start, step.end))


def initial_pressure(data: ProblemData, storage: np.ndarray, parts: list[Patch]) -> np.ndarray:
    """A datum on the facets of each cell. Collective.

    Where it jumps, the two cells of a facet get the one value that stores as much as theirs.
    """
    geometry, nodes = data.geometry, data.sites.nodes
    values = midpoint_values(geometry, parts)
    require_finite(geometry, values, "initial pressure")
    weights = np.broadcast_to((storage * geometry.volumes)[:, None], values.shape)
    weights = np.where(nodes.gather(nodes.add(weights)) > 0, weights, 1)
    plain = nodes.gather(nodes.add(values)) / nodes.gather(nodes.sides)
    excess, weight = (nodes.gather(nodes.add(x)) for x in (weights * (values - plain), weights))
    return plain + excess / weight
