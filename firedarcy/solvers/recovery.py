"""From the last iterate to the solution's fields."""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.model.law import BoundaryLaw
from firedarcy.solution import DarcySolution
from firedarcy.solvers.iterates import PRESSURE_TOLERANCE, RATE_TOLERANCE, Iterate, Progress
from firedarcy.solvers.scaled import FREE, LOWER, UPPER, ScaledProblem


@PETSc.Log.EventDecorator("firedarcy recover")
def recover(progress: Progress) -> DarcySolution:
    """The solution, with its bounds exact and any free constant of its pressure chosen.

    The facet pressures of an iterate are the midpoint values of the inverse Marini formula.
    """
    problem, iterate = progress.problem, progress.latest
    geometry, pieces, boundary = problem.geometry, problem.pieces, problem.geometry.boundary
    law = problem.data.law.in_rates(boundary.areas)
    state, floating = _final_state(problem, law, iterate)
    held = [state == UPPER, (state == LOWER) | law.fixed]
    outflow = np.select(held, [law.upper, law.lower], iterate.outflow)
    rates = problem.stiffness.matched(iterate.rates)
    rates[boundary.cells, boundary.slots] = outflow

    level = problem.reference
    if floating.any():
        level = np.where(floating, _level(problem, law, iterate, state, outflow), level)
    pressure = iterate.pressure + pieces.spread(level, pieces.of_facets)
    # A very wide bound would magnify even the rounding of p - p_ext, on the side that it guards.
    sharp = law.resistance == 0
    pinned = (iterate.state == FREE) & ~law.fixed & ~floating[pieces.of_boundary]
    pressure[boundary.facets] = np.clip(
        pressure[boundary.facets],
        np.where(sharp & (pinned | np.isinf(law.lower)), law.pressure, -np.inf),
        np.where(sharp & (pinned | np.isinf(law.upper)), law.pressure, np.inf),
    )
    return DarcySolution(
        _data=problem.data,
        velocity=geometry.facet_function(
            geometry.flux_space, geometry.flux_coefficients(rates), "velocity"
        ),
        cell_pressure=geometry.cell_function(
            geometry.gather(pressure).mean(axis=1), "cell pressure"
        ),
        pressure=geometry.facet_function(geometry.pressure_space, pressure, "pressure"),
        boundary_state=geometry.boundary_function(state, "boundary state"),
        method=progress.history[-1].method,
        history=tuple(progress.history),
    )


def _final_state(
    problem: ScaledProblem, law: BoundaryLaw, iterate: Iterate
) -> tuple[np.ndarray, np.ndarray]:
    """The state to report, and which pieces have every facet on a bound, to the tolerance."""
    pieces, piece, outflow = problem.pieces, problem.pieces.of_boundary, iterate.outflow
    nearer = np.where(law.upper - outflow < outflow - law.lower, UPPER, LOWER)
    room = np.maximum(np.minimum(law.upper - outflow, outflow - law.lower), 0)
    floating = (pieces.total(room, piece) <= 4 * RATE_TOLERANCE * iterate.scales.throughput) & (
        pieces.largest(room / problem.conductance, piece)
        <= 100 * PRESSURE_TOLERANCE * iterate.scales.pressure
    )
    on_bound = (iterate.state != FREE) | (room == 0) | floating[piece]
    return np.where(on_bound & ~law.fixed, nearer, FREE), floating


def _level(
    problem: ScaledProblem,
    law: BoundaryLaw,
    iterate: Iterate,
    state: np.ndarray,
    outflow: np.ndarray,
) -> np.ndarray:
    """For each piece, the constant nearest to zero mean that keeps its facets on their bounds."""
    geometry, pieces, piece = problem.geometry, problem.pieces, problem.pieces.of_boundary
    release = law.pressure + law.resistance * outflow - iterate.pressure[geometry.boundary.facets]
    least = pieces.largest(release[state == UPPER], piece[state == UPPER])
    most = pieces.smallest(release[state == LOWER], piece[state == LOWER])
    integral = geometry.gather(iterate.pressure).mean(axis=1) * geometry.volumes
    mean = pieces.total(integral, pieces.of_cells) / pieces.total(geometry.volumes, pieces.of_cells)
    return np.clip(-mean, least, most)
