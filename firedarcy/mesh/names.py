"""Markers and names: which facets or cells a user's key stands for. All of it is collective."""

import json
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from firedarcy.mesh import plex
from firedarcy.mesh.geometry import geometry_of, place
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, count, first_example

Key = int | str | tuple[int | str, ...]
WHOLE_BOUNDARY = "on_boundary"
WHOLE_DOMAIN = "everywhere"


@dataclass(frozen=True)
class MeshNames:
    """What each name stands for.

    Attributes:
        boundaries: Markers of facets, on the boundary or inside the domain.
        regions: Markers of cells. A cell or a facet may have several.
        points: Coordinates.
        crs: The coordinate reference system as well-known text; empty if it is not known.
        barriers: The names of the interfaces that resist the flow, according to the mesh's file.
        rising: For some interfaces, the cell array that rises in their positive direction.
    """

    boundaries: dict[str, tuple[int, ...]] = field(default_factory=dict)
    regions: dict[str, tuple[int, ...]] = field(default_factory=dict)
    points: dict[str, tuple[float, ...]] = field(default_factory=dict)
    crs: str = ""
    barriers: tuple[str, ...] = ()
    rising: dict[str, str] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """The names as plain dictionaries and lists."""
        return {
            kind: {name: np.asarray(row).tolist() for name, row in getattr(self, kind).items()}
            for kind in ("boundaries", "regions", "points")
        } | {"crs": self.crs, "barriers": list(self.barriers), "rising": self.rising}

    @classmethod
    def from_json(cls, plain: dict[str, Any]) -> "MeshNames":
        """Undo :meth:`to_json`."""
        boundaries, regions = (
            {name: tuple(map(int, markers)) for name, markers in plain[kind].items()}
            for kind in ("boundaries", "regions")
        )
        points = {name: tuple(map(float, x)) for name, x in plain.get("points", {}).items()}
        barriers = tuple(map(str, plain.get("barriers", ())))
        rising = {name: str(array) for name, array in plain.get("rising", {}).items()}
        return cls(boundaries, regions, points, str(plain.get("crs", "")), barriers, rising)


def set_names(mesh: fd.MeshGeometry, names: MeshNames) -> None:
    """Give names to the mesh's markers. They go wherever Firedrake copies the markers."""
    plex.write_note(mesh, json.dumps(names.to_json()) if names != MeshNames() else "")
    mesh.topology._firedarcy_names = names


def names_of(mesh: fd.MeshGeometry) -> MeshNames:
    """The names given by ``set_names``, or by the mesh or Netgen mesh that this one is from."""
    if not hasattr(mesh.topology, "_firedarcy_names"):
        hierarchy, level = get_level(mesh)
        if note := mesh.comm.bcast(plex.read_note(mesh)):
            set_names(mesh, MeshNames.from_json(json.loads(note)))
        elif level:
            return names_of(hierarchy[0])
        else:
            set_names(mesh, mesh.comm.bcast(_netgen_names(mesh) if mesh.comm.rank == 0 else None))
    return mesh.topology._firedarcy_names


def named_point(mesh: fd.MeshGeometry, name: str) -> np.ndarray | None:
    """The coordinates of the point with this name, or None if the mesh has no such point."""
    point = names_of(mesh).points.get(name)
    return None if point is None else np.array(point)


def marked_facets(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """The facets, interior ones and ghosts too, that carry each marker."""
    return _marked(mesh, plex.FACE_SETS, height=1)


def marked_cells(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """The owned cells that carry each marker."""
    geometry = geometry_of(mesh)
    marked = _marked(mesh, plex.CELL_SETS, height=0)
    if not marked and mesh.comm.bcast(getattr(mesh, "netgen_mesh", None) is not None):
        # A sole material is given no label.
        plex.add_markers(mesh, plex.CELL_SETS, {1: plex.local_points(mesh)[2]})
        marked = _marked(mesh, plex.CELL_SETS, height=0)
    return {marker: cells[cells < len(geometry.volumes)] for marker, cells in marked.items()}


def boundary_mask(mesh: fd.MeshGeometry, key: Key) -> np.ndarray:
    """Which boundary facets the key stands for."""
    facets = geometry_of(mesh).boundary.facets
    mask = np.zeros(len(facets), bool)
    for item in key_items(key):
        if item == WHOLE_BOUNDARY:
            mask[:] = True
            continue
        chosen = _members(item, "boundary", marked_facets(mesh), names_of(mesh).boundaries)
        here = np.isin(facets, chosen)
        if not anywhere(mesh.comm, here):
            interior = anywhere(mesh.comm, len(chosen))
            raise InvalidProblemError(
                f"The marker {item!r} marks {'only interior' if interior else 'no'} facets, so it "
                "is no part of the boundary."
            )
        mask |= here
    return mask


def interior_mask(mesh: fd.MeshGeometry, key: Key) -> np.ndarray:
    """Which facets of each owned cell are interior ones that the key stands for."""
    geometry = geometry_of(mesh)
    boundary, mask = geometry.boundary, np.zeros(geometry.cell_facets.shape, bool)
    for item in key_items(key):
        chosen = boundary.facets
        if item != WHOLE_BOUNDARY:
            chosen = _members(item, "interface", marked_facets(mesh), names_of(mesh).boundaries)
        here = np.isin(geometry.cell_facets, chosen)
        outer = geometry.on_boundary(here)
        here[boundary.cells, boundary.slots] = False
        if not anywhere(mesh.comm, here):
            where = first_example(mesh.comm, outer, lambda i: place(boundary.midpoints[i]))
            raise InvalidProblemError(
                f"The marker {item!r} marks only boundary facets ({count(mesh.comm, outer)}, such "
                f"as the one at {where}), so it is no interface. Give it a boundary condition, or "
                "choose interior facets with name_interface."
                if where
                else f"The marker {item!r} marks no facets, so it is no interface."
            )
        mask |= here
    return mask


def key_kinds(mesh: fd.MeshGeometry, item: int | str) -> set[str]:
    """Which of "region", "boundary" and "interior" a name or a marker has members in."""
    geometry, names = geometry_of(mesh), names_of(mesh)
    cells = _known_members(item, marked_cells(mesh), names.regions)
    facets = np.zeros(len(geometry.facet_numbers), bool)
    facets[_known_members(item, marked_facets(mesh), names.boundaries)] = True
    outer = facets[geometry.boundary.facets]
    facets[geometry.boundary.facets] = False
    found = {
        "region": len(cells) or item == WHOLE_DOMAIN,
        "boundary": outer.any() or item == WHOLE_BOUNDARY,
        "interior": facets[: geometry.owned_facets],
    }
    return {kind for kind, flags in found.items() if anywhere(mesh.comm, flags)}


def claim_facets(mesh: fd.MeshGeometry, keys: list[Key], what: str) -> np.ndarray:
    """The index of the key that gives each boundary facet its ``what``; ``len(keys)`` if none."""
    midpoints = geometry_of(mesh).boundary.midpoints
    parts = np.full(len(midpoints), len(keys))
    for part, key in enumerate(keys):
        mask = boundary_mask(mesh, key)
        twice = mask & (parts < len(keys))
        if number := count(mesh.comm, twice):
            example = first_example(
                mesh.comm, twice, lambda i: f"{place(midpoints[i])} by {keys[parts[i]]!r}"
            )
            raise InvalidProblemError(
                f"{number} facets are claimed twice, such as the one at {example} and by {key!r}. "
                f"Give each facet one {what}; those that no key claims get the default."
            )
        parts[mask] = part
    return parts


def region_mask(mesh: fd.MeshGeometry, key: Key) -> np.ndarray:
    """Which owned cells the key stands for; "everywhere" stands for all."""
    mask, names = np.zeros(len(geometry_of(mesh).volumes), bool), names_of(mesh).regions
    for item in key_items(key):
        if item == WHOLE_DOMAIN and item not in names:  # a file may have its own
            mask[:] = True
        else:
            mask[_members(item, "region", marked_cells(mesh), names)] = True
    return mask


def key_name(key: Key) -> str:
    """A key as it is written in a table."""
    return ", ".join(str(item) for item in key_items(key))


def regions_at(mesh: fd.MeshGeometry, mask: np.ndarray) -> list[str]:
    """The regions that have a cell in ``mask``, each by its name if it has one."""
    names = {m: repr(name) for name, markers in names_of(mesh).regions.items() for m in markers}
    found = [m for m, cells in marked_cells(mesh).items() if anywhere(mesh.comm, mask[cells])]
    return list(dict.fromkeys(names.get(marker, str(marker)) for marker in found))


def key_items(key: Key) -> tuple[int | str, ...]:
    """The markers and names that a key consists of."""
    items = tuple(key) if isinstance(key, tuple | list) else (key,)
    if not items or any(isinstance(i, bool) or not isinstance(i, Integral | str) for i in items):
        raise InvalidProblemError(f"A key is a marker, a name or a tuple of them, not {key!r}.")
    return items


def _members(
    item: int | str, kind: str, marked: dict[int, np.ndarray], names: dict[str, tuple[int, ...]]
) -> np.ndarray:
    if item not in marked and item not in names:
        known = ", ".join(repr(key) for key in [*marked, *names])
        raise InvalidProblemError(
            f"The mesh has no {kind} {item!r}. "
            + (f"Its {kind} markers and names are {known}." if known else "It has no such markers.")
        )
    return _known_members(item, marked, names)


def _known_members(
    item: int | str, marked: dict[int, np.ndarray], names: dict[str, tuple[int, ...]]
) -> np.ndarray:
    markers = names.get(item, ()) if isinstance(item, str) else (item,)
    return np.concatenate([np.zeros(0, int), *(marked[m] for m in markers if m in marked)])


def _marked(mesh: fd.MeshGeometry, label: str, height: int) -> dict[int, np.ndarray]:
    cache = vars(mesh.topology).setdefault("_firedarcy_marked", {})
    if label not in cache:
        dm = mesh.topology_dm
        here = dm.getLabelIdIS(label).indices.tolist() if dm.hasLabel(label) else []
        start, end = dm.getHeightStratum(height)
        nodes = _nodes_of_points(mesh, start, end)
        cache[label] = {}
        for marker in sorted(set().union(*mesh.comm.allgather(here))):
            points = np.zeros(0, int)
            if marker in here and dm.getStratumSize(label, marker):
                points = dm.getStratumIS(label, marker).indices
            points = points[(start <= points) & (points < end)]
            if anywhere(mesh.comm, len(points)):
                cache[label][marker] = nodes[points - start]
    return cache[label]


def _nodes_of_points(mesh: fd.MeshGeometry, start: int, end: int) -> np.ndarray:
    """The node of each DMPlex point in a stratum, for a space with one node on each such point."""
    order = mesh.topology._dm_renumbering.indices
    points = order[(start <= order) & (order < end)]
    nodes = np.empty(end - start, int)
    nodes[points - start] = np.arange(end - start)
    return nodes


def _netgen_names(mesh: fd.MeshGeometry) -> MeshNames:
    source = getattr(mesh, "netgen_mesh", None)
    if source is None:
        return MeshNames()
    groups: list[dict[str, tuple[int, ...]]] = [{}, {}]
    for group, codimension in zip(groups, (1, 0), strict=True):
        for marker, name in enumerate(source.GetRegionNames(codim=codimension), start=1):
            if name:
                group[name] = (*group.get(name, ()), marker)
    return MeshNames(groups[0], groups[1])
