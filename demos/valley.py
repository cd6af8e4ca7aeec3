"""A valley aquifer with a river, a wetland, a meadow, two wells and a wall. Metres and days."""

import firedrake as fd
from command_line import output_and_size

import firedarcy as fdy

output, quick = output_and_size(__doc__)
mesh = fd.RectangleMesh(*((120, 80) if quick else (180, 120)), 6000, 4000)
for name, (west, east, south, north) in {
    "river": (0, 6000, 1900, 2000),
    "wetland": (600, 2400, 2200, 3400),
    "meadow": (300, 3000, 1000, 3600),
    "town": (3900, 4000, 1000, 1100),
    "farm": (2900, 3000, 2900, 3000),
}.items():
    fdy.name_region(mesh, name, lambda x, y: (west < x) & (x < east) & (south < y) & (y < north))  # noqa: B023
fdy.name_interface(mesh, "wall", lambda x, y: (abs(x - 3500) < 1) & (y < 1501))
fdy.name_boundary(mesh, "outlet", lambda x, y: x < 1)

x, y = fd.SpatialCoordinate(mesh)
rock = 0.9 * fd.sin(x / 500) * fd.cos(y / 400) + 0.5 * fd.sin((x + 2 * y) / 900)
from_knoll = fd.sqrt((x - 4700) ** 2 + (y - 3100) ** 2)
stage = 30 + x / 1000 + 12 * (x / 6000) ** 4
ground = 29.5 + x / 1000 + 2 * ((y - 2400) / 1000) ** 2
problem = fdy.DarcyProblem(
    mesh,
    permeability=30 * 15 * fd.exp(rock),  # the transmissivity of 30 m of sand
    source=5e-4 * fd.min_value(fd.max_value((from_knoll - 500) / 300, 0), 1),
    boundary={"outlet": fdy.GeneralHead(head=29, leakance=1)},
    exchange={
        "river": fdy.River(stage, bottom=stage - 1, leakance=0.02),
        "wetland": fdy.Drain(level=ground, leakance=0.02),
        "meadow": fdy.Evapotranspiration(surface=ground - 0.5, rate=8e-4, depth=1.5),
    },
    interfaces={"wall": fdy.Barrier(resistance=1 / 0.06)},
    wells=[fdy.Well("town", "town", rate=-2500), fdy.Well("farm", "farm", rate=-1500)],
)
solution = fdy.DarcySolver(problem).solve()
fd.PETSc.Sys.Print(f"Rates in m³/day:\n{solution.budget()}")

ax = fdy.plot_flow(solution, label="head (m)", density=0.7)
if fdy.plot_active_set(solution, ("river", "wetland", "wall", "town", "farm"), ax=ax):
    ax.set(xlabel="x (m)", ylabel="y (m)")  # under MPI, rank 0 alone has the figure
    ax.figure.savefig(output / "valley.png", dpi=200, bbox_inches="tight")
