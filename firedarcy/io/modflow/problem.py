"""A MODFLOW 6 model as a problem, on its own grid or on any refinement of it."""

import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedarcy.io.modflow.model import CELL, Model, read_model
from firedarcy.io.modflow.stresses import laws
from firedarcy.mesh import build_mesh, geometry_of
from firedarcy.mesh.build import source_data
from firedarcy.model import DarcyProblem
from firedarcy.model.kinds import Barrier
from firedarcy.model.surfaces import sloping_levels
from firedarcy.model.water_table import WaterTable
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, on_root, total

logger = logging.getLogger(__name__)


def read_modflow(
    path: str | os.PathLike[str], *, period: int | None = None, comm: MPI.Comm = fd.COMM_WORLD
) -> "ModflowProblem":
    """Read a MODFLOW 6 flow model of one layer, on a DIS or DISV grid. Collective.

    It reads NPF, IC, STO, CHD, WEL, RCH, RIV, DRN, GHB, EVT and HFB, in the model's own units. A
    package is a key for rates: by the name that the modeller gave it, in lower case, or else by its
    type, as in ``solution.flow_rate("riv")``.

    Args:
        path: The simulation's ``mfsim.nam``, or its folder.
        period: The stress period whose data the problem has, counted from 1; by default the first.
        comm: The ranks that share the mesh.

    Raises:
        InvalidFileError: If a file is missing or damaged, if anything else in the model could
            change the flow, or if it has over 1,000,000 cells or time steps, or a file over 1 GiB.
    """
    model: Model = comm.bcast(on_root(comm, lambda: read_model(Path(path))))
    count = len(model.times)
    if period is None:
        period = 1
        if comm.rank == 0 and (count > 1 or not model.steady[0]):
            logger.warning(
                "%s has %d stress period(s), %d of them transient. solve() gives the steady state "
                "of the first, and stress_periods() leads through all. Give period=1 to hide this.",
                *(path, count, (~model.steady).sum()),
            )
    if not isinstance(period, Integral) or not 1 <= period <= count:
        raise InvalidProblemError(f"{path} has the stress periods 1 to {count}, not {period!r}.")
    return ModflowProblem(build_mesh(on_root(comm, model.mesh_arrays), comm), model, period - 1)


class ModflowProblem(DarcyProblem):
    """The :class:`DarcyProblem` that :func:`read_modflow` returns.

    Attributes:
        initial_head: The starting heads, for ``DarcySolver.run``.
    """

    initial_head: fd.Function

    def __init__(self, mesh: fd.MeshGeometry, model: Model, period: int) -> None:
        self._model, self._geometry = model, geometry_of(mesh)
        self._cells = _cells_of(mesh, model)
        self._faces = self._faces_of_facets()
        aquifer, field = model.aquifer, self._field
        self.initial_head = field(model.start)
        self._laws = {
            name: [replace(law, **{k: field(x) for k, x in _varying(law)}) for law in listed]
            for name, listed in self._arrays(period).items()
        }
        self._resistance = fd.Function(self._geometry.trace_space)
        self._stores = field(aquifer.storativity), field(aquifer.specific_yield)
        self._assign(period)

        permeability, table = (aquifer.conductivity.T * aquifer.thickness).T, None
        if aquifer.convertible.any():
            permeability = aquifer.conductivity
            bottom, top = self._surfaces()
            table = WaterTable(bottom, top, self._stores[1])
        super().__init__(
            mesh,
            permeability=field(permeability),
            exchange=dict(self._laws.items()),
            interfaces=dict.fromkeys(model.interfaces(), Barrier(self._resistance)),
            storage=self._stores[0],
            water_table=table,
        )

    def on(self, mesh: fd.MeshGeometry) -> "ModflowProblem":
        """The same model, in its present period, on a refinement of the mesh. Collective."""
        return ModflowProblem(mesh, self._model, self._period)

    def stress_periods(self) -> Iterator[np.ndarray]:
        """Give the problem the data of each period in turn, and yield the ends of its time steps.

        They are the ``times`` for ``DarcySolver.run``. A steady period has no storage.
        """
        for period, times in enumerate(self._model.times):
            self._assign(period)
            yield times.copy()

    def _assign(self, period: int) -> None:
        model, self._period = self._model, period
        for name, listed in self._arrays(period).items():
            for fields, law in zip(self._laws[name], listed, strict=True):
                for key, values in _varying(law):
                    getattr(fields, key).dat.data_wo[:] = values[self._cells]
        self._resistance.dat.data_wo[:] = np.append(model.resistances(period), 1)[self._faces]
        stores = model.aquifer.storativity, model.aquifer.specific_yield
        storing = ~model.held(period) & ~model.steady[period]
        for field, values in zip(self._stores, stores, strict=True):
            field.dat.data_wo[:] = (values * storing)[self._cells]

    def _arrays(self, period: int) -> dict[str, list[Any]]:
        model = self._model
        free = ~model.held(period)
        return {x.name: laws(x, period, model.grid, model.aquifer, free) for x in model.stresses}

    def _field(self, values: np.ndarray) -> fd.Function:
        return self._geometry.cell_function(values[self._cells])

    def _surfaces(self) -> list[fd.Function]:
        """The bottom and the top. Convertible cells slope, and the confined ones lie far below."""
        geometry, aquifer, cells = self._geometry, self._model.aquifer, self._cells
        groups = np.where(aquifer.convertible[cells], 0, cells + 1)
        levels = (sloping_levels(geometry, x[cells], groups) for x in (aquifer.bottom, aquifer.top))
        return [geometry.pressure_function(values, broken=True) for values in levels]

    def _faces_of_facets(self) -> np.ndarray:
        """The face of the grid that each owned facet lies on, or -1."""
        geometry, grid = self._geometry, self._model.grid
        facets, cells = geometry.cell_facets.ravel(), self._cells.repeat(3).astype(float)
        one, other = (
            (sign * geometry.nodes.largest_at(facets, sign * cells))[: geometry.owned_facets]
            for sign in (1, -1)
        )
        return grid.faces.find(grid.pair(one.astype(int), other.astype(int)))


def _varying(law: Any) -> list[tuple[str, np.ndarray]]:
    return [(name, x) for name, x in vars(law).items() if isinstance(x, np.ndarray)]


def _cells_of(mesh: fd.MeshGeometry, model: Model) -> np.ndarray:
    """The cell of the grid that each owned triangle lies in."""
    numbers, geometry = source_data(mesh).get(CELL), geometry_of(mesh)
    same_area = np.isclose(total(mesh.comm, geometry.volumes), model.grid.areas.sum(), 1e-9, 0)
    if same_area and numbers is not None and not anywhere(mesh.comm, numbers > len(model.start)):
        return numbers.astype(int) - 1
    raise InvalidProblemError(
        "The mesh must be this problem's own, or come from it by refine_mesh or adapt."
    )
