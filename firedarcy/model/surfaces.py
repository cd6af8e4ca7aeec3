"""A surface over a plan view, such as an aquifer's bottom, at the midpoints of the facets."""

import firedrake as fd
import numpy as np
from ufl.corealg.traversal import traverse_unique_terminals

from firedarcy.mesh import Geometry
from firedarcy.model.means import Patch, is_cell_field, midpoint_values, patch_means

# A plane that explains this share of the differences between nearby cells is not trusted, and one
# that explains the second share is. Beside a step it explains up to three quarters.
_ROUGH, _SMOOTH = 0.8, 0.95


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
    first carried to the facet along that plane, so a plane is exact on any mesh.
    """

    def beyond(of_cells: np.ndarray) -> np.ndarray:
        return geometry.across(np.broadcast_to(of_cells[:, None], geometry.cell_facets.shape))

    joined = beyond(regions + 1.0) == regions[:, None] + 1
    offsets = geometry.facet_offsets()
    runs = offsets - np.dstack([geometry.across(x) for x in offsets.transpose(2, 0, 1)])
    # Each neighbour gives a direction and the slope that way, and then so do its own neighbours.
    rows = np.dstack([runs, beyond(values) - values[:, None]])
    rows *= (joined / np.linalg.norm(runs, axis=2))[..., None]
    own = np.einsum("cik,cil->klc", rows, rows)
    sums = np.array([[x + (joined * beyond(x)).sum(axis=1) for x in row] for row in own]).T
    slopes = np.einsum("ckl,cl->ck", np.linalg.pinv(sums[:, :2, :2], 1e-9, True), sums[:, 2, :2])
    explained = (slopes * sums[:, 2, :2]).sum(axis=1) / np.where(
        sums[:, 2, 2] > 0, sums[:, 2, 2], 1
    )
    slopes *= np.clip((explained - _ROUGH) / (_SMOOTH - _ROUGH), 0, 1)[:, None]
    levels = values[:, None] + np.einsum("cik,ck->ci", offsets, slopes)
    return np.where(joined, geometry.gather(geometry.facet_mean(levels)), levels)
