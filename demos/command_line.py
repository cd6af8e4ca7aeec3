"""The demos' command line: flags with two dashes are a demo's own, and the others are PETSc's."""

import argparse
import re
import sys
from pathlib import Path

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


def output_and_size(description: str | None) -> tuple[Path, bool]:
    """For a demo with no other flags: its output folder, which is made, and whether to be quick."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="the folder")
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    arguments = parse_arguments(parser)
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments.output, arguments.quick
