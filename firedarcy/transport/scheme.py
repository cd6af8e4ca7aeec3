"""A transport step in a given velocity field."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry, place
from firedarcy.support.parallel import first_example, total
from firedarcy.transport import fields
from firedarcy.transport.bounds import Range, local_bounds
from firedarcy.transport.correction import correct
from firedarcy.transport.fluids import Dispersion, dispersion_tensor
from firedarcy.transport.forms import Coefficients, transport_form
from firedarcy.transport.graph import CellGraph
from firedarcy.transport.linear import LinearSolver
from firedarcy.transport.supply import Supply

logger = logging.getLogger(__name__)

# Multigrid pays where dispersion outweighs storage and advection this much, on average.
_DISPERSIVE = 2
# A facet that passes less than this share of what its cell handles is closed but for rounding.
_CLOSED = 1e-10


class TransportScheme:
    """Implicit Euler steps that share one form, one matrix and one solver."""

    def __init__(
        self,
        geometry: Geometry,
        porosity: np.ndarray,
        dispersion: Dispersion,
        *,
        degree: int,
        bounded: bool,
        parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        self._geometry, self._porosity, self._dispersion = geometry, porosity, dispersion
        self._degree, self._bounded = degree, bounded
        self._graph = CellGraph(geometry)
        mesh, disperses = geometry.mesh, dispersion != Dispersion()
        self._fields = Coefficients(
            velocity=fd.Function(geometry.flux_space),
            storage=fd.Function(geometry.cell_space),
            injection=fd.Function(geometry.cell_space),
            dispersion=fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)) if disperses else None,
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

    @PETSc.Log.EventDecorator("firedarcy transport step")
    def advance(
        self,
        values: np.ndarray,
        velocity: fd.Function,
        pressure: np.ndarray,
        supply: Supply,
        time_step: float,
    ) -> np.ndarray:
        """Return the vertex values of the concentration one step after ``values``.

        The cell pressure only helps to order the unknowns.
        """
        geometry = self._geometry
        rates = geometry.cell_rates(velocity)
        outward = geometry.on_boundary(rates)
        storage = self._porosity / time_step
        tensor = dispersion_tensor(self._dispersion, geometry.mean_velocity(rates))
        self._assemble(velocity, tensor, storage, supply)

        gain = storage[:, None] * values + supply.well_solute[:, None] + supply.solute_source
        load = fields.moments(geometry, gain) + fields.boundary_moments(
            geometry, (-outward).clip(min=0)[:, None] * supply.inflow_concentration
        )
        # What flow and dispersion exchange through each facet, and what storage and sinks keep.
        carried = abs(rates)
        spread = abs(geometry.conductances(tensor))
        kept = (storage + supply.withdrawal) * geometry.volumes
        surplus = spread.sum(axis=1) / (kept + carried.sum(axis=1)) - _DISPERSIVE
        order = self._graph.downwind_order(rates, pressure)
        values = self._solve(load, values, order, dispersive=total(geometry.comm, surplus) > 0)
        if not self._bounded:
            return values

        _warn_of_forcing(geometry, values, supply)
        leaving = outward.clip(min=0)[:, None].repeat(geometry.dimension, axis=1)
        weights = kept[:, None] / (geometry.dimension + 1)
        weights = time_step * (weights + fields.boundary_moments(geometry, leaving))
        least = _CLOSED * (kept + carried.sum(axis=1))[:, None]
        data = Range.of(gain / (storage + supply.injection)[:, None])
        inlets = geometry.on_boundary(-rates > least)
        cells, entering = geometry.boundary.cells[inlets], supply.inflow_concentration[inlets]
        np.minimum.at(data.lower, cells, entering.min(axis=1))
        np.maximum.at(data.upper, cells, entering.max(axis=1))
        feeds = rates.clip(min=0) + spread > least
        bounds = local_bounds(self._graph, feeds, data, Range.of(values))
        averaging = partial(self._graph.averaging, carried + spread)
        return correct(geometry, values, weights, bounds, averaging)

    @PETSc.Log.EventDecorator("firedarcy transport assembly")
    def _assemble(
        self, velocity: fd.Function, tensor: np.ndarray, storage: np.ndarray, supply: Supply
    ) -> None:
        self._fields.velocity.assign(velocity)
        fields.overwrite(self._fields.storage, storage)
        fields.overwrite(self._fields.injection, supply.injection)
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
        values = self._solver.solve(vectors[0], vectors[1], order, dispersive=dispersive)[nodes]
        if self._degree == 0:
            return fields.constant_on_cells(self._geometry, values.mean(axis=1))
        return values


def _warn_of_forcing(geometry: Geometry, values: np.ndarray, supply: Supply) -> None:
    """Warn where it is the data, and not the scheme, that take the concentration out of range."""
    means, source = values.mean(axis=1), supply.solute_source.mean(axis=1)
    undissolved = (source > 0) & (source + supply.well_solute > supply.injection)
    forced = (undissolved & (means > 1.01)) | ((source < 0) & (means < -0.01))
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
