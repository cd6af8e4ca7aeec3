"""From an Eclipse deck to a tetrahedral mesh, its rock and its faults."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedarcy.adaptivity.transfer import transfer_function
from firedarcy.io.eclipse.assembly import Assembly, assemble
from firedarcy.io.eclipse.deck import load_deck
from firedarcy.io.eclipse.keywords import check_keywords
from firedarcy.mesh import build_mesh, cell_array, geometry_of, source_cells
from firedarcy.mesh.arrays import facets_of, find_rows
from firedarcy.mesh.build import source_data
from firedarcy.model.faults import Fault
from firedarcy.model.kinds import Barrier
from firedarcy.support.parallel import join_rows, on_root, split_rows
from firedarcy.support.reading import reading


@dataclass(frozen=True)
class Reservoir:
    """The grid, the rock and the faults of a deck, in SI.

    Attributes:
        mesh: Tetrahedra that fill the active cells, in metres, with z = -depth. Its boundaries are
            ``"left"`` and ``"right"`` (first and last I), ``"front"`` and ``"back"`` (J),
            ``"top"`` and ``"bottom"`` (K), and ``"inactive"``, which faces inactive cells. Its
            region markers are the layers K, and its cell arrays include ``"I"``, ``"J"``, ``"K"``.
        permeability: The DG0 tensor with PERMX NTG, PERMY NTG and PERMZ along I, J and K, in m², or
            None for a bare grid without rock.
        porosity: The DG0 field PORO NTG, or None if the deck has no PORO.
        interfaces: The faults and multipliers, for ``DarcyProblem(interfaces=...)``. The keys are
            the names in FAULTS, ``"unnamed faults"``, and ``"I faces"``, ``"J faces"`` and
            ``"K faces"``. Each value has a ``resistance`` in 1/m, which the problem multiplies by
            its viscosity, and a ``capacity`` in m/s, which ``dataclasses.replace`` can set.
    """

    mesh: fd.MeshGeometry
    permeability: fd.Function | None
    porosity: fd.Function | None
    interfaces: dict[str, Barrier] = field(default_factory=dict)

    def on(self, mesh: fd.MeshGeometry) -> "Reservoir":
        """Return the same reservoir on a mesh that was refined from its own. Collective."""
        moved: dict[int, fd.Function] = {}  # the faults share one field

        def move(datum: object) -> fd.Function:
            if isinstance(datum, fd.Function) and id(datum) not in moved:
                moved[id(datum)] = transfer_function(datum, mesh)
            return moved.get(id(datum), datum)

        interfaces = {
            name: replace(law, **{key: move(datum) for key, datum in vars(law).items()})
            for name, law in self.interfaces.items()
        }
        return Reservoir(mesh, move(self.permeability), move(self.porosity), interfaces)


def read_eclipse(
    path: str | os.PathLike[str], *, drop_impermeable: bool = False, comm: MPI.Comm = fd.COMM_WORLD
) -> Reservoir:
    """Read the grid, rock and faults of an Eclipse deck or GRDECL file. Collective.

    The grid is block-centred or corner-point. Needs the ``opm`` package. Rank 0 reads the file.

    Args:
        path: The deck, or a bare grid.
        drop_impermeable: Leave out the cells that have no permeability. A cell that lacks it along
            only some of I, J and K stays, and ``interfaces`` seals its faces in those directions.
        comm: The ranks that share the mesh.

    Raises:
        InvalidFileError: On every rank, if the deck is missing, damaged or too large.
    """
    assembly = on_root(comm, lambda: _read(Path(path), drop_impermeable))
    mesh = build_mesh(assembly.arrays if assembly else None, comm)
    permeability, porosity = (
        cell_array(mesh, name) if name in source_data(mesh) else None
        for name in ("permeability", "porosity")
    )
    names = comm.bcast(assembly and assembly.interfaces)
    resistance = _resistance(mesh, assembly) if names else None
    return Reservoir(mesh, permeability, porosity, dict.fromkeys(names, Fault(resistance)))


def _read(path: Path, drop_impermeable: bool) -> Assembly:
    with reading(path):
        deck = load_deck(path)
        check_keywords(deck)
        return assemble(deck, drop_impermeable)


def _resistance(mesh: fd.MeshGeometry, assembly: Assembly | None) -> fd.Function:
    """Return the resistances as a field on the facets."""
    geometry, comm = geometry_of(mesh), mesh.comm
    rows, corners = join_rows(comm, source_cells(mesh)), join_rows(comm, geometry.corners())
    values = None
    if assembly:
        # Firedrake has its own order for the vertices of a cell.
        cells = assembly.arrays.cells[rows]
        same = corners[:, :, None] == assembly.arrays.points[cells][:, None]
        cells = np.take_along_axis(cells, same.all(axis=3).argmax(axis=2), axis=1)
        found = find_rows(facets_of(cells).reshape(-1, 3), assembly.facets)
        values = np.append(assembly.resistances, 0)[found].reshape(-1, 4)
    on_facets = geometry.facet_mean(split_rows(comm, values, len(geometry.volumes)))
    return geometry.facet_function(geometry.trace_space, on_facets, "resistance")
