"""How much of a river's rate in a MODFLOW 6 model was the grid?

It reads a model of one layer, and solves one steady period on the model's own cells and on finer
and finer meshes. The data stay those of the cells. If the program mf6 is on the PATH, it also runs
a copy of the model, for MODFLOW's own rate. Without a model, FloPy writes a small valley in metres
and days.

Writes modflow.png.
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import firedrake as fd
import flopy
import matplotlib.pyplot as plt
import numpy as np
from command_line import parse_arguments

import firedarcy


def write_valley(folder: Path) -> Path:
    """An unconfined aquifer of 12 by 20 cells, with a lake, a river and two wells."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-7, inner_dvclose=1e-9, outer_maximum=200)
    model = flopy.mf6.ModflowGwf(simulation, "valley")
    flopy.mf6.ModflowGwfdis(model, nrow=12, ncol=20, delr=250.0, delc=250.0, top=50.0, botm=0.0)
    flopy.mf6.ModflowGwfic(model, strt=30.0)
    flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=10.0)
    flopy.mf6.ModflowGwfrcha(model, recharge=4e-4)
    lake = [((0, row, 0), 22.0) for row in range(12)]
    course = [(0, round(6 + 2 * np.sin(column / 3)), column) for column in range(1, 20)]
    river = [(cell, 22 + 0.4 * cell[2], 4000.0, 21 + 0.4 * cell[2]) for cell in course]
    wells = [((0, 5, 6), -1500.0), ((0, 6, 14), -1200.0)]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=lake)
    flopy.mf6.ModflowGwfriv(model, stress_period_data=river)
    flopy.mf6.ModflowGwfwel(model, stress_period_data=wells)
    simulation.write_simulation(silent=True)
    return folder


def modflow_rate(path: Path, key: str) -> float | None:
    """The net rate out of the aquifer that mf6 finds for a package, if it runs one steady step."""
    if not shutil.which("mf6"):
        return None
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(path if path.is_dir() else path.parent, Path(scratch, "model"))
        for old in copy.rglob("*.lst"):
            old.unlink()
        if subprocess.run(["mf6"], cwd=copy, capture_output=True, check=False).returncode:
            return None
        for listing in copy.rglob("*.lst"):
            text = listing.read_text(errors="replace")
            if text.count("VOLUME BUDGET") == 1 and 'kper="2"' not in text:
                # A row has the type and a volume, the type and a rate, and the package's name.
                rows = [line.lower().replace("=", " ").split() for line in text.splitlines()]
                rows = [row for row in rows if len(row) == 5 and row[0] == row[2]]
                rates = [float(row[3]) for row in rows if key in (row[0][:3], row[4])]
                return rates[1] - rates[0] if len(rates) == 2 else None
    return None


def draw(solution: firedarcy.DarcySolution, rates: dict, own: float | None, path: Path) -> None:
    """The heads on the finest mesh, beside the rate on each."""
    figure, (plan, curve) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    firedarcy.plot_flow(solution, label="head", ax=plan)
    curve.semilogx(list(rates), list(rates.values()), "o-", label="firedarcy")
    if own is not None:
        curve.axhline(own, color="tab:red", linestyle="--", label="MODFLOW 6 on its grid")
    curve.set(xlabel="triangles", ylabel="net rate out of the aquifer")
    curve.legend()
    if solution.mesh.comm.rank == 0:
        figure.savefig(path, dpi=130)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model", type=Path, nargs="?", help="an mfsim.nam, or its folder")
    parser.add_argument("--rate", default="riv", metavar="PACKAGE", help="the package to follow")
    parser.add_argument("--levels", type=int, default=3, metavar="N", help="how often to refine")
    parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="the folder")
    parser.add_argument("--quick", action="store_true", help="refine once")
    args = parse_arguments(parser)
    say, first = fd.PETSc.Sys.Print, fd.COMM_WORLD.rank == 0

    args.output.mkdir(parents=True, exist_ok=True)
    path = args.model or fd.COMM_WORLD.bcast(first and write_valley(args.output / "modflow_valley"))
    problem, rates = firedarcy.read_modflow(path), {}
    say(f"{'triangles':>10}  net rate out of the aquifer")
    for level in range(1 + (1 if args.quick else max(args.levels, 1))):
        if level:
            problem = problem.on(firedarcy.refine_mesh(problem.mesh))
        solution = firedarcy.DarcySolver(problem).solve()
        cells = fd.FunctionSpace(problem.mesh, "DG", 0).dim()
        rates[cells] = solution.flow_rate(args.rate)
        say(f"{cells:>10,}  {rates[cells]:.5g}")

    *_, before, finest = rates.values()
    own = fd.COMM_WORLD.bcast(modflow_rate(path, args.rate) if first else None)
    if own is None:
        say("There is no rate from mf6 for one steady step, so the coarsest mesh stands in for it.")
    coarse = next(iter(rates.values())) if own is None else own
    say(f"On the model's grid the rate is {coarse:.5g}, and on the finest mesh {finest:.5g}.")
    if finest:
        say(f"So {abs(coarse / finest - 1):.1%} of it was the grid.", end=" ")
        say(f"The last refinement changed it by {abs(before / finest - 1):.2%}.")
    draw(solution, rates, own, args.output / "modflow.png")


if __name__ == "__main__":
    main()
