"""The continuous duality theory, for pressures q in H¹ and velocities v in H(div).

The fields are ``Function``s of any degree or UFL expressions, and the data enter as they were
given, not by their means. On the boundary s = q - p_ext, g = v·n, and j(s) is the maximum of
g s - r g²/2 over the bounds. Its kinks are integrated exactly if q is piecewise linear and the data
of the facet are constant, or linear for p_ext. All else is integrated by a quadrature that is exact
for polynomials up to ``degree``.

A velocity is admissible if it has no jump of its normal component, div v = f, and the bounds hold.
A pressure is admissible if it has no jump and s drives no infinite flux. Each may miss by
``tolerance`` times its own size.
"""

import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedarcy.duality.continuous_boundary import linear_mismatch, unbounded_excess
from firedarcy.duality.discrete import Gap
from firedarcy.duality.outside import outside_pressure, pressure_rounding
from firedarcy.duality.terms import ADMISSIBILITY_TOLERANCE, SUM_ROUNDING
from firedarcy.mesh.quadrature import at_nodes, boundary_means
from firedarcy.model import DarcyProblem, read_data
from firedarcy.model.expressions import as_expression, polynomial_degree
from firedarcy.model.law import Datum
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, largest, smallest, total

_DEGREE = 8


def primal_energy(
    problem: DarcyProblem,
    pressure: Datum,
    *,
    degree: int = _DEGREE,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> float:
    """I(q) = ½ ‖K^½ (grad q - b)‖² - (f, q) + ∫ j(s); +inf if q is not admissible."""
    terms = _Terms(problem, degree, tolerance)
    pressure = terms.pressure(pressure)
    inside = terms.dissipation(terms.darcy_velocity(pressure)) - terms.source * pressure
    return terms.integral(inside) + terms.boundary_mismatch(pressure, ufl.zero())


def dual_energy(
    problem: DarcyProblem,
    velocity: Datum,
    *,
    degree: int = _DEGREE,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> float:
    """D(v) = -½ ‖K^-½ v‖² + (b, v) - ∫ p_ext g + r g²/2; -inf if v is not admissible."""
    terms = _Terms(problem, degree, tolerance)
    velocity = terms.velocity(velocity)
    if not terms.admissible(velocity):
        return -math.inf
    flux = terms.flux(velocity)
    work = (terms.law["pressure"] + terms.law["resistance"] * flux / 2) * flux
    inside = fd.dot(terms.body_force, velocity) - terms.dissipation(velocity)
    return terms.integral(inside) - terms.integral(work, fd.ds)


def gap(
    problem: DarcyProblem,
    pressure: Datum,
    velocity: Datum,
    *,
    degree: int = _DEGREE,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> Gap:
    """I(q) - D(v) in its two parts. It equals the sum of the two convexity measures."""
    terms = _Terms(problem, degree, tolerance)
    return terms.gap(terms.pressure(pressure), terms.velocity(velocity))


def primal_convexity(
    problem: DarcyProblem,
    pressure: Datum,
    *,
    exact_pressure: Datum,
    degree: int = _DEGREE,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> float:
    """I(q) - I(p) = ½ ‖K^½ grad (q - p)‖² + ∫ j(s) - g s + r g²/2, with the exact solution's g.

    The exact velocity is -K (grad p - b). Nothing checks that p solves the problem.
    """
    terms = _Terms(problem, degree, tolerance)
    pressure = terms.pressure(pressure)
    exact = terms.darcy_velocity(terms.pressure(exact_pressure, "exact pressure"))
    error = terms.integral(terms.dissipation(terms.darcy_velocity(pressure) - exact))
    return error + terms.boundary_mismatch(pressure, terms.flux(exact))


def dual_convexity(
    problem: DarcyProblem,
    velocity: Datum,
    *,
    exact_pressure: Datum,
    degree: int = _DEGREE,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> float:
    """D(u) - D(v) = ½ ‖K^-½ (v - u)‖² + ∫ j(s) - g s + r g²/2, with the exact solution's s.

    The exact velocity is -K (grad p - b). Nothing checks that p solves the problem.
    """
    terms = _Terms(problem, degree, tolerance)
    return terms.gap(
        terms.pressure(exact_pressure, "exact pressure"), terms.velocity(velocity)
    ).total


class _Terms:
    """A problem's data in UFL, and the integrals that the energies are made of."""

    def __init__(self, problem: DarcyProblem, degree: int, tolerance: float) -> None:
        data = self._data = read_data(problem)
        geometry = self._geometry = data.geometry
        self._mesh, self._comm = geometry.mesh, geometry.comm
        self._degree, self._tolerance = degree, tolerance
        cells, facets = geometry.cell_function, geometry.boundary_function

        self._conductivity = self._exact(
            cells, cells(data.conductivity), "permeability", "viscosity"
        )
        self.source = self._exact(cells, cells(data.source), "source")
        force = np.zeros_like(geometry.centroids) if data.body_force is None else data.body_force
        self.body_force = self._exact(cells, cells(force), "body_force")
        # Compiled kernels assume finite numbers, so flags stand in for infinite bounds.
        self.law = {"pressure": self._exact(facets, outside_pressure(data), "pressure")}
        self._finite = {}
        for name in ("lower", "upper", "resistance"):
            values = getattr(data.law, name)
            self._finite[name] = facets(np.isfinite(values)) > 0.5
            self.law[name] = self._exact(
                facets, facets(np.nan_to_num(values, posinf=0, neginf=0)), name
            )

    def pressure(self, value: Datum, name: str = "pressure") -> Expr:
        """The value as an expression, after checking that it is continuous."""
        pressure = as_expression(self._mesh, value, name)
        if not ufl.domain.extract_domains(pressure):
            return fd.Function(fd.FunctionSpace(self._mesh, "CG", 1)).interpolate(pressure)
        if not _conforms(pressure, ufl.H1):
            slack = self._slack(pressure)
            if not self.integral(abs(fd.jump(pressure)) - fd.Constant(slack), fd.dS) <= 0:
                raise InvalidProblemError(
                    f"The {name} jumps between cells. Use estimate_error(solution).pressure, or "
                    "the discrete energies for a Crouzeix-Raviart function."
                )
        return pressure

    def velocity(self, value: Datum) -> Expr:
        """The value as an expression on the mesh."""
        velocity = as_expression(self._mesh, value, "velocity", [(self._geometry.dimension,)])
        if not ufl.domain.extract_domains(velocity):
            return fd.Function(fd.VectorFunctionSpace(self._mesh, "CG", 1)).interpolate(velocity)
        return velocity

    def darcy_velocity(self, pressure: Expr) -> Expr:
        return -self._conductivity * (fd.grad(pressure) - self.body_force)

    def dissipation(self, velocity: Expr) -> Expr:
        return fd.dot(velocity, fd.inv(self._conductivity) * velocity) / 2

    def flux(self, velocity: Expr) -> Expr:
        return fd.dot(velocity, fd.FacetNormal(self._mesh))

    def integral(self, density: Expr, measure: ufl.Measure = fd.dx) -> float:
        return float(fd.assemble(density * measure(domain=self._mesh, degree=self._degree)))

    def gap(self, pressure: Expr, velocity: Expr) -> Gap:
        darcy = self.integral(self.dissipation(velocity - self.darcy_velocity(pressure)))
        if not self.admissible(velocity):
            return Gap(darcy, math.inf)
        return Gap(darcy, self.boundary_mismatch(pressure, self.flux(velocity)))

    def admissible(self, velocity: Expr) -> bool:
        """Whether v loses a negligible rate in cells, in jumps and beyond the bounds."""
        flux, speed = self.flux(velocity), fd.sqrt(fd.dot(velocity, velocity))
        lost = self.integral(abs(fd.div(velocity) - self.source))
        lost += self.integral(abs(flux - self._clip(flux)), fd.ds)
        if not _conforms(velocity, ufl.HDiv):
            lost += self.integral(abs(fd.jump(velocity, fd.FacetNormal(self._mesh))), fd.dS)
        # The rates through all the cells, whose rounding adds up.
        size = self.integral(abs(self.source) + speed / fd.CellDiameter(self._mesh))
        return lost <= self._tolerance * size

    def boundary_mismatch(self, pressure: Expr, flux: Expr) -> float:
        """∫ j(s) - g s + r g²/2; infinite if s drives an infinite flux."""
        data, geometry = self._data, self._geometry
        excess, resistance = pressure - self.law["pressure"], self.law["resistance"]
        slack = self._slack(pressure) + pressure_rounding(data)

        exact = self._plain_facets & (polynomial_degree(pressure) <= 1)
        means, beyond = np.zeros(len(exact)), np.zeros(len(exact))
        if anywhere(self._comm, exact):
            # The integrand is exact for a constant g within the bounds, plus a smooth remainder.
            mean = data.law.clip(boundary_means(geometry, flux, exact, self._degree))
            corners = at_nodes(geometry.linear_space(), pressure)[geometry.boundary.corners]
            corners -= data.corner_pressure
            means[exact] = linear_mismatch(data.law, corners, mean)[exact]
            beyond[exact] = unbounded_excess(data.law, corners).max(axis=1)[exact]
            constant = geometry.boundary_function(mean)
            rest = (constant - flux) * (excess - resistance * (constant + flux) / 2)
            means += boundary_means(geometry, rest, exact, self._degree)
        if anywhere(self._comm, ~exact):
            rigid = ufl.le(resistance, 0)
            limit = fd.conditional(
                excess > 0, self._bound("upper", flux), self._bound("lower", flux)
            )
            leak = self._clip(excess / fd.conditional(rigid, 1, resistance))
            driven = fd.conditional(rigid, limit, leak)
            density = (driven - flux) * (excess - resistance * (driven + flux) / 2)
            means += boundary_means(geometry, density, ~exact, self._degree)
            above = fd.conditional(self._finite["upper"], 0, fd.max_value(excess, 0))
            below = fd.conditional(self._finite["lower"], 0, fd.max_value(-excess, 0))
            unbounded = fd.conditional(rigid, above + below, 0)
            beyond += boundary_means(geometry, unbounded, ~exact, self._degree)
        if anywhere(self._comm, beyond > slack):
            return math.inf
        return total(self._comm, means * geometry.boundary.areas)

    @cached_property
    def _plain_facets(self) -> np.ndarray:
        """The boundary facets whose arrays are the exact data."""
        plain = np.ones(len(self._data.parts), bool)
        for variation in self._data.variations:
            if variation.on_boundary:
                plain &= ~variation.where
        return plain

    def _exact(self, field: Callable[[np.ndarray], Expr], means: Expr, *names: str) -> Expr:
        for variation in self._data.variations:
            if variation.name in names:
                means = fd.conditional(field(variation.where) > 0.5, variation.expression, means)
        return means

    def _bound(self, name: str, otherwise: Expr) -> Expr:
        return fd.conditional(self._finite[name], self.law[name], otherwise)

    def _clip(self, flux: Expr) -> Expr:
        flux = fd.min_value(flux, self._bound("upper", flux))
        return fd.max_value(flux, self._bound("lower", flux))

    def _slack(self, pressure: Expr) -> float:
        """The difference of pressure that counts as none."""
        # These nodes lie inside the cells, where a singular pressure has values too.
        values = at_nodes(fd.FunctionSpace(self._mesh, "DG", 1, variant="spectral"), pressure)
        low, high = smallest(self._comm, values), largest(self._comm, values)
        return self._tolerance * (high - low) + SUM_ROUNDING * max(high, -low)


def _conforms(field: Expr, space: ufl.sobolevspace.SobolevSpace) -> bool:
    return isinstance(field, fd.Function) and field.ufl_element() in space
