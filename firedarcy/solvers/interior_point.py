"""Mehrotra's predictor-corrector method on the bounds, as a source of guesses for active sets.

Each finite bound has a slack t > 0 and a multiplier z > 0, and a site's push is z_upper - z_lower.
Newton's method for t z = μ w is the linear problem with every site free and the resistance
r + Σ z / t. The weight w is the site's own scale, so clay settles as soon as gravel.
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
_TO_THE_BOUND = 0.995  # the share of the way to the nearest bound that a step may go
_ROOM = 10  # the first slacks and multipliers, over the sizes of the first flow
_SETTLED, _DEEP = 1e-3, 1e-12  # falls of μ: after which a steady guess is tried, and any guess
_LEAST_RESISTANCE = 1e-10  # of a bounded site, beside the cells'; two at one node must not clash


class InteriorPoint:
    """An iterate strictly inside the bounds. Arrays of bounds list the lower and then the upper."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._network = progress, progress.network
        network, law = self._network, self._network.law
        lower, upper = (
            np.flatnonzero(np.isfinite(law.lower)),
            np.flatnonzero(np.isfinite(law.upper)),
        )
        self._sites = sites = np.concatenate([lower, upper])
        self._sides = np.repeat([-1, 1], [len(lower), len(upper)])
        self._number = count(network.comm, self._sides)

        self._flow = flow = network.flow(
            resting_pressure(network), law.clip(np.zeros(len(law.lower)))
        )
        soft = law.resistance + network.bounded / network.conductance
        flow.add(self._problem(soft).change(flow, _REDUCTION**2))
        scales, pieces = Scales(network, flow), network.pieces
        outside = pieces.largest(np.abs(law.pressure), network.piece)
        excess = np.abs(law.resistance * flow.exchange)
        pressure = (scales.pressure + outside)[network.piece] + excess
        room = _ROOM * np.maximum(
            scales.beside_sites, 1e-3 * pressure * network.tightest[network.piece]
        )
        room = np.minimum(np.where(room > 0, room, network.ease), (law.upper - law.lower) / 2)
        flow.exchange[:] = np.clip(flow.exchange, law.lower + room, law.upper - room)
        bounds = np.concatenate([law.lower[lower], law.upper[upper]])
        self._slacks = np.maximum(self._sides * (bounds - flow.exchange[sites]), room[sites])
        self._weights = (room * _ROOM * np.where(pressure > 0, pressure, 1))[sites]
        self._multipliers = self._weights / self._slacks
        self._guess = np.zeros(len(law.lower), np.int8)

    @PETSc.Log.EventDecorator("firedarcy interior point")
    def improve(self, limit: int) -> tuple[np.ndarray, Flow]:
        """Take steps until the guess of the active set settles, and return it with the flow."""
        first = self._mean(self._slacks * self._multipliers)
        for _ in range(limit):
            guess = self._step()
            changed = count(self._network.comm, guess != self._guess)
            self._guess = guess
            self._progress.log(METHOD, guess, changed)
            fall = self._mean(self._slacks * self._multipliers) / first
            if fall <= (_DEEP if changed else _SETTLED):
                break
        return self._guess, self._with_push()

    def _step(self) -> np.ndarray:
        """Take a step. A site is guessed on a bound if its slack shrinks faster than its z."""
        network, sites, sides = self._network, self._sites, self._sides
        t, z = self._slacks, self._multipliers
        barrier = np.maximum(self._on_sites(z / t), _LEAST_RESISTANCE / network.conductance)
        problem = self._problem(network.law.resistance + barrier * network.bounded)

        flow = self._with_push()
        change = problem.change(flow, _REDUCTION)
        dt = -sides * change.exchange[sites]
        dz = -z * (1 + dt / t)
        guess = np.zeros_like(self._guess)
        order = np.argsort(-dt / t)[-np.count_nonzero(dt / t < -0.5) or len(t) :]
        guess[sites[order]] = sides[order]

        length, mean = self._reach(dt, dz), self._mean(t * z)
        centring = (self._mean((t + length * dt) * (z + length * dz)) / mean) ** 3
        target = centring * mean * self._weights - length * dt * dz
        predicted = Flow(*(getattr(flow, name) + step for name, step in vars(change).items()))
        predicted.push -= self._on_sites(sides * target / t)
        change.add(problem.change(predicted, _REDUCTION))
        dt = -sides * change.exchange[sites]
        dz = (target - z * dt) / t - z

        length = self._reach(dt / _TO_THE_BOUND, dz / _TO_THE_BOUND)
        self._flow.add(change, length)
        self._slacks, self._multipliers = t + length * dt, z + length * dz
        return guess

    def _with_push(self) -> Flow:
        flow, law = self._flow, self._network.law
        excess = self._network.senses.of(flow.pressure) - law.pressure
        return replace(flow, push=excess - law.resistance * flow.exchange)

    def _problem(self, resistance: np.ndarray) -> LinearProblem:
        free = np.ones(len(resistance), bool)
        return LinearProblem(self._network, self._progress.linear, free, resistance)

    def _reach(self, dt: np.ndarray, dz: np.ndarray) -> float:
        """The longest step, up to 1, that keeps all slacks and multipliers positive."""
        shrinking = np.minimum(dt / self._slacks, dz / self._multipliers)
        return 1 / max(1.0, -smallest(self._network.comm, shrinking))

    def _mean(self, products: np.ndarray) -> float:
        return total(self._network.comm, products / self._weights) / self._number

    def _on_sites(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._sites, values, len(self._guess))
