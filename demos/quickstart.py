"""A lake feeds a folded, layered aquifer, which a leaky fault drains. Metres and days."""

import firedrake as fd
from command_line import output_and_size

import firedarcy

output, quick = output_and_size(__doc__)
mesh = fd.RectangleMesh(*((40, 20) if quick else (160, 80)), 500, 200)
x, y = fd.SpatialCoordinate(mesh)
firedarcy.name_boundary(mesh, "lake", lambda x, y: (x < 125) & (y > 199.9))
firedarcy.name_boundary(mesh, "fault", lambda x, y: x > 499.9)
layers = 10 ** fd.cos((y - 25 * fd.sin(x / 80)) / 12)  # from silt to sand
leak = firedarcy.FluxBounds(lower=0, upper=0.05, pressure=y / 10)  # only out, and capped
boundary = {"lake": firedarcy.Pressure(20), "fault": leak}
problem = firedarcy.DarcyProblem(mesh, permeability=layers, boundary=boundary)
solution = firedarcy.DarcySolver(problem).solve()
fd.PETSc.Sys.Print(solution.budget())

ax = firedarcy.plot_flow(solution, label="head (m)")
if firedarcy.plot_active_set(solution, ax=ax):  # under MPI, rank 0 alone has the figure
    ax.set(xlabel="x (m)", ylabel="y (m)")
    ax.figure.savefig(output / "quickstart.png", dpi=200, bbox_inches="tight")
