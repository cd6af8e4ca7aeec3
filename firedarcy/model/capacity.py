"""Whether the sites can carry the sources. All of it is collective.

A solution exists exactly if every set of compartments can pass its net source to the rest and to
the outside, and no node is held at two pressures.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, eye_array, hstack

from firedarcy.mesh import Pieces, place
from firedarcy.model.data import ProblemData
from firedarcy.support.errors import InfeasibleProblemError, InvalidProblemError
from firedarcy.support.parallel import anywhere, first_example
from firedarcy.support.tolerances import BALANCE_TOLERANCE, SUM_ROUNDING


class Capacity:
    """The net source of each of some ``pieces``, and the least and most that its sites take out."""

    def __init__(self, data: ProblemData, pieces: Pieces) -> None:
        sites, law, owned = data.sites, data.sites.law, data.sites.nodes.owned
        self.pieces = pieces
        self.source = pieces.total(data.source_rates, pieces.of_cells)
        near, far = sites.senses.labels(pieces.of_nodes)
        self.crossing = (near != far) & ~law.fixed
        outward, inward = self.crossing, self.crossing & (far >= 0)
        fixed = sites.senses.spread(np.where(law.fixed, law.lower, 0))[:owned]
        self.fixed = pieces.total(fixed, pieces.of_nodes[:owned])
        gross = pieces.total(np.abs(data.source_rates), pieces.of_cells)
        gross += pieces.total(np.abs(fixed), pieces.of_nodes[:owned])

        labels = np.append(near[outward], far[inward])
        limits, spare = [], []
        for sign, own, opposite in ((-1, law.lower, law.upper), (1, law.upper, law.lower)):
            bounds = np.append(own[outward], -opposite[inward])
            size = gross + pieces.total(np.where(np.isinf(bounds), 0, np.abs(bounds)), labels)
            limits.append(self.fixed + pieces.total(bounds, labels))
            spare.append(sign * (limits[-1] - self.source) / np.where(size, size, 1))
        self.limits = np.array(limits)
        self.spare = np.array(spare)  # of the lower and the upper bounds, relative to the rates
        if data.water_table:
            self.spare[0] = np.inf  # sinks that ask for too much fall dry


def infeasibility(data: ProblemData) -> InfeasibleProblemError | None:
    """The error to raise if the bounds around some part of the domain cannot carry its sources."""
    sites, compartments = data.sites, data.sites.nodes.pieces
    error = _shortfall(data, Capacity(data, sites.pieces))
    if error or sites.pieces is compartments:
        return error
    links = sites.law[sites.senses.links]
    capped = ~links.fixed & (np.isfinite(links.lower) | np.isfinite(links.upper))
    if not anywhere(data.geometry.comm, capped):  # then no cut within a piece holds water back
        return None
    singly = Capacity(data, compartments)
    error = _shortfall(data, singly)
    for sign in (1,) if data.water_table else (1, -1):
        if not error and (worst := _worst_set(data, singly, sign)).any() and not worst.all():
            error = _shortfall(data, Capacity(data, compartments.merged(worst.astype(int))))
    return error


def require_a_level(data: ProblemData) -> None:
    """Refuse a piece under a water table that could hold any amount of water."""
    if data.water_table is None:
        return
    pieces, geometry = data.sites.pieces, data.geometry
    capacity = Capacity(data, pieces)
    ties = pieces.total(capacity.crossing, data.sites.senses.labels(pieces.of_nodes)[0])
    loose = ((ties == 0) & (np.abs(capacity.spare[1]) <= BALANCE_TOLERANCE))[pieces.of_cells]
    if where := first_example(geometry.comm, loose, lambda cell: place(geometry.centroids[cell])):
        raise InvalidProblemError(
            f"Nothing sets the level of the water table around {where}, since all rates there are "
            "given and they balance. Add a head, a river or a drain, or run in time with storage."
        )


def require_one_pressure(data: ProblemData) -> None:
    """Refuse a node that one site keeps above a pressure, and another below a lower one."""
    sites, law = data.sites, data.sites.law
    if not data.terms:
        return
    sharp = sites.senses.single & (law.resistance == 0)
    if not anywhere(sites.nodes.comm, sharp[sites.boundary.stop :]):
        return
    floor, ceiling = (
        sign * _greatest(data, sharp & np.isinf(bound), sign * law.pressure)
        for sign, bound in ((1, law.lower), (-1, law.upper))
    )
    with np.errstate(invalid="ignore"):
        clash = floor - ceiling > SUM_ROUNDING * np.abs(floor)
    if anywhere(sites.nodes.comm, clash):
        cells, slots = np.nonzero(clash)

        def describe(_: int) -> str:
            at = cells[:1], slots[:1]
            return (
                f"At {place(data.geometry.midpoints(*at)[0])} one law keeps the pressure at or "
                f"above {floor[at][0]:.9g}, and another at or below {ceiling[at][0]:.9g}"
            )

        raise InfeasibleProblemError(
            f"{first_example(sites.nodes.comm, clash.ravel(), describe)}, so the rate between "
            "them would be infinite. Give one of them a finite leakance or a capacity."
        )


def require_wells_in_one_compartment(data: ProblemData) -> None:
    """Refuse a limit on the mean pressure of cells that no facet joins."""
    pieces, comm = data.sites.nodes.pieces, data.geometry.comm
    for well in data.wells:
        if well.limit is not None and well.screen is None and pieces.count > 1:
            touched = set().union(*comm.allgather(pieces.of_cells[well.cells].tolist()))
            if len(touched) > 1:
                raise InvalidProblemError(
                    f"Well {well.name!r} has a limit, and lies in {len(touched)} parts of the mesh "
                    "that are apart or divided by an interface. Give it a radius, so that it has "
                    "one pressure, or move it."
                )


def _greatest(data: ProblemData, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """On each facet of each cell, the greatest value of the chosen sites at its node."""
    nodes = data.sites.nodes
    return nodes.gather(nodes.largest_at(data.sites.senses.node[chosen], values[chosen]))


def _shortfall(data: ProblemData, capacity: Capacity) -> InfeasibleProblemError | None:
    geometry, pieces = data.geometry, capacity.pieces
    surplus, piece = np.unravel_index(np.argmin(capacity.spare), capacity.spare.shape)
    if capacity.spare[surplus, piece] >= -BALANCE_TOLERANCE:
        return None
    net, limit = capacity.source[piece], capacity.limits[surplus, piece]
    where = ""
    if pieces.count > 1:
        inside = pieces.of_cells == piece
        point = first_example(geometry.comm, inside, lambda cell: place(geometry.centroids[cell]))
        apart = "apart or divided by interfaces" if data.sites.broken else "apart"
        where = f" in the piece of the mesh around {point}, one of {pieces.count} that are {apart}"
    whose, advice = "the boundary's capacity", "give part of the boundary a pressure"
    if data.terms or data.wells:
        whose = f"the capacity of {', '.join(_rows_around(data, pieces, int(piece)))}"
        advice += ", or a well a limit" * bool(data.wells)
    inexact = {v.name for v in data.variations}.union(*(term.varying for term in data.terms))
    inexact &= {"source", "lower", "upper"}
    return InfeasibleProblemError(
        f"The flux bounds cannot carry the sources{where}: the net source is {net:.9g}, but "
        f"{whose} is a net outflow of {'at most' if surplus else 'at least'} {limit:.9g}, a "
        f"shortfall of {abs(net - limit):.9g}. "
        f"{'Raise an upper bound' if surplus else 'Lower a lower bound'}, balance the sources, or "
        f"{advice}."
        + (f" Quadrature gave the means of: {', '.join(sorted(inexact))}." if inexact else "")
    )


def _rows_around(data: ProblemData, pieces: Pieces, piece: int) -> list[str]:
    """The boundary, and the names of the terms and wells, that pass water to or from a piece."""
    near, far = data.sites.senses.labels(pieces.of_nodes)
    around = (near == piece) != (far == piece)
    rows = {term.name: around[r] for term, r in zip(data.terms, data.sites.of_terms, strict=True)}
    rows |= {well.name: pieces.of_cells[well.cells] == piece for well in data.wells}
    comm = data.geometry.comm
    return ["the boundary", *(repr(name) for name, flags in rows.items() if anywhere(comm, flags))]


def _worst_set(data: ProblemData, singly: Capacity, sign: int) -> np.ndarray:
    """The compartments whose sources (sign 1) or sinks (-1) together exceed their bounds the most.

    That is a minimum cut. With y = 1 on the set and 0 elsewhere and outside, it minimises
    Σ upper (Δy)⁺ - lower (Δy)⁻ - source · y, and so a linear program has it as a vertex.
    """
    law, count, comm = data.sites.law, singly.pieces.count, data.geometry.comm
    near, far = (labels[singly.crossing] for labels in data.sites.compartments)
    bounds = np.sort([sign * law.lower[singly.crossing], sign * law.upper[singly.crossing]], axis=0)
    arcs, bounds = _by_arc(near.astype(np.int64) * (count + 1) + far + 1, bounds)
    arcs, bounds = _by_arc(np.concatenate(comm.allgather(arcs)), np.hstack(comm.allgather(bounds)))
    costs = np.concatenate([sign * (singly.fixed - singly.source), bounds[1], -bounds[0]])
    endless = np.isinf(costs)
    costs[endless] = 0
    if not len(arcs) or not costs[:count].any() and costs.min() >= 0:
        return np.zeros(count, bool)
    ends = np.concatenate([arcs // (count + 1) + 1, arcs % (count + 1)])
    entries = np.repeat([1.0, -1.0], len(arcs)), (np.tile(np.arange(len(arcs)), 2), ends)
    drop = coo_array(entries, shape=(len(arcs), count + 1)).tocsc()[:, 1:]
    size = max(np.abs(costs[:count]).max(), -costs.min())
    result = linprog(
        np.minimum(costs / size, 2 * len(costs)),  # a dearer arc is never cut
        A_eq=hstack([drop, -eye_array(len(arcs)), eye_array(len(arcs))]),
        b_eq=np.zeros(len(arcs)),
        bounds=np.column_stack([np.zeros(len(costs)), ~endless]),
    )
    return result.x[:count] > 0.5


def _by_arc(arcs: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, number = np.unique(arcs, return_inverse=True)
    return distinct, np.array([np.bincount(number, row, len(distinct)) for row in bounds], float)
