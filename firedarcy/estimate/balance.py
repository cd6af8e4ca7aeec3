"""The minimum of ½ x·A x - F·x + Σ j(s + S x), from which both reconstructions come.

At the minimum the rates F - A x that reach each unknown balance those that the laws draw from it.
A law with little or no resistance gets some more, which acts on the change of its rate: this is the
augmented Lagrangian method. The energy then has a continuous gradient, so Newton's method with an
exact line search converges from any start, and every rate keeps its bounds on the way.
"""

import math
from dataclasses import dataclass

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from scipy.optimize import brentq

from firedarcy.estimate.lumping import LumpedLaws
from firedarcy.estimate.unknowns import Entries, first_numbers
from firedarcy.mesh import Geometry
from firedarcy.solvers.linear import PREFIX, default_parameters
from firedarcy.support.parallel import anywhere, count, total

# No law conducts more than this many times as well as the rock beside it. A larger number needs
# fewer updates of the rates, but more Newton steps, which end at the first law that they switch.
_STIFFEST = 5
# Added to the diagonal, in proportion, so that a piece without a free law has a Newton step.
_GROUNDING = 1e-13
_STEPS = 60
_FEW = 8  # laws that may switch before a new factorisation; each costs one more iteration
_CONSERVATION = 1e-13  # of the sum of the sizes of all rates, where rounding is near
_DIRECT_LIMIT = {2: 20_000, 3: 5_000}  # unknowns up to which a rough minimum is found by Cholesky
_PRECISE_DIRECT_LIMIT = {2: 2_000_000, 3: 100_000}  # and a precise one, which takes many solves
_LAST_RESORT = {2: 5_000_000, 3: 500_000}  # and any, once multigrid has failed on slivers


@dataclass(frozen=True, eq=False)
class Minimum:
    """An approximate minimum.

    Attributes:
        change: x, on the owned unknowns.
        supply: F - A x, cell by cell.
        rates: Those of the laws, within their bounds.
        stiff: Which laws are off their bounds and had resistance added.
        imbalance: The sum over all unknowns of the size of the rate that is lost there.
    """

    change: np.ndarray
    supply: np.ndarray
    rates: np.ndarray
    stiff: np.ndarray
    imbalance: float


class Balance:
    """The matrix A, given cell by cell, with the laws. Methods are collective.

    Attributes:
        diagonal: That of A, on the owned unknowns.
    """

    def __init__(
        self,
        geometry: Geometry,
        unknowns: Entries,
        matrices: np.ndarray,
        laws: LumpedLaws,
        precise: bool,
    ) -> None:
        self._comm, self._unknowns, self._matrices = geometry.comm, unknowns, matrices
        self._laws = laws
        self.diagonal = unknowns.sum(np.einsum("cii->ci", matrices))
        self.diagonal += laws.draw(laws.screen_conductances(), power=2)
        self._rock = laws.sense(1 / self.diagonal, power=2)
        self._added = np.maximum(self._rock / _STIFFEST - laws.resistance, 0)
        self._conductance = 1 / (laws.resistance + self._added)
        self._ties: np.ndarray | None = None

        own = first_numbers(self._comm, np.ones(unknowns.owned, int))
        blocks = [unknowns.numbers, own[:, None], *(columns for columns, _ in laws.stencils)]
        rows = [np.repeat(block, block.shape[1], axis=1).ravel() for block in blocks]
        columns = [np.tile(block, block.shape[1]).ravel() for block in blocks]
        size = (unknowns.owned, None)
        self._matrix = PETSc.Mat().create(self._comm)
        self._matrix.setSizes((size, size))
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(
            *(np.concatenate(part, dtype=PETSc.IntType) for part in (rows, columns))
        )
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        limit = (_PRECISE_DIRECT_LIMIT if precise else _DIRECT_LIMIT)[geometry.dimension]
        self._geometry, self._direct = geometry, self._matrix.size[0] <= limit
        self._may_factorise = self._matrix.size[0] <= _LAST_RESORT[geometry.dimension]
        self._ksp = _linear_solver(geometry, self._direct)
        self._factored: np.ndarray | None = None  # the ties that the preconditioner has

    def close(self) -> None:
        """Free the matrix and its factors now."""
        self._ksp.destroy()
        self._matrix.destroy()

    @PETSc.Log.EventDecorator("firedarcy minimise gap")
    def minimise(
        self,
        supply: np.ndarray,
        excess: np.ndarray,
        rates: np.ndarray,
        tolerance: float,
        conserve: bool = False,
    ) -> Minimum:
        """Start from x = 0, where the cells supply F and the laws sense s.

        Args:
            rates: A guess of the laws' rates.
            tolerance: The gain of energy that is not worth another step.
            conserve: Whether to go on until the rates balance to rounding.
        """
        comm, laws, unknowns = self._comm, self._laws, self._unknowns
        change, supply = np.zeros(unknowns.owned), supply.copy()
        # Rates are corrected, not recomputed: in very permeable rock they are below the rounding
        # of the pressure. This is each law's rate before it is clipped.
        wanted = (excess + self._added * rates) * self._conductance
        centre, settled, before = rates, False, math.inf
        for steps in range(_STEPS + 1):
            rates = wanted.clip(laws.lower, laws.upper)
            update = settled and steps < _STEPS // 2
            if update and total(comm, self._added * (rates - centre) ** 2) > tolerance:
                wanted += self._added * self._conductance * (rates - centre)
                centre, rates, settled = rates, wanted.clip(laws.lower, laws.upper), False
            free = (laws.lower <= wanted) & (wanted <= laws.upper) & (laws.lower < laws.upper)
            residual = unknowns.sum(supply) - laws.draw(rates)
            imbalance = total(comm, np.abs(residual))
            balanced = imbalance <= _CONSERVATION * total(comm, np.abs(supply))
            if steps == _STEPS or (
                settled and (not conserve or balanced or imbalance > before / 2)
            ):
                break
            step = self._newton_step(free, residual, 0 if settled or conserve else tolerance)
            local = unknowns.take(step)
            local -= local[:, :1].copy()
            pushed = np.einsum("cij,cj->ci", self._matrices, local)
            pushed[:, 0] = -pushed[:, 1:].sum(axis=1)
            gain, sensed = total(comm, residual * step), laws.sense(step)
            if not gain > 0:
                break
            length, switched = self._line_search(gain, total(comm, pushed * local), wanted, sensed)
            change += length * step
            supply -= length * pushed
            wanted += length * self._conductance * sensed
            before = imbalance if settled and not switched else math.inf
            settled = gain <= tolerance or not switched
        return Minimum(change, supply, rates, free & (self._added > 0), imbalance)

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call for the Newton matrix, in which a well would make a dense block."""
        assert self._ties is not None
        laws, values = self._laws, vector.array_r
        inside = np.einsum("cij,cj->ci", self._matrices, self._unknowns.take(values))
        outside = laws.draw(self._ties * laws.sense(values)) + _GROUNDING * self.diagonal * values
        result.array[:] = self._unknowns.sum(inside) + outside

    def _newton_step(self, free: np.ndarray, residual: np.ndarray, tolerance: float) -> np.ndarray:
        laws, ties = self._laws, free * self._conductance
        if self._ties is None or anywhere(self._comm, ties != self._ties):
            self._ties = ties
            # The preconditioner ties a well to one of its unknowns.
            parts = laws.split(np.where(laws.pooled, np.minimum(ties, 1 / self._rock), ties))
            entries = [self._matrices, _GROUNDING * self.diagonal]
            for part, (_, weights) in zip(parts, laws.stencils, strict=True):
                entries.append(np.multiply.outer(part, np.outer(weights, weights)))
            self._matrix.setValuesCOO(np.concatenate([block.ravel() for block in entries]))
        operator = self._matrix
        if laws.has_pools:
            operator = PETSc.Mat().createPython(self._matrix.sizes, self, self._comm)
        kept = self._factored is not None and count(self._comm, ties != self._factored) <= _FEW
        self._factored = self._factored if kept else ties
        self._ksp.getPC().setReusePreconditioner(kept)
        self._ksp.setOperators(operator, self._matrix)
        self._ksp.setTolerances(rtol=1e-7, atol=math.sqrt(tolerance))
        step, right_side = self._matrix.createVecs()
        right_side.array[:] = residual
        self._ksp.solve(right_side, step)
        if not self._direct and self._ksp.getConvergedReason() < 0 and self._may_factorise:
            self._ksp.destroy()
            self._ksp, self._direct = _linear_solver(self._geometry, direct=True), True
            return self._newton_step(free, residual, tolerance)
        return step.array_r.copy()

    def _line_search(
        self, gain: float, curvature: float, wanted: np.ndarray, sensed: np.ndarray
    ) -> tuple[float, bool]:
        """The best length of a step, up to 1, and whether the whole step switches a law."""
        lower, upper, move = self._laws.lower, self._laws.upper, self._conductance * sensed
        start, end = wanted.clip(lower, upper), (wanted + move).clip(lower, upper)
        free = (start == wanted) & (end == wanted + move)
        bent = ~free & (start != end)
        if not anywhere(self._comm, bent):
            return 1.0, False
        curvature += total(self._comm, (sensed * move)[free])
        lower, upper, wanted, move, sensed, start = (
            values[bent] for values in (lower, upper, wanted, move, sensed, start)
        )

        def slope(length: float) -> float:
            drawn = (wanted + length * move).clip(lower, upper) - start
            return length * curvature + total(self._comm, sensed * drawn) - gain

        if slope(1) <= 0:
            return 1.0, True
        return brentq(slope, 0, 1, xtol=1e-300, rtol=1e-10, maxiter=200, disp=False), True


def _linear_solver(geometry: Geometry, direct: bool) -> PETSc.KSP:
    """Conjugate gradients with the preconditioners of the flow solver."""
    defaults = default_parameters(geometry, {PREFIX + "pc_type": "cholesky" if direct else "hypre"})
    parameters = {key.removeprefix(PREFIX): value for key, value in defaults.items()}
    parameters |= {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 300}
    options = petsctools.OptionsManager(parameters, "firedarcy_estimate_")
    ksp = PETSc.KSP().create(geometry.comm)
    options.set_from_options(ksp)
    return ksp
