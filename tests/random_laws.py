"""Random problems with every kind of site, which can be posed on any refinement."""

import itertools

import firedrake as fd
import numpy as np

import firedarcy as fdy
from benchmarks.problems import brick
from tests.support import mesh_of

SIDES = {"west": (0, 0), "east": (0, 1), "south": (1, 0), "north": (1, 1)}


def random_family(seed, comm=fd.COMM_WORLD):
    """A first mesh, the function that poses the problem on its refinements, and the keys."""
    rng = np.random.default_rng([seed, 3])
    d = 3 if rng.random() < 0.2 else 2
    counts = rng.integers(2, 6 if d == 2 else 4, d)
    arrays = brick(tuple(counts), np.ones(d))
    points = arrays["points"]
    wall = rng.integers(1, counts[0]) / counts[0]
    river = rng.integers(1, counts[1]) / counts[1]
    held = np.isclose(points, 0) | np.isclose(points, 1)
    held[:, :2] |= np.isclose(points[:, :2], [wall, river])
    points += ~held * rng.uniform(-0.15, 0.15, points.shape) / counts
    first = mesh_of(points, arrays["cells"], comm)
    for name, (axis, at) in SIDES.items():
        fdy.name_boundary(first, name, lambda *x, axis=axis, at=at: np.isclose(x[axis], at))
    tip = rng.choice([river + 1e-9, 2])
    fdy.name_interface(first, "wall", lambda *x: np.isclose(x[0], wall) & (x[1] < tip))
    fdy.name_interface(first, "river", lambda *x: np.isclose(x[1], river))
    fdy.name_region(first, "marsh", lambda *x: x[0] < wall)
    fdy.name_region(first, "field", lambda *x: x[1] > river)
    fdy.name_region(first, "pit", lambda *x: (x[0] > wall) & (x[1] < river))

    def field(size):
        """Random values on the cells, the same on any number of ranks."""
        x, waves = fd.SpatialCoordinate(first), fd.Constant(50 * rng.normal(size=d))
        noise = fd.Constant(size) * fd.sin(fd.dot(waves, x) ** 2)
        return fd.Function(fd.FunctionSpace(first, "DG", 0)).interpolate(noise)

    def law():
        """Its bounds allow no flow, and are finite unless it has resistance."""
        bounds = np.array([-1, 1]) * 10 ** rng.uniform(-1.5, 1, 2) * (rng.random(2) < 0.8)
        resistance = (rng.random() < 0.6) * 10 ** rng.uniform(-3, 1)
        if resistance:
            bounds = np.where(rng.random(2) < 0.4, [-np.inf, np.inf], bounds)
        return bounds, rng.normal(), rng.normal(size=d) * (rng.random() < 0.4), resistance

    def laws(names, share):
        chosen = [name for name in names if rng.random() < share]
        return {name: [law() for _ in range(1 + (rng.random() < 0.15))] for name in chosen}

    rock, source = field(rng.uniform(0, 3)), field(rng.normal())
    rock.dat.data[:] = np.exp(rock.dat.data_ro)
    root = np.eye(d) + rng.normal(size=(d, d)) * 0.3 * (rng.random() < 0.3)
    force = rng.normal(size=d) * (rng.random() < 0.3)
    outlet = (-np.inf, np.inf), rng.normal(), np.zeros(d), rng.choice([0, 0.1])
    seepage = (-rng.random(), np.inf), rng.normal(), rng.normal(size=d), 0.0
    places = {
        "boundary": {"west": [outlet], "east": [seepage if rng.random() < 0.4 else law()]}
        | laws(["south", "north"], 0.5),
        "exchange": laws(["marsh", "field", "river"], 0.35),
        "interfaces": laws(["wall"], 0.4),
    }
    wells = [fdy.Well("town", "pit", rng.normal(), limit=rng.normal())] * (rng.random() < 0.4)

    def problem_on(mesh):
        def bounds(limits, level, slope, resistance):
            level = fd.Constant(level) + fd.dot(fd.Constant(slope), fd.SpatialCoordinate(mesh))
            return fdy.FluxBounds(*map(fd.Constant, limits), level, fd.Constant(resistance))

        return fdy.DarcyProblem(
            mesh,
            permeability=fdy.transfer_function(rock, mesh) * fd.Constant(root @ root.T),
            source=fdy.transfer_function(source, mesh),
            body_force=fd.Constant(force),
            wells=wells,
            **{
                place: {key: list(itertools.starmap(bounds, own)) for key, own in keyed.items()}
                for place, keyed in places.items()
            },
        )

    keys = [*itertools.chain(*places.values()), *(well.name for well in wells)]
    return first, problem_on, [str(key) for key in rng.permutation(keys)]
