"""Adaptive against uniform refinement on a checkerboard of permeabilities.

The second example of Antil, Kirk and Pérez, "Duality Framework for Flux Constrained Flow in Porous
Media". A unit source drains through the sides of the unit square, whose 40 pieces each have their
own flux bounds. The pressure is strongly singular where the four quarters meet. The paper shows its
bounds only as a picture, so these are others of the same kind.

Writes checkerboard.csv (one row for each mesh), checkerboard.npz (the fields that are drawn), and
checkerboard_{bounds,convergence,pressure,meshes,boundary} as PNG and PDF.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path

import firedrake as fd
import numpy as np
from checkerboard_figures import aitken_limit, draw, fitted_rate, read_table
from command_line import parse_arguments
from netgen.geom2d import SplineGeometry

import firedarcy

GEOMETRY = Path(__file__).resolve().parents[1] / "meshes" / "checkerboard.in2d"
PERMEABILITY = {"lower_left": 1, "lower_right": 250, "upper_right": 1, "upper_left": 50}
PIECES = {"bottom": 8, "right": 16, "top": 8, "left": 8}
PAPER_FACETS = 312_960

Steps = Iterator[tuple[firedarcy.DarcySolution, firedarcy.ErrorEstimate]]


def first_mesh() -> fd.MeshGeometry:
    """A coarse mesh that follows the quarters and the pieces of the boundary."""
    return fd.Mesh(SplineGeometry(str(GEOMETRY)).GenerateMesh(maxh=0.1))


def bounds() -> dict[str, tuple[float, float]]:
    """The lower and the upper bound on each piece, by the piece's name."""
    windows = {}
    for number, (side, pieces) in enumerate(PIECES.items()):
        for piece in range(pieces):
            middle = 0.25 + 0.2 * np.sin(2 * piece + number)
            windows[f"{side}_{piece}"] = middle - 0.15, middle + 0.15
    return windows


def problem_on(mesh: fd.MeshGeometry) -> firedarcy.DarcyProblem:
    """The problem on any refinement of the first mesh."""
    boundary = {
        name: firedarcy.FluxBounds(lower=lower, upper=upper)
        for name, (lower, upper) in bounds().items()
    }
    return firedarcy.DarcyProblem(mesh, permeability=PERMEABILITY, source=1, boundary=boundary)


def uniformly(averaging: str) -> Steps:
    """Like ``adapt``, but every cell is refined and every solve starts cold."""
    mesh = first_mesh()
    while True:
        solution = firedarcy.DarcySolver(problem_on(mesh)).solve()
        yield solution, firedarcy.estimate_error(solution, averaging=averaging)
        mesh = firedarcy.refine_mesh(mesh)


def fields(solution: firedarcy.DarcySolution) -> dict[str, np.ndarray]:
    """The cells with their corner pressures, and a table of the boundary facets, on every rank."""
    mesh = solution.mesh

    def by_cell(function: fd.Function) -> np.ndarray:
        values = function.dat.data_ro_with_halos[function.cell_node_map().values]
        return np.concatenate(mesh.comm.allgather(values))

    # Facet i of a cell is opposite its vertex i.
    corners, pressure = by_cell(mesh.coordinates), by_cell(solution.pressure)
    lengths = fd.assemble(fd.TestFunction(solution.boundary_flux.function_space()) * fd.ds)
    outer = by_cell(lengths) > 0
    x, y = ((corners.sum(axis=1, keepdims=True) - corners) / 2)[outer].T
    side = np.argmin([y, 1 - x, 1 - y, x], axis=0)
    middle = np.choose(side, [x, 1 + y, 3 - x, 4 - y])  # the distance anticlockwise from (0, 0)
    on_facets = [
        by_cell(field)[outer] for field in (solution.boundary_flux, solution.boundary_state)
    ]
    table = np.array([middle - by_cell(lengths)[outer] / 2, *on_facets, pressure[outer]])
    return {
        "corners": corners,
        "pressure": pressure.sum(axis=1, keepdims=True) - 2 * pressure,
        "boundary": table[:, np.argsort(middle)],
    }


def solve(facets: int, averaging: str, output: Path) -> None:
    """Refine both ways to at least this many facets, and write the table and the fields."""
    rows, arrays = [], {}
    runs = {
        "adaptive": firedarcy.adapt(problem_on, first_mesh(), averaging=averaging, max_cells=10**8),
        "uniform": uniformly(averaging),
    }
    fd.PETSc.Sys.Print(
        "refinement step   facets Newton        gap  N × gap        dual      primal"
    )
    for name, run in runs.items():
        # Finer meshes than these would be drawn as a blot.
        shown = [1_000, 5_000, 20_000] if facets >= 20_000 else [0, facets / 2, facets]
        for step, (solution, estimate) in enumerate(run):
            size, (dual, primal) = solution.velocity.function_space().dim(), estimate.energy_bounds
            rows.append(
                {
                    "refinement": name,
                    "step": step,
                    "cells": solution.cell_pressure.function_space().dim(),
                    "facets": size,
                    "newton_steps": solution.iterations,
                    "gap": estimate.gap,
                    "darcy_gap": estimate.darcy_gap,
                    "boundary_gap": estimate.boundary_gap,
                    "dual": dual,
                    "primal": primal,
                    "guaranteed": int(estimate.guaranteed),
                }
            )
            fd.PETSc.Sys.Print(
                f"{name:>10} {step:4d} {size:8d} {solution.iterations:6d} {estimate.gap:10.3e} "
                f"{size * estimate.gap:8.3f} {dual:11.4e} {primal:11.4e}"
            )
            while shown and size >= shown[0]:
                level = f"{name}_{3 - len(shown)}"
                arrays |= {f"{level}_{key}": value for key, value in fields(solution).items()}
                arrays[f"{level}_facets"] = np.array(size)
                shown.pop(0)
            if size >= facets:
                break
        if name == "adaptive":
            arrays |= {"last_boundary": fields(solution)["boundary"], "last_facets": np.array(size)}
    windows = np.array(list(bounds().values()))
    bottom, right, top, left = np.split(windows, np.cumsum(list(PIECES.values()))[:-1])
    arrays["bounds"] = np.concatenate([bottom, right, top[::-1], left[::-1]])
    arrays["piece_lengths"] = np.concatenate([np.full(n, 1 / n) for n in PIECES.values()])

    if fd.COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        with (output / "checkerboard.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        np.savez_compressed(output / "checkerboard.npz", **arrays)
        summarise(read_table(output), arrays["last_boundary"][2])


def summarise(tables: dict[str, np.ndarray], states: np.ndarray) -> None:
    """Print what the paper reports."""
    adaptive, uniform = tables["adaptive"], tables["uniform"]
    print(f"Adaptive: the gap falls as N^{fitted_rate(adaptive):.2f}; the paper has N^-1.")
    overall = np.polyfit(np.log(uniform["facets"]), np.log(uniform["gap"]), 1)[0]
    print(
        f"Uniform: the gap falls as N^{overall:.2f} over all meshes and as "
        f"N^{fitted_rate(uniform):.2f} over the later half; the paper has N^-0.32."
    )
    print(f"The energy is between {adaptive['dual'].max():.7e} and {adaptive['primal'].min():.7e}.")
    limit = aitken_limit(adaptive)
    print("Aitken's limit", "lies outside those bounds." if limit is None else f"is {limit:.7e}.")
    warm, cold = adaptive["newton_steps"][1:], uniform["newton_steps"]
    print(
        f"Newton steps: {np.median(warm):g} at the median from a warm start, and "
        f"{cold.min()} to {cold.max()} from a cold one."
    )
    print(
        f"Boundary facets of the last adaptive mesh: {np.sum(states > 0)} on the upper bound, "
        f"{np.sum(states < 0)} on the lower, {np.sum(states == 0)} free."
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="the folder")
    parser.add_argument(
        "--facets", type=int, metavar="N", help=f"go on to N facets (default {PAPER_FACETS})"
    )
    parser.add_argument(
        "--quick", action="store_true", help="stop at 1400 facets, unless N is given"
    )
    parser.add_argument(
        "--averaging", choices=("relaxed", "plain"), default="relaxed", help="the paper's is plain"
    )
    parser.add_argument(
        "--only", choices=("solve", "draw"), help="only write the data, or only draw from them"
    )
    args = parse_arguments(parser)
    facets = (1400 if args.quick else PAPER_FACETS) if args.facets is None else args.facets
    if facets < 1000:
        parser.error(f"--facets must be at least 1000 for a rate to be fitted, not {facets}")
    for name in ("checkerboard.csv", "checkerboard.npz"):
        if args.only == "draw" and not (args.output / name).is_file():
            parser.error(f"there is no {args.output / name} to draw from: run --only solve first")
    if args.only != "draw":
        solve(facets, args.averaging, args.output)
    if args.only != "solve" and fd.COMM_WORLD.rank == 0:
        draw(args.output)


if __name__ == "__main__":
    main()
