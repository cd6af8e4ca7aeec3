"""What a solve returns."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from firedarcy.duality import terms
from firedarcy.mesh.names import Key, boundary_mask
from firedarcy.model import ProblemData
from firedarcy.solution.budget import Budget, budget_of
from firedarcy.support.errors import require_instance
from firedarcy.support.parallel import total


@dataclass(frozen=True)
class NewtonStep:
    """One Newton step.

    Attributes:
        method: ``"vinewtonrsls"`` or ``"active_set"``.
        on_lower: The number of facets that the step held on their lower bound.
        on_upper: The number that it held on their upper bound.
        wrong: The number that broke the boundary law after the step.
        gap: The discrete gap after the step. It is infinite while the iterate is not admissible:
            if it breaks a bound, or if the linear solve was cut short because facets had to move.
        linear_iterations: The number of multigrid cycles or triangular solves.
    """

    method: str
    on_lower: int
    on_upper: int
    wrong: int
    gap: float
    linear_iterations: int


@dataclass(frozen=True, eq=False, repr=False)
class DarcySolution:
    """The discrete solution, with its own fields and its own copy of the data.

    Where the pressure is free by a constant, because a piece of the mesh is closed or has every
    facet on a bound, it has the admissible constant whose mean over the piece is nearest to zero.
    Under MPI, every rank must ask for a derived quantity together.

    Attributes:
        velocity: The Darcy velocity u, in RT0.
        cell_pressure: The mean pressure of each cell, in DG0.
        pressure: The Crouzeix-Raviart pressure of the inverse Marini formula. Its coefficients are
            the values at the facet midpoints.
        boundary_state: An ``HDiv Trace`` field: -1 on a facet at its lower bound, +1 at its upper
            bound, and 0 on a free facet, one with a fixed flux, or an interior one.
        method: The method that finished the solve.
        history: Its steps, after those of the method that it took over from.
    """

    _data: ProblemData
    velocity: fd.Function
    cell_pressure: fd.Function
    pressure: fd.Function
    boundary_state: fd.Function
    method: str
    history: tuple[NewtonStep, ...]

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh."""
        return self._data.geometry.mesh

    @property
    def iterations(self) -> int:
        """The number of Newton steps."""
        return len(self.history)

    @cached_property
    def primal_energy(self) -> float:
        """The discrete primal energy I of ``pressure``."""
        pressures = self._data.geometry.facet_values(self.pressure)
        return terms.primal_energy(self._data, pressures, terms.ADMISSIBILITY_TOLERANCE)

    @cached_property
    def dual_energy(self) -> float:
        """The discrete dual energy D of ``velocity``. By strong duality it equals the primal."""
        rates = self._data.geometry.cell_rates(self.velocity)
        return terms.dual_energy(self._data, rates, terms.ADMISSIBILITY_TOLERANCE)

    @cached_property
    def boundary_flux(self) -> fd.Function:
        """u·n on each boundary facet, as an ``HDiv Trace`` field. It is within the bounds."""
        geometry, law = self._data.geometry, self._data.law
        flux = law.clip(self._rates() / geometry.boundary.areas)  # undoes the division's rounding
        state = geometry.boundary_values(self.boundary_state)
        flux = np.select([state < 0, state > 0], [law.lower, law.upper], flux)
        return geometry.boundary_function(flux, "boundary flux")

    @cached_property
    def lower_multiplier(self) -> fd.Function:
        """The paper's λᵃ ≤ 0 on each boundary facet: λᵃ - λᵇ = p - p_ext - r u·n."""
        return self._multiplier(-1, "lower multiplier")

    @cached_property
    def upper_multiplier(self) -> fd.Function:
        """The paper's λᵇ ≤ 0 on each boundary facet. It is zero off the upper bound."""
        return self._multiplier(1, "upper multiplier")

    def flow_rate(self, key: Key) -> float:
        """The net outward rate through the boundary with this marker, name or tuple of them."""
        return total(self.mesh.comm, self._rates()[boundary_mask(self.mesh, key)])

    def budget(self) -> Budget:
        """The inflow, outflow and capacity of each boundary, the sources, and the imbalance."""
        state = self._data.geometry.boundary_values(self.boundary_state)
        return budget_of(self._data, self._rates(), state)

    def __repr__(self) -> str:
        return f"<DarcySolution by {self.method} in {self.iterations} steps>"

    def _rates(self) -> np.ndarray:
        geometry = self._data.geometry
        return geometry.boundary_values(self.velocity) * geometry.on_boundary(geometry.rate_weights)

    def _multiplier(self, side: int, name: str) -> fd.Function:
        geometry, law = self._data.geometry, self._data.law
        drop = law.resistance * geometry.boundary_values(self.boundary_flux)
        push = geometry.boundary_values(self.pressure) - law.pressure - drop
        held = (geometry.boundary_values(self.boundary_state) == side) | law.fixed
        return geometry.boundary_function(np.where(held, np.minimum(-side * push, 0), 0), name)


def data_of(solution: DarcySolution) -> ProblemData:
    """The data that a solution was solved with. Anything but a solution is refused."""
    require_instance(solution, DarcySolution, "solution")
    return solution._data
