"""Bounds on the net rate Q of some laws, from the problems in which they are shifted.

Raise their outside pressure by t. Let q be any conforming pressure for the raised laws, and v any
admissible velocity, whose rate at those laws is G. Both energies are strongly convex, so

    t Q ≥ t G - (part I + leak) / 2 - contact,

in the terms of the gap between q and v for the raised laws. A positive t gives a lower bound and a
negative one an upper bound. The best q is the solution at t, and the best v the one at -t, so two
solutions serve both ends. They are quadratic pressures and velocities of the second space.
"""

import math
from dataclasses import dataclass

import numpy as np

from firedarcy.duality.sheets import Sheet
from firedarcy.estimate.caveats import CONSERVATION, pressure_jump
from firedarcy.estimate.mismatch import darcy_mismatch, law_mismatch
from firedarcy.estimate.oscillation import widened
from firedarcy.estimate.pair import Pair
from firedarcy.estimate.pressure import darcy_velocity
from firedarcy.estimate.velocity import Velocities
from firedarcy.support.parallel import largest, smallest, total
from firedarcy.support.tolerances import SUM_ROUNDING

# The shifted solutions are found to this share of the gap of the lowest order, far above theirs.
_PRECISION = 1e-6
# A well index makes the pressure of a well wrong by less than this share of the range in its cells.
# It is four times the error at Thiem's well.
_INDEX_ERROR = 1 / 4
_FACTORS = np.geomspace(1 / 30, 30, 61)  # by which one trial may change the shift


@dataclass(frozen=True, eq=False)
class Trial:
    """The interval from one size of shift.

    Attributes:
        indicators: Each cell's share of the width, as far as the mesh causes it.
        of_mesh: The part of their sum that comes from the gaps of the shifted solutions.
        of_adjoint: The part of ``of_mesh`` that grows with the shift. The rest falls as 1 / t.
        of_wells: The part of the width that allows for wells that are smaller than their cells.
        rounding: The part of the width that allows for rounding.
    """

    shift: float
    low: float
    high: float
    indicators: np.ndarray
    of_mesh: float
    of_adjoint: float
    of_wells: float
    rounding: float

    @property
    def width(self) -> float:
        """The length of the interval."""
        return self.high - self.low

    def forecast(self, refinement: float = 1.0) -> tuple[float, float]:
        """The best shift and its width, if the errors of the mesh were multiplied by a factor.

        What the mesh does not cause comes from laws that switch between -t and t. It grows as t or
        as t², and 3/2 stands for both.
        """
        if math.isinf(self.width):
            return self.shift / 10, 0.0
        switching = max(self.width - self.of_mesh - self.of_wells - self.rounding, 0)
        of_problem = max(self.of_mesh - self.of_adjoint, 0)
        widths = refinement * (of_problem / _FACTORS + self.of_adjoint * _FACTORS)
        widths += switching * _FACTORS**1.5 + self.rounding * np.maximum(1 / _FACTORS, 1)
        return self.shift * _FACTORS[widths.argmin()], widths.min() + self.of_wells


@dataclass(frozen=True, eq=False)
class _Fields:
    """The best pressure and velocity for one shift, and the rate that the velocity loses."""

    sheets: list[Sheet]
    pressure: np.ndarray
    darcy: np.ndarray
    excess: list[np.ndarray]
    velocity: np.ndarray
    fluxes: list[np.ndarray]
    lost: float


class Shifts:
    """The problems in which the ``keyed`` simplices of each sheet are raised. Collective.

    Attributes:
        scale: The size of the differences of pressure in the problem.
    """

    def __init__(self, pair: Pair, keyed: list[np.ndarray], gap: float) -> None:
        self._pair, self._keyed, self._gap = pair, keyed, gap
        self._geometry, self._comm = pair.data.geometry, pair.data.geometry.comm
        self._velocities = Velocities(pair.data, pair.sheets)
        # For each sign, the last shift's change of the pressure and of its rates, per unit shift.
        self._slopes: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
        self._range = largest(self._comm, pair.pressure) - smallest(self._comm, pair.pressure)
        loose = [here & ~s.law.fixed for here, s in zip(keyed, pair.sheets, strict=True)]
        pairs = zip(pair.excess, loose, strict=True)
        reach = max(largest(self._comm, np.abs(excess[here])) for excess, here in pairs)
        level = largest(self._comm, np.abs(pair.pressure))
        self.scale = max(self._range, reach, level * math.sqrt(SUM_ROUNDING)) or 1.0

    def close(self) -> None:
        """Free the matrix now."""
        self._velocities.balance.close()

    def jump(self, size: float) -> str:
        """Where a shift of this size leaves no pressure with a finite energy; else ""."""
        space = self._pair.space
        for sheets in map(self._raised, (size, -size)):
            excess = space.excess(sheets, space.admissible(sheets, self._pair.pressure))
            if jump := pressure_jump(self._geometry, sheets, excess):
                return jump
        return ""

    def trial(self, size: float) -> Trial:
        """The interval from the shifts of this size."""
        pair, up, down = self._pair, self._solve(size), self._solve(-size)
        ends, rounding, indicators = [], 0.0, np.zeros(len(pair.rates))
        correction = pair.oscillation.correction(1)
        for sign, own, other in ((1, up, down), (-1, down, up)):
            squares, contact = self._gap_parts(own, other)
            wider = widened(squares, correction)
            noise = self._noise(own, other, size) + SUM_ROUNDING * total(
                self._comm, wider + contact
            )
            margin = float(total(self._comm, wider / 2 + contact) + noise) / size
            if math.isnan(margin) or not self._admissible(own, other):
                margin = math.inf
            rate = net_rate(pair, self._keyed, [flux.mean(axis=1) for flux in other.fluxes])
            ends.append(rate - sign * margin)
            rounding += noise / size
            indicators += (sum(self._gap_parts(own, own)) + wider - squares) / (2 * size)
        of_mesh, of_adjoint = total(self._comm, indicators), self._difference(up, down) / size
        at_wells = self._at_wells(up, down) / size
        of_wells = total(self._comm, at_wells)
        low, high = ends[0] - of_wells / 2, ends[1] + of_wells / 2
        return Trial(
            size, low, high, indicators + at_wells, of_mesh, of_adjoint, of_wells, rounding
        )

    def _at_wells(self, up: _Fields, down: _Fields) -> np.ndarray:
        """On each cell, t times the width that the true place and size of a well may add.

        This part is a generous estimate, not a bound. Moving a rate g within a cell changes Q by at
        most g times the range of dq/dt there. By reciprocity, an error of the well's pressure,
        which is a share of the range of q there, changes Q by that error times dg/dt.
        """
        pair, geometry = self._pair, self._geometry
        narrow, result = np.zeros(len(pair.rates), bool), np.zeros(len(pair.rates))
        for well in pair.data.wells:
            narrow[well.cells] |= not well.fills
        ranges = [
            share * np.ptp(pair.space.nodes.take(up.pressure + sign * down.pressure), axis=1) / 2
            for sign, share in ((-1, 1), (1, _INDEX_ERROR))
        ]
        for sheet, first, second in zip(pair.sheets, up.fluxes, down.fluxes, strict=True):
            if sheet.place in ("screen", "pool"):
                for span, rates in zip(ranges, (first + second, first - second), strict=True):
                    result += narrow * span * sheet.to_cells(geometry, abs(rates[:, 0]))
        return result

    def _raised(self, shift: float) -> list[Sheet]:
        pairs = zip(self._pair.sheets, self._keyed, strict=True)
        return [sheet.raised(shift * here) for sheet, here in pairs]

    def _solve(self, shift: float) -> _Fields:
        pair, sheets = self._pair, self._raised(shift)
        space, source = pair.space, pair.oscillation.source
        tolerance = _PRECISION * (self._gap + _PRECISION * abs(shift) * pair.flow)
        start, rates = pair.pressure, pair.law_rates
        if slopes := self._slopes.get(shift > 0) or self._slopes.get(shift < 0):
            start = start + shift * slopes[0]
            rates = (rates + shift * slopes[1]).clip(space.laws.lower, space.laws.upper)
        pressure, rates = space.minimum(sheets, source, start, rates, tolerance)
        changes = pressure - pair.pressure, rates - pair.law_rates
        self._slopes[shift > 0] = changes[0] / shift, changes[1] / shift
        darcy = darcy_velocity(pair.data, space.nodes.take(pressure))
        excess, fluxes = space.excess(sheets, pressure), space.laws.split(rates / space.laws.sizes)
        found = self._velocities.maximum(sheets, source, darcy, excess, fluxes, tolerance)
        return _Fields(sheets, pressure, darcy, excess, *found)

    def _gap_parts(self, pressure: _Fields, velocity: _Fields) -> tuple[np.ndarray, np.ndarray]:
        """On each cell, part I with the leak, and the contact."""
        pair, geometry = self._pair, self._geometry
        squares = darcy_mismatch(pair.data, velocity.velocity, pressure.darcy)
        contact = pair.oscillation.contact([flux.mean(axis=1) for flux in velocity.fluxes])
        for sheet, s, g in zip(pressure.sheets, pressure.excess, velocity.fluxes, strict=True):
            parts = law_mismatch(sheet, s, g)
            squares += sheet.to_cells(geometry, parts.leak)
            contact += sheet.to_cells(geometry, parts.contact)
        return squares, contact

    def _difference(self, up: _Fields, down: _Fields) -> float:
        """Part I with the leak, of half the difference of two solutions."""
        velocity, darcy = up.velocity - down.velocity, up.darcy - down.darcy
        squares = total(self._comm, darcy_mismatch(self._pair.data, velocity, darcy))
        misses = (map(law_mismatch, end.sheets, end.excess, end.fluxes) for end in (up, down))
        for first, second in zip(*misses, strict=True):
            squares += total(self._comm, (first.miss - second.miss) ** 2)
        return squares / 4

    def _admissible(self, pressure: _Fields, velocity: _Fields) -> bool:
        flow = self._pair.flow + self._flow(velocity)
        jump = pressure_jump(self._geometry, pressure.sheets, pressure.excess)
        return not jump and velocity.lost <= CONSERVATION * max(flow, self._at_rest)

    @property
    def _at_rest(self) -> float:
        """The flow that the scale of pressure drives through the tightest cell."""
        conductances = self._geometry.conductances(self._pair.data.conductivity)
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


def net_rate(pair: Pair, keyed: list[np.ndarray], fluxes: list[np.ndarray]) -> float:
    """The net rate of the keyed simplices, with these mean fluxes. Collective."""
    parts = zip(pair.sheets, keyed, fluxes, strict=True)
    return total(pair.data.geometry.comm, [g[here] @ sheet.sizes[here] for sheet, here, g in parts])
