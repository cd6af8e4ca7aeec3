"""Adaptive refinement in 3D, at a re-entrant corner with flux bounds.

The domain is the cube (-1, 1)³ without the octant where all coordinates are positive. A unit source
drains through the three faces of that notch, which are held at zero pressure, and through the
outer faces, which open at a pressure of 0.3 and let out at most 0.2.

Writes fichera.csv, with one row for each mesh, and fichera.png and fichera.pdf.
"""

import argparse
import csv
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from command_line import parse_arguments
from netgen.occ import Box, OCCGeometry

import firedarcy


def first_mesh() -> fd.MeshGeometry:
    """A coarse mesh whose boundaries are named "notch" and "outer"."""
    cube, octant = Box((-1, -1, -1), (1, 1, 1)), Box((0, 0, 0), (2, 2, 2))
    cube.faces.name, octant.faces.name = "outer", "notch"
    return fd.Mesh(OCCGeometry(cube - octant).GenerateMesh(maxh=0.6))


def problem_on(mesh: fd.MeshGeometry) -> firedarcy.DarcyProblem:
    """The problem on any refinement of the first mesh."""
    boundary = {
        "notch": firedarcy.Pressure(0),
        "outer": firedarcy.FluxBounds(lower=0, upper=0.2, pressure=0.3),
    }
    return firedarcy.DarcyProblem(mesh, source=1, boundary=boundary)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="the folder")
    parser.add_argument("--cells", type=int, metavar="N", help="go on to N cells (default 200000)")
    parser.add_argument(
        "--quick", action="store_true", help="stop at 2000 cells, unless N is given"
    )
    args = parse_arguments(parser)
    goal = (2000 if args.quick else 200_000) if args.cells is None else args.cells

    rows = []
    fd.PETSc.Sys.Print("   cells   facets Newton        gap  N^(2/3) × gap       dual     primal")
    for solution, estimate in firedarcy.adapt(problem_on, first_mesh(), max_cells=10**8):
        cells = solution.cell_pressure.function_space().dim()
        facets, (dual, primal) = solution.velocity.function_space().dim(), estimate.energy_bounds
        rows.append((cells, facets, solution.iterations, estimate.gap, dual, primal))
        fd.PETSc.Sys.Print(
            f"{cells:8d} {facets:8d} {solution.iterations:6d} {estimate.gap:10.3e} "
            f"{facets ** (2 / 3) * estimate.gap:14.2f} {dual:10.6f} {primal:10.6f}"
        )
        if cells >= goal and len(rows) >= 3:
            break

    _, sizes, _, gaps, _, _ = np.array(rows).T
    later = slice(len(rows) // 2, None)
    rate = np.polyfit(np.log(sizes[later]), np.log(gaps[later]), 1)[0]
    fd.PETSc.Sys.Print(f"The gap falls as N^{rate:.3f}; the best rate in 3D is N^-0.667.")
    fd.PETSc.Sys.Print(solution.budget())

    figure = plt.figure(figsize=(10.5, 4.6), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection="3d")
    firedarcy.plot_convergence(sizes, {"adaptive": gaps}, slopes=[-2 / 3], ax=left)
    left.set(xlabel="facets $N$", ylabel="gap")
    firedarcy.plot_active_set(solution, ax=right)
    right.view_init(elev=25, azim=40)
    right.set(xticks=[-1, 0, 1], yticks=[-1, 0], zticks=[-1, 0, 1])
    if fd.COMM_WORLD.rank == 0:
        right.collections[0].set(alpha=1, antialiased=False, rasterized=True)
        for patch in right.get_legend().get_patches():
            patch.set_alpha(1)
        for axis in np.eye(3):  # the re-entrant edges
            right.plot(*np.outer(axis, [0, 1]), color="white", linewidth=1, zorder=10)
        args.output.mkdir(parents=True, exist_ok=True)
        with (args.output / "fichera.csv").open("w", newline="") as file:
            header = ("cells", "facets", "newton_steps", "gap", "dual", "primal")
            csv.writer(file).writerows([header, *rows])
        for suffix in ("png", "pdf"):
            figure.savefig(args.output / f"fichera.{suffix}", dpi=170)
    plt.close(figure)


if __name__ == "__main__":
    main()
