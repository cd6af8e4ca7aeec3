"""What each node gives off at a head, if its neighbours are dry; and the head for a given release.

The release u(h) is the sum of the node's own terms: those of its ends, and its outlets. It is
Newton's unknown in place of the head. The equations are nearly linear in it, and exactly so on a
flat bottom. It also runs through the jump of a law without resistance, so no active set is kept.
"""

from typing import NamedTuple

import numpy as np

from firedarcy.mesh.nodes import Nodes
from firedarcy.model.law import Law
from firedarcy.solvers.unconfined.ends import Ends
from firedarcy.solvers.unconfined.outlets import Outlets, rates_at


class Point(NamedTuple):
    """A point on the curve of each node.

    Attributes:
        taken: What the outlets and the stores take.
        ease: Its derivative by the head; infinite where an outlet holds the head.
        size: The largest number from which ``taken`` was computed.
    """

    release: np.ndarray
    heads: np.ndarray
    taken: np.ndarray
    ease: np.ndarray
    size: np.ndarray


class Curves:
    """The increasing curve u(h) of each node, which is a parabola from one knot to the next.

    Attributes:
        floor: The first knot. No solution needs a lower head.
        least: The release there, with all outlets on their lower bounds. It may be -inf.
    """

    def __init__(self, nodes: Nodes, ends: Ends, outlets: Outlets) -> None:
        self._nodes = nodes
        stores, law, node = outlets.stores, outlets.law, outlets.node
        moves = ~law.fixed
        at = [ends.node, ends.node, node[moves], node[moves]]
        levels = [ends.bottom, ends.bottom + ends.height, *(x[moves] for x in _corners(law))]
        at += [stores.node, stores.node]
        levels += [stores.bottom, stores.bottom + stores.height]
        lowest = np.append(ends.node, node[moves]), np.append(ends.bottom, law.pressure[moves])
        self.floor = heads = -nodes.largest_at(lowest[0], -lowest[1])
        places, knots = np.concatenate(at), np.concatenate(levels)

        rows = []
        while nodes.comm.allreduce(int((live := np.isfinite(heads)).sum())):
            ends, stores, here = ends[live[ends.node]], stores[live[stores.node]], live[node]
            law, node = law[here], node[here]
            own, outer = self._parabola(ends, heads), self._parabola(stores, heads)
            below, above, ease = self._laws(law, node, heads)
            columns = heads, *own, outer[0] + below, outer[0] + above, outer[1] + ease, outer[2]
            rows.append((np.flatnonzero(live), *(column[live] for column in columns)))
            later = knots > heads[places]
            places, knots = places[later], knots[later]
            heads = -nodes.largest_at(places, -knots)
        self._of_knots, *table = map(np.concatenate, zip(*rows, strict=True))
        order = np.argsort(self._of_knots, kind="stable")
        self._of_knots, self._table = self._of_knots[order], np.array(table)[:, order]
        self._first = np.searchsorted(self._of_knots, np.arange(nodes.size))
        self._starts = self._table[1] + self._table[4]
        self._starts[np.isnan(self._starts)] = np.inf
        self.least = self._starts[self._first]
        self._steps = self._steep_parts()

    def at(self, release: np.ndarray) -> Point:
        """The points with these releases, or with the least that there is."""
        release = np.maximum(release, self.least)
        knot, own, slope, bend, below, above, ease, swell = self._last(self._starts, release)
        held = (release <= own + above) & (below < above)
        above = np.where(held, release - own, above)
        rest = np.where(held, 0, np.maximum(release - (own + above), 0))
        root = slope + ease + np.sqrt((slope + ease) ** 2 + 2 * (bend + swell) * rest)
        rise = 2 * rest / np.where(root > 0, root, 1)
        taken = above + rise * (ease + rise * swell / 2)
        ease = np.where(held, np.inf, ease + rise * swell)
        return Point(release, knot + rise, taken, ease, np.abs(above))

    def release(self, heads: np.ndarray) -> np.ndarray:
        """The release at these heads, or at the nearest that the outlets allow."""
        levels, _, _, _, below, above, _, _ = self._table
        finite = (above > -np.inf) & (below < np.inf)
        first = np.full(len(heads), np.inf)
        np.minimum.at(first, self._of_knots[finite], levels[finite])
        heads = np.maximum(heads, first)
        row = self._last(np.where(below < np.inf, levels, np.inf), heads)
        knot, own, slope, bend, below, above, ease, swell = row
        rise = np.where(np.isinf(above), 0, heads - knot)
        taken = np.where(rise > 0, above, np.clip(0, below, above))
        return own + taken + rise * (slope + ease + rise * (bend + swell) / 2)

    def stopped(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """The ``new`` releases, but halfway up the first steep part that each would leap over."""
        node, start, end = self._steps
        before, after, middle, new = old[node], new[node], (start + end) / 2, new.copy()
        down, up = (before > end) & (after < start), (before < start) & (after > end)
        np.maximum.at(new, node[down], middle[down])
        np.minimum.at(new, node[up], middle[up])
        return new

    def _steep_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The node and the two releases of each jump, and of each ramp that outweighs the cells."""
        _, own, slope, _, _, above, ease, _ = self._table
        node, top = self._of_knots, own + above
        ramps = np.append((node[1:] == node[:-1]) & (ease > slope)[:-1], False)
        start, end = np.r_[self._starts, top[ramps]], np.r_[top, self._starts[np.roll(ramps, 1)]]
        steep = np.isfinite(start) & np.isfinite(end) & (end > start)
        return np.append(node, node[ramps])[steep], start[steep], end[steep]

    def _last(self, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each node, the row of the last knot whose key does not exceed its value."""
        passed = np.bincount(self._of_knots[keys <= values[self._of_knots]], minlength=len(values))
        return self._table[:, self._first + np.maximum(passed - 1, 0)]

    def _parabola(self, ends: Ends, heads: np.ndarray) -> list[np.ndarray]:
        """What the ends release on each node, and its two derivatives just above the head."""
        return [self._nodes.add_at(ends.node, part) for part in ends.releases(heads)]

    def _laws(self, law: Law, node: np.ndarray, heads: np.ndarray) -> list[np.ndarray]:
        """The sum of the rates on each node just below the head and just above, and the slope."""
        at, (start, end) = heads[node], _corners(law)
        below, above = (rates_at(law, at - law.pressure, side)[0] for side in (-1, 1))
        ease = np.divide(1, law.resistance, np.zeros(len(at)), where=(start <= at) & (at < end))
        with np.errstate(invalid="ignore"):
            return [self._nodes.add_at(node, part) for part in (below, above, ease)]


def _corners(law: Law) -> list[np.ndarray]:
    """The heads at which each law leaves its lower bound, and reaches its upper bound."""
    return [
        law.pressure + law.resistance * np.where(law.resistance > 0, bound, 0)
        for bound in (law.lower, law.upper)
    ]
