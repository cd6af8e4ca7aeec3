"""A run as a ParaView time series."""

import os
import re
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry
from firedarcy.solution.fields import DarcySolution
from firedarcy.support.atomic import atomic_path
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import on_root

_HEADER = '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_FOOTER = "</Collection>\n</VTKFile>\n"
_ENTRY = re.compile(r'<DataSet timestep="([-+.e\d]+)" file="[^"\n]*" />\n')


def series_path(output: str | os.PathLike[str]) -> Path:
    """Refuse a name that Firedrake's writer would put into its XML unescaped, or fail on."""
    path = Path(output)
    plain = path.name.isascii() and path.name.isprintable() and not set(path.name) & set('&<>"')
    if path.suffix != ".pvd" or not plain:
        raise InvalidProblemError(
            f'The output must be named NAME.pvd, in ASCII and without & < > ", not {path.name!r}.'
        )
    return path


class Series:
    """A ``.pvd`` file that keeps its entries up to the time ``start``, and grows from there."""

    def __init__(self, geometry: Geometry, path: Path, start: float) -> None:
        def cut_back() -> None:
            text = path.read_text() if start > 0 and path.is_file() else ""
            kept = [entry[0] for entry in _ENTRY.finditer(text) if float(entry[1]) <= start]
            path.with_suffix("").mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as scratch:
                scratch.write_text("".join([_HEADER, *kept, _FOOTER]))

        on_root(geometry.comm, cut_back)
        self._geometry = geometry
        self._file = fd.VTKFile(str(path), comm=geometry.comm, mode="a")

    @PETSc.Log.EventDecorator("firedarcy output")
    def append(self, time: float, flow: DarcySolution, *fields: fd.Function) -> None:
        """Write these fields, and the cell means of pressure and velocity."""
        geometry = self._geometry
        velocity = geometry.mean_velocity(geometry.cell_rates(flow.velocity))
        self._file.write(
            *fields,
            geometry.cell_function(geometry.cell_values(flow.cell_pressure), "pressure"),
            geometry.cell_function(velocity, "velocity"),
            time=time,
        )
