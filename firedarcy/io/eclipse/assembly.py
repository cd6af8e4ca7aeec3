"""Putting a deck's tetrahedra, its rock and the names of its facets together, on one rank."""

import logging
from dataclasses import dataclass

import numpy as np

from firedarcy.io.eclipse import rock, sizes
from firedarcy.io.eclipse.columns import Columns, read_columns, spans
from firedarcy.io.eclipse.connections import connect, half_resistances
from firedarcy.io.eclipse.deck import Deck
from firedarcy.io.eclipse.pillars import AXES, BACK, BOTTOM, FRONT, LEFT, RIGHT, TOP, cell_name
from firedarcy.io.eclipse.tetrahedra import Tetrahedra, fill_solids
from firedarcy.mesh.arrays import MeshArrays, determinants, split_by
from firedarcy.mesh.names import MeshNames
from firedarcy.support.reading import InvalidFileError, check_count

logger = logging.getLogger(__name__)

#: The names of the boundaries, whose markers count from 1, and the sides that the first six are.
_BOUNDARIES = ("left", "right", "front", "back", "bottom", "top", "inactive")
_MARKERS = np.argsort([LEFT, RIGHT, FRONT, BACK, BOTTOM, TOP]) + 1
_INACTIVE = 7
#: The interfaces that FAULTS does not name: where columns are offset, and other faces that resist.
_UNNAMED = ("unnamed faults", "I faces", "J faces", "K faces")
#: A bridge adds at most this share to the resistance between the two cells that it joins.
_BRIDGE_RESISTANCE = 1e-4


@dataclass(frozen=True)
class Assembly:
    """A deck as arrays.

    Attributes:
        arrays: The mesh, whose cell arrays include the permeability and the porosity.
        interfaces: The names of its interfaces.
        facets, resistances: The vertices of the facets that resist, and by how much.
    """

    arrays: MeshArrays
    interfaces: tuple[str, ...]
    facets: np.ndarray
    resistances: np.ndarray


def assemble(deck: Deck, drop_impermeable: bool) -> Assembly:
    """Mesh a deck."""
    values = rock.principal_values(deck)
    columns = read_columns(deck, (values > 0).any(axis=1) | (not drop_impermeable))
    _check_size(6 * len(columns.index))
    owners, depths = columns.solids()
    mesh = fill_solids(columns.grid, columns.index[owners], depths)
    _check_size(len(mesh.cells))

    values = values[columns.rows]
    lacking = ~(values > 0)
    positive = np.where(lacking, np.where(lacking.all(axis=1), 1, values.max(1))[:, None], values)
    _report_impermeable(columns, lacking.any(axis=1), drop_impermeable)
    closed = lacking & drop_impermeable

    # The cell on each side of each facet, and whether it is a bridge that has the facet.
    solids = mesh.solids[mesh.holders]
    cells, bridged = owners[solids], solids >= len(columns.index)
    outer = mesh.holders[:, 1] < 0
    inner = ~outer & (cells[:, 0] != cells[:, 1])
    links = connect(deck, columns, positive, closed, cells[inner], mesh.sides[inner])
    flank = (bridged & (mesh.sides < TOP))[inner].any(axis=1)
    resistances = np.where(flank, np.inf, links.resistances)

    markers = np.zeros(len(mesh.facets), dtype=int)
    markers[outer] = _boundaries(deck, columns, mesh, cells[outer, 0], outer)
    markers[outer & (bridged[:, 0] | closed[cells[:, 0], AXES[mesh.sides[:, 0]]])] = _INACTIVE
    markers[inner] = np.select(
        [links.faults >= 0, columns.offset(cells[inner], mesh.sides[inner]), resistances > 0],
        [
            _INACTIVE + len(_UNNAMED) + 1 + links.faults,
            _INACTIVE + 1,
            _INACTIVE + 2 + AXES[mesh.sides[inner, 0]],
        ],
    )
    groups = split_by(markers[markers > 0], mesh.facets[markers > 0])
    taken = (*_BOUNDARIES, *_UNNAMED, "on_boundary")
    names = (*_BOUNDARIES, *_UNNAMED, *(f"fault {n}" if n in taken else n for n in links.names))

    resisting = resistances > 0
    barriers = tuple(names[marker - 1] for marker in np.unique(markers[inner][resisting]))
    if barriers:
        logger.warning(
            "The deck's barriers, as from MULTX, MULTY, MULTZ or MULTFLT, act only if the problem "
            "is given interfaces=reservoir.interfaces."
        )

    values = np.where(closed, positive, values) * links.gains
    data = _cell_data(deck, columns, mesh, owners, values, positive)
    if "PERMX" not in deck:
        if np.any(np.isfinite(resistances[resisting])) or np.any(links.gains > 1):
            raise InvalidFileError("it has transmissibility multipliers, but no PERMX.")
        del data["permeability"]
    arrays = MeshArrays(
        mesh.points,
        mesh.cells,
        groups,
        split_by(data["K"].astype(int), np.arange(len(mesh.cells))),
        MeshNames(
            {names[marker - 1]: (marker,) for marker in groups},
            barriers=barriers,
            rising={name: name[0] for name in _UNNAMED[1:]},
        ),
        data,
    )
    interfaces = tuple(names[marker - 1] for marker in groups if marker > _INACTIVE)
    return Assembly(arrays, interfaces, mesh.facets[inner][resisting], resistances[resisting])


def _check_size(count: int) -> None:
    check_count(count, "tetrahedra")
    sizes.check_memory(sizes.BYTES_PER_TETRAHEDRON * count, f"its {count:,} tetrahedra")


def _report_impermeable(columns: Columns, lacking: np.ndarray, dropped: bool) -> None:
    if lacking.any():
        logger.warning(
            "%d active cells, such as %s, have a permeability that is not positive in some "
            "direction. %s",
            lacking.sum(),
            cell_name(columns.index[lacking][0]),
            "They get their largest in that direction, and the interfaces seal their two faces."
            if dropped
            else "Give them a small one before solving, or pass drop_impermeable=True.",
        )


def _boundaries(
    deck: Deck, columns: Columns, mesh: Tetrahedra, cells: np.ndarray, outer: np.ndarray
) -> np.ndarray:
    """Return the marker of each boundary facet, given its cell."""
    sides, corners = mesh.sides[outer, 0], mesh.corners[mesh.holders[outer, 0]]
    place = columns.index[cells, 2 - AXES[sides]]
    outermost = place == np.where(np.isin(sides, (LEFT, FRONT)), 0, deck["shape"][AXES[sides]] - 1)
    for side, way in ((TOP, -1), (BOTTOM, 1)):
        here = sides == side
        outermost[here] = columns.outermost(cells[here], corners[here], way)
    return np.where(outermost, _MARKERS[sides], _INACTIVE)


def _cell_data(
    deck: Deck,
    columns: Columns,
    mesh: Tetrahedra,
    owners: np.ndarray,
    values: np.ndarray,
    positive: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the rock and the indices of each tetrahedron."""
    corners = columns.grid.corners(columns.index)
    count, solids = len(corners), mesh.solids[mesh.prisms]
    values, lower = values[owners], owners[count:]
    if len(lower):
        halves = half_resistances(columns, positive)
        width = np.abs(corners[lower, 0, :, 2] - corners[lower - 1, 1, :, 2]).max(axis=1)
        allowed = _BRIDGE_RESISTANCE * (halves[lower - 1, BOTTOM] + halves[lower, TOP])
        values[count:, 2] = np.maximum(values[count:, 2], width / allowed)

    held = owners[mesh.solids]
    triangles = corners.mean(axis=1)[held[:, None], mesh.corners]
    tensors = rock.tensors(values[mesh.solids], spans(corners)[held], triangles)
    cells = owners[solids]
    data = {name: columns.index[cells, 2 - axis] + 1.0 for axis, name in enumerate("IJK")}
    data = {"permeability": tensors[mesh.prisms]} | data
    if "PORO" in deck:
        # A cell shares its pore volume with the bridge above it.
        volumes = np.abs(determinants(mesh.points, mesh.cells))
        own, whole = (np.bincount(cells, volumes * part) for part in (solids < count, 1))
        porosity = columns.values(deck, "PORO") * columns.values(deck, "NTG")
        data["porosity"] = porosity[cells] * own[cells] / whole[cells]
    for name in deck["own"].tolist():
        if f"own {name}" in deck:
            given = deck[f"own {name}"].reshape(deck["shape"][::-1])
            data[f"{name}'" if name in data else name] = given[tuple(columns.index.T)][cells]
    return data
