"""Solvent in the SPE10 reservoir, sealed and with a leaking fault along or across its channels.

This is the third example of Antil, Kirk and Pérez, "Duality Framework for Flux Constrained Flow in
Porous Media". Each case writes spe10_CASE.csv and spe10_CASE.npz, and the figures show all the
cases that are in the output folder. With --inside, the faults cut through the reservoir.
"""

import argparse
import csv
import sys
import time
from pathlib import Path

import numpy as np
from command_line import parse_arguments
from mpi4py import MPI
from spe10_field import read_upper_ness, synthetic_channels
from spe10_figures import draw
from spe10_reservoir import FAULT_AXES, PAPER_BOXES, SIZE, Reservoir

from firedarcy import units

END_DAY = 15
SNAPSHOT_DAYS = (1, 2, 5, 15)
IS_ROOT = MPI.COMM_WORLD.rank == 0


def say(text: str) -> None:
    if IS_ROOT:
        print(text, flush=True)


def solve(reservoir: Reservoir, case: str, options: argparse.Namespace) -> None:
    """Run one case, and write what the figures need."""
    started = time.perf_counter()
    fault = reservoir.fault(case)
    if fault is None:
        say(f"\n{case}: no fault")
    else:
        say(
            f"\n{case}: a fault of {len(fault.triangles)} facets and {fault.area:,.0f} m2, "
            f"beta = {fault.bound:.2e} m/s"
        )
    model = reservoir.model(case, bounded=not options.uncorrected)
    stem = options.output / f"spe10_{case}"
    rows, plumes = [], []
    for state in model.run(
        time_step=(1 if options.quick else 0.25) * units.day,
        end_time=END_DAY * units.day,
        output=stem.with_suffix(".pvd") if options.paraview else None,
    ):
        budget, values = state.budget(), state.concentration.dat.data_ro
        rows.append(
            {
                "day": state.time / units.day,
                **state.well_concentrations,
                "injected_m3": budget.injected,
                "produced_m3": budget.produced,
                "leaked_m3": sum(budget.leaked.values()),
                "stored_m3": budget.stored,
                "imbalance_m3": budget.imbalance,
                "lowest": reservoir.comm.allreduce(values.min(initial=np.inf), MPI.MIN),
                "highest": reservoir.comm.allreduce(values.max(initial=-np.inf), MPI.MAX),
                "newton_steps": state.flow.iterations,
                **({"crossed_m3": sum(budget.crossed.values())} if options.inside else {}),
            }
        )
        if np.isclose(state.time / units.day, SNAPSHOT_DAYS).any():
            plumes.append(reservoir.depth_average(state.concentration))

    curves = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    sides = [reservoir.side(axis, position) for axis, position in enumerate((0, 0, SIZE[2]))]
    flux = np.zeros(0) if fault is None else abs(reservoir.flux(case, state.flow)) / fault.bound
    if IS_ROOT:
        with stem.with_suffix(".csv").open("w", newline="") as file:
            csv.writer(file).writerows([curves, *(row.values() for row in rows)])
        np.savez_compressed(
            stem.with_suffix(".npz"),
            synthetic=options.permeability is None,
            uncorrected=options.uncorrected,
            inside=options.inside,
            size=SIZE,
            surface=np.concatenate([triangles for _, triangles, _ in sides]),
            surface_permeability=np.concatenate([values for *_, values in sides])
            / units.millidarcy,
            fault=np.empty((0, 3, 3)) if fault is None else fault.triangles,
            share_of_bound=flux,
            snapshot_days=SNAPSHOT_DAYS,
            plumes=plumes,
            **curves,
        )
    summarise(curves, time.perf_counter() - started)
    if fault is not None and options.inside:
        say(
            f"  the fault passes {state.flow.flow_rate(fault.key):.3f} m3/s, and has passed "
            f"{curves['crossed_m3'][-1] / curves['injected_m3'][-1]:.2%} of the solvent"
        )


def summarise(curves: dict[str, np.ndarray], seconds: float) -> None:
    steps, injected = curves["newton_steps"], curves["injected_m3"]
    shares = ", ".join(
        f"{curves[f'{name}_m3'][-1] / injected[-1]:.2%} {name}"
        for name in ("produced", "leaked", "stored")
    )
    producers = ", ".join(f"P{n} {curves[f'P{n}'][-1]:.3f}" for n in range(1, 5))
    say(
        f"  Newton steps: {steps[0]} cold, then at most {steps[1:].max()} warm (the paper: 6)\n"
        f"  solvent: {injected[-1]:,.0f} m3 injected; {shares}\n"
        f"  largest imbalance: {abs(curves['imbalance_m3'] / injected).max():.1e} of the injected\n"
        f"  concentration: from {curves['lowest'].min():.3g} to {curves['highest'].max():.3g}\n"
        f"  producers on day {END_DAY}: {producers}\n"
        f"  {len(steps)} steps in {seconds:.0f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("output"), metavar="DIR", help="default: output")
    add("--quick", action="store_true", help="1,080 cells and steps of a day")
    add("--only", choices=("solve", "draw"), help="write the data, or redraw from saved data")
    add("--cases", nargs="+", choices=FAULT_AXES, default=list(FAULT_AXES), help="default: all")
    add(
        "--permeability",
        type=Path,
        metavar="FILE",
        help="SPE's spe_perm.dat, or an .npz with kx[layer from the top, y, x] in millidarcy "
        "(default: a synthetic channel field)",
    )
    add("--inside", action="store_true", help="put each fault inside the reservoir, not on a side")
    add("--uncorrected", action="store_true", help="the paper's scheme, which leaves [0, 1]")
    add("--paraview", action="store_true", help="also write a time series of each case")
    options = parse_arguments(parser)

    try:
        if options.only != "draw":
            if options.permeability is None:
                say("Permeability: a SYNTHETIC channel field. --permeability FILE gives SPE10's.")
                field = synthetic_channels()
            else:
                field = read_upper_ness(options.permeability)
                say(f"Permeability: SPE10 model 2, Upper Ness, from {options.permeability}")
            options.output.mkdir(parents=True, exist_ok=True)
            boxes = (6, 10, 3) if options.quick else PAPER_BOXES
            reservoir = Reservoir(field, boxes, inside=options.inside)
            say(f"Mesh: {6 * np.prod(reservoir.boxes):,} tetrahedra")
            for case in options.cases:
                solve(reservoir, case, options)
        if options.only != "solve" and IS_ROOT:
            figures = draw(options.output, [] if options.only == "draw" else options.cases)
            say("\nFigures: " + ", ".join(map(str, figures)))
    except (OSError, ValueError) as error:
        sys.exit(f"spe10: {error}")


if __name__ == "__main__":
    main()
