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
TOLERANCE, MODFLOW, SAME_GRID = 1e-3, "MODFLOW 6, uniform", 80
SHORT = 4  # seconds; of a shorter run, the median of three is taken
COLOURS = ("0.3", "C0", "C1", "C2")
# For each site and line: the program's arguments, and the sizes that are tried in turn.
LADDERS = {
    "valley": {
        MODFLOW: ([], (60, 120, 180, 240, 360, 480, 660, 840)),
        "firedarcy, uniform": (["uniform"], (60, 120, 180, 240, 360, 480)),
        "firedarcy, graded map": (["graded"], (30, 45, 66, 90, 126, 168, 240)),
        "firedarcy, graded grid": (["grid"], (30, 45, 66, 90, 126, 168, 240)),
    },
    "hills": {
        MODFLOW: ([], (20, 40, 80, 160, 240, 320, 400)),
        "firedarcy, uniform": (["uniform"], (20, 40, 80, 120)),
        "firedarcy, adapted": (["adapted"], (2, 3, 4, 5, 6, 7)),
    },
}


def climb(case: str, line: str, quick: bool) -> dict[int, Result]:
    """The results on finer and finer meshes, up to the first that is within the tolerance."""
    words, sizes = LADDERS[case.split("-")[0]][line]
    script, results = "run_modflow.py" if line == MODFLOW else "run_sites.py", {}
    for size in sizes[:2] if quick else sizes:
        command = [sys.executable, HERE / script, case, *words, size]
        runs = [measure(command)]
        if runs[0]["seconds"] < SHORT and not quick:
            runs += [measure(command), measure(command)]
        results[size] = result = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
        result["error"] = sites.error(case, result["budget"])
        if result["error"] <= TOLERANCE:
            break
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
    print("| case | program and meshes | last cells | last error | seconds to 0.1% | speed-up |")
    print("| --- | --- |" + " ---: |" * 4)
    for case, ax in zip(arguments.cases, axes.flat, strict=False):
        ladders, theirs = {}, np.nan
        for colour, line in zip(COLOURS, LADDERS[case.split("-")[0]], strict=False):
            if line == MODFLOW and not has_modflow:
                continue
            ladders[line] = climb(case, line, arguments.quick)
            results = list(ladders[line].values())
            last, seconds = results[-1], seconds_needed(results)
            theirs = seconds if line == MODFLOW else theirs
            row = (
                f"{last['cells']:,} | {last['error']:.3%} | {seconds:.3g} | {theirs / seconds:.2g}"
            )
            print(f"| {case} | {line} | {row.replace('nan', '')} |", flush=True)
            points = [(result["seconds"], 100 * result["error"]) for result in results]
            ax.loglog(*np.transpose(points), "o-", color=colour, label=line)
        if case == "hills" and SAME_GRID in ladders.get(MODFLOW, {}):
            ours, other = (ladders[name][SAME_GRID] for name in ("firedarcy, uniform", MODFLOW))
            print(
                f"\nOn the grid of hills {SAME_GRID}, firedarcy solves in {ours['solve']:.2g} s",
                end="",
            )
            print(f" and MODFLOW in {other['seconds']:.2g} s.")
        ax.axhline(100 * TOLERANCE, color="0.7", linewidth=0.8, zorder=0)
        ax.set(title=case, xlabel="time (s)", ylabel="worst error of a budget term (%)")
        ax.legend(frameon=False, fontsize="small")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "modflow_times.png", dpi=120)


if __name__ == "__main__":
    main()
