"""Work that is done again only when what it depends on has changed. All of it is collective."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from firedarcy.support.parallel import anywhere

Result = TypeVar("Result")


def remembered(
    owner: object, key: Hashable, comm: MPI.Comm, inputs: Sequence[Any], make: Callable[[], Result]
) -> Result:
    """What ``make`` gives, which ``owner`` keeps while the inputs stay equal on every rank.

    Nothing may write to the inputs or to the result afterwards.
    """
    memory = vars(owner).setdefault("_remembered", {})
    former = memory[key][0] if key in memory else None
    if anywhere(comm, not _same(former, inputs)):
        memory.pop(key, None)  # before the next is made, to save memory
        memory[key] = inputs, make()
    return memory[key][1]


def _same(former: Sequence[Any] | None, inputs: Sequence[Any]) -> bool:
    if former is None or len(former) != len(inputs):
        return False
    return all(a is b or np.array_equal(a, b) for a, b in zip(former, inputs, strict=True))
