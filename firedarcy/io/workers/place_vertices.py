"""Place the vertices of a map's mesh with Netgen: place_vertices.py INPUT OUTPUT.

The rim is filled with triangles. The segments are only divided, and make those near them smaller.
"""

import sys
from typing import Any

import numpy as np


def place_vertices(path: str) -> dict[str, Any]:
    """Return all vertices, and the edges into which the segments are divided."""
    from netgen.geom2d import SplineGeometry
    from netgen.meshing import MeshingParameters

    with np.load(path) as archive:
        given = dict(archive)
    geometry, count = SplineGeometry(), len(given["segments"])
    for x, y in given["points"].tolist():
        geometry.AppendPoint(x, y)
    for row, ends in enumerate(np.concatenate([given["segments"], given["rim"]]).tolist()):
        geometry.Append(["line", *ends], leftdomain=int(row >= count), rightdomain=0, bc=row + 1)

    # Netgen's Delaunay mesher ignores the size away from the rim.
    # Its optimiser would take two thirds of the time, for triangles that are made anew afterwards.
    parameters = MeshingParameters(
        maxh=given["sizes"][:, 2].max(),
        grading=float(given["growth"]),
        delaunay2d=False,
        optsteps2d=0,
    )
    for x, y, size in given["sizes"].tolist():
        parameters.RestrictH(x, y, 0, size)
    mesh = geometry.GenerateMesh(parameters)
    edges = mesh.Elements1D().NumPy()
    edges = edges[edges["index"] <= count]
    return {
        "points": mesh.Coordinates().copy(),
        "edges": edges["nodes"][:, :2] - 1,
        "segments": edges["index"] - 1,
    }


if __name__ == "__main__":
    try:
        result = place_vertices(sys.argv[1])
    except Exception as error:
        result = {"error": str(error)}
    np.savez(sys.argv[2], **result)
