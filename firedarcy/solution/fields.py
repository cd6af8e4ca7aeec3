"""What a solve returns."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from firedarcy.duality import terms
from firedarcy.mesh.names import Key
from firedarcy.mesh.points import values_at
from firedarcy.model import ProblemData
from firedarcy.model.law import Law
from firedarcy.solution.budget import Budget, budget_of
from firedarcy.solution.volumes import accumulated
from firedarcy.solution.water import water_table_at
from firedarcy.support.errors import InvalidProblemError, require_instance
from firedarcy.support.parallel import total
from firedarcy.support.tolerances import ADMISSIBILITY_TOLERANCE


@dataclass(frozen=True)
class NewtonStep:
    """One Newton step.

    Attributes:
        method: ``"vinewtonrsls"``, ``"active_set"`` or ``"interior_point"``. The last only guesses
            which sites are on a bound, and counts those whose guess changed as wrong.
        on_lower: The number of sites that the step held on their lower bound.
        on_upper: The number that it held on their upper bound.
        wrong: The number that broke their law after the step.
        gap: The discrete gap after the step. It is infinite while the iterate is not admissible:
            if it breaks a bound, or if the linear solve was cut short because sites had to move.
        linear_iterations: The number of multigrid cycles or triangular solves.
    """

    method: str
    on_lower: int
    on_upper: int
    wrong: int
    gap: float
    linear_iterations: int


@dataclass(frozen=True, eq=False)
class SiteValues:
    """The rate and the state of each of a problem's sites, and the pressure of each well."""

    rates: np.ndarray
    state: np.ndarray
    well_pressures: np.ndarray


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
            the values at the facet midpoints. With interfaces, each cell has its own.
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
    _sites: SiteValues | None = None  # if there are any but the boundary's facets
    _volumes: Budget | None = None  # after a time step

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh."""
        return self._data.geometry.mesh

    @property
    def time(self) -> float:
        """The end of its time step; 0 for a steady solution."""
        return self._data.interval[1] if self._data.interval else 0.0

    @property
    def iterations(self) -> int:
        """The number of Newton steps."""
        return len(self.history)

    @cached_property
    def primal_energy(self) -> float:
        """The discrete primal energy I of ``pressure``."""
        values, wells = (
            self._data.geometry.facet_values(self.pressure),
            self._site_values.well_pressures,
        )
        return terms.primal_energy(
            self._data, self._data.sites.node_values(values, wells), ADMISSIBILITY_TOLERANCE
        )

    @cached_property
    def dual_energy(self) -> float:
        """The discrete dual energy D of ``velocity``. By strong duality it equals the primal."""
        rates = self._data.geometry.cell_rates(self.velocity)
        return terms.dual_energy(
            self._data, rates, self._site_values.rates, ADMISSIBILITY_TOLERANCE
        )

    @cached_property
    def boundary_flux(self) -> fd.Function:
        """u·n on each boundary facet, as an ``HDiv Trace`` field. It is within the bounds."""
        data, geometry, values = self._data, self._data.geometry, self._site_values
        flux = np.zeros(geometry.nodes.size)
        flux[geometry.boundary.facets] = self._first_flux()
        for term, rows in zip(data.terms, data.sites.of_terms, strict=True):
            if term.place == "boundary":
                added = _flux(term.law, values.rates[rows] / term.measure, values.state[rows])
                flux[geometry.cell_facets[term.cells, term.slots]] += added
        return geometry.boundary_function(flux[geometry.boundary.facets], "boundary flux")

    @cached_property
    def saturated_fraction(self) -> fd.Function:
        """The share of each cell's height that is below the water table, in DG0. Dry is zero."""
        geometry, layer = self._data.geometry, self._data.water_table
        heads = geometry.facet_values(self.pressure)
        values = layer.fractions(heads) if layer else np.ones(len(heads))
        return geometry.cell_function(values, "saturated fraction")

    @cached_property
    def lower_multiplier(self) -> fd.Function:
        """The paper's λᵃ ≤ 0 on each boundary facet: λᵃ - λᵇ = p - p_ext - r u·n."""
        return self._multiplier(-1, "lower multiplier")

    @cached_property
    def upper_multiplier(self) -> fd.Function:
        """The paper's λᵇ ≤ 0 on each boundary facet. It is zero off the upper bound."""
        return self._multiplier(1, "upper multiplier")

    def flow_rate(self, key: Key) -> float:
        """The net rate of a boundary, an exchange, an interface or a well, or of a tuple of them.

        It is positive where water leaves the domain, and in an interface's positive direction.
        """
        return total(self.mesh.comm, self._site_values.rates[self._data.sites_of(key)])

    def pressure_at(self, points: ArrayLike) -> np.ndarray:
        """The value of ``pressure`` at a point, or at each of an array of points.

        A point that several cells share, as on an interface, gets the mean of their values. A point
        outside the mesh is refused. Under MPI, give every rank the same points. In dry ground the
        value is only the level of that ground: :meth:`water_table_at` says where the water is.
        """
        geometry = self._data.geometry
        return values_at(geometry, geometry.facet_values(self.pressure), points)

    def water_table_at(self, points: ArrayLike) -> np.ndarray:
        """The elevation of the water table at a place in plan, or at each of an array of places.

        A place is (x, y), or in a section x alone. The result is NaN where all the ground is dry,
        the head where it is confined, and the uppermost water table where water is perched.
        """
        if self._data.water_table is None:
            raise InvalidProblemError(
                "This aquifer is confined, and has no water table. Use pressure_at for its heads, "
                "or give the problem a water_table=."
            )
        return water_table_at(self._data, self._data.geometry.facet_values(self.pressure), points)

    def budget(self) -> Budget:
        """The inflow, outflow and capacity under each name, the sources, and the imbalance."""
        values = self._site_values
        return budget_of(self._data, values.rates, values.state, values.well_pressures)

    def cumulative_budget(self) -> Budget:
        """The budget of a run since time zero, with volumes in place of rates.

        A well's volume is net. Its pressure, and what is on a bound, are those of the last step.
        """
        return self._volumes or accumulated(None, self.budget(), 0.0)

    def __repr__(self) -> str:
        return f"<DarcySolution by {self.method} in {self.iterations} steps>"

    @cached_property
    def _site_values(self) -> SiteValues:
        if self._sites is not None:
            return self._sites
        geometry, law = self._data.geometry, self._data.sites.law
        rates = geometry.boundary_values(self.velocity) * geometry.on_boundary(
            geometry.rate_weights
        )
        state = geometry.boundary_values(self.boundary_state).astype(np.int8)
        return SiteValues(_flux(law, rates, state), state, np.zeros(0))

    def _first_flux(self) -> np.ndarray:
        """The flux of each boundary facet's law, or of the first of a list."""
        data, values = self._data, self._site_values
        rows, areas = data.sites.boundary, data.geometry.boundary.areas
        return _flux(data.law, values.rates[rows] / areas, values.state[rows])

    def _multiplier(self, side: int, name: str) -> fd.Function:
        geometry, law = self._data.geometry, self._data.law
        drop = law.resistance * self._first_flux()
        push = geometry.boundary_values(self.pressure) - law.pressure - drop
        held = (geometry.boundary_values(self.boundary_state) == side) | law.fixed
        return geometry.boundary_function(np.where(held, np.minimum(-side * push, 0), 0), name)


def _flux(law: Law, flux: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The flux without the rounding that takes it past a bound, or off one."""
    return np.select([state < 0, state > 0], [law.lower, law.upper], law.clip(flux))


def data_of(solution: DarcySolution) -> ProblemData:
    """The data that a solution was solved with. Anything but a solution is refused."""
    require_instance(solution, DarcySolution, "solution")
    return solution._data
