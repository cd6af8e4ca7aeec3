"""The local maximum principle of an implicit step.

In the equation, a cell's new concentration is a mixture of what the cell held or was given, and of
what reaches it from its neighbours. So a value can only be reached if a chain of cells leads to it,
along the flow or by dispersion, from data that are at least as high, and if the concentration is at
least as high all along that chain. The chain may have any length, so the Courant number is free.
"""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry
from firedarcy.support.parallel import anywhere
from firedarcy.transport.graph import CellGraph


class Range(NamedTuple):
    """A least and a greatest concentration for each cell."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Range":
        """Return the range of each row."""
        return cls(values.min(axis=1), values.max(axis=1))

    def include(self, cells: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Widen the range of some cells."""
        np.minimum.at(self.lower, cells, lower)
        np.maximum.at(self.upper, cells, upper)


def scale_slopes(means: np.ndarray, deviations: np.ndarray, bounds: Range) -> np.ndarray:
    """Return ``means + s * deviations``, with each row's largest s <= 1 that stays in bounds."""
    means = means[:, None]
    lower, upper = np.fmin(bounds.lower[:, None], means), np.fmax(bounds.upper[:, None], means)
    room, size = np.where(deviations > 0, upper - means, means - lower), abs(deviations)
    scale = np.divide(room, size, out=np.ones_like(room), where=size > room).min(axis=1)
    return (means + scale[:, None] * deviations).clip(lower, upper)


@PETSc.Log.EventDecorator("firedarcy transport bounds")
def local_bounds(graph: CellGraph, feeds: np.ndarray, data: Range, reached: Range) -> Range:
    """Return the range that each cell may have after a step.

    Args:
        graph: The cells' neighbours.
        feeds: For each facet of each cell, whether the cell passes solute through it.
        data: The range of what each cell held and was given.
        reached: The range of the uncorrected solution in each cell.
    """
    return Range(
        -_highest(graph, feeds, -data.lower, -reached.lower),
        _highest(graph, feeds, data.upper, reached.upper),
    )


def _highest(
    graph: CellGraph, feeds: np.ndarray, data: np.ndarray, reached: np.ndarray
) -> np.ndarray:
    """Return the least ``bound >= data`` with ``bound[i] >= min(bound, reached)[j]`` if j feeds i.

    Each round visits only the cells whose offer to their neighbours has just risen.
    """
    geometry = graph.geometry
    targets = np.where(feeds, graph.local_neighbours, graph.size)
    bound, cap = np.r_[data, np.inf], np.r_[reached, -np.inf]  # the last entry is no cell
    offer = np.minimum(bound, cap)
    fed = geometry.across(feeds.astype(float)) > 0.5
    risen = np.arange(graph.size)
    while anywhere(geometry.comm, len(risen)):
        while len(risen):
            cells, offered = targets[risen].ravel(), offer[risen].repeat(targets.shape[1])
            higher = offered > bound[cells]
            np.maximum.at(bound, cells[higher], offered[higher])
            cells = np.unique(cells[higher])
            risen = cells[offer[cells] < cap[cells]]
            offer[risen] = np.minimum(bound[risen], cap[risen])
        if geometry.comm.size > 1:
            offers = np.where(fed, neighbour_values(geometry, offer[:-1]), -np.inf)
            bound[:-1] = np.maximum(bound[:-1], offers.max(axis=1))
            risen = np.flatnonzero(offer < np.minimum(bound, cap))
            offer = np.minimum(bound, cap)
    return bound[:-1]


def neighbour_values(geometry: Geometry, values: np.ndarray) -> np.ndarray:
    """Return the value in the cell beyond each facet of each cell, and 0 beyond the boundary.

    One side of the facets speaks at a time, so that no value is rounded by a sum.
    """
    first = geometry.rate_weights > 0
    one, other = (geometry.across(np.where(side, values[:, None], 0.0)) for side in (first, ~first))
    return one + other
