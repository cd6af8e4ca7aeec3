"""All that a run needs to carry on, and its HDF5 file. ``docs/transport.md`` gives the format."""

import json
import os
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.mesh import Geometry, place
from firedarcy.mesh.arrays import search_tree
from firedarcy.support.atomic import atomic_path
from firedarcy.support.errors import InvalidFileError, InvalidProblemError
from firedarcy.support.parallel import first_example, on_each_rank, on_root
from firedarcy.support.reading import check_count, check_file, reading
from firedarcy.transport.budget import SoluteBudget

FORMAT = "firedarcy displacement checkpoint"
VERSION = 1
UNNAMED = "(before the checkpoint)"  # for a file that does not say who injected and who produced
_BY_NAME = ("injected_by", "produced_by", "crossed")
_FIELDS = ("concentration", "pressure", "boundary_state")
_CELLS_PER_READ = 1 << 15
# Two points are the same if they are this close, as a share of the cell's least height.
_SAME_POINT = 1e-4


@dataclass(frozen=True)
class Checkpoint:
    """A moment of a run. The arrays are (n, d + 1), and facet i lies opposite vertex i."""

    geometry: Geometry
    time: float
    step: int
    degree: int
    budget: SoluteBudget
    concentration: np.ndarray  # at the vertices
    pressure: np.ndarray  # at the facets' midpoints
    boundary_state: np.ndarray  # on the facets, and 0 on interior ones
    site_state: np.ndarray | None = None  # of all sites: a better first guess, which is not saved


@PETSc.Log.EventDecorator("firedarcy transport checkpoint")
def write_checkpoint(checkpoint: Checkpoint, path: str | os.PathLike[str]) -> None:
    """Write each rank's cells to a scratch file, and rename it once all ranks have finished."""
    comm = checkpoint.geometry.comm
    arrays = {name: getattr(checkpoint, name) for name in _FIELDS}
    arrays["vertices"] = checkpoint.geometry.corners()
    ends = np.cumsum([0, *comm.allgather(len(checkpoint.concentration))])

    def lay_out() -> str:
        scratch = stack.enter_context(atomic_path(path))
        with h5py.File(scratch, "w") as file:
            file.attrs.update(format=FORMAT, version=VERSION, degree=checkpoint.degree)
            file.attrs.update(time=checkpoint.time, step=checkpoint.step)
            budget = asdict(checkpoint.budget)
            file.attrs["budget_by_name"] = json.dumps({key: budget.pop(key) for key in _BY_NAME})
            file.attrs["budget"] = json.dumps(budget)
            for name, array in arrays.items():
                file.create_dataset(name, (ends[-1], *array.shape[1:]), array.dtype)
        return str(scratch)

    def fill(rank: int) -> None:
        if rank == comm.rank:
            with h5py.File(scratch, "r+") as file:
                for name, array in arrays.items():
                    file[name][ends[rank] : ends[rank + 1]] = array

    with ExitStack() as stack:
        scratch = comm.bcast(on_root(comm, lay_out))
        # The ranks take turns: with MPI-IO, a full disk on one would leave the others waiting.
        for rank in range(comm.size):
            on_each_rank(comm, partial(fill, rank))
        on_root(comm, stack.close)


def read_checkpoint(geometry: Geometry, path: str | os.PathLike[str]) -> Checkpoint:
    """Read the rows of this rank's cells, however the mesh was numbered and distributed."""

    def read(path: Path) -> tuple[Checkpoint, np.ndarray, int]:
        with reading(path):
            check_file(path)
            with h5py.File(path, "r") as file:
                return _read(file, geometry)

    comm = geometry.comm
    checkpoint, found, saved_cells = on_each_rank(comm, partial(read, Path(path)))
    cells = comm.allreduce(len(found))
    missing = first_example(comm, ~found, lambda cell: place(geometry.centroids[cell]))
    if missing or saved_cells != cells:
        raise InvalidProblemError(
            f"Cannot resume from {path}: it belongs to another mesh, of {saved_cells} cells. "
            f"This one has {cells}" + (f", and its cell at {missing} is new." if missing else ".")
        )
    return checkpoint


def _read(file: h5py.File, geometry: Geometry) -> tuple[Checkpoint, np.ndarray, int]:
    """Return the checkpoint, which of this rank's cells it has, and how many cells it has."""
    if file.attrs.get("format") != FORMAT:
        raise InvalidFileError("it is not a checkpoint of a MiscibleDisplacement.")
    if file.attrs["version"] != VERSION:
        raise InvalidFileError(
            f"its format has version {file.attrs['version']}, and this firedarcy reads up to "
            f"version {VERSION}. Upgrade firedarcy."
        )
    cells = check_count(len(file["vertices"]), "cells")
    arrays, found = _own_rows(file, geometry)
    budget = json.loads(file.attrs["budget"])
    if "budget_by_name" in file.attrs:
        budget |= json.loads(file.attrs["budget_by_name"])
    else:
        budget |= {f"{way}_by": {UNNAMED: budget[way]} for way in ("injected", "produced")}
    checkpoint = Checkpoint(
        geometry=geometry,
        time=float(file.attrs["time"]),
        step=int(file.attrs["step"]),
        degree=int(file.attrs["degree"]),
        budget=SoluteBudget(**budget),
        **arrays,
    )
    if not (np.isfinite(checkpoint.time) and np.isfinite(list(arrays.values())).all()):
        raise InvalidFileError("it is damaged: it holds values that are not finite.")
    return checkpoint, found, cells


def _own_rows(file: h5py.File, geometry: Geometry) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Go through the file piece by piece, and recognise cells and vertices by their places."""
    corners = geometry.corners()
    arrays = {name: np.zeros(corners.shape[:2], file[name].dtype) for name in _FIELDS}
    found = np.zeros(len(corners), bool)
    if not len(corners) or file["vertices"].shape[1:] != corners.shape[1:]:
        return arrays, found
    tolerance = _SAME_POINT * geometry.heights()
    tree = search_tree(geometry.centroids)
    for start in range(0, len(file["vertices"]), _CELLS_PER_READ):
        piece = slice(start, start + _CELLS_PER_READ)
        saved = file["vertices"][piece]
        _, cells = tree.query(saved.mean(axis=1), distance_upper_bound=tolerance.max())
        rows = np.flatnonzero(cells < len(corners))
        cells = cells[rows]
        distances = np.linalg.norm(corners[cells, :, None] - saved[rows, None], axis=3)
        same = distances.min(axis=2).max(axis=1) <= tolerance[cells]
        cells, rows, slots = cells[same], rows[same], distances[same].argmin(axis=2)
        found[cells] = True
        for name, array in arrays.items():
            array[cells] = file[name][piece][rows[:, None], slots]
    return arrays, found
