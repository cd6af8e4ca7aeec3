"""Flow between the nodes under a water table, as a sum over pairs of them.

A cell's rates are -A Φ(h), with A its Crouzeix-Raviart matrix. So each pair of its facets passes
c (Φ(h_a) - Φ(h_b)), with c = -A_ab. A well's screen and an interface are more such pairs.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData
from firedarcy.model.water_table import Layer, fraction, potential
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere

_RIGHT_ANGLE = 1e-12  # an entry this much smaller than the diagonal is the rounding of a zero


@dataclass(frozen=True, eq=False)
class Ends:
    """Nodes, each as seen from a cell with this bottom and height, with a weight on its Φ."""

    node: np.ndarray
    bottom: np.ndarray
    height: np.ndarray
    weight: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Ends":
        return Ends(*(values[chosen] for values in vars(self).values()))

    def fractions(self, heads: np.ndarray) -> np.ndarray:
        """w at each end."""
        return fraction(heads[self.node] - self.bottom, self.height)

    def potentials(self, heads: np.ndarray) -> np.ndarray:
        """Φ at each end."""
        return potential(heads[self.node] - self.bottom, self.height)


class Pairs:
    """The pairs of all cells, screens and interfaces.

    Attributes:
        ends: The weight of each is the sum of its couplings.
        groups: The number of the cell, or the piece of a screen or an interface, of each end.
        near, far: The nodes of each pair. Its rate is positive from the first to the second.
        of_cells, of_screens, of_interfaces: The ends of each cell; of the cells of each well's
            screen, with the well last; and of the two sides of each term that is an interface.
    """

    def __init__(self, data: ProblemData, layer: Layer) -> None:
        nodes = data.sites.nodes
        self._nodes = nodes
        self._ends: list[tuple[np.ndarray, ...]] = []
        self.groups = np.zeros(0, int)
        self._pairs: list[tuple[np.ndarray, ...]] = []
        matrices = _cell_matrices(data.geometry, (data.conductivity.T * layer.thickness).T)
        self.of_cells = self._add(nodes.of_cells, layer.bottom, layer.height, matrices)
        self.of_screens = self._add_screens(data, layer)
        self.of_interfaces = {
            i: self._add_interface(data, layer, i)
            for i, term in enumerate(data.terms)
            if term.place == "interface"
        }
        self.ends = Ends(*map(np.concatenate, zip(*self._ends, strict=True)))
        self._a, self._b, self._coupling, lower, upper = map(
            np.concatenate, zip(*self._pairs, strict=True)
        )
        del self._ends, self._pairs
        self.near, self.far = self.ends.node[self._a], self.ends.node[self._b]
        self._obtuse = np.flatnonzero(self._coupling < 0)
        self._capped = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self._bounds = lower[self._capped], upper[self._capped]

    def rates(self, heads: np.ndarray) -> np.ndarray:
        """The rate of each pair.

        An obtuse angle makes a coupling negative, and such a pair carries water uphill. So that it
        does not draw on a dry node, it is multiplied by 4 Φ_a Φ_b / (Φ_a + Φ_b)².
        """
        potentials = self.ends.potentials(heads)
        rates = self._coupling * (potentials[self._a] - potentials[self._b])
        a, b = self._shares(potentials)
        rates[self._obtuse] *= 4 * a * b
        rates[self._capped] = np.clip(rates[self._capped], *self._bounds)
        return rates

    def slopes(
        self, heads: np.ndarray, rates: np.ndarray, w: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivative of each rate by the near head, and its negative by the far head.

        The fractions ``w`` at the ends may be raised, so that dry cells stay joined.
        """
        near, far = self._coupling * w[self._a], self._coupling * w[self._b]
        if len(self._obtuse):
            a, b = self._shares(self.ends.potentials(heads))
            near[self._obtuse] *= 4 * b * b * (3 * a - b)
            far[self._obtuse] *= 4 * a * a * (3 * b - a)
        (lower, upper), capped = self._bounds, rates[self._capped]
        level = heads[self.near[self._capped]] == heads[self.far[self._capped]]
        full = self._capped[~level & ((capped == lower) | (capped == upper))]
        near[full] = far[full] = 0
        return near, far

    def lost(self, rates: np.ndarray) -> np.ndarray:
        """What the pairs take from each node. Collective."""
        size = self._nodes.size
        lost = np.bincount(self.near, rates, size) - np.bincount(self.far, rates, size)
        return self._nodes.summed(lost.astype(float, copy=False))

    def beside(self, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """The sum on each node of the values that the pairs have for it. Collective."""
        return self._nodes.add_at(self.near, near) + self._nodes.add_at(self.far, far)

    def gained(self, rates: np.ndarray) -> np.ndarray:
        """What the pairs bring to each end."""
        size = len(self.ends.node)
        return (np.bincount(self._b, rates, size) - np.bincount(self._a, rates, size)).astype(float)

    def _shares(self, potentials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ at the two ends of each pair with a negative coupling, over their sum."""
        a, b = potentials[self._a[self._obtuse]], potentials[self._b[self._obtuse]]
        total = np.where(a + b > 0, a + b, 1)
        return a / total, b / total

    def _add(
        self,
        nodes: np.ndarray,
        bottom: np.ndarray,
        height: np.ndarray,
        matrices: np.ndarray,
        bounds: tuple[np.ndarray | float, np.ndarray | float] = (-np.inf, np.inf),
    ) -> np.ndarray:
        """Add a symmetric matrix with zero row sums for each row of nodes, and return its ends."""
        count, width = nodes.shape
        first = sum(len(block[0]) for block in self._ends)
        ends = first + np.arange(count * width).reshape(count, width)
        groups = self.groups.max(initial=-1) + 1 + np.arange(count)
        self.groups = np.append(self.groups, groups.repeat(width))
        weights = np.einsum("cii->ci", matrices).ravel()
        self._ends.append((nodes.ravel(), bottom.repeat(width), height.repeat(width), weights))
        for i, j in itertools.combinations(range(width), 2):
            columns = np.broadcast_arrays(ends[:, i], ends[:, j], -matrices[:, i, j], *bounds)
            self._pairs.append(tuple(column[columns[2] != 0] for column in columns))
        return ends

    def _add_screens(self, data: ProblemData, layer: Layer) -> dict[int, np.ndarray]:
        """A screen passes its index times the cell's mean Φ less the well's: Dupuit and Thiem."""
        nodes, sides = self._nodes, data.geometry.dimension + 1
        sensed, bores, result = np.append(np.full(sides, 1 / sides), -1), iter(nodes.apart), {}
        for i, well in enumerate(data.wells):
            if well.screen is not None:
                cells = well.cells
                members = np.column_stack([nodes.of_cells[cells], np.full(len(cells), next(bores))])
                indices = layer.thickness[cells] / well.screen.resistance
                matrices = indices[:, None, None] * np.outer(sensed, sensed)
                result[i] = self._add(members, layer.bottom[cells], layer.height[cells], matrices)
        return result

    def _add_interface(self, data: ProblemData, layer: Layer, index: int) -> np.ndarray:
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
        facets, sides = geometry.cell_facets.ravel(), geometry.dimension + 1
        bottom, top = (
            geometry.nodes.largest_at(facets, level.repeat(sides))[
                geometry.cell_facets[term.cells, term.slots]
            ]
            for level in (layer.bottom, layer.top)
        )
        coupling = ~closed / np.where(closed, 1, law.resistance)
        coupling *= top - bottom if layer.in_plan else 1
        members = np.column_stack([sites.senses.node[rows], sites.senses.far[rows]])
        matrices = coupling[:, None, None] * np.array([[1, -1], [-1, 1]])
        return self._add(members, bottom, top - bottom, matrices, (law.lower, law.upper))


def _cell_matrices(geometry: Geometry, conductivity: np.ndarray) -> np.ndarray:
    """A_ij = N_i · K N_j / |T| on each cell, where N_i is facet i's normal times its area."""
    normals = geometry.normals
    pushed = np.stack([times(conductivity, n) for n in normals.transpose(1, 0, 2)], axis=1)
    matrices = np.einsum("cik,cjk->cij", normals, pushed) / geometry.volumes[:, None, None]
    diagonal = np.einsum("cii->ci", matrices)
    noise = _RIGHT_ANGLE * np.minimum(diagonal[:, :, None], diagonal[:, None])
    return np.where(np.abs(matrices) < noise, 0, matrices)
