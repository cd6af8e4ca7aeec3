"""Whether simplices make a mesh: each has a volume, and they meet facet to facet."""

import logging

import numpy as np
from scipy import sparse

from firedarcy.io.meshes import overlaps, splitting
from firedarcy.mesh import place
from firedarcy.mesh.arrays import determinants, facets_of, search_tree, set_keys
from firedarcy.mesh.simplices import barycentric, determinants_and_normals
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)

_TOUCHING = 1e-4  # the widest gap that counts as none, as a share of the cell's height
#: Sides that follow one curve with different nodes overlap by less than this share of a cell.
_SLIVER = 0.1
_NEAREST = 4  # facets
#: Facets at a vertex that more than this many share are not paired, which would fill the memory.
_CROWD = 32
#: So many facets are tried first: in a heap of cells, to try all pairs takes quadratic time.
_SAMPLE = 100


def check_cells(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Refuse flat or overlapping cells. Return each facet once, and whether it is exterior."""
    cells = np.sort(cells, axis=1)
    size = cells.shape[1]
    volumes = determinants(points, cells)
    lengths = np.linalg.norm(points[cells[:, 1:]] - points[cells[:, :1]], axis=2)
    flat = np.abs(volumes) <= 2e-14 * lengths.max(axis=1, initial=0) ** (size - 1)
    if flat.any() or len(cells) == 0:
        measure = "area" if size == 3 else "volume"
        raise InvalidFileError(f"it has cells of zero {measure}{_where(points, cells[flat])}.")

    facets = facets_of(cells).reshape(-1, size - 1)
    _, first, inverse, counts = np.unique(
        set_keys(facets), return_index=True, return_inverse=True, return_counts=True
    )
    # With sorted vertices this is the side of the facet on which the cell lies.
    sides = np.sign(volumes)[:, None] * (-1) ** np.arange(size)
    overlap = (counts > 2) | (np.abs(np.bincount(inverse, sides.ravel())) > 1)
    facets = facets[first]
    if overlap.any():
        raise InvalidFileError(
            f"its cells overlap or are inside out at facets{_where(points, facets[overlap])}."
        )

    exterior = counts == 1
    _check_boundary(points, facets[exterior], cells.ravel()[first[exterior]])
    return facets, exterior


def _check_boundary(points: np.ndarray, facets: np.ndarray, apexes: np.ndarray) -> None:
    """Refuse bodies that overlap, and warn of slits, given the last vertex of each facet's cell."""
    vertices, inverse = np.unique(facets, return_inverse=True)
    places = np.unique(splitting.rounded(points[vertices]), axis=0, return_inverse=True)[1]
    sites = places.ravel()[inverse].reshape(facets.shape)
    _, first, inverse, copies = np.unique(
        set_keys(sites), return_index=True, return_inverse=True, return_counts=True
    )
    corners = points[np.column_stack([facets, apexes])]
    normals = determinants_and_normals(corners)[1][:, -1]
    # The two sides of a closed slit cancel, and hide no overlap.
    alike = np.einsum("fk,fk->f", normals, normals[first[inverse]]) > 0
    single = (copies != 2)[inverse] | (np.bincount(inverse, alike) != 1)[inverse]
    _check_overlaps(points, facets[single], corners[single], sites[single])

    if np.any(copies > 1):
        logger.warning(
            "Cells touch without sharing nodes at facets%s. No flow crosses there; "
            "read_mesh(path, merge_points=True) joins them.",
            _where(points, facets[first[copies > 1]]),
        )
    if len(covered := _covered(corners[single], normals[single], sites[single])):
        logger.warning(
            "Cells touch without sharing facets%s, as at hanging nodes. They count as boundary, "
            "so no flow crosses there. Unless that is meant, make the mesh conforming.",
            _where(points, facets[single][covered]),
        )


def _check_overlaps(
    points: np.ndarray, facets: np.ndarray, corners: np.ndarray, sites: np.ndarray
) -> None:
    rows = np.arange(len(facets))
    depths = _cover_depths(corners, rows[:: len(rows) // _SAMPLE + 1])
    if not np.any(depths >= _SLIVER):
        depths = np.maximum(_cover_depths(corners, rows), overlaps.crossing_depths(corners, sites))
    if np.any(depths >= _SLIVER):
        example = place(points[facets[depths.argmax()]].mean(axis=0))
        raise InvalidFileError(
            f"its bodies overlap, for example at {example}. Cut one out of the other before "
            "meshing, as Gmsh's BooleanFragments and Netgen's Glue do."
        )
    if np.any(depths >= _TOUCHING):
        logger.warning(
            "Cells overlap by less than a tenth of their size, at facets%s. Those count as "
            "boundary, so no flow crosses there. Unless that is meant, make the mesh conforming.",
            _where(points, facets[depths >= _TOUCHING]),
        )


def _cover_depths(corners: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """How deep another cell is found inside each of the suspected facets, or 0."""
    depths = np.zeros(len(corners))
    for depth in (_TOUCHING, _SLIVER):
        if len(suspects := overlaps.covered_twice(corners, suspects, depth)) == 0:
            break
        depths[suspects] = depth
    return depths


def _covered(corners: np.ndarray, normals: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The facets that hold the midpoint of another, which is near or has a vertex in common."""
    count, d = facets.shape
    rows, midpoints = np.arange(count), corners[:, :d].mean(axis=1)
    incidence = sparse.csr_array((np.ones(facets.size), (rows.repeat(d), facets.ravel())))
    incidence = incidence[:, np.flatnonzero(np.bincount(facets.ravel()) <= _CROWD)]
    nearest = search_tree(midpoints).query(midpoints, k=min(_NEAREST, count))[1]
    touching = (incidence @ incidence.T).nonzero()
    own = np.concatenate([touching[0], rows.repeat(nearest.shape[1])])
    other = np.concatenate([touching[1], nearest.ravel()])

    facing = np.einsum("fk,fk->f", normals[own], normals[other]) < 0
    own, other = own[facing], other[facing]
    weights = barycentric(corners[own], midpoints[other, None])[:, 0]
    on_plane = weights[:, d] < _TOUCHING
    return np.unique(own[on_plane & (weights > -_TOUCHING).all(axis=1)])


def _where(points: np.ndarray, simplices: np.ndarray) -> str:
    if len(simplices) == 0:
        return ""
    return f" ({len(simplices)} in all, the first at {place(points[simplices[0]].mean(axis=0))})"
