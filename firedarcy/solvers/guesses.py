"""Where a solve starts: at rest, from a coarse level, or from an earlier solution."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedarcy.solution import DarcySolution, data_of
from firedarcy.solvers.lattice import lattice_guess, lattice_helps
from firedarcy.solvers.network import Network
from firedarcy.solvers.states import FREE, LOWER, UPPER, regular_guess
from firedarcy.support.parallel import anywhere
from firedarcy.support.tolerances import LOCAL_TOLERANCE


@dataclass(frozen=True, eq=False)
class Start:
    """A guess. What it leaves out follows from its pressure.

    Attributes:
        state: Of each boundary facet, or of every site.
        pressure: A Crouzeix-Raviart field, which may be broken.
        well_pressures: Of each well.
    """

    state: np.ndarray
    pressure: fd.Function | None = None
    well_pressures: np.ndarray | None = None

    @classmethod
    def of(cls, solution: DarcySolution) -> "Start":
        """A copy of what a solution has."""
        data_of(solution)
        values = solution._site_values
        return cls(values.state, solution.pressure.copy(deepcopy=True), values.well_pressures)


def first_guess(
    network: Network, start: Start | None, coarse: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A regular state of the network's sites, and the pressure at its nodes.

    With no ``start`` it is the state at rest, or that of a ``coarse`` level if one is allowed.
    """
    data, sites, pieces = network.data, network.data.sites, network.pieces
    state = np.zeros(len(network.movable), np.int8)
    state[sites.of_wells] = -np.sign([well.rate for well in data.wells])[
        : len(state[sites.of_wells])
    ]
    if start is None or start.pressure is None:
        pressure = resting_pressure(network)
    else:
        wells = start.well_pressures
        wells = wells if wells is not None and len(wells) == len(data.wells) else None
        pressure = sites.node_values(data.geometry.facet_values(start.pressure), wells)
        if data.terms and anywhere(network.comm, len(start.state) != len(state)):
            inner = slice(sites.boundary.stop, sites.of_wells.start)
            state[inner] = _state_at(network, pressure)[inner]
        pressure -= pieces.spread(network.reference, pieces.of_nodes)
    if start is not None:
        whole = not anywhere(network.comm, len(start.state) != len(state))
        rows = slice(None) if whole else sites.boundary
        state[rows] = start.state[rows]
    chosen = np.zeros(len(network.piece), np.int8)
    chosen[: network.movable.sum()] = state[network.movable]
    if start is None and coarse and lattice_helps(network):
        chosen, pressure = lattice_guess(network, chosen, pressure)
    chosen = regular_guess(network, chosen, pressure)
    return chosen, _levelled(network, pressure, chosen)


def resting_pressure(network: Network) -> np.ndarray:
    """Hydrostatic for the mean body force, at the level of the sites."""
    geometry, pieces, force = network.data.geometry, network.pieces, network.data.body_force
    if force is None:
        return np.zeros(network.nodes.size)

    def mean(vectors: np.ndarray) -> np.ndarray:
        sums = [pieces.total(geometry.volumes * v, pieces.of_cells) for v in vectors.T]
        return (sums / pieces.total(geometry.volumes, pieces.of_cells)).T[pieces.of_cells]

    position = geometry.facet_offsets() + (geometry.centroids - mean(geometry.centroids))[:, None]
    pressure = network.data.sites.node_values(np.einsum("cik,ck->ci", position, mean(force)))
    return _levelled(network, pressure, np.zeros(len(network.piece)))


def _levelled(network: Network, pressure: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The pressures, moved by a constant to fit the free sites of each piece that hold theirs."""
    law, pieces = network.law, network.pieces
    weights = network.conductance * ((state == FREE) & (law.resistance == 0) & network.outward)
    misfit = law.pressure - network.senses.of(pressure)
    weight = pieces.total(weights, network.piece)
    shift = pieces.total(weights * misfit, network.piece) / np.where(weight > 0, weight, 1)
    return pressure + pieces.spread(shift, pieces.of_nodes)


def _state_at(network: Network, pressure: np.ndarray) -> np.ndarray:
    """The state that the law gives each of the problem's sites at these pressures."""
    sites = network.data.sites
    law = sites.law
    excess = sites.senses.of(pressure) - law.pressure
    slack = LOCAL_TOLERANCE * np.abs(law.pressure)
    with np.errstate(invalid="ignore"):  # no resistance times no bound
        sides = [
            excess > law.resistance * law.upper + slack,
            excess < law.resistance * law.lower - slack,
        ]
    return np.select(sides, [UPPER, LOWER], FREE)
