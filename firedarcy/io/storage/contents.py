"""What a saved solution holds, and the checks that it fits together. Nothing here communicates."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firedarcy.io.storage.archive import read_archive, write_archive
from firedarcy.io.storage.arrays import shaped, take
from firedarcy.io.storage.sites import SiteNames, Table, law_arrays, read_tables
from firedarcy.mesh import MeshArrays
from firedarcy.mesh.arrays import determinants, flatten_groups, split_by
from firedarcy.mesh.names import MeshNames
from firedarcy.model.law import LAW_DATA
from firedarcy.model.water_table import FACET_ARRAYS
from firedarcy.solution import NewtonStep
from firedarcy.support.errors import InvalidFileError


@dataclass(frozen=True)
class Description:
    """What a solution holds besides arrays."""

    method: str
    history: tuple[NewtonStep, ...]
    boundary_names: tuple[str, ...]
    variations: tuple[str, ...]
    sites: SiteNames


@dataclass(frozen=True)
class Saved:
    """A whole solution on one rank: arrays for the cells, the boundary, and each law or well."""

    description: Description
    mesh: MeshArrays
    on_cells: dict[str, np.ndarray]
    on_boundary: dict[str, np.ndarray]
    tables: dict[str, Table]


def write_saved(saved: Saved, path: str | os.PathLike[str]) -> None:
    """Write a solution in the newest version of the format."""
    mesh = saved.mesh
    facet_markers, marked_facets = flatten_groups(mesh.facet_groups)
    cell_markers, marked_cells = flatten_groups(mesh.cell_groups)
    arrays = {
        "points": mesh.points,
        "cells": mesh.cells,
        "marked_facets": marked_facets.reshape(-1, mesh.points.shape[1]),
        "facet_markers": facet_markers,
        "marked_cells": marked_cells,
        "cell_markers": cell_markers,
    }
    arrays |= {f"cell_array_{n}": values for n, values in enumerate(mesh.cell_data.values())}
    for name, table in saved.tables.items():
        arrays |= {f"{name}_{column}": values for column, values in table.items()}
    metadata = asdict(saved.description)
    metadata |= {key: _as_text(value) for key, value in metadata.pop("sites").items()}
    metadata["cell_arrays"] = list(mesh.cell_data)
    for step in metadata["history"]:
        step.update({key: int(step[key]) for key in step if key not in ("method", "gap")})
        step["gap"] = repr(float(step["gap"]))  # JSON has no infinity
    metadata["mesh_names"] = mesh.names.to_json()
    write_archive(path, metadata, arrays | saved.on_cells | saved.on_boundary)


def read_saved(path: Path) -> Saved:
    """Read a solution, and refuse one whose parts do not fit together."""
    metadata, arrays = read_archive(path)
    try:
        description, names = _describe(metadata)
        cell_arrays = tuple(map(str, metadata["cell_arrays"]))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InvalidFileError(
            f"it is damaged (its metadata have a bad or no entry: {error})."
        ) from None
    mesh = _mesh(arrays, names, cell_arrays)
    cells, d = len(mesh.cells), mesh.points.shape[1]

    on_cells = {
        "rates": take(arrays, "rates", "f", (cells, d + 1)),
        "midpoint_pressures": take(arrays, "midpoint_pressures", "f", (cells, d + 1)),
        "cell_pressure": take(arrays, "cell_pressure", "f", (cells,)),
        "permeability": take(arrays, "permeability", "f", (cells,), (cells, d, d)),
        "conductivity": take(arrays, "conductivity", "f", (cells,), (cells, d, d)),
        "source": take(arrays, "source", "f", (cells,)),
    }
    if "body_force" in arrays:
        on_cells["body_force"] = take(arrays, "body_force", "f", (cells, d))
    if "water_table" in arrays:
        table = on_cells["water_table"] = take(arrays, "water_table", "f", (cells, 4))
        bottom, top = table[:, :1], table[:, 1:2]
        if arrays.keys() & FACET_ARRAYS:
            on_cells |= {name: take(arrays, name, "f", (cells, d + 1)) for name in FACET_ARRAYS}
            bottom, top = on_cells["facet_bottoms"], on_cells["facet_tops"]
        if (table[:, 1] <= table[:, 0]).any() or (top <= bottom).any():
            raise InvalidFileError("it is damaged (a cell's top is not above its bottom).")

    facet_cells = take(arrays, "boundary_cells", "i", (None,), within=(0, cells - 1))
    one = facet_cells.shape
    parts = len(description.boundary_names)
    on_boundary = {
        "boundary_cells": facet_cells,
        "boundary_slots": take(arrays, "boundary_slots", "i", one, within=(0, d)),
        "state": take(arrays, "state", "i", one, within=(-1, 1)),
        "parts": take(arrays, "parts", "i", one, within=(0, parts - 1)),
        **law_arrays(arrays, "", one),
        "corner_pressure": take(arrays, "corner_pressure", "f", (*one, d)),
    }
    if description.sites.terms or description.sites.wells:
        on_boundary["boundary_rates"] = take(arrays, "boundary_rates", "f", one)
    for number, name in enumerate(description.variations):
        group, shape = (on_boundary, one) if name in LAW_DATA else (on_cells, (cells,))
        group[f"variation_{number}"] = take(arrays, f"variation_{number}", "b", shape)
    tables = read_tables(arrays, description.sites, cells, d)
    return Saved(description, mesh, on_cells, on_boundary, tables)


def _as_text(value: Any) -> Any:
    """The same, with each real number as text: JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _as_text(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_text, value))
    return repr(float(value)) if isinstance(value, float) else value


def _describe(metadata: dict[str, Any]) -> tuple[Description, MeshNames]:
    history = tuple(
        NewtonStep(
            method=str(step["method"]),
            on_lower=int(step["on_lower"]),
            on_upper=int(step["on_upper"]),
            wrong=int(step["wrong"]),
            gap=float(step["gap"]),
            linear_iterations=int(step["linear_iterations"]),
        )
        for step in metadata["history"]
    )
    parts, variations = (tuple(map(str, metadata[key])) for key in ("boundary_names", "variations"))
    sites = SiteNames.from_json(metadata) if metadata["version"] > 1 else SiteNames()
    description = Description(str(metadata["method"]), history, parts, variations, sites)
    return description, MeshNames.from_json(metadata["mesh_names"])


def _mesh(
    arrays: dict[str, np.ndarray], names: MeshNames, cell_arrays: tuple[str, ...]
) -> MeshArrays:
    points = take(arrays, "points", "f", (None, 2), (None, 3))
    d, vertices = points.shape[1], (0, len(points) - 1)
    cells = take(arrays, "cells", "i", (None, d + 1), within=vertices)
    if not len(cells) or not determinants(points, cells).all():
        raise InvalidFileError("it is damaged (it has no cell, or a cell without volume).")
    for name, point in names.points.items():
        if len(point) != d or not np.isfinite(point).all():
            raise InvalidFileError(f"it is damaged (its point {name!r} lies at {point}).")
    facets = take(arrays, "marked_facets", "i", (None, d), within=vertices)
    members = take(arrays, "marked_cells", "i", (None,), within=(0, len(cells) - 1))
    facet_groups = split_by(take(arrays, "facet_markers", "i", (len(facets),)), facets)
    cell_groups = split_by(take(arrays, "cell_markers", "i", (len(members),)), members)
    shapes = (len(cells),), (len(cells), None), (len(cells), d, d)
    cell_data = {
        name: shaped(arrays, f"cell_array_{number}", "f", *shapes)
        for number, name in enumerate(cell_arrays)
    }
    return MeshArrays(points, cells, facet_groups, cell_groups, names, cell_data)
