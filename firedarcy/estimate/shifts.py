"""Bounds on the net rate Q of some laws, from the problems in which they are shifted.

Raise their outside pressure by t. Let q be any conforming pressure for the raised laws, and v any
admissible velocity, whose rate at those laws is G. Both energies are strongly convex, so

    t Q ≥ t G - (part I + leak) / 2 - contact,

in the terms of the mismatch between q and v for the raised laws. A positive t gives a lower bound
and a negative one an upper bound. The best q is the solution at t, and the best v the one at -t, so
two solutions serve both ends. They are quadratic pressures and velocities of the second space.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from firedarcy.duality.sheets import Sheet
from firedarcy.estimate.caveats import CONSERVATION, pressure_jump
from firedarcy.estimate.enclosed import EnclosedProblem
from firedarcy.estimate.mismatch import law_mismatch
from firedarcy.estimate.pair import Pair
from firedarcy.estimate.pressure import Pressures
from firedarcy.estimate.rock import widened
from firedarcy.estimate.velocity import Velocities
from firedarcy.support.parallel import largest, smallest, total
from firedarcy.support.tolerances import SUM_ROUNDING

# The shifted solutions are found to this share of the gap of the lowest order, far above theirs.
_PRECISION = 1e-6
# A well index makes the pressure of a well wrong by less than this share of the range in its cells.
# It is four times the error at Thiem's well.
_INDEX_ERROR = 1 / 4


@dataclass(frozen=True, eq=False)
class Trial:
    """The interval from one size of shift.

    Attributes:
        indicators: Each cell's share of the width, as far as the mesh causes it.
        of_problem: The part of the width from the gap of the problem itself. It falls as 1 / t.
        of_adjoint: The part from the further gap of the shifted problems, which grows as t.
        of_switching: The part from laws that switch between -t and t.
        of_data: The part that no shift changes. It allows for data that are not linear, and for
            wells that do not fill their cells.
        rounding: The part that allows for rounding.
    """

    shift: float
    low: float
    high: float
    indicators: np.ndarray
    of_problem: float
    of_adjoint: float
    of_switching: float
    of_data: float
    rounding: float

    @property
    def width(self) -> float:
        """The length of the interval."""
        return self.high - self.low


@dataclass(frozen=True, eq=False)
class _Fields:
    """The best pressure and velocity for one shift, and the rate that the velocity loses."""

    sheets: list[Sheet]
    pressure: np.ndarray
    rates: np.ndarray
    darcy: np.ndarray
    excess: list[np.ndarray]
    velocity: np.ndarray
    fluxes: list[np.ndarray]
    lost: float


class Shifts:
    """The problems in which the keyed simplices are raised. Collective.

    Attributes:
        scale: The size of the differences of pressure in the problem.
    """

    def __init__(self, pair: Pair, problem: EnclosedProblem, gap: float) -> None:
        self._pair, self._problem, self._gap = pair, problem, gap
        rock, sheets, envelopes = problem.rock, problem.sheets, problem.envelopes
        self._geometry, self._comm = rock.geometry, rock.geometry.comm
        space = self._pressures = Pressures(rock, sheets, [law.widest for law in envelopes], 2)
        self._velocities = Velocities(rock, sheets, [law.narrowest for law in envelopes])
        others = problem.guess.sum(axis=1, keepdims=True) - problem.guess
        midpoints = others / rock.geometry.dimension
        guess = space.average(sheets, midpoints, weighted=True), space.rates(sheets)
        unshifted = self._fields(sheets, *guess, _PRECISION * gap)
        self._pressure, self._rates = unshifted.pressure, unshifted.rates
        self._unshifted = total(self._comm, self._margins(unshifted, unshifted))
        # For each sign, the last shift's change of the pressure and of its rates, per unit shift.
        self._slopes: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
        self._range = largest(self._comm, self._pressure) - smallest(self._comm, self._pressure)
        parts = zip(unshifted.excess, problem.keyed, envelopes, strict=True)
        reach = max(largest(self._comm, np.abs(s[here & ~law.fixed])) for s, here, law in parts)
        level = largest(self._comm, np.abs(self._pressure))
        self.scale = max(self._range, reach, level * math.sqrt(SUM_ROUNDING)) or 1.0

    def close(self) -> None:
        """Free the matrices now."""
        self._pressures.close()
        self._velocities.balance.close()

    def jump(self, size: float) -> str:
        """Where a shift of this size leaves no pressure with a finite energy; else ""."""
        space = self._pressures
        for sheets in map(self._raised, (size, -size)):
            excess = space.excess(sheets, space.admissible(sheets, self._pressure))
            if jump := pressure_jump(self._geometry, sheets, excess):
                return jump
        return ""

    def trial(self, size: float) -> Trial:
        """The interval from the shifts of this size."""
        up, down = self._solve(size), self._solve(-size)
        ends, rounding = [], 0.0
        indicators, doubts = np.zeros((2, len(self._pair.rates)))
        for sign, own, other in ((1, up, down), (-1, down, up)):
            margins = self._margins(own, other)
            margin = total(self._comm, margins)
            noise = self._noise(own, other, size) + SUM_ROUNDING * margin
            if math.isnan(margin) or not self._admissible(own, other):
                margin = math.inf
            ends.append(self._problem.net_rate(other.fluxes) - sign * (margin + noise) / size)
            rounding += noise / size
            indicators += self._margins(own, own) / size
            if self._pair.oscillation.names:
                doubts += np.maximum(margins - self._margins(own, other, linear=True), 0) / size
        of_mesh = total(self._comm, indicators)
        of_problem = min(2 * self._unshifted / size, of_mesh)
        rest = max(ends[1] - ends[0] - of_mesh - rounding, 0)
        # The indicators already hold a part of what the data leave in doubt.
        of_data = min(total(self._comm, doubts), rest)
        doubts *= of_data and of_data / total(self._comm, doubts)
        at_wells = self._at_wells(up, down) / size
        of_wells = total(self._comm, at_wells)
        return Trial(
            shift=size,
            low=ends[0] - of_wells / 2,
            high=ends[1] + of_wells / 2,
            indicators=indicators + doubts + at_wells,
            of_problem=of_problem,
            of_adjoint=of_mesh - of_problem,
            of_switching=max(rest - of_data, rounding),
            of_data=of_data + of_wells,
            rounding=rounding,
        )

    def _at_wells(self, up: _Fields, down: _Fields) -> np.ndarray:
        """On each of the solution's cells, t times the width that a narrow well may add.

        This part is an estimate, not a bound. Moving a rate g within a cell changes Q by at most g
        times the range of dq/dt there. By reciprocity, an error of the well's pressure, which is a
        share of the range of q there, changes Q by that error times dg/dt. An index also fails as
        far as other sites beside the well take its water.
        """
        parents, geometry = self._problem.parents, self._geometry
        narrow, result = np.zeros(parents.owned, bool), np.zeros(parents.owned)
        for well in self._problem.narrow:
            narrow[well.cells] = True
        ranges = []
        for sign, share in ((-1, 1), (1, _INDEX_ERROR)):
            values = self._pressures.nodes.take(up.pressure + sign * down.pressure) / 2
            spans = parents.largest(values.max(axis=1)) + parents.largest(-values.min(axis=1))
            ranges.append(share * spans)
        for sheet, first, second in zip(up.sheets, up.fluxes, down.fluxes, strict=True):
            if sheet.place in ("screen", "pool"):
                for span, rates in zip(ranges, (first + second, first - second), strict=True):
                    drawn = parents.sum(sheet.to_cells(geometry, abs(rates[:, 0])))
                    result += narrow * span * drawn
            if sheet.place == "screen":
                drops = sheet.law.resistance * abs(first + second)[:, 0] * self._crowding(sheet, up)
                result += sheet.to_cells(geometry, drops * abs(first - second)[:, 0] / 2)
        return result

    def _crowding(self, screen: Sheet, fields: _Fields) -> float:
        """The rates of other sites in the cells that touch a well's, over its own; at most 1."""
        nodes, at_well = self._pressures.nodes, np.zeros(len(self._geometry.volumes))
        at_well[screen.cells] = 1
        beside = nodes.take(nodes.sum(at_well[:, None] + 0 * nodes.numbers)).any(axis=1)
        rates = [
            sheet.to_cells(self._geometry, abs(flux).mean(axis=1) * sheet.sizes) @ beside
            for sheet, flux in zip(fields.sheets, fields.fluxes, strict=True)
            if sheet.place != "bore"
        ]
        own = total(self._comm, abs(fields.fluxes[fields.sheets.index(screen)]))
        return np.clip(total(self._comm, rates) / own - 1, 0, 1) if own else 0.0

    def _raised(self, shift: float) -> list[Sheet]:
        pairs = zip(self._problem.sheets, self._problem.keyed, strict=True)
        return [sheet.raised(shift * here) for sheet, here in pairs]

    def _solve(self, shift: float) -> _Fields:
        laws, start, rates = self._pressures.laws, self._pressure, self._rates
        tolerance = _PRECISION * (self._gap + _PRECISION * abs(shift) * self._pair.flow)
        if slopes := self._slopes.get(shift > 0) or self._slopes.get(shift < 0):
            start = start + shift * slopes[0]
            rates = (rates + shift * slopes[1]).clip(laws.lower, laws.upper)
        found = self._fields(self._raised(shift), start, rates, tolerance)
        changes = found.pressure - self._pressure, found.rates - self._rates
        self._slopes[shift > 0] = changes[0] / shift, changes[1] / shift
        return found

    def _fields(
        self, sheets: list[Sheet], start: np.ndarray, rates: np.ndarray, tolerance: float
    ) -> _Fields:
        space, source = self._pressures, self._problem.source
        pressure, rates = space.minimum(sheets, source, start, rates, tolerance)
        darcy = self._problem.rock.darcy_velocity(space.nodes.take(pressure))
        excess, fluxes = space.excess(sheets, pressure), space.laws.split(rates / space.laws.sizes)
        found = self._velocities.maximum(source, darcy, excess, fluxes, tolerance)
        return _Fields(sheets, pressure, rates, darcy, excess, *found)

    def _margins(self, pressure: _Fields, velocity: _Fields, linear: bool = False) -> np.ndarray:
        """(part I + leak) / 2 + contact, on each of the solution's cells.

        With ``linear`` it is no bound: it leaves out what linear functions miss of the data.
        """
        rock, envelopes, parents = (
            self._problem.rock,
            self._problem.envelopes,
            self._problem.parents,
        )
        correction = self._pair.oscillation.correction(1)
        if linear:
            rock, correction = replace(rock, miss=0 * rock.miss), 0 * correction
            envelopes = [replace(law, miss=0 * law.miss) for law in envelopes]
        squares = rock.mismatch(velocity.velocity, pressure.darcy)
        contact = np.zeros_like(squares)
        columns = pressure.sheets, envelopes, pressure.excess, velocity.fluxes
        for sheet, law, excess, flux in zip(*columns, strict=True):
            leak, held = law_mismatch(sheet, law, excess, flux, convexity=2)
            squares += sheet.to_cells(self._geometry, leak)
            contact += sheet.to_cells(self._geometry, held)
        return widened(parents.sum(squares), correction) / 2 + parents.sum(contact)

    def _admissible(self, pressure: _Fields, velocity: _Fields) -> bool:
        flow = self._pair.flow + self._flow(velocity)
        jump = pressure_jump(self._geometry, pressure.sheets, pressure.excess)
        return not jump and velocity.lost <= CONSERVATION * max(flow, self._at_rest)

    @property
    def _at_rest(self) -> float:
        """The flow that the scale of pressure drives through the tightest cell."""
        conductances = self._geometry.conductances(self._problem.rock.conductivity)
        return self.scale * smallest(self._comm, conductances)

    def _flow(self, fields: _Fields) -> float:
        pairs = zip(fields.sheets, fields.fluxes, strict=True)
        return total(self._comm, [sheet.sizes @ abs(flux).mean(axis=1) for sheet, flux in pairs])

    def _noise(self, pressure: _Fields, velocity: _Fields, size: float) -> float:
        """A residual of mass meets the error of q, and rounding moves the outside pressures."""
        noise = (velocity.lost + self._pair.oscillation.doubt) * (self._range + size)
        for sheet, flux in zip(pressure.sheets, velocity.fluxes, strict=True):
            noise += total(self._comm, sheet.rounding * sheet.sizes * abs(flux).mean(axis=1))
        return noise + SUM_ROUNDING * self._flow(velocity) * (self.scale + size)
