"""Time read_mesh on tetrahedral cubes of two sizes, in several formats."""

import argparse
import contextlib
import io
import tempfile
import time
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np

from firedarcy import read_mesh
from firedarcy.mesh import gather_mesh

FORMATS = {
    "Gmsh 4.1, binary": ("binary.msh", {"file_format": "gmsh", "binary": True}),
    "Gmsh 2.2, text": ("text.msh", {"file_format": "gmsh22", "binary": False}),
    "VTU, compressed": ("grid.vtu", {}),
}


def write_cube(cells: int, folder: Path) -> None:
    """Write a cube of about so many cells, with a marked boundary, unless it is there already."""
    if all((folder / f"{cells}_{name}").exists() for name, _ in FORMATS.values()):
        return
    side = round((cells / 6) ** (1 / 3))
    arrays, _ = gather_mesh(fd.UnitCubeMesh(side, side, side))
    blocks = [("triangle", np.concatenate(list(arrays.facet_groups.values())))]
    blocks.append(("tetra", arrays.cells))
    tags = [np.ones(len(nodes), dtype=np.int32) for _, nodes in blocks]
    entities = np.tile([3, 1], (len(arrays.points), 1))
    entities[0] = [2, 1]
    mesh = meshio.Mesh(
        arrays.points,
        blocks,
        point_data={"gmsh:dim_tags": entities},
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    )
    for name, options in FORMATS.values():
        with contextlib.redirect_stdout(io.StringIO()):
            meshio.write(folder / f"{cells}_{name}", mesh, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--folder", type=Path, help="keep the files here, and reuse them")
    parser.add_argument("--write-only", action="store_true", help="write the files and stop")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = False

    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for cells in (6, *arguments.cells):
            write_cube(cells, folder)
        if arguments.write_only:
            return
        print(f"{'format':<18}{'cells':>11}{'seconds':>9}{'µs a cell':>11}")
        for label, (name, _) in FORMATS.items():
            read_mesh(folder / f"6_{name}")  # the first call pays for imports
            for cells in arguments.cells:
                start = time.perf_counter()
                count = read_mesh(folder / f"{cells}_{name}").num_cells()
                seconds = time.perf_counter() - start
                print(
                    f"{label:<18}{count:>11,}{seconds:>9.2f}{seconds / count * 1e6:>11.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
