"""MODFLOW 6 on a site: `python run_modflow.py CASE MESHES N` reports the budget and mf6's time.

MESHES is ``uniform``, with N columns, or ``grid``, with cells of that size where the rules of
sites.py make them no smaller. FloPy writes binary input, and its time is not counted.
"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import sites
from flopy import mf6
from timing import Result, report, stopwatch

# The quickest settings that were found to leave the budget right to five digits.
CLOSURE = {"outer_maximum": 500, "outer_dvclose": 1e-5, "inner_dvclose": 1e-6, "rcloserecord": 1e-2}
LINEAR = {"linear_acceleration": "cg", "inner_maximum": 30, "relaxation_factor": 1.0}
NEWTON = {
    "linear_acceleration": "bicgstab",
    "inner_maximum": 50,
    "preconditioner_levels": 5,
    "preconditioner_drop_tolerance": 1e-4,
}


def cell_list(chosen: np.ndarray, *data: Any) -> list[tuple]:
    """A package's rows for the chosen cells of the top layer."""
    columns = [np.broadcast_to(values, chosen.shape)[chosen].tolist() for values in data]
    cells = [(0, row, column) for row, column in np.argwhere(chosen).tolist()]
    return list(zip(cells, *columns, strict=True))


def centres_and_widths(lines: list[np.ndarray]) -> list[np.ndarray]:
    """The x, y, width and height of each cell in plan, from the edges of the columns and rows."""
    centres = np.meshgrid(*((line[1:] + line[:-1]) / 2 for line in lines))
    return [*centres, *np.meshgrid(*map(np.diff, lines))]


def aquifer(
    simulation: Any,
    lines: list[np.ndarray],
    levels: np.ndarray,
    k: Any,
    start: np.ndarray,
    newton: bool,
) -> Any:
    """A model whose layers lie between these levels, from the top down."""
    layers, rows, columns = shape = levels[1:].shape
    mf6.ModflowIms(simulation, **CLOSURE, **(NEWTON if newton else LINEAR))
    model = mf6.ModflowGwf(simulation, "site", newtonoptions="under_relaxation" if newton else None)
    grid = {"nlay": layers, "nrow": rows, "ncol": columns}
    grid |= {"delr": np.diff(lines[0]), "delc": np.diff(lines[1])}
    mf6.ModflowGwfdis(model, nogrb=True, top=levels[0], botm=levels[1:], **grid)
    mf6.ModflowGwfnpf(model, k=np.full(shape, k), icelltype=int(newton))
    mf6.ModflowGwfic(model, strt=np.full(shape, start))
    last = {simulation.tdis.nper.data - 1: [("head", "last")]}
    mf6.ModflowGwfoc(model, budgetcsv_filerecord="rates.csv", head_filerecord="h", saverecord=last)
    return model


def valley(simulation: Any, case: str, lines: list[np.ndarray]) -> None:
    unconfined, transient = case == "valley-unconfined", case == "valley-transient"
    x, y, dx, dy = centres_and_widths(lines)
    data, area = sites.valley_data(x, y, np), dx * dy
    ends = np.append(0, sites.TIMES if transient else [])
    periods = [(length, 1, 1) for length in (1, *np.diff(ends))]
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=periods)

    top, bottom = (sites.TOP, data["bottom"]) if unconfined else (sites.THICKNESS, 0 * x)
    levels, start = np.array([top + 0 * x, bottom]), np.maximum(data["ground"] + 5, bottom + 1)
    model = aquifer(simulation, lines, levels, data["conductivity"], start, unconfined)
    if transient:
        storage = sites.STORATIVITY / sites.THICKNESS
        mf6.ModflowGwfsto(model, ss=storage, steady_state={0: True}, transient={1: True})
    rain = {period: data["rain"] * sites.season(end, np) for period, end in enumerate(ends)}
    mf6.ModflowGwfrcha(model, recharge=rain)

    bed, stage, ground = sites.BED_LEAKANCE * area, data["stage"], data["ground"]
    # The outlet lies half a cell from the centres, and that half adds its resistance.
    wet = np.maximum(sites.OUTLET_HEAD - bottom, 1) if unconfined else sites.THICKNESS
    outlet = dy / (1 / sites.OUTLET_LEAKANCE + dx / (2 * data["conductivity"] * wet))
    evaporation = ground - 0.5, sites.EVAPORATION, sites.EXTINCTION_DEPTH
    for package, name, values in (
        (mf6.ModflowGwfriv, "river", (stage, bed, stage - 1)),
        (mf6.ModflowGwfdrn, "drain", (ground, bed)),
        (mf6.ModflowGwfevt, "evapotranspiration", evaporation),
        (mf6.ModflowGwfghb, "outlet", (sites.OUTLET_HEAD, outlet)),
    ):
        chosen = x < lines[0][1] if name == "outlet" else sites.inside(name, x, y)
        package(model, pname=name[:16], stress_period_data=cell_list(chosen, *values))
    wells = []
    for name, rate in sites.PUMPING.items():
        field = sites.inside(name, x, y)
        wells += cell_list(field, -rate * area / area[field].sum())
    mf6.ModflowGwfwel(model, stress_period_data={int(transient): wells})
    east, rows = int(np.sum(x[0] < sites.WALL)), range(np.sum(y[:, 0] < sites.WALL_END))
    wall = [((0, row, east - 1), (0, row, east), sites.WALL_LEAKANCE) for row in rows]
    mf6.ModflowGwfhfb(model, stress_period_data=wall)


def valley_budget(folder: Path) -> dict[str, float]:
    """Net outflows, or volumes, from columns such as RIV(RIVER)_OUT."""
    with open(folder / "rates.csv") as file:
        header, *rows = csv.reader(file)
    rates = np.array(rows, float)
    totals = np.diff(sites.TIMES, prepend=0) @ rates[1:] if len(rates) > 1 else rates[0]
    net = np.array([{"OUT": 1, "IN": -1}.get(name.split("_")[-1], 0) for name in header]) * totals
    names = sites.REFERENCES["valley-transient"]
    return {key: net[[f"({key[:16].upper()})" in name for name in header]].sum() for key in names}


def run(case: str, meshes: str, n: int, folder: Path) -> Result:
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    if case == "hills":
        *lines, heights = sites.hills_lines(n, meshes == "grid")
        x, y, dx, dy = centres_and_widths(lines)
        land = sites.land(x, y, np)
        levels = np.multiply.outer(heights[::-1], land)
        mf6.ModflowTdis(simulation)
        model = aquifer(simulation, lines, levels, sites.HILL_CONDUCTIVITY, land, newton=False)
        # Rain and a drain together give the flux through the upper half of the top cells.
        leakance = sites.HILL_CONDUCTIVITY / ((levels[0] - levels[1]) / 2)
        drains = cell_list(land > 0, land - sites.HILL_RAIN / leakance, leakance * dx * dy)
        mf6.ModflowGwfrcha(model, recharge=sites.HILL_RAIN)
        mf6.ModflowGwfdrn(model, stress_period_data=drains)
    else:
        valley(simulation, case, sites.valley_lines(n, meshes == "grid"))
    simulation.set_all_data_external(check_data=False, binary=True)
    simulation.write_simulation(silent=True)
    with stopwatch() as result:
        subprocess.run("mf6", cwd=folder, stdout=subprocess.DEVNULL, check=True)
    if case == "hills":
        taken = leakance * (land - model.output.head().get_data()[0])
        budget = {"accepted": (dx * dy * taken.clip(0, sites.HILL_RAIN)).sum()}
    else:
        budget = valley_budget(folder)
    return result | {"budget": budget, "cells": int(simulation.get_model().modelgrid.nnodes)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        report(run(sys.argv[1], sys.argv[2], int(sys.argv[3]), Path(scratch)))
