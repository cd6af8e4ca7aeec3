"""Mesh the faces between straight segments with Netgen: mesh_faces.py INPUT OUTPUT."""

import sys
from pathlib import Path
from typing import Any

import numpy as np


def mesh_faces(path: Path) -> dict[str, Any]:
    """Return the points, the triangles with their faces, and the edges with their segments."""
    from netgen.geom2d import SplineGeometry

    with np.load(path) as archive:
        given = dict(archive)
    geometry = SplineGeometry()
    for x, y in given["points"].tolist():
        geometry.AppendPoint(x, y)
    rows = np.column_stack([given["segments"], given["sides"] + 1]).tolist()
    for number, (start, end, left, right) in enumerate(rows, start=1):
        geometry.Append(["line", start, end], leftdomain=left, rightdomain=right, bc=number)

    sizes, table = given["sizes"], path.with_suffix(".msz")
    rows = np.insert(sizes, 2, 0, axis=1)
    np.savetxt(table, rows, header=str(len(rows)), footer="0", comments="")
    mesh = geometry.GenerateMesh(
        maxh=float(given["largest"]),
        grading=float(given["growth"]),
        meshsizefilename=str(table),
        delaunay2d=False,
    )
    cells, edges = mesh.Elements2D().NumPy(), mesh.Elements1D().NumPy()
    return {
        "points": mesh.Coordinates().copy(),
        "cells": cells["nodes"][:, :3] - 1,
        "faces": cells["index"] - 1,
        "edges": edges["nodes"][:, :2] - 1,
        "segments": edges["index"] - 1,
    }


if __name__ == "__main__":
    try:
        result = mesh_faces(Path(sys.argv[1]))
    except Exception as error:
        result = {"error": str(error)}
    np.savez(sys.argv[2], **result)
