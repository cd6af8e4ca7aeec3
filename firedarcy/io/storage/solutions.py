"""Saving and loading solutions, bit for bit, on any number of ranks.

Firedrake numbers and orients facets differently for each distribution of a mesh. So a field on
facets is stored cell by cell, and the velocity as outward rates, which have no orientation.
"""

import os
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedarcy.io.gathered import Gathered
from firedarcy.io.storage.contents import (
    Description,
    Saved,
    read_saved,
    write_saved,
)
from firedarcy.io.storage.sites import Table, law_of, names_and_tables, renumbered, restored
from firedarcy.mesh import build_mesh, geometry_of, place
from firedarcy.mesh.arrays import find_rows
from firedarcy.mesh.simplices import facet_corners
from firedarcy.model.data import ProblemData, Variation
from firedarcy.model.water_table import FACET_ARRAYS, Layer
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidFileError, InvalidProblemError
from firedarcy.support.parallel import on_root, split_rows
from firedarcy.support.reading import reading


def save_solution(solution: DarcySolution, path: str | os.PathLike[str]) -> None:
    """Save a solution with its mesh, names and data. Under MPI, call it on every rank.

    The file is a NumPy archive, so ``.npz`` is a fitting suffix. It is replaced in one step: a
    save that fails or is interrupted leaves an older file as it was.
    """
    data = data_of(solution)
    geometry = data.geometry
    whole = Gathered(geometry, cell_arrays=True)
    on_cells = {
        "rates": geometry.cell_rates(solution.velocity),
        "midpoint_pressures": geometry.facet_values(solution.pressure),
        "cell_pressure": geometry.cell_values(solution.cell_pressure),
        "permeability": data.permeability,
        "conductivity": data.conductivity,
        "source": data.source,
    }
    if data.body_force is not None:
        on_cells["body_force"] = data.body_force
    if data.water_table is not None:
        on_cells |= data.water_table.as_arrays()
    on_boundary = {
        "state": geometry.boundary_values(solution.boundary_state).astype(np.int8),
        "parts": data.parts,
        "lower": data.law.lower,
        "upper": data.law.upper,
        "outside_pressure": data.law.pressure,
        "resistance": data.law.resistance,
        "corner_pressure": data.corner_pressure,
    }
    for number, variation in enumerate(data.variations):
        group = on_boundary if variation.on_boundary else on_cells
        group[f"variation_{number}"] = variation.where
    sites, tables = names_and_tables(solution)
    if tables:
        on_boundary["boundary_rates"] = solution._site_values.rates[data.sites.boundary]
    for table in tables.values():
        table["cells"] = table["cells"] + whole.first_cells[geometry.comm.rank]
        table.update({name: whole.join(values) for name, values in table.items()})
    on_cells = {name: whole.join(values) for name, values in on_cells.items()}
    on_boundary = {name: whole.join(values) for name, values in on_boundary.items()}
    on_boundary |= {"boundary_cells": whole.boundary_cells, "boundary_slots": whole.boundary_slots}
    variations = tuple(variation.name for variation in data.variations)
    description = Description(
        solution.method, solution.history, data.boundary_names, variations, sites
    )

    def write() -> None:
        assert whole.arrays is not None
        write_saved(Saved(description, whole.arrays, on_cells, on_boundary, tables), path)

    on_root(geometry.comm, write)


def load_solution(
    path: str | os.PathLike[str],
    *,
    mesh: fd.MeshGeometry | None = None,
    comm: MPI.Comm | None = None,
) -> DarcySolution:
    """Load what :func:`save_solution` wrote, on any number of ranks. Call it on every rank.

    Every value on every cell and facet comes back bit for bit. Data come back as their cell and
    facet means, without the expressions that gave them.

    Args:
        path: The file.
        mesh: A mesh with exactly the saved cells, in any numbering, to put the solution on. By
            default a new one is built, with the saved markers, names and cell arrays.
        comm: The communicator of that new mesh; by default ``COMM_WORLD``.

    Raises:
        InvalidFileError: The file is missing, damaged, of another kind or of a newer version, or
            its cells are not those of ``mesh``.
    """
    if mesh is not None and comm is not None:
        raise InvalidProblemError("Give a mesh or a communicator, not both: a mesh has its own.")
    if mesh is not None:
        comm = geometry_of(mesh).comm
    elif comm is None:
        comm = fd.COMM_WORLD
    with reading(Path(path)):
        saved = on_root(comm, lambda: read_saved(Path(path)))
    if mesh is None:
        mesh = build_mesh(saved.mesh if saved else None, comm)
    whole = Gathered(geometry_of(mesh))
    with reading(Path(path)):
        saved = on_root(comm, lambda: saved and _renumber(saved, whole))
    return _distribute(saved, whole)


def _renumber(saved: Saved, whole: Gathered) -> Saved:
    """Put the saved arrays in the order of the cells, vertices and boundary facets of ``whole``."""
    size = whole.dimension + 1
    rows, places = _match_cells(saved, whole)
    on_cells = {name: values[rows] for name, values in saved.on_cells.items()}
    for name in on_cells.keys() & {"rates", "midpoint_pressures", *FACET_ARRAYS}:
        on_cells[name] = np.take_along_axis(on_cells[name], places, axis=1)

    cells, slots = whole.boundary_cells, whole.boundary_slots
    listed = saved.on_boundary["boundary_cells"], saved.on_boundary["boundary_slots"]
    row_of_facet = np.full((len(rows), size), -1)
    row_of_facet[listed] = np.arange(len(listed[0]))
    facets = row_of_facet[rows[cells], places[cells, slots]]
    if len(facets) != len(listed[0]) or (facets < 0).any():
        raise InvalidFileError("its boundary facets are not those of the mesh.")
    on_boundary = {name: values[facets] for name, values in saved.on_boundary.items()}
    corners = places[cells[:, None], facet_corners(slots, whole.dimension)]
    corners -= corners > on_boundary["boundary_slots"][:, None]
    on_boundary["corner_pressure"] = np.take_along_axis(on_boundary["corner_pressure"], corners, 1)
    new = np.argsort(rows), np.argsort(places, axis=1)
    tables = {name: renumbered(table, *new) for name, table in saved.tables.items()}
    for number, term in enumerate(saved.description.sites.terms):
        table = tables[f"term_{number}"]
        outer = row_of_facet[rows[table["cells"]], places[table["cells"], table["slots"]]] >= 0
        if term.place != "region" and (outer != (term.place == "boundary")).any():
            raise InvalidFileError(f"it is damaged ({term.name!r} lies on the wrong facets).")
    return replace(saved, on_cells=on_cells, on_boundary=on_boundary, tables=tables)


def _match_cells(saved: Saved, whole: Gathered) -> tuple[np.ndarray, np.ndarray]:
    """Return the saved row of each cell, and the place in that row of each of its vertices."""
    points, cells = saved.mesh.points, saved.mesh.cells
    if cells.shape != whole.cells.shape:
        raise InvalidFileError(
            f"it has {len(cells)} cells in {points.shape[1]}D, and the given mesh has "
            f"{len(whole.cells)} in {whole.dimension}D. Leave out the mesh to get the saved one."
        )
    sites = np.unique(np.vstack([points, whole.points]), axis=0, return_inverse=True)[1].ravel()
    old, new = sites[cells], sites[len(points) + whole.cells]
    rows = find_rows(new, old)
    if (rows < 0).any():
        centre = whole.points[whole.cells[rows.argmin()]].mean(axis=0)
        raise InvalidFileError(
            f"it has no cell with the vertices of the given mesh's cell at {place(centre)}. "
            "Leave out the mesh to get the saved one."
        )
    if np.bincount(rows).max() > 1:
        raise InvalidFileError(
            "two cells of the mesh are in the same place, and cannot be told apart."
        )
    return rows, (new[:, :, None] == old[rows][:, None, :]).argmax(axis=2)


def _distribute(saved: Saved | None, whole: Gathered) -> DarcySolution:
    """Give each rank its rows of rank 0's renumbered arrays, and make them a solution."""
    geometry, comm = whole.geometry, whole.comm
    description = comm.bcast(saved and saved.description)
    arrays = {}
    for group, count in (
        (saved.on_cells if saved else {}, len(geometry.volumes)),
        (saved.on_boundary if saved else {}, len(geometry.boundary.areas)),
    ):
        for name in comm.bcast(list(group)):
            arrays[name] = np.asfortranarray(split_rows(comm, group.get(name), count))

    sites, names = description.sites, comm.bcast(saved and list(saved.tables))
    tables = {name: _own_rows(saved.tables[name] if saved else None, whole) for name in names}
    terms, wells, values = restored(sites, tables, arrays, has_wells=comm.rank == 0)

    data = ProblemData(
        geometry=geometry,
        permeability=arrays["permeability"],
        conductivity=arrays["conductivity"],
        source=arrays["source"],
        body_force=arrays.get("body_force"),
        law=law_of(arrays),
        corner_pressure=arrays["corner_pressure"],
        boundary_names=description.boundary_names,
        parts=arrays["parts"],
        variations=tuple(
            Variation(name, None, arrays[f"variation_{number}"])
            for number, name in enumerate(description.variations)
        ),
        terms=terms,
        wells=wells,
        interval=sites.interval,
        water_table=Layer.of_arrays(arrays) if "water_table" in arrays else None,
    )
    # This undoes the saved product exactly: see Geometry.flux_coefficients.
    coefficients = np.zeros(geometry.nodes.size)
    coefficients[geometry.cell_facets] = arrays["rates"] / geometry.rate_weights
    return DarcySolution(
        _data=data,
        velocity=geometry.facet_function(geometry.flux_space, coefficients, "velocity"),
        cell_pressure=geometry.cell_function(arrays["cell_pressure"], "cell pressure"),
        pressure=geometry.pressure_function(arrays["midpoint_pressures"], data.sites.broken),
        boundary_state=geometry.boundary_function(arrays["state"], "boundary state"),
        method=description.method,
        history=description.history,
        _sites=values,
        _volumes=sites.volumes,
    )


def _own_rows(table: Table | None, whole: Gathered) -> Table:
    """The rows of rank 0's table that lie in this rank's cells."""
    comm, parts = whole.comm, None
    if table is not None:
        ends = np.searchsorted(table["cells"], whole.first_cells)
        parts = [{k: v[rows] for k, v in table.items()} for rows in map(slice, ends, ends[1:])]
    own = comm.scatter(parts)
    return own | {"cells": own["cells"] - whole.first_cells[comm.rank]}
