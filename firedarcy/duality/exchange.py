"""The laws of a problem in UFL, with their terms in the continuous energies."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedarcy.duality.kinks import linear_mismatch, unbounded_excess
from firedarcy.duality.outside import slopes
from firedarcy.duality.sheets import Sheet
from firedarcy.mesh import Geometry
from firedarcy.mesh.quadrature import at_nodes, boundary_means, cell_integrals
from firedarcy.mesh.simplices import facet_corners
from firedarcy.model import ProblemData
from firedarcy.model.expressions import polynomial_degree
from firedarcy.model.law import Law
from firedarcy.support.parallel import anywhere, total

SIDES = "+", "-"


class Exchange:
    """The law of a sheet of cells or facets, with its data as given. Methods are collective.

    Expressions on interior facets are restricted. Each side of a line is an exchange of its own.

    Attributes:
        law: The data by name. An infinite bound is zero here.
    """

    def __init__(self, geometry: Geometry, sheet: Sheet, degree: int) -> None:
        self.sheet, self._geometry, self._degree = sheet, geometry, degree
        self.interior = sheet.place in ("line", "interface")
        cells, slots, field = sheet.cells, sheet.slots, self.field
        centres = geometry.centroids[cells] if slots is None else geometry.midpoints(cells, slots)
        if self.interior and slots is not None:
            normals = geometry.normals[cells, slots] / geometry.facet_areas(cells, slots)[:, None]
            normal = fd.as_vector([self._function(part) for part in normals.T])
            # 1 on the sheet's own side of its facets, -1 on the other, and 0 elsewhere.
            self._sign = fd.dot(normal, fd.FacetNormal(geometry.mesh))

        x = self._restricted(fd.SpatialCoordinate(geometry.mesh))
        gradient = slopes(geometry, cells, slots, sheet.outside)
        rises = [field(gradient[:, k]) * (x[k] - field(centres[:, k])) for k in range(len(x))]
        self.law = {"pressure": field(sheet.outside.mean(axis=1)) + sum(rises)}
        # Compiled kernels assume finite numbers, so flags stand in for infinite bounds.
        self._finite = {}
        for name in ("lower", "upper", "resistance"):
            values = getattr(sheet.law, name)
            self._finite[name] = field(np.isfinite(values)) > 0.5
            self.law[name] = field(np.nan_to_num(values, posinf=0, neginf=0))
        self._plain = np.ones(len(cells), bool)
        for name, expression, where in sheet.varying:
            self._plain &= ~where
            if name == "resistance":
                where = where & ~sheet.law.fixed
            exact = self._restricted(expression)
            self.law[name] = fd.conditional(field(where) > 0.5, exact, self.law[name])

    def field(self, values: np.ndarray) -> Expr:
        """The expression with these values on the sheet, and zero elsewhere."""
        return self._restricted(self._function(values))

    def taken(self, flux: Expr, side: str) -> Expr:
        """The outward flux that a flux on interior facets asks of the cell on one side."""
        sign = self._sign(side)
        return flux * (sign if self.sheet.place == "interface" else (1 + sign) * abs(sign) / 4)

    def across(self, outward: list[Expr]) -> Expr:
        """The flux on interior facets that takes these outward fluxes from the two sides."""
        if self.sheet.place == "line":
            return sum(outward)
        return sum(g * self._sign(side) / 2 for g, side in zip(outward, SIDES, strict=True))

    def integral(self, density: Expr) -> float:
        """The integral over the sheet."""
        means = self._means(density, np.ones(len(self._plain), bool))
        return total(self._geometry.comm, means * self.sheet.sizes)

    def work(self, flux: Expr) -> float:
        """∫ p_ext g + r g²/2."""
        return self.integral((self.law["pressure"] + self.law["resistance"] * flux / 2) * flux)

    def clip(self, flux: Expr) -> Expr:
        """The nearest flux within the bounds."""
        flux = fd.min_value(flux, self._bound("upper", flux))
        return fd.max_value(flux, self._bound("lower", flux))

    def mismatch(self, pressure: Expr, flux: Expr, slack: float) -> float:
        """∫ j(s) - g s + r g²/2; infinite if s drives an infinite flux by more than the slack."""
        sheet, comm = self.sheet, self._geometry.comm
        excess, resistance = self._sensed(pressure) - self.law["pressure"], self.law["resistance"]
        exact = self._plain & (polynomial_degree(pressure) <= 1 and sheet.corners <= 3)
        means, beyond = np.zeros(len(exact)), np.zeros(len(exact))
        if anywhere(comm, exact):
            # The integrand is exact for a constant g within the bounds, plus a smooth remainder.
            mean = sheet.law.clip(self._means(flux, exact))
            corners = self._at_corners(pressure) - sheet.outside
            means[exact] = linear_mismatch(sheet.law, corners, mean)[exact]
            beyond[exact] = unbounded_excess(sheet.law, corners).max(axis=1)[exact]
            constant = self.field(mean)
            rest = (constant - flux) * (excess - resistance * (constant + flux) / 2)
            means += self._means(rest, exact)
        if anywhere(comm, ~exact):
            rigid = ufl.le(resistance, 0)
            limit = fd.conditional(
                excess > 0, self._bound("upper", flux), self._bound("lower", flux)
            )
            leak = self.clip(excess / fd.conditional(rigid, 1, resistance))
            driven = fd.conditional(rigid, limit, leak)
            density = (driven - flux) * (excess - resistance * (driven + flux) / 2)
            means += self._means(density, ~exact)
            above = fd.conditional(self._finite["upper"], 0, fd.max_value(excess, 0))
            below = fd.conditional(self._finite["lower"], 0, fd.max_value(-excess, 0))
            beyond += self._means(fd.conditional(rigid, above + below, 0), ~exact)
        if anywhere(comm, beyond > slack + sheet.rounding):
            return math.inf
        return total(comm, means * sheet.sizes)

    def _bound(self, name: str, otherwise: Expr) -> Expr:
        return fd.conditional(self._finite[name], self.law[name], otherwise)

    def _restricted(self, expression: Expr) -> Expr:
        return fd.avg(expression) if self.interior else expression

    def _sensed(self, pressure: Expr) -> Expr:
        if not self.interior:
            return pressure
        drop = sum((self._sign * pressure)(side) for side in SIDES)
        return drop if self.sheet.place == "interface" else fd.avg(pressure) + drop / 2

    def _at_corners(self, pressure: Expr) -> np.ndarray:
        geometry, cells, slots = self._geometry, self.sheet.cells, self.sheet.slots
        values = at_nodes(geometry.linear_space(), pressure)
        if slots is None:
            return values[cells]
        corners = facet_corners(np.arange(geometry.dimension + 1), geometry.dimension)
        sensed = [values[:, columns] for columns in corners.T]
        if self.sheet.place == "interface":
            # Both cells of a facet list its corners in the same order.
            sensed = [part - geometry.across(part) for part in sensed]
        return np.transpose([part[cells, slots] for part in sensed])

    def _function(self, values: np.ndarray) -> fd.Function:
        geometry, cells, slots = self._geometry, self.sheet.cells, self.sheet.slots
        if slots is None:
            return geometry.cell_function(self.sheet.to_cells(geometry, values))
        on_facets = geometry.nodes.add_at(geometry.cell_facets[cells, slots], values)
        return geometry.facet_function(geometry.trace_space, on_facets)

    def _means(self, density: Expr, where: np.ndarray) -> np.ndarray:
        """The mean on each of these simplices, and zero on the others."""
        geometry, cells, slots = self._geometry, self.sheet.cells, self.sheet.slots
        if isinstance(density, ufl.classes.Zero):
            return np.zeros(len(where))
        if slots is None:
            integrals = cell_integrals(geometry.cell_space, density, self._degree)[cells, 0]
            return np.where(where, integrals / self.sheet.sizes, 0)
        facets = geometry.cell_facets[cells, slots]
        if self.interior:
            test = fd.avg(fd.TestFunction(geometry.trace_space))
            measure = fd.dS(domain=geometry.mesh, degree=self._degree)
            form = fd.conditional(self.field(where) > 0.5, density, 0) * test * measure
            integrals = geometry.with_ghosts(fd.assemble(form).dat.data_ro)[facets]
            return integrals / geometry.facet_areas(cells, slots)
        means, outer = np.zeros(geometry.nodes.size), geometry.boundary.facets
        means[facets] = where
        means[outer] = boundary_means(geometry, density, means[outer] > 0, self._degree)
        return means[facets]


def exchanges_of(geometry: Geometry, sheets: list[Sheet], degree: int) -> list[Exchange]:
    """The laws of all sheets but the wells'. Collective."""
    parts = []
    for sheet in sheets:
        if sheet.place == "line":
            first = geometry.rate_weights[sheet.cells, sheet.slots] > 0
            parts += [_part(sheet, first), _part(sheet, ~first)]
        elif sheet.corners > 1:
            parts.append(sheet)
    return [Exchange(geometry, part, degree) for part in parts]


def well_mismatch(data: ProblemData, means: np.ndarray, exchange: np.ndarray) -> float:
    """Σ j(s) - g s + r g²/2 over wells and screens, from the mean pressure of each cell.

    A well with a radius gets the pressure that makes this least. Collective.
    """
    comm, sites, result = data.geometry.comm, data.sites, 0.0
    produced = sites.well_values(exchange)
    for well, rows, rate in zip(data.wells, sites.of_screens, produced, strict=True):
        law, near = Law(*np.array(well.law())[:, None]), means[well.cells]
        if (screen := well.screen) is None:
            own = total(comm, well.shares * near)
        else:
            index = total(comm, 1 / screen.resistance)
            own = total(comm, (near - screen.pressure) / screen.resistance) / index
            own -= law.clip((own - law.pressure) * index)[0] / index
            result += total(comm, screen.mismatch(near - own - screen.pressure, exchange[rows]))
        result += law.mismatch(own - law.pressure, rate)[0]
    return result


def _part(sheet: Sheet, chosen: np.ndarray) -> Sheet:
    names = "cells", "slots", "sizes", "law", "outside", "rounding", "flux", "rows"
    varying = tuple((name, value, where[chosen]) for name, value, where in sheet.varying)
    return replace(sheet, varying=varying, **{n: getattr(sheet, n)[chosen] for n in names})
