"""A mesh's geometry, spaces, names and pieces, and meshes to and from arrays."""

from firedarcy.mesh.arrays import MeshArrays
from firedarcy.mesh.build import build_mesh, source_cells
from firedarcy.mesh.choosing import name_boundary, name_interface, name_region
from firedarcy.mesh.description import MeshDescription, MeshPart, cell_array, describe_mesh
from firedarcy.mesh.gather import gather_mesh
from firedarcy.mesh.geometry import BoundaryFacets, Geometry, geometry_of, place
from firedarcy.mesh.pieces import Pieces

__all__ = [
    "BoundaryFacets",
    "Geometry",
    "MeshArrays",
    "MeshDescription",
    "MeshPart",
    "Pieces",
    "build_mesh",
    "cell_array",
    "describe_mesh",
    "gather_mesh",
    "geometry_of",
    "name_boundary",
    "name_interface",
    "name_region",
    "place",
    "source_cells",
]
