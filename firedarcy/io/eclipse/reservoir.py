"""From an Eclipse deck to a tetrahedral mesh and its rock."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from firedarcy.io.eclipse.assembly import Assembly, assemble
from firedarcy.io.eclipse.deck import load_deck
from firedarcy.io.eclipse.keywords import check_keywords
from firedarcy.mesh import build_mesh, cell_array
from firedarcy.mesh.build import source_data
from firedarcy.support.parallel import on_root
from firedarcy.support.reading import reading

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reservoir:
    """The grid and the rock of a deck, in SI.

    Attributes:
        mesh: Tetrahedra that fill the active cells, in metres, with z = -depth. Its boundaries are
            ``"left"`` and ``"right"`` (first and last I), ``"front"`` and ``"back"`` (J),
            ``"top"`` and ``"bottom"`` (K), and ``"inactive"``, which faces inactive cells. Its
            region markers are the layers K, and its cell arrays include ``"I"``, ``"J"``, ``"K"``.
        permeability: The DG0 tensor with PERMX NTG, PERMY NTG and PERMZ along I, J and K, in m².
        porosity: The DG0 field PORO NTG, or None if the deck has no PORO.
    """

    mesh: fd.MeshGeometry
    permeability: fd.Function
    porosity: fd.Function | None


def read_eclipse(path: str | os.PathLike[str], *, comm: MPI.Comm = fd.COMM_WORLD) -> Reservoir:
    """Read the grid and rock of an Eclipse deck or GRDECL file. Collective; rank 0 reads it.

    The grid is block-centred or corner-point. Needs the ``opm`` package.

    Raises:
        InvalidFileError: On every rank, if the deck is missing, damaged or too large.
    """
    assembly = on_root(comm, lambda: _read(Path(path), False))
    mesh = build_mesh(assembly.arrays if assembly else None, comm)
    porosity = cell_array(mesh, "porosity") if "porosity" in source_data(mesh) else None
    return Reservoir(mesh, cell_array(mesh, "permeability"), porosity)


def _read(path: Path, drop_impermeable: bool) -> Assembly:
    with reading(path):
        deck = load_deck(path)
        check_keywords(deck)
        assembly = assemble(deck, drop_impermeable)
    if len(assembly.facets):
        given = sorted({name for name in deck["keywords"].tolist() if name.startswith("MULT")})
        logger.warning("These keywords affect the flow but are ignored: %s.", ", ".join(given))
    return assembly
