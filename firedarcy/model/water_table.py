"""The water table: each cell conducts and stores by its saturated fraction.

That fraction, w(h), rises linearly from 0 with the head at the cell's bottom to 1 at its top.
Darcy's law, u = -K w(h) grad h, is then linear in the potential Φ(h), the integral of w.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from firedarcy.mesh import Geometry, geometry_of
from firedarcy.model import checks
from firedarcy.model.law import Datum, Law
from firedarcy.model.means import patch_means, patches
from firedarcy.model.sites import Term
from firedarcy.support.errors import InvalidProblemError, require_instance

YIELD = "SpecificYield"  # the kind of its term
DRY = 1e-12  # the saturated fraction that stands for none, where a matrix must be regular


@dataclass(frozen=True, eq=False)
class WaterTable:
    """An unconfined aquifer, in which the unknown is the head and cells may fall dry.

    With ``bottom`` and ``top`` the mesh is a plan view (Dupuit): ``permeability`` is the hydraulic
    conductivity, and the saturated thickness multiplies it. Without them the mesh is a section or a
    volume whose last coordinate is the elevation, and the water table is a free surface in it.

    Args:
        bottom: The elevation of the aquifer's base.
        top: The elevation of its top. Where the head is higher, the aquifer is confined.
        specific_yield: The share of the ground's volume that drains as the water table falls.
    """

    bottom: Datum = None
    top: Datum = None
    specific_yield: Datum = None


@dataclass(frozen=True, eq=False)
class Layer:
    """The numbers of a water table, with one for each cell."""

    bottom: np.ndarray
    top: np.ndarray
    specific_yield: np.ndarray
    in_plan: bool

    @classmethod
    def of_array(cls, array: np.ndarray) -> "Layer":
        """Undo :meth:`as_array`."""
        bottom, top, specific_yield, in_plan = array.T
        return cls(bottom, top, specific_yield, bool(in_plan.any()))

    def as_array(self) -> np.ndarray:
        """The attributes as the columns of one array."""
        return np.column_stack(np.broadcast_arrays(*vars(self).values()))

    @property
    def height(self) -> np.ndarray:
        """From the bottom to the top."""
        return self.top - self.bottom

    @property
    def thickness(self) -> np.ndarray:
        """The volume of ground for each unit of a cell's measure."""
        return self.height if self.in_plan else np.ones(len(self.top))

    def fractions(self, heads: np.ndarray) -> np.ndarray:
        """The saturated fraction of each cell, from the heads on its facets."""
        return fraction(heads.T - self.bottom, self.height).mean(axis=0)


def fraction(depth: np.ndarray, height: np.ndarray) -> np.ndarray:
    """w, for water that stands ``depth`` above the bottom of a cell of this height."""
    return np.clip(depth / height, 0, 1)


def potential(depth: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Φ, the integral of w from the bottom."""
    w = fraction(depth, height)
    return w * (depth - w * height / 2)


class PlacedTable:
    """A water table with its data in UFL."""

    def __init__(self, mesh: fd.MeshGeometry, table: WaterTable, in_heads: bool) -> None:
        require_instance(table, WaterTable, "water_table")
        self._in_plan = table.bottom is not None
        self.yields = table.specific_yield is not None
        if not in_heads:
            raise InvalidProblemError(
                "With a water table the unknown is the head, which includes gravity. Leave out "
                "body_force, and give the hydraulic conductivity as the permeability."
            )
        if self._in_plan != (table.top is not None):
            raise InvalidProblemError(
                "A water table in plan view needs both a bottom and a top, which may be the land "
                "surface. In a section or in 3D it takes neither."
            )
        if self._in_plan and geometry_of(mesh).dimension == 3:
            raise InvalidProblemError(
                "In 3D the mesh itself has the aquifer's bottom and top. Use WaterTable()."
            )
        self._parts = {
            name: patches(mesh, 0.0 if datum is None else datum, _words(name))
            for name, datum in vars(table).items()
            if self._in_plan or name == "specific_yield"
        }

    def read(self, geometry: Geometry, degree: int) -> Layer:
        """The checked cell means, as they are now."""
        values = {name: patch_means(geometry, parts, degree) for name, parts in self._parts.items()}
        for name, means in values.items():
            checks.require_finite(geometry, means, _words(name))
        if not self._in_plan:
            elevations = geometry.corners()[:, :, -1]
            values |= {"bottom": elevations.min(axis=1), "top": elevations.max(axis=1)}
        layer = Layer(**values, in_plan=self._in_plan)
        fault = "The aquifer's top less its bottom is not positive"
        checks.refuse_values(geometry, layer.height <= 0, layer.height, fault)
        share, fault = layer.specific_yield, "The specific yield is outside [0, 1]"
        checks.refuse_values(geometry, (share < 0) | (share > 1), share, fault)
        return layer


def yield_term(layer: Layer, storage: Term, length: float) -> Term:
    """What the pores take in during a step of this length, at the sites of its ``storage``.

    That is Sy (w(h) - w(h_last)) / dt for each unit of ground: the one law, bounded by what the
    pores hold and by the room that they have left.
    """
    cells = storage.cells
    bottom, top = layer.bottom[cells], layer.top[cells]
    leakance = (layer.specific_yield * layer.thickness / layer.height)[cells] / length
    last = np.clip(storage.law.pressure, bottom, top)
    resistance = np.divide(1, leakance, out=np.zeros(len(cells)), where=leakance > 0)
    law = Law((bottom - last) * leakance, (top - last) * leakance, last, resistance)
    return replace(storage, law=law, kind=YIELD)


def _words(name: str) -> str:
    return "specific yield" if name == "specific_yield" else f"aquifer's {name}"
