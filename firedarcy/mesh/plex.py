"""The DMPlex under a Firedrake mesh: its point numbers and its marker labels."""

import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from firedrake.mesh import DEFAULT_MESH_NAME, MeshTopology, make_mesh_from_mesh_topology
from firedrake.petsc import PETSc
from mpi4py import MPI

CELL_SETS = dmcommon.CELL_SETS_LABEL
FACE_SETS = dmcommon.FACE_SETS_LABEL
_NOTE = "firedarcy_note_"
_NOTE_BYTES = 256  # in one label's name, which PETSc puts in an HDF5 path of limited length


def mesh_of(plex: PETSc.DMPlex, comm: MPI.Comm) -> fd.MeshGeometry:
    """Return ``fd.Mesh(plex)`` for a new plex. Collective.

    Firedrake counts and orders the core, owned and ghost points one at a time, which takes a
    third of the time of building a mesh. On one rank they are all core, and PETSc's order will do.
    """
    if comm.size > 1 or not fd.parameters["reorder_meshes"]:
        return fd.Mesh(plex, comm=comm)
    places = plex.getOrdering(PETSc.Mat.OrderingType.RCM).indices
    points = np.arange(len(places), dtype=PETSc.IntType)
    order = np.empty_like(points)
    order[places] = points

    # Firedrake takes labels that exist as they are. They and their counts are filled in after it.
    for kind in ("core", "owned", "ghost"):
        plex.createLabel(f"pyop2_{kind}")
    renumbering = PETSc.IS().createGeneral(order, comm=plex.comm)
    topology = MeshTopology(plex, plex.getName(), True, {}, perm_is=renumbering, comm=comm)
    plex.getLabel("pyop2_core").setStratumIS(1, PETSc.IS().createGeneral(points, PETSc.COMM_SELF))
    for depth, sizes in enumerate(topology._entity_classes):
        sizes[:] = np.ptp(plex.getDepthStratum(depth))
    vars(topology).pop("cell_set", None)  # cached while it was empty

    mesh = make_mesh_from_mesh_topology(topology, DEFAULT_MESH_NAME)
    mesh.submesh_parent = None
    return mesh


def local_points(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the plex points of each local cell: its vertices, its facets, and itself.

    Owned cells come first. Facet i is opposite vertex i.
    """
    size = mesh.topological_dimension + 1
    closure = mesh.cell_closure
    return closure[:, :size], closure[:, -1 - size : -1], closure[:, -1]


def undistributed_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the number that each local plex point had on rank 0, before distribution."""
    numbers = np.arange(mesh.topology_dm.getChart()[1])
    if mesh.comm.size > 1:
        _, leaves, roots = mesh.topology.sfBC.getGraph()
        numbers[slice(None) if leaves is None else leaves] = np.reshape(roots, (-1, 2))[:, 1]
    return numbers


def add_markers(mesh: fd.MeshGeometry, label: str, groups: dict[int, np.ndarray]) -> None:
    """Give local plex points, ghosts included, markers that are not in use yet. Collective."""
    plex = mesh.topology_dm
    if not plex.hasLabel(label):
        plex.createLabel(label)
    for marker, points in groups.items():
        points = np.unique(points).astype(PETSc.IntType)
        stratum = PETSc.IS().createGeneral(points, comm=PETSc.COMM_SELF)
        plex.getLabel(label).setStratumIS(marker, stratum)
    vars(mesh.topology).get("_firedarcy_marked", {}).pop(label, None)
    if label != FACE_SETS:
        mesh.topology._subsets.clear()
        return
    # DirichletBC finds the vertices and edges of a boundary in the label.
    plex.labelComplete(plex.getLabel(label))
    # Firedrake lists the valid markers once, the first time it needs the facets.
    markers = set().union(*mesh.comm.allgather(set(plex.getLabelIdIS(label).indices.tolist())))
    for kind in ("exterior_facets", "interior_facets"):
        if (facets := vars(mesh.topology).get(kind)) is not None:
            facets.unique_markers = np.array(sorted(markers), dtype=PETSc.IntType)
            facets._subsets.clear()


def write_note(mesh: fd.MeshGeometry, text: str) -> None:
    """Keep a text in the plex, in place of any earlier one.

    It is spelt out in the names of labels. Labels are all that ``RelabeledMesh``,
    ``Submesh``, ``MeshHierarchy`` and ``CheckpointFile`` carry from one mesh to the next.
    """
    plex, data = mesh.topology_dm, text.encode()
    for label in _note_labels(plex):
        plex.removeLabel(label)
    for start in range(0, len(data), _NOTE_BYTES):
        label = f"{_NOTE}{start:09}_{data[start : start + _NOTE_BYTES].hex()}"
        plex.createLabel(label)
        if mesh.cell_set.size:  # an empty label is not saved
            plex.setLabelValue(label, mesh.cell_closure[0, -1], 1)


def read_note(mesh: fd.MeshGeometry) -> str:
    """The text of :func:`write_note`, or an empty one."""
    parts = (label.rpartition("_")[2] for label in _note_labels(mesh.topology_dm))
    return bytes.fromhex("".join(parts)).decode()


def _note_labels(plex: PETSc.DMPlex) -> list[str]:
    labels = map(plex.getLabelName, range(plex.getNumLabels()))
    return sorted(label for label in labels if label.startswith(_NOTE))
