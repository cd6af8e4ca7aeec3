"""Reading a mesh file of any supported format."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from firedarcy.io.meshes.cleaning import simplex_mesh
from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats import exodus, gmsh, medit, netgen, vtu, xdmf
from firedarcy.io.meshes.parts import add_part
from firedarcy.mesh import MeshArrays, build_mesh
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.parallel import on_root
from firedarcy.support.reading import load_bytes, load_head, plain_text, reading

_File = str | os.PathLike[str]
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
    rb"\A\s*PROBLEM:": "a FEFLOW model: export its mesh as VTU",
    rb"(?m)^(RUNSPEC|SPECGRID|ZCORN)\s*(--.*)?$": "an Eclipse deck, which read_eclipse reads",
    rb"(?im)^\s*BEGIN\s+(OPTIONS|TIMING)\b": "MODFLOW 6 input: give mfsim.nam to read_modflow",
    rb"\A\0\0'\n": "a shapefile, which mesh_polygons meshes",
    rb"(?i)\A(\s*ncols\s|II\*\0|MM\0\*)": "a raster, which raster_to_mesh samples on a mesh",
    rb"\Aversion https://git-lfs": "a Git LFS pointer, which `git lfs pull` replaces by the file",
    rb"(?i)\A\s*(<\?xml[^>]*>\s*)?(<html|<!doctype html)": "a web page",
    rb"\A# vtk DataFile": "a legacy VTK file: save it as VTU",
    rb"(?m)^\s*(Point\s*\(|SetFactory)": "a Gmsh geometry, which has yet to be meshed",
    rb"\A\$NOD": "in Gmsh's format 1: save it in format 4.1",
    rb"\APK\x03\x04": "a zip archive",
}


def read_mesh(
    path: _File,
    *,
    marker_array: str | None = None,
    merge_points: bool = False,
    parts: Mapping[str, _File] | Iterable[_File] = (),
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
        parts: Further mesh files, each of which lists some facets or cells of this mesh, or one
            of its points, as the boundary meshes of OpenGeoSys do. Each is named by its key, or
            else by its file's name without the suffix.
        comm: The ranks that share the mesh.

    Raises:
        InvalidFileError: On every rank, if the file is missing, damaged or of another kind.
    """
    if not isinstance(parts, Mapping):
        parts = [parts] if isinstance(parts, str | os.PathLike) else parts
    named = parts.items() if isinstance(parts, Mapping) else [(Path(p).stem, p) for p in parts]
    arrays = on_root(comm, lambda: _read(Path(path), marker_array, merge_points, named))
    return build_mesh(arrays, comm)


def _read(
    path: Path, marker_array: str | None, merge_points: bool, parts: Iterable[tuple[str, _File]]
) -> MeshArrays:
    with reading(path):
        elements = _parse(path)
        if marker_array is not None:
            elements.mark_by_array(marker_array)
    for name, file in parts:
        with reading(Path(file)):
            add_part(elements, _parse(Path(file)), name)
    with reading(path):
        return simplex_mesh(elements, merge_points=merge_points)


def _parse(path: Path) -> Elements:
    head = plain_text(start := load_head(path, 2**16))
    if not head.strip():
        raise InvalidFileError("it is empty.")
    # A comment or a name further on may quote the signature of another format.
    found = {m.start(): reader for mark, reader in _SIGNATURES if (m := re.search(mark, head))}
    if found:
        return found[min(found)](path, load_bytes(path))
    for signature, kind in _OTHER_KINDS.items():
        if re.search(signature, head):
            raise InvalidFileError(f"it is {kind}.")
    raise InvalidFileError(
        f"it is not a Gmsh, VTU, XDMF, Exodus, Medit or Netgen mesh. It begins {start[:40]!r}."
    )
