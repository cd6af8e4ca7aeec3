"""All places where water is exchanged, as one table of sites that obey the one law.

A site senses a number s, which is linear in the pressure, and passes a rate g.

| site | s | g |
| --- | --- | --- |
| a boundary facet | the pressure at its midpoint | outward |
| a facet of a cell in a region, or on a line | the same | the loss from that cell |
| a facet of an interface | the drop of pressure across it | in its positive direction |
| a cell of a well with a radius | its mean pressure less the well's | into the well |
| a well | its own pressure, or the mean of its cells | what it produces |
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array, vstack
from ufl.core.expr import Expr

from firedarcy.mesh import Geometry, Pieces
from firedarcy.mesh.pieces import joined
from firedarcy.mesh.screens import Screen
from firedarcy.model.law import Law
from firedarcy.model.senses import Senses, weights_of
from firedarcy.support.memory import remembered

Place = Literal["boundary", "region", "line", "interface"]


@dataclass(frozen=True, eq=False)
class Term:
    """One law on one key. Each site is a facet of a cell.

    A region lists every facet of each of its cells, cell after cell. A line lists each facet from
    both sides. An interface lists each from the cell that its positive direction leaves.

    Attributes:
        name: Its row of the budget. The laws of a list share it.
        measure: The volume or area that each site stands for.
        law: The law per unit of that measure.
        kind: The name of the condition's class.
        varying: The law's data that its numbers may not represent exactly. An expression is None
            in a solution that was read from a file.
    """

    name: str
    place: Place
    cells: np.ndarray
    slots: np.ndarray
    measure: np.ndarray
    law: Law
    kind: str = "FluxBounds"
    varying: Mapping[str, Expr | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class WellData:
    """A well at one moment.

    Attributes:
        name: Its row of the budget.
        rate: The rate that it is asked for, positive if it injects.
        cells, shares: Its owned cells. Without a radius, it spreads its rate by the shares.
        screen: With a radius, the law for the rate from each of those cells into the well.
        fills: Whether it is known to fill its cells evenly, so that they are its exact place.
        tube: The place and the radius of its bore. A saved solution does not keep them.
    """

    name: str
    rate: float
    limit: float | None
    cells: np.ndarray
    shares: np.ndarray
    screen: Law | None
    fills: bool = False
    tube: Screen | None = None

    def law(self) -> tuple[float, float, float, float]:
        """The lower and upper bounds, outside pressure and resistance of its own site."""
        if self.limit is None:
            return -self.rate, -self.rate, 0.0, 0.0
        return min(-self.rate, 0.0), max(-self.rate, 0.0), self.limit, 0.0


class Sites:
    """The boundary facets, then the sites of the terms, the wells' screens, and the wells.

    Attributes:
        nodes: The facets, a second node on each facet of an interface, and the wells with a radius.
        law: The law for the rate of each site.
        boundary, of_terms, of_screens: The rows of the boundary, of each term and of each screen.
        of_wells: The rows of the wells, which rank 0 has.
    """

    def __init__(
        self, geometry: Geometry, boundary: Law, terms: Sequence[Term], wells: Sequence[WellData]
    ) -> None:
        self._geometry, self._terms, self._wells = geometry, terms, wells
        screens = [well.screen or boundary[:0] for well in wells]
        own = np.array([well.law() for well in wells if geometry.comm.rank == 0]).reshape(-1, 4)
        laws = [boundary.in_rates(geometry.boundary.areas)]
        laws += [*(term.law.in_rates(term.measure) for term in terms), *screens, Law(*own.T)]
        self.law = Law.joined(laws)
        ends = np.cumsum([0, *(len(law.lower) for law in laws)])
        self.boundary, *rows, self.of_wells = map(slice, ends[:-1], ends[1:])
        self.of_terms, self.of_screens = rows[: len(terms)], rows[len(terms) :]

        cut = np.zeros(geometry.cell_facets.shape, bool)
        for term in terms:
            if term.place == "interface":
                cut[term.cells, term.slots] = True
        self.nodes = geometry.split_nodes(cut, sum(well.screen is not None for well in wells))
        self.broken = any(term.place == "interface" for term in terms)

    @cached_property
    def senses(self) -> Senses:
        """What the sites sense: the same object for as long as they stay where they are."""
        layout: list[Any] = [self.nodes]
        for term in self._terms:
            layout += [term.place, term.cells, term.slots]
        for well in self._wells:
            layout += [well.cells, None if well.screen else well.shares]
        return remembered(self._geometry, "senses", self.nodes.comm, layout, self._sense)

    def _sense(self) -> Senses:
        geometry, nodes = self._geometry, self.nodes
        members = [geometry.on_boundary(nodes.of_cells)]
        members += [nodes.of_cells[term.cells, term.slots] for term in self._terms]
        near = [weights_of(nodes, np.concatenate(members)[:, None])]
        far = np.full(len(self.law.lower), -1)
        for term, rows in zip(self._terms, self.of_terms, strict=True):
            if term.place == "interface":
                facets = geometry.cell_facets[term.cells, term.slots]
                ghost = facets >= geometry.owned_facets
                far[rows] = facets + ghost * (nodes.owned - geometry.owned_facets)

        bores, own, pools = iter(nodes.apart), [], [csr_array((0, nodes.size))]
        for well, rows in zip(self._wells, self.of_screens, strict=True):
            of_cells = weights_of(nodes, nodes.of_cells[well.cells])
            if well.screen is None:
                pools.append(csr_array(well.shares[None]) @ of_cells)
                own.append(csr_array((1, nodes.size)))
            else:
                far[rows] = bore = next(bores)
                near.append(of_cells)
                own.append(weights_of(nodes, np.array([[bore]])))
        pool_rows = np.zeros(0, int)
        if geometry.comm.rank == 0:
            near += own
            pool_rows = self.of_wells.start + np.flatnonzero([not w.screen for w in self._wells])
        return Senses(nodes, _stacked(near), far, _stacked(pools), pool_rows)

    @cached_property
    def compartments(self) -> tuple[np.ndarray, np.ndarray]:
        """The piece of the nodes on the near and the far side of each site; -1 is the outside."""
        return self.senses.labels(self.nodes.pieces.of_nodes)

    @cached_property
    def pieces(self) -> Pieces:
        """The parts of the domain that no pressure passes between."""
        near, far = self.compartments
        joins, pieces = (far >= 0) & ~self.law.fixed, self.nodes.pieces
        return pieces.merged(joined(self.nodes.comm, pieces.count, near[joins], far[joins]))

    def drawn(self, rates: np.ndarray) -> np.ndarray:
        """What the sites inside each cell take of its rate towards each facet. Collective.

        Less this, the cell's Crouzeix-Raviart rates are those of an RT0 field with div u = f - e.
        """
        drawn = np.zeros(self._geometry.cell_facets.shape, order="F")
        for term, rows in zip(self._terms, self.of_terms, strict=True):
            if term.place in ("region", "line"):
                drawn[term.cells, term.slots] += rates[rows]
        produced = self.well_values(rates)
        for well, rows, rate in zip(self._wells, self.of_screens, produced, strict=True):
            taken = rates[rows] if well.screen else rate * well.shares
            drawn[well.cells] += taken[:, None] / drawn.shape[1]
        return drawn

    def well_values(self, values: np.ndarray) -> np.ndarray:
        """The values that a site array has for the wells, on every rank. Collective."""
        return self.nodes.comm.bcast(values[self.of_wells]) if self._wells else values[:0]

    def node_values(self, on_cells: np.ndarray, wells: Any = None) -> np.ndarray:
        """The node array with these values on the facets of each cell, and at all the wells.

        By default a well with a radius gets the mean over its screen.
        """
        nodes = self.nodes
        values = nodes.add(on_cells) / nodes.sides.clip(min=1)
        bored = [(i, well) for i, well in enumerate(self._wells) if well.screen]
        if bored and wells is None:
            means = np.array([w.shares @ on_cells[w.cells].mean(axis=1) for _, w in bored])
            values[nodes.apart] = nodes.comm.allreduce(means)
        elif bored:
            values[nodes.apart] = [wells[i] for i, _ in bored]
        return values


def _stacked(blocks: list[csr_array]) -> csr_array:
    return blocks[0] if len(blocks) == 1 else vstack(blocks, format="csr")
