"""The limits on a Newton step, which act on each node by itself.

1. A node keeps 1% of its release, so cells dry by degrees.
2. A law goes from one bound to the other only by way of being free.
3. A head approaches the rim of its hollow from above. Below the rim the water would have no way
   out, and the next step would raise it without end.
4. A head rises by no more than its allowance. That doubles while the head presses on it, and
   shrinks if the head falls back.
5. In a section, a head that rises past the dry nodes above it takes them along.
6. If the steps stall, a head that turns back goes at most half as far as it came.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from firedarcy.solvers.unconfined.curves import Point
from firedarcy.solvers.unconfined.equations import Equations
from firedarcy.support.parallel import anywhere

_KEPT = 0.01  # of its release
_APPROACH = 0.1  # the share of its height above the rim that a head keeps
_INSISTENCE = 6  # steps after which it may go below, as obtuse angles can ask
_RISE = 0.03  # the first allowance, as a share of the range of the levels
_FLOODS = 2  # how often a node is taken along; more would be a cycle
_RECOVERY = 1.2  # the growth of a stalled head's reach, in a step in which it does not turn


class Limits:
    """The limits of one solve, with the rim of each node's hollow."""

    def __init__(self, equations: Equations, rims: np.ndarray) -> None:
        self._curves, self._rims, size = equations.curves, rims, equations.nodes.size
        self._nodes, self._ground = equations.nodes, equations.aquifer.ground
        self._allowance = np.full(size, _RISE * equations.span)
        self._pressed, self._held = np.zeros(size, bool), np.zeros(size, int)
        self._floods, self._last = np.zeros(size, int), np.zeros(size)
        self._reach: np.ndarray | float = np.inf

    def moved(self, point: Point, change: np.ndarray, stalled: bool) -> Point:
        """The points after as much of a change of the releases as the limits allow."""
        curves = self._curves
        least = (1 - _KEPT) * curves.least + _KEPT * point.release
        release = curves.stopped(point.release, np.maximum(point.release + change, least))
        trial = curves.at(release)

        lowest = (1 - _APPROACH) * self._rims + _APPROACH * point.heads
        falls = (trial.heads < lowest) & (point.heads > self._rims) & (self._held < _INSISTENCE)
        self._held = (self._held + 1) * falls

        rise, allowance = trial.heads - point.heads, self._allowance
        allowance[self._pressed & (rise < 0)] /= 4
        allowance[self._pressed & (rise > allowance)] *= 2
        self._pressed = rise > allowance
        heads = np.select([falls, self._pressed], [lowest, point.heads + allowance], trial.heads)
        heads = self._damped(point.heads, heads) if stalled else self._flooded(point.heads, heads)
        self._last, self._reach = heads - point.heads, self._reach if stalled else np.inf
        if not (limited := heads != trial.heads).any():
            return trial
        return curves.at(np.where(limited, curves.release(heads), release))

    def _flooded(self, before: np.ndarray, heads: np.ndarray) -> np.ndarray:
        if self._ground is None:
            return heads
        (upper, lower), flooded = self._ground.free_falls(before), heads
        upper, lower = (side[self._floods[upper] < _FLOODS] for side in (upper, lower))
        while anywhere(self._nodes.comm, under := flooded[upper] < flooded[lower]):
            flooded = np.maximum(
                flooded, self._nodes.largest_at(upper[under], flooded[lower[under]])
            )
        self._floods += flooded > heads
        return flooded

    def _damped(self, before: np.ndarray, heads: np.ndarray) -> np.ndarray:
        turns = (heads - before) * self._last < 0
        self._reach = np.where(turns, np.abs(self._last) / 2, self._reach * _RECOVERY)
        return np.clip(heads, before - self._reach, before + self._reach)


def rims_of(equations: Equations) -> np.ndarray:
    """For each node, the highest bottom or outlet on its lowest way out. Collective.

    It is -inf where the node's own outlet or its own bottom is that highest point.
    """
    nodes, outlets, aquifer = equations.nodes, equations.outlets, equations.aquifer
    takes = outlets.law.upper > 0
    own = rims = -nodes.largest_at(outlets.node[takes], -outlets.law.pressure[takes])
    first, second = aquifer.ends.node[aquifer.pairs]
    ways = first, second, aquifer.ends.bottom[aquifer.pairs].max(axis=0)
    every = np.arange(nodes.size)
    while True:
        local = _lowest_ways(rims, *ways)
        rims = -nodes.largest_at(every, -local)
        if not anywhere(nodes.comm, rims != local):
            return np.where((equations.bottom < rims) & (rims < own), rims, -np.inf)


def _lowest_ways(
    exits: np.ndarray, first: np.ndarray, second: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The least, over the paths from each vertex to an exit, of the highest level on the path.

    Those paths all lie in a minimum spanning tree.
    """
    (open_,) = np.nonzero(exits < np.inf)
    outside = len(exits)
    levels, ranks = np.unique(np.r_[levels, exits[open_], np.inf], return_inverse=True)
    edges = np.r_[first, open_], np.r_[second, np.full(len(open_), outside)]
    # A sparse array would add up two ways between the same vertices, so only the lower is listed.
    order = np.argsort(ranks[:-1])
    ways = order[np.unique((edges[0] * (outside + 1) + edges[1])[order], return_index=True)[1]]
    graph = coo_array((ranks[ways] + 1.0, (edges[0][ways], edges[1][ways])), (outside + 1,) * 2)
    tree = minimum_spanning_tree(graph)
    tree = (tree + tree.T).tocoo()
    parents = breadth_first_order(tree, outside)[1]
    highest, upward = np.full(outside + 1, len(levels) - 1), parents[tree.row] == tree.col
    highest[tree.row[upward]], highest[outside] = tree.data[upward] - 1, 0
    parents = np.where(parents < 0, outside, parents)
    while (parents != outside).any():
        highest, parents = np.maximum(highest, highest[parents]), parents[parents]
    return levels[highest[: len(exits)]]
