"""The part of a well's drawdown that the cells at its wall do not resolve.

Around a long well in uniform rock, the pressure is Q φ / (2π K) for a unit of length, where φ is
the logarithm of the distance. The Crouzeix-Raviart problem for φ is solved on the cells nearby, and
a cell's drop is its mean there less φ at the wall. That is Peaceman's ln(r_e / r_w), measured on
the mesh at hand. Coordinates are in the frame of the screen, whose first two run across it.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from firedarcy.mesh import Geometry
from firedarcy.mesh.screens import Screen, cells_near
from firedarcy.mesh.simplices import determinants_and_normals, facet_corners
from firedarcy.support.parallel import largest

REACH = {2: 6, 3: 4}  # cell widths from the wall, beyond which the mesh is taken to resolve φ
SLICES = 12  # Gauss points across a triangle; along each slice the integral is exact


class RadialFlow:
    """φ for a conductivity of this shape, whose block across the well has determinant 1.

    Stretching the plane makes the rock isotropic, and the wall an ellipse. Joukowski's map w takes
    that to a circle, and φ = ln |w| outside it.

    Attributes:
        radius: The radius of that circle.
        stretch: The most by which the stretching changes a length.
    """

    def __init__(self, shape: np.ndarray, radius: float) -> None:
        values, axes = np.linalg.eigh(shape[:2, :2])
        self._to_plane = axes @ (np.array([1, 1j]) / np.sqrt(values))
        major, minor = radius / np.sqrt(values)
        self.shape, self._bore, self._focus = shape, radius, np.sqrt(major**2 - minor**2)
        self.radius, self.stretch = (major + minor) / 2, major / radius

    def plane(self, points: np.ndarray) -> np.ndarray:
        """Points in the stretched plane, as complex numbers."""
        return points[..., :2] @ self._to_plane

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """The stretched distance of points from the wall, along the ray from the axis."""
        rays = np.exp(1j * np.arctan2(points[..., 1], points[..., 0]))
        wall = self._bore * np.stack([rays.real, rays.imag], axis=-1)
        return np.abs(self.plane(points) - self.plane(wall))

    def values(self, points: np.ndarray) -> np.ndarray:
        """φ less its value in the well."""
        return np.log((np.abs(self._mapped(points)) / self.radius).clip(min=1))

    def mean_fluxes(self, facets: np.ndarray) -> np.ndarray:
        """The mean of shape × grad φ over facets with these corners."""
        starts, ends, weights = _slices(facets)
        steps = (ends - starts)[..., :2]
        squares = (steps**2).sum(axis=-1)
        nearest = -(starts[..., :2] * steps).sum(axis=-1) / squares
        misses = ((starts[..., :2] + nearest[..., None] * steps) ** 2).sum(axis=-1)
        half_chord = np.sqrt((self._bore**2 - misses).clip(min=0) / squares)
        change = np.zeros(squares.shape, complex)  # of log w, over the parts outside the bore
        for sign, tip, own in ((-1, starts, 0), (1, ends, 1)):
            at = (nearest + sign * half_chord).clip(0, 1)
            outer = at != own
            wall = (starts + at[..., None] * (ends - starts))[outer]
            change[outer] += sign * np.log(self._mapped(tip[outer]) / self._mapped(wall))
        gradient = (np.outer(change / self.plane(steps) @ weights, self._to_plane)).real
        return gradient @ self.shape[:2]

    def _mapped(self, points: np.ndarray) -> np.ndarray:
        z = self.plane(points) + 0j
        root = np.sqrt(z * z - self._focus**2)
        return (z + np.where((root * z.conj()).real < 0, -root, root)) / 2


def radial_drops(
    geometry: Geometry, screen: Screen, cells: np.ndarray, flow: RadialFlow
) -> np.ndarray:
    """The drop from the mean of each of the wall's cells to the well. Collective."""
    comm, at_wall = geometry.comm, screen.local(geometry.corners(cells))
    reach = REACH[geometry.dimension] * largest(comm, widths(flow, at_wall))
    beyond = 2 * largest(comm, np.ptp(at_wall[..., -1], axis=1))

    near = cells_near(geometry, screen, reach * flow.stretch + beyond)
    corners = screen.local(geometry.corners(near))
    inside = flow.gaps(corners.mean(axis=1)) < reach + widths(flow, corners)
    if screen.length:
        along = corners[..., -1]
        inside &= (along.max(axis=1) > -beyond) & (along.min(axis=1) < screen.length + beyond)
    patch = np.concatenate([cells, np.setdiff1d(near[inside], cells)])

    numbers = geometry.facet_numbers[geometry.cell_facets[patch]]
    parts = comm.allgather((screen.local(geometry.corners(patch)), numbers))
    corners, numbers = map(np.concatenate, zip(*parts, strict=True))
    first = sum(len(part[0]) for part in parts[: comm.rank])
    return _cell_means(corners, numbers, flow, reach)[first : first + len(cells)]


def _cell_means(
    corners: np.ndarray, numbers: np.ndarray, flow: RadialFlow, reach: float
) -> np.ndarray:
    """The discrete φ, which is exact beyond ``reach``, and has the exact flux through any rim."""
    d = corners.shape[2]
    _, firsts, nodes = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
    nodes = nodes.reshape(numbers.shape)
    facets = corners[firsts[:, None] // (d + 1), facet_corners(firsts % (d + 1), d)]
    determinants, normals = determinants_and_normals(corners)
    volumes = np.abs(determinants) / (d * (d - 1))
    blocks = normals @ flow.shape @ normals.transpose(0, 2, 1) / volumes[:, None, None]
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    matrix = coo_array((blocks.ravel(), (rows.ravel(), columns.ravel()))).tocsr()
    rates = np.einsum("cik,cik->ci", normals, flow.mean_fluxes(facets)[nodes])
    load = np.bincount(nodes.ravel(), (rates - rates.mean(axis=1, keepdims=True)).ravel())

    midpoints = facets.mean(axis=1, keepdims=True)
    quadrature = midpoints + (facets - midpoints) / np.sqrt(d + 1)  # exact for quadratics
    values, gaps = flow.values(quadrature).mean(axis=1), flow.gaps(midpoints[:, 0])
    free = gaps < min(reach, gaps.max() / 2)  # a small mesh ends before the reach
    inner = matrix[free][:, free].tocsc()
    inner.setdiag(inner.diagonal() * (1 + 1e-14))  # for a piece that lies wholly within it
    if free.any():
        values[free] += spsolve(inner, (load - matrix @ values)[free])
    return values[nodes].mean(axis=1)


def widths(flow: RadialFlow, corners: np.ndarray) -> np.ndarray:
    """The width of each cell in the stretched plane."""
    stretched = flow.plane(corners)
    return np.abs(stretched[:, :, None] - stretched[:, None]).max(axis=(1, 2))


def _slices(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, ends and weights of lines that fill each facet, and run across the well."""
    if facets.shape[1] == 2:
        return facets[:, :1], facets[:, 1:], np.ones(1)
    opposite = np.linalg.norm((facets[:, [1, 2, 0]] - facets[:, [2, 0, 1]])[..., :2], axis=2)
    order = (opposite.argmax(axis=1)[:, None] + np.arange(3)) % 3
    apex, left, right = np.split(np.take_along_axis(facets, order[..., None], axis=1), 3, axis=1)
    points, weights = np.polynomial.legendre.leggauss(SLICES)
    at = (points[:, None] + 1) / 2
    return apex + at * (left - apex), apex + at * (right - apex), weights * at[:, 0]
