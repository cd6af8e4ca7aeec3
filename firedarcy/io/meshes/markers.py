"""From the markers of a file's elements to those of the mesh's cells and facets."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable

import numpy as np
from scipy import sparse

from firedarcy.io.meshes.elements import Elements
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
    names: dict[int, str],
    all_facets: np.ndarray,
    exterior: np.ndarray,
    *,
    seams: bool,
) -> dict[int, np.ndarray]:
    """Keep the marked elements that are facets of cells, and report those inside the domain.

    With ``seams``, elements of marker 0 come from a mesher, and those inside need no notice.
    """
    found = find_rows(facets, all_facets)
    outside = (found >= 0) & exterior[found]
    kept, inside, loose = {}, [], []
    unlisted, dropped = found < 0, (found >= 0) & ~outside
    # FEniCS lists every facet, with 0 for those that have no tag.
    every = dropped.sum() == np.sum(~exterior)
    for marker, rows in marked.items():
        label, unlisted[rows] = repr(names.get(marker) or marker), False
        # Mesh generators give 0 to whatever has no tag, such as the seams of a geometry.
        keep = outside[rows] if marker == 0 and not names.get(0) else found[rows] >= 0
        dropped[rows[keep | seams]] = False
        if keep.any():
            kept[marker] = facets[rows[keep]]
        if count := np.sum(keep & ~outside[rows]):
            inside.append(f"{label} ({count})")
        if count := np.sum(found[rows] < 0):
            loose.append(f"{label} ({count})")
    if unlisted.any():
        loose.append(f"unmarked ({unlisted.sum()})")
    if inside:
        logger.warning(
            "Marked facets lie inside the domain: %s. They are not boundary: each is a key for "
            "interfaces= or exchange=. Without a law there, water crosses them freely. None flows "
            "along them, as it would in a fracture.",
            listed(inside),
        )
    if dropped.any() and not every:
        logger.warning(
            "%d facets inside the domain have marker 0 or none. They are left out, and carry no "
            "flow of their own. To put a law on them, choose them with name_interface.",
            dropped.sum(),
        )
    if loose:
        logger.warning(
            "Elements that are no facet of any cell are left out, and carry no flow of their "
            "own: %s.",
            listed(loose),
        )
    return kept


def named_points(elements: Elements, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the place of each name that stands for a single point, such as a well."""
    if not any(name for (d, _), name in elements.names.items() if d == 0):
        return {}
    node_of = np.full(elements.starts[-1], -1)
    for block, start in zip(elements.blocks, elements.starts, strict=False):
        if block.shape.dimension == 0:
            node_of[start : start + len(block.nodes)] = block.nodes[:, 0]
    nodes = defaultdict(set)
    for rows, markers in elements.marks:
        chosen = node_of[rows] >= 0
        for node, marker in zip(node_of[rows[chosen]], markers[chosen], strict=True):
            nodes[elements.names.get((0, marker))].add(node)
    return {name: points[min(own)] for name, own in nodes.items() if name and len(own) == 1}


def report_lower_dimensions(elements: Elements, dimension: int, kept: Container[str]) -> None:
    """Warn of elements that are too low in dimension to be facets, but for the kept points."""
    low = elements.dimensions < dimension - 1
    # Gmsh gives 0 to the corners and edges of a geometry, but in a marker array 0 is a material.
    seams = np.zeros(len(low), dtype=bool)
    for rows, markers in [] if elements.marker_arrays else elements.marks:
        seams[rows[markers == 0]] = True
    lost = {key: name for key, name in elements.names.items() if key[0] < dimension - 1 and name}
    places = [marker for (d, marker), name in lost.items() if d == 0 and name in kept]
    points = elements.dimensions == 0
    for rows, markers in elements.marks if places else []:
        seams[rows[points[rows] & np.isin(markers, places)]] = True
    if count := np.sum(low & ~seams):
        named = [repr(name) for (d, _), name in lost.items() if d or name not in kept]
        logger.warning(
            "%d %s are left out, and carry no flow of their own%s.",
            count,
            "points" if dimension == 2 else "points and lines",
            f": {listed(named)}" if named else "",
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


def listed(items: list[str]) -> str:
    """Join the first ten items for a notice."""
    return ", ".join(items[:10]) + (f" and {len(items) - 10} more" if len(items) > 10 else "")
