"""Where a run starts: at time zero, or where another one stopped."""

import math
import os

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.model.law import Datum
from firedarcy.support.errors import InvalidProblemError
from firedarcy.transport import checks, fields
from firedarcy.transport.bounds import Range, scale_slopes
from firedarcy.transport.budget import SoluteBudget, stored_solute
from firedarcy.transport.checkpoint import Checkpoint, read_checkpoint
from firedarcy.transport.state import DisplacementState


def at_time_zero(
    geometry: Geometry, porosity: np.ndarray, initial: Datum, *, degree: int, bounded: bool
) -> Checkpoint:
    """Return the start that has this concentration, and no flow yet."""
    values = fields.project(geometry, initial, "initial concentration", degree, bounded=bounded)
    means = values.mean(axis=1)
    inside = checks.fractions(geometry, means, "initial concentration")
    if bounded:
        values = scale_slopes(inside, values - means[:, None], Range.of(values.clip(0, 1)))
    stored = stored_solute(geometry, porosity, values)
    return Checkpoint(
        geometry=geometry,
        time=0.0,
        step=0,
        degree=degree,
        budget=SoluteBudget(initial=stored, injected=0.0, produced=0.0, leaked={}, stored=stored),
        concentration=values,
        pressure=np.zeros(values.shape),
        boundary_state=np.zeros(values.shape, np.int8),
    )


def resumed(
    geometry: Geometry,
    porosity: np.ndarray,
    resume: str | os.PathLike[str] | DisplacementState,
    *,
    degree: int,
) -> Checkpoint:
    """Return the start that a state or a file holds, once it is known to fit the model."""
    if isinstance(resume, DisplacementState):
        start, name = resume._checkpoint, "this state"
        if start.geometry.mesh is not geometry.mesh:
            raise InvalidProblemError(
                "Cannot resume from this state: it belongs to another mesh object. "
                "If the two meshes are alike, call save_checkpoint and resume from the file."
            )
    elif isinstance(resume, str | os.PathLike):
        start, name = read_checkpoint(geometry, resume), str(resume)
    else:
        raise InvalidProblemError(f"resume must be a path or a state, but it is {resume!r}.")
    if start.degree != degree:
        raise InvalidProblemError(
            f"Cannot resume from {name}: it has degree {start.degree}, and this model has "
            f"degree {degree}. Build the model with degree={start.degree}."
        )
    stored = stored_solute(geometry, porosity, start.concentration)
    if not math.isclose(stored, start.budget.stored, rel_tol=1e-10):
        raise InvalidProblemError(
            f"Cannot resume from {name}: it records {start.budget.stored:.10g} of solute, but "
            f"its concentration holds {stored:.10g} in this model's pores. Either the porosity "
            "differs from that of the saved run, or the file is damaged."
        )
    return start
