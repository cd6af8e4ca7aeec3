"""Guaranteed intervals on two rates, closing as the mesh is refined for them.

The fault is that of the quick start. The river runs through a valley with a wetland, a meadow, a
wall and two wells. The data of both are their values on the cells of the first mesh.

Writes certified.csv, with one row for each mesh, and certified.png and certified.pdf.
"""

import argparse
import csv
import time
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from command_line import parse_arguments
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

import firedarcy

Case = tuple[Callable[[fd.MeshGeometry], firedarcy.DarcyProblem], fd.MeshGeometry]


def on_cells(mesh: fd.MeshGeometry, *data: object) -> list[fd.Function]:
    """Each expression's values at the centres of the cells."""
    return [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(datum) for datum in data]


def rectangle(west: float, east: float, south: float, north: float) -> Callable[..., np.ndarray]:
    """The test for the points inside."""
    return lambda x, y: (west < x) & (x < east) & (south < y) & (y < north)


def fault(quick: bool) -> Case:
    """A layered section, in which a lake feeds a fault of limited capacity."""
    first = fd.RectangleMesh(*((20, 8) if quick else (160, 80)), 500, 200)
    x, y = fd.SpatialCoordinate(first)
    firedarcy.name_boundary(first, "lake", lambda x, y: (x < 125) & (y > 199.9))
    firedarcy.name_boundary(first, "fault", lambda x, y: x > 499.9)
    (layers,) = on_cells(first, 10 ** fd.cos((y - 25 * fd.sin(x / 80)) / 12))

    def problem_on(mesh: fd.MeshGeometry) -> firedarcy.DarcyProblem:
        leak = firedarcy.FluxBounds(
            lower=0, upper=0.05, pressure=fd.SpatialCoordinate(mesh)[1] / 10
        )
        return firedarcy.DarcyProblem(
            mesh,
            permeability=firedarcy.transfer_function(layers, mesh),
            boundary={"lake": firedarcy.Pressure(20), "fault": leak},
        )

    return problem_on, first


def river(quick: bool) -> Case:
    """A confined aquifer in plan view, 6 km by 4 km."""
    first = fd.RectangleMesh(60, 40, 6000, 4000)
    x, y = fd.SpatialCoordinate(first)
    for name, box in {
        "river": (0, 6000, 1900, 2000),
        "wetland": (600, 2400, 2200, 3400),
        "meadow": (300, 3000, 1000, 3600),
        "south": (3900, 4000, 1000, 1100),
        "north": (2900, 3000, 2900, 3000),
    }.items():
        firedarcy.name_region(first, name, rectangle(*box))
    firedarcy.name_interface(first, "wall", lambda x, y: (abs(x - 3500) < 1) & (y < 1501))
    knoll = fd.sqrt((x - 4700) ** 2 + (y - 3100) ** 2)
    data = on_cells(
        first,
        450 * fd.exp(0.9 * fd.sin(x / 500) * fd.cos(y / 400) + 0.5 * fd.sin((x + 2 * y) / 900)),
        5e-4 * fd.min_value(fd.max_value((knoll - 500) / 300, 0), 1),
        30 + x / 1000 + 12 * (x / 6000) ** 4,
        29.5 + x / 1000 + 2 * ((y - 2400) / 1000) ** 2,
    )

    def problem_on(mesh: fd.MeshGeometry) -> firedarcy.DarcyProblem:
        transmissivity, rain, stage, ground = (firedarcy.transfer_function(f, mesh) for f in data)
        return firedarcy.DarcyProblem(
            mesh,
            permeability=transmissivity,
            source=rain,
            boundary={1: firedarcy.GeneralHead(head=29, leakance=1)},
            exchange={
                "river": firedarcy.River(stage, bottom=stage - 1, leakance=0.02),
                "wetland": firedarcy.Drain(ground, leakance=0.02),
                "meadow": firedarcy.Evapotranspiration(ground - 0.5, rate=8e-4, depth=1.5),
            },
            interfaces={"wall": firedarcy.Barrier(resistance=1 / 0.06)},
            wells=[
                firedarcy.Well("south", "south", -2500),
                firedarcy.Well("north", "north", -1500),
            ],
        )

    return problem_on, first


CASES = {
    "fault": (fault, "leak through the fault (m²/day)"),
    "river": (river, "net flow into the river (m³/day)"),
}


def draw(ax: plt.Axes, rows: np.ndarray, label: str) -> None:
    """The intervals as a band, with the rate that each mesh computes."""
    cells, computed, low, high = rows.T
    ax.fill_between(cells, low, high, color="C0", alpha=0.2, linewidth=0)
    ax.plot(cells, np.transpose([low, high]), "_-", color="C0", linewidth=1)
    ax.lines[0].set_label("guaranteed bounds")
    ax.plot(cells, computed, "o", color="C1", markersize=4, label="computed rate")
    ax.set(xscale="log", xlabel="cells", ylabel=label)
    ax.set_title(f"between {low[-1]:.6g} and {high[-1]:.6g}".replace("-", "−"), fontsize="medium")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    ax.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())
    ax.legend(frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="the folder")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), help="the rates")
    parser.add_argument("--tolerance", type=float, help="the relative width (default 0.001)")
    parser.add_argument("--quick", action="store_true", help="a coarser fault, and a width of 0.1")
    args = parse_arguments(parser)
    tolerance = (0.1 if args.quick else 1e-3) if args.tolerance is None else args.tolerance

    tables: dict[str, list[tuple[float, ...]]] = {}
    for key in args.cases:
        fd.PETSc.Sys.Print(f"{key:8}   computed         low        high  CPU seconds")
        rows, start = tables.setdefault(key, []), time.process_time()
        case = CASES[key][0](args.quick)
        for solution, estimate in firedarcy.adapt(*case, rate=key, relative_tolerance=tolerance):
            cells = solution.cell_pressure.function_space().dim()
            rows.append((cells, solution.flow_rate(key), *estimate.rate_bounds))
            seconds = time.process_time() - start
            fd.PETSc.Sys.Print("{:7d}{:12.6g}{:12.6g}{:12.6g}{:13.1f}".format(*rows[-1], seconds))

    if fd.COMM_WORLD.rank == 0:
        size = (5 * len(tables), 3.6)
        figure, axes = plt.subplots(
            1, len(tables), figsize=size, layout="constrained", squeeze=False
        )
        for ax, (key, rows) in zip(axes[0], tables.items(), strict=True):
            draw(ax, np.array(rows), CASES[key][1])
        args.output.mkdir(parents=True, exist_ok=True)
        with (args.output / "certified.csv").open("w", newline="") as file:
            lines = [(key, *row) for key, rows in tables.items() for row in rows]
            csv.writer(file).writerows([("rate", "cells", "computed", "low", "high"), *lines])
        for suffix in ("png", "pdf"):
            figure.savefig(args.output / f"certified.{suffix}", dpi=150)
        plt.close(figure)


if __name__ == "__main__":
    main()
