"""Meshes as plain arrays: building, gathering, describing and naming them."""

from firedarcy.meshing.arrays import MeshArrays as MeshArrays
from firedarcy.meshing.build import build_mesh as build_mesh
from firedarcy.meshing.build import source_cells as source_cells
from firedarcy.meshing.choosing import name_boundary
from firedarcy.meshing.description import MeshDescription, MeshPart, cell_array, describe_mesh
from firedarcy.meshing.gather import gather_mesh as gather_mesh

__all__ = ["MeshDescription", "MeshPart", "cell_array", "describe_mesh", "name_boundary"]
