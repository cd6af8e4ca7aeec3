"""The sites of a problem with a water table, each on one node, and none that pumps a dry cell."""

import numpy as np

from firedarcy.model import ProblemData
from firedarcy.model.law import Law
from firedarcy.model.storage import KIND as STORAGE
from firedarcy.model.water_table import Layer, potential
from firedarcy.solvers.unconfined.ends import Ends
from firedarcy.support.parallel import smallest

SINK, WELL = -1, -2  # the row of a negative source, and of well 0; well i has WELL - i


class Outlets:
    """The laws at the nodes, the positive sources, and the elastic storage.

    An outflow that is forced, such as a well's, becomes a law that lets it fall to zero when the
    head reaches the bottom of its cell. A well without a radius has a law on each of its facets.

    Attributes:
        node, law: Of each outlet.
        row: Its row among the problem's sites, or else ``SINK`` or ``WELL - i``.
        inside: The facet of a cell that it draws on from within, as a flat index; else -1.
        supply: What the positive sources bring to each node, and what storage held before.
        stores: Elastic storage takes the weight of each times its Φ, less ``stored``.
        store_rows, store_inside: As ``row`` and ``inside``.
    """

    def __init__(self, data: ProblemData, layer: Layer) -> None:
        self._data, self._layer = data, layer
        self._parts: list[tuple[np.ndarray, ...]] = []
        geometry, sites, nodes = data.geometry, data.sites, data.sites.nodes
        sides, boundary = geometry.dimension + 1, geometry.boundary
        every = np.arange(len(sites.law.lower))
        self.store_rows = self.store_inside = np.zeros(0, int)

        self._on_facets(boundary.cells, boundary.slots, every[sites.boundary], False)
        for term, rows in zip(data.terms, sites.of_terms, strict=True):
            if term.kind == STORAGE:
                elastic = ~sites.law.fixed[rows]
                self.store_rows = every[rows][elastic]
                self.store_inside = (term.cells * sides + term.slots)[elastic]
            elif term.place != "interface":
                self._on_facets(term.cells, term.slots, every[rows], term.place != "boundary")
        sinks = np.flatnonzero(data.source_rates < 0)
        self._on_cells(sinks, -data.source_rates[sinks], (1, 1, 0, 0), SINK)
        self._add_wells()
        self.node, self.row, self.inside, *law = map(np.concatenate, zip(*self._parts, strict=True))
        self.law = Law(*law)

        last, inside = sites.law[self.store_rows], np.divmod(self.store_inside, sides)
        at, weight = nodes.of_cells[inside], 1 / last.resistance
        self.stores = Ends(at, layer.bottom[inside], layer.height[inside], weight, 0 * weight)
        self.stored = self.stores.weight * potential(
            last.pressure - self.stores.bottom, self.stores.height
        )
        recharge = np.maximum(data.source_rates, 0) / sides
        self.supply = nodes.add(np.broadcast_to(recharge[:, None], nodes.of_cells.shape))
        self.supply += nodes.add_at(at, self.stored)

    def shared(self, heads: np.ndarray, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates of the outlets and of the stores, which take this much from each node."""
        nodes, law, node = self._data.sites.nodes, self.law, self.node
        stores = self.stores.weight * self.stores.potentials(heads)
        rates, ease = rates_at(law, heads[node] - law.pressure, 0)
        rest = taken - nodes.add_at(node, rates) - nodes.add_at(self.stores.node, stores)

        # Those that hold the head take the rest by their room. Where none does it is rounding.
        room = np.where(rest[node] > 0, law.upper - rates, rates - law.lower)
        room[(law.resistance > 0) | (heads[node] != law.pressure)] = 0
        endless = np.isinf(room)
        room = np.where(nodes.add_at(node, endless)[node] > 0, endless, room)
        weights = np.where(nodes.add_at(node, room)[node] > 0, room, ease)
        elastic = self.stores.weight * self.stores.fractions(heads)
        elastic *= nodes.add_at(node, room)[self.stores.node] == 0
        total = nodes.add_at(node, weights) + nodes.add_at(self.stores.node, elastic)
        rest /= np.where(total > 0, total, 1)
        stores += elastic * rest[self.stores.node] - self.stored
        return law.clip(rates + weights * rest[node]), stores

    def _on_facets(
        self, cells: np.ndarray, slots: np.ndarray, rows: np.ndarray, inside: bool
    ) -> None:
        sites = self._data.sites
        flat = cells * sites.nodes.of_cells.shape[1] + slots if inside else -1
        node = sites.nodes.of_cells[cells, slots]
        self._add(node, rows, flat, sites.law[rows], self._layer.bottom[cells, slots])

    def _on_cells(self, cells: np.ndarray, shares: np.ndarray, law: tuple, row: int) -> None:
        """Spread a law without resistance over the facets of cells."""
        of_cells = self._data.sites.nodes.of_cells
        sides = of_cells.shape[1]
        shares, bottom = shares.repeat(sides) / sides, self._layer.bottom[cells].ravel()
        flat = (cells[:, None] * sides + np.arange(sides)).ravel()
        self._add(of_cells[cells].ravel(), row, flat, _well_law(law, shares, bottom), bottom)

    def _add_wells(self) -> None:
        nodes = self._data.sites.nodes
        bores = iter(nodes.apart)
        for i, well in enumerate(self._data.wells):
            if well.screen is None:
                self._on_cells(well.cells, well.shares, well.law(), WELL - i)
                continue
            bottom = np.array([smallest(nodes.comm, self._layer.bottom[well.cells].mean(axis=1))])
            node = np.array([next(bores)])
            if nodes.comm.rank == 0:
                self._add(node, WELL - i, -1, _well_law(well.law(), np.ones(1), bottom), bottom)

    def _add(
        self,
        node: np.ndarray,
        row: np.ndarray | int,
        inside: np.ndarray | int,
        law: Law,
        bottom: np.ndarray,
    ) -> None:
        forced = np.maximum(law.lower, 0)
        level = law.pressure + law.resistance * forced
        for lower, upper, *rest in (
            (law.lower - forced, law.upper - forced, level, law.resistance),
            (0.0, forced, bottom, 0.0),
        ):
            columns = np.broadcast_arrays(node, row, inside, lower, upper, *rest)
            passing = (columns[3] != 0) | (columns[4] != 0)
            self._parts.append(tuple(column[passing] for column in columns))


def rates_at(law: Law, excess: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The rate of each law, and its slope. At a jump, ``side`` chooses the upper end or the lower.

    With ``side`` zero it chooses the rate that is nearest to none.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        driven = excess / law.resistance
        driven[np.isnan(driven)] = side * np.inf if side else 0
        return law.clip(driven), np.where(
            (law.lower < driven) & (driven < law.upper) & (law.resistance > 0),
            1 / law.resistance,
            0,
        )


def _well_law(law: tuple, shares: np.ndarray, bottom: np.ndarray) -> Law:
    """Shares of a well's law. A limit below the bottom is never reached."""
    lower, upper, limit, _ = law
    level = np.maximum(limit, bottom) if upper > 0 else np.full(len(shares), float(limit))
    return Law(lower * shares, upper * shares, level, np.zeros(len(shares)))
