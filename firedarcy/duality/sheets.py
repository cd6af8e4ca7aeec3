"""The laws of a problem as the continuous theory sees them: at every point of a facet or a cell."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from ufl.core.expr import Expr

from firedarcy.duality.outside import pressure_rounding
from firedarcy.mesh import Geometry
from firedarcy.mesh.simplices import midpoints_to_corners, times
from firedarcy.model import ProblemData
from firedarcy.model.law import Law
from firedarcy.model.sites import Term
from firedarcy.solution import DarcySolution, data_of


@dataclass(frozen=True, eq=False)
class Sheet:
    """Simplices of one dimension, each with a law and a computed flux.

    Wells are points of size 1. A ``"screen"`` senses the mean pressure of a cell less its well's,
    a ``"bore"`` the pressure of a well with a radius, and a ``"pool"`` the mean over the cells of a
    well without one. Rank 0 has all bores and pools.

    Attributes:
        cells: The cell of each, which on an interface is the one that a positive flux leaves. For
            bores and pools, the cells that they draw on.
        slots: Which facet of that cell each is; None if they are no facets.
        sizes: Their areas or volumes.
        law: The law for unit size.
        outside: The outside pressure at their corners.
        rounding: How far rounding may have moved it.
        flux: The computed rate for unit size, within the bounds.
        rows: For each, a row of the problem's table of sites that is on it.
        varying: For each datum that may differ from these numbers, its name, its expression if that
            is known, and the simplices that it is given on.
        wells: For each of ``cells``, the number of its bore or pool.
        shares: Each cell's share of the rate of that well.
    """

    place: Literal["boundary", "region", "line", "interface", "screen", "bore", "pool"]
    cells: np.ndarray
    slots: np.ndarray | None
    sizes: np.ndarray
    law: Law
    outside: np.ndarray
    rounding: np.ndarray
    flux: np.ndarray
    rows: np.ndarray
    varying: tuple[tuple[str, Expr | None, np.ndarray], ...] = ()
    wells: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    shares: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def corners(self) -> int:
        """The number of corners of each simplex."""
        return self.outside.shape[1]

    def raised(self, shift: np.ndarray) -> "Sheet":
        """The sheet with a higher outside pressure on each simplex."""
        return replace(self, outside=self.outside + shift[:, None])

    def to_cells(self, geometry: Geometry, values: np.ndarray) -> np.ndarray:
        """A value for each simplex, shared out among the cells that it touches. Collective."""
        if self.place in ("pool", "bore"):
            values = geometry.comm.bcast(values)[self.wells] * self.shares
        elif self.place == "interface":
            halves = np.zeros(geometry.cell_facets.shape)
            halves[self.cells, self.slots] = values / 2
            return (halves + geometry.across(halves)).sum(axis=1)
        return np.bincount(self.cells, values, len(geometry.volumes)).astype(float)


def sheets_of(data: ProblemData, exchange: np.ndarray) -> list[Sheet]:
    """The laws, with these rates at the problem's sites. Every rank gets as many. Collective."""
    geometry, sites, rows = data.geometry, data.sites, np.arange(len(exchange))
    facets = geometry.boundary
    first = Term("", "boundary", facets.cells, facets.slots, facets.areas, data.law)
    varying = tuple((v.name, v.expression, v.where) for v in data.variations if v.on_boundary)
    sheet = _of_term(geometry, first, rows[sites.boundary], exchange, data.corner_pressure)
    sheets = [replace(sheet, varying=varying)]
    for term, listed in zip(data.terms, sites.of_terms, strict=True):
        sheets.append(_of_term(geometry, term, rows[listed], exchange))

    def points(place: Any, cells: np.ndarray, own: np.ndarray, *more: np.ndarray) -> Sheet:
        law, ones = sites.law[own], np.ones(len(own))
        outside, flux = law.pressure[:, None], _within_bounds(law, exchange[own])
        return Sheet(place, cells, None, ones, law, outside, 0 * ones, flux, own, (), *more)

    bored = np.array([well.screen is not None for well in data.wells], bool)
    for number, index in enumerate(np.flatnonzero(bored)):
        cells, own = data.wells[index].cells, rows[sites.of_screens[index]]
        sheets.append(points("screen", cells, own, np.full(len(cells), number)))
    for place, chosen in (("bore", bored), ("pool", ~bored)):
        if group := list(itertools.compress(data.wells, chosen)):
            own = rows[sites.of_wells]
            cells = np.concatenate([well.cells for well in group])
            wells = np.repeat(np.arange(len(group)), [len(well.cells) for well in group])
            shares = np.concatenate([well.shares for well in group])
            sheets.append(points(place, cells, own[chosen[: len(own)]], wells, shares))
    return sheets


def outward_rates(solution: DarcySolution) -> np.ndarray:
    """The rates out of each cell. What the solver lets a line draw from a cell goes on to it."""
    data = data_of(solution)
    rates = data.geometry.cell_rates(solution.velocity)
    for term, rows in zip(data.terms, data.sites.of_terms, strict=True):
        if term.place == "line":
            rates[term.cells, term.slots] += solution._site_values.rates[rows]
    return rates


def lowest_order(geometry: Geometry, rates: np.ndarray) -> np.ndarray:
    """The RT0 field with these outward rates, at the corners of each cell."""
    spreading = rates.sum(axis=1) / geometry.volumes
    return geometry.mean_velocity(rates)[:, None] - times(spreading, geometry.facet_offsets())


def cut_facets(geometry: Geometry, sheets: list[Sheet]) -> np.ndarray:
    """For each facet of each cell, whether the pressure may jump across it. Collective."""
    cut = np.zeros(geometry.cell_facets.shape)
    for sheet in sheets:
        if sheet.place == "interface":
            cut[sheet.cells, sheet.slots] = 1
            cut += geometry.across(cut)
    return cut > 0


def _of_term(
    geometry: Geometry,
    term: Term,
    rows: np.ndarray,
    exchange: np.ndarray,
    outside: np.ndarray | None = None,
) -> Sheet:
    d, law, rates = geometry.dimension, term.law, exchange[rows]
    cells, sizes, slots = term.cells, term.measure, None if term.place == "region" else term.slots
    if slots is None:
        levels = law.pressure.reshape(-1, d + 1)
        outside = levels[:, :1] + midpoints_to_corners(levels - levels[:, :1])
        cells, rows, law = cells[:: d + 1], rows[:: d + 1], law[:: d + 1]
        sizes, rates = geometry.volumes[cells], rates.reshape(-1, d + 1).sum(axis=1)
    elif outside is None:
        outside = np.repeat(law.pressure[:, None], d, axis=1)
    rounding = pressure_rounding(geometry, cells, slots, law, outside)
    varying = tuple((*item, np.ones(len(cells), bool)) for item in term.varying.items())
    flux = _within_bounds(law, rates / sizes)
    return Sheet(term.place, cells, slots, sizes, law, outside, rounding, flux, rows, varying)


def _within_bounds(law: Law, flux: np.ndarray) -> np.ndarray:
    """The flux within the bounds, and exactly on one that it misses by a division's rounding."""
    flux = law.clip(flux)
    for bound in (law.lower, law.upper):
        flux = np.where(np.abs(flux - bound) <= 1e-15 * np.abs(flux), bound, flux)
    return flux
