"""Two independent solvers for the discrete problem: Clarabel, and one in extended precision.

They take the cell and facet means of the data from the package, and build all else themselves.
"""

import math

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from firedarcy.model import read_data

LONG = np.longdouble


class ClarabelError(RuntimeError):
    """Clarabel found no solution."""


class Reference:
    """A problem on one rank as matrices. A slot is a facet of a cell, and has an outward rate.

    Attributes:
        to_nodes: Adds the rates of the slots on each node.
        senses: What each site senses of the pressures at the nodes.
        keys: The rows of the sites under each name.
    """

    def __init__(self, problem):
        self.data = data = read_data(problem)
        coordinates = problem.mesh.coordinates
        vertices = coordinates.cell_node_map().values
        corners = coordinates.dat.data_ro[vertices]
        corners = corners - corners[:, :1]
        self.cells, self.sides = cells, sides = vertices.shape
        d = sides - 1
        self.volumes = np.abs(np.linalg.det(corners[:, 1:])) / math.factorial(d)
        self.arms = (corners.mean(axis=1, keepdims=True) - corners) / d
        hats = np.linalg.inv(corners[:, 1:]).mT
        self.gradients = -d * np.concatenate([-hats.sum(axis=1, keepdims=True), hats], axis=1)
        k = data.conductivity
        self.conductivity = k[:, None, None] * np.eye(d) if k.ndim == 1 else k
        self.force = np.zeros((cells, d)) if data.body_force is None else data.body_force
        self.source = data.source * self.volumes
        facets = np.sort([np.delete(vertices, i, axis=1) for i in range(sides)], axis=2)
        number = np.unique(facets.reshape(-1, d), axis=0, return_inverse=True)[1]
        self._place_sites(number.reshape(sides, cells).T.copy())

    def _place_sites(self, facets):
        data, nodes, self.keys, entries, laws = self.data, facets.copy(), {}, [], []
        for term in data.terms:
            if term.place == "interface":
                nodes[term.cells, term.slots] = facets[term.cells, term.slots] + facets.size

        def add(name, columns, weights, law, measure=1.0):
            rows = sum(map(len, laws)) + np.arange(len(columns))
            entries.append(
                [x.ravel() for x in np.broadcast_arrays(rows[:, None], columns, weights)]
            )
            lower, upper, pressure, resistance = law
            law = lower * measure, upper * measure, pressure, resistance / measure
            laws.append(np.column_stack(law))
            self.keys[name] = np.append(self.keys.get(name, rows[:0]), rows)

        edge = data.geometry.boundary
        add(None, nodes[edge.cells, edge.slots, None], 1.0, vars(data.law).values(), edge.areas)
        self.keys |= {
            name: np.flatnonzero(data.parts == i) for i, name in enumerate(data.boundary_names)
        }
        for term in data.terms:
            columns, weights = nodes[term.cells, term.slots, None], 1.0
            if term.place == "interface":
                columns, weights = np.hstack([columns, columns - facets.size]), [1.0, -1.0]
            add(term.name, columns, weights, vars(term.law).values(), term.measure)
        bores = 2 * facets.size + np.arange(len(data.wells))
        for well, bore in zip(data.wells, bores, strict=True):
            if well.screen is not None:
                columns = np.column_stack([nodes[well.cells], np.full(len(well.cells), bore)])
                add(None, columns, [1 / self.sides] * self.sides + [-1], vars(well.screen).values())
        for well, bore in zip(data.wells, bores, strict=True):
            ends = sorted([-well.rate, -well.rate if well.limit is None else 0])
            sensed = np.array([[bore]]), 1.0
            if well.screen is None:
                sensed = (
                    nodes[well.cells].reshape(1, -1),
                    np.repeat(well.shares, self.sides) / self.sides,
                )
            add(well.name, *sensed, [*ends, well.limit or 0, 0])
        del self.keys[None]

        rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
        used, number = np.unique(np.append(nodes, columns), return_inverse=True)
        self.nodes, columns = number[: nodes.size].reshape(nodes.shape), number[nodes.size :]
        self.lower, self.upper, self.pressure, self.resistance = np.concatenate(laws).T
        self.senses = sparse.csr_array((weights, (rows, columns)), (len(self.lower), len(used)))
        slots = np.ones(nodes.size), (self.nodes.ravel(), np.arange(nodes.size))
        self.to_nodes = sparse.csr_array(slots, (len(used), nodes.size))

    def energy(self):
        """The maximum of the dual energy by Clarabel, and the sum of the sizes of its terms."""
        slots, sites = self.nodes.size, len(self.lower)
        inverse = np.linalg.inv(self.conductivity) / self.volumes[:, None, None]
        blocks = _block_diagonal(self.arms @ inverse @ self.arms.mT)
        quadratic = sparse.block_diag([blocks, sparse.diags_array(self.resistance)])
        linear = np.append(-np.einsum("cik,ck->ci", self.arms, self.force), self.pressure)
        in_cells = sparse.kron(sparse.eye_array(self.cells), np.ones((1, self.sides)))
        balance = sparse.block_array([[in_cells, None], [self.to_nodes, -self.senses.T]])
        own = sparse.eye_array(sites, slots + sites, k=slots, format="csr")
        fixed = self.lower == self.upper
        floor, ceiling = np.isfinite(self.lower) & ~fixed, np.isfinite(self.upper) & ~fixed
        limits = self.lower[fixed], -self.lower[floor], self.upper[ceiling]
        rates = _solve_program(
            sparse.csc_matrix(sparse.triu(quadratic)),
            linear,
            sparse.csc_matrix(sparse.vstack([balance, own[fixed], -own[floor], own[ceiling]])),
            np.concatenate([self.source, np.zeros(self.senses.shape[1]), *limits]),
            [
                clarabel.ZeroConeT(balance.shape[0] + int(fixed.sum())),
                clarabel.NonnegativeConeT(int(floor.sum() + ceiling.sum())),
            ],
        )
        dissipation, work = rates @ quadratic @ rates / 2, linear @ rates
        return -dissipation - work, dissipation + abs(work)

    def rates(self, solution):
        """The rate of each site, where all conditions for the optimum hold in extended precision.

        The solution gives only first guesses, which decide what is not unique: the level of a
        pressure that has none, and the shares of two sites that hold one node.
        """
        state = np.where(self.lower == self.upper, -1, solution._site_values.state)
        level = np.zeros(self.senses.shape[1])
        level[self.nodes] = self.data.geometry.facet_values(solution.pressure)
        for _ in range(30):
            rates, push, size = self._solve(state, level, solution._site_values.rates)
            slack = 1e-9 * np.abs(rates) + 1e-16 * np.abs(rates).max()
            wanted = np.select(
                [rates < self.lower - slack, rates > self.upper + slack], [-1, 1], state
            )
            wanted[(state * push < -1e-13 * size) & (self.lower < self.upper)] = 0
            if (wanted == state).all():
                return rates.astype(float)
            state = wanted
        raise RuntimeError("The active set is far from the optimal one.")

    def _solve(self, state, level, guess):
        free, senses, volumes = state == 0, self.senses.astype(LONG), self.volumes[:, None]
        pushed = self.gradients @ self.conductivity * volumes[:, None]
        stiffness = self.to_nodes @ _block_diagonal(pushed @ self.gradients.mT) @ self.to_nodes.T
        links, diagonal = self.senses[free], stiffness.diagonal()
        outer = np.abs(links.sum(axis=1)) > 0.5
        graph = self.to_nodes @ _block_diagonal(np.ones((self.cells, self.sides, self.sides)))
        _, part = connected_components(graph @ self.to_nodes.T + abs(links.T) @ abs(links))
        tied = np.isin(part, part[links[outer].indices])
        order = np.argsort(-diagonal)
        anchors = order[np.unique(part[order], return_index=True)[1]]
        anchors = anchors[~tied[anchors]]
        links = sparse.vstack([links, sparse.eye_array(len(part), format="csr")[anchors]]).tocsr()
        resistance = np.append(self.resistance[free], 0 * anchors)
        outside = np.append(self.pressure[free], level[anchors])
        matrix = sparse.block_array(
            [[stiffness, links.T], [links, -sparse.diags_array(resistance)]]
        )
        scale = np.where(diagonal > 0, diagonal, diagonal.max()) ** -0.5
        scale = np.append(scale, (links**2 @ scale**2 + resistance) ** -0.5)
        # Two sites without resistance on one node would make it singular.
        shift = sparse.diags_array(1e-7 * (np.arange(len(scale)) >= len(part)))
        factors = splu(sparse.csc_array(matrix * scale * scale[:, None] - shift))

        rates = np.select([state < 0, state > 0], [self.lower, self.upper]).astype(LONG)
        pressure = np.zeros(len(part), LONG)
        passed = np.append(guess[free], 0 * anchors).astype(LONG)
        flow = (
            np.einsum("cik,ck->ci", pushed, self.force).astype(LONG)
            + self.source[:, None] / self.sides
        )
        push, links, taken = -outside - resistance * passed, links.astype(LONG), senses.T @ rates
        for _ in range(25):
            flow[:, 0] = self.source - flow[:, 1:].sum(axis=1)
            left = self.to_nodes.astype(LONG) @ flow.ravel() - taken - links.T @ passed
            change = (scale * factors.solve(scale * np.append(left, -push).astype(float))).astype(
                LONG
            )
            moved, more = change[: len(part)], change[len(part) :]
            rises = moved[self.nodes] - moved[self.nodes[:, :1]]
            flow -= np.einsum("cik,ck->ci", pushed, np.einsum("ci,cik->ck", rises, self.gradients))
            pressure, passed = pressure + moved, passed + more
            push += links @ moved - resistance * more
        rates[free] = passed[: free.sum()]
        push = senses @ pressure - self.pressure - self.resistance * rates
        return rates, push, np.abs(senses) @ np.abs(pressure) + np.abs(self.pressure)


def _block_diagonal(blocks):
    count = len(blocks)
    return sparse.csr_array(sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))))


def _solve_program(*program):
    """Clarabel's solution. It can stall where the bounds leave no room, and shorter steps help."""
    for step in (0.99, 0.9, 0.7):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_step_fraction = step
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
        settings.static_regularization_constant = 1e-11
        result = clarabel.DefaultSolver(*program, settings).solve()
        if "Solved" in str(result.status):
            return np.array(result.x)
    raise ClarabelError(f"Clarabel ended with {result.status}")
