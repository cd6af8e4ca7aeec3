"""Boundaries and regions that come as mesh files of their own, as those of OpenGeoSys do."""

import numpy as np

from firedarcy.io.meshes.elements import Elements
from firedarcy.mesh import place
from firedarcy.mesh.arrays import search_tree
from firedarcy.support.errors import InvalidFileError

#: The farthest that a node may be from its twin, as a share of the mesh's size. It allows for
#: single precision in one of the files.
_SAME_PLACE = 1e-6


def add_part(whole: Elements, part: Elements, name: str) -> None:
    """Give a name and a new marker to the cells, facets or point that another file lists."""
    dimension = part.dimension
    if dimension not in (0, whole.dimension - 1, whole.dimension):
        raise InvalidFileError(
            f"it has {dimension}D elements, which are neither cells nor facets of a "
            f"{whole.dimension}D mesh."
        )
    cells = [
        block.nodes.ravel() for block in whole.blocks if block.shape.dimension == whole.dimension
    ]
    used = np.flatnonzero(np.bincount(np.concatenate(cells)))
    own, other = (np.pad(e.points, ((0, 0), (0, 3 - e.points.shape[1]))) for e in (whole, part))
    own = own[used]
    distances, nearest = search_tree(own).query(other)
    marker = whole.new_marker(dimension)
    for block in part.blocks:
        if block.shape.dimension == dimension:
            nodes = block.nodes[:, : block.shape.corners]
            if (far := distances[nodes] > _SAME_PLACE * np.ptp(own, axis=0).max()).any():
                raise InvalidFileError(
                    f"its node at {place(other[nodes[far][0]])} is no node of the mesh: the "
                    f"nearest is {distances[nodes[far][0]]:.3g} away. Extract it from that mesh."
                )
            whole.add(block.shape, used[nearest[nodes]], marker)
    whole.names[dimension, marker] = name
