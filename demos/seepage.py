"""Rain on a hillslope, with a seepage face that finds its own extent, and a drain.

The unknown is the hydraulic head, in metres, and time is in days. The ground takes all the rain
where the head is below the surface. Where the head reaches the surface, rain runs off or water
seeps out. A buried pipe drains the slope, up to its capacity. The ground is taken as saturated.

Writes seepage.png, seepage.csv (the budget), and seepage.pvd with two .vtu files for ParaView.
"""

from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from command_line import output_and_size
from netgen.geom2d import SplineGeometry

import firedarcy

LENGTH = 100.0  # m, from the valley floor to the divide
CONDUCTIVITY = [[0.2, 0.0], [0.0, 0.05]]  # m/day
RAIN = 0.006  # m/day
DRAIN_CENTRE, DRAIN_RADIUS = (48.0, 13.0), 0.6  # m
DRAIN_LEAKANCE = 0.05  # 1/day
DRAIN_CAPACITY = 0.04  # m/day, through the wall of the pipe


def hillslope(size: float) -> fd.MeshGeometry:
    """A vertical section with the boundaries "surface", "drain" and "bedrock"."""
    x = np.linspace(LENGTH, 0, round(LENGTH / size) + 1)
    surface = np.column_stack([x, 20 - 8 * np.cos(np.pi * x / LENGTH)])
    geometry = SplineGeometry()
    points = [geometry.AppendPoint(*point) for point in [(0, 0), (LENGTH, 0), *surface]]
    names = ["bedrock"] * 2 + ["surface"] * (len(surface) - 1) + ["bedrock"]
    for start, end, name in zip(points, points[1:] + points[:1], names, strict=True):
        geometry.Append(["line", start, end], bc=name)
    geometry.AddCircle(
        DRAIN_CENTRE, DRAIN_RADIUS, leftdomain=0, rightdomain=1, bc="drain", maxh=size / 4
    )
    return fd.Mesh(geometry.GenerateMesh(maxh=size))


def seepage_problem(mesh: fd.MeshGeometry) -> firedarcy.DarcyProblem:
    """The three conditions. Bedrock is closed, which is the default."""
    elevation = fd.SpatialCoordinate(mesh)[1]
    upward = fd.max_value(fd.FacetNormal(mesh)[1], 0)
    boundary = {
        "surface": firedarcy.FluxBounds(lower=-RAIN * upward, pressure=elevation),
        "drain": firedarcy.FluxBounds(
            lower=0, upper=DRAIN_CAPACITY, pressure=DRAIN_CENTRE[1], resistance=1 / DRAIN_LEAKANCE
        ),
    }
    return firedarcy.DarcyProblem(mesh, permeability=CONDUCTIVITY, boundary=boundary)


def draw(solution: firedarcy.DarcySolution, path: Path) -> None:
    """The head and the flow, above the flux through the surface."""
    figure, (section, profile) = plt.subplots(
        2, figsize=(8.5, 5.3), height_ratios=(5, 4), layout="constrained"
    )
    firedarcy.plot_flow(solution, label="head (m)", ax=section)
    firedarcy.plot_active_set(solution, ax=section)
    firedarcy.plot_boundary_flux(solution, "surface", ax=profile)
    section.set(xlabel="distance (m)", ylabel="elevation (m)")
    profile.set(xlabel="distance along the surface (m)", ylabel="outward flux (m/day)")
    if solution.mesh.comm.rank == 0:
        figure.savefig(path, dpi=200)
    plt.close(figure)


def main() -> None:
    output, quick = output_and_size(__doc__)
    mesh = hillslope(2.0 if quick else 0.5)
    solution = firedarcy.DarcySolver(seepage_problem(mesh)).solve()
    budget = solution.budget()
    wet = (1 - budget["surface"].share_on_lower) * budget["surface"].area
    fd.PETSc.Sys.Print(f"Rates in m³/day for each metre of the slope's width:\n{budget}")
    fd.PETSc.Sys.Print(f"The head reaches the ground along {wet:.1f} m of the surface.")

    firedarcy.write_budget(solution, output / "seepage.csv")
    firedarcy.write_paraview(solution, output / "seepage.pvd")
    draw(solution, output / "seepage.png")


if __name__ == "__main__":
    main()
