"""The discrete duality theory, for Crouzeix-Raviart pressures q and RT0 velocities v.

The data and v enter by their cell means, and q by its facet means on the boundary. There,
s = q - p_ext, g = v·n, and j(s) is the maximum of g s - r g²/2 over the bounds.

A velocity is admissible if div v = f and the bounds hold: no cell or facet may miss by more than
``tolerance`` times the sum of the sizes of all sources and boundary rates. A pressure is admissible
if s drives no infinite flux: it may miss by ``tolerance`` times the range of q.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedarcy.duality import terms
from firedarcy.duality.terms import ADMISSIBILITY_TOLERANCE
from firedarcy.model import DarcyProblem, ProblemData, read_data
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidProblemError


@dataclass(frozen=True)
class Gap:
    """The primal-dual gap I(q) - D(v), which is the squared total error of the pair.

    Attributes:
        darcy: Part I, the failure of Darcy's law: ½ ‖K^½ (grad q - b) + K^-½ v‖².
        boundary: Part II, the failure of the boundary law: ∫ j(s) - g s + r g²/2. It is infinite
            if either field is not admissible.
    """

    darcy: float
    boundary: float

    @property
    def total(self) -> float:
        """The sum of the parts."""
        return self.darcy + self.boundary


def discrete_primal_energy(
    problem: DarcyProblem, pressure: fd.Function, *, tolerance: float = ADMISSIBILITY_TOLERANCE
) -> float:
    """I(q) = ½ ‖K^½ (grad q - b)‖² - (f, q) + ∫ j(s); +inf if q is not admissible."""
    data = read_data(problem)
    return terms.primal_energy(data, _pressures(data, pressure), tolerance)


def discrete_dual_energy(
    problem: DarcyProblem, velocity: fd.Function, *, tolerance: float = ADMISSIBILITY_TOLERANCE
) -> float:
    """D(v) = -½ ‖K^-½ v‖² + (b, v) - ∫ p_ext g + r g²/2; -inf if v is not admissible."""
    data = read_data(problem)
    return terms.dual_energy(data, _rates(data, velocity), tolerance)


def discrete_gap(
    problem: DarcyProblem,
    pressure: fd.Function,
    velocity: fd.Function,
    *,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> Gap:
    """I(q) - D(v) in its two parts. It equals the sum of the two convexity measures."""
    data = read_data(problem)
    return Gap(
        *terms.gap_parts(data, _pressures(data, pressure), _rates(data, velocity), tolerance)
    )


def discrete_primal_convexity(
    solution: DarcySolution, pressure: fd.Function, *, tolerance: float = ADMISSIBILITY_TOLERANCE
) -> float:
    """I(q) - I(p) = ½ ‖K^½ grad (q - p)‖² + ∫ j(s) - g s + r g²/2, with the solution's g."""
    data = data_of(solution)
    pressures, exact = _pressures(data, pressure), _pressures(data, solution.pressure)
    difference = data.darcy_velocity(pressures) - data.darcy_velocity(exact)
    flux = data.geometry.boundary_values(solution.boundary_flux)
    boundary = terms.boundary_mismatch(data, pressures, flux, tolerance)
    return terms.dissipation(data, difference) + boundary


def discrete_dual_convexity(
    solution: DarcySolution, velocity: fd.Function, *, tolerance: float = ADMISSIBILITY_TOLERANCE
) -> float:
    """D(u) - D(v) = ½ ‖K^-½ (v - u)‖² + ∫ j(s) - g s + r g²/2, with the solution's s."""
    data = data_of(solution)
    rates = _rates(data, velocity)
    if not terms.admissible(data, rates, tolerance):
        return np.inf
    difference = data.geometry.mean_velocity(rates - _rates(data, solution.velocity))
    flux = data.law.clip(terms.boundary_flux(data, rates))
    boundary = terms.boundary_mismatch(data, _pressures(data, solution.pressure), flux, tolerance)
    return terms.dissipation(data, difference) + boundary


def _pressures(data: ProblemData, pressure: fd.Function) -> np.ndarray:
    space = data.geometry.pressure_space
    return data.geometry.facet_values(_in_space(space, pressure, "pressure", "crouzeix_raviart"))


def _rates(data: ProblemData, velocity: fd.Function) -> np.ndarray:
    space = data.geometry.flux_space
    return data.geometry.cell_rates(_in_space(space, velocity, "velocity", "raviart_thomas"))


def _in_space(space: fd.FunctionSpace, field: fd.Function, name: str, kind: str) -> fd.Function:
    """The field in the basis of ``space``: variants of an element scale their coefficients."""
    if isinstance(field, fd.Function) and field.function_space().mesh() is space.mesh():
        given, wanted = field.ufl_element(), space.ufl_element()
        if given == wanted:
            return field
        if (given.family(), given.degree(), field.ufl_shape) == (
            wanted.family(),
            1,
            space.value_shape,
        ):
            return fd.Function(space).interpolate(field)
    raise InvalidProblemError(
        f"The {name} must be a lowest-order {space.ufl_element().family()} Function on the "
        f"problem's mesh. interpolate_{kind} makes one."
    )
