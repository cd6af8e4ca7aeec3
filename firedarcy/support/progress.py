"""The progress bar of a long loop."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from tqdm import tqdm


def progress_bar(comm: MPI.Comm, wanted: bool | None, title: str, **options: Any) -> tqdm:
    """A bar that rank 0 draws if it is ``wanted``, or for None if it writes to a terminal."""
    hidden = None if wanted is None else not wanted
    return tqdm(desc=title, unit="step", disable=hidden if comm.rank == 0 else True, **options)


@contextmanager
def set_aside(bar: tqdm) -> Iterator[None]:
    """Clear the bar while the body of the user's loop runs, since that may print."""
    bar.clear()
    yield
    bar.refresh()
