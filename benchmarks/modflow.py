"""Time firedarcy and MODFLOW 6 to a budget within 0.1%, and draw the error against the time."""

import argparse
import importlib.util
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sites
from timing import Result, measure

HERE = Path(__file__).parent
TOLERANCE, OURS, THEIRS, SAME_GRID = 1e-3, "firedarcy", "MODFLOW 6", 80
SHORT = 4  # seconds; of a shorter run beside the tolerance, the median of three is taken
SCRIPTS = {OURS: "run_sites.py", THEIRS: "run_modflow.py"}
# What the scripts call each kind of mesh, and what the table does.
MESHES = {"uniform": "uniform", "grid": "graded grid", "graded": "graded map", "adapted": "adapted"}
COLOURS = {"uniform": "C0", "grid": "C1", "graded": "C2", "adapted": "C2"}
# For each site, program and kind of mesh: the sizes that are tried in turn.
LADDERS = {
    "valley": {
        (THEIRS, "uniform"): (60, 120, 180, 240, 360, 480, 660, 840),
        (THEIRS, "grid"): (66, 126, 168, 240, 285, 330, 390, 480),
        (OURS, "uniform"): (60, 120, 180, 240, 360, 480),
        (OURS, "grid"): (30, 45, 66, 90, 126, 168, 240),
        (OURS, "graded"): (30, 45, 66, 90, 126, 168, 240),
    },
    "hills": {
        (THEIRS, "uniform"): (20, 40, 80, 160, 240, 320, 400),
        (THEIRS, "grid"): (3, 4, 5, 6, 7, 8, 10),
        (OURS, "uniform"): (20, 40, 80, 120),
        (OURS, "grid"): (3, 4, 5, 6, 7, 8, 10),
        (OURS, "adapted"): (2, 3, 4, 5, 6, 7),
    },
}


def climb(case: str, program: str, meshes: str, quick: bool) -> dict[int, Result]:
    """The results on finer and finer meshes, up to the first that is within the tolerance."""
    sizes, results = LADDERS[case.split("-")[0]][program, meshes], {}
    command = [sys.executable, HERE / SCRIPTS[program], case, meshes]
    for size in sizes[:2] if quick else sizes:
        results[size] = result = measure([*command, size])
        result["error"] = sites.error(case, result["budget"])
        if result["error"] <= TOLERANCE:
            break
    for size, result in list(results.items())[-2:]:
        if result["seconds"] < SHORT and not quick:
            runs = [result, measure([*command, size]), measure([*command, size])]
            result |= sorted(runs, key=lambda run: run["seconds"])[1]
    return results


def seconds_needed(results: list[Result]) -> float:
    """The time at which the line crosses the tolerance, between its last two points; else NaN."""
    errors, seconds = (np.log([r[key] for r in results[::-1][:2]]) for key in ("error", "seconds"))
    return float(np.exp(np.interp(np.log(TOLERANCE), errors, seconds, left=np.nan)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(sites.REFERENCES))
    parser.add_argument("--output", type=Path, default="output", help="the folder for the figure")
    parser.add_argument("--quick", action="store_true", help="two coarse meshes for each line")
    arguments = parser.parse_args()
    has_modflow = shutil.which("mf6") and importlib.util.find_spec("flopy")
    if not has_modflow:
        print("MODFLOW 6 is left out: it needs mf6 on the PATH, and FloPy.")

    figure, axes = plt.subplots(2, 2, figsize=(8, 6.4), layout="constrained")
    print("| case | program and meshes | last cells | last error | seconds to 0.1% |")
    print("| --- | --- |" + " ---: |" * 3)
    notes = []
    for case, ax in zip(arguments.cases, axes.flat, strict=False):
        ladders, best = {}, dict.fromkeys(SCRIPTS, np.nan)
        for program, meshes in LADDERS[case.split("-")[0]]:
            if program == THEIRS and not has_modflow:
                continue
            ladders[program, meshes] = climb(case, program, meshes, arguments.quick)
            results, line = list(ladders[program, meshes].values()), f"{program}, {MESHES[meshes]}"
            last, seconds = results[-1], seconds_needed(results)
            best[program] = np.fmin(best[program], seconds)
            row = f"{last['cells']:,} | {last['error']:.3%} | {seconds:.3g}"
            print(f"| {case} | {line} | {row.replace('nan', '')} |", flush=True)
            points = [(result["seconds"], 100 * result["error"]) for result in results]
            style = "o-" if program == OURS else "s--"
            ax.loglog(*np.transpose(points), style, color=COLOURS[meshes], label=line)
        if np.isfinite(ratio := best[THEIRS] / best[OURS]):
            notes.append(f"{case}: MODFLOW's best time is {ratio:.2g} times our best.")
        if case == "hills" and SAME_GRID in ladders.get((THEIRS, "uniform"), {}):
            ours, other = (ladders[name, "uniform"][SAME_GRID] for name in (OURS, THEIRS))
            notes.append(
                f"On the grid of hills {SAME_GRID}, firedarcy solves in {ours['solve']:.2g} s and "
                f"MODFLOW in {other['seconds']:.2g} s."
            )
        ax.axhline(100 * TOLERANCE, color="0.7", linewidth=0.8, zorder=0)
        ax.set(title=case, xlabel="time (s)", ylabel="worst error of a budget term (%)")
        ax.legend(frameon=False, fontsize="small")
    print("", *notes, sep="\n")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "modflow_times.png", dpi=120)


if __name__ == "__main__":
    main()
