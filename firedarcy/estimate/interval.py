"""A guaranteed interval on the net rate of one key, and the search for a narrow one."""

import logging
from contextlib import closing
from dataclasses import replace

from firedrake.petsc import PETSc

from firedarcy.estimate.estimator import ErrorEstimate, estimate_of
from firedarcy.estimate.pair import Pair
from firedarcy.estimate.shifts import Shifts, Trial, net_rate
from firedarcy.mesh.names import Key
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.tolerances import SUM_ROUNDING

logger = logging.getLogger(__name__)

_FIRST_SHIFT, _LEAST_SHIFT, _GREATEST_SHIFT = 0.05, 1e-7, 1e3  # of the range of the pressure
_TRIALS = 6
# Another shift is tried if it should leave less than this share of the width. An adaptive run has a
# shift from its last mesh, and gains more by refining.
_GAIN, _GAIN_IN_A_RUN = 0.9, 0.5
_REFINEMENT = 1 / 5  # about what one step of such a run leaves of the gap


@PETSc.Log.EventDecorator("firedarcy bound flow rate")
def bound_flow_rate(solution: DarcySolution, key: Key) -> tuple[float, float]:
    """An interval (low, high) that holds the exact net rate of a steady confined flow. Collective.

    It comes from fields of a higher order than the solution's, so its middle is often a better
    value than ``solution.flow_rate(key)``, which may lie outside it. The effect of a well that is
    smaller than its cells is allowed for by a generous estimate; all else is proved.

    Args:
        solution: The solution. Its own copy of the data is used.
        key: A boundary, region, interface or well, as for :meth:`DarcySolution.flow_rate`.

    Raises:
        InvalidProblemError: If no interval can be guaranteed. The message says why.
    """
    bounds = estimate_rate(solution, key)[0].rate_bounds
    assert bounds is not None
    return bounds


def estimate_rate(
    solution: DarcySolution, key: Key, shift: float | None = None
) -> tuple[ErrorEstimate, float | None]:
    """The estimate with an interval and its indicators, and a shift to try on a finer mesh."""
    chosen = data_of(solution).sites_of(key)
    with Pair(solution, 2, minimise=True) as pair:
        estimate = estimate_of(pair)
        if estimate.caveats:
            advice = ""
            if "provably" in "".join(estimate.caveats):
                advice = (
                    " To make its cell values the data, interpolate it into DG0; in adapt, do so "
                    "on the first mesh, and use transfer_function."
                )
            reasons = " ".join(estimate.caveats) + advice
            raise InvalidProblemError(f"No interval on the rate of {key!r} is proved. {reasons}")
        keyed = [chosen[sheet.rows] for sheet in pair.sheets]
        low = net_rate(pair, keyed, [sheet.law.lower for sheet in pair.sheets])
        high = net_rate(pair, keyed, [sheet.law.upper for sheet in pair.sheets])
        fixed = low == high
        low, high = low - SUM_ROUNDING * abs(low), high + SUM_ROUNDING * abs(high)
        if fixed:
            return replace(estimate, rate_bounds=(float(low), float(high))), shift
        with closing(Shifts(pair, keyed, estimate.gap)) as shifts:
            trials = _search(shifts, key, shift)
    best = min(trials, key=lambda trial: trial.width)
    low, high = max(low, *(t.low for t in trials)), min(high, *(t.high for t in trials))
    bounds = float(low), float(high)
    indicators = pair.data.geometry.cell_function(best.indicators, "rate indicators")
    estimate = replace(estimate, rate_bounds=bounds, indicators=indicators, _rounding=best.rounding)
    return estimate, best.forecast(_REFINEMENT)[0]


def _search(shifts: Shifts, key: Key, guess: float | None) -> list[Trial]:
    """Intervals from shifts on the way to the best. Any shift gives a valid one."""
    least, greatest = _LEAST_SHIFT * shifts.scale, _GREATEST_SHIFT * shifts.scale
    shift, gain = (guess, _GAIN_IN_A_RUN) if guess else (_FIRST_SHIFT * shifts.scale, _GAIN)
    trials: list[Trial] = []
    while len(trials) < _TRIALS:
        shift = min(max(shift, least), greatest)
        while jump := shifts.jump(shift):
            shift = greatest = shift / 3
            if shift < least:
                raise InvalidProblemError(
                    f"No interval on the rate of {key!r} exists. It holds the pressure, and so "
                    f"does another place that it touches at {jump.partition(' at ')[2]}. No energy "
                    "tells how the water divides between them. Ask for the rate of both together, "
                    "or give one of them a resistance or finite bounds."
                )
        if any(shift == trial.shift for trial in trials):
            break
        trials.append(trial := shifts.trial(shift))
        logger.debug("The shift %.3g gives [%.9g, %.9g].", shift, trial.low, trial.high)
        shift, width = trial.forecast()
        if not width < gain * min(trial.width for trial in trials):
            break
    return trials
