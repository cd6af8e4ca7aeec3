"""From an Eclipse deck to a tetrahedral mesh and its rock."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedarcy import units
from firedarcy.io.eclipse import pillars
from firedarcy.io.eclipse.deck import load_deck
from firedarcy.io.meshes.cleaning import simplex_mesh
from firedarcy.io.meshes.elements import HEXAHEDRON, QUADRILATERAL, Elements
from firedarcy.io.workers.load_deck import GEOMETRY
from firedarcy.mesh import MeshArrays, build_mesh, cell_array
from firedarcy.mesh.arrays import set_keys
from firedarcy.mesh.build import source_data
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.parallel import on_root
from firedarcy.support.reading import reading

logger = logging.getLogger(__name__)

#: The marker and name of each side, the [k, j, i] axis and direction it faces, and its corners.
_SIDES = (
    (1, "left", 2, -1, (0, 3, 7, 4)),
    (2, "right", 2, 1, (1, 2, 6, 5)),
    (3, "front", 1, -1, (0, 1, 5, 4)),
    (4, "back", 1, 1, (3, 2, 6, 7)),
    (5, "bottom", 0, 1, (4, 5, 6, 7)),
    (6, "top", 0, -1, (0, 1, 2, 3)),
)
_INACTIVE = 7
_CORNERS = [(k, j, i) for k in (0, 1) for j, i in ((0, 0), (0, 1), (1, 1), (1, 0))]
_LENGTHS = {"MET": 1.0, "PVT": 1.0, "FIE": units.foot, "FEE": units.foot, "LAB": 0.01, "CM": 0.01}
_REFUSED = {
    "RADIAL": "a radial grid",
    "SPIDER": "a radial grid",
    "CARFIN": "local grid refinement",
    "DUALPORO": "dual porosity",
    "DUALPERM": "dual porosity",
    "GDFILE": "its grid in a binary file",
}
_IGNORED = ("MULTX", "MULTY", "MULTZ", "MULTFLT", "MULTREGT", "MULTPV", "NNC", "PINCH", "AQU")


@dataclass(frozen=True)
class Reservoir:
    """The grid and the rock of a deck, in SI.

    Attributes:
        mesh: Six tetrahedra for each active cell, in metres, with z = -depth. Its boundaries are
            ``"left"`` and ``"right"`` (first and last I), ``"front"`` and ``"back"`` (J),
            ``"top"`` and ``"bottom"`` (K), and ``"inactive"``, which faces inactive cells. Its
            region markers are the layers K, and its cell arrays include ``"I"``, ``"J"``, ``"K"``.
        permeability: The DG0 tensor diag(PERMX NTG, PERMY NTG, PERMZ), in m².
        porosity: The DG0 field PORO NTG, or None if the deck has no PORO.
    """

    mesh: fd.MeshGeometry
    permeability: fd.Function
    porosity: fd.Function | None


def read_eclipse(path: str | os.PathLike[str], *, comm: MPI.Comm = fd.COMM_WORLD) -> Reservoir:
    """Read the grid and rock of an Eclipse deck or GRDECL file. Collective; rank 0 reads it.

    The grid is block-centred, or corner-point without faults. Where neighbouring columns lie at
    different depths, their corners are averaged, with a logged warning. Needs the ``opm`` package.

    Raises:
        InvalidFileError: On every rank, if the deck is missing or damaged, or its grid is faulted.
    """
    mesh = build_mesh(on_root(comm, lambda: _read(Path(path))), comm)
    porosity = cell_array(mesh, "porosity") if "porosity" in source_data(mesh) else None
    return Reservoir(mesh, cell_array(mesh, "permeability"), porosity)


def _read(path: Path) -> MeshArrays:
    with reading(path):
        deck = load_deck(path)
        _check_keywords(deck["keywords"].tolist())
        active = np.zeros(deck["shape"][::-1], dtype=bool)
        active.flat[deck["active"]] = True
        if not active.any():
            raise InvalidFileError("it has no active cells.")
        elements = _hexahedra(_nodes(deck, active), active)
        rock = _rock(deck)

        # Each tetrahedron looks up its cell, so that the faces need no copy of the rock.
        count = elements.starts[-1]
        elements.data["cell"] = np.arange(count)
        arrays = simplex_mesh(elements)
        cells = arrays.cell_data["cell"].astype(int)
        rock |= dict(zip("IJK", np.argwhere(active).T[::-1] + 1.0, strict=True))
        return replace(arrays, cell_data={name: values[cells] for name, values in rock.items()})


def _check_keywords(keywords: list[str]) -> None:
    for keyword, feature in _REFUSED.items():
        if keyword in keywords:
            raise InvalidFileError(f"it has {feature} ({keyword}), which is not supported.")
    for keyword in GEOMETRY:
        if keywords.count(keyword) > 1:
            raise InvalidFileError(f"it gives {keyword} in several parts. Give it as one array.")
    if ignored := sorted({keyword for keyword in keywords if keyword.startswith(_IGNORED)}):
        logger.warning("These keywords affect the flow but are ignored: %s.", ", ".join(ignored))
    if "MAPAXES" in keywords:
        logger.warning("MAPAXES is ignored: the mesh is in the grid's own coordinates.")


def _nodes(deck: dict[str, np.ndarray], active: np.ndarray) -> np.ndarray:
    """Return (x, y, z) of each node, indexed [k, j, i]."""
    if "grid_unit" in deck:
        given, assumed = (str(deck[key]).upper()[:3] for key in ("grid_unit", "units"))
        scale = _LENGTHS[given] / _LENGTHS[assumed]
        deck = deck | {key: deck[key] * scale for key in GEOMETRY if key in deck}
    build = pillars.corner_point_nodes if "ZCORN" in deck else pillars.block_centred_nodes
    return build(deck, active) * [1, 1, -1]


def _hexahedra(nodes: np.ndarray, active: np.ndarray) -> Elements:
    numbers = np.arange(nodes[..., 0].size).reshape(nodes.shape[:3])
    # Where a layer pinches out, the nodes above and below it are one.
    pinched = np.zeros(numbers.shape, dtype=bool)
    pinched[1:] = np.abs(np.diff(nodes[..., 2], axis=0)) <= 1e-12 * np.nanmax(np.abs(nodes[..., 2]))
    numbers = np.maximum.accumulate(np.where(pinched, 0, numbers), axis=0)

    index = np.argwhere(active)
    corners = np.stack([numbers[tuple((index + offset).T)] for offset in _CORNERS], axis=1)
    elements = Elements(nodes.reshape(-1, 3), [], names={(2, _INACTIVE): "inactive"})
    elements.add(HEXAHEDRON, corners, index[:, 0] + 1)

    faces, markers = [], []
    padded = np.pad(active, 1)
    for marker, name, axis, direction, side in _SIDES:
        beyond = index + direction * np.eye(3, dtype=int)[axis]
        exposed = ~padded[tuple(beyond.T + 1)]
        outside = (beyond[exposed, axis] < 0) | (beyond[exposed, axis] == active.shape[axis])
        faces.append(corners[exposed][:, side])
        markers.append(np.where(outside, marker, _INACTIVE))
        elements.names[2, marker] = name
    quadrilaterals, marks = np.concatenate(faces), np.concatenate(markers)
    # The two faces of an inactive layer of no thickness are one, and lie inside the rock.
    _, inverse, copies = np.unique(
        set_keys(quadrilaterals), return_inverse=True, return_counts=True
    )
    single = copies[inverse] == 1
    elements.add(QUADRILATERAL, quadrilaterals[single], marks[single])
    return elements


def _rock(deck: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the permeability and the porosity of the active cells."""
    if "PERMX" not in deck:
        raise InvalidFileError("it has no PERMX.")
    for keyword in ("PERMY", "PERMZ"):
        if keyword not in deck:
            logger.warning("The deck has no %s: it is taken to equal PERMX.", keyword)
    diagonal = np.stack([deck.get(f"PERM{axis}", deck["PERMX"]) for axis in "XYZ"], axis=1)
    net_to_gross = deck.get("NTG", np.ones(len(diagonal)))
    diagonal[:, :2] *= net_to_gross[:, None]
    if count := np.sum(~(diagonal > 0).all(axis=1)):
        logger.warning(
            "%d active cells have a permeability that is not positive in some direction. Give "
            "them a small one, or make them inactive, before solving.",
            count,
        )
    rock = {"permeability": diagonal[:, :, None] * np.eye(3)}
    if "PORO" in deck:
        rock["porosity"] = deck["PORO"] * net_to_gross
    return rock
