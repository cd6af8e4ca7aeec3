"""A transport step in a given velocity field."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry, place
from firedarcy.model import ProblemData
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.parallel import anywhere, first_example, largest, smallest, total
from firedarcy.transport import fields
from firedarcy.transport.bounds import Range, local_bounds
from firedarcy.transport.checks import RANGE_TOLERANCE
from firedarcy.transport.correction import correct
from firedarcy.transport.fluids import Dispersion, dispersion_tensor
from firedarcy.transport.forms import Coefficients, transport_form
from firedarcy.transport.graph import CellGraph
from firedarcy.transport.interfaces import Crossings, permeable_facets
from firedarcy.transport.linear import LinearSolver
from firedarcy.transport.supply import Bore, Supply

logger = logging.getLogger(__name__)

# Multigrid pays where dispersion outweighs storage and advection this much, on average.
_DISPERSIVE = 2
# A facet that passes less than this share of what its cell handles is closed but for rounding.
_CLOSED = 1e-10


class TransportScheme:
    """Implicit Euler steps that share one form, one matrix and one solver."""

    def __init__(
        self,
        flow: ProblemData,
        porosity: np.ndarray,
        dispersion: Dispersion,
        *,
        degree: int,
        bounded: bool,
        parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        geometry = flow.geometry
        self._geometry, self._porosity, self._dispersion = geometry, porosity, dispersion
        self._degree, self._bounded = degree, bounded
        self._graph = CellGraph(geometry)
        mesh, disperses = geometry.mesh, dispersion != Dispersion()
        walled = disperses and flow.sites.broken
        self._fields = Coefficients(
            velocity=fd.Function(geometry.flux_space),
            storage=fd.Function(geometry.cell_space),
            injection=fd.Function(geometry.cell_space),
            inflow=fd.Function(geometry.trace_space),
            dispersion=fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)) if disperses else None,
            permeable=fd.Function(geometry.trace_space) if walled else None,
        )
        offset = None
        if degree == 0 and disperses:
            vectors = geometry.linear_space((geometry.dimension,))
            to_centroid = geometry.dimension * geometry.facet_offsets()
            offset = fields.overwrite(fd.Function(vectors), to_centroid)
        space = fields.polynomial_space(geometry, 1 if disperses else degree)
        self._nodes = fields.cell_nodes(space)
        self._assembler = get_assembler(transport_form(space, self._fields, offset), mat_type="aij")
        self._matrix = self._assembler.allocate()
        self._solver = LinearSolver(space, self._matrix.petscmat, parameters, options_prefix)
        self._crossings = (
            Crossings(geometry, self._fields.dispersion) if flow.sites.broken else None
        )

    @PETSc.Log.EventDecorator("firedarcy transport step")
    def advance(
        self, before: np.ndarray, flow: DarcySolution, supply: Supply, time_step: float
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Return the vertex values one step later, and the solute's rate across each interface."""
        geometry, inner, outer = self._geometry, supply.in_cells, supply.on_boundary
        volumes, rates = geometry.volumes, geometry.cell_rates(flow.velocity)
        storage = self._porosity * volumes / time_step
        tensor = dispersion_tensor(self._dispersion, geometry.mean_velocity(rates))
        # A bore's stream counts only what the well injects. The rest of what it gives is passed on.
        passed = sum((_in_cells(geometry, b.cells, b.passed) for b in supply.bores), 0 * volumes)
        # What flow and dispersion exchange through each facet, and what storage and sinks keep.
        carried, spread = abs(rates), abs(geometry.conductances(tensor))
        if self._fields.permeable is not None:
            permeable = permeable_facets(flow)
            spread *= geometry.gather(permeable)
            self._fields.permeable.assign(geometry.facet_function(geometry.trace_space, permeable))
        kept = storage + inner.leaving
        handled = kept + carried.sum(axis=1)
        self._assemble(flow.velocity, tensor, storage, inner.entering + passed, supply)

        gain = storage[:, None] * before + inner.solute[:, None]
        gain += volumes[:, None] * supply.feed.solute_source
        load = fields.moments(geometry, gain / volumes[:, None])
        load += fields.boundary_moments(geometry, outer.entering[:, None] * supply.feed.boundary)
        solve = partial(
            self._solve,
            order=self._graph.downwind_order(rates, geometry.cell_values(flow.cell_pressure)),
            dispersive=total(geometry.comm, spread.sum(axis=1) / handled - _DISPERSIVE) > 0,
        )
        solved, mixtures = _with_bores(geometry, solve, load, before, supply.bores)
        values = solved if self._degree else fields.constant_on_cells(geometry, solved.mean(axis=1))
        crossing = self._crossings.rates(flow, values, solved) if self._crossings else {}
        if not self._bounded:
            return values, crossing

        least = _CLOSED * handled
        data = _data_range(geometry, supply, gain, storage + inner.entering, values, least)
        ends = smallest(geometry.comm, data.lower), largest(geometry.comm, data.upper)
        for bore, mixture in zip(supply.bores, mixtures.clip(*ends), strict=True):
            data.include(bore.cells[bore.passed > 0], mixture, mixture)
        feeds = rates.clip(min=0) + spread > least[:, None]
        bounds = local_bounds(self._graph, feeds, data, Range.of(values))

        leaving = outer.leaving[:, None].repeat(geometry.dimension, axis=1)
        weights = kept[:, None] / (geometry.dimension + 1)
        weights = time_step * (weights + fields.boundary_moments(geometry, leaving))
        # Evaporation may concentrate the solute beyond that of any feed.
        evidence = inner.evaporating, outer.evaporating, before > 1 + RANGE_TOLERANCE
        ceiling = np.inf if anywhere(geometry.comm, [x.any() for x in evidence]) else 1.0
        _warn_of_forcing(geometry, values, supply, ceiling)
        averaging = partial(self._graph.averaging, carried + spread)
        pieces = data_of(flow).sites.pieces
        return correct(pieces, values, weights, bounds, ceiling, averaging), crossing

    @PETSc.Log.EventDecorator("firedarcy transport assembly")
    def _assemble(
        self,
        velocity: fd.Function,
        tensor: np.ndarray,
        storage: np.ndarray,
        entering: np.ndarray,
        supply: Supply,
    ) -> None:
        geometry, outer = self._geometry, supply.on_boundary
        self._fields.velocity.assign(velocity)
        fields.overwrite(self._fields.storage, storage / geometry.volumes)
        diluting = entering - supply.in_cells.evaporating
        fields.overwrite(self._fields.injection, diluting / geometry.volumes)
        inflow = (outer.entering - outer.evaporating) / geometry.boundary.areas
        self._fields.inflow.assign(geometry.boundary_function(inflow))
        if self._fields.dispersion is not None:
            fields.overwrite(self._fields.dispersion, tensor)
        self._assembler.assemble(tensor=self._matrix)

    def _solve(
        self, load: np.ndarray, guess: np.ndarray, order: np.ndarray, *, dispersive: bool
    ) -> np.ndarray:
        nodes = self._nodes
        if self._degree == 0:
            load = load.sum(axis=1, keepdims=True) / nodes.shape[1]
            guess = guess[:, :1]
        vectors = np.empty((2, nodes.size))
        vectors[0, nodes], vectors[1, nodes] = load, guess
        return self._solver.solve(vectors[0], vectors[1], order, dispersive=dispersive)[nodes]


def _in_cells(geometry: Geometry, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(cells, values, len(geometry.volumes))


def _with_bores(
    geometry: Geometry,
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray],
    load: np.ndarray,
    guess: np.ndarray,
    bores: list[Bore],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the solution, and the concentration m of the water that each bore passes on.

    The solution is linear in m, and m is what the bores take of it: m = a + B m.
    """
    values = solve(load, guess)
    if not bores:
        return values, np.zeros(0)

    def taken(field: np.ndarray) -> np.ndarray:
        local = [field[bore.cells].mean(axis=1) @ bore.shares for bore in bores]
        return geometry.comm.allreduce(np.array(local))

    def given(mixtures: np.ndarray) -> np.ndarray:
        result = np.zeros(load.shape)
        for bore, mixture in zip(bores, mixtures, strict=True):
            result[bore.cells] += mixture * bore.passed[:, None] / load.shape[1]
        return result

    identity = np.eye(len(bores))
    returned = np.column_stack([taken(solve(given(unit), 0 * guess)) for unit in identity])
    mixtures = np.linalg.solve(identity - returned, taken(values))
    return solve(load + given(mixtures), values), mixtures


def _data_range(
    geometry: Geometry,
    supply: Supply,
    gain: np.ndarray,
    water: np.ndarray,
    values: np.ndarray,
    least: np.ndarray,
) -> Range:
    """Return the range of what each cell held and was given: ``gain`` of solute in ``water``.

    The solute that evaporation leaves behind counts as given.
    """
    outer, cells = supply.on_boundary, geometry.boundary.cells
    evaporating = supply.in_cells.evaporating + geometry.add_to_cells(outer.evaporating)
    left = evaporating * values.max(axis=1).clip(min=0)
    data = Range(gain.min(axis=1) / water, (gain.max(axis=1) + left) / water)
    inlets = outer.entering > least[cells]
    data.include(cells[inlets], *Range.of(supply.feed.boundary[inlets]))
    return data


def _warn_of_forcing(
    geometry: Geometry, values: np.ndarray, supply: Supply, ceiling: float
) -> None:
    """Warn where it is the data, and not the scheme, that take the concentration out of range."""
    means, inner = values.mean(axis=1), supply.in_cells
    source = supply.feed.solute_source.mean(axis=1) * geometry.volumes
    undissolved = (source > 0) & (source + inner.solute > inner.entering)
    forced = (undissolved & (means > 1.01 * ceiling)) | ((source < 0) & (means < -0.01))
    found = first_example(
        geometry.comm,
        forced,
        lambda cell: f"{means[cell]:.4g} at {place(geometry.centroids[cell])}",
    )
    if found and geometry.comm.rank == 0:
        logger.warning(
            "solute_source drives the concentration to %s. The correction moves what lies outside "
            "[0, 1] to other cells. Pass bounded=False if the concentration is not a fraction.",
            found,
        )
