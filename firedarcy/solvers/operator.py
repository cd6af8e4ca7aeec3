"""The matrix A + Bᵀ C B of the linear core, kept from step to step."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import diags_array

from firedarcy.solvers.network import Network
from firedarcy.solvers.states import floating
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.support.matrices import sparse_matrix
from firedarcy.support.memory import remembered
from firedarcy.support.parallel import anywhere

_EPSILON = np.finfo(float).eps


class Operator:
    """The stiffness matrix with the sites' conductances. Arrays list the owned nodes.

    Attributes:
        matrix: All of it but the pools. It is another object if its zeros may have changed.
        diagonal: The matrix's.
        ties: The conductance of all sites at each node.
        leaks: The matrix's row sums, free of the rounding of its diagonal.
        pools: The columns U of the pools' terms U Uᵀ.
        extra: What the matrix has on its diagonal only so that it is regular without the pools.
    """

    def __init__(self, stiffness: Stiffness) -> None:
        self.stiffness = stiffness
        self.matrix = self._cells = stiffness.assemble()
        self._diagonal = self._cells.getDiagonal()
        self._links: tuple[np.ndarray, ...] = (np.zeros(0),) * 3
        self.ties = self.leaks = self.extra = np.full(stiffness.nodes.owned, np.nan)
        self.pools = np.zeros((stiffness.nodes.owned, 0))

    def update(self, network: Network, coupling: np.ndarray, single: np.ndarray) -> bool:
        """Take C, and its sum over the ``single`` sites of each node. Say if anything changed."""
        senses, nodes = network.senses, network.nodes
        owned, relinked = nodes.owned, self._link(network, coupling)
        pools, extra = self._pools(network, coupling)
        ties = leaks = single[:owned] + extra
        if self.matrix is not self._cells:
            ties = leaks + senses.touching(coupling * ~network.outward)[:owned]
        same = np.array_equal(ties, self.ties) and np.array_equal(pools, self.pools)
        if not relinked and not anywhere(nodes.comm, not same):
            return False
        self.ties, self.leaks, self.pools, self.extra = ties, leaks, pools, extra
        self.diagonal = self._diagonal.array_r + (leaks + self._floor(network))
        diagonal = PETSc.Vec().createWithArray(self.diagonal, comm=nodes.comm)
        self.matrix.setDiagonal(diagonal)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        return True

    def _floor(self, network: Network) -> np.ndarray | float:
        """A little for the diagonal of each piece whose leaks its rounding would outweigh."""
        conductance = network.node_conductance[: network.nodes.owned]
        lost = network.node_total(self.leaks - _EPSILON * conductance) < 0
        if not lost.any():
            return 0.0
        return 8 * _EPSILON * conductance * lost[network.pieces.of_nodes[: len(conductance)]]

    def _link(self, network: Network, coupling: np.ndarray) -> bool:
        """Add the free links to the cells' matrix, unless they are as they were."""
        nodes, links = network.nodes, network.senses.links
        links = links[coupling[links] > 0]

        def make() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            if not len(links):
                return (np.zeros(0),) * 3
            rows = network.senses.matrix(links)
            block = (rows.T @ (diags_array(coupling[links]) @ rows)).tocoo()
            return nodes.numbers[block.row], nodes.numbers[block.col], block.data

        entries = remembered(network.senses, "links", nodes.comm, [links, coupling[links]], make)
        if not anywhere(nodes.comm, not all(map(np.array_equal, entries, self._links))):
            return False
        if self.matrix is self._cells:
            self._cells.setDiagonal(self._diagonal)
        self._links = entries
        self.matrix = sparse_matrix(nodes.comm, (nodes.owned,) * 2, entries)
        self.matrix.axpy(1, self._cells)
        self._diagonal = self.matrix.getDiagonal()
        return True

    def _pools(self, network: Network, coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        senses, nodes = network.senses, network.nodes
        extra, columns = np.zeros(nodes.owned), [np.zeros((nodes.owned, 0))]
        if senses.pools.shape[0]:
            others = coupling > 0
            others[senses.pool_rows] = False
            alone = floating(network, others)[nodes.pieces.of_nodes[: nodes.owned]] > 0
            for pool, value in enumerate(senses.of_pools(coupling)):
                if value:
                    weights = nodes.summed(senses.pools[[pool]].toarray()[0])[: nodes.owned]
                    columns.append(np.sqrt(value) * weights[:, None])
                    extra += alone * weights * network.node_conductance[: nodes.owned]
        return np.hstack(columns), extra
