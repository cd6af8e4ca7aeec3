"""The iterates of both Newton methods, and how they are judged."""

import logging
from dataclasses import dataclass

import numpy as np

from firedarcy.duality.terms import ROUNDING
from firedarcy.solution import NewtonStep
from firedarcy.solvers.scaled import FREE, LOWER, UPPER, ScaledProblem, Scales
from firedarcy.support.parallel import count

logger = logging.getLogger(__name__)

RATE_TOLERANCE = 1e-11  # of the mass balance, relative to the throughput
PRESSURE_TOLERANCE = 1e-10  # relative to the size of the pressures


@dataclass(frozen=True, eq=False)
class Iterate:
    """The solution of the linear problem that a state of the boundary facets defines.

    Attributes:
        pressure: On each facet, from the piece's reference.
        rates: Outward, through each facet of each cell.
        outflow: The rate through each boundary facet.
        exact: False if the linear problem was solved only roughly.
    """

    state: np.ndarray
    pressure: np.ndarray
    rates: np.ndarray
    outflow: np.ndarray
    scales: Scales
    exact: bool
    linear_iterations: int


def slack(problem: ScaledProblem, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The errors in the rate and the pressure of each boundary facet that count as rounding."""
    piece = problem.pieces.of_boundary
    pressure = np.minimum(scales.throughput[piece] / problem.conductance, scales.pressure[piece])
    pressure *= 2 * RATE_TOLERANCE
    at_rest = np.where(scales.throughput == 0, np.abs(problem.reference) + scales.pressure, 0)
    rounding = ROUNDING * (np.abs(problem.law.pressure) + at_rest[piece])
    return pressure * problem.conductance, pressure + rounding


def next_state(
    problem: ScaledProblem,
    state: np.ndarray,
    outflow: np.ndarray,
    boundary_pressure: np.ndarray,
    scales: Scales,
) -> np.ndarray:
    """The state that the boundary law asks for. A facet changes bounds only by way of FREE."""
    law = problem.law
    rate_slack, pressure_slack = slack(problem, scales)
    push = boundary_pressure - law.pressure - law.resistance * outflow
    result = state.copy()
    result[(state == FREE) & (outflow > law.upper + rate_slack)] = UPPER
    result[(state == FREE) & (outflow < law.lower - rate_slack)] = LOWER
    result[(state * push < -pressure_slack) & ~law.fixed] = FREE
    return result


class Progress:
    """The steps of one solve: their history, the stopping test, and the watch for cycles.

    Attributes:
        latest: The last iterate.
        wanted: The state that it asks for.
        wrong: The number of facets where that differs from the state that it has.
        converged: Whether the last iterate solves the problem.
        repeated: Whether the same method had solved for its state, exactly, before.
        forcing: The factor by which a linear solve must cut its residual before it may stop short.
    """

    def __init__(self, problem: ScaledProblem, gap_tolerance: float) -> None:
        self.problem = problem
        self.history: list[NewtonStep] = []
        self.converged = self.repeated = False
        self.forcing = 0.1
        self._gap_tolerance = gap_tolerance
        self._seen: set[tuple] = set()
        self._fewest_wrong = np.inf

    def record(self, method: str, iterate: Iterate) -> None:
        """Judge a step."""
        problem, state = self.problem, iterate.state
        comm = problem.geometry.comm
        pressure = iterate.pressure[problem.geometry.boundary.facets]
        self.latest = iterate
        self.wanted = next_state(problem, state, iterate.outflow, pressure, iterate.scales)
        self.wrong = count(comm, self.wanted != state)
        gaps = self._gaps(iterate, pressure)
        self.converged = bool(np.isfinite(gaps).all()) and (
            self.wrong == 0 or bool((gaps <= self._gap_tolerance * self._energies(iterate)).all())
        )

        fingerprint = (method, *comm.allgather(hash(state.tobytes())))
        self.repeated = iterate.exact and fingerprint in self._seen
        if iterate.exact:
            self._seen.add(fingerprint)
        elif self.wrong >= self._fewest_wrong:
            self.forcing /= 3  # rough steps may be what keeps the facets from settling
        self._fewest_wrong = min(self._fewest_wrong, self.wrong)

        on_lower = count(comm, (state == LOWER) & ~problem.law.fixed)
        on_upper = count(comm, state == UPPER)
        gap = float(gaps.sum())
        self.history.append(
            NewtonStep(method, on_lower, on_upper, self.wrong, gap, iterate.linear_iterations)
        )
        if comm.rank == 0:
            logger.info(
                "%s step %d: active facets %d lower, %d upper; %d wrong; gap %.3e",
                *(method, len(self.history), on_lower, on_upper, self.wrong, gap),
            )

    def _gaps(self, iterate: Iterate, pressure: np.ndarray) -> np.ndarray:
        """The discrete gap on each piece. Darcy's law holds, so only the boundary adds to it."""
        problem, law, pieces = self.problem, self.problem.law, self.problem.pieces
        if not iterate.exact:
            return np.full(pieces.count, np.inf)
        rate_slack, pressure_slack = slack(problem, iterate.scales)
        within = law.clip(iterate.outflow)
        beyond = np.abs(iterate.outflow - within)
        gap = law.mismatch(pressure - law.pressure, within, 2 * pressure_slack)
        gap += beyond**2 / (2 * problem.conductance)
        spilled = pieces.total(beyond * (beyond > rate_slack), pieces.of_boundary)
        admissible = spilled <= 4 * RATE_TOLERANCE * iterate.scales.throughput
        return np.where(admissible, pieces.total(gap, pieces.of_boundary), np.inf)

    def _energies(self, iterate: Iterate) -> np.ndarray:
        """What the gap is measured against: half the dissipation in each piece."""
        problem, pieces = self.problem, self.problem.pieces
        velocity = problem.geometry.mean_velocity(iterate.rates)
        inside = pieces.total(problem.data.dissipation(velocity), pieces.of_cells)
        resisted = problem.law.resistance * iterate.outflow**2 * ~problem.law.fixed
        return inside + pieces.total(resisted, pieces.of_boundary) / 2
