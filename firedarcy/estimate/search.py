"""The search for the shift that gives the narrowest interval. Any shift gives a valid one."""

import logging
import math
from dataclasses import replace

import numpy as np

from firedarcy.estimate.shifts import Shifts, Trial
from firedarcy.mesh.names import Key
from firedarcy.support.errors import InvalidProblemError

logger = logging.getLogger(__name__)

_FIRST_SHIFT, _LEAST_SHIFT, _GREATEST_SHIFT = 0.05, 1e-7, 1e3  # of the range of the pressure
_FACTORS = np.geomspace(1 / 30, 30, 61)  # by which one trial may change the shift
_TRIALS = 6
# Another shift is tried if it should leave less than this share of the width. An adaptive run has a
# shift from its last mesh, and gains more by refining.
_GAIN, _GAIN_IN_A_RUN = 0.9, 0.5
_REFINEMENT = 1 / 5  # about what one step of such a run leaves of the gap
_SWITCHING = 1.5  # laws that switch add a width that grows as t or as t², and this stands for both


class Search:
    """The search for one key. What it learns on one mesh is its start on the next."""

    def __init__(self, key: Key) -> None:
        self.key, self._guess = key, 0.0
        self._beyond: list[Trial] = []  # whose shifts proved too large

    def trials(self, shifts: Shifts) -> list[Trial]:
        """Intervals from shifts on the way to the best, the narrowest first. Collective."""
        least, greatest = _LEAST_SHIFT * shifts.scale, _GREATEST_SHIFT * shifts.scale
        shift = self._guess or _FIRST_SHIFT * shifts.scale
        trials: list[Trial] = []
        while len(trials) < _TRIALS:
            shift = min(max(shift, least), greatest)
            while jump := shifts.jump(shift):
                shift = greatest = shift / 3
                if shift < least:
                    raise InvalidProblemError(
                        f"No interval on the rate of {self.key!r} exists. It holds the pressure, "
                        "and so does another place that it touches at "
                        f"{jump.partition(' at ')[2]}. No energy tells how the water divides "
                        "between them. Ask for the rate of both together, or give one of them a "
                        "resistance or finite bounds."
                    )
            if any(math.isclose(shift, trial.shift) for trial in trials):
                break
            trials.append(trial := shifts.trial(shift))
            logger.debug("The shift %.3g gives [%.9g, %.9g].", shift, trial.low, trial.high)
            trials.sort(key=lambda trial: (trial.width, trial.shift))
            best = trials[0]
            shift, width = _forecast(best, self._beyond + trials, 1)
            if not width < (_GAIN_IN_A_RUN if self._guess else _GAIN) * best.width:
                break
        older = self._beyond + [trial for trial in trials if trial.shift > best.shift]
        self._guess = _forecast(best, older, _REFINEMENT)[0]
        self._beyond = [replace(t, of_adjoint=_REFINEMENT * t.of_adjoint) for t in older]
        return trials


def _forecast(trial: Trial, others: list[Trial], refinement: float) -> tuple[float, float]:
    """The best shift and its width, if the errors of the mesh were multiplied by a factor."""
    if math.isinf(trial.width):
        return trial.shift / 10, 0.0
    adjoint = refinement * trial.of_adjoint
    growing = adjoint * _FACTORS + trial.of_switching * _FACTORS**_SWITCHING
    # A whole river may leave its bed at once, so a greater shift may have shown a steeper growth.
    for other in others:
        here, there = (
            adjoint + trial.of_switching,
            refinement * other.of_adjoint + other.of_switching,
        )
        if other.shift > trial.shift and 0 < here < there < math.inf:
            share = (np.log(_FACTORS) / math.log(other.shift / trial.shift)).clip(max=1)
            growing = np.maximum(growing, np.where(share > 0, here * (there / here) ** share, 0))
    widths = growing + (refinement * trial.of_problem + trial.rounding) / _FACTORS
    return trial.shift * _FACTORS[widths.argmin()], widths.min() + trial.of_data
