"""An outside pressure that is linear on each of some cells, or on their facets ``slots``."""

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.simplices import facet_corners
from firedarcy.model.law import Law
from firedarcy.support.parallel import largest
from firedarcy.support.tolerances import SUM_ROUNDING


def pressure_rounding(
    geometry: Geometry, cells: np.ndarray, slots: np.ndarray | None, law: Law, outside: np.ndarray
) -> np.ndarray:
    """How far rounding may have moved the outside pressure at the corners of each simplex.

    Its terms may be as large as its largest value, or as its gradient times the coordinates.
    """
    level = max(largest(geometry.comm, np.abs(outside[~law.fixed])), 0)
    reach = np.abs(slopes(geometry, cells, slots, outside) * geometry.centroids[cells]).sum(axis=1)
    return np.where(law.fixed, 0, SUM_ROUNDING * (level + reach / 16))


def slopes(
    geometry: Geometry, cells: np.ndarray, slots: np.ndarray | None, values: np.ndarray
) -> np.ndarray:
    """The gradient along each simplex of the linear function with these values at its corners."""
    d, normals = geometry.dimension, geometry.normals[cells]
    rises = values - values[:, :1]
    if slots is not None:
        normal = normals[np.arange(len(cells)), slots]
        normals = np.take_along_axis(normals, facet_corners(slots, d)[:, :, None], axis=1)
    gradient = np.einsum("ci,cik->ck", rises, normals) / (-d * geometry.volumes[cells, None])
    if slots is not None:
        gradient -= normal * ((gradient * normal).sum(axis=1) / (normal**2).sum(axis=1))[:, None]
    return gradient
