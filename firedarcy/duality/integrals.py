"""The integrals that the continuous energies are made of."""

import math
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedarcy.duality.discrete import Gap, require_same_sites
from firedarcy.duality.exchange import SIDES, exchanges_of, well_mismatch
from firedarcy.duality.sheets import cut_facets, lowest_order, outward_rates, sheets_of
from firedarcy.mesh.quadrature import at_nodes, cell_integrals
from firedarcy.model import DarcyProblem
from firedarcy.model.expressions import as_expression
from firedarcy.model.law import Datum
from firedarcy.model.problem import read_confined_data
from firedarcy.solution import DarcySolution
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, largest, smallest, total
from firedarcy.support.tolerances import SUM_ROUNDING


@dataclass(frozen=True, eq=False)
class Flow:
    """A velocity, the flux of each exchange, and a site array with the rates of the wells."""

    velocity: Expr
    fluxes: list[Expr]
    rates: np.ndarray


class Integrals:
    """A problem's data in UFL. Methods are collective."""

    def __init__(self, problem: DarcyProblem, degree: int, tolerance: float) -> None:
        data = self._data = read_confined_data(problem)
        geometry = self._geometry = data.geometry
        self._mesh, self._comm = geometry.mesh, geometry.comm
        self._degree, self._tolerance = degree, tolerance

        self._conductivity = self._exact(data.conductivity, "permeability", "viscosity")
        self.source = self._exact(data.source, "source")
        force = np.zeros_like(geometry.centroids) if data.body_force is None else data.body_force
        self.body_force = self._exact(force, "body_force")
        law = data.sites.law
        self._fixed_rates = np.where(law.fixed, law.lower, 0)
        sheets = sheets_of(data, self._fixed_rates)
        self._exchanges = exchanges_of(geometry, sheets, degree)
        self._of_wells = slice(sum(len(t.cells) for t in data.terms) + len(data.parts), None)
        self._cut: Expr = ufl.zero()
        if data.sites.broken:
            flags = geometry.facet_mean(cut_facets(geometry, sheets).astype(float))
            self._cut = fd.avg(geometry.facet_function(geometry.trace_space, flags))

    @cached_property
    def told(self) -> bool:
        """Whether a velocity tells the flux of every law."""
        geometry = self._geometry
        in_cells, on_facets = np.zeros(len(geometry.volumes)), np.zeros(geometry.cell_facets.shape)
        for sheet in (exchange.sheet for exchange in self._exchanges):
            if sheet.slots is None:
                in_cells[sheet.cells] += ~sheet.law.fixed
            else:
                on_facets[sheet.cells, sheet.slots] += ~sheet.law.fixed
        shared = anywhere(self._comm, in_cells > 1) or anywhere(self._comm, on_facets > 1)
        return not shared and all(w.limit is None and w.screen is None for w in self._data.wells)

    def pressure(self, value: Datum, name: str = "pressure") -> Expr:
        """The value as an expression, after checking that it jumps only at interfaces."""
        pressure = as_expression(self._mesh, value, name)
        if not ufl.domain.extract_domains(pressure):
            return fd.Function(fd.FunctionSpace(self._mesh, "CG", 1)).interpolate(pressure)
        if not _conforms(pressure, ufl.H1):
            jump = (1 - self._cut) * abs(fd.jump(pressure))
            if not self.integral(jump - fd.Constant(self._slack(pressure)), fd.dS) <= 0:
                raise InvalidProblemError(
                    f"The {name} jumps between cells. Use estimate_error(solution).pressure, or "
                    "the discrete energies for a Crouzeix-Raviart function."
                )
        return pressure

    def flow(self, value: Datum) -> Flow:
        """The flow of a solution, or the one that a velocity tells."""
        if isinstance(value, DarcySolution):
            return self._flow_of(value)
        d = self._geometry.dimension
        velocity = as_expression(self._mesh, value, "velocity", [(d,)])
        if not ufl.domain.extract_domains(velocity):
            velocity = fd.Function(fd.VectorFunctionSpace(self._mesh, "CG", 1)).interpolate(
                velocity
            )
        if not self.told:
            raise InvalidProblemError(
                "A velocity does not tell the flux of each law where laws overlap, nor the rates "
                "of a well with a limit or a radius. Pass a solution in its place."
            )
        fixed = [exchange.field(exchange.sheet.law.fixed) for exchange in self._exchanges]
        known = [e.law["lower"] * flag for e, flag in zip(self._exchanges, fixed, strict=True)]
        inside, outer, sides = self._residuals(Flow(velocity, known, self._fixed_rates))
        fluxes = []
        for exchange, flux in zip(self._exchanges, known, strict=True):
            rest = inside if exchange.sheet.slots is None else outer
            rest = exchange.across(sides) if exchange.interior else rest
            fluxes.append(flux + exchange.field(~exchange.sheet.law.fixed) * rest)
        return Flow(velocity, fluxes, self._fixed_rates)

    def darcy_velocity(self, pressure: Expr) -> Expr:
        """-K (grad q - b)."""
        return -self._conductivity * (fd.grad(pressure) - self.body_force)

    def dissipation(self, velocity: Expr) -> Expr:
        """½ |K^-½ v|²."""
        return fd.dot(velocity, fd.inv(self._conductivity) * velocity) / 2

    def integral(self, density: Expr, measure: ufl.Measure = fd.dx) -> float:
        """The integral over the mesh."""
        return float(fd.assemble(density * measure(domain=self._mesh, degree=self._degree)))

    def primal_energy(self, pressure: Expr) -> float:
        """I(q)."""
        inside = self.dissipation(self.darcy_velocity(pressure)) - self.source * pressure
        rest = Flow(ufl.zero(), [ufl.zero()] * len(self._exchanges), 0 * self._fixed_rates)
        return self.integral(inside) + self.mismatch(pressure, rest)

    def work(self, flow: Flow) -> float:
        """∫ p_ext g + r g²/2 over all laws."""
        law, rates = self._data.sites.law[self._of_wells], flow.rates[self._of_wells]
        at_wells = total(self._comm, (law.pressure + law.resistance * rates / 2) * rates)
        return at_wells + sum(e.work(g) for e, g in zip(self._exchanges, flow.fluxes, strict=True))

    def mismatch(self, pressure: Expr, flow: Flow) -> float:
        """∫ j(s) - g s + r g²/2 over all laws; infinite if s drives an infinite flux."""
        slack, pairs = self._slack(pressure), zip(self._exchanges, flow.fluxes, strict=True)
        result = sum(exchange.mismatch(pressure, flux, slack) for exchange, flux in pairs)
        if self._data.wells:
            integrals = cell_integrals(self._geometry.cell_space, pressure, self._degree)[:, 0]
            result += well_mismatch(self._data, integrals / self._geometry.volumes, flow.rates)
        return float(result)

    def gap(self, pressure: Expr, flow: Flow) -> Gap:
        """I(q) - D(v)."""
        darcy = self.integral(self.dissipation(flow.velocity - self.darcy_velocity(pressure)))
        return Gap(darcy, self.mismatch(pressure, flow) if self.admissible(flow) else math.inf)

    def admissible(self, flow: Flow) -> bool:
        """Whether a flow loses a negligible rate in cells, on facets and beyond the bounds."""
        inside, outer, (plus, minus) = self._residuals(flow)
        lost = self.integral(abs(inside)) + self.integral(abs(outer), fd.ds)
        if not _conforms(flow.velocity, ufl.HDiv) or any(e.interior for e in self._exchanges):
            lost += self.integral(abs(plus + minus) + self._cut * abs(plus), fd.dS)
        for exchange, flux in zip(self._exchanges, flow.fluxes, strict=True):
            lost += exchange.integral(abs(flux - exchange.clip(flux)))
        law, rates = self._data.sites.law[self._of_wells], flow.rates[self._of_wells]
        lost += total(self._comm, np.abs(rates - law.clip(rates)))
        # The rates through all the cells, whose rounding adds up.
        speed = fd.sqrt(fd.dot(flow.velocity, flow.velocity))
        size = self.integral(abs(self.source) + speed / fd.CellDiameter(self._mesh))
        return lost <= self._tolerance * (size + total(self._comm, np.abs(flow.rates)))

    def _flow_of(self, solution: DarcySolution) -> Flow:
        require_same_sites(self._data, solution)
        geometry, rates = self._geometry, solution._site_values.rates
        velocity = fd.Function(geometry.linear_space((geometry.dimension,)))
        corners = lowest_order(geometry, outward_rates(solution))
        velocity.dat.data_wo[velocity.cell_node_map().values] = corners
        fluxes = []
        for exchange in self._exchanges:
            sheet = exchange.sheet
            own = sheet.rows[:, None] + np.arange(sheet.corners if sheet.slots is None else 1)
            fluxes.append(exchange.field(rates[own].sum(axis=1) / sheet.sizes))
        return Flow(velocity, fluxes, rates)

    def _residuals(self, flow: Flow) -> tuple[Expr, Expr, list[Expr]]:
        """What no law takes: in cells, on the boundary, and on each side of interior facets."""
        geometry, sites = self._geometry, self._data.sites
        inside = self.source - fd.div(flow.velocity)
        if self._data.wells:
            rates = flow.rates.copy()
            rates[: self._of_wells.start] = 0
            inside = inside - geometry.cell_function(
                sites.drawn(rates).sum(axis=1) / geometry.volumes
            )
        outer = fd.dot(flow.velocity, fd.FacetNormal(self._mesh))
        sides = [outer(side) for side in SIDES]
        for exchange, flux in zip(self._exchanges, flow.fluxes, strict=True):
            if exchange.interior:
                sides = [g - exchange.taken(flux, s) for g, s in zip(sides, SIDES, strict=True)]
            elif exchange.sheet.slots is None:
                inside = inside - flux
            else:
                outer = outer - flux
        return inside, outer, sides

    def _exact(self, means: np.ndarray, *names: str) -> Expr:
        field = self._geometry.cell_function
        result = field(means)
        for variation in self._data.variations:
            if variation.name in names:
                result = fd.conditional(field(variation.where) > 0.5, variation.expression, result)
        return result

    def _slack(self, pressure: Expr) -> float:
        """The difference of pressure that counts as none."""
        # These nodes lie inside the cells, where a singular pressure has values too.
        values = at_nodes(fd.FunctionSpace(self._mesh, "DG", 1, variant="spectral"), pressure)
        low, high = smallest(self._comm, values), largest(self._comm, values)
        return self._tolerance * (high - low) + SUM_ROUNDING * max(high, -low)


def _conforms(field: Expr, space: ufl.sobolevspace.SobolevSpace) -> bool:
    return isinstance(field, fd.Function) and field.ufl_element() in space
