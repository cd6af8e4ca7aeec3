"""From the elements of a file to a checked simplex mesh."""

import logging
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from firedarcy.files.reading import InvalidFileError, check_count
from firedarcy.io import splitting
from firedarcy.io.elements import Elements, Shape
from firedarcy.labels import MeshNames
from firedarcy.meshing.arrays import MeshArrays, determinants, facets_of, find_rows, set_keys

logger = logging.getLogger(__name__)


def simplex_mesh(elements: Elements, *, merge_points: bool = False) -> MeshArrays:
    """Take the elements of the highest dimension as cells, and those one lower as markers."""
    points, corners, numbers = _by_shape(elements)
    dimension = max((shape.dimension for shape in corners), default=0)
    if dimension < 2:
        raise InvalidFileError(
            "it holds no surface or volume elements. Gmsh saves only the elements of physical "
            "groups, once there is one: put the domain in a group too."
        )
    points, corners = _drop_unused(points, corners, dimension, merge_points)
    axes = _axes(points, dimension)
    points = points[:, axes]

    cells, cell_sources = _simplices(points, corners, numbers, dimension, elements.starts[-1])
    facets, facet_sources = _simplices(points, corners, numbers, dimension - 1, elements.starts[-1])
    check_count(len(cells), "cells")
    all_facets, exterior = _check_cells(points, cells)

    markers, marked = _marker_matrix(elements)
    cell_groups = _groups(cell_sources @ marked, markers)
    facet_groups = _groups(facet_sources @ marked, markers)
    labels = {m: repr(elements.names.get((dimension - 1, m), m)) for m in facet_groups}
    facet_groups = _place_facets(facets, facet_groups, labels, all_facets, exterior)
    _report_lower_dimensions(elements, numbers, dimension)

    names = MeshNames(
        _names(elements, dimension - 1, facet_groups), _names(elements, dimension, cell_groups)
    )
    data = {name: _cell_rows(rows, cell_sources, axes) for name, rows in elements.data.items()}
    data = {name: rows for name, rows in data.items() if not np.isnan(rows).all()}
    return MeshArrays(points, cells, facet_groups, cell_groups, names, data)


def _by_shape(
    elements: Elements,
) -> tuple[np.ndarray, dict[Shape, np.ndarray], dict[Shape, np.ndarray]]:
    """Return the points, and for each shape its elements' corners and numbers."""
    points = np.asarray(elements.points, dtype=float)
    corners, numbers, curved = defaultdict(list), defaultdict(list), False
    for block, start in zip(elements.blocks, elements.starts, strict=False):
        if len(block.nodes):
            corners[block.shape].append(block.nodes[:, : block.shape.corners].astype(np.int64))
            numbers[block.shape].append(start + np.arange(len(block.nodes)))
            curved |= block.nodes.shape[1] > block.shape.corners
    joined = {shape: np.concatenate(parts) for shape, parts in corners.items()}
    for shape, nodes in joined.items():
        if nodes.shape[1] != shape.corners or nodes.min() < 0 or nodes.max() >= len(points):
            raise InvalidFileError(f"some of its {shape.plural} use nodes that it does not hold.")
    if curved:
        logger.warning("Elements of second or higher order are made straight: only corners count.")
    return points, joined, {shape: np.concatenate(parts) for shape, parts in numbers.items()}


def _drop_unused(
    points: np.ndarray, corners: dict[Shape, np.ndarray], dimension: int, merge: bool
) -> tuple[np.ndarray, dict[Shape, np.ndarray]]:
    """Move the points that no cell uses onto one that is used, so that they affect nothing."""
    used = np.zeros(len(points), dtype=bool)
    for shape, nodes in corners.items():
        used[nodes] |= shape.dimension == dimension
    if not np.isfinite(points[used]).all():
        raise InvalidFileError("some of its coordinates are not finite numbers.")
    if merge:
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        same = np.arange(len(points))
        _, first, inverse = np.unique(
            splitting.rounded(points[finite]), axis=0, return_index=True, return_inverse=True
        )
        same[finite] = finite[first[inverse.ravel()]]
        corners = {shape: same[nodes] for shape, nodes in corners.items()}
        return _drop_unused(points, corners, dimension, merge=False)
    return np.where(used[:, None], points, points[used.argmax()]), corners


def _axes(points: np.ndarray, dimension: int) -> list[int]:
    """Return the coordinate axes that the mesh spans."""
    if points.shape[1] < dimension:
        raise InvalidFileError(f"it has {dimension}D elements but {points.shape[1]}D points.")
    if points.shape[1] == dimension:
        return list(range(dimension))
    extents = np.ptp(points, axis=0)
    flat = 2 - int(extents[::-1].argmin())
    if extents[flat] > 1e-6 * np.median(extents):
        raise InvalidFileError(
            "it is a surface in space, and not in a plane of constant x, y or z. Rotate a section "
            "into such a plane; for a solid, save the volume elements too."
        )
    axes = [axis for axis in range(3) if axis != flat]
    if flat != 2:
        first, second = ("xyz"[axis] for axis in axes)
        logger.warning(
            "The mesh lies in the %s-%s plane: its two coordinates are the file's %s and %s.",
            *(first, second) * 2,
        )
    return axes


def _simplices(
    points: np.ndarray,
    corners: dict[Shape, np.ndarray],
    numbers: dict[Shape, np.ndarray],
    dimension: int,
    count: int,
) -> tuple[np.ndarray, sparse.csr_array]:
    """Split the elements of one dimension, and keep one of each simplex that is listed twice.

    Returns:
        The simplices in the file's order, and a matrix of the elements that each came from.
    """
    pieces, parents = [np.empty((0, dimension + 1), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for shape, nodes in corners.items():
        if shape.dimension != dimension:
            continue
        if shape.corners == dimension + 1:
            split, rows = nodes, np.arange(len(nodes))
        elif dimension == 3:
            split, rows = splitting.split_solids(shape, nodes, splitting.rank_points(points))
        elif points.shape[1] == 2:
            split, rows = splitting.split_plane_cells(nodes, points)
        else:
            ranks = splitting.rank_points(points)
            split, rows = splitting.proper(splitting.split_face(nodes, ranks))
        if shape.corners > dimension + 1 and dimension == points.shape[1]:
            simplices = "triangles" if dimension == 2 else "tetrahedra"
            logger.warning(
                "%d %s are split into %d %s.", len(nodes), shape.plural, len(split), simplices
            )
        pieces.append(split)
        parents.append(numbers[shape][rows])

    order = np.argsort(np.concatenate(parents), kind="stable")
    split, parent = np.concatenate(pieces)[order], np.concatenate(parents)[order]
    _, first, inverse = np.unique(set_keys(split), return_index=True, return_inverse=True)
    row = np.argsort(np.argsort(first))[inverse]
    sources = sparse.csr_array((np.ones(len(row)), (row, parent)), shape=(len(first), count))
    return split[np.sort(first)], sources


def _check_cells(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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

    exterior = facets[counts == 1]
    _, first, copies = np.unique(
        splitting.rounded(points[exterior].mean(axis=1)),
        axis=0,
        return_index=True,
        return_counts=True,
    )
    if np.any(copies > 1):
        logger.warning(
            "Cells touch without sharing nodes at facets%s. No flow crosses there; "
            "read_mesh(path, merge_points=True) joins them.",
            _where(points, exterior[first[copies > 1]]),
        )
    return facets, counts == 1


def _where(points: np.ndarray, simplices: np.ndarray) -> str:
    if len(simplices) == 0:
        return ""
    place = ", ".join(f"{x:.8g}" for x in points[simplices[0]].mean(axis=0))
    return f" ({len(simplices)} in all, the first at ({place}))"


def _marker_matrix(elements: Elements) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the distinct markers, and a matrix of those that each element carries."""
    none = np.empty(0, dtype=np.int64)
    members = np.concatenate([none, *(rows for rows, _ in elements.marks)])
    markers = np.concatenate([none, *(markers for _, markers in elements.marks)])
    if markers.max(initial=0) >= 2**31:
        raise InvalidFileError(f"its marker {markers.max():.0f} does not fit in 32 bits.")
    valid = markers >= 0
    if not valid.all():
        logger.warning("%d elements have a negative marker, and stay unmarked.", (~valid).sum())
    distinct, columns = np.unique(markers[valid].astype(np.int64), return_inverse=True)
    entries = (np.ones(len(columns)), (members[valid], columns))
    return distinct, sparse.csr_array(entries, shape=(elements.starts[-1], len(distinct)))


def _groups(matrix: sparse.csr_array, markers: np.ndarray) -> dict[int, np.ndarray]:
    columns = matrix.tocsc()
    members = np.split(columns.indices, columns.indptr[1:-1])
    return {m: rows for m, rows in zip(markers.tolist(), members, strict=False) if len(rows)}


def _place_facets(
    facets: np.ndarray,
    groups: dict[int, np.ndarray],
    labels: dict[int, str],
    all_facets: np.ndarray,
    exterior: np.ndarray,
) -> dict[int, np.ndarray]:
    """Keep the marked elements that are facets of cells, and report those inside the domain."""
    found = find_rows(facets, all_facets)
    outside = (found >= 0) & exterior[found]
    kept, inside, loose = {}, [], []
    for marker, rows in groups.items():
        # Mesh generators give 0 to whatever has no tag, such as the seams of a geometry.
        keep = outside[rows] if marker == 0 else found[rows] >= 0
        if keep.any():
            kept[marker] = facets[rows[keep]]
        if count := np.sum(keep & ~outside[rows]):
            inside.append(f"{labels[marker]} ({count})")
        if count := np.sum(found[rows] < 0):
            loose.append(f"{labels[marker]} ({count})")
    if inside:
        logger.warning(
            "Marked facets lie inside the domain: %s. They are not boundary, and as fractures or "
            "interfaces they carry no flow of their own.",
            _listed(inside),
        )
    if loose:
        logger.warning(
            "Elements that are no facet of any cell are left out, and carry no flow of their "
            "own: %s.",
            _listed(loose),
        )
    return kept


def _report_lower_dimensions(
    elements: Elements, numbers: dict[Shape, np.ndarray], dimension: int
) -> None:
    low = np.zeros(elements.starts[-1], dtype=bool)
    for shape, rows in numbers.items():
        low[rows] = shape.dimension < dimension - 1
    if any(np.any(markers[low[rows]] > 0) for rows, markers in elements.marks):
        names = [repr(name) for (d, _), name in elements.names.items() if d < dimension - 1]
        logger.warning(
            "Marked %s are left out, and carry no flow of their own%s.",
            "points" if dimension == 2 else "points and lines",
            f": {_listed(names)}" if names else "",
        )


def _listed(items: list[str]) -> str:
    return ", ".join(items[:10]) + (f" and {len(items) - 10} more" if len(items) > 10 else "")


def _names(elements: Elements, dimension: int, used: Iterable[int]) -> dict[str, tuple[int, ...]]:
    markers = defaultdict(list)
    for marker in used:
        if name := elements.names.get((dimension, marker)):
            markers[name].append(marker)
    return {name: tuple(group) for name, group in markers.items()}


def _cell_rows(values: np.ndarray, sources: sparse.csr_array, axes: list[int]) -> np.ndarray:
    """Give each cell its element's value, and cut vectors and tensors down to the mesh's axes."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    # Of the copies of an element, any one that has a value will do.
    cells, parents = sources.nonzero()
    given = ~np.isnan(values[parents]).all(axis=1)
    rows = np.full((sources.shape[0], values.shape[1]), np.nan)
    rows[cells[given]] = values[parents[given]]
    if rows.shape[1] == 1:
        return rows[:, 0]
    if rows.shape[1] == 3:
        return rows[:, axes]
    if rows.shape[1] == 9:
        return rows.reshape(-1, 3, 3)[:, axes][:, :, axes]
    return rows.reshape(-1, 2, 2) if rows.shape[1] == 4 and len(axes) == 2 else rows
