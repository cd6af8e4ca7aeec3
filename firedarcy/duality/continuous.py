"""The continuous duality theory, for pressures q in H¹ and velocities v in H(div).

The fields are ``Function``s of any degree or UFL expressions, and the data enter as they were
given, not by their means. Wherever there is a law, g is its flux, s is what it senses of q less
p_ext, and j(s) is the maximum of g s - r g²/2 over the bounds. Its kinks are integrated exactly on
a segment or triangle where q is linear and the data are constant, or linear for p_ext. All else is
integrated by a quadrature that is exact for polynomials up to ``degree``.

A field v tells g: it is v·n on the boundary and across an interface, f - div v in a region, and the
jump of v·n on a line. Where laws overlap, or a well has a limit or a radius, it does not. Pass a
solution in its place: that of any problem with the same mesh, keys and wells.

A velocity is admissible if it conserves mass and the bounds hold. A pressure is admissible if it
jumps only at interfaces and s drives no infinite flux. Each may miss by ``tolerance`` times its own
size. A well with a radius gets the pressure that suits q best.
"""

import math

import firedrake as fd

from firedarcy.duality.discrete import Gap
from firedarcy.duality.integrals import Integrals
from firedarcy.model import DarcyProblem
from firedarcy.model.law import Datum
from firedarcy.support.tolerances import ADMISSIBILITY_TOLERANCE

_DEGREE = 8


def primal_energy(
    problem: DarcyProblem,
    pressure: Datum,
    *,
    degree: int = _DEGREE,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> float:
    """I(q) = ½ ‖K^½ (grad q - b)‖² - (f, q) + ∫ j(s); +inf if q is not admissible."""
    terms = Integrals(problem, degree, tolerance)
    return terms.primal_energy(terms.pressure(pressure))


def dual_energy(
    problem: DarcyProblem,
    velocity: Datum,
    *,
    degree: int = _DEGREE,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> float:
    """D(v) = -½ ‖K^-½ v‖² + (b, v) - ∫ p_ext g + r g²/2; -inf if v is not admissible."""
    terms = Integrals(problem, degree, tolerance)
    flow = terms.flow(velocity)
    if not terms.admissible(flow):
        return -math.inf
    inside = fd.dot(terms.body_force, flow.velocity) - terms.dissipation(flow.velocity)
    return terms.integral(inside) - terms.work(flow)


def gap(
    problem: DarcyProblem,
    pressure: Datum,
    velocity: Datum,
    *,
    degree: int = _DEGREE,
    tolerance: float = ADMISSIBILITY_TOLERANCE,
) -> Gap:
    """I(q) - D(v) in its two parts. It equals the sum of the two convexity measures."""
    terms = Integrals(problem, degree, tolerance)
    return terms.gap(terms.pressure(pressure), terms.flow(velocity))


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
    terms = Integrals(problem, degree, tolerance)
    pressure, exact = terms.pressure(pressure), terms.pressure(exact_pressure, "exact pressure")
    if not terms.told:
        return terms.primal_energy(pressure) - terms.primal_energy(exact)
    flow = terms.flow(terms.darcy_velocity(exact))
    error = terms.integral(terms.dissipation(terms.darcy_velocity(pressure) - flow.velocity))
    return error + terms.mismatch(pressure, flow)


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
    terms = Integrals(problem, degree, tolerance)
    return terms.gap(terms.pressure(exact_pressure, "exact pressure"), terms.flow(velocity)).total
