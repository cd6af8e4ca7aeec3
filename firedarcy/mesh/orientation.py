"""The positive direction across an interface, whatever the numbering and the ranks."""

import firedrake as fd
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedarcy.mesh.arrays import facets_of, set_keys
from firedarcy.mesh.build import source_data
from firedarcy.mesh.geometry import geometry_of, place
from firedarcy.mesh.names import Key, interior_mask, key_name, names_of
from firedarcy.mesh.simplices import facet_corners
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, join_rows, on_root, split_rows

# The share of a patch's area below which a component of its summed normal counts as zero. It is
# above the rounding of map coordinates, and below any tilt that is drawn on purpose.
_NEGLIGIBLE = 1e-6
# Patches face along one axis if they do so this many times more than along any other, and a patch
# follows that axis if the cosine between them is above the inverse of this.
_ALIGNED = 3


def interface_sides(mesh: fd.MeshGeometry, key: Key) -> np.ndarray:
    """For each facet of each owned cell: +1 if the positive direction leaves the cell through it,
    -1 if it enters, and 0 off the interface. Collective.

    Each connected patch of the interface, up to its junctions, points the way in which its summed
    area normal has a positive x component, or y if that is negligible, or else z, and outward if
    all are negligible, as they are when it is closed. Patches that face roughly along one axis, as
    the parts of a fault do, all point to one end of it, which the same rule chooses.
    """
    geometry, comm = geometry_of(mesh), mesh.comm
    mask = interior_mask(mesh, key)
    if (rank := source_data(mesh).get(names_of(mesh).rising.get(key_name(key), ""))) is not None:
        rise = geometry.across(np.broadcast_to(rank[:, None], mask.shape)) - rank[:, None]
        if not anywhere(comm, mask & (rise == 0)):
            return (np.sign(rise) * mask).astype(np.int8)
    cells, slots = np.nonzero(mask)
    own = cells[:, None], facet_corners(slots, geometry.dimension)
    space = fd.FunctionSpace(mesh, "CG", 1)
    vertices = space.dof_dset.lgmap.indices[space.cell_node_list[own]]
    order = np.argsort(vertices, axis=1)
    vertices = np.take_along_axis(vertices, order, axis=1)
    corners = np.take_along_axis(geometry.corners()[own], order[:, :, None], axis=1)
    outward = np.einsum("fk,fk->f", _normals(corners), geometry.normals[cells, slots])

    vertices, corners = join_rows(comm, vertices), join_rows(comm, corners)
    signs = on_root(comm, lambda: _signs(vertices, corners, key))
    sides = np.zeros(geometry.cell_facets.shape, np.int8)
    sides[cells, slots] = np.sign(outward) * split_rows(comm, signs, len(cells))
    return sides


def _normals(corners: np.ndarray) -> np.ndarray:
    """The normal that the order of each facet's vertices gives it, in proportion to its area."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1])


def _signs(vertices: np.ndarray, corners: np.ndarray, key: Key) -> np.ndarray:
    """+1 where a facet's ascending vertices give the positive direction, else -1.

    Each facet comes twice, once from each of its cells.
    """
    _, first, facet = np.unique(set_keys(vertices), return_index=True, return_inverse=True)
    origin = corners[0, 0]
    corners = corners[first] - origin
    count, faces = _faces(vertices[first])
    normals, midpoints = _normals(corners), corners.mean(axis=1)
    areas = np.linalg.norm(normals, axis=1)

    def sums(values: np.ndarray, back: int) -> np.ndarray:
        """The sum over the face that each facet's front is part of."""
        return np.bincount(faces.ravel(), np.outer([1, back], values).ravel(), count)[faces[0]]

    area = sums(areas, 1)
    offsets = midpoints - np.column_stack([sums(areas * x, 1) / area for x in midpoints.T])
    reach = sums(areas * np.linalg.norm(offsets, axis=1), 1)
    tests = [(sums(component, -1), area) for component in normals.T]
    tests.append((sums(np.einsum("fk,fk->f", offsets, normals), -1), reach))
    summed = np.column_stack([value for value, _ in tests[:-1]])
    tests.insert(0, (_along_common_axis(summed, areas / area), area))
    signs = np.zeros(len(first))
    for value, scale in reversed(tests):
        signs = np.where(np.abs(value) > _NEGLIGIBLE * scale, np.sign(value), signs)
    if not signs.all():
        middle = midpoints[np.argmin(np.abs(signs))] + origin
        raise InvalidProblemError(
            f"The interface {key!r} has no positive side at {place(middle)}: it is twisted, or "
            "faces every way alike. Give its parts names of their own."
        )
    return signs[facet]


def _along_common_axis(summed: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The component of each facet's patch along the axis that the patches face; 0 if it has none.

    Args:
        summed, shares: The summed normal of each facet's patch, and the facet's share of its area.
    """
    sizes = np.linalg.norm(summed, axis=1)
    weights = np.divide(shares, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    spread, axes = np.linalg.eigh((summed.T * weights) @ summed)
    axis = axes[:, -1]
    along = summed @ axis * np.sign(axis[np.argmax(np.abs(axis) > _NEGLIGIBLE)])
    return along * (spread[-1] > _ALIGNED * spread[-2]) * (_ALIGNED * np.abs(along) > sizes)


def _faces(vertices: np.ndarray) -> tuple[int, np.ndarray]:
    """Number the two faces of each patch, and give those of each facet's front and back."""
    n, d = vertices.shape
    # A ridge is a vertex in 2D and an edge in 3D. One that three facets share is a junction.
    ridges = set_keys(facets_of(vertices).reshape(-1, d - 1))
    order = np.argsort(ridges)
    _, starts, counts = np.unique(ridges[order], return_index=True, return_counts=True)
    (a, i), (b, j) = (np.divmod(order[starts[counts == 2] + k], d) for k in (0, 1))
    # Two fronts continue each other if they run along their ridge in opposite senses.
    flipped = (i + j) % 2 == 0
    links = np.concatenate([a, a + n]), np.concatenate([b + n * flipped, b + n * ~flipped])
    graph = coo_array((np.ones(2 * len(a)), links), shape=(2 * n, 2 * n))
    count, faces = connected_components(graph, directed=False)
    return count, faces.reshape(2, n)
