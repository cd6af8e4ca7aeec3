"""The terms of the discrete energies, from arrays. All are collective.

A pressure is given by its values at the facet midpoints of each cell, a velocity by its outward
rates through the facets of each cell.
"""

import numpy as np

from firedarcy.model import ProblemData
from firedarcy.support.parallel import anywhere, largest, smallest, total

ADMISSIBILITY_TOLERANCE = 1e-9
# The relative error of what a few operations give, and of what a quadrature or a long sum gives.
ROUNDING = 32 * np.finfo(float).eps
SUM_ROUNDING = 8 * ROUNDING


def dissipation(data: ProblemData, velocity: np.ndarray) -> float:
    """½ ‖K^-½ v‖² of a velocity that is constant in each cell."""
    return total(data.geometry.comm, data.dissipation(velocity))


def boundary_mismatch(
    data: ProblemData, pressures: np.ndarray, flux: np.ndarray, tolerance: float
) -> float:
    """∫ j(s) - g s + r g²/2 over the boundary; infinite if the pressure is not admissible."""
    geometry = data.geometry
    excess = geometry.on_boundary(pressures) - data.law.pressure
    high, low = largest(geometry.comm, pressures), smallest(geometry.comm, pressures)
    slack = tolerance * (high - low) + 2 * ROUNDING * max(high, -low)
    return total(geometry.comm, data.law.mismatch(excess, flux, slack) * geometry.boundary.areas)


def boundary_flux(data: ProblemData, rates: np.ndarray) -> np.ndarray:
    """v·n on each boundary facet."""
    return data.geometry.on_boundary(rates) / data.geometry.boundary.areas


def admissible(data: ProblemData, rates: np.ndarray, tolerance: float) -> bool:
    """Whether div v = f and the bounds hold, to ``tolerance`` times the rates in the problem."""
    geometry = data.geometry
    outward = geometry.on_boundary(rates)
    scale = total(geometry.comm, np.abs(data.source_rates)) + total(geometry.comm, np.abs(outward))
    slack = tolerance * (scale + largest(geometry.comm, np.abs(rates)))
    beyond = outward - data.law.in_rates(geometry.boundary.areas).clip(outward)
    errors = np.concatenate([rates.sum(axis=1) - data.source_rates, beyond])
    return not anywhere(geometry.comm, ~(np.abs(errors) <= slack))


def primal_energy(data: ProblemData, pressures: np.ndarray, tolerance: float) -> float:
    """I(q) = ½ ‖K^½ (grad q - b)‖² - (f, q) + ∫ j(q - p_ext)."""
    no_flux = np.zeros_like(data.law.pressure)
    return (
        dissipation(data, data.darcy_velocity(pressures))
        - total(data.geometry.comm, data.source_rates * pressures.mean(axis=1))
        + boundary_mismatch(data, pressures, no_flux, tolerance)
    )


def dual_energy(data: ProblemData, rates: np.ndarray, tolerance: float) -> float:
    """D(v) = -½ ‖K^-½ v‖² + (b, v) - ∫ p_ext g + r g²/2."""
    if not admissible(data, rates, tolerance):
        return -np.inf
    geometry, law = data.geometry, data.law
    velocity, flux = geometry.mean_velocity(rates), boundary_flux(data, rates)
    energy = -dissipation(data, velocity)
    if data.body_force is not None:
        energy += total(geometry.comm, data.body_force * velocity * geometry.volumes[:, None])
    work = (law.pressure + law.resistance * flux / 2) * flux
    return energy - total(geometry.comm, work * geometry.boundary.areas)


def gap_parts(
    data: ProblemData, pressures: np.ndarray, rates: np.ndarray, tolerance: float
) -> tuple[float, float]:
    """Parts I and II of I(q) - D(v). Part II is infinite if a field is not admissible."""
    difference = data.geometry.mean_velocity(rates) - data.darcy_velocity(pressures)
    boundary = np.inf
    if admissible(data, rates, tolerance):
        flux = data.law.clip(boundary_flux(data, rates))
        boundary = boundary_mismatch(data, pressures, flux, tolerance)
    return dissipation(data, difference), boundary
