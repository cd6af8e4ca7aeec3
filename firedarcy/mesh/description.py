"""What a mesh holds: its regions, boundaries and cell arrays."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from firedarcy.mesh.build import source_data
from firedarcy.mesh.geometry import geometry_of, place
from firedarcy.mesh.names import marked_cells, marked_facets, names_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import bounding_box, total


@dataclass(frozen=True)
class MeshPart:
    """A set of cells or facets.

    Attributes:
        markers: The markers that it consists of.
        count: The number of cells or facets.
        size: Their total length, area or volume.
    """

    markers: tuple[int, ...]
    count: int
    size: float


@dataclass(frozen=True)
class MeshDescription:
    """The parts of a mesh, each under its name, or its marker if it has none. It prints as a table.

    Attributes:
        box: The least coordinate on each axis, and the greatest.
        domain: All cells.
        regions: The marked cells. Regions may overlap.
        unmarked_cells: The cells in no region.
        boundaries: The marked facets on the boundary.
        unmarked_boundary: The boundary facets with no marker.
        interfaces: The marked facets inside the domain, which are not boundary.
        cell_arrays: The names that :func:`cell_array` takes.
        points: The coordinates of the named points.
    """

    box: tuple[tuple[float, ...], tuple[float, ...]]
    domain: MeshPart
    regions: dict[str | int, MeshPart]
    unmarked_cells: MeshPart
    boundaries: dict[str | int, MeshPart]
    unmarked_boundary: MeshPart
    interfaces: dict[str | int, MeshPart]
    cell_arrays: tuple[str, ...]
    points: dict[str, tuple[float, ...]] = field(default_factory=dict)

    def __str__(self) -> str:
        low, high = np.array(self.box)
        plane = len(low) == 2
        shape, bulk, side = (
            ("triangles", "area", "length") if plane else ("tetrahedra", "volume", "area")
        )
        tables = {
            ("region", "cells", bulk): [*self.regions.items(), ("(unmarked)", self.unmarked_cells)],
            ("boundary", "facets", side): [
                *self.boundaries.items(),
                ("(unmarked)", self.unmarked_boundary),
            ],
            ("interface", "facets", side): list(self.interfaces.items()),
        }
        rows = []
        for (kind, counted, measure), parts in tables.items():
            if body := [_row(key, part) for key, part in parts if part.count]:
                rows += [("",) * 4, (kind, "markers", counted, measure), *body]
        width = [max(len(text) for text in column) for column in zip(*rows, strict=True)]
        lines = [
            f"{self.domain.count:,} {shape} of {bulk} {self.domain.size:.6g}, "
            f"from {place(low)} to {place(high)}",
            *(
                f"{a:<{width[0]}}  {b:>{width[1]}}  {c:>{width[2]}}  {d:>{width[3]}}".rstrip()
                for a, b, c, d in rows
            ),
        ]
        if self.points:
            lines += ["", *(f"point {n} at {place(np.array(x))}" for n, x in self.points.items())]
        if self.cell_arrays:
            lines += ["", "cell arrays: " + ", ".join(self.cell_arrays)]
        return "\n".join(lines)


def describe_mesh(mesh: fd.MeshGeometry) -> MeshDescription:
    """List a mesh's regions and boundaries with their sizes. Collective; every rank gets it all."""
    geometry, names, comm = geometry_of(mesh), names_of(mesh), mesh.comm
    cells, facets = marked_cells(mesh), marked_facets(mesh)

    # Each facet is counted by the rank that owns it, and has size zero in the other array.
    outer, inner = np.zeros((2, len(geometry.facet_numbers)))
    inner[geometry.cell_facets] = np.linalg.norm(geometry.normals, axis=2)
    inner[geometry.boundary.facets] = inner[geometry.owned_facets :] = 0
    outer[geometry.boundary.facets] = geometry.boundary.areas

    def part(markers: tuple[int, ...], sizes: np.ndarray) -> MeshPart:
        return MeshPart(markers, int(total(comm, sizes > 0)), total(comm, sizes))

    def parts(
        marked: dict[int, np.ndarray], named: dict[str, tuple[int, ...]], sizes: np.ndarray
    ) -> dict[str | int, MeshPart]:
        taken = {marker for markers in named.values() for marker in markers}
        keys: list[tuple[str | int, tuple[int, ...]]] = list(named.items())
        keys += [(marker, (marker,)) for marker in marked if marker not in taken]
        found = {key: part(markers, sizes[_members(marked, markers)]) for key, markers in keys}
        return {key: one for key, one in found.items() if one.count}

    low, high = bounding_box(comm, geometry.points).tolist()
    return MeshDescription(
        box=(tuple(low), tuple(high)),
        domain=part((), geometry.volumes),
        regions=parts(cells, names.regions, geometry.volumes),
        unmarked_cells=part((), np.delete(geometry.volumes, _members(cells, tuple(cells)))),
        boundaries=parts(facets, names.boundaries, outer),
        unmarked_boundary=part((), np.delete(outer, _members(facets, tuple(facets)))),
        interfaces=parts(facets, names.boundaries, inner),
        cell_arrays=tuple(source_data(mesh)),
        points=dict(names.points),
    )


def cell_array(mesh: fd.MeshGeometry, name: str) -> fd.Function:
    """Return a cell array of the mesh's file as a new DG0 function. Collective.

    Three components make a vector and nine a tensor, cut down to the plane of a 2D mesh, where
    four make a tensor too. Any other number makes a vector of that length. The pieces of a split
    cell share its value, and a cell that the file gives no value has NaN.
    """
    data = source_data(mesh)
    if name not in data:
        known = f"It has {', '.join(map(repr, data))}." if data else "It has none."
        raise InvalidProblemError(f"The mesh has no cell array {name!r}. {known}")
    return geometry_of(mesh).cell_function(data[name], name)


def _members(marked: dict[int, np.ndarray], markers: tuple[int, ...]) -> np.ndarray:
    groups = [marked[marker] for marker in markers if marker in marked]
    return np.unique(np.concatenate([np.empty(0, dtype=int), *groups]))


def _row(key: str | int, part: MeshPart) -> tuple[str, str, str, str]:
    markers = ", ".join(map(str, part.markers[:4])) + (", ..." if len(part.markers) > 4 else "")
    return str(key), markers, f"{part.count:,}", f"{part.size:.6g}"
