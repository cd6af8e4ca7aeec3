"""What each site senses: s = B p, for the pressures p at the nodes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from firedarcy.mesh.nodes import Nodes
from firedarcy.support.memory import remembered


@dataclass(frozen=True, eq=False)
class Senses:
    """The matrix B. A site senses a mean of pressures, less the pressure at its far node.

    Its rate leaves the nodes of that mean, by the same weights, and enters the far node. Most sites
    have no far node, and exchange with the outside. Those that have one are links.

    Attributes:
        near: The weights of each site.
        far: Its far node, or -1.
        pools: This rank's part of the weights of each pool: a site whose nodes may be on any ranks.
        pool_rows: The pools among the sites of rank 0. Their rows of ``near`` are empty.
    """

    nodes: Nodes
    near: csr_array
    far: np.ndarray
    pools: csr_array
    pool_rows: np.ndarray

    @cached_property
    def links(self) -> np.ndarray:
        """The sites that have a far node."""
        return np.flatnonzero(self.far >= 0)

    @cached_property
    def single(self) -> np.ndarray:
        """Which sites sense one node and no other."""
        return (np.diff(self.near.indptr) == 1) & (self.far < 0)

    @cached_property
    def node(self) -> np.ndarray:
        """The node of each single site, and some node for any other."""
        return np.append(self.near.indices, 0)[self.near.indptr[:-1]].astype(np.intp)

    def of(self, pressure: np.ndarray) -> np.ndarray:
        """B p. Collective."""
        sensed = self.mean(pressure)
        sensed[self.links] -= pressure[self.far[self.links]]
        return sensed

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean of a node array on the near side of each site. Collective."""
        means = self.near @ values
        if self.pools.shape[0]:
            pooled = self.nodes.comm.allreduce(self.pools @ values)
            means[self.pool_rows] = pooled[: len(self.pool_rows)]
        return means

    def squared(self, values: np.ndarray) -> np.ndarray:
        """The diagonal of B diag(values) Bᵀ. Collective."""
        sums = replace(self, near=self.near.power(2), pools=self.pools.power(2)).mean(values)
        sums[self.links] += values[self.far[self.links]]
        return sums

    def spread(self, rates: np.ndarray, far_sign: int = -1) -> np.ndarray:
        """Bᵀ g: the rate that the sites take from each node. Collective."""
        taken = self._transposed @ rates
        np.add.at(taken, self.far[self.links], far_sign * rates[self.links])
        if self.pools.shape[0]:
            taken += self.pools.T @ self.of_pools(rates)
        return self.nodes.summed(taken)

    def touching(self, sizes: np.ndarray) -> np.ndarray:
        """|B|ᵀ times a site array. Collective."""
        return self.spread(sizes, far_sign=1)

    def of_pools(self, values: np.ndarray) -> np.ndarray:
        """The values that a site array has for the pools, on every rank. Collective."""
        return self.nodes.comm.bcast(values[self.pool_rows])

    def labels(self, of_nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The label of the near nodes of each site, and of its far node or else -1. Collective."""

        def make() -> tuple[np.ndarray, np.ndarray]:
            near = np.rint(self.mean(of_nodes.astype(float))).astype(np.int32)
            return near, np.where(self.far >= 0, of_nodes[self.far] if len(near) else 0, -1)

        finest = of_nodes is self.nodes.pieces.of_nodes
        return remembered(self, ("labels", finest), self.nodes.comm, [of_nodes], make)

    def matrix(self, sites: np.ndarray) -> csr_array:
        """These rows of B, but for the pools."""
        rows = np.flatnonzero(self.far[sites] >= 0)
        shape = len(sites), self.nodes.size
        far = csr_array((np.ones(len(rows)), (rows, self.far[sites[rows]])), shape=shape)
        return self.near[sites] - far

    def chosen(self, mask: np.ndarray, more: np.ndarray) -> "Senses":
        """The sites in ``mask``, and then one for each of ``more`` nodes. Collective."""
        comm = self.nodes.comm
        return remembered(self, "chosen", comm, [mask, more], lambda: self._chosen(mask, more))

    def _chosen(self, mask: np.ndarray, more: np.ndarray) -> "Senses":
        pools = self.pools[self.of_pools(mask)] if self.pools.shape[0] else self.pools
        rows = (np.cumsum(mask) - 1)[self.pool_rows[mask[self.pool_rows]]]
        near = self.near if mask.all() else self.near[mask]
        if len(more):
            near = vstack([near, weights_of(self.nodes, more[:, None])], format="csr")
        far = np.append(self.far[mask], np.full(len(more), -1))
        return Senses(self.nodes, near, far, pools, rows)

    @cached_property
    def _transposed(self) -> csr_array:
        return self.near.T


def weights_of(nodes: Nodes, members: np.ndarray) -> csr_array:
    """The rows of sites that each sense the plain mean of a row of ``members``."""
    count, width = members.shape
    starts = np.arange(count + 1, dtype=np.int32) * width
    entries = np.full(members.size, 1 / max(width, 1)), members.ravel().astype(np.int32), starts
    return csr_array(entries, shape=(count, nodes.size))
