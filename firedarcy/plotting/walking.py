"""The order of the edges along a boundary in 2D."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order


def walk(points: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the order in which a walk passes the edges, and the point where it starts.

    Open pieces are walked from an end, the leftmost first; closed ones follow.
    """
    count = len(edges)
    sharing = np.bincount(edges.ravel())[edges]
    x, y = points[edges].mean(axis=1).T
    ranking = np.lexsort((y, x, sharing.min(axis=1) > 1))
    incidence = sparse.csr_array(
        (np.ones(2 * count), (np.repeat(np.arange(count), 2), edges[ranking].ravel()))
    )
    # One more node leads to every edge, so that a single search goes through all the pieces.
    graph = sparse.vstack([incidence @ incidence.T, np.ones((1, count))], format="csr")
    graph.resize((count + 1, count + 1))
    graph.sort_indices()
    order = ranking[depth_first_order(graph, count, return_predecessors=False)[1:]]
    first = edges[order[0]]
    ends = points[first[~np.isin(first, edges[order[1:2]])]]
    return order, ends[np.lexsort(ends.T[::-1])[0]]
