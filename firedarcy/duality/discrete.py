"""The discrete duality theory, for Crouzeix-Raviart pressures q and RT0 velocities v.

The data and v enter by their cell means, and q by its facet means at the sites. At a site, s is
what it senses of q less p_ext, g is its rate, and j(s) is the maximum of g s - r g²/2 over the
bounds. On the boundary and on an interface, g is v·n. Where a velocity does not tell the rate of
each site, as in a region with a law, pass a solution in its place: that of any problem with the
same keys and wells. A solution may also stand for its pressure, with the pressures of its wells.

A velocity is admissible if each cell is in balance and the bounds hold: none may miss by more than
``tolerance`` times the sum of the sizes of all sources and sites' rates. A pressure is admissible
if s drives no infinite flux: it may miss by ``tolerance`` times the range of q.
"""

from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np

from firedarcy.duality import terms
from firedarcy.model import DarcyProblem, ProblemData
from firedarcy.model.problem import read_confined_data
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere
from firedarcy.support.tolerances import ADMISSIBILITY_TOLERANCE

Field: TypeAlias = fd.Function | DarcySolution


@dataclass(frozen=True)
class Gap:
    """The primal-dual gap I(q) - D(v), which is the squared total error of the pair.

    Attributes:
        darcy: Part I, the failure of Darcy's law: ½ ‖K^½ (grad q - b) + K^-½ v‖².
        boundary: Part II, the failure of the law at all sites: ∫ j(s) - g s + r g²/2. It is
            infinite if either field is not admissible.
    """

    darcy: float
    boundary: float

    @property
    def total(self) -> float:
        """The sum of the parts."""
        return self.darcy + self.boundary


def discrete_primal_energy(
    problem: DarcyProblem, pressure: Field, *, tolerance: float = ADMISSIBILITY_TOLERANCE
) -> float:
    """I(q) = ½ ‖K^½ (grad q - b)‖² - (f, q) + ∫ j(s); +inf if q is not admissible."""
    data = read_confined_data(problem)
    return terms.primal_energy(data, _pressures(data, pressure), tolerance)


def discrete_dual_energy(
    problem: DarcyProblem, velocity: Field, *, tolerance: float = ADMISSIBILITY_TOLERANCE
) -> float:
    """D(v) = -½ ‖K^-½ v‖² + (b, v) - ∫ p_ext g + r g²/2; -inf if v is not admissible."""
    data = read_confined_data(problem)
    return terms.dual_energy(data, *_rates(data, velocity), tolerance)


def discrete_gap(
    problem: DarcyProblem,
    pressure: Field,
    velocity: Field,
    *,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> Gap:
    """I(q) - D(v) in its two parts. It equals the sum of the two convexity measures."""
    data = read_confined_data(problem)
    return Gap(
        *terms.gap_parts(data, _pressures(data, pressure), *_rates(data, velocity), tolerance)
    )


def discrete_primal_convexity(
    solution: DarcySolution, pressure: Field, *, tolerance: float = ADMISSIBILITY_TOLERANCE
) -> float:
    """I(q) - I(p) = ½ ‖K^½ grad (q - p)‖² + ∫ j(s) - g s + r g²/2, with the solution's g."""
    data = data_of(solution)
    given, exact = _pressures(data, pressure), _pressures(data, solution)
    difference = terms.darcy_velocity(data, given) - terms.darcy_velocity(data, exact)
    at_sites = terms.site_mismatch(data, given, solution._site_values.rates, tolerance)
    return terms.dissipation(data, difference) + at_sites


def discrete_dual_convexity(
    solution: DarcySolution, velocity: Field, *, tolerance: float = ADMISSIBILITY_TOLERANCE
) -> float:
    """D(u) - D(v) = ½ ‖K^-½ (v - u)‖² + ∫ j(s) - g s + r g²/2, with the solution's s."""
    data = data_of(solution)
    (rates, exchange), exact = _rates(data, velocity), _rates(data, solution)
    if not terms.admissible(data, rates, exchange, tolerance):
        return np.inf
    difference = terms.mean_velocity(data, rates - exact[0], exchange - exact[1])
    within = data.sites.law.clip(exchange)
    at_sites = terms.site_mismatch(data, _pressures(data, solution), within, tolerance)
    return terms.dissipation(data, difference) + at_sites


def _pressures(data: ProblemData, pressure: Field) -> np.ndarray:
    """The values at the nodes. A well with a radius has the mean over its screen, unless given."""
    geometry, wells = data.geometry, None
    if isinstance(pressure, DarcySolution):
        require_same_sites(data, pressure)
        pressure, wells = pressure.pressure, pressure._site_values.well_pressures
    broken = data.sites.broken and isinstance(pressure, fd.Function)
    if not (broken and pressure.function_space() == geometry.broken_pressure_space):
        pressure = _in_space(geometry.pressure_space, pressure, "pressure", "crouzeix_raviart")
    return data.sites.node_values(geometry.facet_values(pressure), wells)


def _rates(data: ProblemData, velocity: Field) -> tuple[np.ndarray, np.ndarray]:
    """The rates of the cells, and of the sites."""
    geometry, sites = data.geometry, data.sites
    if isinstance(velocity, DarcySolution):
        require_same_sites(data, velocity)
        return geometry.cell_rates(velocity.velocity), velocity._site_values.rates
    velocity = _in_space(geometry.flux_space, velocity, "velocity", "raviart_thomas")
    rates, told = geometry.cell_rates(velocity), sites.law.fixed
    exchange = np.where(told, sites.law.lower, 0)
    names = [term.name for term in data.terms]
    if not any(term.place == "boundary" for term in data.terms):
        exchange[sites.boundary], told[sites.boundary] = geometry.on_boundary(rates), True
    for term, rows in zip(data.terms, sites.of_terms, strict=True):
        if term.place == "interface" and names.count(term.name) == 1:
            exchange[rows], told[rows] = rates[term.cells, term.slots], True
    if anywhere(geometry.comm, ~told):
        raise InvalidProblemError(
            "A velocity does not tell the rate of each exchange, well or listed law of this "
            "problem. Pass a solution in its place."
        )
    return rates, exchange


def require_same_sites(data: ProblemData, solution: DarcySolution) -> None:
    """Refuse a solution whose rates do not fit the sites of these data. Collective."""
    other = data_of(solution)
    if other.geometry.mesh is not data.geometry.mesh or anywhere(
        data.geometry.comm, not np.array_equal(other.sites.senses.node, data.sites.senses.node)
    ):
        raise InvalidProblemError(
            "The solution must be of a problem with the same mesh, keys and wells."
        )


def _in_space(space: fd.FunctionSpace, field: Field, name: str, kind: str) -> fd.Function:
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
