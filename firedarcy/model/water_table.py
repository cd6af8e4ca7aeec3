"""The water table: the ground beside each facet conducts and stores by its saturated fraction.

That fraction, w(h), rises linearly from 0 with the head at the ground's bottom to 1 at its top. On
a level bottom Darcy's law, u = -K w(h) grad h, is linear in the potential Φ(h), the integral of w.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from firedarcy.mesh import Geometry, geometry_of
from firedarcy.model import checks
from firedarcy.model.kept import Kept
from firedarcy.model.law import Datum, Law
from firedarcy.model.means import patch_means, patches
from firedarcy.model.sites import Term
from firedarcy.model.surfaces import surface_levels
from firedarcy.support.errors import InvalidProblemError, require_instance

YIELD = "SpecificYield"  # the kind of its term
DRY = 1e-12  # the saturated fraction that stands for none, where a matrix must be regular
FACET_ARRAYS = "facet_bottoms", "facet_tops", "facet_shares"  # of a saved solution
_STEEP = 0.5  # a facet counts as upright if its unit normal has less than this vertical part
_WEDGE = 0.01  # of its cell's thickness, what a facet keeps where the aquifer wedges out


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
    """The numbers of a water table.

    Attributes:
        bottom, top: Of the ground that each facet of each cell stands for.
        shares: How much of its cell's pores that ground has.
        thickness: The volume of ground for each unit of a cell's measure: 1 unless in plan view.
    """

    bottom: np.ndarray
    top: np.ndarray
    shares: np.ndarray
    thickness: np.ndarray
    specific_yield: np.ndarray
    in_plan: bool

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Layer":
        """Undo :meth:`as_arrays`. A cell without levels for its facets is level."""
        bottom, top, specific_yield, in_plan = arrays["water_table"].T
        level = np.zeros(arrays["rates"].shape)
        return cls(
            arrays.get("facet_bottoms", level + bottom[:, None]),
            arrays.get("facet_tops", level + top[:, None]),
            arrays.get("facet_shares", level + 1 / level.shape[1]),
            np.where(in_plan, top - bottom, 1),
            specific_yield,
            bool(in_plan.any()),
        )

    def as_arrays(self) -> dict[str, np.ndarray]:
        """The attributes as the arrays of a saved solution."""
        bottom = self.bottom.mean(axis=1)
        top = bottom + self.thickness if self.in_plan else self.top.mean(axis=1)
        table = np.column_stack(np.broadcast_arrays(bottom, top, self.specific_yield, self.in_plan))
        on_facets = zip(FACET_ARRAYS, (self.bottom, self.top, self.shares), strict=True)
        return {"water_table": table, **dict(on_facets)}

    @property
    def height(self) -> np.ndarray:
        """From the bottom to the top."""
        return self.top - self.bottom

    def fractions(self, heads: np.ndarray) -> np.ndarray:
        """The saturated fraction of each cell, from the heads on its facets."""
        w = fraction(heads - self.bottom, self.height)
        return (w * self.shares).sum(axis=1) / self.shares.sum(axis=1)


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
        self.in_plan = table.bottom is not None
        self.yields = table.specific_yield is not None
        if not in_heads:
            raise InvalidProblemError(
                "With a water table the unknown is the head, which includes gravity. Leave out "
                "body_force, and give the hydraulic conductivity as the permeability."
            )
        if self.in_plan != (table.top is not None):
            raise InvalidProblemError(
                "A water table in plan view needs both a bottom and a top, which may be the land "
                "surface. In a section or in 3D it takes neither."
            )
        if self.in_plan and geometry_of(mesh).dimension == 3:
            raise InvalidProblemError(
                "In 3D the mesh itself has the aquifer's bottom and top. Use WaterTable()."
            )
        self._parts = {
            name: patches(mesh, 0.0 if datum is None else datum, _words(name))
            for name, datum in vars(table).items()
            if self.in_plan or name == "specific_yield"
        }
        self._kept = Kept()

    def read(self, geometry: Geometry, degree: int) -> Layer:
        """The checked numbers, as they are now."""
        expressions = [expression for parts in self._parts.values() for _, expression in parts]
        return self._kept(degree, geometry, expressions, lambda: self._read(geometry, degree))

    def _read(self, geometry: Geometry, degree: int) -> Layer:
        means = {name: patch_means(geometry, parts, degree) for name, parts in self._parts.items()}
        for name, values in means.items():
            checks.require_finite(geometry, values, _words(name))
        share, fault = means["specific_yield"], "The specific yield is outside [0, 1]"
        checks.refuse_values(geometry, (share < 0) | (share > 1), share, fault)
        if not self.in_plan:
            return Layer(*_ground_beside_facets(geometry), np.ones(len(share)), share, False)
        thickness = means["top"] - means["bottom"]
        fault = "The aquifer's top less its bottom is not positive"
        checks.refuse_values(geometry, thickness <= 0, thickness, fault)
        bottom, top = (surface_levels(geometry, self._parts[name]) for name in ("bottom", "top"))
        top = np.maximum(top, bottom + _WEDGE * thickness[:, None])
        return Layer(bottom, top, np.full(top.shape, 1 / 3), thickness, share, True)


def facet_elevations(geometry: Geometry) -> np.ndarray:
    """The last coordinate of the midpoint of each facet of each cell. Collective."""
    elevations = geometry.centroids[:, -1:] + geometry.facet_offsets()[..., -1]
    return geometry.gather(geometry.facet_mean(elevations))  # so that two cells agree exactly


def upward_facets(geometry: Geometry) -> np.ndarray:
    """1 for each facet that roofs its cell, -1 for one that floors it, and 0 for an upright one."""
    upward = geometry.normals[..., -1] / np.linalg.norm(geometry.normals, axis=2)
    return np.sign(upward) * (np.abs(upward) >= _STEEP)


def _ground_beside_facets(geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In a section or a volume, the levels that a cell reaches below and above its facets.

    They follow from the cell's mean thickness, and not from its corners, so they dip as it does.
    With them comes each facet's share of the pores. An upright facet between a floor and a roof
    has none, since water cannot fall from it.
    """
    elevations, upward = facet_elevations(geometry), upward_facets(geometry)
    in_plan = np.abs(geometry.normals[..., -1]).sum(axis=1) / 2
    reach = (geometry.volumes / in_plan)[:, None]
    stores = (upward != 0) | (np.ptp(upward, axis=1, keepdims=True) < 2)
    shares = stores / stores.sum(axis=1, keepdims=True)
    return elevations - reach * (upward >= 0), elevations + reach * (upward <= 0), shares


def yield_term(layer: Layer, storage: Term, length: float) -> Term:
    """What the pores take in during a step of this length, at the sites of its ``storage``.

    That is Sy (w(h) - w(h_last)) / dt for each unit of ground: the one law, bounded by what the
    pores hold and by the room that they have left.
    """
    at = storage.cells, storage.slots
    bottom, top = layer.bottom[at], layer.top[at]
    pores = layer.specific_yield[storage.cells] * layer.shares[at] * layer.shares.shape[1]
    leakance = pores / length / (1 if layer.in_plan else top - bottom)
    last = np.clip(storage.law.pressure, bottom, top)
    resistance = np.divide(1, leakance, out=np.zeros(len(last)), where=leakance > 0)
    law = Law((bottom - last) * leakance, (top - last) * leakance, last, resistance)
    return replace(storage, law=law, kind=YIELD)


def _words(name: str) -> str:
    return "specific yield" if name == "specific_yield" else f"aquifer's {name}"
