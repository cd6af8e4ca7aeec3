"""The numbers of a discrete problem at one moment."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ufl.core.expr import Expr

from firedarcy.mesh.geometry import Geometry
from firedarcy.mesh.names import Key, boundary_mask, key_items, key_name
from firedarcy.mesh.simplices import times
from firedarcy.model.law import LAW_DATA, Law
from firedarcy.model.sites import Sites, Term, WellData
from firedarcy.model.water_table import Layer
from firedarcy.support.errors import InvalidProblemError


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
        law: The law on each boundary facet; of a list of laws, the first.
        terms: All other laws. In a time step the last is the storage.
        interval: The start and the end of the time step; None for a steady problem.
        water_table: The bottom and top of each cell, if the aquifer is unconfined. In the data of
            a solution, the saturated thickness has then been multiplied into ``conductivity``.
    """

    geometry: Geometry
    permeability: np.ndarray
    conductivity: np.ndarray
    source: np.ndarray
    body_force: np.ndarray | None
    law: Law
    corner_pressure: np.ndarray
    boundary_names: tuple[str, ...]
    parts: np.ndarray
    variations: tuple[Variation, ...]
    terms: tuple[Term, ...] = ()
    wells: tuple[WellData, ...] = ()
    interval: tuple[float, float] | None = None
    water_table: Layer | None = None

    @cached_property
    def sites(self) -> Sites:
        """The boundary, the terms and the wells as one table. Collective."""
        return Sites(self.geometry, self.law, self.terms, self.wells)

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

    def sites_of(self, key: Key) -> np.ndarray:
        """The sites of a key: rows of the budget, or parts of the boundary. Collective."""
        sites = self.sites
        chosen = np.zeros(len(sites.law.lower), bool)
        inner = [term.name for term in self.terms if term.place != "boundary"]
        wells = [well.name for well in self.wells]
        for item in [key] if key_name(key) in inner else key_items(key):
            name = key_name(item)
            facets = np.zeros(self.geometry.nodes.size, bool)
            if name in wells:
                chosen[sites.of_wells] |= np.equal(wells, name)[: len(chosen[sites.of_wells])]
            elif name not in inner:
                here = self._boundary_mask(item, [*dict.fromkeys(inner), *wells])
                chosen[sites.boundary] |= here
                facets[self.geometry.boundary.facets] = here
            for term, rows in zip(self.terms, sites.of_terms, strict=True):
                if term.place == "boundary":
                    chosen[rows] |= facets[self.geometry.cell_facets[term.cells, term.slots]]
                elif term.name == name:
                    chosen[rows] = True
        return chosen

    def _boundary_mask(self, key: Key, others: list[str]) -> np.ndarray:
        try:
            return boundary_mask(self.geometry.mesh, key)
        except InvalidProblemError as error:
            if not others:
                raise
            raise InvalidProblemError(f"{error} The problem also has {others}.") from None
