"""Recover a transmissivity field and a river's leakance from noisy heads and one gauged rate.

The aquifer is made up, so the answer is known. Metres and days.
"""

import firedrake as fd
import firedrake.adjoint as adjoint
import matplotlib.pyplot as plt
import numpy as np
from command_line import output_and_size
from matplotlib.colors import LogNorm

import firedarcy as fdy

HEAD_ERROR, GAUGE_ERROR = 0.03, 0.02  # standard deviations: in metres, and as a share of the rate
SPREAD, REACH = 1.0, 600  # of ln T, as it is expected to be: its deviation, and over what distance

output, quick = output_and_size(__doc__)
nx, ny = (25, 16) if quick else (125, 80)
mesh = fd.RectangleMesh(nx, ny, 6000, 4000)
fdy.name_interface(mesh, "river", lambda x, y: abs(y - 2000) < 1)
fdy.name_boundary(mesh, "outlet", lambda x, y: x < 1)
x, y = fd.SpatialCoordinate(mesh)
fields, numbers = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)

# Logarithms keep both positive. They are zero for the first guess.
log_transmissivity, log_leakance = fd.Function(fields), fd.Function(numbers)
transmissivity = 300 * fd.exp(log_transmissivity)
stage = 30 + x / 1000
problem = fdy.DarcyProblem(
    mesh,
    permeability=transmissivity,
    source=5e-4,
    boundary={"outlet": fdy.GeneralHead(head=29, leakance=1)},
    exchange={"river": fdy.River(stage, stage - 1, leakance=0.5 * fd.exp(log_leakance))},
    wells=[fdy.Well("town", (3950.0, 1030.0), -2500), fdy.Well("farm", (2950.0, 3070.0), -1500)],
)
solver = fdy.DarcySolver(problem)

# The measurements.
truth = fd.Function(fields).interpolate(
    1.1 * fd.sin(x / 700) * fd.cos(y / 600) + 0.5 * fd.sin((x + 2 * y) / 900)
)
log_transmissivity.assign(truth)
log_leakance.assign(np.log(2 / 0.5))
random = np.random.default_rng(0)
plots = np.stack(np.meshgrid(np.arange(15), np.arange(10)), axis=-1).reshape(-1, 2)
boreholes = 400 * (plots + random.uniform(0.1, 0.9, plots.shape))
solution = solver.solve()
heads = solution.pressure_at(boreholes) + random.normal(0, HEAD_ERROR, len(boreholes))
gauged = solution.flow_rate("river") * random.normal(1, GAUGE_ERROR)
log_transmissivity.zero()
log_leakance.zero()

# The unknown is white noise, and smoothing it gives ln T. The optimiser then takes smooth
# steps, and needs about as many on any mesh.
noise, u, v = fd.Function(fields), fd.TrialFunction(fields), fd.TestFunction(fields)
smoothing = (u * v + REACH**2 * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
width = np.sqrt(6000 * 4000 / (nx * ny))
load = SPREAD * np.sqrt(4 * np.pi) * REACH / width * noise * v * fd.dx
smoother = fd.LinearVariationalSolver(
    fd.LinearVariationalProblem(smoothing, load, log_transmissivity, constant_jacobian=True)
)

with adjoint.set_working_tape():
    adjoint.continue_annotation()
    # SciPy expects the plain partial derivatives, which is what "l2" means.
    controls = [adjoint.Control(f, riesz_map="l2") for f in (noise, log_leakance)]
    smoother.solve()
    solution = solver.solve()
    errors = solution.pressure_at(boreholes) - heads
    misfit = ((errors / HEAD_ERROR) ** 2).sum()
    misfit += ((solution.flow_rate("river") / gauged - 1) / GAUGE_ERROR) ** 2
    cost = adjoint.ReducedFunctional(misfit + fd.assemble(noise**2 * fd.dx) / width**2, controls)
    adjoint.pause_annotation()

best = adjoint.minimize(cost, method="L-BFGS-B", options={"ftol": 1e-3, "maxcor": 100})
noise.assign(best[0])
log_leakance.assign(best[1])
smoother.solve()
solution = solver.solve()

before, after = errors.astype(float), solution.pressure_at(boreholes) - heads
error = fd.errornorm(truth, log_transmissivity) / fd.norm(truth)
fd.PETSc.Sys.Print(
    f"parameters: {fields.dim() + 1}\n"
    f"misfit of the heads: {np.mean(after**2) ** 0.5:.3f} m, from {np.mean(before**2) ** 0.5:.3f}\n"
    f"gain of the river: {solution.flow_rate('river'):.0f} m³/day, gauged as {gauged:.0f}\n"
    f"leakance: {0.5 * np.exp(float(log_leakance)):.2f} m/day, from 0.5; the true one is 2\n"
    f"error of ln T: {error:.2f} of the first guess's"
)

grid = np.stack(np.meshgrid(np.linspace(0, 6000, 151), np.linspace(0, 4000, 101)), axis=-1)
on_grid = fd.PointEvaluator(mesh, grid.reshape(-1, 2))
maps = [on_grid.evaluate(f).reshape(grid.shape[:2]) for f in (truth, log_transmissivity)]
if mesh.comm.rank == 0:
    figure, axes = plt.subplots(1, 2, figsize=(11, 3.7), sharey=True, layout="constrained")
    titles = "The true transmissivity", f"Recovered from {len(heads)} heads and one gauge"
    for ax, values, title in zip(axes, maps, titles, strict=True):
        style = {"norm": LogNorm(60, 1500), "origin": "lower", "extent": (0, 6000, 0, 4000)}
        image = ax.imshow(300 * np.exp(values), **style)
        ax.axhline(2000, color="white", linewidth=2)
        ax.text(80, 2060, "river", color="white")
        ax.set(title=title, xlabel="x (m)")
    axes[0].set(ylabel="y (m)")
    axes[1].plot(*boreholes.T, "k.", markersize=3)
    figure.colorbar(image, ax=axes, label="transmissivity (m²/day)", shrink=0.85)
    figure.savefig(output / "calibrate.png", dpi=130)
