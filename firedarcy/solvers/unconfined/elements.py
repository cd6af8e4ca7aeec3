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

_EVEN = 0.05  # an element is wet enough if no node has less than this share of the greatest w


class Flow(NamedTuple):
    """What each node gives to each element, and its derivatives [node, by node, element]."""

    given: np.ndarray
    slopes: np.ndarray


class Elements:
    """Elements with equally many nodes, each pair of which passes a coupling times its wet drop.

    A negative coupling would draw on a dry node. So an element whose exact couplings are not its
    positive ones, a skew element, has the exact ones only while it is wet enough.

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
        self._rest = routed(exact[:, self.skew]) - incidence[..., None] * positive[:, self.skew]
        self.joined = np.zeros((len(node), *node.shape), bool)
        self.joined[first, second] = self.joined[second, first] = self.used
        self.joined[:, :, self.skew] = ~np.eye(len(node), dtype=bool)[:, :, None]

        height = top - bottom if thickness is None else np.tile(thickness, (len(node), 1))
        slides = np.abs(incidence) @ (positive * np.abs(bottom[first] - bottom[second]))
        self.ends = Ends(node, bottom, height, sizes, slides)
        # Where an end is thinner than its cell, it makes up for that just below its top.
        (self._thin,) = np.nonzero((top - bottom < height * (1 - DRY**0.5)).ravel())
        own, mean = (x.take(self._thin) for x in (top - bottom, height))
        self._top_up = own, np.minimum(mean - own, own / 2), 1 - own / mean

    def wet_enough(self, heads: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """For each skew element. A node whose head is ``fixed`` can give water even if it is dry."""
        ends = self.ends[:, self.skew]
        w = ends.fractions(heads)
        return ((w > _EVEN * w.max(axis=0)) | fixed[ends.node]).all(axis=0)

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

        couplings = self._incidence[..., None] * self._positive
        couplings[:, :, self.skew[exact]] += self._rest[:, :, exact]
        given, slopes = np.einsum("ipe,pe->ie", couplings, drop), np.zeros(self.joined.shape)
        for pair, (i, j) in enumerate(zip(first, second, strict=True)):
            slopes[:, i] += couplings[:, pair] * by_first[pair]
            slopes[:, j] -= couplings[:, pair] * by_second[pair]
        if self._bounds is not None:
            least, most = self._bounds
            slopes *= (drop[0] == 0) | ((least < given[0]) & (given[0] < most))
            given = self._incidence * np.clip(given[0], least, most)
        return Flow(given, slopes)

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
