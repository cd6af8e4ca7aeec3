"""From the last iterate to the solution's fields."""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solution import DarcySolution
from firedarcy.solution.fields import SiteValues
from firedarcy.solvers.marini import marini_pressures
from firedarcy.solvers.network import Network
from firedarcy.solvers.progress import Progress
from firedarcy.solvers.states import FREE, LOWER, UPPER, held_rates
from firedarcy.solvers.step import Iterate


@PETSc.Log.EventDecorator("firedarcy recover")
def recover(progress: Progress) -> DarcySolution:
    """The solution, with its bounds exact and any free constant of its pressure chosen."""
    network, iterate = progress.network, progress.latest
    data, nodes, stiffness = network.data, network.nodes, network.stiffness
    geometry, sites, flow = data.geometry, data.sites, iterate.flow
    state, exchange, floating = _final_state(network, iterate)

    means = nodes.gather(flow.pressure).mean(axis=1)
    pressure = stiffness.average(marini_pressures(data, flow.rates, means))
    pressure[nodes.apart] = flow.pressure[nodes.apart]
    level = network.reference
    if floating.any():
        level = np.where(floating, _level(network, pressure, state, exchange), level)
    pressure += network.pieces.spread(level, network.pieces.of_nodes)
    _keep_to_outside_pressures(network, pressure, state)

    # Each node's cells share what the sites take there, and what is left of its imbalance.
    rates = flow.rates - stiffness.shares * nodes.gather(nodes.add(flow.rates))
    rates += stiffness.shares * nodes.gather(sites.senses.spread(exchange))
    if data.terms or data.wells:
        rates -= sites.drawn(exchange)
    on_cells, wells = nodes.gather(pressure), np.zeros(0)
    if data.wells:
        wells = sites.well_values(sites.senses.of(pressure))
    return DarcySolution(
        _data=data,
        velocity=geometry.facet_function(
            geometry.flux_space, geometry.flux_coefficients(rates), "velocity"
        ),
        cell_pressure=geometry.cell_function(on_cells.mean(axis=1), "cell pressure"),
        pressure=geometry.pressure_function(on_cells, sites.broken),
        boundary_state=geometry.boundary_function(state[sites.boundary], "boundary state"),
        method=progress.history[-1].method,
        history=tuple(progress.history),
        _sites=SiteValues(exchange, state, wells) if data.terms or data.wells else None,
    )


def _final_state(network: Network, iterate: Iterate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state and rate of the problem's sites, and which pieces have them all on a bound."""
    sites, pieces, movable = network.data.sites, network.pieces, network.movable
    law, own = sites.law, slice(movable.sum())
    exchange = network.known_rates.copy()
    exchange[movable] = network.law.clip(iterate.flow.exchange)[own]
    room = np.minimum(law.upper - exchange, exchange - law.lower)
    piece, outward = network.piece[own], network.outward[own]
    inside = outward & (room[movable] > 2 * iterate.scales.slack(own)[0])
    floating = pieces.total(inside, piece) == 0
    on_bound = room == 0
    on_bound[movable] |= outward & floating[piece]
    nearer = np.where(law.upper - exchange < exchange - law.lower, UPPER, LOWER)
    state = np.where(on_bound & ~law.fixed, nearer, FREE).astype(np.int8)
    return state, held_rates(law, state, exchange), floating


def _level(
    network: Network, pressure: np.ndarray, state: np.ndarray, exchange: np.ndarray
) -> np.ndarray:
    """For each piece, the constant nearest to zero mean that keeps its sites on their bounds."""
    volumes, sites, pieces = network.data.geometry.volumes, network.data.sites, network.pieces
    piece = sites.senses.labels(pieces.of_nodes)[0]
    release = sites.law.pressure + sites.law.resistance * exchange - sites.senses.of(pressure)
    upper, lower = ((state == side) & (sites.senses.far < 0) for side in (UPPER, LOWER))
    least = pieces.largest(release[upper], piece[upper])
    most = pieces.smallest(release[lower], piece[lower])
    integral = network.nodes.gather(pressure).mean(axis=1) * volumes
    mean = pieces.total(integral, pieces.of_cells) / pieces.total(volumes, pieces.of_cells)
    return np.clip(-mean, least, most)


def _keep_to_outside_pressures(network: Network, pressure: np.ndarray, state: np.ndarray) -> None:
    """Remove the rounding of p - p_ext at sites with no resistance, which a bound would magnify."""
    sites = network.data.sites
    law = sites.law
    sharp = sites.senses.single & (law.resistance == 0) & ~law.fixed
    for sign, bound, limit in ((1, law.lower, np.maximum), (-1, law.upper, np.minimum)):
        chosen = sharp & ((state == FREE) | np.isinf(bound))
        level = network.nodes.largest_at(sites.senses.node[chosen], sign * law.pressure[chosen])
        limit(pressure, sign * level, out=pressure)
