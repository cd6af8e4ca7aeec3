"""Load a .vtu file with VTK, and save its arrays: load_vtu.py INPUT OUTPUT."""

import re
import sys
from typing import Any

import numpy as np


def load(path: str) -> dict[str, Any]:
    """Return the points, the cells, the faces of polyhedra, and the arrays that hold numbers."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    # VTK does not raise: it writes to this window, and returns what it has.
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(path)
    reader.UpdateInformation()
    reader.GetPointDataArraySelection().DisableAllArrays()
    reader.Update()
    if error := re.search(r"ERROR: [^\n]*\n[^\n]*?\): *([^\n]*)", window.GetOutput()):
        return {"error": f"VTK cannot read it: {error[1].replace(path, 'it')}"}
    grid = reader.GetOutput()
    if grid.GetNumberOfCells() == 0:
        return {"error": "it holds no cells."}

    arrays = {"points": vtk_to_numpy(grid.GetPoints().GetData())}
    lists = {"cells": grid.GetCells()}
    try:
        arrays["types"] = vtk_to_numpy(grid.GetCellTypes())
    except TypeError:  # before VTK 9.6
        arrays["types"] = vtk_to_numpy(grid.GetCellTypesArray())
    if grid.GetPolyhedronFaces() is not None:
        lists |= {"faces": grid.GetPolyhedronFaces(), "faces_of": grid.GetPolyhedronFaceLocations()}
    for name, cells in lists.items():
        arrays[f"{name}_offsets"] = vtk_to_numpy(cells.GetOffsetsArray())
        arrays[name] = vtk_to_numpy(cells.GetConnectivityArray())
    for kind, data in (("cell", grid.GetCellData()), ("field", grid.GetFieldData())):
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            if array.IsA("vtkBitArray"):
                values = np.unpackbits(np.frombuffer(array, np.uint8))[: array.GetNumberOfValues()]
                values = values.reshape(-1, array.GetNumberOfComponents())
            else:
                values = vtk_to_numpy(array)
            arrays[f"{kind} {array.GetName()}"] = values
    return arrays


if __name__ == "__main__":
    np.savez(sys.argv[2], **load(sys.argv[1]))
