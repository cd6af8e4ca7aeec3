"""The derivatives by a well's own data, and by the rock through its well indices."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.classes import Condition, Expr

from firedarcy.adjoint import forms
from firedarcy.adjoint.laws import Wanted
from firedarcy.adjoint.state import Adjoint
from firedarcy.mesh import Geometry
from firedarcy.mesh.screens import screened_cells
from firedarcy.model.well_indices import WellIndices
from firedarcy.model.well_places import coordinates, find_screen, indicator
from firedarcy.model.wells import Well, _present_radius
from firedarcy.solution import DarcySolution
from firedarcy.support.memory import remembered
from firedarcy.support.parallel import total

# The relative step of a central difference. Its truncation and its rounding are both near 1e-10.
_STEP = 1e-5


def well_forms(
    solution: DarcySolution, wells: list[Well], adjoint: Adjoint, load: np.ndarray, wanted: Wanted
) -> Iterator[ufl.Form]:
    """Forms that vary with the wells' rates, limits and indicators as the result does.

    ``load`` is the result's own derivative by what each site senses.
    """
    data = solution._data
    geometry, sites = data.geometry, data.sites
    evenly = geometry.volumes / total(geometry.comm, geometry.volumes)
    by = adjoint.by_law
    rows = by.lower, by.upper, by.pressure, solution._site_values.rates, load
    for well, now, by_lower, by_upper, by_limit, produced, by_pressure in zip(
        wells, data.wells, *map(sites.well_values, rows), strict=True
    ):
        by_rate = -by_lower - by_upper
        if now.limit is not None:  # one bound is then zero
            by_rate = -by_lower * (now.rate >= 0) - by_upper * (now.rate <= 0)
        for datum, weight in ((well.rate, by_rate), (well.limit, by_limit)):
            if wanted(datum):
                yield forms.over_cells(geometry, datum, weight * evenly)
        if wanted(well.where) and not isinstance(well.where, Condition):
            heads = geometry.cell_values(solution.cell_pressure)
            by_share = (by_pressure - by_limit) * heads - produced * adjoint.pressure
            by_share -= total(geometry.comm, now.shares * by_share[now.cells])
            size = total(
                geometry.comm, indicator(geometry, now.name, well.where) * geometry.volumes
            )
            yield forms.over_cells(geometry, well.where, by_share * geometry.volumes / size)


def well_data(well: Well) -> list[Any]:
    """Those of a well's data that the flow depends on, and that a tape may know."""
    return [x for x in (well.where, well.rate, well.limit, well.radius) if isinstance(x, Expr)]


def through_indices(
    geometry: Geometry, well: Well, conductivity: np.ndarray, by_resistance: np.ndarray
) -> np.ndarray:
    """The derivative by each cell's conductivity of a weighted sum of a screen's resistances.

    An index is measured on the mesh, and has no formula. It depends on a few cells and needs no
    solve of the flow, so it is differenced: cell by cell with the radial flow frozen, and once more
    for the mean anisotropy that shapes that flow. Collective.
    """
    comm, result = geometry.comm, np.zeros(conductivity.shape)
    setting = [well, coordinates(geometry, well.where), _present_radius(well)]
    indices = remembered(
        geometry, ("indices", well.name), comm, setting, partial(_own, geometry, well)
    )
    radial, wall = indices._screen.across == 2, indices._wall
    fixed: Any = copy.copy(indices)
    drops = indices._radial(conductivity) if radial else indices._linear()
    fixed._radial = fixed._linear = lambda *_: drops

    def weighted(values: np.ndarray) -> float:
        cells, _, resistances = fixed(values)
        return total(comm, by_resistance[cells] * resistances)

    def reshaped(values: np.ndarray) -> float:
        fixed._radial = lambda _: indices._radial(values)
        return weighted(conductivity)

    changed, d = conductivity.copy(), geometry.dimension
    units, least = [np.ones(())], conductivity
    near = np.union1d(drops.wall.cells, indices._column.cells if indices._column else wall.cells)
    if conductivity.ndim > 1:
        pairs = [np.outer(*np.eye(d)[[i, j]]) for i in range(d) for j in range(i + 1)]
        units, least = [(x + x.T) / np.linalg.norm(x + x.T) for x in pairs], np.zeros(len(changed))
        both = np.union1d(near, wall.cells)
        least[both] = np.linalg.eigvalsh(conductivity[both])[:, 0]

    def gradient(function: Any, cells: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By a change in these cells, in proportion to ``steps``."""
        slopes = []
        for unit in units:
            ends = []
            for step in (_STEP, -_STEP):
                changed[cells] = conductivity[cells] + np.multiply.outer(step * steps, unit)
                ends.append(function(changed))
            slopes.append((ends[0] - ends[1]) / (2 * _STEP) * unit)
        changed[cells] = conductivity[cells]
        return np.sum(slopes, axis=0)

    for rank, number in enumerate(comm.allgather(len(near))):
        for i in range(number):
            cells = near[i : i + 1] if rank == comm.rank else near[:0]
            slope = gradient(weighted, cells, least[cells])
            result[cells] += np.multiply.outer(1 / least[cells], slope)
    if radial and conductivity.ndim > 1:
        slope = gradient(reshaped, wall.cells, least[wall.cells])
        size = total(comm, wall.fractions * least[wall.cells])
        result[wall.cells] += np.multiply.outer(wall.fractions / size, slope)
    return result


def _own(geometry: Geometry, well: Well) -> WellIndices:
    screen = find_screen(geometry, well.name, well.where, _present_radius(well))
    assert screen is not None
    return WellIndices(geometry, well.name, screen, screened_cells(geometry, screen))
