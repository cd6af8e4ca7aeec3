"""The refusal of what ``firedrake.adjoint`` would otherwise take for a constant."""

from pyadjoint import annotate_tape

from firedarcy.support.errors import InvalidProblemError


def refuse_on_tape(what: str) -> None:
    """Raise if a tape is recording."""
    if annotate_tape():
        raise InvalidProblemError(
            f"{what} cannot be differentiated, and firedrake.adjoint is recording. Only steady "
            "confined flow has gradients. To go on without them, put it under stop_annotating()."
        )
