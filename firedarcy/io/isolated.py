"""Running a compiled parser in a process of its own.

On a damaged file, Netgen, VTK and OPM may crash, loop for ever, fill the memory or end the process.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from firedarcy.support.errors import InvalidFileError
from firedarcy.support.reading import Allowance

_LIBRARY_BYTES = 2**30  # for Python and the parser's library, beside the file's own data
#: Runs a script with a cap on its memory, which systems other than Linux may not enforce.
_CAPPED = """
import contextlib, resource, runpy, sys
cap, sys.argv = int(sys.argv[1]), sys.argv[2:]
with contextlib.suppress(ValueError):
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
runpy.run_path(sys.argv[0], run_name="__main__")
"""
_OUT_OF_MEMORY = ("MemoryError", "bad_alloc", "Unable to allocate")


def parse_apart(
    name: str, content: bytes, suffix: str, allowance: Allowance
) -> dict[str, np.ndarray]:
    """Run a worker on a copy of this content, with the time and memory that its size allows."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "input" + suffix)
        source.write_bytes(content)
        seconds = 30 + len(content) / 1e6
        return run_worker(name, source, seconds=seconds, memory=_LIBRARY_BYTES + allowance.total)


def run_worker(
    name: str,
    source: Path,
    *arguments: str,
    seconds: float,
    memory: int | None = None,
    folder: Path | None = None,
) -> dict[str, np.ndarray]:
    """Run a script of ``workers`` on a scratch file, and return the arrays that it saves.

    A worker is given the paths of its input and output, and then the arguments. It reports a
    refusal as the array ``error``. It is stopped after ``seconds``, or at ``memory`` bytes.
    """
    script, output = Path(__file__).with_name("workers") / f"{name}.py", source.with_suffix(".npz")
    cap = [] if memory is None else ["-P", "-c", _CAPPED, str(memory)]
    try:
        result = subprocess.run(
            [sys.executable, *cap, str(script), str(source), str(output), *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=folder,
            # Each of BLAS's threads would reserve memory that counts against the cap.
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InvalidFileError(f"the parser did not finish in {seconds:.0f} s.") from None
    if result.returncode != 0:
        last = " ".join(result.stdout.decode(errors="replace").strip().splitlines()[-2:])
        reason = last[-400:] or f"signal {-result.returncode}"
        error = f"it stopped the parser ({reason}), and may be damaged."
    else:
        with np.load(output) as archive:
            arrays = dict(archive)
        if "error" not in arrays:
            return arrays
        error = " ".join(str(arrays["error"]).split())[:600]
    if memory is not None and any(sign in error for sign in _OUT_OF_MEMORY):
        error = (
            f"its parser ran out of memory. The limit for a file of its size is "
            f"{memory / 2**30:.1f} GiB."
        )
    raise InvalidFileError(error)
