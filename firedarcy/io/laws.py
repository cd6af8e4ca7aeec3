"""A solution's laws as they are drawn: one row for each cell or facet of each key, on rank 0."""

from dataclasses import dataclass

import numpy as np

from firedarcy.io.gathered import Gathered
from firedarcy.mesh.simplices import facet_corners
from firedarcy.model import storage
from firedarcy.model.law import Law
from firedarcy.model.sites import Place
from firedarcy.solution import DarcySolution, data_of


@dataclass(frozen=True, eq=False)
class DrawnLaw:
    """The sum of the laws of one key, per unit of the ``measure`` of each cell or facet.

    Attributes:
        cells: The cell, or one that has the facet.
        vertices: Of the cell or the facet.
        state: -1 or +1 where every site that can move is on that bound, and otherwise 0.
    """

    place: Place
    cells: np.ndarray
    vertices: np.ndarray
    measure: np.ndarray
    flux: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    state: np.ndarray


def boundary_law(solution: DarcySolution, whole: Gathered) -> DrawnLaw:
    """The law on every boundary facet. Collective."""
    data, state = data_of(solution), solution._site_values.state
    geometry, sites = data.geometry, data.sites

    def columns(law: Law, state: np.ndarray) -> np.ndarray:
        return np.column_stack([law.lower, law.upper, state, ~law.fixed])

    sums = np.zeros((geometry.nodes.size, 4))
    sums[geometry.boundary.facets] = columns(data.law, state[sites.boundary])
    for term, rows in zip(data.terms, sites.of_terms, strict=True):
        if term.place == "boundary":
            sums[geometry.cell_facets[term.cells, term.slots]] += columns(term.law, state[rows])
    lower, upper, states, movable = whole.join(sums[geometry.boundary.facets]).T
    places = whole.boundary_cells, whole.boundary_vertices, whole.join(geometry.boundary.areas)
    flux = whole.on_boundary(solution.boundary_flux)
    return DrawnLaw("boundary", *places, flux, lower, upper, _common(states, movable))


def inner_laws(solution: DarcySolution, whole: Gathered) -> dict[str, DrawnLaw]:
    """The law of each exchange and each interface, but for a time step's storage. Collective."""
    data, values = data_of(solution), solution._site_values
    listed: dict[tuple[str, Place], list[np.ndarray]] = {}
    for term, rows in zip(data.terms, data.sites.of_terms, strict=True):
        if term.place != "boundary" and term.kind != storage.KIND:
            law = data.sites.law[rows]
            where = term.cells + whole.first_cells[whole.comm.rank], term.slots, term.measure
            own = values.rates[rows], law.lower, law.upper, values.state[rows], ~law.fixed
            table = whole.join(np.column_stack([*where, *own]))
            listed.setdefault((term.name, term.place), []).append(table)
    return {key[0]: _summed(key[1], tables, whole) for key, tables in listed.items()}


def sides_apart(laws: dict[str, DrawnLaw], whole: Gathered) -> tuple[np.ndarray, np.ndarray]:
    """The points and cells of the mesh cut along its interfaces, where the pressure jumps."""
    return whole.cut_along([law.vertices for law in laws.values() if law.place == "interface"])


def well_places(solution: DarcySolution, whole: Gathered) -> dict[str, np.ndarray]:
    """The centre of each well's cells, on every rank. Collective."""
    data = data_of(solution)
    centres = (well.shares @ data.geometry.centroids[well.cells] for well in data.wells)
    return {w.name: whole.comm.allreduce(x) for w, x in zip(data.wells, centres, strict=True)}


def _summed(place: Place, tables: list[np.ndarray], whole: Gathered) -> DrawnLaw:
    table = np.concatenate(tables)
    cells, slots = table[:, :2].astype(int).T
    vertices, labels = whole.cells[cells], cells
    if place != "region":
        vertices = np.take_along_axis(vertices, facet_corners(slots, whole.dimension), axis=1)
        labels = np.sort(vertices, axis=1)
    _, first, group = np.unique(labels, axis=0, return_index=True, return_inverse=True)
    measure, *rates, states, movable = (np.bincount(group, column) for column in table[:, 2:].T)
    size = measure / len(tables)
    flux, lower, upper = np.array(rates) / size
    state = _common(states, movable)
    return DrawnLaw(place, cells[first], vertices[first], size, flux, lower, upper, state)


def _common(states: np.ndarray, movable: np.ndarray) -> np.ndarray:
    return (np.sign(states) * (np.abs(states) == movable)).astype(np.int32)
