"""The demos' command line: flags with two dashes are a demo's own, and the others are PETSc's."""

import argparse
import re
import sys

from firedrake import PETSc

PETSC_FLAG = re.compile(r"-(info|help|[a-zA-Z]+_\S+)")
ANY_FLAG = re.compile(r"--?[a-zA-Z].*")  # a negative number is a value
SOLVER_FLAGS = ("snes_", "ksp_", "pc_", "mat_", "hybrid_", "transport_")
# A solver that is given no prefix has firedarcy_N_, which PETSc also matches without the number.
SOLVER_PREFIX = "firedarcy_"


def parse_arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Like ``parser.parse_args()``, but PETSc's flags are let through, and reach every solver."""
    words = sys.argv[1:]
    own = [
        word
        for before, word in zip(["", *words], words, strict=False)
        if not PETSC_FLAG.fullmatch(word if ANY_FLAG.fullmatch(word) else before)
    ]
    parser.epilog = "PETSc's flags, such as -snes_monitor and -log_view, are passed on."
    arguments = parser.parse_args(own)

    # PETSc has read the whole command line, and at the end it lists the flags that nothing used.
    options = PETSc.Options()
    for word in own:
        if word.startswith("--"):
            options.delValue(word)
    for name, value in options.getAll().items():
        if name.startswith(SOLVER_FLAGS):
            options.delValue(name)
            options[SOLVER_PREFIX + name] = value
    return arguments
