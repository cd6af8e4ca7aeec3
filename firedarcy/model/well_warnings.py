"""The warning of a well whose cells are too coarse for what is near it.

A well's index is that of undisturbed radial flow. The cells feel the well at their centres, a shift
δ from its place, and they are w wide. So the drawdown that a source at a distance r causes in the
bore is wrong by about δ / r + c (w / r)², times the source's rate over 2π transmissivity. The
second term grows only as a logarithm where r is far less than w.
"""

import logging
from collections.abc import Sequence

import numpy as np

from firedarcy.model.data import ProblemData
from firedarcy.model.well_field import WellField
from firedarcy.model.well_surroundings import ROCK, Surroundings
from firedarcy.model.wells import Well, screen_of

logger = logging.getLogger(__name__)

TOLERANCE = 0.01  # of the drawdown
CURVATURE = 0.02  # c, as fitted to the exact solutions of tests/random_wells.py
UNEVEN = 6  # cells across a jump of conductivity must shrink this much faster than their error
CHANGE = 2  # wells are checked again when a rate or a conductance has grown by this factor


class WellWarnings:
    """Checks the wells of one problem after its solves, and warns of each at most once."""

    def __init__(self, wells: Sequence[Well]) -> None:
        self._wells = wells
        self._warned: set[int] = set()
        self._checked: dict[tuple[str, int], float] = {}
        self._near: np.ndarray | None = None

    def check(
        self, data: ProblemData, solved: ProblemData, rates: np.ndarray, state: np.ndarray
    ) -> None:
        """The arguments are those of :class:`WellField`. Collective."""
        wanted = [i for i, well in enumerate(data.wells) if well.screen and i not in self._warned]
        if not wanted:
            return
        screens = [screen_of(data.geometry, well) for well in self._wells]
        field = WellField(screens, data, solved, rates, state)
        if self._near is not None and all(
            value <= CHANGE * self._checked.get(key, 0) for key, value in field.levels(self._near)
        ):
            return
        self._near = np.zeros(len(data.conductivity), bool)
        for number in wanted:
            near, around = field.surroundings(number)
            self._near |= near
            fault = _fault(around, field.causes) if data.geometry.comm.rank == 0 else ""
            if fault:
                logger.warning("The cells at well %r are %s", data.wells[number].name, fault)
            if data.geometry.comm.bcast(fault):
                self._warned.add(number)
        for key, value in field.levels(self._near):
            self._checked[key] = max(value, self._checked.get(key, 0))


def _fault(around: Surroundings, causes: list[str]) -> str:
    """What the cells are too coarse for, and the size that would do; "" if they are fine."""
    screen, width, sources = around.screen, around.width, around.sources()
    # Beside a slot the drawdown falls off as it does this much further from a point.
    spread = screen.length / np.pi if screen.across == 1 else 0
    rates = sources.rates * sources.distances / (sources.distances + spread)
    squares = abs(sources.places) ** 2 + abs(sources.shifts / 2) ** 2 + screen.radius**2
    first = (sources.places * sources.shifts.conj()).real / squares
    ratios = np.maximum(around.widths[sources.cells], width) / sources.distances
    second = np.log1p(2 * CURVATURE * ratios**2) / 2
    uneven, drawdown = around.unevenness(), around.drawdown()
    if abs(rates @ first) + abs(rates) @ second + uneven <= TOLERANCE * drawdown:
        return ""

    # The size that keeps the first term small, wherever the well then lies in its cell.
    steepness, errors = abs(rates) / sources.lengths, abs(rates) * (abs(first) + second)
    cause = "the conductivity, which varies within them"
    if errors.sum() > uneven:
        worst = ROCK + np.bincount(sources.causes - ROCK, errors).argmax()
        length = sources.lengths[np.where(sources.causes == worst, steepness, -1).argmax()]
        cause = "a change of conductivity" if worst == ROCK else causes[worst]
        cause += f", which bends the flow within {_rounded(length)} of the well"
        drawdown = min(drawdown, around.rate * np.arccosh(1 + length / screen.radius) or np.inf)
    size = min(TOLERANCE * drawdown / (steepness.sum() + UNEVEN * uneven / width), width / 3)
    size = max(size / around.flow.stretch, screen.radius / 4)
    if size > width / 2:  # they resolve the bore itself
        return ""
    return (
        f"too coarse for {cause}. Its drawdown, or its rate at a limit, may be off by more than "
        f"{TOLERANCE:.0%}. Use cells of size {_rounded(size)} at the well, which grow by a tenth "
        "of their distance from it. mesh_polygons makes those around a named point of that size."
    )


def _rounded(length: float) -> str:
    return f"{float(f'{length:.2g}'):g}"
