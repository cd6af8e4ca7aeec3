"""The steps of one solve: their history, the stopping test, and the watch on their progress."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from firedarcy.solution import NewtonStep
from firedarcy.solvers.linear import LinearSolver
from firedarcy.solvers.network import Network
from firedarcy.solvers.states import LOWER, UPPER
from firedarcy.solvers.step import Iterate
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, count

logger = logging.getLogger(__name__)

# Active sets have stalled if these many steps did not cut the number of wrong sites to this share,
# or after so many in all. The rest of 40 steps is for the interior-point method and its finish.
_WINDOW, _GAIN, _PATIENCE = 4, 0.5, 15


def step_limit(given: Mapping[str, Any], default: int) -> int:
    """The option snes_max_it, in any of PETSc's spellings."""
    value = str(given.get("snes_max_it", default)).lower().removeprefix("petsc_")
    if value in ("unlimited", "-3"):
        return sys.maxsize
    if value in ("default", "determine", "decide", "current", "-1", "-2"):
        return default
    if not value.removesuffix(".0").isdecimal():
        raise InvalidProblemError(f"snes_max_it must be a whole number, not {value!r}.")
    return int(float(value))


class Progress:
    """What the methods of one solve share.

    Attributes:
        latest: The last iterate.
        converged: Whether it solves the problem.
        repeated: Whether the same method had solved for its state, exactly, before.
        forcing: The factor by which a linear solve must cut its residual before it may stop early.
    """

    def __init__(self, network: Network, linear: LinearSolver, gap_tolerance: float) -> None:
        self.network, self.linear = network, linear
        self.history: list[NewtonStep] = []
        self.converged = self.repeated = False
        self.forcing = 0.1 if anywhere(network.comm, network.bounded) else 0.0
        self._gap_tolerance = gap_tolerance
        self._seen: set[tuple] = set()
        self._fewest_wrong = np.inf
        self._iterations = linear.iterations

    @property
    def stalled(self) -> bool:
        """Whether more active-set steps are unlikely to end soon."""
        wrong = [step.wrong for step in self.history]
        slow = len(wrong) > _WINDOW and min(wrong[-2:]) > _GAIN * max(wrong[-_WINDOW - 1 : -2])
        hopeful = len(wrong) < _PATIENCE - _WINDOW and wrong and wrong[-1] <= 2
        return self.repeated or len(wrong) >= _PATIENCE or (slow and not hopeful)

    def record(self, method: str, iterate: Iterate) -> None:
        """Judge a step of an active-set method."""
        comm, state = self.network.comm, iterate.state
        self.latest = iterate
        wrong = count(comm, iterate.wanted != state)
        gap, self.converged = np.inf, False
        if iterate.exact and not anywhere(comm, (state == 0) & (iterate.wanted != 0)):
            gaps = self._gaps(iterate)
            gap = comm.allreduce(float(gaps.sum()))
            self.converged = wrong == 0 or self._within_tolerance(iterate, gaps)

        fingerprint = (method, *comm.allgather(hash(state.tobytes())))
        self.repeated = iterate.exact and fingerprint in self._seen
        if iterate.exact:
            self._seen.add(fingerprint)
        elif wrong >= self._fewest_wrong:
            self.forcing /= 3  # loose linear solves may be what keeps the sites from settling
        self._fewest_wrong = min(self._fewest_wrong, wrong)
        self.log(method, state, wrong, gap)

    def log(self, method: str, state: np.ndarray, wrong: int, gap: float = np.inf) -> None:
        """Add a step to the history."""
        comm = self.network.comm
        on_lower, on_upper = count(comm, state == LOWER), count(comm, state == UPPER)
        iterations = self.linear.iterations - self._iterations
        self._iterations = self.linear.iterations
        self.history.append(NewtonStep(method, on_lower, on_upper, wrong, gap, iterations))
        if comm.rank == 0:
            logger.info(
                "%s step %d: active sites %d lower, %d upper; %d wrong; gap %.3e",
                *(method, len(self.history), on_lower, on_upper, wrong, gap),
            )

    def _gaps(self, iterate: Iterate) -> np.ndarray:
        """Each site's part of the discrete gap. Darcy's law holds, so there is no other."""
        law, flow = self.network.law, iterate.flow
        push = np.where(iterate.wanted == iterate.state, 0, flow.push)
        within = law.clip(flow.exchange)
        return law.mismatch(push + law.resistance * within, within) * (push != 0)

    def _within_tolerance(self, iterate: Iterate, gaps: np.ndarray) -> bool:
        """Whether the gap is small beside the energy of each piece, and of each site's own flow."""
        network, pieces, flow = self.network, self.network.pieces, iterate.flow
        own = iterate.scales.beside_sites * iterate.scales.pressure[network.piece]
        if anywhere(network.comm, ~(gaps <= self._gap_tolerance * own)):
            return False
        velocity = network.data.geometry.mean_velocity(flow.rates)
        energy = pieces.total(network.data.dissipation(velocity), pieces.of_cells)
        energy += pieces.total(network.law.resistance * flow.exchange**2, network.piece) / 2
        return bool((pieces.total(gaps, network.piece) <= self._gap_tolerance * energy).all())
