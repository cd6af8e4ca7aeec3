"""The couplings between the nodes of a cell, as arrays [pair, cell].

A Crouzeix-Raviart matrix A couples each pair of facets by -A_ab. In an obtuse or a sheared cell,
couplings of both signs must cancel, which they do not if each has its own saturated fraction.
"""

from math import isqrt

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData

_RIGHT_ANGLE = 1e-12  # an entry this much smaller than the diagonal is the rounding of a zero


def pairs_of(width: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second of each pair of so many nodes."""
    first, second = np.triu_indices(width, 1)
    return first, second


def incidence_of(width: int) -> np.ndarray:
    """1 for the first node of each pair and -1 for the second, as an array [node, pair]."""
    first, second = pairs_of(width)
    return np.eye(width)[:, first] - np.eye(width)[:, second]


def steps_of(geometry: Geometry) -> np.ndarray:
    """The vector between the midpoints of each pair of facets."""
    (first, second), offsets = pairs_of(geometry.dimension + 1), geometry.facet_offsets()
    return (offsets[:, first] - offsets[:, second]).transpose(1, 0, 2)


def exact_couplings(data: ProblemData) -> np.ndarray:
    """-N_a · K N_b / |T|, where N_a is facet a's normal times its area."""
    geometry = data.geometry
    (first, second), normals = pairs_of(geometry.dimension + 1), geometry.normals.transpose(1, 0, 2)
    fluxes = (
        np.array([times(data.conductivity, normal) for normal in normals])
        / geometry.volumes[:, None]
    )
    couplings = -(normals[first] * fluxes[second]).sum(axis=2)
    diagonal = (normals * fluxes).sum(axis=2)
    noise = _RIGHT_ANGLE * np.sqrt(diagonal[first]) * np.sqrt(diagonal[second])
    return np.where(np.abs(couplings) < noise, 0, couplings)


def greatest_couplings(data: ProblemData, steps: np.ndarray) -> np.ndarray:
    """|T| / (e · K⁻¹ e): what a cell conducts along a step e, with its other facets shut."""
    lengths = [(step * times(data.resistivity, step)).sum(axis=1) for step in steps]
    return data.geometry.volumes / np.array(lengths)


def routed(couplings: np.ndarray) -> np.ndarray:
    """What each node gives for a unit drop of each pair, as an array [node, pair, cell].

    A pair with a negative coupling takes for its drop the sum of those along the tree of the
    strongest couplings, so that it cancels what it should.
    """
    width, cells = isqrt(2 * len(couplings)) + 1, np.arange(couplings.shape[1])
    (first, second), incidence = pairs_of(width), incidence_of(width)
    paths = np.zeros((width, len(cells), len(first)))  # the drops that add up to each node's head
    reached = np.zeros((width, len(cells)), bool)
    reached[0] = True
    for _ in range(width - 1):  # Prim's algorithm
        pair = np.where(reached[first] != reached[second], couplings, -np.inf).argmax(axis=0)
        onward = reached[first[pair], cells]
        old, new = np.where(onward, [first[pair], second[pair]], [second[pair], first[pair]])
        paths[new, cells] = paths[old, cells]
        paths[new, cells, pair] = np.where(onward, -1, 1)
        reached[new, cells] = True
    detours = (paths[first] - paths[second]) * np.minimum(couplings, 0)[..., None]
    direct = incidence[..., None] * np.maximum(couplings, 0)
    return direct + np.einsum("iq,qcp->ipc", incidence, detours)
