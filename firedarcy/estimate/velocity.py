"""Velocities as polynomials on each cell, and the best one of the second Raviart-Thomas space.

A field of that space is given by rates R[i, j]. For i ≠ j it is the outward flux of facet i at
corner j, times the facet's area over d. R[j, j] is minus the divergence at corner j, times the
cell's volume over d + 1. They add up to zero, and the field is

    Σ a[i, j] λ_j (x - x_i) / |T|,   where a = R but for a[j, j] = -Σ_i R[i, j].

Fluxes and divergences are linear, so they keep a bound if they do at the corners.
"""

from functools import cache

import numpy as np

from firedarcy.duality.sheets import Sheet, cut_facets
from firedarcy.estimate import bernstein
from firedarcy.estimate.balance import Balance
from firedarcy.estimate.lumping import LumpedLaws
from firedarcy.estimate.quotient import scaled
from firedarcy.estimate.rock import Rock
from firedarcy.estimate.unknowns import Entries, first_numbers, with_bores
from firedarcy.mesh.simplices import times
from firedarcy.model.law import Law


class Velocities:
    """The velocities of the second space that conserve mass and keep the bounds. Collective.

    Each of the rates has a multiplier, which is a weighted mean of the pressure, and the rates
    that share one must balance.
    """

    def __init__(self, rock: Rock, sheets: list[Sheet], laws: list[Law]) -> None:
        geometry = self._geometry = rock.geometry
        self._rock, self._laws = rock, laws
        corners = self._corners = geometry.dimension + 1
        index = np.arange(corners**2).reshape(corners, corners)
        self._on_facet = np.take_along_axis(index, bernstein.facet_nodes(corners, 1), axis=1)
        self._in_cell = index.diagonal()
        unknowns = with_bores(self._number(cut_facets(geometry, sheets)), sheets, rock.in_bore)
        self.laws = LumpedLaws(geometry, sheets, laws, unknowns, self._on_facet, self._in_cell)

        offsets = geometry.facet_offsets()
        self._edges = geometry.dimension * (offsets[:, :1] - offsets[:, 1:])
        metric = np.einsum("cak,cbk->cab", self._edges, times(rock.resistivity, self._edges))
        metric /= rock.least[:, None, None]
        # The first rate follows from the others.
        basis = _basis(corners)[:, :, 1:] - _basis(corners)[:, :, :1]
        reference = np.einsum("nai,nm,mbj->abij", basis, bernstein.products(corners, 2, 2), basis)
        mass = np.tensordot(metric / geometry.volumes[:, None, None], reference)
        matrices = np.zeros((len(mass), corners**2, corners**2))
        inverse = np.linalg.inv(mass)
        matrices[:, 1:, 1:] = (inverse + inverse.mT) / 2
        matrices[:, 0] = -matrices.sum(axis=1)
        matrices[:, :, 0] = -matrices.sum(axis=2)
        self.balance = Balance(geometry, unknowns, matrices, self.laws, precise=True)

    def maximum(
        self,
        source: np.ndarray,
        darcy: np.ndarray,
        excess: list[np.ndarray],
        fluxes: list[np.ndarray],
        tolerance: float,
    ) -> tuple[np.ndarray, list[np.ndarray], float]:
        """The velocity of greatest dual energy, its fluxes on the sheets, and the rate it loses.

        The first guess is a conforming pressure's: its Darcy velocity in the mean rock, its
        s - p_ext, and its fluxes.
        """
        geometry, laws, corners = self._geometry, self.laws, self._corners
        darcy = bernstein.linear_part(scaled(self._rock.factor, darcy), corners)
        rates = np.einsum("cik,cjk->cij", geometry.normals, darcy) / geometry.dimension
        rates = rates.reshape(-1, corners**2)
        rates[:, self._in_cell] = 0
        rates[:, self._in_cell] = -rates.sum(axis=1, keepdims=True) / corners
        sources = np.zeros_like(rates)
        sources[:, self._in_cell] = source * geometry.volumes[:, None] / corners

        guesses, sensed = [], []
        for law, n, s, g in zip(self._laws, laws.widths, excess, fluxes, strict=True):
            guesses.append(guess := law.clip(bernstein.linear_part(g, n)))
            # The drop r g is lumped at the corners. What that misses is taken from the guess, or
            # the flux would be of first order.
            push = bernstein.difference(s, bernstein.product(law.resistance, guess), n)
            sensed.append(bernstein.weighted_means(push, n, 1) + law.resistance * guess)
        found = self.balance.minimise(
            rates + sources,
            laws.join(sensed),
            laws.join(guesses) * laws.sizes,
            tolerance,
            conserve=True,
        )
        rates = found.supply - sources
        along_edges = np.tensordot(rates / geometry.volumes[:, None], _basis(corners), (1, 2))
        fluxes = list(map(Law.clip, self._laws, laws.split(found.rates / laws.sizes)))
        unbalanced = geometry.comm.allreduce(np.abs(rates.sum(axis=1)).sum())
        return along_edges @ self._edges, fluxes, found.imbalance + unbalanced

    def _number(self, cut: np.ndarray) -> Entries:
        """The multipliers of each cell. Each side of a cut facet has its own."""
        geometry, d = self._geometry, self._geometry.dimension
        sides = np.where(geometry.facet_sum(cut.astype(float)) > 0, 2, 1)[: geometry.owned_facets]
        counts = np.concatenate([d * sides, np.full(len(cut), d + 1)])
        of_facets, of_cells = np.split(first_numbers(geometry.comm, counts), [len(sides)])
        starts = geometry.gather(geometry.with_ghosts(of_facets)).astype(int)
        starts += d * (cut & (geometry.rate_weights > 0))
        numbers = np.empty((len(cut), (d + 1) ** 2), int)
        numbers[:, self._on_facet] = starts[:, :, None] + np.arange(d)
        numbers[:, self._in_cell] = of_cells[:, None] + np.arange(d + 1)
        return Entries(geometry.comm, int(counts.sum()), numbers)


@cache
def _basis(corners: int) -> np.ndarray:
    """|T| times the field of each rate, along the edges from corner 0, as [node, edge, rate]."""
    unit = np.eye(corners)
    table = np.zeros((len(bernstein.nodes(corners, 2)), corners, corners, corners))
    for node, (j, k) in enumerate(bernstein.nodes(corners, 2)):
        table[node, :, :, j] += (unit[k][:, None] - unit) / 2
        table[node, :, :, k] += (unit[j][:, None] - unit) / 2
    bubbles = np.einsum("najj->naj", table).copy()
    table = table * (1 - unit) - bubbles[:, :, None]
    return table[:, 1:].reshape(len(table), corners - 1, -1)
