"""The adjoint problem: one more flow through the same cells and the same free sites.

With the active set frozen, the pressures λ at the nodes and the rates g of the sites solve

    A λ + Bᵀ g = F,        B λ - r g = p_ext on free sites,        g = its bound on the others.

That is symmetric. For a result with δJ = a·δλ + c·δg, let μ and γ solve it with F = a, p_ext = c
and bounds of zero. Then

    δJ = μ·(δF - δA λ) + γ·(δp_ext + δr g) + (c - B μ)·δbound.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from firedarcy.mesh import place
from firedarcy.model import ProblemData
from firedarcy.model.law import Law
from firedarcy.solution import DarcySolution
from firedarcy.solvers.network import Network
from firedarcy.solvers.solver import DarcySolver
from firedarcy.solvers.states import FREE
from firedarcy.solvers.step import newton_step
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import first_example
from firedarcy.support.tolerances import ROUNDING


@dataclass(eq=False)
class Load:
    """The derivatives of a result by the numbers of a solution. Loads add.

    Attributes:
        pressure, flux: By the pressure at each facet of each cell, and by the rate through it.
        sensed, rate: By the s and the g of each site.
    """

    pressure: np.ndarray
    flux: np.ndarray
    sensed: np.ndarray
    rate: np.ndarray

    @staticmethod
    def zero(data: ProblemData) -> "Load":
        """The load of a constant."""
        cells, sites = data.geometry.cell_facets.shape, data.sites.law.lower.shape
        return Load(*(np.zeros(shape, order="F") for shape in (cells, cells, sites, sites)))

    def __add__(self, other: "Load") -> "Load":
        return Load(*(values + getattr(other, name) for name, values in vars(self).items()))


@dataclass(frozen=True, eq=False)
class Adjoint:
    """The adjoint flow, and with it the derivatives of a result by the discrete data.

    Attributes:
        pressure, velocity: The mean of μ, and -K grad μ, in each cell.
        by_law: The derivatives by the four numbers of each site's law for its rate.
        by_rate: The derivative by a rate that is forced through each site: c - B μ.
        sensed: The s of each site in the solution itself.
    """

    pressure: np.ndarray
    velocity: np.ndarray
    by_law: Law
    by_rate: np.ndarray
    sensed: np.ndarray


def solve_adjoint(solver: DarcySolver, solution: DarcySolution, load: Load) -> Adjoint:
    """Solve with the solver's own matrix, which keeps its factors if this was its last solution."""
    data, values = solution._data, solution._site_values
    geometry, sites, nodes = data.geometry, data.sites, data.sites.nodes
    free = (values.state == FREE) & ~sites.law.fixed
    outside = load.rate - _drawn_transposed(data, load.flux)
    frozen = _frozen(data, free, outside)
    closed = _closed_pieces(data, frozen, free)

    with solver._options.inserted_options():
        network = Network(frozen, solver._stiffness_of(data))
        pieces, owned = network.pieces, slice(nodes.owned)
        # A load on the velocity acts as a pressure that each cell adds to that of its facets.
        own_rates = network.stiffness.rates(np.zeros(nodes.size), load.flux)
        supply = nodes.add(load.pressure + own_rates) + sites.senses.spread(load.sensed)
        weights = np.zeros(nodes.size)  # of the mean that a closed piece holds at zero
        if closed.any():
            weights = nodes.add(np.broadcast_to(geometry.volumes[:, None], load.flux.shape))
            weights *= (closed / network.node_total(weights))[pieces.of_nodes]
            supply -= weights * network.node_total(supply)[pieces.of_nodes]
        network.known -= supply
        network.given += network.node_total(np.abs(supply))
        state = np.full(len(network.law.lower), FREE, np.int8)
        flow = network.flow(np.zeros(nodes.size), np.zeros(len(state)))
        flow = newton_step(network, solver._linear, state, flow, forcing=ROUNDING).flow

    mean = pieces.total((weights * flow.pressure)[owned], pieces.of_nodes[owned])
    pressure = flow.pressure + np.where(closed, -mean, network.reference)[pieces.of_nodes]
    exchange = np.zeros(len(free))
    exchange[network.movable] = flow.exchange[: network.movable.sum()]
    by_rate = outside - sites.senses.of(pressure)
    heads = sites.node_values(geometry.facet_values(solution.pressure), values.well_pressures)
    sensed = sites.senses.of(heads)
    # Where the bounds coincide, the one that the flow presses on is the one that counts.
    push = sensed - sites.law.pressure - sites.law.resistance * values.rates
    side = np.where(sites.law.fixed, np.where(push > 0, 1, -1), values.state)
    return Adjoint(
        pressure=(nodes.gather(pressure) + load.flux).mean(axis=1),
        velocity=geometry.mean_velocity(flow.rates + own_rates),
        by_law=Law(by_rate * (side < 0), by_rate * (side > 0), exchange, exchange * values.rates),
        by_rate=by_rate,
        sensed=sensed,
    )


def _frozen(data: ProblemData, free: np.ndarray, outside: np.ndarray) -> ProblemData:
    """The data without sources, in which free sites have no bounds and the others pass nothing."""
    sites, reach = copy.copy(data.sites), np.where(free, np.inf, 0.0)
    sites.law = Law(-reach, reach, outside, sites.law.resistance)
    vars(sites).pop("pieces", None)
    frozen = replace(data, source=np.zeros_like(data.source), body_force=None)
    vars(frozen)["sites"] = sites
    return frozen


def _closed_pieces(data: ProblemData, frozen: ProblemData, free: np.ndarray) -> np.ndarray:
    """The pieces with no free site to the outside. One that has a site on a bound is refused."""
    pieces, geometry = frozen.sites.pieces, data.geometry
    near, far = data.sites.senses.labels(pieces.of_nodes)
    closed = pieces.total(free & (far < 0), near) == 0
    if closed.any():
        held = (near != far) & ~free & ~data.sites.law.fixed
        around = np.append(near[held], far[held & (far >= 0)])
        stuck = closed & (pieces.total(np.ones(len(around)), around) > 0)
        if where := first_example(
            geometry.comm, stuck[pieces.of_cells], lambda cell: place(geometry.centroids[cell])
        ):
            raise InvalidProblemError(
                f"The solution cannot be differentiated: every site around {where} is on a bound, "
                "so the least change of a rate would make the pressure there jump. Give that part "
                "a head, or a site with capacity to spare."
            )
    return closed


def _drawn_transposed(data: ProblemData, flux: np.ndarray) -> np.ndarray:
    """The transpose of ``Sites.drawn``."""
    sites, means = data.sites, flux.mean(axis=1)
    result = np.zeros(len(sites.law.lower))
    for term, rows in zip(data.terms, sites.of_terms, strict=True):
        if term.place in ("region", "line"):
            result[rows] = flux[term.cells, term.slots]
    pooled = np.zeros(len(data.wells))
    for i, (well, rows) in enumerate(zip(data.wells, sites.of_screens, strict=True)):
        if well.screen:
            result[rows] = means[well.cells]
        else:
            pooled[i] = well.shares @ means[well.cells]
    result[sites.of_wells] = data.geometry.comm.allreduce(pooled)[: len(result[sites.of_wells])]
    return result
