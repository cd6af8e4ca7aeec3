"""How far the data are from their means, in units of energy, measured by quadrature."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from firedarcy.duality.outside import outside_pressure
from firedarcy.mesh.quadrature import boundary_means, cell_integrals
from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData
from firedarcy.model.data import Variation

_DEGREE = 8


class Oscillation:
    """The oscillation of each datum that is not constant on its cells or facets. Collective.

    Attributes:
        of_cells: The share of each cell, for each datum by name; None if it cannot be measured.
        pressure_deviation: The root mean square of the outside pressure less its linear
            projection on each boundary facet.
    """

    def __init__(self, data: ProblemData, velocity: np.ndarray, flux: np.ndarray) -> None:
        self._data, self._velocity, self._flux = data, velocity, flux
        self.of_cells: dict[str, np.ndarray | None] = {}
        self.pressure_deviation = np.zeros(len(flux))
        quotients: list[Variation] = []
        for variation in data.variations:
            name = variation.name
            if variation.expression is None:
                self.of_cells[name] = None
                if name == "pressure":
                    self.pressure_deviation[variation.where] = np.inf
                continue
            values = self.of_cells.setdefault(name, np.zeros(len(velocity)))
            if name in ("permeability", "viscosity"):
                # Where both vary, their quotient is listed twice.
                if any(other.where is variation.where for other in quotients):
                    continue
                quotients.append(variation)
            measure = self._on_boundary if variation.on_boundary else self._in_cells
            values += measure(variation)

    def _in_cells(self, variation: Variation) -> np.ndarray:
        data, geometry, datum = self._data, self._data.geometry, variation.expression
        field, weight = geometry.cell_function, np.ones(len(geometry.volumes))
        if variation.name == "source":
            # (h / π)² / K is the square of the cell's Poincaré constant in the energy norm.
            corners = geometry.corners()
            edges = corners[:, :, None] - corners[:, None]
            if data.resistivity.ndim == 1:
                lengths = (edges**2).sum(axis=3).max(axis=(1, 2)) * data.resistivity
            else:
                lengths = np.einsum("cijk,ckl,cijl->cij", edges, data.resistivity, edges)
                lengths = lengths.max(axis=(1, 2))
            density, weight = (datum - field(data.source)) ** 2, lengths / np.pi**2
        elif variation.name == "body_force":
            assert data.body_force is not None
            miss = datum - field(data.body_force)
            density = fd.dot(miss, field(data.conductivity) * miss)
        else:
            miss = datum * field(times(data.resistivity, self._velocity)) - field(self._velocity)
            density = fd.dot(miss, field(data.resistivity) * miss)
        integrals = cell_integrals(geometry.cell_space, density, _DEGREE)[:, 0]
        return np.where(variation.where, weight * np.maximum(integrals, 0) / 2, 0)

    def _on_boundary(self, variation: Variation) -> np.ndarray:
        data, geometry, datum = self._data, self._data.geometry, variation.expression
        law, areas, field = data.law, geometry.boundary.areas, geometry.boundary_function
        # The cell's own resistance.
        inside = areas / geometry.on_boundary(geometry.conductances(data.conductivity))
        where, weight = variation.where & ~law.fixed, 1 / (inside + law.resistance)
        if variation.name == "pressure":
            miss = datum - outside_pressure(data)
        elif variation.name == "resistance":
            miss = (datum - field(law.resistance)) * field(self._flux)
        else:
            miss, where, weight = self._bound_miss(variation), variation.where, inside
            weight = np.where(law.fixed, weight / 2, weight)  # a fixed flux is both bounds
        squares = boundary_means(geometry, miss**2, where, _DEGREE)
        if variation.name == "pressure":
            self.pressure_deviation += np.sqrt(squares)
        return geometry.add_to_cells(weight * areas * squares / 2)

    def _bound_miss(self, variation: Variation) -> Expr:
        """The bound less the flux where the flux is on its mean; else the part that it exceeds."""
        field = self._data.geometry.boundary_function
        mean = getattr(self._data.law, variation.name)
        reached = field(np.isclose(self._flux, mean, rtol=1e-12, atol=0).astype(float))
        room = (1 if variation.name == "upper" else -1) * (variation.expression - field(self._flux))
        return fd.conditional(fd.Or(reached > 0.5, room < 0), room, 0)
