"""A deck's permeability along I, J and K, and the tensor that it makes in x, y and z."""

import logging

import numpy as np

from firedarcy.io.eclipse.deck import Deck
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)


def principal_values(deck: Deck) -> np.ndarray:
    """Return PERMX NTG, PERMY NTG and PERMZ of each active cell; ones for a grid without rock."""
    if "PERMX" not in deck:
        if not deck["bare"] or "PERMY" in deck or "PERMZ" in deck:
            raise InvalidFileError("it has no PERMX.")
        logger.warning("The grid has no PERMX, so the reservoir's permeability is None.")
        return np.ones((len(deck["active"]), 3))
    for keyword in ("PERMY", "PERMZ"):
        if keyword not in deck:
            logger.warning("The deck has no %s: it is taken to equal PERMX.", keyword)
    values = np.stack([deck.get(f"PERM{axis}", deck["PERMX"]) for axis in "XYZ"], axis=1)
    values[:, :2] *= deck["NTG"][:, None] if "NTG" in deck else 1
    return values


def tensors(values: np.ndarray, spans: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the sum of k e eᵀ over three orthogonal directions e, for each prism.

    The third is normal to the layer. The first two lie in the layer, and are turned by equal angles
    from I and J if those are not at a right angle. So rock with three equal values is isotropic in
    a cell of any shape.

    Args:
        values: The permeability along I, J and K.
        spans: The vectors across the prism's cell along I, J and K.
        triangles: The midpoints of the prism's edges on the pillars. Each half of a warped cell has
            its own normal, or flow along a layer would have to cross the bedding.
    """
    normal = _unit(np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]))
    along_i, along_j = (
        _unit(span - normal * np.sum(span * normal, axis=1, keepdims=True))
        for span in (spans[:, 0], spans[:, 1])
    )
    between, across = _unit(along_i + along_j), _unit(along_i - along_j)
    frame = np.stack([_unit(between + across), _unit(between - across), normal], axis=1)
    return np.einsum("ca,cak,cal->ckl", values, frame, frame)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
