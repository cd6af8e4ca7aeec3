"""The limits on a Newton step, which act on each node by itself.

1. A node keeps 1% of its release, so cells dry by degrees.
2. A law goes from one bound to the other only by way of being free.
3. A head approaches the rim of its hollow from above. Below the rim the water would have no way
   out, and the next step would raise it without end.
4. A head rises by no more than its allowance. That doubles while the head presses on it, and
   shrinks if the head falls back.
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


class Limits:
    """The limits of one solve, with the rim of each node's hollow."""

    def __init__(self, equations: Equations, rims: np.ndarray) -> None:
        self._curves, self._rims, size = equations.curves, rims, equations.nodes.size
        self._allowance = np.full(size, _RISE * equations.span)
        self._pressed, self._held = np.zeros(size, bool), np.zeros(size, int)

    def moved(self, point: Point, change: np.ndarray) -> Point:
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
        if not (limited := falls | self._pressed).any():
            return trial
        heads = np.where(falls, lowest, point.heads + allowance)
        return curves.at(np.where(limited, curves.release(heads), release))


def rims_of(equations: Equations) -> np.ndarray:
    """For each node, the highest bottom or outlet on its lowest way out. Collective.

    It is -inf where the node's own outlet or its own bottom is that highest point.
    """
    nodes, outlets, pairs = equations.nodes, equations.outlets, equations.pairs
    takes = outlets.law.upper > 0
    own = rims = -nodes.largest_at(outlets.node[takes], -outlets.law.pressure[takes])
    joined = pairs.ends.weight > 0
    ways = pairs.ends.node[joined], nodes.size + pairs.groups[joined], pairs.ends.bottom[joined]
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
    outside = max(len(exits), second.max(initial=0) + 1)
    levels, ranks = np.unique(np.r_[levels, exits[open_], np.inf], return_inverse=True)
    edges = np.r_[first, open_], np.r_[second, np.full(len(open_), outside)]
    tree = minimum_spanning_tree(coo_array((ranks[:-1] + 1.0, edges), shape=(outside + 1,) * 2))
    tree = (tree + tree.T).tocoo()
    parents = breadth_first_order(tree, outside)[1]
    highest, upward = np.full(outside + 1, len(levels) - 1), parents[tree.row] == tree.col
    highest[tree.row[upward]], highest[outside] = tree.data[upward] - 1, 0
    parents = np.where(parents < 0, outside, parents)
    while (parents != outside).any():
        highest, parents = np.maximum(highest, highest[parents]), parents[parents]
    return levels[highest[: len(exits)]]
