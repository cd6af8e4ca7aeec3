"""The dual problem as SNES sees it: its unknowns, its residual and its Jacobian.

A vector lists the RT0 rate through each inner facet (or the pressure of a well, at its node), the
pressure of each cell, and the rate of each site. On the boundary and on an interface the site's
rate is the RT0 rate. What a site takes at an inner facet comes from its two cells, by conductance.
Pressures are multiplied by a typical conductance, so that all blocks have one size in any units.
"""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh.geometry import ALL, Cells
from firedarcy.solvers.form import CellForm
from firedarcy.solvers.marini import marini_pressures
from firedarcy.solvers.network import Flow, Network
from firedarcy.solvers.states import FREE
from firedarcy.support.parallel import count, total


class DualProblem:
    """The residual is zero in the free rows, and minus the push in the row of a site.

    Attributes:
        inner, cells, sites: The three parts of a vector.
        inner_nodes: The node of each row of the first.
        signs: +1 where the rate through an inner facet leaves a cell, and -1 where it enters.
        last: The rates of each cell, and Marini's pressure at each node, in the last residual.
    """

    def __init__(self, network: Network, form: CellForm) -> None:
        self.network, self.form = network, form
        nodes, conductance = network.nodes, network.node_conductance[: network.nodes.owned]
        self.inner_nodes = np.flatnonzero(nodes.sides[: nodes.owned] != 1)
        self.bores = np.flatnonzero(nodes.sides[self.inner_nodes] == 0)
        self.signs = np.sign(network.data.geometry.rate_weights) * (nodes.gather(nodes.sides) == 2)
        self._across = self.signs * (1 - network.stiffness.shares)
        with_sites = network.senses.touching(np.ones(len(network.piece))) + np.abs(network.known)
        self._beside = np.flatnonzero(nodes.gather(with_sites > 0).any(axis=1))
        ends = np.cumsum([0, len(self.inner_nodes), len(network.source_rates), len(network.piece)])
        self.inner, self.cells, self.sites = map(slice, ends[:-1], ends[1:])
        logarithm = total(nodes.comm, np.log2(conductance)) / count(nodes.comm, conductance)
        self.scale = 2.0 ** round(logarithm)  # which rounds nothing
        form.load(network.data, self.scale)

    def create_vector(self) -> PETSc.Vec:
        """A vector of zeros."""
        return PETSc.Vec().createMPI((self.sites.stop, None), comm=self.network.comm)

    def rates(self, x: np.ndarray, cells: Cells = ALL) -> np.ndarray:
        """The outward rates of all cells, or of some."""
        network, of_cells = self.network, self.network.nodes.of_cells
        rates = self._on_nodes(x).take(of_cells[cells].T).T
        rates *= self.signs[cells]
        # Only the cells beside sites give them anything.
        few = cells is ALL and 4 * len(self._beside) < len(of_cells)
        beside = self._beside if few else cells
        taken = network.taken(x[self.sites]).take(of_cells[beside].T).T
        rates[beside if few else ALL] += network.stiffness.shares[beside] * taken
        return rates

    @PETSc.Log.EventDecorator("firedarcy residual")
    def residual(self, x: np.ndarray, result: np.ndarray) -> None:
        """Assemble the form, and add the sites.

        The form's term -p div v is added as differences from a level at each node. In gravel those
        are far smaller than the rounding of the pressure itself.
        """
        network, law, nodes = self.network, self.network.law, self.network.nodes
        exchange, bores = x[self.sites], nodes.apart
        rates = self.rates(x)
        darcy, result[self.cells] = self.form.residual(rates)
        level = network.stiffness.average(x[self.cells, None])
        darcy -= x[self.cells, None] - nodes.gather(level)
        result[self.inner] = nodes.add(self.signs * darcy)[self.inner_nodes]
        if len(bores):
            level[bores] = self._on_nodes(x)[bores]
            result[self.bores] = -network.taken(exchange)[self.inner_nodes[self.bores]]
        level, rest = level / self.scale, -network.stiffness.average(darcy) / self.scale
        push = network.senses.of(level) - law.pressure
        push += network.senses.of(rest) - law.resistance * exchange
        result[self.sites] = -self.scale * push
        self.last = rates, level + rest

    def flow(self, x: np.ndarray, residual: np.ndarray, guess: np.ndarray | None = None) -> Flow:
        """The flow with the pressures ``guess``, from the unknowns and their last residual.

        This eliminates the cells' unknowns from Newton's system. The residual of an inner facet is
        the jump of Marini's pressure there, which each cell's rates change to remove.
        """
        network, (own_rates, pressure) = self.network, self.last
        change = np.zeros(len(pressure)) if guess is None else guess - pressure
        offsets = network.nodes.gather(self._on_nodes(residual) / self.scale)
        offsets *= self._across
        rates = network.stiffness.rates(change, offsets)
        rates += own_rates
        rates += residual[self.cells, None] / rates.shape[1]
        push = network.senses.of(change) - residual[self.sites] / self.scale
        return Flow(pressure + change, rates, x[self.sites].copy(), push)

    def unknowns(self, flow: Flow, state: np.ndarray) -> np.ndarray:
        """The vector of a flow.

        After a loose solve the rates disagree across facets, and their mean disturbs Marini's
        pressure. The cell pressures make up for that at the sites that are on a bound, since that
        pressure decides which of them leave it.
        """
        network, nodes = self.network, self.network.nodes
        x = np.empty(self.sites.stop)
        through = nodes.add(self._across * flow.rates)
        through[nodes.apart] = self.scale * flow.pressure[nodes.apart]
        x[self.inner], x[self.sites] = through[self.inner_nodes], flow.exchange
        wanted = nodes.gather(flow.pressure)
        pressure = wanted.mean(axis=1)
        held = (network.senses.touching(state != FREE) > 0)[nodes.of_cells[self._beside]]
        cells, held = self._beside[held.any(axis=1)], held[held.any(axis=1)]
        found = marini_pressures(network.data, self.rates(x, cells), pressure[cells], cells)
        pressure[cells] += np.mean(wanted[cells] - found, axis=1, where=held)
        x[self.cells] = self.scale * pressure
        return x

    def _on_nodes(self, x: np.ndarray) -> np.ndarray:
        values = np.zeros(self.network.nodes.size)
        values[self.inner_nodes] = x[self.inner]
        return self.network.nodes.summed(values)


class Jacobian:
    """The symmetric Jacobian, or its ``rows`` and those columns, as a Python matrix for PETSc."""

    def __init__(self, problem: DualProblem, rows: np.ndarray | slice = slice(None)) -> None:
        self.problem, self.rows = problem, rows

    def matrix(self, size: int) -> PETSc.Mat:
        """The matrix, with ``size`` rows on this rank."""
        return (
            PETSc.Mat().createPython(((size, None),) * 2, self, self.problem.network.comm).setUp()
        )

    def mult(self, matrix: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        """The residual is affine, so a product is the difference of two."""
        problem, last = self.problem, self.problem.last
        x, at_zero, at_x = np.zeros((3, problem.sites.stop))
        problem.residual(x, at_zero)
        x[self.rows] = vector.array_r
        problem.residual(x, at_x)
        result.array[:] = (at_x - at_zero)[self.rows]
        problem.last = last

    multTranspose = mult

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, *_: Any) -> PETSc.Mat:
        """The block of the inactive set."""
        local = rows.indices - matrix.getOwnershipRange()[0]
        return Jacobian(self.problem, local).matrix(len(local))
