"""Exodus II: element blocks become regions, and side sets boundaries.

meshio drops both, so the netCDF variables are taken from SciPy, or from h5py for netCDF-4.
"""

import io
import logging
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firedarcy.io.meshes import elements as shapes
from firedarcy.io.meshes.elements import Elements
from firedarcy.io.meshes.formats.common import NO_MARKERS, leave_out
from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import Allowance, check_count, decode_name

logger = logging.getLogger(__name__)

#: By the first three letters of the element type, which is all that the format fixes.
_SHAPES = {
    "CIR": shapes.POINT,
    "SPH": shapes.POINT,
    "BAR": shapes.LINE,
    "BEA": shapes.LINE,
    "EDG": shapes.LINE,
    "TRU": shapes.LINE,
    "LIN": shapes.LINE,
    "ROD": shapes.LINE,
    "TRI": shapes.TRIANGLE,
    "QUA": shapes.QUADRILATERAL,
    "SHE": shapes.QUADRILATERAL,
    "TET": shapes.TETRAHEDRON,
    "PYR": shapes.PYRAMID,
    "WED": shapes.PRISM,
    "HEX": shapes.HEXAHEDRON,
}
#: The variables that are read, or that are numberings, weights, records or values at nodes.
_KNOWN = re.compile(
    r"coord[xyz]?|coor_names|connect\d+|attrib(_name)?\d+|(elem|side)_ss\d+|dist_fact_\w+"
    r"|\w\w_(prop\d+|status|names)|\w+_(num_map|map\d*|var_tab)|\wm_\w+|\w+map_names"
    r"|name_\w+_var|vals_(elem_var\d+eb\d+|nod_var\d*|glo_var)|time_whole|(qa|info)_records"
    r"|nattrb|nattrib_name|frame_\w+|(num|len)_\w+|four|time_step"
)
#: The variable that holds each set that is not read, by the prefix of its kind.
_OTHER_SETS = {
    "node sets": ("ns", "node_ns"),
    "element sets": ("els", "elem_els"),
    "edge sets": ("es", "edge_es"),
    "face sets": ("fs", "face_fs"),
}


def read(path: Path, content: bytes) -> Elements:
    """Read an Exodus file, with the last time step of its element variables."""
    import h5py
    from scipy.io import netcdf_file

    if content.startswith(b"CDF\x05"):
        raise InvalidFileError("it is 64-bit netCDF (CDF-5). Convert it with `nccopy -k nc4`.")
    if content.startswith(b"CDF"):
        with netcdf_file(io.BytesIO(content)) as classic:
            return _read(_Variables(classic.variables, Allowance(path)))
    with h5py.File(io.BytesIO(content), "r") as store:
        return _read(_Variables(store, Allowance(path)))


class _Variables(dict[str, Any]):
    """The variables of a netCDF file, which may claim any shape without storing it."""

    def __init__(self, variables: Mapping[str, Any], allowance: Allowance) -> None:
        super().__init__(variables)
        self.allowance = allowance


def _read(variables: _Variables) -> Elements:
    if "eb_prop1" not in variables and "connect1" not in variables:
        raise InvalidFileError(
            "it is netCDF or HDF5, but not an Exodus mesh. If an XDMF file goes with it, read that."
        )
    if any(
        f"connect{match[1]}" not in variables
        for key in variables
        if (match := re.fullmatch(r"facconn(\d+)", key))
    ):
        raise InvalidFileError(
            "it has polyhedra (NFACED elements), which are read only from VTU. Split them into "
            "tetrahedra."
        )
    if "coord" in variables:
        points = _array(variables, "coord").T
    else:
        axes = [key for key in ("coordx", "coordy", "coordz") if key in variables]
        points = np.column_stack([_array(variables, key) for key in axes])

    elements, kinds, indices = Elements(points, []), [], []
    for index, marker, name in _sets(variables, "eb", "connect"):
        variable, nodes = variables[f"connect{index}"], _array(variables, f"connect{index}") - 1
        kind = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
        kind = (kind.decode() if isinstance(kind, bytes) else kind).upper()
        if kind[:3] not in _SHAPES:
            raise InvalidFileError(f"it has {kind} elements. Split them into simplices.")
        # A shell of three nodes is a triangle, and in the plane one of two is a line.
        few = kind[:3] == "SHE" and nodes.shape[1] < 4
        shape = shapes.SIDE_SHAPES[nodes.shape[1]] if few else _SHAPES[kind[:3]]
        elements.add(shape, nodes, marker)
        elements.names[shape.dimension, marker] = name
        kinds.append(kind)
        indices.append(index)

    starts = elements.starts
    _add_side_sets(elements, variables, kinds)
    for index, start, end in zip(indices, starts, starts[1:], strict=False):
        for name, values in _block_arrays(variables, index).items():
            if name not in elements.data:
                variables.allowance.spend(8 * int(elements.starts[-1]), f"array {name!r}")
                elements.data[name] = np.full(elements.starts[-1], np.nan)
            elements.data[name][start:end] = values
    _report(variables)
    return elements


def _report(variables: _Variables) -> None:
    """Name the sets and the other variables that are not read."""
    for what, (kind, prefix) in _OTHER_SETS.items():
        sets = _sets(variables, kind, prefix)
        leave_out(what, [repr(name or marker) for _, marker, name in sets], NO_MARKERS)
    reported = tuple(prefix for _, prefix in _OTHER_SETS.values())
    others = [
        key for key in variables if not _KNOWN.fullmatch(key) and not key.startswith(reported)
    ]
    leave_out("variables", others)


def _add_side_sets(elements: Elements, variables: _Variables, kinds: list[str]) -> None:
    blocks, starts = list(elements.blocks), elements.starts
    dimension = max((block.shape.dimension for block in blocks), default=0)
    sets = [
        (marker, name, _array(variables, f"elem_ss{i}") - 1, _array(variables, f"side_ss{i}") - 1)
        for i, marker, name in _sets(variables, "ss", "elem_ss")
    ]
    # A shell's first two sides are its faces. The format takes triangles with three coordinates
    # for shells, but some writers number their edges from 1 all the same.
    used = np.concatenate([[2], *(sides for *_, sides in sets)])
    shell_triangles = elements.points.shape[1] == 3 and (used.min() >= 2 or used.max() > 2)

    # Blocks of facets, such as fractures, are numbered apart from side sets, but markers are not.
    taken = {marker for marker, *_ in sets}
    for position, block in enumerate(blocks):
        rows, markers = elements.marks[position]
        if len(rows) and block.shape.dimension == dimension - 1 and (old := markers[0]) in taken:
            new = max(elements.new_marker(dimension - 1), max(taken) + 1)
            logger.warning("Block %d gets the marker %d, since a side set has its own.", old, new)
            elements.marks[position] = (rows, np.full(len(rows), new))
            elements.names[dimension - 1, new] = elements.names[dimension - 1, old]

    for marker, name, members, sides in sets:
        if np.any((members < 0) | (members >= starts[-1])):
            raise InvalidFileError(f"its side set {marker} has elements that it does not hold.")
        elements.names[dimension - 1, marker] = name
        for block, kind, start, end in zip(blocks, kinds, starts, starts[1:], strict=False):
            if block.shape.dimension < max(dimension, 2):
                continue
            inside = (members >= start) & (members < end)
            shell = "SHELL" in kind or (block.shape is shapes.TRIANGLE and shell_triangles)
            skipped = 2 if shell else 0
            if np.any((sides[inside] < 0) | (sides[inside] >= skipped + len(block.shape.sides))):
                raise InvalidFileError(f"its side set {marker} has a side that no {kind} has.")
            for side, corners in enumerate(block.shape.sides, start=skipped):
                if len(rows := members[inside & (sides == side)] - start):
                    nodes = block.nodes[rows][:, corners]
                    elements.add(shapes.SIDE_SHAPES[len(corners)], nodes, marker)


def _block_arrays(variables: _Variables, index: int) -> dict[str, np.ndarray]:
    """Return the attributes and element variables of one block."""
    arrays = {}
    if f"attrib{index}" in variables:
        names = dict(enumerate(_texts(variables, f"attrib_name{index}")))
        for column, values in enumerate(_array(variables, f"attrib{index}").T):
            arrays[names.get(column) or f"attribute {column + 1}"] = values
    for number, name in enumerate(_texts(variables, "name_elem_var"), start=1):
        key = f"vals_elem_var{number}eb{index}"
        if key in variables and variables[key].shape[0]:
            variables.allowance.check(8 * variables[key].shape[1], f"array {name!r}")
            arrays[name] = variables[key][-1]
    return arrays


def _sets(variables: _Variables, kind: str, prefix: str) -> list[tuple[int, int, str]]:
    """Return the index, the marker and the name of each block or side set that is not empty."""
    indices = sorted(int(m[1]) for key in variables if (m := re.fullmatch(prefix + r"(\d+)", key)))
    markers = _array(variables, f"{kind}_prop1") if f"{kind}_prop1" in variables else None
    names = dict(enumerate(_texts(variables, f"{kind}_names"), start=1))
    return [(i, i if markers is None else int(markers[i - 1]), names.get(i, "")) for i in indices]


def _array(variables: _Variables, key: str) -> np.ndarray:
    shape = variables[key].shape
    check_count(max(*shape, math.prod(shape) // 27), f"entries in {key}")
    variables.allowance.spend(8 * math.prod(shape), f"variable {key} of shape {shape}")
    values = np.asarray(variables[key][:])
    return values.astype(np.int64) if values.dtype.kind in "iu" else values


def _texts(variables: _Variables, key: str) -> list[str]:
    rows = _array(variables, key) if key in variables else np.empty(0)
    return [decode_name(row.tobytes().split(b"\0")[0].strip()) for row in rows]
