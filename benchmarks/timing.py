"""Time a solver in a process of its own, and read what it reports."""

import contextlib
import json
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from typing import Any

Result = dict[str, Any]
_LIMIT = "FIREDARCY_TIME_LIMIT"


@contextlib.contextmanager
def stopwatch() -> Iterator[Result]:
    """Gives a result, and puts the seconds in it. The process dies if it passes its time limit."""
    result: Result = {}
    signal.alarm(int(os.environ.get(_LIMIT, 0)))
    start = time.perf_counter()
    yield result
    result["seconds"] = time.perf_counter() - start
    signal.alarm(0)


def report(result: Result) -> None:
    print(json.dumps(result), flush=True)


def measure(command: list[Any], time_limit: int = 0) -> Result:
    """What the command reports, with its peak memory. ``stopped`` if it passed the time limit."""
    environment = os.environ | {_LIMIT: str(time_limit)}
    with subprocess.Popen(map(str, command), stdout=subprocess.PIPE, env=environment) as process:
        lines = process.stdout.read().decode().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    memory = {"megabytes": usage.ru_maxrss / 1024}
    if os.waitstatus_to_exitcode(status) == -signal.SIGALRM:
        return memory | {"seconds": time_limit, "stopped": True}
    if status:
        raise SystemExit(f"This failed: {' '.join(map(str, command))}")
    return memory | json.loads(next(line for line in reversed(lines) if line.startswith("{")))
