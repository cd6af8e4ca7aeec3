"""A conforming pressure: continuous except across interfaces, and driving no infinite flux.

Any such pressure gives a valid bound. The one of least energy gives the sharpest.
"""

from functools import cached_property, reduce
from operator import add

import numpy as np

from firedarcy.duality.sheets import Sheet, cut_facets
from firedarcy.estimate import bernstein
from firedarcy.estimate.balance import Balance, Minimum
from firedarcy.estimate.lumping import LumpedLaws
from firedarcy.estimate.rock import Rock
from firedarcy.estimate.unknowns import pressure_nodes, with_bores
from firedarcy.mesh.simplices import midpoints_to_corners, times
from firedarcy.model.law import Law
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere

_SIDES = 8  # of interfaces at one node, through which a limit is passed on


def require_reconstruction(averaging: str, degree: int) -> None:
    """Refuse an unknown way of making the pressure."""
    if averaging not in ("plain", "relaxed"):
        raise InvalidProblemError(f'averaging must be "relaxed" or "plain", not {averaging!r}.')
    if degree not in (1, 2) or isinstance(degree, float):
        raise InvalidProblemError(f"The degree of the pressure must be 1 or 2, not {degree!r}.")


class Pressures:
    """The conforming pressures of one degree, as vectors of coefficients. Methods are collective.

    Methods take the sheets again, so that their outside pressures can be changed.

    Attributes:
        nodes: The coefficients of each cell.
        laws: The laws at the nodes. By Jensen's inequality their energy is at least the true one.
        jumps: Whether there are interfaces.
    """

    def __init__(self, rock: Rock, sheets: list[Sheet], laws: list[Law], degree: int) -> None:
        geometry = rock.geometry
        self._rock, self._degree, self._corners = rock, degree, geometry.dimension + 1
        cut = cut_facets(geometry, sheets)
        self.jumps = anywhere(geometry.comm, cut)
        self.nodes = with_bores(pressure_nodes(geometry, degree, cut), sheets, rock.at_bore)
        on_facet = bernstein.facet_nodes(self._corners, degree)
        everywhere = np.arange(self.nodes.numbers.shape[1])
        self.laws = LumpedLaws(geometry, sheets, laws, self.nodes, on_facet, everywhere)

    def average(self, sheets: list[Sheet], midpoints: np.ndarray, weighted: bool) -> np.ndarray:
        """The mean at each node of a Crouzeix-Raviart pressure, perhaps weighted by the rock."""
        weights = np.ones_like(midpoints)
        if weighted:
            weights = self._rock.geometry.conductances(self._rock.conductivity)
        weights, values = (
            bernstein.raised(part, self._corners, self._degree)
            for part in (weights, midpoints_to_corners(midpoints))
        )
        sums, laws = self.nodes.sum(weights), self.laws
        bores = sums == 0
        pressure = self.nodes.sum(weights * values) / (sums + bores)
        if anywhere(self.nodes.comm, bores):
            # A well gets the pressure at which its screen passes the computed rate.
            ties = laws.screen_conductances()
            surplus = ties * (laws.sense(pressure) - self._outside(sheets)) - self.rates(sheets)
            pressure[bores] = laws.draw(surplus * laws.screens)[bores] / laws.draw(ties)[bores]
        return self.admissible(sheets, pressure)

    def rates(self, sheets: list[Sheet]) -> np.ndarray:
        """The computed rates at the nodes."""
        return self.laws.join(sheet.flux for sheet in sheets) * self.laws.sizes

    def facet_means(self, values: np.ndarray) -> np.ndarray:
        """The mean on each facet of each cell, from the cell's coefficients."""
        return values[:, bernstein.facet_nodes(self._corners, self._degree)].mean(axis=2)

    def close(self) -> None:
        """Free the matrix now."""
        if "balance" in vars(self):
            self.balance.close()

    def excess(self, sheets: list[Sheet], pressure: np.ndarray) -> list[np.ndarray]:
        """s - p_ext on each sheet."""
        return self.laws.split(self.laws.sense(pressure) - self._outside(sheets))

    def minimum(
        self,
        sheets: list[Sheet],
        source: np.ndarray,
        start: np.ndarray,
        rates: np.ndarray,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pressure of least energy to the tolerance, and its rates, from a guess of both."""
        geometry, laws, corners = self._rock.geometry, self.laws, self._corners
        velocity = self._rock.darcy_velocity(self.nodes.take(start))
        supply = -self._tested(velocity, self._tests)
        share = geometry.volumes[:, None] / supply.shape[1]
        supply += share * bernstein.weighted_means(source, corners, self._degree)
        outside = self._outside(sheets)
        found = self.balance.minimise(supply, laws.sense(start) - outside, rates, tolerance)
        return self.admissible(
            sheets, self._at_drops(start + found.change, outside, found)
        ), found.rates

    def _at_drops(self, pressure: np.ndarray, outside: np.ndarray, found: Minimum) -> np.ndarray:
        """The pressure moved so that each stiff law senses the drop that its rate asks for.

        Such a law was given resistance, and so misses its drop a little, which a wide bound or a
        small resistance would magnify.
        """
        laws, held = self.laws, found.stiff & self.laws.nodal
        law = Law(laws.lower, laws.upper, outside, laws.resistance)
        drop, first, second = (
            outside + laws.resistance * found.rates,
            laws.first[held],
            laws.second[held],
        )
        # Of the two sides of an interface, the one that conducts less is the one that moves.
        ends = np.array([first, np.where(second >= 0, second, first)])
        swap = np.greater(*self.nodes.others(ends).take(self.balance.diagonal))
        moving, staying = map(self.nodes.others, np.where(swap, ends[::-1], ends))
        for _ in range(1 + self.jumps):
            wanted = np.where(swap, -1, 1) * drop[held] + (second >= 0) * staying.take(pressure)
            # Two laws at one node, such as a river and a drain in clay, may ask for two values.
            choices = [sign * moving.largest(sign * wanted) for sign in (1, -1)]
            choices = [np.where(np.isinf(choice), pressure, choice) for choice in choices]
            misses = (law.mismatch(laws.sense(choice) - outside, found.rates) for choice in choices)
            costs = [laws.draw(np.where(held, miss, 0), power=2) for miss in misses]
            pressure = np.where(costs[0] <= costs[1], *choices)
        if laws.has_pools:
            loose = 1.0 * (laws.draw(1.0 * held, power=2) == 0)
            weights = laws.sense(loose * laws.draw(1.0 * (found.stiff & laws.pooled)))
            chosen = found.stiff & laws.pooled & (weights > 0)
            miss = np.divide(drop - laws.sense(pressure), weights, where=chosen, out=0 * weights)
            pressure += loose * laws.draw(miss)
        return pressure

    def admissible(self, sheets: list[Sheet], pressure: np.ndarray) -> np.ndarray:
        """The pressure moved so that it drives no infinite flux, if that can be done."""
        laws, outside = self.laws, self._outside(sheets)
        rigid = (laws.resistance == 0) & laws.nodal
        ceiling, floor = rigid & np.isinf(laws.upper), rigid & np.isinf(laws.lower)
        for direction in (-1, 1):
            for _ in range(_SIDES if self.jumps else 1):
                before = pressure
                for side, rows in ((-1, ceiling), (1, floor)):
                    pressure = self._pushed(pressure, rows, outside[rows], side, direction)
                if not anywhere(self.nodes.comm, pressure != before):
                    break
        return pressure

    def _pushed(
        self, pressure: np.ndarray, rows: np.ndarray, limit: np.ndarray, side: int, direction: int
    ) -> np.ndarray:
        """Raise or lower coefficients until these rows sense at least (side 1) or at most limit."""
        first, second = self.laws.first[rows], self.laws.second[rows]
        paired = second >= 0
        near, far = self.nodes.others(first), self.nodes.others(second[paired])
        if direction == side:
            limit = limit.copy()
            limit[paired] += far.take(pressure)
            reach = near.largest(direction * limit)
        else:
            reach = far.largest(direction * (near.take(pressure) - limit)[paired])
        return direction * np.maximum(direction * pressure, reach)

    @cached_property
    def balance(self) -> Balance:
        """The stiffness matrix with the laws."""
        geometry, table = self._rock.geometry, bernstein.derivatives(self._corners, self._degree)
        flows = times(self._rock.conductivity, geometry.normals)
        flows /= geometry.dimension * geometry.volumes[:, None, None]
        matrices = self._tested(flows, np.einsum("nia,knjb->kijab", table, self._tests))
        return Balance(geometry, self.nodes, matrices, self.laws, precise=self._degree > 1)

    @cached_property
    def _tests(self) -> np.ndarray:
        """The mean of basis functions k and n of rock and velocity, times derivative i of a's."""
        corners, degree = self._corners, self._degree
        table, tests = bernstein.derivatives(corners, degree), []
        for factor in np.eye(self._rock.factor.shape[1]):
            both = bernstein.product(factor[None], np.eye(len(table)))
            mass = bernstein.products(corners, bernstein.degree_of(both, corners), degree - 1)
            tests.append(np.einsum("nm,mia->nia", both @ mass, table))
        return np.array(tests)

    def _tested(self, flows: np.ndarray, tables: np.ndarray) -> np.ndarray:
        """The outward parts of flows in the rock, times a table for each of its coefficients."""
        normals = self._rock.geometry.normals / self._rock.geometry.dimension
        parts = zip(self._rock.upper_parts(flows), tables, strict=True)
        return reduce(
            add, (np.tensordot(np.einsum("cnk,cik->cni", f, normals), t) for f, t in parts)
        )

    def _outside(self, sheets: list[Sheet]) -> np.ndarray:
        return self.laws.join(sheet.outside for sheet in sheets)
