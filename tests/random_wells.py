"""Wells beside one feature each, with exact drawdowns.

`python -m tests.random_wells FIRST LAST` surveys those seeds.
The aquifer is a square in map coordinates. The feature lies on the line x = 0, and the other sides
have the exact head. In 3D it is the same aquifer, with a screen through it.
"""

import logging
import re
import sys
from collections import defaultdict
from dataclasses import dataclass
from logging.handlers import BufferingHandler

import firedrake as fd
import numpy as np
from scipy.special import exp1, k0, k1

import firedarcy as fdy

KINDS = ("head", "closed", "bank", "river", "wall", "rock", "well", "leakage")
ORIGIN = np.array([500_000.0, 5_800_000.0, 0.0])
TRANSMISSIVITY, THICKNESS, RATE, HALF = 200.0, 20.0, 1000.0, 1600.0


@dataclass(frozen=True)
class Site:
    """A well at x + iy. ``strength`` is a length, or a ratio of conductivities or of rates."""

    kind: str
    well: complex
    radius: float = 0.15
    strength: float = 1.0
    dimension: int = 2
    unconfined: bool = False

    def drawdown(self, z):
        """By image wells, or de Glee's formula, in units of rate / (2π transmissivity)."""
        z, s = np.asarray(z, complex), self.strength
        r = np.maximum(abs(z - self.well), self.radius)
        if self.kind == "leakage":
            return k0(r / s) / (self.radius / s * k1(self.radius / s))
        own = np.log(4 * HALF / r)
        if self.kind == "well":
            return own + s * np.log(4 * HALF / abs(z + self.well.conjugate()).clip(min=self.radius))
        mirrored = abs(z.real) + self.well.real + 1j * (z.imag - self.well.imag)
        image = np.log(4 * HALF / abs(mirrored))
        far = (mirrored / s).real > 500  # where exp would overflow
        scaled = np.where(far, 1, mirrored / s)
        trail = np.where(far, s / mirrored, np.exp(scaled) * exp1(scaled)).real
        return (
            own
            + {
                "head": -image,
                "closed": image,
                "bank": 2 * trail - image,
                "river": trail - image,
                "wall": np.where(z.real > 0, trail, -trail),
                "rock": (1 - s) / (1 + s) * image,
            }[self.kind]
        )

    def mesh(self, size, jitter=None, finest=None):
        """Boxes of this size, or with rows and columns that grow by a tenth from the well."""
        lines = [np.arange(-HALF, HALF + 1, size)] * 2
        if finest:
            reach = 10 * finest * (1.1 ** np.arange(np.log1p(HALF / finest / 5) / np.log(1.1)) - 1)
            steps = np.union1d(reach, -reach) + 0.37 * finest
            lines = [self.well.real + steps, self.well.imag + steps]
            lines[0][abs(lines[0]).argmin()] = 0
        if self.kind in ("head", "closed", "bank"):
            lines[0] = lines[0][lines[0] >= 0]
        counts = [len(line) - 1 for line in lines]
        if self.dimension == 2:
            grid = fd.RectangleMesh(*counts, *counts)
        else:
            grid, lines = fd.BoxMesh(*counts, 2, *counts, 2), [*lines, np.linspace(0, THICKNESS, 3)]
        numbers = grid.coordinates.dat.data_ro.round().astype(int).T
        points = np.column_stack([line[i] for line, i in zip(lines, numbers, strict=True)])
        if jitter:
            moves = jitter.uniform(-0.2, 0.2, (*np.add(counts, 1), 2))[numbers[0], numbers[1]]
            points[:, :2] += size * moves * (points[:, :2] % HALF != 0)
        grid.coordinates.dat.data[:] = points + ORIGIN[: self.dimension]
        return grid

    def error(self, mesh):
        """That of the drawdown in the bore, as a share of it."""
        x0, d, s = ORIGIN[0], self.dimension, self.strength
        on_line = lambda x, *_: abs(x - x0) < 1e-6  # noqa: E731
        # Under a water table the half square of the saturated thickness is the potential.
        unit = RATE / (2 * np.pi * TRANSMISSIVITY)
        rock = TRANSMISSIVITY / (THICKNESS if d == 3 else 100 if self.unconfined else 1)

        def head(z):
            drop = unit * self.drawdown(z)
            return np.sqrt(100**2 - 200 * drop) - 100 if self.unconfined else -drop

        def place(z):
            plan = ORIGIN + [z.real, z.imag, 0]
            return plan[:2] if d == 2 else [plan + [0, 0, THICKNESS], plan]

        space = fd.FunctionSpace(mesh, "CG", 1)
        points = mesh.coordinates.dat.data_ro - ORIGIN[:d]
        outer = fd.Function(space)
        outer.dat.data[:] = head(points[:, 0] + 1j * points[:, 1])
        wells = [fdy.Well("town", place(self.well), -RATE, radius=self.radius)]
        data = {"permeability": rock, "wells": wells}
        if self.unconfined:
            data["water_table"] = fdy.WaterTable(-100, 50)
        data["boundary"] = dict.fromkeys((1, 2, 3, 4), fdy.Pressure(outer))
        laws = {"head": fdy.Pressure(0), "closed": fdy.Flux(0)}
        if self.kind in ("head", "closed", "bank"):
            data["boundary"][1] = laws.get(self.kind, fdy.GeneralHead(0, rock / s))
        elif self.kind == "river":
            fdy.name_interface(mesh, "river", on_line)
            data["exchange"] = {"river": fdy.GeneralHead(0, 2 * rock / s)}
        elif self.kind == "wall":
            fdy.name_interface(mesh, "wall", on_line)
            data["interfaces"] = {"wall": fdy.Barrier(2 * s / rock)}
        elif self.kind == "rock":
            west = fd.conditional(fd.SpatialCoordinate(mesh)[0] < x0, fd.Constant(s), 1)
            data["permeability"] = rock * west
        elif self.kind == "well":
            wells.append(fdy.Well("farm", place(-self.well.conjugate()), -s * RATE, radius=0.1))
        else:
            data["exchange"] = {"everywhere": fdy.GeneralHead(0, rock / s**2)}
        found = fdy.DarcySolver(fdy.DarcyProblem(mesh, **data)).solve().budget()["town"].pressure
        wall = self.well + self.radius * np.exp(1j * np.arange(8) * np.pi / 4)
        return found / head(wall).mean() - 1


def random_site(seed):
    """A site and a mesh. A third of the wells are on a vertex."""
    rng = np.random.default_rng(seed)
    kind, dimension = KINDS[seed % len(KINDS)], 3 if rng.random() < 0.25 else 2
    size = 200.0 if dimension == 3 else rng.choice([50.0, 100.0])
    well = size * complex(
        10 ** rng.uniform(-1.7, 1.2 if dimension == 2 else 0.7), rng.uniform(-1, 1)
    )
    well = complex(min(well.real, HALF / 2), well.imag)
    on_vertex = rng.random() < 1 / 3
    if on_vertex:
        well = complex(size * np.ceil(well.real / size), 0)
    strength = {"rock": 10 ** rng.normal(0, 1), "well": rng.choice([-0.5, 0.3, 1, 3])}
    strength = strength.get(kind, size * 10 ** rng.uniform(-1.3, 1.3))
    linear = kind in ("bank", "river", "wall", "leakage")
    unconfined = dimension == 2 and not linear and rng.random() < 0.3
    # Images are exact only for a thin bore.
    widest = min(well.real / 10, strength / 20 if kind == "leakage" else np.inf)
    radius = min(rng.choice([0.05, 0.15, 0.5]), widest)
    site = Site(kind, well, radius, float(strength), dimension, unconfined)
    return site, site.mesh(size, rng if rng.random() < 0.5 and not on_vertex else None)


def error_and_advice(site, mesh):
    """The error, and the size of cell that a warning asks for, or else None."""
    notices, logger = BufferingHandler(100), logging.getLogger("firedarcy")
    logger.addHandler(notices)
    try:
        error = site.error(mesh)
    finally:
        logger.removeHandler(notices)
    text = "\n".join(record.getMessage() for record in notices.buffer)
    found = re.search(r"at well 'town' .* cells of size (\S+)", text)
    return error, found and float(found[1])


def survey(seeds, follow=False):
    """The errors of the wells that are passed, of the others, and of those after their advice."""
    errors = defaultdict(list)
    for seed in seeds:
        site, mesh = random_site(seed)
        error, size = error_and_advice(site, mesh)
        errors["warned" if size else "passed"].append(abs(error))
        if size and follow and site.dimension == 2:
            error, again = error_and_advice(site, site.mesh(HALF, finest=size))
            errors["warned again" if again else "advised"].append(abs(error))
    return errors


if __name__ == "__main__":
    for outcome, errors in survey(range(*map(int, sys.argv[1:])), follow=True).items():
        below = np.less.outer(errors, [0.002, 0.005, 0.01]).sum(axis=0)
        print(f"{outcome}: {len(errors)}, at worst {max(errors):.2%}; under 0.2, 0.5, 1%: {below}")
