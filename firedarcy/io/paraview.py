"""A solution as VTK files, for ParaView."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from firedrake import Function

from firedarcy.estimate import estimate_error
from firedarcy.io.gathered import Gathered
from firedarcy.io.laws import DrawnLaw, boundary_law, inner_laws, sides_apart
from firedarcy.mesh.simplices import facet_corners
from firedarcy.mesh.vtu import Grid
from firedarcy.model.means import cell_means
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.atomic import atomic_path
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import on_root

_LAW_ARRAYS = ("flux", "lower", "upper", "state")
_CELL_ARRAYS = ("pressure", "velocity", "permeability", "source", "indicators")


def write_paraview(
    solution: DarcySolution,
    path: str | os.PathLike[str],
    *,
    indicators: Function | bool = True,
    fields: Mapping[str, Any] | None = None,
) -> None:
    """Write a solution for ParaView. Under MPI, call it on every rank.

    ``NAME.vtu`` holds the cells, with their mean ``pressure``, mean ``velocity``,
    ``permeability``, ``source`` and ``indicators``, and the pressure averaged at the vertices.
    ``NAME_boundary.vtu`` holds the boundary facets, with their outward ``flux``, its ``lower`` and
    ``upper`` bounds, ``state``, ``pressure``, ``outside_pressure``, ``resistance``, and ``part``,
    the facet's row in the budget. An exchange on a region adds ``NAME flux`` and ``NAME state`` to
    the cells, and wells add ``well flux``. Lines and interfaces go to ``NAME_inner.vtu``.

    Args:
        solution: The solution to write.
        path: ``NAME.vtu``; or ``NAME.pvd``, which adds a file that opens the parts together.
        indicators: The error indicators. ``True`` computes them with :func:`estimate_error`, and
            ``False`` leaves them out.
        fields: More arrays for the cells, as ``{name: datum}``. Each is written as cell means.
    """
    path = Path(path)
    if path.suffix not in (".vtu", ".pvd"):
        raise InvalidProblemError(
            f"Cannot write {path} for ParaView: its name must end in .vtu or .pvd."
        )
    fields = dict(fields or {})
    for name in fields:
        if not isinstance(name, str) or not name or not name.isprintable():
            raise InvalidProblemError(
                f"The name of a field must be one line of text, not {name!r}."
            )
        if name in _CELL_ARRAYS:
            raise InvalidProblemError(
                f"The solution has its own array {name!r}: rename that field."
            )
    if indicators is not False:
        fields["indicators"] = (
            estimate_error(solution).indicators if indicators is True else indicators
        )

    data = data_of(solution)
    geometry = data.geometry
    whole = Gathered(geometry)
    shapes = [(geometry.dimension,) * rank for rank in range(3)]
    local = {
        "pressure": geometry.cell_values(solution.cell_pressure),
        "velocity": geometry.mean_velocity(geometry.cell_rates(solution.velocity)),
        "permeability": data.permeability,
        "source": data.source,
    } | {name: cell_means(solution.mesh, datum, name, shapes) for name, datum in fields.items()}
    if data.water_table is not None:
        local.setdefault("saturated_fraction", geometry.cell_values(solution.saturated_fraction))
    on_cells = {name: whole.join(values) for name, values in local.items()}
    laws = inner_laws(solution, whole)
    for name, values in _inner_arrays(solution, laws, whole).items():
        if name in on_cells:
            raise InvalidProblemError(
                f"The solution has its own array {name!r}: rename that field."
            )
        on_cells[name] = values
    points, cells = sides_apart(laws, whole)
    vertex_pressure = whole.at_vertices(solution.pressure, cells)
    outer = boundary_law(solution, whole)
    on_facets = {name: getattr(outer, name) for name in _LAW_ARRAYS} | {
        "pressure": whole.on_boundary(solution.pressure),
        "outside_pressure": whole.join(data.law.pressure),
        "resistance": whole.join(data.law.resistance),
        "part": whole.join(data.parts).astype(np.int32),
    }

    def write() -> None:
        # In 3D the boundary hides the cells, so it has the same pressure on its points.
        places = facet_corners(whole.boundary_slots, whole.dimension)
        skin = cells[whole.boundary_cells[:, None], places]
        on_skin = {"pressure": vertex_pressure[np.unique(skin)]}
        grids = {
            "domain": Grid(points, cells, on_cells, {"pressure": vertex_pressure}),
            "boundary": Grid(*_compact(points, skin), on_facets, on_skin),
        }
        if lines := [law for law in laws.values() if law.place != "region"]:
            arrays = {n: np.concatenate([getattr(law, n) for law in lines]) for n in _LAW_ARRAYS}
            sizes = [len(law.flux) for law in lines]
            arrays["part"] = np.repeat(np.arange(len(lines), dtype=np.int32), sizes)
            facets = np.concatenate([law.vertices for law in lines])
            grids["inner"] = Grid(*_compact(whole.points, facets), arrays, {})
        parts = {name: path.with_name(f"{path.stem}_{name}.vtu") for name in grids}
        parts["domain"] = path.with_suffix(".vtu")
        # No file is replaced until all of them are written.
        with ExitStack() as stack:
            if path.suffix == ".pvd":
                _write_collection(stack.enter_context(atomic_path(path)), parts)
            for name, grid in grids.items():
                grid.write(stack.enter_context(atomic_path(parts[name])))

    on_root(geometry.comm, write)


def _inner_arrays(
    solution: DarcySolution, laws: dict[str, DrawnLaw], whole: Gathered
) -> dict[str, np.ndarray]:
    """What each region and the wells take from a unit volume of each cell, and the states."""
    data, arrays = data_of(solution), {}
    for name, law in laws.items():
        for column in ("flux", "state") if law.place == "region" else ():
            arrays[f"{name} {column}"] = values = np.zeros(len(whole.cells))
            values[law.cells] = getattr(law, column)
    if data.wells:
        rates = solution._site_values.rates.copy()
        rates[: data.sites.of_screens[0].start] = 0
        arrays["well flux"] = whole.join(
            data.sites.drawn(rates).sum(axis=1) / data.geometry.volumes
        )
    return arrays


def _compact(points: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used, numbers = np.unique(facets, return_inverse=True)
    return points[used], numbers.reshape(facets.shape)


def _write_collection(path: Path, parts: dict[str, Path]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for number, (name, part) in enumerate(parts.items()):
        ElementTree.SubElement(collection, "DataSet", part=str(number), name=name, file=part.name)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
