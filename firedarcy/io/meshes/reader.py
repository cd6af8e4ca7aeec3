"""Reading a mesh file of any supported format."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from firedarcy.io.meshes.cleaning import simplex_mesh
from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats import exodus, gmsh, medit, netgen, vtu, xdmf
from firedarcy.mesh import MeshArrays, build_mesh
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.parallel import on_root
from firedarcy.support.reading import load_bytes, plain_text, reading

_SIGNATURES: list[tuple[bytes, Callable[[Path, bytes], Elements]]] = [
    (rb"\A(CDF[\x01\x02\x05]|\x89HDF)", exodus.read),
    (rb"\A(\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04])", medit.read_binary),
    (rb"(?m)^[ \t]*\$MeshFormat", gmsh.read),
    (rb"<VTKFile", vtu.read),
    (rb"<Xdmf", xdmf.read),
    (rb"(?m)^[ \t]*MeshVersionFormatted", medit.read_text),
    (rb"(?m)^[ \t]*mesh3d", netgen.read),
]
_OTHER_KINDS = {
    rb"(?m)^(RUNSPEC|SPECGRID|DIMENS|COORD)\b": "an Eclipse deck, which read_eclipse reads",
    rb"\Aversion https://git-lfs": "a Git LFS pointer, which `git lfs pull` replaces by the file",
    rb"(?i)<html|<!doctype html": "a web page",
    rb"\A# vtk DataFile": "a legacy VTK file: save it as VTU",
    rb"(?m)^\s*(Point\s*\(|SetFactory)": "a Gmsh geometry, which has yet to be meshed",
    rb"\A\$NOD": "in Gmsh's format 1: save it in format 4.1",
    rb"\APK\x03\x04": "a zip archive",
}


def read_mesh(
    path: str | os.PathLike[str],
    *,
    marker_array: str | None = None,
    merge_points: bool = False,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> fd.MeshGeometry:
    """Read a mesh with its markers, names and cell arrays. Collective; rank 0 reads the file.

    The format is told from the content: Gmsh 2.2 or 4.1, VTU, XDMF, Exodus, Medit or Netgen.
    Other cells are split into triangles or tetrahedra, curved ones are made straight, and a
    section in the x-z or y-z plane becomes a 2D mesh, each with a logged warning.

    Args:
        path: The file.
        marker_array: The cell array that holds the markers, in place of the file's own markers or
            an array of a customary name such as ``MaterialIDs``.
        merge_points: Whether to join nodes that lie at the same place. Otherwise cells that touch
            without sharing nodes have a slit between them.
        comm: The ranks that share the mesh.

    Raises:
        InvalidFileError: On every rank, if the file is missing, damaged or of another kind.
    """
    return build_mesh(on_root(comm, lambda: _read(Path(path), marker_array, merge_points)), comm)


def _read(path: Path, marker_array: str | None, merge_points: bool) -> MeshArrays:
    with reading(path):
        elements = _parse(path, load_bytes(path))
        if marker_array is not None:
            elements.mark_by_array(marker_array)
        return simplex_mesh(elements, merge_points=merge_points)


def _parse(path: Path, content: bytes) -> Elements:
    head = plain_text(content[: 2**16])
    if not head.strip():
        raise InvalidFileError("it is empty.")
    for signature, reader in _SIGNATURES:
        if re.search(signature, head):
            return reader(path, content)
    for signature, kind in _OTHER_KINDS.items():
        if re.search(signature, head):
            raise InvalidFileError(f"it is {kind}.")
    raise InvalidFileError(
        f"it is not a Gmsh, VTU, XDMF, Exodus, Medit or Netgen mesh. It begins {content[:40]!r}."
    )
