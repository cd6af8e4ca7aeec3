"""Convergence at a corner singularity, under uniform refinement.

The first example of Antil, Kirk and Pérez, "Duality Framework for Flux Constrained Flow in Porous
Media". On the L-shaped domain, the exact pressure is p = C r^0.6 cos(0.6 θ). It is given on the
two sides at the re-entrant corner. Elsewhere the bounds are built around the exact flux g: they
are [g - c, g] where p > 0 and [g, g + c] where p < 0.

Writes lshape.csv, with the squared errors of each level, and lshape.png and lshape.pdf.
"""

import argparse
import csv
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from command_line import parse_arguments
from netgen.geom2d import SplineGeometry
from scipy.integrate import quad

import firedarcy

GEOMETRY = Path(__file__).resolve().parents[1] / "meshes" / "lshape.in2d"
EXPONENT, AMPLITUDE = 0.6, 0.0468
WINDOW = 0.3 * AMPLITUDE * EXPONENT  # c: the greatest |g| is at distance 1, beside the corner
SWITCH = np.pi / (2 * EXPONENT)  # p changes sign on the ray at this angle
COLUMNS = ("level", "facets", "primal", "dual", "gap", "h1_error", "l2_error")


def power(z: np.ndarray, exponent: float) -> np.ndarray:
    """z to a power, with the branch cut in the quarter that the domain lacks."""
    middle = 0.75 * np.pi
    angle = middle + np.angle(z * np.exp(-1j * middle))
    return np.abs(z) ** exponent * np.exp(1j * exponent * angle)


def exact_pressure(mesh: fd.MeshGeometry) -> fd.Function:
    """p as a UFL expression."""
    x, y = fd.SpatialCoordinate(mesh)
    angle = 0.75 * np.pi + fd.atan2(-x - y, y - x)
    return AMPLITUDE * (x**2 + y**2) ** (EXPONENT / 2) * fd.cos(EXPONENT * angle)


def exact_gradient_norm() -> float:
    """The integral of |grad p|², over six right triangles that meet at the corner."""
    sector, _ = quad(lambda angle: np.cos(angle) ** (-2 * EXPONENT), 0, np.pi / 4)
    return 3 * EXPONENT * AMPLITUDE**2 * sector


def discretise(mesh: fd.MeshGeometry) -> tuple[firedarcy.DarcyProblem, fd.Function, fd.Function]:
    """The problem, and the Crouzeix-Raviart and RT0 interpolants of its exact solution.

    Quadrature is poor at the corner and on the facet where the bounds jump, so all facet means
    come from antiderivatives: p + iψ = C z^0.6 is analytic, and ψ is the stream function.
    """
    z = mesh.coordinates.dat.data_ro_with_halos @ [1, 1j]
    vertices = mesh.coordinates.cell_node_map().values_with_halo
    start, end = vertices[:, [1, 2, 0]], vertices[:, [2, 0, 1]]  # facet i is opposite vertex i

    def on_facets(space: fd.FunctionSpace, values: np.ndarray) -> fd.Function:
        function = fd.Function(space)
        function.dat.data_with_halos[space.cell_node_map().values_with_halo] = values
        return function

    antiderivative = AMPLITUDE * power(z, EXPONENT + 1) / (EXPONENT + 1)
    means = ((antiderivative[end] - antiderivative[start]) / (z[end] - z[start])).real
    pressure = on_facets(fd.FunctionSpace(mesh, "CR", 1, variant="point"), means)

    # The rate through a facet is the difference of ψ between its ends.
    stream = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    stream.dat.data_with_halos[:] = AMPLITUDE * power(z, EXPONENT).imag
    velocity = fd.Function(fd.FunctionSpace(mesh, "RT", 1)).interpolate(fd.perp(fd.grad(stream)))

    # The distance from the ray has the sign of p, and is linear along a facet.
    distance = -(z * np.exp(-1j * SWITCH)).imag
    ends = np.array([distance[start], distance[end]])
    traces = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    positive = on_facets(traces, ends.clip(min=0).sum(axis=0) / np.abs(ends).sum(axis=0))

    flux = fd.dot(velocity, fd.FacetNormal(mesh))
    bounds = firedarcy.FluxBounds(
        lower=flux - WINDOW * positive, upper=flux + WINDOW * (1 - positive)
    )
    boundary = {"corner": firedarcy.Pressure(on_facets(traces, means)), "outer": bounds}
    return firedarcy.DarcyProblem(mesh, boundary=boundary), pressure, velocity


def measure(mesh: fd.MeshGeometry) -> dict[str, float]:
    """Solve on one mesh, and return its row of the table."""
    problem, pressure, velocity = discretise(mesh)
    solution = firedarcy.DarcySolver(problem).solve()
    # The interpolant's gradient is the cell mean of grad p, so Pythagoras splits the H¹ error
    # into terms that need no quadrature of the singularity.
    kept, missed = (
        fd.assemble(fd.grad(part) ** 2 * fd.dx) for part in (pressure, pressure - solution.pressure)
    )
    return {
        "facets": velocity.function_space().dim(),
        "primal": solution.primal_energy,
        "dual": solution.dual_energy,
        "gap": firedarcy.discrete_gap(problem, pressure, velocity).total,
        "h1_error": exact_gradient_norm() - kept + missed,
        "l2_error": fd.assemble((exact_pressure(mesh) - solution.pressure) ** 2 * fd.dx(degree=12)),
    }


def table_line(row: dict[str, float], previous: dict[str, float] | None) -> str:
    """A level's figures, with the exponent s in error ~ facets^-s since the level before."""
    line = f"{row['level']:5d} {row['facets']:9d} {row['primal']:14.6e} {row['dual']:14.6e}"
    for name in COLUMNS[4:]:
        rate = ""
        if previous:
            growth = np.log(row["facets"] / previous["facets"])
            rate = f"{np.log(previous[name] / row[name]) / growth:.3f}"
        line += f" {row[name]:11.3e} {rate:>6}"
    return line


def solve(levels: int, table: Path) -> None:
    """Print and write the table, a level at a time, so that a run cut short keeps its rows."""
    coarse = fd.Mesh(SplineGeometry(str(GEOMETRY)).GenerateMesh(maxh=0.3))
    errors = "".join(f" {name:>11}   rate" for name in COLUMNS[4:])
    fd.PETSc.Sys.Print(f"level    facets {'primal':>14} {'dual':>14}{errors}")
    rows: list[dict[str, float]] = []
    for level, mesh in enumerate(fd.MeshHierarchy(coarse, levels)):
        rows.append({"level": level, **measure(mesh)})
        fd.PETSc.Sys.Print(table_line(rows[-1], rows[-2] if level else None))
        if mesh.comm.rank == 0:
            table.parent.mkdir(parents=True, exist_ok=True)
            with table.open("w", newline="") as file:
                writer = csv.DictWriter(file, COLUMNS)
                writer.writeheader()
                writer.writerows(rows)


def draw(table: Path) -> None:
    """Draw the convergence history from the table. Call this on rank 0."""
    rows = np.genfromtxt(table, delimiter=",", names=True, ndmin=1)
    errors = {
        r"$\Vert\nabla_h(p - p_h)\Vert^2$": rows["h1_error"],
        r"discrete gap $\rho^2$ of the interpolants": rows["gap"],
        r"$\Vert p - p_h\Vert^2$": rows["l2_error"],
    }
    figure, ax = plt.subplots(figsize=(5.5, 4.2), layout="constrained")
    firedarcy.plot_convergence(rows["facets"], errors, slopes=[-EXPONENT], ax=ax)
    ax.set(xlabel="facets $N$", ylabel="squared error")
    for suffix in (".png", ".pdf"):
        figure.savefig(table.with_suffix(suffix), dpi=200)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="the folder")
    parser.add_argument(
        "--levels", type=int, metavar="K", help="refine K times (default 5; the paper has 7)"
    )
    parser.add_argument("--quick", action="store_true", help="stop at level 3, unless K is given")
    parser.add_argument(
        "--only", choices=("solve", "draw"), help="only write the table, or only draw from it"
    )
    args = parse_arguments(parser)
    levels = (3 if args.quick else 5) if args.levels is None else args.levels
    table = args.output / "lshape.csv"
    if levels < 0:
        parser.error(f"--levels must be 0 or more, not {levels}")
    if args.only == "draw" and not table.is_file():
        parser.error(f"there is no {table} to draw from: run with --only solve first")
    if args.only != "draw":
        solve(levels, table)
    if args.only != "solve" and fd.COMM_WORLD.rank == 0:
        draw(table)


if __name__ == "__main__":
    main()
