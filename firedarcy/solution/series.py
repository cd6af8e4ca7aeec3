"""A run as a ParaView time series."""

import os
import re
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry
from firedarcy.mesh.simplices import midpoints_to_corners
from firedarcy.mesh.vtu import Grid
from firedarcy.solution.fields import DarcySolution
from firedarcy.support.atomic import atomic_path
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import on_each_rank, on_root

_HEADER = '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_FOOTER = "</Collection>\n</VTKFile>\n"
_ENTRY = re.compile(r'<DataSet timestep="([-+.e\d]+)" file="[^"\n]*" />\n')


def series_path(output: str | os.PathLike[str]) -> Path:
    """Refuse a name that cannot stand in the XML of a ``.pvd`` file as it is."""
    path = Path(output)
    plain = path.name.isascii() and path.name.isprintable() and not set(path.name) & set('&<>"')
    if path.suffix != ".pvd" or not plain:
        raise InvalidProblemError(
            f'The output must be named NAME.pvd, in ASCII and without & < > ", not {path.name!r}.'
        )
    return path


class Series:
    """A ``.pvd`` file that keeps its entries up to the time ``start``, and grows from there.

    Entry k is ``NAME/NAME_k.vtu``, or under MPI a ``.pvtu`` file with a piece from each rank.
    """

    def __init__(self, geometry: Geometry, path: Path, start: float) -> None:
        def cut_back() -> list[str]:
            text = path.read_text() if start > 0 and path.is_file() else ""
            kept = [entry[0] for entry in _ENTRY.finditer(text) if float(entry[1]) <= start]
            self._path.with_suffix("").mkdir(parents=True, exist_ok=True)
            self._list(kept)
            return kept

        self._geometry, self._path = geometry, path.absolute()
        self._entries = geometry.comm.bcast(on_root(geometry.comm, cut_back))

    @PETSc.Log.EventDecorator("firedarcy output")
    def append(self, time: float, flow: DarcySolution, *fields: fd.Function) -> None:
        """Write these DG0 or DG1 fields, with the pressure and the velocity."""
        comm, grid = self._geometry.comm, _exploded(self._geometry, flow, fields)
        folder = self._path.with_suffix("")
        name = f"{folder.name}_{len(self._entries)}"
        whole = f"{name}.vtu" if comm.size == 1 else f"{name}.pvtu"
        own = whole if comm.size == 1 else f"{name}_{comm.rank}.vtu"
        on_each_rank(comm, lambda: grid.write(folder / own, compress=False))
        if comm.size > 1:
            pieces = [f"{name}_{rank}.vtu" for rank in range(comm.size)]
            on_root(comm, lambda: grid.write_index(folder / whole, pieces))
        self._entries.append(f'<DataSet timestep="{float(time)}" file="{folder.name}/{whole}" />\n')
        on_root(comm, lambda: self._list(self._entries))

    def _list(self, entries: list[str]) -> None:
        with atomic_path(self._path) as scratch:
            scratch.write_text("".join([_HEADER, *entries, _FOOTER]))


def _exploded(geometry: Geometry, flow: DarcySolution, fields: tuple[fd.Function, ...]) -> Grid:
    """This rank's cells, each with points of its own, so that a field may jump between them."""
    corners, d = geometry.corners(), geometry.dimension
    arrays = {f.name(): f.dat.data_ro[f.cell_node_map().values] for f in fields} | {
        "linear_pressure": midpoints_to_corners(geometry.facet_values(flow.pressure)),
        "pressure": geometry.cell_values(flow.cell_pressure)[:, None],
        "velocity": geometry.mean_velocity(geometry.cell_rates(flow.velocity))[:, None],
    }
    count = len(corners) * (d + 1)
    on_points = {
        name: np.repeat(rows, (d + 1) // rows.shape[1], axis=1).reshape(count, *rows.shape[2:])
        for name, rows in arrays.items()
    }
    return Grid(corners.reshape(count, d), np.arange(count).reshape(-1, d + 1), {}, on_points)
