"""The flow of a step, with the fluid's properties taken from the step before."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry
from firedarcy.model import DarcyProblem, read_data
from firedarcy.model.kinds import Evapotranspiration
from firedarcy.model.law import Datum
from firedarcy.model.means import cell_means
from firedarcy.solution import DarcySolution
from firedarcy.solvers import DarcySolver, Start
from firedarcy.support.parallel import anywhere
from firedarcy.support.taping import refuse_on_tape
from firedarcy.transport.checkpoint import Checkpoint
from firedarcy.transport.fields import overwrite
from firedarcy.transport.fluids import Fluid, mixture_density, mixture_viscosity


class LaggedFlow:
    """One problem and one solver, whose viscosity and weight are overwritten.

    Attributes:
        first_data: The problem's data for the first concentration.
        evaporating_parts: Whether the first law of each part of the boundary is evaporation.
    """

    def __init__(
        self,
        geometry: Geometry,
        resident: Fluid,
        solvent: Fluid,
        gravity: Datum,
        *,
        problem_arguments: Mapping[str, Any],
        solver_arguments: Mapping[str, Any],
        concentration: np.ndarray,
    ) -> None:
        self._geometry, self._fluids, self._gravity = geometry, (resident, solvent), gravity
        self._viscosity = fd.Function(geometry.cell_space)
        self._weight = None
        if gravity is not None:
            self._weight = geometry.zero_cell_function((geometry.dimension,))
        self._update(concentration)
        problem = DarcyProblem(
            geometry.mesh, viscosity=self._viscosity, body_force=self._weight, **problem_arguments
        )
        # Reading refuses rates that the boundary cannot balance, before any step is run.
        self.first_data = read_data(problem)
        self._solver = DarcySolver(problem, **solver_arguments)
        boundary = problem_arguments["boundary"] or {}
        self.evaporating_parts = [
            isinstance(laws[0] if isinstance(laws, Sequence) else laws, Evapotranspiration)
            for laws in (*boundary.values(), problem_arguments["default_boundary"])
        ]

    @PETSc.Log.EventDecorator("firedarcy displacement flow")
    def solve(self, last: Checkpoint) -> DarcySolution:
        """Solve from the checkpoint alone, so that a resumed run repeats an unbroken one."""
        refuse_on_tape("A miscible displacement")
        geometry = self._geometry
        self._update(last.concentration)
        state = last.site_state
        if state is None:
            state = geometry.on_boundary(last.boundary_state)
        pressure = None
        if anywhere(geometry.comm, last.pressure):
            pressure = geometry.pressure_function(last.pressure, self.first_data.sites.broken)
        return self._solver._solve_from(Start(state, pressure))

    def _update(self, concentration: np.ndarray) -> None:
        means = concentration.mean(axis=1)
        overwrite(self._viscosity, mixture_viscosity(*self._fluids, means))
        if self._weight is not None:
            shapes = [(self._geometry.dimension,)]
            gravity = cell_means(self._geometry.mesh, self._gravity, "gravity", shapes=shapes)
            overwrite(self._weight, mixture_density(*self._fluids, means)[:, None] * gravity)
