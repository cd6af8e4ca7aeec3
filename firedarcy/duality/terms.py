"""The terms of the discrete energies, from arrays. All are collective.

A pressure is given by its values at the nodes. A velocity is given by the outward rates of an RT0
field through the facets of each cell, and by the rate g of each site.
"""

import numpy as np

from firedarcy.model import ProblemData
from firedarcy.support.parallel import anywhere, largest, smallest, total
from firedarcy.support.tolerances import ROUNDING


def dissipation(data: ProblemData, velocity: np.ndarray) -> float:
    """½ ‖K^-½ v‖² of a velocity that is constant in each cell."""
    return total(data.geometry.comm, data.dissipation(velocity))


def darcy_velocity(data: ProblemData, pressure: np.ndarray) -> np.ndarray:
    """-K (grad q - b) in each cell."""
    return data.darcy_velocity(data.sites.nodes.gather(pressure))


def mean_velocity(data: ProblemData, rates: np.ndarray, exchange: np.ndarray) -> np.ndarray:
    """The mean of v in each cell, with the water that is on its way to the cell's own sites."""
    return data.geometry.mean_velocity(_to_nodes(data, rates, exchange))


def site_mismatch(
    data: ProblemData, pressure: np.ndarray, exchange: np.ndarray, tolerance: float
) -> float:
    """Σ j(s) - g s + r g²/2 over the sites; infinite if the pressure is not admissible."""
    comm, sites = data.geometry.comm, data.sites
    excess = sites.senses.of(pressure) - sites.law.pressure
    high, low = largest(comm, pressure), smallest(comm, pressure)
    slack = tolerance * (high - low) + 2 * ROUNDING * max(high, -low)
    return total(comm, sites.law.mismatch(excess, exchange, slack))


def boundary_flux(data: ProblemData, rates: np.ndarray) -> np.ndarray:
    """v·n on each boundary facet."""
    return data.geometry.on_boundary(rates) / data.geometry.boundary.areas


def admissible(
    data: ProblemData, rates: np.ndarray, exchange: np.ndarray, tolerance: float
) -> bool:
    """Whether div v = f - e and the bounds hold, to ``tolerance`` times the problem's rates."""
    comm, sites = data.geometry.comm, data.sites
    scale = total(comm, np.abs(data.source_rates)) + total(comm, np.abs(exchange))
    slack = tolerance * (scale + largest(comm, np.abs(rates)))
    rates = _to_nodes(data, rates, exchange)
    errors = [
        rates.sum(axis=1) - data.source_rates,
        sites.nodes.add(rates) - sites.senses.spread(exchange),
        exchange - sites.law.clip(exchange),
    ]
    return not anywhere(comm, ~(np.abs(np.concatenate(errors)) <= slack))


def primal_energy(data: ProblemData, pressure: np.ndarray, tolerance: float) -> float:
    """I(q) = ½ ‖K^½ (grad q - b)‖² - (f, q) + Σ j(s - p_ext)."""
    means = data.sites.nodes.gather(pressure).mean(axis=1)
    return (
        dissipation(data, darcy_velocity(data, pressure))
        - total(data.geometry.comm, data.source_rates * means)
        + site_mismatch(data, pressure, np.zeros_like(data.sites.law.pressure), tolerance)
    )


def dual_energy(
    data: ProblemData, rates: np.ndarray, exchange: np.ndarray, tolerance: float
) -> float:
    """D(v, g) = -½ ‖K^-½ v‖² + (b, v) - Σ p_ext g + r g²/2."""
    if not admissible(data, rates, exchange, tolerance):
        return -np.inf
    geometry, law = data.geometry, data.sites.law
    velocity = mean_velocity(data, rates, exchange)
    energy = -dissipation(data, velocity)
    if data.body_force is not None:
        energy += total(geometry.comm, data.body_force * velocity * geometry.volumes[:, None])
    return energy - total(geometry.comm, (law.pressure + law.resistance * exchange / 2) * exchange)


def gap_parts(
    data: ProblemData,
    pressure: np.ndarray,
    rates: np.ndarray,
    exchange: np.ndarray,
    tolerance: float,
) -> tuple[float, float]:
    """Parts I and II of I(q) - D(v, g). Part II is infinite if a field is not admissible."""
    difference = mean_velocity(data, rates, exchange) - darcy_velocity(data, pressure)
    at_sites = np.inf
    if admissible(data, rates, exchange, tolerance):
        at_sites = site_mismatch(data, pressure, data.sites.law.clip(exchange), tolerance)
    return dissipation(data, difference), at_sites


def _to_nodes(data: ProblemData, rates: np.ndarray, exchange: np.ndarray) -> np.ndarray:
    return rates + data.sites.drawn(exchange) if data.terms or data.wells else rates
