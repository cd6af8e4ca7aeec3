"""Where each of a problem's conditions and wells is, and the name of its row in the budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np

from firedarcy.mesh import Geometry, geometry_of, place
from firedarcy.mesh.names import (
    Key,
    claim_facets,
    interior_mask,
    key_items,
    key_kinds,
    key_name,
    region_mask,
)
from firedarcy.mesh.orientation import interface_sides
from firedarcy.model.conditions import PlacedCondition, placed_conditions
from firedarcy.model.data import Variation
from firedarcy.model.expressions import polynomial_degree
from firedarcy.model.faults import warn_if_left_out
from firedarcy.model.kept import Kept, Reading
from firedarcy.model.kinds import Conditions
from firedarcy.model.law import LAW_DATA, Law
from firedarcy.model.sites import Place, Term, WellData
from firedarcy.model.well_warnings import WellWarnings
from firedarcy.model.wells import Well, complete, present_limit, present_setting, require_wells
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, count

UNCLAIMED = "(elsewhere)"  # the name of the part of the boundary that has the default condition

Keyed = Mapping[Key, Conditions] | None


class Placement:
    """The conditions and wells of a problem on its mesh.

    Attributes:
        parts: The index in ``boundary_names`` of each boundary facet.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        boundary: Keyed,
        default: Conditions,
        exchange: Keyed,
        interfaces: Keyed,
        wells: Sequence[Well],
        in_heads: bool,
    ) -> None:
        self._mesh, self._in_heads = mesh, in_heads
        self._kept = Kept()
        self._names: list[str] = []
        self._first: list[PlacedCondition] = []  # of each part of the boundary
        self._others: list[PlacedCondition] = []
        self._place_boundary(_dictionary(boundary, "boundary"), default)
        self.boundary_names = tuple(self._names)
        for key, conditions in _dictionary(exchange, "exchange").items():
            where = _place_of_exchange(mesh, key)
            self._others += self._placed(conditions, key_name(key), "exchange", where)
        self._place_interfaces(_dictionary(interfaces, "interfaces"))
        wells = require_wells(wells)
        self._wells = {self._new_name(well.name, "well"): well for well in wells}
        self.well_warnings = WellWarnings(wells)

    def read_boundary(
        self, geometry: Geometry, degree: int
    ) -> tuple[Law, np.ndarray, list[Variation]]:
        """The first law of each facet, its outside pressure at the vertices, and what varies."""
        law = Law(*np.empty((len(LAW_DATA), len(self.parts))))
        corners, variations = np.empty((len(self.parts), geometry.dimension)), []
        for part, condition in enumerate(self._first):
            mask, term = self.parts == part, self._read(condition.read, condition, geometry, degree)
            for name in LAW_DATA:
                getattr(law, name)[mask] = getattr(term.law, name)
            corners[mask] = self._read(condition.corner_pressure, condition, geometry, degree)
            variations += [
                Variation(name, value, mask)
                for name, value in term.varying.items()
                if name != "pressure" or polynomial_degree(condition.expressions[name]) > 1
            ]
        return law, corners, variations

    def read_terms(self, geometry: Geometry, degree: int) -> tuple[Term, ...]:
        """All other laws."""
        return tuple(self._read(other.read, other, geometry, degree) for other in self._others)

    def read_wells(
        self, geometry: Geometry, conductivity: np.ndarray, body_force: np.ndarray | None
    ) -> tuple[WellData, ...]:
        """The wells. In a well with a radius, the fluid is at rest under the body force."""
        result = []
        for name, well in self._wells.items():
            found, screen = complete(geometry, well, conductivity), None
            if found.resistances is not None:
                weight, endless = np.zeros(len(found.cells)), np.full(len(found.cells), np.inf)
                if body_force is not None:
                    depths = geometry.centroids[found.cells] - found.datum
                    weight = np.einsum("ck,ck->c", body_force[found.cells], depths)
                screen = Law(-endless, endless, weight, found.resistances)
            rate, limit = present_setting(well)[0], present_limit(well)
            result.append(
                WellData(
                    name, rate, limit, found.cells, found.shares, screen, found.fills, found.tube
                )
            )
        return tuple(result)

    def _read(
        self,
        read: Callable[[Geometry, int], Reading],
        condition: PlacedCondition,
        geometry: Geometry,
        degree: int,
    ) -> Reading:
        expressions = vars(condition.condition).values()
        return self._kept((read, degree), geometry, expressions, lambda: read(geometry, degree))

    def _place_boundary(self, boundary: Mapping[Key, Conditions], default: Conditions) -> None:
        facets = geometry_of(self._mesh).boundary
        self.parts = claim_facets(self._mesh, list(boundary), "condition")
        named = [*((key_name(key), value) for key, value in boundary.items()), (UNCLAIMED, default)]
        for part, (name, conditions) in enumerate(named):
            mask = self.parts == part
            where = facets.cells[mask], facets.slots[mask]
            first, *others = self._placed(conditions, name, "", ("boundary", *where))
            if anywhere(self._mesh.comm, mask):
                self._first.append(first)
                self._others += others
            else:
                self._names.pop()

    def _place_interfaces(self, interfaces: Mapping[Key, Conditions]) -> None:
        geometry = geometry_of(self._mesh)
        claimed = np.zeros(geometry.cell_facets.shape, bool)
        for key, conditions in interfaces.items():
            sides = interface_sides(self._mesh, key)
            twice = claimed & (sides > 0)
            if number := count(geometry.comm, twice):
                points = geometry.midpoints(*np.nonzero(twice))
                example = min(sum(geometry.comm.allgather(list(map(place, points[:1]))), []))
                raise InvalidProblemError(
                    f"{number} facets of interface {key!r} belong to another interface too, such "
                    f"as the one at {example}. Give each facet to one of them."
                )
            claimed |= sides != 0
            cells, slots = np.nonzero(sides > 0)
            where: tuple[Place, np.ndarray, np.ndarray] = "interface", cells, slots
            self._others += self._placed(conditions, key_name(key), "interface", where)
        if interfaces:
            self._others = [replace(other, cut=claimed) for other in self._others]
        warn_if_left_out(geometry, self._others)

    def _placed(
        self,
        conditions: Conditions,
        name: str,
        role: str,
        where: tuple[Place, np.ndarray, np.ndarray],
    ) -> list[PlacedCondition]:
        name = self._new_name(name, role)
        return placed_conditions(self._mesh, conditions, name, where, self._in_heads)

    def _new_name(self, name: str, role: str) -> str:
        """A name that no row has yet. Marker 1 and the name "1" would share one, for example."""
        if name in self._names and role:
            name += f" ({role})"
        while name in self._names:
            name += "'"
        self._names.append(name)
        return name


def _dictionary(value: Keyed, name: str) -> Mapping[Key, Conditions]:
    if value is not None and not isinstance(value, Mapping):
        whole = {
            "boundary": ' The key "on_boundary" stands for the whole boundary.',
            "exchange": ' The key "everywhere" stands for the whole mesh.',
        }
        raise InvalidProblemError(
            f"{name} must be a dictionary from markers or names to conditions, not "
            f"{value!r:.80}.{whole.get(name, '')}"
        )
    return value or {}


def _place_of_exchange(mesh: fd.MeshGeometry, key: Key) -> tuple[Place, np.ndarray, np.ndarray]:
    kinds = set().union(*(key_kinds(mesh, item) for item in key_items(key)))
    if {"region", "interior"} <= kinds:
        raise InvalidProblemError(
            f"The key {key!r} of exchange stands for both cells and interior facets. Give the "
            "one that you mean a name of its own, with name_region or name_interface."
        )
    if kinds == {"boundary"}:
        raise InvalidProblemError(
            f"The key {key!r} of exchange is a part of the outer boundary. Put it in boundary=."
        )
    if "interior" in kinds:
        cells, slots = np.nonzero(interior_mask(mesh, key))
        return "line", cells, slots
    cells, sides = np.flatnonzero(region_mask(mesh, key)), mesh.geometric_dimension + 1
    if not anywhere(mesh.comm, len(cells)):
        raise InvalidProblemError(f"The region {key!r} of exchange has no cell.")
    return "region", np.repeat(cells, sides), np.tile(np.arange(sides), len(cells))
