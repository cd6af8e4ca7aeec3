"""The coupled model and its time loop."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import geometry_of
from firedarcy.mesh.names import Key
from firedarcy.model.checks import refuse_values
from firedarcy.model.kinds import Conditions
from firedarcy.model.law import CLOSED, Datum
from firedarcy.model.means import cell_means
from firedarcy.model.wells import Well, require_wells
from firedarcy.solution import DarcySolution, data_of
from firedarcy.solution.series import Series, series_path
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.progress import progress_bar, set_aside
from firedarcy.transport import checks, fields
from firedarcy.transport.budget import add_step
from firedarcy.transport.checkpoint import Checkpoint
from firedarcy.transport.feed import Feeds
from firedarcy.transport.flow import LaggedFlow
from firedarcy.transport.fluids import Dispersion, Fluid
from firedarcy.transport.notices import StepNotices
from firedarcy.transport.schedule import Part, Schedule, steps
from firedarcy.transport.scheme import TransportScheme
from firedarcy.transport.start import at_time_zero, resumed
from firedarcy.transport.state import DisplacementState, save_checkpoint
from firedarcy.transport.supply import Supply, supply_of

logger = logging.getLogger(__name__)

_Path = str | os.PathLike[str]


class MiscibleDisplacement:
    r"""A solvent that displaces a resident fluid, with which it mixes.

    The solvent's volume fraction :math:`c`, the Darcy velocity :math:`u` and the pressure obey

    .. math::

        u = -\frac{k}{\mu(c)} (\nabla p - \rho(c) g), \qquad \operatorname{div} u = q_I - q_P,

        \phi \, \partial_t c + \operatorname{div}(u c - D(u) \nabla c) = q_I \bar c - q_P c + s.

    :math:`\mu^{-1/4}` and :math:`\rho` are linear in :math:`c`. Fluid that enters through the
    boundary or an exchange brings ``inflow_concentration``. Fluid that leaves takes the solute that
    it finds, unless it leaves by ``Evapotranspiration``. No solute disperses through the boundary,
    or across an interface that resists or limits the flow. Any consistent units will do.

    Porosity and the initial concentration are read once. The other data are read again at each
    step, so those that hold a ``Constant`` or a ``Function`` may change.

    Args:
        mesh: Triangles or tetrahedra.
        permeability: :math:`k`, a scalar or a tensor, as in ``DarcyProblem``.
        porosity: :math:`\phi`, a cell datum in (0, 1].
        resident: The fluid with :math:`c = 0`. The default has viscosity 1.
        solvent: The fluid with :math:`c = 1`. The default is the resident fluid: a tracer.
        dispersion: The coefficients of :math:`D`. The default is none.
        gravity: :math:`g`, a vector such as ``(0, 0, -9.8)``. The default is none.
        wells: Injectors and producers.
        source: Fluid for a unit of volume and time. Where it is positive it brings resident fluid,
            and where it is negative it takes the mixture that it finds, like a producer.
        solute_source: :math:`s`, solute for a unit of volume and time.
        boundary: The flow's boundary laws, as in ``DarcyProblem``.
        default_boundary: The law on the facets that no key claims. The default is no flow.
        exchange: Rivers, drains and evaporation in regions and on lines, as in ``DarcyProblem``.
        interfaces: Walls and faults, as in ``DarcyProblem``.
        storage: Refused, since the pores here keep their volume.
        water_table: Refused, since the pores here are full.
        inflow_concentration: A datum in [0, 1] for the whole boundary and every exchange, or
            ``{key: datum}`` for some of them, with 0 elsewhere.
        initial: The concentration at time zero, a cell datum in [0, 1].
        time: The ``Constant`` through which data depend on time. They are then averaged over each
            step, which is divided where they switch. After a step it holds the step's end time.
        degree: The polynomial degree of the concentration, 1 or 0.
        bounded: Whether to keep the concentration within the local range of its data, by a
            conservative correction. Without it the scheme is that of Antil, Kirk and Pérez, which
            overshoots at fronts.
        method: The flow solver's method, as in ``DarcySolver``.
        flow_parameters: PETSc options for the flow, the ``solver_parameters`` of ``DarcySolver``.
        transport_parameters: PETSc options for the transport's linear solver, merged over the
            defaults.
        options_prefix: Followed by ``flow_`` or ``transport_``, the prefix of those options on the
            command line.

    Raises:
        InvalidProblemError: A datum is out of range, or a well lies outside the mesh.
        InfeasibleProblemError: The boundary cannot balance the rates of wells and sources.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        *,
        permeability: Datum = 1.0,
        porosity: Datum,
        resident: Fluid | None = None,
        solvent: Fluid | None = None,
        dispersion: Dispersion | None = None,
        gravity: Datum = None,
        wells: Sequence[Well] = (),
        source: Datum = 0.0,
        solute_source: Datum = 0.0,
        boundary: Mapping[Key, Conditions] | None = None,
        default_boundary: Conditions = CLOSED,
        exchange: Mapping[Key, Conditions] | None = None,
        interfaces: Mapping[Key, Conditions] | None = None,
        storage: None = None,
        water_table: None = None,
        inflow_concentration: Datum = 0.0,
        initial: Datum = 0.0,
        time: fd.Constant | None = None,
        degree: int = 1,
        bounded: bool = True,
        method: str = "auto",
        flow_parameters: Mapping[str, Any] | None = None,
        transport_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        checks.require_full_rigid_pores(storage, water_table)
        resident = checks.instance(resident, Fluid, "resident", default=Fluid(viscosity=1.0))
        solvent = checks.instance(solvent, Fluid, "solvent", default=resident)
        dispersion = checks.instance(dispersion, Dispersion, "dispersion", default=Dispersion())
        self._clock = checks.instance(time, fd.Constant, "time", default=fd.Constant(0.0))
        if degree not in (0, 1):
            raise InvalidProblemError(f"The degree must be 0 or 1, but it is {degree!r}.")
        self._geometry = geometry = geometry_of(mesh)
        self._degree, self._dispersion = int(degree), dispersion

        self._porosity = cell_means(mesh, porosity, "porosity")
        inside = (self._porosity > 0) & (self._porosity <= 1 + checks.RANGE_TOLERANCE)
        refuse_values(geometry, ~inside, self._porosity, "The porosity lies outside (0, 1]")
        self._initial = at_time_zero(
            geometry, self._porosity, initial, degree=self._degree, bounded=bounded
        )
        self._wells = require_wells(wells)
        # Only evaporation takes a bounded concentration above 1.
        self._watches_brine = bounded and solvent != resident

        def prefix(part: str) -> str | None:
            return None if options_prefix is None else f"{options_prefix.rstrip('_')}_{part}_"

        problem = {
            "permeability": permeability,
            "source": source,
            "boundary": boundary,
            "default_boundary": default_boundary,
            "exchange": exchange,
            "interfaces": interfaces,
        }
        self._flow = LaggedFlow(
            geometry,
            resident,
            solvent,
            gravity,
            problem_arguments=problem | {"wells": self._wells},
            solver_arguments={
                "method": method,
                "solver_parameters": flow_parameters,
                "options_prefix": prefix("flow"),
            },
            concentration=self._initial.concentration,
        )
        self._feeds = Feeds(
            self._flow.first_data,
            self._wells,
            solute_source,
            inflow_concentration,
            clock=self._clock,
            degree=degree,
            bounded=bounded,
        )
        flow_data = [problem, gravity, *((well.rate, well.limit) for well in self._wells)]
        self._schedule = Schedule(
            geometry, self._clock, flow_data=flow_data, solute_data=self._feeds.data
        )
        self._scheme = TransportScheme(
            self._flow.first_data,
            self._porosity,
            dispersion,
            degree=degree,
            bounded=bounded,
            parameters=transport_parameters,
            options_prefix=prefix("transport"),
        )

    def run(
        self,
        time_step: float,
        end_time: float,
        *,
        output: _Path | None = None,
        checkpoint: _Path | None = None,
        resume: _Path | DisplacementState | None = None,
        progress: bool | None = None,
    ) -> Iterator[DisplacementState]:
        """Return an iterator that takes the steps, and yields the state after each.

        A step solves the flow with the last concentration, from the last active set, and then the
        transport by implicit Euler. Nothing is computed until the iterator is advanced. A warning
        is logged if the step is too long for buoyancy, for a front or for the data.

        Args:
            time_step: The length of a step. The last one is shortened to end at ``end_time``.
            end_time: When to stop, counted from time zero also if the run is resumed.
            output: A ``.pvd`` file for a ParaView time series. A resumed run continues it.
            checkpoint: A file in which to save the state after every step.
            resume: A checkpoint or a state to carry on from. The default is time zero.
            progress: Whether to show a progress bar. The default is to show it on a terminal.

        Raises:
            InvalidProblemError: A time is out of range, or ``resume`` does not fit this model.
            InvalidFileError: The checkpoint is missing, damaged or of a later version.
            firedrake.ConvergenceError: A solver failed. The states so far remain valid.
        """
        time_step = checks.positive_number(time_step, "The time step")
        end_time = checks.positive_number(end_time, "The end time")
        start = self._initial
        if resume is not None:
            start = resumed(self._geometry, self._porosity, resume, degree=self._degree)
        ends = steps(start.time, time_step, end_time)
        path = None if output is None else series_path(output)

        def states(last: Checkpoint) -> Iterator[DisplacementState]:
            series = None if path is None else Series(self._geometry, path, last.time)
            count = {"initial": last.step, "total": last.step + len(ends)}
            notices = StepNotices(self._geometry, self._porosity, self._dispersion)
            with progress_bar(self._geometry.comm, progress, "Displacement", **count) as bar:
                for time, length in ends:
                    state = self._advance(last, time, length, notices)
                    last = state._checkpoint
                    # The series comes first, so that a resumed run never finds a gap in it.
                    if series is not None:
                        series.append(state.time, state.flow, state.concentration)
                    if checkpoint is not None:
                        save_checkpoint(state, checkpoint)
                    bar.update()
                    with set_aside(bar):
                        yield state

        return states(start)

    @PETSc.Log.EventDecorator("firedarcy displacement step")
    def _advance(
        self, last: Checkpoint, time: float, length: float, notices: StepNotices
    ) -> DisplacementState:
        geometry = self._geometry
        parts, followed = self._schedule.parts(time, length)
        if not followed:
            notices.of_data(time, length)
        for part in parts:
            last, flow, supply = self._take(last, part, notices)
        self._clock.assign(time)
        last = replace(last, time=time, step=last.step + 1)
        if geometry.comm.rank == 0:
            logger.info(
                "Step %d, to time %g in %d part(s): %d Newton steps, solute imbalance %.2e",
                *(last.step, time, len(parts), flow.iterations, last.budget.imbalance),
            )
        values = last.concentration
        if self._watches_brine:
            notices.of_brine(values)
        at_wells = zip(self._wells, supply.well_concentrations(geometry, values), strict=True)
        return DisplacementState(
            time=time,
            step=last.step,
            concentration=fields.as_function(geometry, values, self._degree, "concentration"),
            flow=flow,
            well_concentrations={well.name: value for well, value in at_wells},
            _checkpoint=last,
        )

    def _take(
        self, last: Checkpoint, part: Part, notices: StepNotices
    ) -> tuple[Checkpoint, DarcySolution, Supply]:
        """Solve the flow and then the transport, for one part of a step."""
        geometry = self._geometry
        feed = self._feeds.read(part)
        self._clock.assign(part.middle)
        flow = self._flow.solve(last)
        supply = supply_of(flow, feed, self._flow.evaporating_parts)
        values, crossing = self._scheme.advance(last.concentration, flow, supply, part.length)
        notices.of_buoyancy(data_of(flow), part.length)
        rates = geometry.cell_rates(flow.velocity)
        notices.of_smearing(rates, last.concentration, values, part.length)
        on_boundary = np.zeros(values.shape, np.int8)
        places = (geometry.boundary.cells, geometry.boundary.slots)
        on_boundary[places] = geometry.boundary_values(flow.boundary_state)
        reached = replace(
            last,
            budget=add_step(
                last.budget, geometry, supply, crossing, self._porosity, values, part.length
            ),
            concentration=values,
            pressure=geometry.facet_values(flow.pressure),
            boundary_state=on_boundary,
            site_state=flow._site_values.state,
        )
        return reached, flow, supply
