"""Reductions over MPI ranks. Each is collective and gives every rank the same result."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

Result = TypeVar("Result")


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all ranks' values."""
    return comm.allreduce(float(np.sum(values)))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest of all ranks' values; -inf if there is none."""
    return comm.allreduce(float(np.max(np.asarray(values, float), initial=-np.inf)), op=MPI.MAX)


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The smallest of all ranks' values; inf if there is none."""
    return comm.allreduce(float(np.min(np.asarray(values, float), initial=np.inf)), op=MPI.MIN)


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


def on_root(comm: MPI.Comm, function: Callable[[], Result]) -> Result | None:
    """Call ``function`` on rank 0 alone and return its result there; raise its error everywhere."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = function()
        except Exception as error:
            failure = error
    if comm.size > 1:
        copy = comm.bcast(_portable(failure))
        failure = failure or copy
    if failure is not None:
        raise failure
    return result


def _portable(error: Exception | None) -> Exception | None:
    """The error, or its text if it would not survive the trip to another rank."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
