"""The dual problem in UFL on RT0 × DG0, with the flux bounds as bounds on its coefficients."""

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from ufl import Form

from firedarcy.solvers.iterates import PRESSURE_TOLERANCE, RATE_TOLERANCE, Iterate
from firedarcy.solvers.scaled import FREE, LOWER, UPPER, ScaledProblem
from firedarcy.support.parallel import count, total


def dual_residual(
    unknown: fd.Function,
    resistivity: fd.Function,
    source: fd.Function,
    body_force: fd.Function,
    outside_pressure: fd.Function,
    resistance: fd.Function,
) -> Form:
    """The optimality conditions of the dual problem, but for its bounds."""
    mesh = source.function_space().mesh()
    (u, p), (v, q) = fd.split(unknown), fd.TestFunctions(unknown.function_space())
    n = fd.FacetNormal(mesh)
    darcy = fd.dot(resistivity * u - body_force, v) - p * fd.div(v)
    balance = (source - fd.div(u)) * q
    boundary = (outside_pressure + resistance * fd.dot(u, n)) * fd.dot(v, n)
    # The one-point rule is the paper's projection of u and v to their cell means.
    return (darcy + balance) * fd.dx(degree=0) + boundary * fd.ds(degree=0)


class MixedProblem:
    """The form, and the passage between its coefficient vectors and the solvers' arrays.

    A vector lists a rank's RT0 coefficients and then its cell pressures. Those are multiplied by a
    typical conductance, so that the Jacobian's blocks have one size in any units.
    """

    def __init__(self, problem: ScaledProblem) -> None:
        self._geometry = geometry = problem.geometry
        self._unknown = fd.Function(geometry.flux_space * geometry.cell_space)
        self._residual = fd.Cofunction(self._unknown.function_space().dual())
        shapes = problem.data.conductivity.shape[1:], (), (geometry.dimension,)
        self._cell_data = [geometry.zero_cell_function(shape) for shape in shapes]
        self._boundary_data = [fd.Function(geometry.trace_space) for _ in range(2)]
        self._form = dual_residual(self._unknown, *self._cell_data, *self._boundary_data)
        self._assembler = get_assembler(self._form)  # assemble() would analyse the form each time
        self._weights = geometry.on_boundary(geometry.rate_weights)
        self.boundary_rows = geometry.boundary.facets

    def create_vector(self) -> PETSc.Vec:
        """A vector of coefficients."""
        size = self._geometry.owned_facets + len(self._geometry.volumes)
        return PETSc.Vec().createMPI((size, None), comm=self._geometry.comm)

    def load(self, problem: ScaledProblem) -> None:
        """Put a problem's data into the form."""
        self._problem, data, law = problem, problem.data, problem.law
        comm, areas = self._geometry.comm, self._geometry.boundary.areas
        logarithms = np.log(problem.conductance)
        self._scale = scale = np.exp(total(comm, logarithms) / count(comm, areas > 0))
        resistivity, source, force = self._cell_data
        resistivity.dat.data_wo[:] = scale * data.resistivity
        source.dat.data_wo[:] = data.source
        if data.body_force is not None:
            force.dat.data_wo[:] = scale * data.body_force
        boundary_values = (scale * law.pressure, scale * law.resistance * areas)
        for field, values in zip(self._boundary_data, boundary_values, strict=True):
            field.dat.data[self.boundary_rows] = values
        self.bounds = np.sort([law.lower / self._weights, law.upper / self._weights], axis=0)

    @PETSc.Log.EventDecorator("firedarcy residual")
    def residual(self, coefficients: np.ndarray, result: np.ndarray) -> None:
        """Assemble the form."""
        split = self._geometry.owned_facets
        self._unknown.dat[0].data_wo[:] = coefficients[:split]
        self._unknown.dat[1].data_wo[:] = coefficients[split:]
        self._assembler.assemble(tensor=self._residual)
        result[:split], result[split:] = self._residual.dat.data_ro

    def jacobian(self) -> PETSc.Mat:
        """The saddle-point matrix, which does not depend on the unknown."""
        return fd.assemble(fd.derivative(self._form, self._unknown), mat_type="aij").petscmat

    def side(self, state: np.ndarray) -> np.ndarray:
        """-1 or +1 where a boundary coefficient is on its lower or upper bound in ``state``."""
        return state * np.sign(self._weights)

    def state(self, coefficients: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The state of the boundary facets, given which coefficients a step does not move."""
        values, held = coefficients[self.boundary_rows], held[self.boundary_rows]
        side = np.select([values <= self.bounds[0], values >= self.bounds[1]], [LOWER, UPPER])
        return np.where(self._problem.law.fixed, LOWER, self.side(side * held)).astype(np.int8)

    def coefficients(self, iterate: Iterate) -> np.ndarray:
        """The RT0 × DG0 pair of an iterate.

        After a rough step the rates disagree across facets, and mending that disturbs the pressure
        that Darcy's law gives on the boundary. The cell pressures there make up for it, since that
        pressure decides which facets leave their bounds.
        """
        geometry, problem = self._geometry, self._problem
        cells, slots = geometry.boundary.cells, geometry.boundary.slots
        rates = problem.stiffness.matched(iterate.rates)
        rates[cells, slots] = iterate.outflow
        pressure = geometry.gather(iterate.pressure).mean(axis=1)
        open_ = ~problem.law.fixed
        cells, slots = cells[open_], slots[open_]
        disturbance = problem.data.pressure_rise(rates[cells] - iterate.rates[cells], cells)
        pressure[cells] -= disturbance[np.arange(len(cells)), slots]
        velocity = geometry.flux_coefficients(rates)
        return np.concatenate([velocity[: geometry.owned_facets], self._scale * pressure])

    def iterate(self, coefficients: np.ndarray, state: np.ndarray, iterations: int) -> Iterate:
        """The iterate of an RT0 × DG0 pair, with its pressure by the inverse Marini formula."""
        geometry, problem, pieces = self._geometry, self._problem, self._problem.pieces
        rates = geometry.gather(geometry.with_ghosts(coefficients)) * geometry.rate_weights
        cell_pressure = coefficients[geometry.owned_facets :] / self._scale
        pressures = problem.data.marini_pressures(rates, cell_pressure)
        pressure, outflow = problem.stiffness.average(pressures), geometry.on_boundary(rates)
        required = (problem.law.pressure + problem.law.resistance * outflow)[state == FREE]
        pressure[self.boundary_rows[state == FREE]] = required
        pressure = geometry.with_ghosts(pressure)
        scales = problem.scales(pressure, rates, outflow)

        jump = np.abs(pressures - geometry.gather(pressure)).max(axis=1)
        leak = np.abs(rates.sum(axis=1) - problem.source_rates)
        continuous = pieces.largest(jump, pieces.of_cells) <= PRESSURE_TOLERANCE * scales.pressure
        balanced = pieces.largest(leak, pieces.of_cells) <= RATE_TOLERANCE * scales.throughput
        exact = bool((continuous & balanced).all())
        return Iterate(state, pressure, rates, outflow, scales, exact, iterations)
