"""From the markers of a file's elements to those of the mesh's cells and facets."""

import logging
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from firedarcy.io.meshes.elements import Elements, Shape
from firedarcy.mesh.arrays import find_rows
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)


def groups(elements: Elements, *sources: sparse.csr_array) -> list[dict[int, np.ndarray]]:
    """Return the simplices of each marker, for each matrix of the elements that they came from."""
    markers, marked = _marker_matrix(elements)
    return [_members(matrix @ marked, markers) for matrix in sources]


def place_facets(
    facets: np.ndarray,
    marked: dict[int, np.ndarray],
    labels: dict[int, str],
    all_facets: np.ndarray,
    exterior: np.ndarray,
) -> dict[int, np.ndarray]:
    """Keep the marked elements that are facets of cells, and report those inside the domain."""
    found = find_rows(facets, all_facets)
    outside = (found >= 0) & exterior[found]
    kept, inside, loose = {}, [], []
    for marker, rows in marked.items():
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


def report_lower_dimensions(
    elements: Elements, numbers: dict[Shape, np.ndarray], dimension: int
) -> None:
    """Warn of marked elements that are too low in dimension to be facets."""
    low = np.zeros(elements.starts[-1], dtype=bool)
    for shape, rows in numbers.items():
        low[rows] = shape.dimension < dimension - 1
    if any(np.any(markers[low[rows]] > 0) for rows, markers in elements.marks):
        named = [repr(name) for (d, _), name in elements.names.items() if d < dimension - 1]
        logger.warning(
            "Marked %s are left out, and carry no flow of their own%s.",
            "points" if dimension == 2 else "points and lines",
            f": {_listed(named)}" if named else "",
        )


def names(elements: Elements, dimension: int, used: Iterable[int]) -> dict[str, tuple[int, ...]]:
    """Return the markers of each name, among those of one dimension that are in use."""
    markers = defaultdict(list)
    for marker in used:
        if name := elements.names.get((dimension, marker)):
            markers[name].append(marker)
    return {name: tuple(group) for name, group in markers.items()}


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


def _members(matrix: sparse.csr_array, markers: np.ndarray) -> dict[int, np.ndarray]:
    columns = matrix.tocsc()
    members = np.split(columns.indices, columns.indptr[1:-1])
    return {m: rows for m, rows in zip(markers.tolist(), members, strict=False) if len(rows)}


def _listed(items: list[str]) -> str:
    return ", ".join(items[:10]) + (f" and {len(items) - 10} more" if len(items) > 10 else "")
