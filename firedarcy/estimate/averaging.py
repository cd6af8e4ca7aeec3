"""From the Crouzeix-Raviart pressure to a continuous one.

Any continuous pressure between the floor and the ceiling gives a valid bound. The rest of this
module only makes the bound sharper.
"""

import numpy as np
from scipy.sparse import csr_array

from firedarcy.estimate.vertices import Vertices
from firedarcy.mesh.simplices import midpoints_to_corners, times
from firedarcy.model import ProblemData
from firedarcy.support.errors import InvalidProblemError

# More sweeps lower the gap a little further, but spread the error of a singular corner over its
# neighbours, and so lead to worse meshes.
SWEEPS = 3


def require_averaging(averaging: str) -> None:
    """Refuse an unknown way of averaging."""
    if averaging not in ("plain", "relaxed"):
        raise InvalidProblemError(f'averaging must be "relaxed" or "plain", not {averaging!r}.')


def pressure_limits(
    data: ProblemData, vertices: Vertices, slack: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest pressure at each vertex that drives no infinite flux."""
    law, limits = data.law, []
    for sign, bound in ((1, law.lower), (-1, law.upper)):
        rigid = np.isinf(bound) & (law.resistance == 0)
        values = (sign * data.corner_pressure.T - slack).T
        limits.append(sign * vertices.largest(vertices.of_boundary[rigid], values[rigid]))
    return limits[0], limits[1]


def conforming_pressure(
    data: ProblemData,
    vertices: Vertices,
    pressures: np.ndarray,
    velocity: np.ndarray,
    flux: np.ndarray,
    averaging: str,
) -> np.ndarray:
    """Vertex values, from midpoint pressures, mean velocities and boundary fluxes."""
    floor, ceiling = pressure_limits(data, vertices)
    crossed = floor > ceiling
    floor[crossed] = ceiling[crossed] = (floor[crossed] + ceiling[crossed]) / 2

    corners = midpoints_to_corners(pressures)
    plain = averaging == "plain"
    weights = np.ones_like(corners) if plain else data.geometry.conductances(data.conductivity)
    average = _average(vertices, vertices.of_cells, corners, weights).clip(floor, ceiling)
    if plain:
        return average
    change = _relax(data, vertices, average, velocity, flux, (floor - average, ceiling - average))
    # A very wide bound would magnify even the rounding by which the sum misses p_ext.
    loose = ~data.law.fixed
    outside = vertices.largest(vertices.of_boundary[loose], data.corner_pressure[loose])
    near = np.abs(average + change - outside) <= 1e-15 * (np.abs(average) + np.abs(change))
    return np.where(near, outside, average + change).clip(floor, ceiling)


def vertex_velocity(data: ProblemData, corners: np.ndarray) -> np.ndarray:
    """-K (grad q - b) in each cell, from the values of q at the cell's vertices."""
    return data.darcy_velocity((corners[:, :1] - corners) / data.geometry.dimension)


def _average(
    vertices: Vertices, where: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    sums = vertices.sum(where, weights)
    return vertices.sum(where, weights * values) / np.where(sums > 0, sums, 1)


def _relax(
    data: ProblemData,
    vertices: Vertices,
    start: np.ndarray,
    velocity: np.ndarray,
    flux: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """A change of the vertex values that lowers the gap: accelerated proximal Jacobi sweeps.

    The boundary term is lumped at the vertices, where the facets that meet act as one.
    """
    geometry, law, cells = data.geometry, data.law, vertices.of_cells
    d, normals = geometry.dimension, geometry.normals
    stiffness = np.einsum("cik,cjk->cij", normals, times(data.conductivity, normals), order="C")
    stiffness /= d * d * geometry.volumes[:, None, None]
    # The absolute row sums bound the matrix from above, which keeps the sweeps stable.
    diagonal = vertices.sum(cells, np.abs(stiffness).sum(axis=2))
    diagonal[diagonal == 0] = 1
    rows = np.repeat(cells.astype(np.int32), d + 1, axis=1).ravel()
    columns = np.tile(cells.astype(np.int32), d + 1).ravel()
    matrix = csr_array((stiffness.ravel(), (rows, columns)), shape=(vertices.size,) * 2)
    misfit = velocity - vertex_velocity(data, start[cells])
    force = vertices.sum(cells, np.einsum("cik,ck->ci", normals, misfit) / d)

    loose = ~law.fixed
    corners, share = vertices.of_boundary[loose], geometry.boundary.areas[loose, None] / d
    resistance, flux = law.resistance[loose, None], flux[loose, None]
    inward = vertices.sum(corners, share * (law.lower[loose, None] - flux))
    outward = vertices.sum(corners, share * (law.upper[loose, None] - flux))
    conductance = 1 / (resistance / share + 1e-9 / diagonal[corners])
    balance = data.corner_pressure[loose] - start[corners] + resistance * flux
    balance = _average(vertices, corners, balance, conductance)
    conductance = vertices.sum(corners, conductance)
    series = conductance * diagonal / (conductance + diagonal)
    # Without resistance the pressure must land on the outside pressure to the last digit.
    rigid = vertices.sum(corners, (resistance == 0).astype(float)) > 0

    change = guess = np.zeros(vertices.size)
    edge = np.flatnonzero(conductance > 0)
    balance, series, rigid, inward, outward, floor, ceiling = (
        values[edge] for values in (balance, series, rigid, inward, outward, *limits)
    )
    for sweep in range(SWEEPS):
        moved = guess + (force - vertices.add_up(matrix @ guess)) / diagonal
        wanted = (moved[edge] - balance) * series
        rate = wanted.clip(inward, outward)
        held = np.where(rigid & (rate == wanted), balance, moved[edge] - rate / diagonal[edge])
        moved[edge] = held.clip(floor, ceiling)
        change, guess = moved, moved + sweep / (sweep + 3) * (moved - change)
    return change
