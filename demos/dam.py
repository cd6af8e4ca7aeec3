"""Seepage through a zoned earth dam: its free surface, its seepage face and its flow net.

The unknown is the head, in metres, and time is in days. A core of silt stands between two shells of
sand. The mesh covers the whole dam, and the water table finds its own place in it.

Writes dam.png, dam.csv (the budget), and dam.pvd with two .vtu files for ParaView.
"""

from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from command_line import output_and_size

import firedarcy

RESERVOIR, TAILWATER, CREST = 18.0, 1.0, 20.0  # m above the base
OUTLINE = [(0, 0), (86, 0), (46, CREST), (40, CREST)]
CORE = [(33, 0), (53, 0), (45, CREST), (41, CREST)]
SHELL_CONDUCTIVITY, CORE_CONDUCTIVITY = 1.0, 0.2  # m/day


def dam_mesh(size: float) -> fd.MeshGeometry:
    """A section with the region "core" and the boundaries "reservoir", "tailwater" and "face"."""
    toe = (86 - 2 * TAILWATER, TAILWATER)
    lines = {
        "reservoir": [(0, 0), (2 * RESERVOIR, RESERVOIR)],
        "tailwater": [(86, 0), toe],
        "face": [toe, (46, CREST)],
    }
    sizes = {"everywhere": size, "face": size / 2}
    return firedarcy.mesh_polygons(OUTLINE, regions={"core": CORE}, lines=lines, size=sizes)


def dam_problem(mesh: fd.MeshGeometry) -> firedarcy.DarcyProblem:
    """The base is closed, which is the default."""
    x, z = fd.SpatialCoordinate(mesh)
    core = fd.conditional(abs(x - 43) < 10 - 0.4 * z, CORE_CONDUCTIVITY, SHELL_CONDUCTIVITY)
    return firedarcy.DarcyProblem(
        mesh,
        permeability=fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(core),
        boundary={
            "reservoir": firedarcy.Pressure(RESERVOIR),
            "tailwater": firedarcy.Pressure(TAILWATER),
            "face": firedarcy.Seepage(),
        },
        water_table=firedarcy.WaterTable(),
    )


def exit_level(solution: firedarcy.DarcySolution) -> float:
    """The top of the seepage face, from the share of the face that lets water out."""
    return TAILWATER + (1 - solution.budget()["face"].share_on_lower) * (CREST - TAILWATER)


def draw(solution: firedarcy.DarcySolution, path: Path) -> None:
    """Bands of equal head and lines of equal flow, under the free surface."""
    figure, ax = plt.subplots(figsize=(9, 2.45), layout="constrained")
    firedarcy.plot_flow(solution, label="head (m)", density=0.5, ax=ax)
    ax.fill([-4, 0, 2 * RESERVOIR, -4], [0, 0, RESERVOIR, RESERVOIR], color="#d5e8f5", lw=0)
    ax.fill([86, 92, 92, 86 - 2 * TAILWATER], [0, 0, TAILWATER, TAILWATER], color="#d5e8f5", lw=0)
    for shape, style in ((OUTLINE, "-"), (CORE, "--")):
        ax.fill(*np.transpose(shape), fill=False, color="0.25", lw=0.8, ls=style)
    levels = np.array([TAILWATER, exit_level(solution)])
    ax.plot(86 - 2 * levels, levels, color="#d7301f", lw=3, solid_capstyle="butt")
    for text, x, z, colour in (
        ("reservoir", 2, 14, "0.2"),
        ("core", 43, 20.6, "0.2"),
        ("free surface", 55.5, 10.6, "#08519c"),
        ("seepage face", 85, 5.5, "#d7301f"),
    ):
        ax.text(x, z, text, color=colour, ha="center")
    ax.set(xlim=(-4, 92), ylim=(0, 23), xlabel="distance (m)", ylabel="elevation (m)")
    if solution.mesh.comm.rank == 0:
        figure.savefig(path, dpi=180)
    plt.close(figure)


def main() -> None:
    output, quick = output_and_size(__doc__)
    solution = firedarcy.DarcySolver(dam_problem(dam_mesh(1.5 if quick else 0.3))).solve()
    fd.PETSc.Sys.Print(f"Rates in m³/day for each metre of the dam:\n{solution.budget()}")
    fd.PETSc.Sys.Print(f"Water seeps from the face up to {exit_level(solution):.1f} m.")

    firedarcy.write_budget(solution, output / "dam.csv")
    firedarcy.write_paraview(solution, output / "dam.pvd")
    draw(solution, output / "dam.png")


if __name__ == "__main__":
    main()
