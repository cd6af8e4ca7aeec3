"""Comparing coordinate reference systems."""

from typing import Any

import numpy as np

from firedarcy.support.errors import InvalidProblemError

#: Places closer than this share of a map's diagonal count as one. Netgen would confuse vertices
#: at a quarter of that distance.
TOLERANCE = 1e-5


def require_one_system(pair: dict[str, Any], box: np.ndarray) -> None:
    """Refuse two labelled systems that give the corners of a box different coordinates.

    One system has many spellings, so their names and codes cannot be compared.
    """
    import pyproj

    (label, other_label), (one, other) = pair, map(pyproj.CRS, pair.values())
    if one == other or not (one.is_projected and other.is_projected):
        return
    moved = pyproj.Transformer.from_crs(one, other, always_xy=True).transform(*box.T)
    if not np.allclose(moved, box.T, rtol=0, atol=TOLERANCE * np.linalg.norm(box[1] - box[0])):
        raise InvalidProblemError(
            f"The coordinate systems differ: {label} is in {one.name}, and {other_label} in "
            f"{other.name}. Bring them into one, with GeoDataFrame.to_crs or gdalwarp."
        )
