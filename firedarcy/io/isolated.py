"""Running a compiled parser in a process of its own.

On a damaged file, Netgen and OPM may crash, loop for ever or end the process.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

from firedarcy.support.errors import InvalidFileError


def run_worker(
    name: str, source: Path, *arguments: str, seconds: float, folder: Path | None = None
) -> dict[str, np.ndarray]:
    """Run a script of ``workers`` on a scratch file, and return the arrays that it saves.

    A worker is given the paths of its input and output, and then the arguments. It reports a
    refusal as the array ``error``.
    """
    script, output = Path(__file__).with_name("workers") / f"{name}.py", source.with_suffix(".npz")
    try:
        result = subprocess.run(
            [sys.executable, str(script), str(source), str(output), *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=folder,
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InvalidFileError(f"the parser did not finish in {seconds:.0f} s.") from None
    if result.returncode != 0:
        last = " ".join(result.stdout.decode(errors="replace").strip().splitlines()[-2:])
        reason = last[:400] or f"signal {-result.returncode}"
        raise InvalidFileError(f"it is damaged, and stopped the parser ({reason}).")
    with np.load(output) as archive:
        arrays = dict(archive)
    if "error" in arrays:
        raise InvalidFileError(" ".join(str(arrays["error"]).split())[:600])
    return arrays
