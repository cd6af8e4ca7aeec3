"""Simplices and their arrays as VTK's XML files. Nothing here communicates.

The numbers are in the XML itself, in base 64. Firedrake's writer appends them after it, and
ParaView 5.11 cannot open that if it is built with Expat 2.6 or later, as conda-forge's is.
"""

import zlib
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from firedarcy.mesh.arrays import determinants

Arrays = Mapping[str, np.ndarray]
_CELL_TYPES = {2: 3, 3: 5, 4: 10}  # VTK's numbers for a line, a triangle and a tetrahedron
_TYPES = {"f": ("<f8", "Float64"), "i": ("<i8", "Int64"), "u": ("u1", "UInt8")}
_BLOCK = 2**20  # bytes that are compressed together


@dataclass(frozen=True)
class Grid:
    """ParaView colours by the first array on the points, which must be a scalar."""

    points: np.ndarray
    cells: np.ndarray
    on_cells: Arrays
    on_points: Arrays

    def write(self, path: Path, *, compress: bool = True) -> None:
        """Write a ``.vtu`` file."""
        cells, (count, corners) = self.cells, self.cells.shape
        if corners == self.points.shape[1] + 1:
            # VTK gives an inverted cell a negative volume, which spoils ParaView's integrals.
            inverted = determinants(self.points, cells) < 0
            cells = cells.copy()
            cells[inverted, :2] = cells[inverted, 1::-1]
        topology = {
            "connectivity": cells.ravel().astype(np.int64),
            "offsets": corners * np.arange(1, count + 1),
            "types": np.full(count, _CELL_TYPES[corners], np.uint8),
        }

        def lines() -> Iterator[str]:
            yield _header("UnstructuredGrid", compress)
            yield f'<Piece NumberOfPoints="{len(self.points)}" NumberOfCells="{count}">'
            for tag, active, arrays in [("Cells", "", topology), *self._groups()]:
                yield f"<{tag}{active}>"
                for name, values in arrays.items():
                    attributes, values = _described(name, values)
                    yield f'<DataArray {attributes} format="binary">'
                    yield _encoded(values.tobytes(), compress)
                    yield "</DataArray>"
                yield f"</{tag}>"
            yield "</Piece>\n</UnstructuredGrid>\n</VTKFile>"

        with path.open("w", encoding="ascii", errors="xmlcharrefreplace") as file:
            for line in lines():
                print(line, file=file)

    def write_index(self, path: Path, pieces: Sequence[str]) -> None:
        """Write a ``.pvtu`` file that joins these files, each with arrays like this grid's."""
        lines = [_header("PUnstructuredGrid", False)]
        for tag, active, arrays in self._groups():
            described = (_described(name, values[:0])[0] for name, values in arrays.items())
            lines += [f"<P{tag}{active}>", *(f"<PDataArray {d}/>" for d in described), f"</P{tag}>"]
        lines += [f"<Piece Source={quoteattr(piece)}/>" for piece in pieces]
        lines += ["</PUnstructuredGrid>\n</VTKFile>\n"]
        path.write_text("\n".join(lines), encoding="ascii", errors="xmlcharrefreplace")

    def _groups(self) -> Iterator[tuple[str, str, Arrays]]:
        yield "Points", "", {"Points": self.points}
        for tag, arrays in (("PointData", self.on_points), ("CellData", self.on_cells)):
            active = ' Vectors="velocity"' if "velocity" in arrays else ""
            if tag == "PointData" and arrays:
                active += f" Scalars={quoteattr(next(iter(arrays)))}"
            if arrays:
                yield tag, active, arrays


def _header(kind: str, compress: bool) -> str:
    compressor = ' compressor="vtkZLibDataCompressor"' if compress else ""
    layout = f'version="1.0" byte_order="LittleEndian" header_type="UInt64"{compressor}'
    return f'<?xml version="1.0"?>\n<VTKFile type="{kind}" {layout}>\n<{kind}>'


def _described(name: str, values: np.ndarray) -> tuple[str, np.ndarray]:
    """An array's attributes and values. Vectors get three components and tensors nine."""
    stored, kind = _TYPES[values.dtype.kind]
    attributes = f'Name={quoteattr(name)} type="{kind}"'
    if values.ndim > 1:
        attributes += f' NumberOfComponents="{3 ** (values.ndim - 1)}"'
        values = np.pad(values, [(0, 0)] + [(0, 3 - size) for size in values.shape[1:]])
    return attributes, values.astype(stored, copy=False)


def _encoded(data: bytes, compress: bool) -> str:
    """The data after their sizes: one number, or those of the blocks before and after zlib."""
    if not compress:
        return b64encode(len(data).to_bytes(8, "little") + data).decode()
    blocks = [zlib.compress(data[at : at + _BLOCK], 1) for at in range(0, len(data), _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], "<u8")
    return (b64encode(sizes.tobytes()) + b64encode(b"".join(blocks))).decode()
