"""Solve random problems with a water table, from seeds that no test holds, and check their rates.

Smooth slopes are solved again on finer meshes. Rough aquifers are given to MODFLOW 6's Newton
method, on the same squares, each of which is two triangles for firedarcy. Its wells reduce their
rates as their cells dry, and it starts from a flat head above the aquifer. A run counts as solved
if it ends normally and its budget closes to 1%.
"""

import argparse
import logging
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import firedarcy

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.unconfined_problems import (
    WIDTH,
    Aquifer,
    problem_of,
    random_aquifer,
    random_hillside,
    random_slope,
    rates_apart,
)

CLOSURE = "OUTER_MAXIMUM 500\nOUTER_DVCLOSE 1e-4"
SETTINGS = ("SIMPLE", "MODERATE", "COMPLEX")
STILL = 1e-3  # m³/day; an aquifer with less flow has no rate to compare
ROUGH = {
    "rough aquifer": lambda seed: problem_of(random_aquifer(seed)),
    "rough aquifer, obtuse cells": lambda seed: problem_of(random_aquifer(seed), shaken=True),
    "hillside with a well, section": random_hillside,
    "hillside with a well, 3D": lambda seed: random_hillside(seed, (5, 4, 4)),
}
# The cells along each axis, those of the finer mesh, and whether it is a plan view.
SLOPES = {
    "slope, plan view": ((30, 15), (90, 45), True),
    "dipping section": ((40, 10), (120, 30), False),
    "dipping slab": ((10, 6, 5), (20, 12, 10), False),
}


def write(folder: str, name: str, **blocks: str) -> None:
    """One of MODFLOW's files."""
    text = (f"BEGIN {k.replace('_', ' ')}\n{v}\nEND {k.split('_')[0]}\n" for k, v in blocks.items())
    Path(folder, name).write_text("".join(text))


def write_model(a: Aquifer, folder: str) -> None:
    """The head on the west side acts through the conductance of half a cell."""
    n, height = len(a.bottom), a.top - a.bottom
    area, west, wet = (WIDTH / n) ** 2, np.indices((n, n))[1] == 0, a.head > a.bottom + 1e-3

    def arrays(**data: np.ndarray | float) -> str:
        return "\n".join(
            f"{name}\nINTERNAL\n" + "\n".join(map(str, values.ravel()))
            if isinstance(values, np.ndarray)
            else f"{name}\nCONSTANT {values}"
            for name, values in data.items()
        )

    def rows(where: np.ndarray, *columns: np.ndarray) -> list[str]:
        numbers = ((1, i + 1, j + 1, *(c[i, j] for c in columns)) for i, j in np.argwhere(where))
        return [" ".join(map(str, row)) for row in numbers]

    level = np.maximum(a.head, a.bottom + 1e-3)
    side = 2 * a.conductivity * np.clip(a.head - a.bottom, 0.01 * height, height)
    lists = {
        "ghb": rows(west & wet, level, side),
        "riv": rows(a.river > 0, a.stage, a.river * area, (a.stage + a.bottom) / 2),
        "drn": rows(a.drain > 0, a.top, a.drain * area) + rows(west & ~wet, level, side),
        "evt": rows(a.evaporation > 0, a.top, a.evaporation, height / 2),
        "wel": [f"1 {i + 1} {j + 1} {-rate}" for (i, j), rate in a.wells.items()],
    }
    lists = {name: lines for name, lines in lists.items() if lines}
    for name, lines in lists.items():
        options = "AUTO_FLOW_REDUCE 0.1" * (name == "wel")
        size = f"MAXBOUND {len(lines)}" + "\nNSEG 1" * (name == "evt")
        write(folder, name, OPTIONS=options, DIMENSIONS=size, PERIOD_1="\n".join(lines))
    grid = arrays(DELR=WIDTH / n, DELC=WIDTH / n, TOP=a.top, BOTM=a.bottom)
    write(folder, "dis", DIMENSIONS=f"NLAY 1\nNROW {n}\nNCOL {n}", GRIDDATA=grid)
    write(folder, "npf", GRIDDATA=arrays(ICELLTYPE=1, K=a.conductivity))
    write(folder, "ic", GRIDDATA=arrays(STRT=a.top.max()))
    write(folder, "rch", OPTIONS="READASARRAYS", PERIOD_1=arrays(RECHARGE=a.recharge))
    write(folder, "oc", OPTIONS="BUDGETCSV FILEOUT budget.csv")
    write(folder, "tdis", DIMENSIONS="NPER 1", PERIODDATA="1 1 1")
    packages = "\n".join(f"{name}6 {name}" for name in ("dis", "npf", "ic", "rch", "oc", *lists))
    write(folder, "m.nam", OPTIONS="NEWTON UNDER_RELAXATION", PACKAGES=packages)
    parts = {"TIMING": "TDIS6 tdis", "MODELS": "GWF6 m.nam m", "EXCHANGES": ""}
    write(folder, "mfsim.nam", OPTIONS="", **parts, SOLUTIONGROUP_1="IMS6 ims m")


def modflow_pumps(folder: str, complexity: str) -> float:
    """What the wells deliver, or NaN if the model is not solved."""
    linear = "INNER_DVCLOSE 1e-5\nLINEAR_ACCELERATION BICGSTAB"
    write(folder, "ims", OPTIONS=f"COMPLEXITY {complexity}", NONLINEAR=CLOSURE, LINEAR=linear)
    run = subprocess.run("mf6", cwd=folder, capture_output=True, text=True)
    if run.returncode:
        if "ERROR REPORT" in run.stdout and "convergence failure" not in run.stdout.lower():
            raise RuntimeError(f"MODFLOW refuses its input: {run.stdout}")
        return np.nan
    names, values = np.loadtxt(Path(folder, "budget.csv"), str, delimiter=",")
    rates = dict(zip(names, values.astype(float), strict=True))
    inflow, outflow = rates["TOTAL_IN"], rates["TOTAL_OUT"]
    pumped = sum(x for name, x in rates.items() if name.startswith("WEL") and "_OUT" in name)
    return pumped if abs(inflow - outflow) <= 0.01 * max(inflow, outflow) + 1e-3 else np.nan


def solved(problem: firedarcy.DarcyProblem, seed: int) -> firedarcy.DarcySolution | None:
    try:
        return firedarcy.DarcySolver(problem).solve()
    except firedarcy.ConvergenceError as error:
        print(f"Seed {seed}: {error}")
        return None


def report(name: str, steps: list[int], count: int, apart: list[float]) -> None:
    spread = "{:.2%}, {:.2%}, {:.1%}".format(*np.percentile(apart, [50, 90, 100])) if apart else ""
    row = f"{len(steps)} of {count} | {np.median(steps):g}, {max(steps)} | {len(apart)} | {spread}"
    print(f"| {name} | {row} |", flush=True)


def survey_slopes(name: str, seeds: range, compared: int) -> None:
    coarse, fine, in_plan = SLOPES[name]
    steps, apart = [], []
    for seed in seeds:
        if solution := solved(random_slope(seed, coarse, in_plan), seed):
            steps.append(solution.iterations)
            finer = seed in seeds[:compared] and solved(random_slope(seed, fine, in_plan), seed)
            if finer:
                apart.append(rates_apart(solution, finer))
    report(name, steps, len(seeds), apart)


def survey_rough(name: str, seeds: range, with_modflow: bool) -> None:
    steps, apart, pumped = [], [], []
    for seed in seeds:
        if solution := solved(ROUGH[name](seed), seed):
            steps.append(solution.iterations)
        if with_modflow:
            with tempfile.TemporaryDirectory() as folder:
                write_model(random_aquifer(seed), folder)
                pumped.append([modflow_pumps(folder, setting) for setting in SETTINGS])
            if (
                solution
                and np.isfinite(pumped[-1]).any()
                and (budget := solution.budget()).throughput > STILL
            ):
                ours = sum(well.outflow for well in budget.wells.values())
                theirs = np.nanmedian(pumped[-1])
                apart.append(abs(ours - theirs) / max(budget.throughput, theirs))
    report(name, steps, len(seeds), apart)
    for setting, number in zip(SETTINGS, np.isfinite(pumped).T, strict=False):
        print(f"| by MODFLOW 6, COMPLEXITY {setting} | {number.sum()} of {len(seeds)} | | | |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=[*SLOPES, *ROUGH])
    parser.add_argument("--first", type=int, default=40_000, help="the first seed")
    parser.add_argument("--seeds", type=int, default=300, help="the number of each kind")
    parser.add_argument("--compared", type=int, default=20, help="how many get a finer mesh")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    logging.getLogger("firedarcy").setLevel(logging.ERROR)  # the wells ignore the rock, on purpose
    print("| problem | solved | steps: median, most | compared | apart: median, 90%, most |")
    print("| --- | --- | --- | --- | --- |")
    for name in arguments.kinds:
        if name in SLOPES:
            survey_slopes(name, seeds, arguments.compared)
        else:
            survey_rough(name, seeds, name == "rough aquifer" and bool(shutil.which("mf6")))


if __name__ == "__main__":
    main()
