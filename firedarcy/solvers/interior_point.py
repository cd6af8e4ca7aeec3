"""Mehrotra's predictor-corrector method on the bounds, as a source of guesses for active sets.

Each finite bound has a slack t > 0 and a multiplier z > 0, and a site's push is z_upper - z_lower.
Newton's method for t z = μ w, with a fixed weight w, is the linear problem with every site free and
the resistance r + Σ z / t.
"""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.guesses import resting_pressure
from firedarcy.solvers.network import Flow
from firedarcy.solvers.progress import Progress
from firedarcy.solvers.scales import Scales
from firedarcy.solvers.step import LinearProblem
from firedarcy.support.parallel import count, smallest, total

METHOD = "interior_point"
_REDUCTION = 1e-2  # of the residual, by each linear solve
_ROOM = 0.1  # the first t z, over the largest product of a rate and a pressure in the first flow
# Weights are this power of the sites' conductances. With 0, clay takes a step for each digit of the
# contrast. With 1, its sites are so near their bounds that they block the steps of the gravel.
_WEIGHT_POWER = 0.1
_CENTRING = 0.1  # each step aims to cut μ to this share, or less
# A step leaves each t and z this share of itself. The first steps may go twice as far as that
# allows, and hold back the few sites that would overshoot. Later ones are sure to converge.
_KEPT, _BOLD_STEPS = 0.02, 20
# A guess is tried when all but a few sites keep their state, and have a slack or a multiplier that
# is this small beside their own flow. Where nothing flows that may never be, so μ has a floor.
_FEW, _DECIDED, _DEEP = 2, 0.1, 1e-20
_GAP = 1e-4  # Σ t z, over a piece's rate times its pressure, above which no site is decided
_LEAST_RESISTANCE = 1e-10  # of a bounded site, beside the cells'; two at one node must not clash


class InteriorPoint:
    """An iterate strictly inside the bounds. Arrays of bounds list the lower and then the upper."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._network = progress, progress.network
        network, law = self._network, self._network.law
        lower, upper = (np.flatnonzero(np.isfinite(bound)) for bound in (law.lower, law.upper))
        self._sites = sites = np.concatenate([lower, upper])
        self._sides = np.repeat([-1, 1], [len(lower), len(upper)])
        self._number, self._steps = count(network.comm, self._sides), 0

        at_rest = resting_pressure(network), law.clip(np.zeros(len(law.lower)))
        self._flow = flow = network.flow(*at_rest)
        soft = law.resistance + network.bounded / network.conductance
        flow.add(self._problem(soft).change(flow, _REDUCTION**2))
        weights = self._first_weights()
        room = np.minimum(np.sqrt(weights * network.ease), (law.upper - law.lower) / 2)
        flow.exchange[:] = np.clip(flow.exchange, law.lower + room, law.upper - room)
        bounds = np.concatenate([law.lower[lower], law.upper[upper]])
        self._slacks = np.maximum(self._sides * (bounds - flow.exchange[sites]), room[sites])
        self._weights = weights[sites]
        self._multipliers = self._weights / self._slacks
        self._guess = np.zeros(len(law.lower), np.int8)

    @PETSc.Log.EventDecorator("firedarcy interior point")
    def improve(self, limit: int) -> tuple[np.ndarray, Flow]:
        """Take steps until the guess of the active set settles, and return it with the flow."""
        first, tried = self._mean(self._slacks * self._multipliers), self._guess
        few = 0 if self._steps else _FEW
        for _ in range(limit):
            guess = self._step()
            changed, undecided = count(self._network.comm, guess != self._guess), self._undecided()
            self._guess = guess
            self._progress.log(METHOD, guess, max(changed, undecided))
            deep = self._mean(self._slacks * self._multipliers) < _DEEP * first
            new = count(self._network.comm, guess != tried)
            if (new and max(changed, undecided) <= few) or (deep and not changed):
                break
        return self._guess, self._with_push()

    def _first_weights(self) -> np.ndarray:
        network, scales = self._network, Scales(self._network, self._flow)

        def largest(values: np.ndarray) -> np.ndarray:
            return network.pieces.largest(values, network.piece)[network.piece]

        pressure = scales.pressure[network.piece] + largest(np.abs(network.law.pressure))
        power, ease = pressure * largest(scales.beside_sites), largest(network.ease)
        return _ROOM * np.where(power > 0, power, ease) * (network.ease / ease) ** _WEIGHT_POWER

    def _step(self) -> np.ndarray:
        """Take a step. A site is guessed on a bound if the predictor halves its slack."""
        network, sites, sides = self._network, self._sites, self._sides
        t, z = self._slacks, self._multipliers
        barrier = np.maximum(self._on_sites(z / t), _LEAST_RESISTANCE / network.conductance)
        problem = self._problem(network.law.resistance + barrier * network.bounded)

        flow = self._with_push()
        change = problem.change(flow, _REDUCTION)
        dt = -sides * change.exchange[sites]
        dz = -z * (1 + dt / t)
        guess, closing = np.zeros_like(self._guess), dt < -t / 2
        guess[sites[closing]] = sides[closing]

        length, mean = min(1.0, self._reach(dt, dz)), self._mean(t * z)
        centring = (self._mean((t + length * dt) * (z + length * dz)) / mean) ** 3
        target = min(centring, _CENTRING) * mean * self._weights - dt * dz
        predicted = Flow(*(getattr(flow, name) + step for name, step in vars(change).items()))
        predicted.push -= self._on_sites(sides * target / t)
        change.add(problem.change(predicted, _REDUCTION))
        dt = -sides * change.exchange[sites]
        self._advance(change, dt, (target - z * dt) / t - z)
        return guess

    def _advance(self, change: Flow, dt: np.ndarray, dz: np.ndarray) -> None:
        t, z = self._slacks, self._multipliers
        self._steps += 1

        def mean_after(length: float) -> float:
            ends = np.maximum(t + length * dt, _KEPT * t), np.maximum(z + length * dz, _KEPT * z)
            return self._mean(np.multiply(*ends))

        reach = self._reach(dt, dz)
        length = min(1.0, (1 - _KEPT) * reach)
        if self._steps <= _BOLD_STEPS:
            length = min(length, min(1.0, 2 * reach), key=mean_after)
        self._flow.add(change, length)
        held_back = self._on_sites(self._sides * np.minimum((1 - _KEPT) * t + length * dt, 0))
        self._flow.exchange += held_back
        self._slacks = np.maximum(t + length * dt - self._sides * held_back[self._sites], _KEPT * t)
        self._multipliers = np.maximum(z + length * dz, _KEPT * z)

    def _undecided(self) -> int:
        network, sites = self._network, self._sites
        scales, piece = Scales(network, self._flow), network.piece[sites]
        gap = network.pieces.total(self._slacks * self._multipliers, piece)
        early = (gap > _GAP * scales.throughput * scales.pressure)[piece]
        beside = scales.beside_sites
        width = np.minimum(beside, network.law.upper - network.law.lower)
        near = self._slacks < _DECIDED * width[sites]
        idle = self._multipliers * network.ease[sites] < _DECIDED * beside[sites]
        return count(network.comm, early | ~(near | idle))

    def _with_push(self) -> Flow:
        flow, law = self._flow, self._network.law
        excess = self._network.senses.of(flow.pressure) - law.pressure
        return replace(flow, push=excess - law.resistance * flow.exchange)

    def _problem(self, resistance: np.ndarray) -> LinearProblem:
        free = np.ones(len(resistance), bool)
        return LinearProblem(self._network, self._progress.linear, free, resistance)

    def _reach(self, dt: np.ndarray, dz: np.ndarray) -> float:
        """The longest step, up to 2, that keeps all slacks and multipliers positive."""
        shrinking = np.minimum(dt / self._slacks, dz / self._multipliers)
        return 1 / max(0.5, -smallest(self._network.comm, shrinking))

    def _mean(self, products: np.ndarray) -> float:
        return total(self._network.comm, products / self._weights) / self._number

    def _on_sites(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._sites, values, len(self._guess))
