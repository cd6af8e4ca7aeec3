"""Markers and names: which facets or cells a user's key stands for. All of it is collective."""

from dataclasses import dataclass, field
from numbers import Integral

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from firedarcy.mesh.geometry import geometry_of, place
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, count, first_example

Key = int | str | tuple[int | str, ...]
WHOLE_BOUNDARY = "on_boundary"


@dataclass(frozen=True)
class MeshNames:
    """The markers that each name of a boundary or a region stands for."""

    boundaries: dict[str, tuple[int, ...]] = field(default_factory=dict)
    regions: dict[str, tuple[int, ...]] = field(default_factory=dict)


def set_names(mesh: fd.MeshGeometry, names: MeshNames) -> None:
    """Give names to the mesh's markers."""
    mesh.topology._firedarcy_names = names


def names_of(mesh: fd.MeshGeometry) -> MeshNames:
    """The names given by ``set_names``, or by the coarsest or Netgen mesh that this one is from."""
    if not hasattr(mesh.topology, "_firedarcy_names"):
        hierarchy, level = get_level(mesh)
        if level:
            return names_of(hierarchy[0])
        set_names(mesh, mesh.comm.bcast(_netgen_names(mesh) if mesh.comm.rank == 0 else None))
    return mesh.topology._firedarcy_names


def marked_facets(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """The facets, interior ones and ghosts too, that carry each marker."""
    return _marked(mesh, "Face Sets", height=1)


def marked_cells(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """The owned cells that carry each marker."""
    geometry = geometry_of(mesh)
    marked = _marked(mesh, "Cell Sets", height=0)
    if not marked and mesh.comm.bcast(getattr(mesh, "netgen_mesh", None) is not None):
        return {1: np.arange(len(geometry.volumes))}  # a sole material is given no label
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
    """Which owned cells the key stands for."""
    mask = np.zeros(len(geometry_of(mesh).volumes), bool)
    for item in key_items(key):
        mask[_members(item, "region", marked_cells(mesh), names_of(mesh).regions)] = True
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
    markers = names[item] if isinstance(item, str) else (item,)
    return np.concatenate([np.zeros(0, int), *(marked[m] for m in markers if m in marked)])


def _marked(mesh: fd.MeshGeometry, label: str, height: int) -> dict[int, np.ndarray]:
    cache = vars(mesh.topology).setdefault("_firedarcy_marked", {})
    if label not in cache:
        plex = mesh.topology_dm
        here = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
        start, end = plex.getHeightStratum(height)
        nodes = _nodes_of_points(mesh, start, end)
        cache[label] = {}
        for marker in sorted(set().union(*mesh.comm.allgather(here))):
            points = np.zeros(0, int)
            if marker in here and plex.getStratumSize(label, marker):
                points = plex.getStratumIS(label, marker).indices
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
    return MeshNames(*groups)
