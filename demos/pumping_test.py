"""A pumping test in a confined and in a leaky aquifer, beside the exact curves of drawdown.

Metres and days. Writes pumping_test.png, and the heads and budgets of each test as CSV.
"""

from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from command_line import output_and_size
from scipy.integrate import quad

import firedarcy

TRANSMISSIVITY, STORATIVITY = 200.0, 4e-4  # m²/day, and a ratio
RATE, RADIUS = 1000.0, 0.15  # m³/day, m
DISTANCE = 40.0  # m, to the observation well
LEAKANCES = {"confined": 0.0, "leaky": 2e-3}  # 1/day, of the bed above the aquifer
FIRST, LAST = 0.01, 10.0  # days, of the readings that are compared


def aquifer(growth: float) -> fd.MeshGeometry:
    """A square of 12 km, whose cells are about this share of their distance from the well."""
    return firedarcy.mesh_polygons(
        [(-6000, -6000), (6000, -6000), (6000, 6000), (-6000, 6000)],
        points={"pumped": (0, 0)},
        size=lambda x, y: growth * (np.hypot(x, y) + DISTANCE / 4),
    )


def drawdown(distance: float, time: float, leakance: float) -> float:
    """Hantush and Jacob's drawdown, which with no leakance is Theis's."""
    u = distance**2 * STORATIVITY / (4 * TRANSMISSIVITY * time)
    leak = distance**2 * leakance / (4 * TRANSMISSIVITY)
    integral = quad(lambda s: np.exp(-np.exp(s) - leak * np.exp(-s)), np.log(u), 5)[0]
    return RATE / (4 * np.pi * TRANSMISSIVITY) * integral


def pump(mesh: fd.MeshGeometry, leakance: float, steps: int, path: Path) -> firedarcy.TimeSeries:
    """The heads of a test, whose steps grow by a constant factor."""
    problem = firedarcy.DarcyProblem(
        mesh,
        permeability=TRANSMISSIVITY,
        storage=STORATIVITY,
        exchange={"everywhere": firedarcy.GeneralHead(head=0, leakance=leakance)},
        wells=[firedarcy.Well("pumped", (0.0, 0.0), rate=-RATE, radius=RADIUS)],
    )
    series = firedarcy.TimeSeries({"observed": (DISTANCE, 0)}, path=path)
    times = np.geomspace(FIRST / 10, LAST, steps)
    for solution in firedarcy.DarcySolver(problem).run(times, initial=0):
        series.append(solution)
    return series


def main() -> None:
    output, quick = output_and_size(__doc__)
    mesh = aquifer(0.12 if quick else 0.06)
    figure, ax = plt.subplots(figsize=(7, 4.4), layout="constrained")
    for (name, leakance), colour in zip(LEAKANCES.items(), ("tab:blue", "tab:orange"), strict=True):
        series = pump(mesh, leakance, 130 if quick else 400, output / f"{name}.csv")
        read = series.times >= FIRST
        times, marked = series.times[read], slice(None, None, read.sum() // 20)
        for (place, distance), marker in (("pumped", RADIUS), "s"), (("observed", DISTANCE), "o"):
            exact = np.array([drawdown(distance, time, leakance) for time in times])
            computed = -series.pressures[place][read]
            error = np.abs(computed / exact - 1).max()
            fd.PETSc.Sys.Print(f"{name} aquifer, {place} well: largest error {error:.2%}")
            ax.semilogx(times, exact, color=colour, linewidth=1)
            label = f"{name}, {place} well"
            ax.plot(times[marked], computed[marked], marker, color=colour, ms=4, label=label)
    ax.set(xlabel="time (days)", ylabel="drawdown (m)", ylim=(0, None))
    ax.set_title("Computed drawdowns (markers) and the exact curves (lines)")
    ax.legend(frameon=False)
    if mesh.comm.rank == 0:
        figure.savefig(output / "pumping_test.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
