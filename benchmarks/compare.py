"""Time firedarcy beside the alternatives, check that all agree, and print the table."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import problems
from timing import Result, measure

HERE = Path(__file__).parent
AGREEMENT = 1e-9
OURS = {"firedarcy": "auto", "firedarcy, `active_set`": "active_set"}


def ngsolve_python(folder: Path) -> Path:
    """NGSolve brings its own Netgen, so it cannot share Firedrake's environment."""
    python = folder / "bin/python"
    if not python.exists() or subprocess.call([python, "-c", "import ngsolve"]):
        print(f"Installing NGSolve in {folder}", flush=True)
        subprocess.check_call([sys.executable, "-m", "venv", folder])
        subprocess.check_call([python, "-m", "pip", "install", "--quiet", "ngsolve", "numpy"])
    return python


def print_rows(case: str, results: dict[str, Result]) -> None:
    ours = results["firedarcy"]
    for name, result in results.items():
        over = "> " if result.get("stopped") else ""
        cells = [case, name, result.get("steps", "")]
        for key, digits in (("seconds", 1), ("megabytes", 0)):
            cells += [f"{over}{result[key]:.{digits}f}", f"{over}{result[key] / ours[key]:.1f}"]
        cells.append("" if over else f"{abs(result['energy'] / ours['energy'] - 1):.0e}")
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["checkerboard-512", "cube-24", "spe10-1"])
    parser.add_argument("--ngsolve", type=Path, required=True, help="its environment's folder")
    parser.add_argument("--permeability", type=Path, help="an .npz of the Upper Ness")
    parser.add_argument("--time-limit", type=int, default=120, help="seconds for each alternative")
    parser.add_argument("--quick", action="store_true", help="two small cases")
    arguments = parser.parse_args()
    firedrake = [sys.executable, HERE / "run_firedrake.py"]
    ngsolve = [ngsolve_python(arguments.ngsolve), HERE / "run_ngsolve.py"]
    alternatives = {
        "NGSolve, CR, Cholesky": [*ngsolve, "cholesky"],
        "Firedrake, MUMPS": [*firedrake, "plain"],
        "NGSolve, mixed, UMFPACK": [*ngsolve, "mixed"],
    }
    if not (arguments.permeability or arguments.quick):
        print("Without --permeability, spe10 has a synthetic field in place of the SPE10 data.")

    print("| case | solver | steps | seconds | ratio | peak MB | ratio | energy differs by |")
    print("| --- | --- |" + " ---: |" * 6)
    for case in ["checkerboard-32", "cube-6"] if arguments.quick else arguments.cases:
        with tempfile.NamedTemporaryFile(suffix=".npz") as file:
            np.savez(file.name, **problems.build(case, arguments.permeability))
            results = {name: measure([*firedrake, OURS[name], file.name]) for name in OURS}
            for name, command in alternatives.items():
                results[name] = measure([*command, file.name], arguments.time_limit)
        print_rows(case, results)
        energies = [result["energy"] for result in results.values() if "energy" in result]
        if not np.allclose(energies, energies[0], rtol=AGREEMENT, atol=0):
            sys.exit(f"The dual energies of {case} differ: {energies}")


if __name__ == "__main__":
    main()
