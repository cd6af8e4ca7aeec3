"""Where a solution with a water table has water, and how high it stands. All are collective."""

import numpy as np
from numpy.typing import ArrayLike

from firedarcy.mesh.points import cells_above, checked_points, values_at
from firedarcy.mesh.simplices import midpoints_to_corners
from firedarcy.model import ProblemData
from firedarcy.model.water_table import facet_elevations, fraction, upward_facets

FILM = 1e-4  # the saturated fraction up to which ground counts as dry
# A facet with less than this share of the wettest one's fraction has only water on its way down.
_TRICKLE = 0.1


def standing_water(data: ProblemData, heads: np.ndarray) -> tuple[np.ndarray, ...]:
    """The heads and the depths of the water on each cell's facets, and which cells have any.

    A dry facet's head is only the level of its ground, so it gets that of the water beside it. In
    a section the depth is the pressure head.
    """
    geometry, layer = data.geometry, data.water_table
    assert layer is not None
    w = fraction(heads - layer.bottom, layer.height)
    if geometry.comm.allreduce(layer.in_plan):
        floor, wet = layer.bottom, w.max(axis=1) > FILM
    else:
        # Among sheared cells a facet can be left wet in a hollow, with dry ground below it.
        down = -geometry.normals[..., -1]
        floors = (upward_facets(geometry) < 0) | (down == down.max(axis=1, keepdims=True))
        firm = np.broadcast_to((w * floors).max(axis=1, keepdims=True), w.shape)
        on_base = floors & (data.sites.nodes.gather(data.sites.nodes.sides) == 1)
        w *= on_base | (np.maximum(firm * ~floors, geometry.across(firm * ~floors)) >= _TRICKLE * w)
        floor = facet_elevations(geometry)
        wet = ((heads > floor) & (w > FILM)).any(axis=1)
    standing = w >= _TRICKLE * w.max(axis=1, keepdims=True)
    highest = np.where(standing, heads, -np.inf).max(axis=1, keepdims=True)
    heads = np.where(standing, heads, np.minimum(heads, highest))
    return heads, heads - floor, wet


def water_table_at(data: ProblemData, heads: np.ndarray, points: ArrayLike) -> np.ndarray:
    """The head of the uppermost standing water at places in plan; NaN where there is none."""
    geometry, layer = data.geometry, data.water_table
    assert layer is not None
    heads, depths, wet = standing_water(data, heads)
    if geometry.comm.allreduce(layer.in_plan):
        share, level, depth = (
            values_at(geometry, values * wet[:, None], points)
            for values in (np.ones(heads.shape), heads, depths)
        )
        return np.where(depth > 0, level / np.where(share > 0, share, 1), np.nan)[()]

    array = checked_points(points, geometry.dimension, in_plan=True)
    places = array.reshape(-1, geometry.dimension - 1)
    which, cells, floors, weights = cells_above(geometry, places)
    level = (weights * midpoints_to_corners(heads[cells])).sum(axis=1)
    under = wet[cells] & (level > floors)
    found = geometry.comm.allgather((which[under], floors[under], level[under]))
    which, floors, level = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((-level, -floors))
    seen, first = np.unique(which[order], return_index=True)
    result = np.full(len(places), np.nan)
    result[seen] = level[order][first]
    return result.reshape(array.shape[:-1])[()]
