"""Load a .vol file with Netgen, and save its arrays: load_netgen.py INPUT OUTPUT."""

import sys
from typing import Any

import numpy as np


def load(path: str) -> dict[str, Any]:
    """Return the points, and the elements and the names of the cells and the facets."""
    from netgen.meshing import Mesh

    mesh = Mesh()
    mesh.Load(path)
    arrays = {"points": mesh.Coordinates().copy()}
    solid = len(mesh.Elements3D()) > 0
    parts = {1: mesh.Elements1D(), 2: mesh.Elements2D(), 3: mesh.Elements3D()}
    for dimension in (2, 3) if solid else (1, 2):
        table = parts[dimension].NumPy()
        markers = table["index"]
        if dimension == 2 and mesh.dim == 3:
            # A surface element points to a descriptor, which has its boundary condition number.
            descriptors = list(mesh.FaceDescriptors())
            markers = np.array([0, *(face.bc for face in descriptors)])[markers]
            names = {face.bc: face.bcname for face in descriptors}
        else:
            names = dict(enumerate(mesh.GetRegionNames(dim=dimension), start=1))
        arrays[f"nodes{dimension}"] = table["nodes"] - 1
        arrays[f"types{dimension}"] = table["type"] if dimension > 1 else np.ones(len(table), int)
        arrays[f"markers{dimension}"] = markers
        arrays[f"named{dimension}"] = np.array(list(names), dtype=int)
        arrays[f"names{dimension}"] = np.array(list(names.values()), dtype=str)
    return arrays


if __name__ == "__main__":
    try:
        result = load(sys.argv[1])
    except Exception as error:
        result = {"error": f"Netgen refuses it: {error}"}
    np.savez(sys.argv[2], **result)
