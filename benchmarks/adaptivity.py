"""Time a whole adaptive run against one cold solve and estimate on its last mesh.

The problems are those of demos/checkerboard.py and demos/fichera.py. A small run comes first, so
that no time includes compiling. The cold solve has no first guess, but finds the mesh, its function
spaces and its geometry ready.
"""

import argparse
import importlib
import sys
import time
from pathlib import Path
from types import ModuleType

import firedrake as fd
import numpy as np

import firedarcy

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))

FACETS = {"checkerboard": 312_960, "fichera": 600_000}


def measure(demo: ModuleType, facets: int, theta: float) -> str:
    """Adapt to at least this many facets, solve again from cold, and describe the times."""
    start = time.perf_counter()
    run = firedarcy.adapt(demo.problem_on, demo.first_mesh(), theta=theta, max_cells=10**8)
    steps, sizes = [], []
    for solution, _ in run:
        steps.append(solution.iterations)
        sizes.append(solution.velocity.function_space().dim())
        if sizes[-1] >= facets:
            break
    whole = time.perf_counter() - start

    start = time.perf_counter()
    cold = firedarcy.DarcySolver(demo.problem_on(solution.mesh)).solve()
    solving = time.perf_counter() - start
    gap = firedarcy.estimate_error(cold).gap
    once = time.perf_counter() - start

    split = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in run.seconds.items())
    return (
        f"{len(steps)} meshes, up to {sizes[-1]:,} facets and {sum(sizes) / sizes[-1]:.1f} times "
        f"as many in all; facets times gap {sizes[-1] * gap:.3g}\n"
        f"whole run   {whole:6.1f} s: {split}; median of {np.median(steps[1:]):g} Newton steps\n"
        f"cold start  {once:6.1f} s: solve {solving:.2f} s, estimate {once - solving:.2f} s; "
        f"{cold.iterations} Newton steps\n"
        f"ratio       {whole / once:6.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", choices=list(FACETS), default="checkerboard")
    parser.add_argument("--facets", type=int, metavar="N", help="go on to N facets")
    parser.add_argument("--theta", type=float, default=0.5, help="that of adapt")
    args = parser.parse_args()
    fd.PETSc.Options()["options_left"] = False  # those flags are not meant for PETSc
    demo = importlib.import_module(args.problem)
    measure(demo, 1500, args.theta)
    fd.PETSc.Sys.Print(measure(demo, args.facets or FACETS[args.problem], args.theta))


if __name__ == "__main__":
    main()
