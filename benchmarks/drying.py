"""Solve the tests' random unconfined aquifers with firedarcy and with MODFLOW 6's Newton method.

MODFLOW gets the same squares, each of which is two triangles for firedarcy. Its wells reduce their
rates as their cells dry, and it starts from a flat head above the aquifer. A run counts as solved
if it ends normally and its budget closes to 1%.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import firedarcy

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.unconfined_problems import WIDTH, Aquifer, problem_of, random_aquifer

CLOSURE = "OUTER_MAXIMUM 500\nOUTER_DVCLOSE 1e-4"
SETTINGS = ("SIMPLE", "MODERATE", "COMPLEX")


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


def modflow_solves(folder: str, complexity: str) -> bool:
    linear = "INNER_DVCLOSE 1e-5\nLINEAR_ACCELERATION BICGSTAB"
    write(folder, "ims", OPTIONS=f"COMPLEXITY {complexity}", NONLINEAR=CLOSURE, LINEAR=linear)
    run = subprocess.run("mf6", cwd=folder, capture_output=True, text=True)
    if run.returncode:
        if "ERROR REPORT" in run.stdout and "convergence failure" not in run.stdout.lower():
            raise RuntimeError(f"MODFLOW refuses its input: {run.stdout}")
        return False
    *_, inflow, outflow, _ = np.loadtxt(Path(folder, "budget.csv"), delimiter=",", skiprows=1)
    return bool(abs(inflow - outflow) <= 0.01 * max(inflow, outflow) + 1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=300, help="the number of aquifers")
    seeds, steps, solved = range(parser.parse_args().seeds), [], []
    for seed in seeds:
        aquifer = random_aquifer(seed)
        try:
            steps.append(firedarcy.DarcySolver(problem_of(aquifer)).solve().iterations)
        except firedarcy.ConvergenceError as error:
            print(f"Seed {seed}: {error}")
        with tempfile.TemporaryDirectory() as folder:
            write_model(aquifer, folder)
            solved.append([modflow_solves(folder, setting) for setting in SETTINGS])
    print(f"firedarcy solves {len(steps)} of {len(seeds)}", end=", ")
    print(f"in {np.median(steps):g} steps at the median and {max(steps)} at most.")
    for setting, number in zip(SETTINGS, np.sum(solved, axis=0), strict=True):
        print(f"MODFLOW 6 with COMPLEXITY {setting} solves {number}.")
    print(f"One of the three solves {np.any(solved, axis=1).sum()}.")


if __name__ == "__main__":
    main()
