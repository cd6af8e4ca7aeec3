"""A first guess from a coarse level: the problem for pressures that are multilinear on a lattice.

The lattice covers the mesh's bounding box, so it needs no coarse mesh. With P its interpolation at
the nodes, the change P x of the pressure minimises the primal energy, which is convex:

    Pᵀ A P x + Pᵀ Bᵀ g = Pᵀ imbalance,        g = clip(C (excess + B P x), lower, upper).

Every rank solves this small problem, by Newton's method with an exact line search.
"""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from firedarcy.model.law import Law
from firedarcy.solvers.network import Network
from firedarcy.solvers.states import FREE, LOWER, UPPER, held_rates
from firedarcy.support.parallel import anywhere, bounding_box, count, total

_LEAST_CELLS = 10_000  # on fewer, the steps that a guess saves cost less than it does
# Rock is too rough for a lattice if it jumps by the first factor at more facets than the second
# for each cell. In SPE10 the guess is no better than none.
_JUMP, _ROUGH = 10, 0.1
_SPACING = 4  # cells between the lattice's points, or more if there would be too many of them
_MOST_POINTS = {2: 5_000, 3: 1_500}
# Sites get this resistance, beside that of their cells. The lattice cannot follow the pressure of
# each bounded site, and without it a few of them would take the water of all their neighbours.
_SOFT, _FIRM = 10.0, 1e-3
_SHIFT = 1e-9  # of the diagonal: it keeps the matrix regular while no site gives a level
_STEPS, _SETTLED = 30, 2e-3  # the most steps, and the share of bounded sites that may still change


def lattice_helps(network: Network) -> bool:
    """Whether the problem is large and has bounds, and one lattice can hold its pressure."""
    comm, nodes, conductivity = network.comm, network.nodes, network.data.conductivity
    cells = comm.allreduce(len(conductivity))
    if cells < _LEAST_CELLS or network.pieces.count > 1 or not anywhere(comm, network.bounded):
        return False
    size = conductivity if conductivity.ndim == 1 else np.trace(conductivity, axis1=1, axis2=2)
    sums = nodes.add(np.broadcast_to(size[:, None], nodes.of_cells.shape))
    return count(comm, nodes.gather(sums) > _JUMP * size[:, None]) <= _ROUGH * cells


@PETSc.Log.EventDecorator("firedarcy lattice")
def lattice_guess(
    network: Network, state: np.ndarray, pressure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A better state and pressure. Interfaces and pools, which it cannot see, keep their state."""
    comm, senses, owned = network.comm, network.senses, network.nodes.owned
    interpolation = _interpolation(network)
    seen = network.outward | np.isin(senses.far, network.nodes.apart)
    seen[senses.pool_rows] = False
    flow = network.flow(pressure, held_rates(network.law, state) * ~seen)
    load = comm.allreduce(network.imbalance(flow)[:owned] @ interpolation[:owned])
    restriction = csr_array(interpolation.T)
    stiffness = comm.allreduce(restriction @ (network.stiffness.rows() @ interpolation))

    sites = np.flatnonzero(seen)
    law, sensed = network.law[sites], senses.matrix(sites) @ interpolation
    softness = np.where(network.bounded, _SOFT, _FIRM)[sites] / network.conductance[sites]
    coupling = 1 / (law.resistance + softness)
    wish = coupling * flow.push[sites]  # the rates, if there were no bounds
    x, sides, matrix = np.zeros(len(load)), np.full(len(sites), UPPER), stiffness
    settled = _SETTLED * count(comm, network.bounded)
    for step in range(_STEPS):
        former, sides = sides, _sides(law, wish) * (step > 0)
        if step > 1 and count(comm, sides != former) <= settled:
            break
        freed = (sides == FREE).astype(float) - (former == FREE)
        rows = np.flatnonzero(freed)
        ties = diags_array((freed * coupling)[rows]) @ sensed[rows]
        matrix = matrix + comm.allreduce(sensed[rows].T @ ties)
        remainder = load - stiffness @ x
        change = _solve(matrix, remainder - comm.allreduce(held_rates(law, sides, wish) @ sensed))
        rise = sensed @ change
        if step:
            slopes = change @ remainder, change @ (stiffness @ change)
            length = _step_length(comm, law, wish, coupling * rise, rise, *slopes)
            change, rise = length * change, length * rise
        x += change
        wish += coupling * rise
    state = state.copy()
    state[sites] = _sides(law, wish)
    return state, pressure + interpolation @ x


def _interpolation(network: Network) -> csr_array:
    """P. A well with a radius has a column of its own."""
    geometry, nodes, comm = network.data.geometry, network.nodes, network.comm
    d = geometry.dimension
    low, high = bounding_box(comm, geometry.points)
    # A cell's longest chord along an axis is d times its volume over the area of its shadow.
    shadows = np.abs(geometry.normals).sum(axis=1) / 2
    across = (high - low) * comm.allreduce(shadows.sum(axis=0))
    across /= d * total(comm, geometry.volumes) * _SPACING
    while np.prod(np.ceil(across) + 1) > _MOST_POINTS[d]:
        across *= 0.9
    boxes = np.ceil(across).astype(np.intc)

    first, offsets = np.zeros(nodes.size, np.intc), np.zeros(1, np.intc)
    weights = np.ones((1, nodes.size))
    for axis, start, end, n in zip(np.eye(d), low, high, boxes, strict=True):
        position = network.stiffness.positions(axis)
        position = nodes.largest_at(np.arange(nodes.size), position) if comm.size > 1 else position
        position = (position.clip(start, end) - start) * (n / (end - start))
        box = np.minimum(position.astype(np.intc), n - 1)
        position -= box
        first, offsets = first * (n + 1) + box, np.add.outer(offsets * (n + 1), [0, 1]).ravel()
        weights = np.stack([weights * (1 - position), weights * position], axis=1)
        weights = weights.reshape(len(offsets), nodes.size)
    points, bores = int(np.prod(boxes + 1)), len(nodes.apart)
    columns = first[:, None] + offsets.astype(np.intc)
    columns[nodes.apart] = points + np.arange(bores)[:, None]
    starts = np.arange(nodes.size + 1, dtype=np.intc) * len(offsets)
    return csr_array((weights.T.ravel(), columns.ravel(), starts), (nodes.size, points + bores))


def _sides(law: Law, wish: np.ndarray) -> np.ndarray:
    return UPPER * (wish > law.upper) + LOWER * (wish < law.lower)


def _solve(matrix: csr_array, right_side: np.ndarray) -> np.ndarray:
    """Points of the lattice that lie outside the mesh stay at zero."""
    diagonal = matrix.diagonal()
    regular = (matrix + diags_array(np.where(diagonal > 0, _SHIFT * diagonal, 1))).tocsc()
    options = {"SymmetricMode": True}
    return splu(regular, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(right_side)


def _step_length(
    comm: MPI.Comm,
    law: Law,
    wish: np.ndarray,
    gain: np.ndarray,
    rise: np.ndarray,
    descent: float,
    curvature: float,
) -> float:
    """Where the energy is least along a step that adds ``gain`` to the wish and ``rise`` to B p."""
    sides = _sides(law, wish)
    switch = sides != _sides(law, wish + gain)
    descent -= total(comm, (law.clip(wish) * rise)[~switch])
    curvature += total(comm, (gain * rise)[~switch & (sides == FREE)])
    law, wish, gain, rise = law[switch], wish[switch], gain[switch], rise[switch]

    def slope(length: float) -> float:
        return length * curvature - descent + total(comm, law.clip(wish + length * gain) * rise)

    return brentq(slope, 0, 1, xtol=1e-14, rtol=1e-3) if slope(0) < 0 < slope(1) else 1.0
