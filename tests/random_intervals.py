"""A survey of intervals on random sites, in metres and days, against independent rates.

``python -m tests.random_intervals 2000 2160`` checks those seeds. An even seed is a field of wells,
whose rates are exact. An odd one is a valley, whose rates come from finite differences.
"""

import logging
import sys
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation

import firedarcy as fdy
from benchmarks.problems import brick
from tests.interval_references import WellField, difference_rates
from tests.support import mesh_of

ORIGIN = np.array([500_000.0, 5_800_000.0, 0.0])
THICKNESS = 200.0  # of a valley in 3D


def well_field(seed, comm=fd.COMM_WORLD):
    """A first mesh, the problem on its refinements, a key, and what gives its rate and error."""
    rng = np.random.default_rng([seed, 1])
    size, counts = rng.uniform(800, 2400, 2), rng.integers(2, 12, 2)
    arrays = brick(tuple(counts), size)
    points = arrays["points"]
    inner = (points > 0) & (points < size * 0.999)
    points += inner * rng.uniform(-0.2, 0.2, points.shape) * size / counts
    places, radii = [], []
    while len(places) <= seed // 2 % 3:
        radius = 10 ** rng.uniform(-1.3, 0.5)
        gap, turn = radius * 10 ** rng.uniform(0.5, 2), rng.uniform(0, 2 * np.pi)
        anywhere, vertex = rng.random(2) * size, rng.choice(points)
        crowded = (places or [anywhere])[-1] + gap * np.array([np.cos(turn), np.sin(turn)])
        place = rng.choice([anywhere, vertex, [gap, anywhere[1]], crowded])
        gaps = [
            np.linalg.norm(place - p) / (radius + r) for p, r in zip(places, radii, strict=True)
        ]
        if min(*place / radius, *(size - place) / radius, *gaps) > 3:
            places.append(place)
            radii.append(radius)
    along = 10 ** rng.uniform(0, 3) * 2 ** (rng.uniform(-1, 1, 2) * (rng.random() < 0.4))
    leakance = along.min() / rng.uniform(50, 200) ** 2 * (rng.random() < 0.5)
    heads, levels = rng.uniform(0, 2, 2), rng.uniform(-6, -5, len(places))
    field = WellField(size, along, leakance, heads, np.array(places), np.array(radii), levels)
    bores, sides = field.rates()
    rates = {f"well {i}": rate for i, rate in enumerate(bores)}
    # The first well is at its limit. Another may be asked for the rate that it gives there.
    wells = [
        fdy.Well(name, tuple(ORIGIN[:2] + place), -rate, radius=radius)
        if name != "well 0" and rng.random() < 0.5
        else fdy.Well(name, tuple(ORIGIN[:2] + place), -1e6, limit=level, radius=radius)
        for (name, rate), place, radius, level in zip(
            rates.items(), places, radii, levels, strict=True
        )
    ]
    rates |= {"west": sides[0], "east": sides[1], "everywhere": -bores.sum() - sides.sum()}
    first = mesh_of(ORIGIN[:2] + points, arrays["cells"], comm)
    for name, at in (("west", 0), ("east", size[0])):
        fdy.name_boundary(first, name, lambda x, y, at=at: abs(x - ORIGIN[0] - at) < 1e-3)

    def problem_on(mesh):
        return fdy.DarcyProblem(
            mesh,
            permeability=fd.Constant(np.diag(along)),
            boundary={"west": fdy.Pressure(heads[0]), "east": fdy.Pressure(heads[1])},
            exchange={"everywhere": fdy.GeneralHead(0, leakance)} if leakance else {},
            wells=wells,
        )

    key = str(rng.choice(["well 0", "well 0", "west", "everywhere" if leakance else "east"]))
    return first, problem_on, key, lambda: (rates[key], 1e-8 * abs(bores).sum())


@dataclass(frozen=True)
class Valley:
    """A lake in the west, a river on its own bed, a wall across it, and a drain at the ground."""

    lines: list
    wall_line: int
    river_line: int
    wall_resistance: float
    rain: float
    lake: float
    rock: str
    raster: np.ndarray
    clay: np.ndarray
    numbers: np.ndarray

    def data(self, x, y, tools=np, number=float):
        """The river's stage, bottom and leakance, and the ground's level and leakance."""
        a, b, c, d, e, f = map(number, self.numbers)
        stage = self.lake + (0.5 + a) * x / 1000
        bottom = stage - 0.2 - b * x / 3000
        ground = stage + 0.3 + c + (y - number(self.lines[1][self.river_line])) ** 2 / 2e6
        bed, drain = (0.1 + 3 * d) * (1 + e * x / 2000), (0.002 + f**4) * (1.5 + tools.sin(x / 900))
        return stage, bottom, bed, ground, drain

    def waves(self, x, y, tools=np, number=float):
        """A smooth transmissivity."""
        return 200 * tools.exp(
            tools.sin(x / 700 + number(6 * self.numbers[0])) * tools.cos(y / 600)
        )

    def conductivity(self, x, y):
        """The transmissivity at points."""
        if self.rock == "waves":
            return self.waves(x, y)
        if self.rock == "clay":
            (west, east), (south, north) = (
                self.lines[0][self.clay[:2]],
                self.lines[1][self.clay[2:]],
            )
            inside = (west < x) & (x < east) & (south < y) & (y < north)
            return np.where(inside, 10 ** (4 * self.numbers[1] - 3), 500)
        plan = Triangulation(*self.arrays(2)[0].T, self.arrays(2)[1])
        return LinearTriInterpolator(plan, self.raster)(x, y).filled(200)

    def arrays(self, dimension):
        """The points and the cells of the first mesh."""
        lines = [*self.lines, np.array([0, THICKNESS])][:dimension]
        counts = np.array([len(line) - 1 for line in lines])
        points = np.reshape(np.meshgrid(*lines, indexing="ij"), (dimension, -1)).T
        return points, brick(tuple(counts), counts)["cells"]


def valley(seed, comm=fd.COMM_WORLD):
    """The same for a valley, in plan or as a slab."""
    rng = np.random.default_rng([seed, 2])
    d, counts = 3 if rng.random() < 0.15 else 2, rng.integers([9, 6], [14, 9])
    lines = [np.cumsum([0, *rng.integers(200, 400, n)]).astype(float) for n in counts]
    site = Valley(
        lines,
        *rng.integers(2, counts - 1),
        wall_resistance=10 ** rng.uniform(-1, 2),
        rain=10 ** rng.uniform(-4, -3),
        lake=430.0,
        rock=("raster", "waves", "clay")[seed // 2 % 3],
        raster=200 * np.exp(0.4 * rng.normal(size=np.prod(counts + 1))),
        clay=np.ravel([np.sort(rng.choice(n, 2, replace=False) + 1) for n in counts]),
        numbers=rng.random(6),
    )
    points, cells = site.arrays(d)
    first, depth = mesh_of(ORIGIN[:d] + points, cells, comm), THICKNESS ** (d - 2)
    fdy.name_boundary(first, "lake", lambda x, *_: x < ORIGIN[0] + 1)
    for name, axis, line in (("wall", 0, site.wall_line), ("river", 1, site.river_line)):
        at = ORIGIN[axis] + lines[axis][line]
        fdy.name_interface(first, name, lambda *x, axis=axis, at=at: abs(x[axis] - at) < 1)
    element = ("DG", 0) if site.rock == "clay" else ("CG", 1)
    places = fd.Function(fd.VectorFunctionSpace(first, *element)).interpolate(first.coordinates)
    mapped = fd.Function(fd.FunctionSpace(first, *element))
    mapped.dat.data[:] = site.conductivity(*(places.dat.data_ro - ORIGIN[:d]).round(6).T[:2])

    def problem_on(mesh):
        x, y, *_ = fd.SpatialCoordinate(mesh) - fd.Constant(ORIGIN[:d])
        stage, bottom, bed, ground, drain = site.data(x, y, fd, fd.Constant)
        smooth = site.waves(x, y, fd, fd.Constant)
        return fdy.DarcyProblem(
            mesh,
            permeability=smooth if site.rock == "waves" else fdy.transfer_function(mapped, mesh),
            source=site.rain,
            boundary={"lake": fdy.Pressure(site.lake)},
            exchange={
                "river": fdy.River(stage, bottom, bed),
                "everywhere": fdy.Drain(ground, drain),
            },
            interfaces={"wall": fdy.Barrier(site.wall_resistance)},
        )

    def reference(steps=24):
        """The limit of second order, and the last change, which bounds an error of first order."""
        coarse, fine = (depth * difference_rates(site, n)[key] for n in (steps // 2, steps))
        return fine + (fine - coarse) / 3, abs(fine - coarse)

    key = str(rng.choice(["river", "river", "lake", "wall", "everywhere"]))
    return fdy.refine_mesh(fdy.refine_mesh(first)) if d == 2 else first, problem_on, key, reference


def check(seed):
    """The intervals of a run to a width of 0.5%, the independent rate, and that rate's error."""
    mesh, problem_on, key, reference = (valley if seed % 2 else well_field)(seed)
    run = fdy.adapt(problem_on, mesh, rate=key, relative_tolerance=5e-3, max_cells=15_000)
    estimates = [estimate for _, estimate in run]
    assert all(estimate.guaranteed for estimate in estimates)
    return np.array([estimate.rate_bounds for estimate in estimates]), *reference()


def survey(seeds):
    """Every interval of every run counts. One that misses by less than the error is in doubt."""
    rows = []
    for seed in seeds:
        bounds, rate, error = check(seed)
        outside = np.maximum(bounds[:, 0] - rate, rate - bounds[:, 1])
        widths = np.ptp(bounds, axis=1) / max(abs(rate), 1e-300)
        last = np.arange(len(bounds)) == len(bounds) - 1
        rows += zip(
            [seed % 2] * len(bounds), outside > 0, outside > error, widths, last, strict=True
        )
        print(
            f"seed {seed}: {rate:.8g} ± {error:.1g} for {bounds[-1]}, {outside.max() <= 0}",
            flush=True,
        )
    for kind, name in enumerate(["well fields", "valleys"]):
        _, outside, missed, widths, last = np.array([row for row in rows if row[0] == kind]).T
        print(
            f"{last.sum():.0f} {name}: {len(widths)} intervals, {missed.sum():.0f} missed, "
            f"{(outside - missed).sum():.0f} in doubt, {(widths < 0.02).sum()} narrower than 2%. "
            f"Of the last of each run, {(widths[last > 0] < 0.02).sum()} are, and their median "
            f"width is {np.median(widths[last > 0]):.2g}."
        )
    return any(row[2] for row in rows)


if __name__ == "__main__":
    logging.getLogger("firedarcy").setLevel(logging.ERROR)
    sys.exit(survey(range(*map(int, sys.argv[1:]))))
