"""Cells that are inside out, as slivers become when a mesh is draped over hills."""

import numpy as np

from firedarcy.mesh.nodes import Nodes
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere

_DEPTH = 4  # of folds within folds


def inside_out(nodes: Nodes, outward: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Flags the cells that lie on the same side of a facet as their neighbour. Collective.

    Of two sets of cells that meet in this way, the one with less volume is flagged.

    Args:
        outward: +1 where a facet's own direction leaves a cell, and -1 where it enters.
    """
    flagged = np.zeros(len(volumes), bool)
    for _ in range(_DEPTH):
        sums = nodes.add(np.where(flagged[:, None], -outward, outward))
        if not anywhere(nodes.comm, np.abs(sums) > 1):
            return flagged
        folds = nodes.gather(np.abs(sums) > 1)
        pieces = nodes.split(folds, 0).pieces
        size = pieces.total(volumes, pieces.of_cells)[pieces.of_cells]
        own = np.broadcast_to(size[:, None], folds.shape)
        smaller = (folds & (nodes.gather(nodes.add(own)) > 2 * own)).any(axis=1)
        flagged ^= pieces.total(smaller, pieces.of_cells)[pieces.of_cells] > 0
    raise InvalidProblemError(
        "The mesh is folded over on itself: neighbours lie on the same side of their facet."
    )
