"""A guaranteed interval on the net rate of one key, and what keeps it from being proved."""

import logging
import math
from contextlib import closing
from dataclasses import replace

from firedrake.petsc import PETSc

from firedarcy.estimate.caveats import narrow_wells
from firedarcy.estimate.enclosed import EnclosedProblem
from firedarcy.estimate.estimator import ErrorEstimate, estimate_of
from firedarcy.estimate.pair import Pair
from firedarcy.estimate.search import Search
from firedarcy.estimate.shifts import Shifts
from firedarcy.mesh.names import Key
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.tolerances import SUM_ROUNDING

logger = logging.getLogger(__name__)


@PETSc.Log.EventDecorator("firedarcy bound flow rate")
def bound_flow_rate(solution: DarcySolution, key: Key) -> tuple[float, float]:
    """An interval (low, high) that holds the exact net rate of a steady confined flow. Collective.

    It comes from fields of a higher order than the solution's, so its middle is often a better
    value than ``solution.flow_rate(key)``, which may lie outside it.

    It is proved, unless a warning is logged. That happens if the problem has a well that neither
    fills whole cells nor is a point with a radius in 2D. The interval is then an estimate.

    Args:
        solution: The solution. Its own copy of the data is used.
        key: A boundary, region, interface or well, as for :meth:`DarcySolution.flow_rate`.

    Raises:
        InvalidProblemError: If no interval can be given. The message says why.
    """
    estimate = estimate_rate(solution, Search(key))
    assert estimate.rate_bounds is not None
    if estimate.caveats and solution.mesh.comm.rank == 0:
        logger.warning(
            "The interval [%.6g, %.6g] on the rate of %r is an estimate, and is not guaranteed. %s",
            *(*estimate.rate_bounds, key, " ".join(estimate.caveats)),
        )
    return estimate.rate_bounds


def estimate_rate(solution: DarcySolution, search: Search) -> ErrorEstimate:
    """The estimate with an interval on the rate of the search's key, and its indicators."""
    chosen = data_of(solution).sites_of(search.key)
    with Pair(solution, 2, minimise=True) as pair:
        estimate = estimate_of(pair)
        _require_enclosed(pair, estimate, search.key)
        problem = EnclosedProblem.of(pair, chosen)
    low = problem.net_rate([law.least for law in problem.envelopes])
    high = problem.net_rate([law.most for law in problem.envelopes])
    fixed = low == high
    low, high = low - SUM_ROUNDING * abs(low), high + SUM_ROUNDING * abs(high)
    if fixed:
        return _with_interval(estimate, low, high, "")
    problem = problem.with_bores(pair.oscillation.lifting)
    with closing(Shifts(pair, problem, estimate.gap)) as shifts:
        trials = search.trials(shifts)
    best = trials[0]
    low, high = max(low, *(t.low for t in trials)), min(high, *(t.high for t in trials))
    indicators = pair.data.geometry.cell_function(best.indicators, "rate indicators")
    estimate = replace(estimate, indicators=indicators, _rounding=best.rounding)
    if caveat := narrow_wells(problem.narrow):
        caveat += " " + (problem.obstacle or "Give a point in 2D a radius, or name a region.")
    return _with_interval(estimate, low, high, caveat)


def _require_enclosed(pair: Pair, estimate: ErrorEstimate, key: Key) -> None:
    """Refuse a problem with a caveat on its energy that the interval's proof does not lift."""
    oscillation = pair.oscillation
    lifted = [
        text for name, text in oscillation.caveats.items() if name not in oscillation.unenclosed
    ]
    reasons = [c for c in estimate.caveats if c not in (*lifted, narrow_wells(pair.data.wells))]
    if oscillation.unknown:
        reasons.append(
            "A saved solution keeps only the means of its data. Solve the problem again."
        )
    elif oscillation.unenclosed:
        reasons.append(
            "To make its cell values the data, interpolate it into DG0; in adapt, do so on the "
            "first mesh, and use transfer_function."
        )
    if reasons:
        raise InvalidProblemError(
            f"No interval on the rate of {key!r} is proved. {' '.join(reasons)}"
        )


def _with_interval(estimate: ErrorEstimate, low: float, high: float, caveat: str) -> ErrorEstimate:
    """The estimate with the interval's caveat, and with no bound that is less sure than that."""
    if estimate.caveats and not caveat:
        bounds = -math.inf, math.inf
        estimate = replace(
            estimate, boundary_gap=math.inf, energy_bounds=bounds, relative_error=math.inf
        )
    caveats = (caveat,) if caveat else ()
    return replace(estimate, rate_bounds=(float(low), float(high)), caveats=caveats)
