"""One Newton step, as a symmetric positive definite problem for the pressures on the facets.

Given the facet pressures λ, Darcy's law and the mass balance give each cell's outward rates F. What
is left is that F agree across each interior facet, and the boundary conditions: a facet on a bound
has that rate (Neumann), and a free one has λ = p_ext + r u·n (Dirichlet or Robin). That is the
Crouzeix-Raviart problem for λ.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.duality.terms import ROUNDING
from firedarcy.solvers.iterates import PRESSURE_TOLERANCE, RATE_TOLERANCE, Iterate, next_state
from firedarcy.solvers.linear import LinearSolver
from firedarcy.solvers.scaled import FREE, ScaledProblem, Scales
from firedarcy.support.parallel import anywhere

_PASSES = 12  # of iterative refinement, before the preconditioner is given up


@PETSc.Log.EventDecorator("firedarcy Newton step")
def hybrid_step(
    problem: ScaledProblem,
    linear: LinearSolver,
    state: np.ndarray,
    guess: np.ndarray,
    forcing: float,
) -> Iterate:
    """Solve the linear problem of ``state``, from a guess of the facet pressures.

    CG stops short once it has cut the residual by ``forcing`` and shows that facets must change
    their state. Otherwise it goes on, so the step that finds the right state is exact.
    """
    before = linear.iterations
    while True:
        step = _Step(problem, state, guess, forcing)
        for number in range(_PASSES):
            errors = step.errors()
            if step.cut_short or errors.max() <= 1:
                return step.iterate(linear.iterations - before)
            linear.prepare(problem.stiffness, step.coupling)
            step.correct(linear, errors, afresh=number == 0)
        linear.escalate(
            f"{_PASSES} refinements left the residual {errors.max():.1e} times too large"
        )


class _Step:
    """The facet pressures and cell rates of a step, while they are being corrected."""

    def __init__(
        self, problem: ScaledProblem, state: np.ndarray, guess: np.ndarray, forcing: float
    ) -> None:
        law, geometry = problem.law, problem.geometry
        self._problem, self._state, self._forcing = problem, state, forcing
        self._facets = geometry.boundary.facets
        self._piece = problem.pieces.of_facets[: geometry.owned_facets]
        self._free = state == FREE
        # A resistance below the rounding of the cell's own is none.
        self._pinned = self._free & (law.resistance * problem.conductance < 1e-17)
        self._leakance = np.zeros(len(state))
        np.divide(1, law.resistance, out=self._leakance, where=self._free & ~self._pinned)
        self.coupling = np.where(self._pinned, np.inf, self._leakance)
        self.cut_short = False

        pressure = guess.copy()
        tight = self.coupling > 1e3 * problem.conductance
        pressure[self._facets[tight]] = law.pressure[tight]
        self._start_from(geometry.with_ghosts(pressure))

    def errors(self) -> np.ndarray:
        """The size of the residual on each piece, in units of its tolerance."""
        problem, geometry = self._problem, self._problem.geometry
        self._scales = problem.scales(self._pressure, self._rates, self._outflow())
        self._stop_pieces_at_rest()
        self._residual = geometry.facet_sum(self._rates)[: geometry.owned_facets]
        self._residual[self._facets] -= self._demand
        self._residual[self._facets[self._pinned]] = 0
        return self._measure(self._residual, self._scales)

    def correct(self, linear: LinearSolver, errors: np.ndarray, afresh: bool) -> None:
        """Solve for the residual on the pieces whose ``errors`` exceed 1.

        The guess may have driven rates far above the true ones, and their rounding would stay. So
        the first pass may take the rates ``afresh`` from the pressures. Later passes add to them,
        which keeps differences of pressure that the pressures themselves cannot hold.
        """
        problem = self._problem
        residual = self._residual * problem.pieces.spread(errors > 1, self._piece)
        self._next_measure = max(5 / errors.max(), 1e-4)  # not worth its cost before
        change = linear.solve(residual, self._enough)
        change[self._facets[self._pinned]] = 0
        change = problem.geometry.with_ghosts(change)
        rates = problem.stiffness.rates(change)
        if afresh and not self.cut_short and self._swamps(rates, change):
            self._start_from(self._pressure + change)
            return
        self._pressure += change
        self._rates += rates
        problem.balanced(self._rates)
        self._demand += self._leakance * change[self._facets]

    def iterate(self, linear_iterations: int) -> Iterate:
        """The result."""
        return Iterate(
            self._state,
            self._pressure,
            self._rates,
            self._outflow(),
            self._scales,
            not self.cut_short,
            linear_iterations,
        )

    def _start_from(self, pressure: np.ndarray) -> None:
        problem = self._problem
        self._pressure, self._rates = pressure, problem.rates(pressure)
        excess = pressure[self._facets] - problem.law.pressure
        self._demand = problem.held_rates(self._state) + self._leakance * excess

    def _outflow(self, change: np.ndarray | None = None) -> np.ndarray:
        """The boundary rates, as they are or as a change of the pressures would make them."""
        geometry = self._problem.geometry
        outflow = geometry.on_boundary(self._rates)
        if change is not None:
            rates = self._problem.stiffness.cell_rates(change, geometry.boundary.cells)
            outflow += rates[np.arange(len(outflow)), geometry.boundary.slots]
        return np.where(self._free, outflow, self._demand)

    def _swamps(self, rates: np.ndarray, change: np.ndarray) -> bool:
        """Whether the rounding of these added rates would show in the result."""
        problem, pieces = self._problem, self._problem.pieces
        peak = pieces.largest(np.maximum(rates.max(axis=1), -rates.min(axis=1)), pieces.of_cells)
        return bool((peak > 100 * problem.throughput(self._outflow(change))).any())

    def _measure(self, residual: np.ndarray, scales: Scales) -> np.ndarray:
        """The worst of: the residual's norms, its sum, and the pressure error that it implies."""
        problem, pieces = self._problem, self._problem.pieces
        norm = np.sqrt(pieces.total(residual * residual, self._piece))
        rate = np.maximum(norm, np.abs(pieces.total(residual, self._piece)))
        local = np.abs(residual)
        # The error estimate's guarantee needs the sum of the sizes, which binds on large meshes.
        rate = np.maximum(rate, pieces.total(local, self._piece) / 1000)
        local /= problem.stiffness.conductance[: len(residual)]
        pressure = pieces.largest(local, self._piece)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.maximum(
                rate / (RATE_TOLERANCE * scales.throughput),
                pressure / (PRESSURE_TOLERANCE * scales.pressure),
            )
        return np.where(rate == 0, 0, np.where(np.isnan(errors), np.inf, errors))

    def _enough(self, reduction: float, residual: np.ndarray, owned_change: np.ndarray) -> bool:
        """CG's stopping test."""
        problem, geometry = self._problem, self._problem.geometry
        if reduction < 1e-14:
            return True
        may_stop_short = reduction <= self._forcing and self._forcing > 1e-8
        may_be_done = reduction <= self._next_measure
        if not (may_stop_short or may_be_done):
            return False
        change = geometry.with_ghosts(owned_change)
        change[self._facets[self._pinned]] = 0
        outflow = self._outflow(change)
        pressure = self._pressure[self._facets] + change[self._facets]
        throughput = problem.throughput(outflow)
        if problem.data.body_force is not None:
            throughput = np.where(throughput > 0, throughput, self._scales.throughput)
        size = problem.pieces.largest(np.abs(pressure), problem.pieces.of_boundary)
        scales = Scales(throughput, np.maximum(self._scales.pressure, size))
        if may_be_done:
            error = self._measure(residual, scales).max()
            if error <= 0.7:
                return True
            self._next_measure = reduction * max(5 / error, 1e-4)
        if may_stop_short:
            state = next_state(problem, self._state, outflow, pressure, scales)
            self.cut_short = (
                anywhere(geometry.comm, state != self._state)
                and not problem.without_free(state).any()
            )
        return self.cut_short

    def _stop_pieces_at_rest(self) -> None:
        """Set to zero the rates of each piece in which they are all rounding of its pressures."""
        problem, pieces, scales = self._problem, self._problem.pieces, self._scales
        held = problem.throughput(problem.held_rates(self._state))
        if (held > 0).all():
            return
        noise = ROUNDING * (np.abs(problem.reference) + scales.pressure)
        drop = (np.abs(self._rates) / problem.stiffness.cell_conductance).max(axis=1)
        excess = np.abs(self._pressure[self._facets] - problem.law.pressure) * self._free
        at_rest = (
            (held == 0)
            & (pieces.largest(drop, pieces.of_cells) <= noise)
            & (pieces.largest(excess, pieces.of_boundary) <= noise)
        )
        self._rates[at_rest[pieces.of_cells]] = 0
        self._demand[at_rest[pieces.of_boundary]] = 0
        scales.throughput[at_rest] = 0
