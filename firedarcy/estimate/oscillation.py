"""How far the data are from the numbers that stand for them, in units of energy.

For a conductivity, a smooth source or an outside pressure this is a bound: a pair that suits the
numbers can be corrected, cell by cell, into one that suits the data. For other data it is an
estimate. The laws are also enclosed between linear functions, from which an interval is proved.
"""

import math
from dataclasses import replace

import numpy as np
from ufl.classes import Division
from ufl.core.expr import Expr

from firedarcy.duality.outside import pressure_rounding
from firedarcy.duality.sheets import Sheet
from firedarcy.estimate.caveats import varying_datum
from firedarcy.estimate.enclosure import Enclosure
from firedarcy.estimate.envelope import Envelope
from firedarcy.estimate.ranges import Ranges
from firedarcy.estimate.rock import Rock, widened
from firedarcy.mesh.simplices import facet_corners, times
from firedarcy.model import ProblemData
from firedarcy.model.data import Variation
from firedarcy.model.expressions import is_continuous, polynomial_degree
from firedarcy.model.law import Law
from firedarcy.model.means import QUADRATURE_DEGREE, patch_means
from firedarcy.support.parallel import anywhere, largest, total
from firedarcy.support.tolerances import SUM_ROUNDING

# The share of the whole source that quadrature may leave in doubt.
_QUADRATURE = 1e-6
# A cell does not resolve a function whose bend is this many times its range there.
_UNRESOLVED = 100
_SIDES_AGREE = 1e-11  # of a datum on an interior facet, far above the rounding of its mean


class Oscillation:
    """The data of a problem between the points of its quadrature. Methods are collective.

    Attributes:
        sheets: The sheets with outside pressures that are linear on each simplex.
        envelopes: The law of each sheet, as it varies within its simplices.
        rock: The conductivity, as it varies within cells.
        source: The source at the corners of each cell, as a linear function with the right mean.
        doubt: The total rate by which those means may be wrong.
        lifting: The energy on each cell of a pressure that makes up the outside pressure's error.
        slack: How far an outside pressure that is in doubt may be from the linear one.
        caveats: For each datum whose oscillation is no bound, by name, the sentence that says so.
        unenclosed: Those of them that the envelopes do not cover either.
        unknown: The data whose expressions were lost with the problem.
        names: All data that vary.
    """

    def __init__(self, data: ProblemData, sheets: list[Sheet]) -> None:
        self._data, self._comm = data, data.geometry.comm
        count, corners = data.geometry.cell_facets.shape
        self.source = np.repeat(data.source[:, None], corners, axis=1)
        self.doubt = self.slack = 0.0
        self.caveats: dict[str, str] = {}
        self.unenclosed: set[str] = set()
        self.unknown: set[str] = set()
        self.names: set[str] = set()
        self._source_misses = np.zeros((2, count))  # for a constant and for a linear source
        self.lifting, self._leak = np.zeros((2, count))
        self._guesses: dict[str, np.ndarray] = {}
        self._of_laws: list[tuple[int, str, np.ndarray, Enclosure]] = []
        self._errors = [np.zeros(len(sheet.sizes)) for sheet in sheets]  # of the outside pressure
        self.sheets, self.rock = list(sheets), Rock.of(data)
        self.envelopes = [Envelope.of(sheet.law) for sheet in sheets]
        with np.errstate(all="ignore"):
            for variation in data.variations:
                if not variation.on_boundary:
                    self._in_cells(variation)
            for index, sheet in enumerate(sheets):
                for name, expression, where in sorted(sheet.varying, key=_in_order):
                    idle = self.envelopes[index].fixed & (name == "pressure")
                    self._on_sheet(index, name, expression, where & ~idle)
            for index, name, where, _ in self._of_laws:
                if anywhere(self._comm, ~self.envelopes[index].holds[where]):
                    self.unenclosed.add(name)

    def correction(self, source_degree: int) -> np.ndarray:
        """The energy of the corrections on each cell. Its root adds to that of the gap."""
        lifting = self.lifting * self.rock.greatest
        return widened(self.of_source(source_degree), lifting) + self._leak

    def of_source(self, degree: int) -> np.ndarray:
        """The energy of a velocity that supplies what a source of this degree misses."""
        return self._source_misses[degree] / self.rock.least

    def contact(self) -> np.ndarray:
        """What outside pressures that were moved to the safe side may add to the gap."""
        result = np.zeros(len(self.source))
        if "pressure" in self.names:
            for sheet, law in zip(self.sheets, self.envelopes, strict=True):
                slack = law.slack(sheet.flux[:, None]) * sheet.sizes
                result += sheet.to_cells(self._data.geometry, slack)
        return result

    def work(self) -> float:
        """A bound on the error of ∫ p_ext g."""
        pairs = zip(self.sheets, self._errors, strict=True)
        return total(self._comm, [error * abs(s.flux) @ s.sizes for s, error in pairs])

    def estimates(self, excess: list[np.ndarray]) -> dict[str, np.ndarray]:
        """The oscillations that are no bounds, on each cell, by name."""
        shares = dict(self._guesses)
        for index, name, where, datum in self._of_laws:
            sheet = self.sheets[index]
            values = np.zeros(len(where))
            with np.errstate(all="ignore"):
                inside, mean = _inside(self._data, sheet)[where], excess[index].mean(axis=1)[where]
                values[where] = _law_miss(sheet, where, name, datum, inside, mean)
            values = sheet.to_cells(self._data.geometry, _finite(values) * sheet.sizes)
            shares[name] = shares.get(name, 0) + values
        return shares

    def _in_cells(self, variation: Variation) -> None:
        data, name, expression = self._data, variation.name, variation.expression
        if expression is None:
            return self._lost(name, "cell")
        cells, shape = np.flatnonzero(variation.where), expression.ufl_shape
        ranges = Ranges(data.geometry, cells, None)
        enclose = ranges if name in ("source", "body_force") else ranges.sharp
        parts = {index: enclose(expression, index) for index in np.ndindex(shape)}
        if ranges.proved and not anywhere(self._comm, [_varies(part) for part in parts.values()]):
            return None
        self.names.add(name)
        if name == "source":
            if self._source(expression, cells, parts[()]) and ranges.proved:
                return None
        elif name == "body_force":
            assert data.body_force is not None
            means = data.body_force[cells]
            miss = np.transpose([part.distance(means[:, [i]]) for (i,), part in parts.items()])
            energy = (miss * times(abs(data.conductivity[cells]), miss)).sum(axis=1) / 2
            self._guess(name, self._on_cells(cells, energy * data.geometry.volumes[cells]))
        else:
            self.rock = self.rock.varying(cells, parts)
            if ranges.proved and not anywhere(self._comm, ~self.rock.holds):
                return None
        return self._caveat(name, "cell", enclosed=False)

    def _source(self, expression: Expr, cells: np.ndarray, source: Enclosure) -> bool:
        """Record the misses, and return whether the means can be trusted."""
        data, geometry = self._data, self._data.geometry
        means, volumes = data.source[cells], geometry.volumes[cells]
        smooth = np.isfinite(source.bend)[:, None]
        centre = np.where(smooth, source.corners.mean(axis=1, keepdims=True), means[:, None])
        linear = np.where(smooth, source.corners, centre)
        self.source[cells] += linear - centre
        corners = geometry.corners(cells)
        first, second = np.triu_indices(geometry.dimension + 1, 1)
        edges = corners[:, first] - corners[:, second]
        # Payne and Weinberger's constant is the diameter over π, here in the metric of K⁻¹.
        poincare = (edges * times(data.resistivity[cells], edges)).sum(axis=2).max(1) / np.pi**2
        for misses, near in zip(self._source_misses, (centre, linear), strict=True):
            misses[cells] = _finite(poincare * source.distance(near) ** 2 * volumes / 2)
        if polynomial_degree(expression) <= 2 * QUADRATURE_DEGREE:
            return True
        everywhere = [(np.ones(len(geometry.volumes), bool), expression)]
        doubt = abs(patch_means(geometry, everywhere, 2 * QUADRATURE_DEGREE)[cells] - means)
        doubt += np.where(source.bend < _UNRESOLVED * source.width, 0, source.width)
        self.doubt += total(self._comm, _finite(doubt) * volumes)
        if anywhere(self._comm, ~np.isfinite(doubt + source.width)):
            return False
        return self.doubt <= _QUADRATURE * total(self._comm, abs(self.source).T @ geometry.volumes)

    def _on_sheet(self, index: int, name: str, expression: Expr | None, where: np.ndarray) -> None:
        sheet = self.sheets[index]
        piece = "cell" if sheet.slots is None else "facet"
        if not anywhere(self._comm, where):
            return None
        if expression is None:
            self.slack = math.inf if name == "pressure" else self.slack
            return self._lost(name, piece)
        slots = None if sheet.slots is None else sheet.slots[where]
        interior = sheet.place in ("line", "interface")
        ranges = Ranges(self._data.geometry, sheet.cells[where], slots, both_sides=interior)
        datum = ranges.sharp(expression)
        if name == "resistance" and isinstance(expression, Division):
            # A leakance is not negative, though its enclosure may reach below zero.
            above, below = map(ranges, expression.ufl_operands)
            least = np.where((above.low >= 0) & (below.high > 0), above.low / below.high, -np.inf)
            datum = replace(datum, low=np.fmax(datum.low, least))
        if name == "pressure":
            proved = self._outside(index, where, datum)
        elif not (proved := not anywhere(self._comm, _varies(datum))):
            self._of_laws.append((index, name, where, datum))
            self._enclose(index, name, where, datum)
        if interior and not is_continuous(expression):
            # A formula of the means of two sides need not be the mean that the solver took.
            ranges.proved &= not anywhere(self._comm, _differs(sheet.law[where], name, datum))
        if not (proved and ranges.proved):
            self._caveat(name, piece, ranges.proved and name != "pressure")
        return None

    def _enclose(self, index: int, name: str, where: np.ndarray, datum: Enclosure) -> None:
        """Put a bound or a resistance into a sheet's envelope."""
        law, envelope = self.sheets[index].law, self.envelopes[index]
        varies, rows = _varies(datum), np.flatnonzero(where)
        rows, datum = rows[varies], datum[varies]
        if name == "resistance":
            envelope = envelope.with_resistance(rows, datum, _closed(law)[rows])
        else:
            envelope = envelope.with_bound(name, rows, datum)
        self.envelopes[index] = envelope

    def _outside(self, index: int, where: np.ndarray, datum: Enclosure) -> bool:
        """Interpolate an outside pressure, and return whether a bound covers all of the rest."""
        sheet, geometry = self.sheets[index], self._data.geometry
        law, outside, error = sheet.law, sheet.outside.copy(), np.zeros(len(where))
        smooth = np.isfinite(datum.bend)
        outside[where] = np.where(smooth[:, None], datum.corners, outside[where])
        error[where] = np.where(smooth, datum.sag, datum.farthest(outside[where]))
        level = pressure_rounding(geometry, sheet.cells, sheet.slots, law, outside)
        self.sheets[index] = replace(sheet, outside=outside, rounding=level)
        if not anywhere(self._comm, error > 0):
            return True
        self.names.add("pressure")

        lifting = np.full(len(where), np.inf)
        lifting[where] = self._liftings(sheet)[where] * datum.bend**2
        envelope = self.envelopes[index]
        leak = error**2 * sheet.sizes / (2 * envelope.least_resistance[:, 0])
        # The level may also be moved to the safe side, which costs nothing where a drain is dry.
        above, below = (room.mean(axis=1) for room in envelope.rooms(sheet.flux[:, None]))
        moving = 2 * error * np.minimum(above, below) * sheet.sizes
        # But a rigid level might then conflict with a pressure that it meets.
        moving[np.isfinite(lifting) & (law.resistance == 0)] = np.inf
        costs = np.nan_to_num([lifting, leak, moving], nan=np.inf, posinf=np.inf)
        failed = (error > 0) & np.isinf(costs).all(axis=0)
        lifted, leaky, moved = (costs.argmin(axis=0) == np.c_[:3]) & (error > 0) & ~failed
        self.lifting += sheet.to_cells(geometry, np.where(lifted, lifting, 0))
        self._leak += sheet.to_cells(geometry, np.where(leaky, leak, 0))
        lowered = np.where(moved, np.where(below <= above, error, -error), 0)
        self.sheets[index] = self.sheets[index].raised(-lowered)
        self.envelopes[index] = replace(envelope, lowered=envelope.lowered + 2 * lowered[:, None])
        self._errors[index] += _finite(error) + abs(lowered)
        rigid = (moved | failed) & (law.resistance == 0)
        self.slack = max(self.slack, largest(self._comm, 2 * error[rigid]))
        guess = np.where(failed, error**2 * sheet.sizes / _inside(self._data, sheet) / 2, 0)
        self._guess("pressure", sheet.to_cells(geometry, _finite(guess)))
        return not anywhere(self._comm, failed)

    def _liftings(self, sheet: Sheet) -> np.ndarray:
        """The energy, per bend squared, of a pressure that makes up the error δ on an outer edge.

        It is δ scaled towards the opposite vertex, so it is zero on the cell's other edges. With ξ
        along the edge, its gradient is at most bend (ξ² |grad λ₀| + (1 - ξ)² |grad λ₁|) / 2. There
        is none in 3D, nor where another law would sense it.
        """
        geometry = self._data.geometry
        if sheet.place != "boundary" or geometry.dimension == 3 or sheet.slots is None:
            return np.full(len(sheet.sizes), np.inf)
        laws = np.zeros(geometry.cell_facets.shape, int)
        for other in self.sheets:
            laws[other.cells, slice(None) if other.slots is None else other.slots] += 1
        ends = sheet.cells[:, None], facet_corners(sheet.slots, 2)
        energy = geometry.conductances(self._data.conductivity)[ends].max(axis=1) / 32
        edges = geometry.add_to_cells(np.ones(len(geometry.boundary.cells)))[sheet.cells]
        return np.where(laws[sheet.cells, sheet.slots] == 1, edges * energy, np.inf)

    def _lost(self, name: str, piece: str) -> None:
        self.unknown.add(name)
        self._caveat(name, piece, enclosed=False)

    def _caveat(self, name: str, piece: str, enclosed: bool) -> None:
        self.names.add(name)
        self.caveats[name] = varying_datum(name, piece)
        if not enclosed:
            self.unenclosed.add(name)

    def _guess(self, name: str, values: np.ndarray) -> None:
        self._guesses[name] = self._guesses.get(name, 0) + values

    def _on_cells(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, _finite(values), len(self.source))


def _varies(datum: Enclosure) -> np.ndarray:
    return ~(datum.width <= SUM_ROUNDING * np.nan_to_num(datum.size, posinf=0))


def _in_order(varying: tuple[str, Expr | None, np.ndarray]) -> int:
    """The envelope of each datum builds on those before it."""
    return ("lower", "upper", "resistance", "pressure").index(varying[0])


def _closed(law: Law) -> np.ndarray:
    """Where a mean leakance of zero may have replaced the bounds and the resistance by zeros."""
    return law.fixed & (law.lower == 0) & (law.resistance == 0)


def _differs(law: Law, name: str, datum: Enclosure) -> np.ndarray:
    """Where the solver's number cannot be a mean of this datum."""
    below, above = (ends.mean(axis=1) for ends in datum.between())
    mean, slack = getattr(law, name), above - below + _SIDES_AGREE * datum.size
    return ((mean < below - slack) | (mean > above + slack)) & ~_closed(law)


def _finite(values: np.ndarray) -> np.ndarray:
    """Where interval arithmetic gives no finite answer, the largest that it gave elsewhere."""
    known = np.isfinite(values)
    return np.where(known, values, values.max(where=known, initial=0))


def _inside(data: ProblemData, sheet: Sheet) -> np.ndarray:
    """The resistance of the rock beside each simplex, for unit size."""
    conductances = data.geometry.conductances(data.conductivity)[sheet.cells]
    if sheet.slots is None:
        return sheet.sizes / conductances.sum(axis=1)
    return sheet.sizes / conductances[np.arange(len(sheet.slots)), sheet.slots]


def _law_miss(
    sheet: Sheet,
    where: np.ndarray,
    name: str,
    datum: Enclosure,
    inside: np.ndarray,
    excess: np.ndarray,
) -> np.ndarray:
    """The energy, for unit size, of the change of flux that a bound or a resistance may cause."""
    flux, fixed, mean = sheet.flux[where], sheet.law.fixed[where], getattr(sheet.law, name)[where]
    distance = datum.distance(mean[:, None])
    if name != "resistance":
        reached = (datum.low <= flux) & (flux <= datum.high) | (flux == mean)
        # A fixed flux is both bounds.
        return np.where(reached, inside * distance**2 / np.where(fixed, 4, 2), 0)
    # A site that is closed on average may hide one that is open.
    least = np.where(fixed, datum.low, np.fmax(datum.low, mean - distance)).clip(min=0)
    most = np.where(fixed, datum.high, np.fmin(datum.high, mean + distance))
    fluxes = (excess + inside * flux) / (np.array([least, most]) + inside)
    fluxes = np.where(fixed, fluxes, fluxes.clip(sheet.law.lower[where], sheet.law.upper[where]))
    return np.where(least < most, (fluxes[0] - fluxes[1]) ** 2 * (inside + least) / 8, 0)
