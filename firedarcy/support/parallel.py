"""Reductions and exchanges over MPI ranks. All are collective."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

Result = TypeVar("Result")


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all ranks' values."""
    return comm.allreduce(float(np.asarray(values).sum()))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest of all ranks' values; -inf if there is none."""
    return comm.allreduce(float(np.max(np.asarray(values, float), initial=-np.inf)), op=MPI.MAX)


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The smallest of all ranks' values; inf if there is none."""
    return comm.allreduce(float(np.min(np.asarray(values, float), initial=np.inf)), op=MPI.MIN)


def bounding_box(comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
    """The least and the greatest coordinates of all ranks' points, as two rows."""
    return np.array([[end(comm, axis) for axis in points.T] for end in (smallest, largest)])


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Whether any flag is set on any rank."""
    return comm.allreduce(bool(np.any(flags)), op=MPI.LOR)


def count(comm: MPI.Comm, flags: ArrayLike) -> int:
    """The number of flags set on all ranks."""
    return comm.allreduce(int(np.count_nonzero(flags)))


def first_example(comm: MPI.Comm, flags: np.ndarray, describe: Callable[[int], str]) -> str:
    """``describe(i)`` for the first flag that is set on the lowest rank with one; else ""."""
    text = describe(int(np.argmax(flags))) if flags.any() else ""
    return next(filter(None, comm.allgather(text)), "")


def join_rows(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The rows of all ranks on rank 0, rank after rank, and no rows elsewhere."""
    if comm.size == 1:
        return values
    parts = comm.gather(values)
    return values[:0] if parts is None else np.concatenate(parts)


def split_rows(comm: MPI.Comm, values: np.ndarray | None, rows: int) -> np.ndarray:
    """Undo :func:`join_rows`: this rank's next ``rows`` rows of rank 0's array."""
    if comm.size == 1 and values is not None:
        return values
    counts = comm.gather(rows)
    if counts is None or values is None:
        return comm.scatter(None)
    return comm.scatter(np.split(values, np.cumsum(counts)[:-1]))


def on_root(comm: MPI.Comm, function: Callable[[], Result]) -> Result | None:
    """Call ``function`` on rank 0 alone and return its result there; raise its error everywhere."""
    return on_each_rank(comm, function if comm.rank == 0 else lambda: None)


def on_each_rank(comm: MPI.Comm, function: Callable[[], Result]) -> Result:
    """Call a function that does not communicate, and raise any rank's error on all of them."""
    try:
        result = function()
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
    return result


def _portable(error: Exception) -> Exception:
    """The error, or its text if it would not survive the trip to another rank."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
