"""What a run yields after each step."""

import os
from copy import deepcopy
from dataclasses import dataclass, field

import firedrake as fd

from firedarcy.solution import DarcySolution
from firedarcy.support.errors import require_instance
from firedarcy.transport.budget import SoluteBudget
from firedarcy.transport.checkpoint import Checkpoint, write_checkpoint


@dataclass(frozen=True, eq=False)
class DisplacementState:
    """The displacement at the end of a step. Later steps leave it as it is.

    Attributes:
        time: The time at the end of the step.
        step: The number of steps since time zero.
        concentration: The solvent's volume fraction, in DG1 (nodes at the vertices) or DG0.
        flow: The flow that carried this step, solved with the concentration at its start. If the
            step was divided, it is that of the last part.
        well_concentrations: By name, the concentration of the water that each well takes from the
            rock. For a well that takes none, it is the mean in the cells of the well.
    """

    time: float
    step: int
    concentration: fd.Function = field(repr=False)
    flow: DarcySolution = field(repr=False)
    well_concentrations: dict[str, float]
    _checkpoint: Checkpoint = field(repr=False)

    def budget(self) -> SoluteBudget:
        """Return the account of the solute from time zero to this state."""
        return deepcopy(self._checkpoint.budget)


def save_checkpoint(state: DisplacementState, path: str | os.PathLike[str]) -> None:
    """Save a state for ``MiscibleDisplacement.run(resume=path)``. Under MPI, call it on every rank.

    A file that is already there is replaced in one step, once the new one is whole. All ranks must
    see the same file system.
    """
    require_instance(state, DisplacementState, "state")
    write_checkpoint(state._checkpoint, path)
