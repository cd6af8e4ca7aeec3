"""Sets of nodes that exchange water under a water table: cells, pieces of screen, bits of wall.

Arrays have the element as their last index, and a node's place in it, or a pair's, as their first.
"""

from typing import NamedTuple

import numpy as np

from firedarcy.model.water_table import DRY
from firedarcy.solvers.unconfined.couplings import incidence_of, pairs_of, routed
from firedarcy.solvers.unconfined.drops import Water, along_a_slope
from firedarcy.solvers.unconfined.ends import Ends
from firedarcy.support.tolerances import SUM_ROUNDING

# A node gives a skew element at most this many times its own release. Dupuit's flow and an even
# sheet need 1, on any mesh.
_MOST_GIVEN = 2


class Flow(NamedTuple):
    """What each node gives to each element, and its derivatives [node, by node, element]."""

    given: np.ndarray
    slopes: np.ndarray


class Elements:
    """Elements with equally many nodes, each pair of which passes a coupling times its wet drop.

    A negative coupling would draw on a dry node. So a skew element, whose exact couplings are not
    its positive ones, takes only as much of the difference as its nodes can give.

    Args:
        node, bottom, top: Of each end.
        exact, positive: The couplings of each pair.
        thickness: In plan view, the thickness by which the couplings have been multiplied.
        bounds: On the rate from the first of two nodes to the second.

    Attributes:
        skew: The numbers of the skew elements.
        used: Which pairs have a positive coupling.
        joined: Which two nodes of each element can act on one another.
    """

    def __init__(
        self,
        node: np.ndarray,
        bottom: np.ndarray,
        top: np.ndarray,
        exact: np.ndarray,
        positive: np.ndarray,
        *,
        thickness: np.ndarray | None = None,
        bounds: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        node, bottom, top, positive = map(np.ascontiguousarray, (node, bottom, top, positive))
        self._first, self._second = first, second = pairs_of(len(node))
        self._incidence = incidence = incidence_of(len(node))
        self._positive, self._bounds, self.used = positive, bounds, positive > 0
        sizes = np.abs(incidence) @ positive
        differ = np.abs(exact - positive) > SUM_ROUNDING * sizes.min(axis=0)
        (self.skew,) = np.nonzero(differ.any(axis=0))
        whole = routed(exact[:, self.skew])
        self._rest = whole - incidence[..., None] * positive[:, self.skew]
        self.joined = np.zeros((len(node), *node.shape), bool)
        self.joined[first, second] = self.joined[second, first] = self.used
        self.joined[:, :, self.skew] = ~np.eye(len(node), dtype=bool)[:, :, None]

        height = top - bottom if thickness is None else np.tile(thickness, (len(node), 1))
        falls = np.abs(bottom[first] - bottom[second])
        self.ends = Ends(node, bottom, height, sizes, np.abs(incidence) @ (positive * falls))
        self._releases = np.array([np.abs(whole), np.abs(whole) * falls[:, self.skew]]).sum(axis=2)
        # Where an end is thinner than its cell, it makes up for that just below its top.
        (self._thin,) = np.nonzero((top - bottom < height * (1 - DRY**0.5)).ravel())
        own, mean = (x.take(self._thin) for x in (top - bottom, height))
        self._top_up = own, np.minimum(mean - own, own / 2), 1 - own / mean

    def wet_enough(self, heads: np.ndarray) -> np.ndarray:
        """Which of the skew elements may have their exact couplings: here, all."""
        return np.ones(len(self.skew), bool)

    def flow(self, heads: np.ndarray, exact: np.ndarray) -> Flow:
        """The flow at these heads, if these of the skew elements have their exact couplings."""
        first, second, ends = self._first, self._second, self.ends
        water, places = self._water(heads), np.arange(ends.node.size).reshape(ends.node.shape)
        onward = water.level[first] >= water.level[second]
        upper = np.where(onward, places[first], places[second])
        drop, by_upper, by_lower = self._drops(water, upper, places[first] + places[second] - upper)
        # Dry nodes must stay joined in the Jacobian, so their fill was raised a little.
        drop *= np.minimum((water.level - ends.bottom) / (DRY * ends.height), 1).take(upper)
        drop, reached = np.where(onward, drop, -drop), heads[ends.node] >= ends.bottom
        by_first = np.maximum(np.where(onward, by_upper, -by_lower) * reached[first], DRY)
        by_second = np.maximum(np.where(onward, -by_lower, by_upper) * reached[second], DRY)

        wet_drops = np.array([drop, by_first, by_second])
        given, slopes = self._passed(self._incidence[..., None] * self._positive, wet_drops)
        if len(skew := self.skew[exact]):
            more = self._passed(
                self._rest[:, :, exact], self._skew_drops(water, wet_drops)[:, :, skew]
            )
            so_far = Flow(given[:, skew], slopes[:, :, skew])
            share, by_heads = self._share(water, reached, exact, so_far, more)
            given[:, skew] += share * more.given
            slopes[:, :, skew] += share * more.slopes + more.given[:, None] * by_heads
        if self._bounds is not None:
            least, most = self._bounds
            slopes *= (drop[0] == 0) | ((least < given[0]) & (given[0] < most))
            given = self._incidence * np.clip(given[0], least, most)
        return Flow(given, slopes)

    def _passed(self, couplings: np.ndarray, wet_drops: np.ndarray) -> Flow:
        """The flow for couplings [node, pair, element], and the drops with their two slopes."""
        (drop, by_first, by_second), width = wet_drops, len(couplings)
        slopes = np.zeros((width, width, drop.shape[1]))
        for pair, (i, j) in enumerate(zip(self._first, self._second, strict=True)):
            slopes[:, i] += couplings[:, pair] * by_first[pair]
            slopes[:, j] -= couplings[:, pair] * by_second[pair]
        return Flow(np.einsum("ipe,pe->ie", couplings, drop), slopes)

    def _skew_drops(self, water: Water, wet_drops: np.ndarray) -> np.ndarray:
        """The drops on which the rest of the exact couplings acts."""
        return wet_drops

    def _share(
        self, water: Water, reached: np.ndarray, exact: np.ndarray, so_far: Flow, more: Flow
    ) -> tuple[np.ndarray, np.ndarray]:
        """How much of ``more`` each skew element takes, and its derivatives [node, element].

        It takes all, unless a node would give more than a multiple of its release over 1 - w.
        """
        skew, (weight, slide) = self.skew[exact], _MOST_GIVEN * self._releases[:, :, exact]
        level, fill, gain, bottom, height = (values[:, skew] for values in water)
        dry = np.maximum(1 - fill, DRY)
        most = (weight * height * fill / 2 + slide) * fill / dry * (level > bottom)
        rise = (weight * height * fill + slide + most) * gain / dry * reached[:, skew]
        room = np.where(fill < 1, np.maximum(most - so_far.given, 0), np.inf)
        shares = np.divide(room, more.given, out=np.ones(room.shape), where=more.given > room)
        node, each = shares.argmin(axis=0), np.arange(len(skew))
        share, by_heads = shares[node, each], -so_far.slopes[node, :, each].T
        by_heads[node, each] += rise[node, each]
        by_heads -= share * more.slopes[node, :, each].T
        return share, by_heads / np.where((share > 0) & (share < 1), more.given[node, each], np.inf)

    def _drops(self, water: Water, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """The wet drops between these ends, with their derivatives."""
        return along_a_slope(water.take(upper), water.take(lower))

    def _water(self, heads: np.ndarray) -> Water:
        ends, thin, (own, band, missing) = self.ends, self._thin, self._top_up
        level, gain = np.maximum(heads[ends.node], ends.bottom), 1 / ends.height
        fill = (level - ends.bottom) * gain
        share = 1 + (level.take(thin) - ends.bottom.take(thin) - own) / band
        fill.ravel()[thin] += missing * share.clip(0, 1)
        gain.ravel()[thin] += missing / band * ((share > 0) & (share < 1))
        return Water(level, np.maximum(fill, DRY), gain, ends.bottom, ends.height)
