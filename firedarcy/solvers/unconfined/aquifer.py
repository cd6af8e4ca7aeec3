"""All the elements of a problem with a water table, and the flow that they make between nodes."""

import numpy as np

from firedarcy.model import ProblemData
from firedarcy.model.water_table import Layer
from firedarcy.solvers.unconfined.couplings import (
    exact_couplings,
    greatest_couplings,
    pairs_of,
    steps_of,
)
from firedarcy.solvers.unconfined.elements import Elements
from firedarcy.solvers.unconfined.ends import Ends
from firedarcy.solvers.unconfined.ground import Ground
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.memory import remembered
from firedarcy.support.parallel import anywhere

_WETTING = 0.01  # the depth that wets a level wall fully, over the height of the ground above it


class Aquifer:
    """The cells, screens and interfaces, with the ends of all in one list.

    Attributes:
        of_cells, of_screens, of_interfaces: The ends of each cell; of the cells of each well's
            screen, with the well last; and of the two sides of each term that is an interface.
        rows, columns: The two ends of each slope. The first slopes are those of each end by itself.
        cells, ground: The cells; and the same, but only in a section or a volume.
        pairs: The two ends of each pair that carries water.
    """

    def __init__(self, data: ProblemData, layer: Layer) -> None:
        self._nodes = nodes = data.sites.nodes
        inputs = [nodes, layer, data.conductivity]
        cells = remembered(data.geometry, "cells", nodes.comm, inputs, lambda: _cells(data, layer))
        self.cells = cells
        self.ground = cells if isinstance(cells, Ground) else None
        bored = [i for i, well in enumerate(data.wells) if well.screen is not None]
        walls = [i for i, term in enumerate(data.terms) if term.place == "interface"]
        self._sets = sets = [cells]
        sets += [
            _screen(data, layer, *well) for well in zip(bored, nodes.apart.tolist(), strict=True)
        ]
        sets += [_interface(data, layer, i) for i in walls]

        columns = zip(*(vars(each.ends).values() for each in sets), strict=True)
        self.ends = Ends(*(np.concatenate([x.ravel() for x in column]) for column in columns))
        every = np.arange(len(self.ends.node))
        parts = np.split(every, np.cumsum([each.ends.node.size for each in sets])[:-1])
        places = [x.reshape(each.ends.node.shape) for x, each in zip(parts, sets, strict=True)]
        self.of_cells = places[0].T
        self.of_screens = {i: x.T for i, x in zip(bored, places[1:], strict=False)}
        self.of_interfaces = {i: x.T for i, x in zip(walls, places[1 + len(bored) :], strict=True)}

        entries, pairs = [np.array([every, every])], []
        for x, each in zip(places, sets, strict=True):
            entries.append(np.array(np.broadcast_arrays(x[:, None], x))[:, each.joined])
            pairs.append(x[np.array(pairs_of(len(x)))][:, each.used])
        (self.rows, self.columns), self.pairs = np.hstack(entries), np.hstack(pairs)

    def wet_enough(self, heads: np.ndarray) -> np.ndarray:
        """Which of the skew elements are wet enough for their exact couplings."""
        return np.concatenate([each.wet_enough(heads) for each in self._sets])

    def skew_beside(self, chosen: np.ndarray) -> np.ndarray:
        """Which of the skew elements have one of these nodes."""
        return np.concatenate([chosen[x.ends.node[:, x.skew]].any(axis=0) for x in self._sets])

    def flow(self, heads: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each end takes from its node, and the slopes of that.

        ``exact`` says which of the skew elements have their exact couplings.
        """
        parts = np.split(exact, np.cumsum([len(each.skew) for each in self._sets])[:-1])
        flows = [each.flow(heads, part) for each, part in zip(self._sets, parts, strict=True)]
        slopes = [np.einsum("iie->ie", flow.slopes).ravel() for flow in flows]
        slopes += [flow.slopes[each.joined] for flow, each in zip(flows, self._sets, strict=True)]
        return np.concatenate([flow.given.ravel() for flow in flows]), np.concatenate(slopes)

    def change(self, slopes: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """What these slopes make each end take, for a change of the heads."""
        changes = slopes * heads[self.ends.node][self.columns]
        return np.bincount(self.rows, changes, len(self.ends.node)).astype(float, copy=False)

    def on_nodes(self, values: np.ndarray) -> np.ndarray:
        """The sum on each node of the values of its ends. Collective."""
        return self._nodes.add_at(self.ends.node, values)


def _cells(data: ProblemData, layer: Layer) -> Elements:
    if not layer.in_plan:
        return Ground(data, layer)
    exact = exact_couplings(data) * layer.thickness
    positive = np.clip(
        exact, 0, greatest_couplings(data, steps_of(data.geometry)) * layer.thickness
    )
    ends = data.sites.nodes.of_cells.T, layer.bottom.T, layer.top.T
    return Elements(*ends, exact, positive, thickness=layer.thickness)


def _screen(data: ProblemData, layer: Layer, index: int, bore: int) -> Elements:
    """A screen passes its index times the mean wet drop to the well: Dupuit and Thiem."""
    well, sides = data.wells[index], data.geometry.dimension + 1
    assert well.screen is not None
    cells, sensed = well.cells, np.append(np.full(sides, 1 / sides), -1)
    node = np.vstack([data.sites.nodes.of_cells[cells].T, np.full(len(cells), bore)])
    bottom, top = (
        np.vstack([x[cells].T, x[cells].mean(axis=1)]) for x in (layer.bottom, layer.top)
    )
    first, second = pairs_of(sides + 1)
    exact = np.outer(
        -sensed[first] * sensed[second], layer.thickness[cells] / well.screen.resistance
    )
    thickness = layer.thickness[cells] if layer.in_plan else None
    return Elements(node, bottom, top, exact, np.maximum(exact, 0), thickness=thickness)


def _interface(data: ProblemData, layer: Layer, index: int) -> Elements:
    """Water crosses above the higher of the two bottoms."""
    geometry, sites, term = data.geometry, data.sites, data.terms[index]
    rows = sites.of_terms[index]
    law = sites.law[rows]
    closed = (law.lower == 0) & (law.upper == 0)
    passive = (law.lower <= 0) & (law.upper >= 0) & (law.pressure == 0) & (law.resistance > 0)
    if anywhere(geometry.comm, ~(passive | closed)):
        raise InvalidProblemError(
            f"With a water table, interface {term.name!r} must be a Barrier with a positive "
            "resistance, or have bounds that allow no flow and no pressure of its own. A dry "
            "interface could not pass a set flux or hold a set drop."
        )

    def higher(levels: np.ndarray) -> np.ndarray:
        on_facets = geometry.nodes.largest_at(geometry.cell_facets.ravel(), levels.ravel())
        return on_facets[geometry.cell_facets[term.cells, term.slots]]

    bottom, top = higher(layer.bottom), higher(layer.top)
    coupling = ~closed / np.where(closed, 1, law.resistance)
    if layer.in_plan:
        coupling *= top - bottom
    else:  # a level wall is wet as soon as there is water on it
        top = np.maximum(-higher(-layer.top), bottom + _WETTING * (top - bottom))
    node = np.array([sites.senses.node[rows], sites.senses.far[rows]])
    levels = np.array([bottom, bottom]), np.array([top, top])
    return Elements(node, *levels, coupling[None], coupling[None], bounds=(law.lower, law.upper))
