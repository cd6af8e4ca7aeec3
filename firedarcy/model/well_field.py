"""The cells, laws and other wells near each well of a solution, gathered from all ranks."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import ufl
from mpi4py import MPI

from firedarcy.mesh.screens import Screen, cells_near
from firedarcy.model.data import ProblemData
from firedarcy.model.means import QUADRATURE_DEGREE, midpoint_projection
from firedarcy.model.storage import KIND as STORAGE
from firedarcy.model.water_table import YIELD
from firedarcy.model.well_surroundings import Contacts, Intakes, Patch, Surroundings
from firedarcy.support.parallel import largest, total

REACH = {2: 12, 3: 4}  # cell widths, beyond which a feature costs under 2% of the drawdown

Table = TypeVar("Table", Patch, Contacts, Intakes)


class WellField:
    """The wells of a solution. All of it is collective.

    Args:
        screens: The point or the screen of each well that has one.
        data, solved: The data before the solve, and after it with any saturated thickness.
        rates, state: Of each site.

    Attributes:
        causes: What a message calls each part of the boundary, each term and each well.
    """

    def __init__(
        self,
        screens: Sequence[Screen | None],
        data: ProblemData,
        solved: ProblemData,
        rates: np.ndarray,
        state: np.ndarray,
    ) -> None:
        self._screens, self._data, self._solved = screens, data, solved
        self._rates, self._state = rates, state
        self._produced, self._comm = data.sites.well_values(rates), data.geometry.comm
        self.causes = [f"the boundary {name!r}" for name in data.boundary_names]
        for term in data.terms:
            named = f"the {'leakage in' if term.place == 'region' else term.place} {term.name!r}"
            self.causes.append("so short a time step" if term.kind in (STORAGE, YIELD) else named)
        self.causes += [f"well {well.name!r}" for well in data.wells]

    def levels(self, near: np.ndarray) -> Iterator[tuple[tuple[str, int], float]]:
        """The numbers whose growth in these cells can make a well wrong."""
        yield from ((("rate", i), abs(rate)) for i, rate in enumerate(self._produced))
        rock, contacts = _means(self._data.conductivity[near]), self._contacts(near)
        yield from ((("rock", sign), largest(self._comm, rock**sign)) for sign in (-1, 1))
        slopes = contacts.conductances.clip(1e-100, 1e100)  # so that each fixed head counts
        for cause in range(len(self.causes) - len(self._produced)):
            here = contacts.causes == cause
            yield ("leak", cause), total(self._comm, slopes[here])
            yield ("wall", cause), total(self._comm, 1 / slopes[here & (contacts.far >= 0)])

    def surroundings(self, number: int) -> tuple[np.ndarray, Surroundings]:
        """Which owned cells are near this well with a radius, and its flow on every rank."""
        data, geometry, nodes = self._data, self._data.geometry, self._data.sites.nodes
        well, screen, comm = data.wells[number], self._screens[number], self._comm
        assert screen is not None and well.screen is not None
        corners = screen.local(geometry.corners(well.cells))[..., :2]
        width = largest(comm, np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3))
        cells = cells_near(geometry, screen, REACH[geometry.dimension] * width)
        near, first = np.zeros(len(geometry.volumes), bool), comm.exscan(len(cells)) or 0
        near[cells] = True

        rock, indices = self._solved.conductivity[cells], np.zeros(len(cells))
        indices[np.searchsorted(cells, well.cells)] = 1 / well.screen.resistance
        patch = Patch(
            geometry.corners(cells),
            rock if rock.ndim > 1 else rock[:, None, None] * np.eye(geometry.dimension),
            self._changes[0][cells],
            self._changes[1][cells],
            nodes.numbers[nodes.of_cells[cells]],
            indices * _means(rock) / _means(data.conductivity[cells]),
        )
        own = len(self.causes) - len(data.wells) + number
        chosen = near[self._intakes.cells] & (self._intakes.causes != own)
        contacts, others = self._contacts(near), Intakes(*(x[chosen] for x in self._intakes))
        others.rates[:] *= np.copysign(1, self._produced[number])
        for table in (contacts, others):
            table.cells[:] = first + np.searchsorted(cells, table.cells)
        tables = _joined(comm, patch), _joined(comm, contacts), _joined(comm, others)
        return near, Surroundings(screen, self._produced[number], *tables)

    def _contacts(self, near: np.ndarray) -> Contacts:
        data, sites, boundary = self._solved, self._data.sites, self._data.geometry.boundary
        tables = [(boundary.cells, boundary.slots, data.parts, "boundary", "", sites.boundary)]
        for i, (term, rows) in enumerate(zip(data.terms, sites.of_terms, strict=True)):
            causes = np.broadcast_to(len(data.boundary_names) + i, len(term.cells))
            tables.append((term.cells, term.slots, causes, term.place, term.kind, rows))
        parts = []
        for cells, slots, causes, place, kind, rows in tables:
            here = np.flatnonzero(near[cells])
            chosen = rows.start + here
            law, far = data.sites.law[chosen], sites.senses.far[chosen]
            with np.errstate(divide="ignore"):
                slopes = np.where(law.fixed | (self._state[chosen] != 0), 0, 1 / law.resistance)
            # Storage gives little around a well that has pumped for long.
            most = np.abs(self._rates[chosen]) if kind in (STORAGE, YIELD) else np.inf
            row = cells[here], slots[here], causes[here], rows is sites.boundary, place == "region"
            far = np.where(far < 0, -1, sites.nodes.numbers[far])
            parts.append(np.broadcast_arrays(*row, far, slopes, most))
        return Contacts(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def _intakes(self) -> Intakes:
        parts, first = [], len(self.causes) - len(self._screens)
        for i, (well, screen) in enumerate(zip(self._data.wells, self._screens, strict=True)):
            points = self._data.geometry.centroids[well.cells]
            points = points if screen is None else screen.nearest(points)
            causes = np.full(len(points), first + i)
            parts.append((well.cells, causes, self._produced[i] * well.shares, points))
        return Intakes(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the reflections of all owned cells."""
        geometry = self._data.geometry
        within = np.ones(geometry.cell_facets.shape)
        for variation in self._data.variations:
            if variation.name in ("permeability", "viscosity"):
                rock, cells = variation.expression, np.flatnonzero(variation.where)
                rock = ufl.tr(rock) if ufl.shape(rock) else rock
                within[cells] = midpoint_projection(geometry, rock, cells, QUADRATURE_DEGREE)
        own = np.broadcast_to(_means(self._data.conductivity)[:, None], within.shape)
        slopes = geometry.gradient(within) / within.mean(axis=1, keepdims=True)
        return slopes, own / geometry.gather(geometry.facet_mean(own)) - 1


def _joined(comm: MPI.Comm, table: Table) -> Table:
    return type(table)(*map(np.concatenate, zip(*comm.allgather(table), strict=True)))


def _means(conductivity: np.ndarray) -> np.ndarray:
    if conductivity.ndim == 1:
        return conductivity
    return np.linalg.det(conductivity) ** (1 / conductivity.shape[1])
