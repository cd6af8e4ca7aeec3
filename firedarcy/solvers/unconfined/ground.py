"""The cells of a section or a volume, through which water also falls."""

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.arrays import search_tree
from firedarcy.model import ProblemData
from firedarcy.model.water_table import Layer, facet_elevations, upward_facets
from firedarcy.solvers.unconfined.couplings import (
    exact_couplings,
    greatest_couplings,
    pairs_of,
    steps_of,
)
from firedarcy.solvers.unconfined.drops import Water, falling
from firedarcy.solvers.unconfined.elements import Elements, Flow
from firedarcy.support.parallel import anywhere
from firedarcy.support.tolerances import LOCAL_TOLERANCE

_PLUMB = 0.25  # two nodes lie above one another if their run is less than this share of their rise
_STIFF = 10  # exact over positive couplings, beyond which blending the two made the steps cycle
_NEARLY_FULL = 0.5  # the range of w over which a skew cell takes on its exact couplings


class Ground(Elements):
    """The cells. A node stands for the ground of both its cells: that below it and that above.

    Attributes:
        elevation, base: Of each end, and of the mesh's underside below it.
        stiff: Which cells have far larger exact couplings than positive ones, as a flat cell has
            if it belongs to no layer.
    """

    def __init__(self, data: ProblemData, layer: Layer) -> None:
        geometry, nodes = data.geometry, data.sites.nodes
        steps, exact, node = steps_of(geometry), exact_couplings(data), nodes.of_cells
        self.elevation = z = np.ascontiguousarray(facet_elevations(geometry).T)
        (self.base, normals), (surface, _) = (_outside(geometry, z, side) for side in (-1, 1))
        positive = _positive_couplings(data, exact, steps, normals)

        def reach(levels: np.ndarray, outside: np.ndarray) -> np.ndarray:
            """Half a layer, so that the nodes of a column leave no gap, but not out of the mesh."""
            own = nodes.largest_at(node.ravel(), np.abs(levels - z.T).ravel())[node.T]
            wide = np.clip(np.abs(outside - z), own, own * geometry.dimension / 2)
            return nodes.largest_at(node.T.ravel(), wide.ravel())[node.T]

        bottom, top = z - reach(layer.bottom, self.base), z + reach(layer.top, surface)
        super().__init__(node.T, bottom, top, exact, positive)
        self.stiff = exact.sum(axis=0) > _STIFF * positive.sum(axis=0)

        steepness = (2 * steps[..., -1] ** 2 / (steps**2).sum(axis=2) - 1).ravel()
        (self._steep,) = np.nonzero(steepness > 0)
        self._steepness = steepness[self._steep]
        self._rises = np.abs(steps[..., -1]).take(self._steep)

    def wet_enough(self, heads: np.ndarray) -> np.ndarray:
        """A stiff cell must be full: a share of its exact couplings would act as all of them."""
        w = self.ends[:, self.skew].fractions(heads)
        return (w >= 1 - LOCAL_TOLERANCE).all(axis=0) | ~self.stiff[self.skew]

    def free_falls(self, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The upper and the lower node of each steep pair between which water falls freely."""
        ends, places = self.ends, np.arange(self.elevation.size).reshape(self.elevation.shape)
        a, b = (places[side].take(self._steep) for side in (self._first, self._second))
        a, b = np.where(self.elevation.take(a) > self.elevation.take(b), [a, b], [b, a])
        upper, lower = ends.node.take(a), ends.node.take(b)
        free = heads[upper] - heads[lower] >= ends.fractions(heads).take(a) * self._rises
        free &= (heads[upper] < self.elevation.take(a)) & self.used.take(self._steep)
        return upper[free], lower[free]

    def _skew_drops(self, water: Water, wet_drops: np.ndarray) -> np.ndarray:
        """The drops of head themselves, on which the rest adds nothing to flow along a layer."""
        drops = np.ones(wet_drops.shape)
        drops[0] = water.level[self._first] - water.level[self._second]
        return drops

    def _share(
        self, water: Water, reached: np.ndarray, exact: np.ndarray, so_far: Flow, more: Flow
    ) -> tuple[np.ndarray, np.ndarray]:
        """It rises from 0 to 1 as the cell's driest node becomes full."""
        skew = self.skew[exact]
        node, by_heads = water.fill[:, skew].argmin(axis=0), np.zeros(more.given.shape)
        share = np.where(self.stiff[skew], 1, 1 + (water.fill[node, skew] - 1) / _NEARLY_FULL)
        filling = (share > 0) & (share < 1)
        by_heads[node, np.arange(len(skew))] = filling * water.gain[node, skew] / _NEARLY_FULL
        return share.clip(0, 1), by_heads

    def _drops(self, water: Water, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Water falls between a vertical pair, and flows as on a slope up to 45°."""
        drops, steep = super()._drops(water, upper, lower), self._steep
        a, b, flat = upper.take(steep), lower.take(steep), drops.reshape(3, -1)
        fall = falling(water.take(a), water.take(b), self.elevation.take(a), self._rises)
        flat[:, steep] += self._steepness * (fall - flat[:, steep])
        return drops


def _positive_couplings(
    data: ProblemData, exact: np.ndarray, steps: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Couplings that conduct as the cell does, up and along its layer.

    A cell with two nodes above one another belongs to a layer. Each of its other nodes is coupled
    to the one of those two that lies along the dip of the base, so that a sheet of water passes
    between nodes that are equally wet. No other cell conducts more sideways than when it is full.
    A cell with positive couplings keeps them, unless its layer follows the base.
    """
    geometry, width = data.geometry, data.geometry.dimension + 1
    (first, second), number = pairs_of(width), np.zeros((width, width), int)
    number[first, second] = number[second, first] = np.arange(len(first))
    runs, rises = np.linalg.norm(steps[..., :-1], axis=2), np.abs(steps[..., -1])
    plumb, layered = np.arctan2(runs, rises).argmin(axis=0), (runs < _PLUMB * rises).any(axis=0)
    couplings, off_dip = exact.copy(), np.abs((steps * normals).sum(axis=2))
    askew = np.zeros(len(layered), bool)
    for node in range(width):
        (c,) = np.nonzero(layered & (first[plumb] != node) & (second[plumb] != node))
        p, q = number[node, first[plumb[c]]], number[node, second[plumb[c]]]
        both, along = couplings[p, c] + couplings[q, c], off_dip[p, c] < off_dip[q, c]
        both[np.abs(both) < LOCAL_TOLERANCE * np.abs(couplings[p, c])] = 0
        couplings[p, c], couplings[q, c] = both * along, both * ~along
        askew[c] |= np.minimum(off_dip[p, c], off_dip[q, c]) > _PLUMB * rises[plumb[c], c]
    couplings[plumb[layered], layered] = np.inf

    greatest = greatest_couplings(data, steps)
    couplings = np.clip(couplings, 0, greatest)
    vertical = data.conductivity[:, -1, -1] if data.conductivity.ndim > 1 else data.conductivity
    sideways = couplings * (1 / greatest - rises**2 / (vertical * geometry.volumes))
    excess = sideways.sum(axis=0) / (geometry.dimension - 1)
    couplings /= np.where(layered, 1, np.maximum(excess, 1))
    return np.where((exact >= 0).all(axis=0) & (askew | ~layered), exact, couplings)


def _outside(
    geometry: Geometry, elevations: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """The level of the mesh's base (-1) or surface (1) at each end, and its normal at each cell.

    They are those of the plane of the nearest such facet in plan. Collective.
    """
    boundary, d = geometry.boundary, geometry.dimension
    facing = geometry.on_boundary(upward_facets(geometry)) == side
    if not anywhere(geometry.comm, facing):  # it is steep all round
        facing = side * boundary.normals[:, -1] > LOCAL_TOLERANCE
    own = np.hstack([boundary.midpoints, boundary.normals])[facing]
    facets, offsets = np.vstack(geometry.comm.allgather(own)), geometry.facet_offsets()
    # In a layer, the middle of a cell's floor and roof is in line with that of such a facet.
    areas = np.abs(geometry.normals[..., -1:])
    middles = geometry.centroids + (areas * offsets).sum(axis=1) / areas.sum(axis=1)
    nearest = facets[search_tree(facets[:, : d - 1]).query(middles[:, :-1])[1]]
    away, normals = (geometry.centroids - nearest[:, :d])[:, None] + offsets, nearest[:, d:]
    return elevations - np.einsum("cik,ck->ic", away, normals) / normals[:, -1], normals
