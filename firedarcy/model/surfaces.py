"""A surface over a plan view, such as an aquifer's bottom, at the midpoints of the facets."""

import firedrake as fd
import numpy as np
from ufl.corealg.traversal import traverse_unique_terminals

from firedarcy.mesh import Geometry
from firedarcy.model.means import Patch, is_cell_field, midpoint_values, patch_means
from firedarcy.support.tolerances import LOCAL_TOLERANCE

# A plane that explains this share of the differences between nearby cells is not trusted, and one
# that explains the second share is. Beside a step it explains up to three quarters.
_ROUGH, _SMOOTH = 0.8, 0.95
_RINGS = 2  # of neighbours, so that a cell in a corner sees steps in two directions


def surface_levels(geometry: Geometry, parts: list[Patch]) -> np.ndarray:
    """The level on each facet of each cell. Collective.

    Values that are given cell by cell stand for a slope. Any other datum keeps its steps.
    """
    levels = midpoint_values(geometry, parts)
    stepped = np.zeros(len(levels), bool)
    for mask, expression in parts:
        fields = (t for t in traverse_unique_terminals(expression) if isinstance(t, fd.Function))
        stepped[mask] = any(map(is_cell_field, fields))
    if not geometry.comm.allreduce(int(stepped.sum())):
        return levels
    regions = np.select([mask for mask, _ in parts], list(range(len(parts))))
    sloped = sloping_levels(geometry, patch_means(geometry, parts), regions)
    return np.where(stepped[:, None], sloped, levels)


def sloping_levels(geometry: Geometry, values: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Levels on the facets from those of the cells, continuous within each region. Collective.

    Each is the mean of its two cells' levels. Where the cells nearby lie in a plane, those are
    first carried to the facet along that plane. At a region's edge the level continues the plane of
    the facets within. So a plane is exact on any mesh, and on squares that are two cells each.
    """
    joined = _beyond(geometry, regions + 1.0) == regions[:, None] + 1
    offsets = geometry.facet_offsets()
    runs = offsets - np.dstack([geometry.across(x) for x in offsets.transpose(2, 0, 1)])
    rises = _beyond(geometry, values) - values[:, None]
    slopes, trust = _planes(geometry, joined, runs, rises, joined)
    levels = values[:, None] + np.einsum("cik,ck->ci", offsets, slopes * trust)
    levels = np.where(joined, geometry.gather(geometry.facet_mean(levels)), levels)

    runs, rises = (x - np.roll(x, 1, axis=1) for x in (offsets, levels))
    slopes, trust = _planes(geometry, joined, runs, rises, joined & np.roll(joined, 1, axis=1))
    plane = np.einsum("cik,ck->ci", offsets, slopes)
    plane += ((levels - plane) * joined).sum(axis=1, keepdims=True) / joined.sum(
        axis=1, keepdims=True
    ).clip(min=1)
    return np.where(joined, levels, levels + trust * (plane - levels))


def _planes(
    geometry: Geometry, joined: np.ndarray, runs: np.ndarray, rises: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope that best fits the known steps of each cell and those nearby, and its trust."""
    rows = np.dstack([runs, rises]) * (known / np.linalg.norm(runs, axis=2))[..., None]
    sums = np.einsum("cik,cil->klc", rows, rows)
    for _ in range(_RINGS):
        sums += np.array(
            [[(joined * _beyond(geometry, x)).sum(axis=1) for x in row] for row in sums]
        )
    normal, right, squares = sums.T[:, :2, :2], sums.T[:, 2, :2], sums[2, 2]
    slopes = np.einsum("ckl,cl->ck", np.linalg.pinv(normal, LOCAL_TOLERANCE, True), right)
    explained = (slopes * right).sum(axis=1) / np.where(squares > 0, squares, 1)
    return slopes, np.clip((explained - _ROUGH) / (_SMOOTH - _ROUGH), 0, 1)[:, None]


def _beyond(geometry: Geometry, values: np.ndarray) -> np.ndarray:
    """For each facet of each cell, the value of the other cell; 0 if there is none."""
    return geometry.across(np.broadcast_to(values[:, None], geometry.cell_facets.shape))
