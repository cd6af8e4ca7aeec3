"""A solution's velocity with a conforming pressure: the pair whose gap bounds the error."""

from functools import cached_property

import numpy as np

from firedarcy.duality.sheets import lowest_order, outward_rates, sheets_of
from firedarcy.estimate.caveats import lost_mass
from firedarcy.estimate.mismatch import sheet_gap
from firedarcy.estimate.oscillation import Oscillation
from firedarcy.estimate.pressure import Pressures
from firedarcy.estimate.rock import Rock
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, total

# The minimisation ends when a step gains less than this share of the gap. That share is taken anew,
# a few times, while the gap falls fast: in flat cells an average may be far from the minimum.
_SHARPNESS, _ROUNDS, _FAST = 2e-3, 4, 8


class Pair:
    """The fields, as a context that frees their matrix at its end. Methods are collective.

    Attributes:
        rates: The outward rates of each cell.
        velocity: The RT0 field with those rates, at the corners of each cell.
        rock: The mean conductivity of each cell.
        space: The conforming pressures.
        pressure: One of them.
        law_rates: The rates that it drives at the nodes of the laws.
    """

    def __init__(self, solution: DarcySolution, degree: int, minimise: bool) -> None:
        data = self.data = data_of(solution)
        self.solution = solution
        geometry = self._geometry = data.geometry
        sheets, self.rates = sheets_of(data, solution._site_values.rates), outward_rates(solution)
        midpoints = geometry.facet_values(solution.pressure)
        if anywhere(geometry.comm, ~np.isfinite(self.rates + midpoints)):
            raise InvalidProblemError("The solution's velocity or pressure is not finite.")
        self.oscillation = Oscillation(data, sheets)
        self.sheets = self.oscillation.sheets
        self.velocity = lowest_order(geometry, self.rates)
        self.rock = Rock.of(data)
        self.space = Pressures(self.rock, self.sheets, [sheet.law for sheet in sheets], degree)
        self.pressure = self.space.average(self.sheets, midpoints, weighted=minimise)
        self.law_rates = self.space.rates(self.sheets)
        if minimise:
            self._minimise()

    def __enter__(self) -> "Pair":
        return self

    def __exit__(self, *_: object) -> None:
        self.space.close()

    @cached_property
    def excess(self) -> list[np.ndarray]:
        """s - p_ext on each sheet."""
        return self.space.excess(self.sheets, self.pressure)

    def gaps(self, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Parts I and II of the gap on each cell, for any conforming pressure."""
        darcy = self.rock.darcy_velocity(self.space.nodes.take(pressure))
        pairs = zip(self.sheets, self.space.excess(self.sheets, pressure), strict=True)
        of_laws = np.sum([s.to_cells(self._geometry, sheet_gap(s, e)) for s, e in pairs], axis=0)
        return self.rock.mismatch(self.velocity, darcy), of_laws

    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """The rate that each cell makes from nothing, and each cell's share of what facets lose."""
        geometry = self._geometry
        in_cells, on_facets = self.rates.sum(axis=1) - self.data.source_rates, self.rates.copy()
        cut = np.zeros(on_facets.shape)
        for sheet in self.sheets:
            rates = sheet.flux * sheet.sizes
            if sheet.slots is None:
                in_cells += 0 if sheet.place == "bore" else sheet.to_cells(geometry, rates)
                continue
            taken = np.zeros(on_facets.shape)
            taken[sheet.cells, sheet.slots] = rates
            on_facets -= taken
            if sheet.place == "interface":
                on_facets += geometry.across(taken)
                cut[sheet.cells, sheet.slots] = 1
        shared = geometry.gather(geometry.facet_mean(on_facets))
        return in_cells, np.where(geometry.gather(geometry.facet_sum(cut)), on_facets, shared)

    @cached_property
    def flow(self) -> float:
        """The sum of the sizes of all rates that enter or leave."""
        rates = [self.data.source_rates, *(sheet.flux * sheet.sizes for sheet in self.sheets)]
        return sum(total(self._geometry.comm, np.abs(part)) for part in rates)

    @cached_property
    def lost(self) -> np.ndarray:
        """The size of the residuals of each cell."""
        in_cells, on_facets = self.residuals()
        return np.abs(in_cells) + np.abs(on_facets).sum(axis=1)

    def lost_mass(self, noise: np.ndarray) -> str:
        """Why the velocity is not admissible; "" if it is, or if all is below the noise."""
        return lost_mass(self._geometry, self.flow, self.rates, self.lost, noise)

    def _minimise(self) -> None:
        comm, source = self._geometry.comm, self.data.source[:, None]
        gap = total(comm, self.gaps(self.pressure))
        for _ in range(_ROUNDS):
            pressure, rates = self.space.minimum(
                self.sheets, source, self.pressure, self.law_rates, _SHARPNESS * gap
            )
            before, gap = gap, total(comm, self.gaps(pressure))
            if gap < before:
                self.pressure, self.law_rates = pressure, rates
            if not gap < before / _FAST:
                break
