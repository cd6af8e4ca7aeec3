"""How firedarcy's cost depends on the size, the start and the number of ranks."""

import argparse
import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import problems
from timing import Result, measure


def run(case: str, rock: Path | None, ranks: int = 1, *flags: str) -> Result:
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, **problems.build(case, rock))
        return launch(case, ranks, "run_firedrake.py", "auto", file.name, *flags)


def launch(case: str, ranks: int, script: str, *words: object) -> Result:
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    result = measure([*launcher, sys.executable, Path(__file__).with_name(script), *words])
    shown = {key: f"{v:.4g}" if isinstance(v, float) else v for key, v in result.items()}
    print(f"{case} on {ranks}:", ", ".join(f"{key} {v}" for key, v in shown.items()), flush=True)
    return result


def warm(rock: Path | None) -> None:
    """A second solve, after each cell's permeability has changed by up to 1%."""
    for case in ("checkerboard-512", "cube-24", "spe10-1"):
        result = run(case, rock, 1, "warm")
        print(f"  warm over cold: {result['warm seconds'] / result['seconds']:.2f}")


def size(rock: Path | None) -> None:
    """Ten times the cells."""
    for pair in (("checkerboard-162", "checkerboard-512"), ("cube-19", "cube-41")):
        small, large = (run(case, rock) for case in pair)
        ratios = (large[key] / small[key] for key in ("seconds", "megabytes"))
        print("  time grows {:.1f} times, memory {:.1f} times".format(*ratios))


def ranks(rock: Path | None) -> None:
    """Two ranks against one."""
    one, two = (run("spe10-2", rock, count) for count in (1, 2))
    print(f"  speed-up: {one['seconds'] / two['seconds']:.2f}")


def counts(rock: Path | None) -> None:
    """Newton steps and multigrid cycles on 1 to 8 ranks. The times need as many cores."""
    for case in ("checkerboard-256", "spe10-1"):
        for count in (1, 2, 4, 8):
            run(case, rock, count)


def laws(rock: Path | None) -> None:
    """A million triangles with a drain on every cell, against one linear solve."""
    linear = launch("no law", 1, "run_laws.py", "drains", 0)["seconds"]
    for leakance in (1e-4, 1e-2, 1, 1e4, 1e10):
        result = launch(f"leakance {leakance:g}", 1, "run_laws.py", "drains", leakance)
        print(f"  over the linear solve: {result['seconds'] / linear:.1f}")


def transient(rock: Path | None) -> None:
    """A run in 3D with laws on cells, on 1 to 8 ranks. The times need as many cores."""
    one, two, *_ = [launch("transient", n, "run_laws.py", "transient", 0) for n in (1, 2, 4, 8)]
    print(f"  speed-up on two ranks: {one['seconds'] / two['seconds']:.2f}")


def hard(path: Path) -> None:
    """The problem in a file, against a linear one of even rock and cells, with as many cells."""
    result = launch(path.stem, 1, "run_firedrake.py", "auto", path)
    with np.load(path) as arrays:
        cells, d = len(arrays["cells"]), arrays["points"].shape[1]
    easy = problems.brick((round((cells / math.factorial(d)) ** (1 / d)),) * d, np.ones(d))
    ones, endless = np.ones(len(easy["cells"])), np.full(len(easy["facets"]), np.inf)
    easy |= {"permeability": ones, "source": ones, "lower": -endless, "upper": endless}
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, **easy, pressure=np.zeros(len(endless)))
        linear = launch("linear", 1, "run_firedrake.py", "auto", file.name)
    print(f"  over the linear solve: {result['seconds'] / linear['seconds']:.1f}")


def ness(rock: Path | None) -> None:
    """The Upper Ness at its full resolution."""
    run("ness", rock)


def sweep(rock: Path | None) -> None:
    """A thousand solves on a thousand cells, with a source that changes."""
    import run_firedrake

    def resident_megabytes() -> float:
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20

    mesh, fields = run_firedrake.load(problems.build("checkerboard-23"))
    solver, seconds = run_firedrake.solver_for(mesh, fields, "auto"), []
    for number in range(1100):
        if number == 100:
            before = resident_megabytes()
        fields["source"].assign(1 + 0.1 * np.sin(number / 3))
        fields["permeability"].dat.data[:] *= 1.001
        start = time.perf_counter()
        solver.solve()
        seconds.append(time.perf_counter() - start)
    print(
        f"{mesh.num_cells()} cells: median {1e3 * np.median(seconds[100:]):.1f} ms; the process "
        f"grew by {resident_megabytes() - before:.1f} MB in 1,000 solves"
    )


def main() -> None:
    studies = {f.__name__: f for f in (warm, size, sweep, ranks, counts, laws, transient, ness)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", help=f"any of {list(studies)}, or .npz problems")
    parser.add_argument("--permeability", type=Path, help="an .npz of the Upper Ness")
    arguments = parser.parse_args()
    if not arguments.permeability:
        print("Without --permeability, a synthetic field stands in for the SPE10 data.")
    for name in arguments.studies:
        if name in studies:
            studies[name](arguments.permeability)
        else:
            hard(Path(name))


if __name__ == "__main__":
    main()
