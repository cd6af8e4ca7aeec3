"""Meshes as plain arrays: building, gathering, describing and naming them."""

from firedarcy.meshing.arrays import MeshArrays
from firedarcy.meshing.build import build_mesh, source_cells
from firedarcy.meshing.choosing import name_boundary
from firedarcy.meshing.description import MeshDescription, MeshPart, cell_array, describe_mesh
from firedarcy.meshing.gather import gather_mesh

__all__ = [
    "MeshArrays",
    "MeshDescription",
    "MeshPart",
    "build_mesh",
    "cell_array",
    "describe_mesh",
    "gather_mesh",
    "name_boundary",
    "source_cells",
]
