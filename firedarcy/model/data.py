"""The numbers of a discrete problem at one moment."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ufl.core.expr import Expr

from firedarcy.mesh.geometry import ALL, Cells, Geometry
from firedarcy.mesh.simplices import times
from firedarcy.model.law import LAW_DATA, BoundaryLaw


@dataclass(frozen=True, eq=False)
class Variation:
    """A datum that its means may not represent exactly, on the cells or facets in ``where``.

    For the permeability and the viscosity, ``expression`` is their quotient. It is None in a
    solution that was read from a file.
    """

    name: str
    expression: Expr | None
    where: np.ndarray

    @property
    def on_boundary(self) -> bool:
        """Whether ``where`` has an entry for each boundary facet, and not for each cell."""
        return self.name in LAW_DATA


@dataclass(frozen=True, eq=False)
class ProblemData:
    """The cell and facet means of a problem's data. Nothing changes them afterwards.

    Attributes:
        conductivity: The mean of permeability / viscosity, a scalar or a tensor for each cell.
        corner_pressure: The linear projection of the outside pressure on each boundary facet, at
            the facet's vertices in the order that they have in the cell.
        parts: The index in ``boundary_names`` of the condition on each boundary facet.
        variations: The data that are not provably constant on each cell or facet; the outside
            pressure may also be linear.
    """

    geometry: Geometry
    permeability: np.ndarray
    conductivity: np.ndarray
    source: np.ndarray
    body_force: np.ndarray | None
    law: BoundaryLaw
    corner_pressure: np.ndarray
    boundary_names: tuple[str, ...]
    parts: np.ndarray
    variations: tuple[Variation, ...]

    @cached_property
    def resistivity(self) -> np.ndarray:
        """The inverse of the conductivity."""
        if self.conductivity.ndim == 1:
            return 1 / self.conductivity
        return np.asfortranarray(np.linalg.inv(self.conductivity))

    @property
    def source_rates(self) -> np.ndarray:
        """The integral of the source over each cell."""
        return self.source * self.geometry.volumes

    def darcy_velocity(self, pressures: np.ndarray) -> np.ndarray:
        """-K (grad p - b) in each cell, from the pressures at the midpoints of its facets."""
        force = -self.geometry.gradient(pressures)
        if self.body_force is not None:
            force += self.body_force
        return times(self.conductivity, force)

    def dissipation(self, velocity: np.ndarray) -> np.ndarray:
        """½ ‖K^-½ v‖² on each cell, of a velocity that is constant there."""
        density = np.einsum("ck,ck->c", velocity, times(self.resistivity, velocity))
        return density * self.geometry.volumes / 2

    def marini_pressures(self, rates: np.ndarray, cell_pressure: np.ndarray) -> np.ndarray:
        """The inverse Marini formula, p_cell + (b - K⁻¹ mean(u))·(x - x_cell), at the midpoints."""
        pressures = cell_pressure[:, None] + self.pressure_rise(rates)
        if self.body_force is not None:
            pressures += np.einsum("cik,ck->ci", self.geometry.facet_offsets(), self.body_force)
        return pressures

    def pressure_rise(self, rates: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """The velocity's term of that formula, for the rates of these cells."""
        gradient = -times(self.resistivity[cells], self.geometry.mean_velocity(rates, cells))
        return np.einsum("cik,ck->ci", self.geometry.facet_offsets(cells), gradient)
