"""How firedarcy's cost depends on the size, the start and the number of ranks."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import problems
from timing import Result, measure


def run(case: str, rock: Path | None, ranks: int = 1, *flags: str) -> Result:
    launch = ["mpiexec", "-n", ranks] if ranks > 1 else []
    script = Path(__file__).with_name("run_firedrake.py")
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, **problems.build(case, rock))
        result = measure([*launch, sys.executable, script, "auto", file.name, *flags])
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
    studies = {study.__name__: study for study in (warm, size, sweep, ranks, counts, ness)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--permeability", type=Path, help="an .npz of the Upper Ness")
    arguments = parser.parse_args()
    if not arguments.permeability:
        print("Without --permeability, a synthetic field stands in for the SPE10 data.")
    for name in arguments.studies:
        studies[name](arguments.permeability)


if __name__ == "__main__":
    main()
