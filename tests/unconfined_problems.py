"""Problems with a water table, in metres and days: a dam, and seeded random aquifers."""

import functools
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy.ndimage import gaussian_filter

import firedarcy as dy

WIDTH = 2000.0  # of the random aquifers


def dam(mesh, tailwater, **more):
    """A rectangular dam with water up to 1 on side 1, and a seepage face above the tailwater."""
    z = fd.SpatialCoordinate(mesh)[mesh.geometric_dimension - 1]
    face = dy.FluxBounds(
        fd.conditional(z < tailwater, -np.inf, 0), np.inf, fd.max_value(z, tailwater)
    )
    more.setdefault("water_table", dy.WaterTable())
    return dy.DarcyProblem(mesh, boundary={1: dy.Pressure(1), 2: face}, **more)


@dataclass
class Aquifer:
    """A plan view on a grid of squares, with arrays [row, column]. The west side has a head.

    Leakances and rates are per unit area, and zero where there is no such exchange.
    """

    bottom: np.ndarray
    top: np.ndarray
    conductivity: np.ndarray
    recharge: np.ndarray
    head: float
    wells: dict[tuple[int, int], float]
    stage: np.ndarray
    river: np.ndarray
    drain: np.ndarray
    evaporation: np.ndarray


def random_aquifer(seed, n=20):
    """A bottom with up to 30 m of relief under as little as 0.3 m of water, and strong wells."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    def field():
        values = gaussian_filter(rng.normal(size=(n, n)), n * between(0.02, 0.2))
        return (values - values.mean()) / values.std()

    def patch(chance, share):
        return (field() > np.quantile(field(), 1 - share)) * (rng.random() < chance)

    x = (np.arange(n) + 0.5) / n
    relief, thickness, typical = between(0.5, 10), between(0.3, 30), between(0.1, 100)
    bottom = rng.choice([0, 800]) + relief * field() + rng.uniform(-10, 40) * x
    bottom += relief * between(0.01, 0.5) * rng.normal(size=(n, n))
    top = bottom + thickness * between(1, 10) * np.exp(0.3 * field())
    conductivity = typical * np.exp(rng.uniform(0, 2.5) * field())
    recharge = between(1e-6, 2e-3) * (1 - patch(0.5, 0.5)) * (rng.random() < 0.9)
    supply = max(recharge.mean() * WIDTH**2, typical * thickness**2)
    wells = {
        tuple(rng.integers(1, n - 1, 2).tolist()): supply * between(0.03, 3)
        for _ in range(rng.integers(1, 6))
    }
    river = np.zeros((n, n))
    river[rng.integers(n)] = between(1e-4, 1) * (rng.random() < 0.5)
    return Aquifer(
        bottom,
        top,
        conductivity,
        recharge,
        head=np.median(bottom[:, 0]) + thickness,
        wells=wells,
        stage=bottom + np.minimum(thickness, top - bottom),
        river=river,
        drain=between(1e-3, 10) * patch(0.5, 0.6),
        evaporation=between(1e-4, 5e-3) * patch(0.3, 0.5),
    )


@functools.cache
def _grid(n, shaken, alone):
    """A mesh of 2 n² triangles, and the square of each. Shaking it makes obtuse angles."""
    mesh = fd.RectangleMesh(n, n, WIDTH, WIDTH, comm=fd.COMM_SELF if alone else fd.COMM_WORLD)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(mesh.coordinates)
    column, row = (centres.dat.data_ro * n / WIDTH).astype(int).T
    if shaken:
        points = mesh.coordinates.dat.data
        inner = (points > 1) & (points < WIDTH - 1)
        points += inner * 0.24 * WIDTH / n * np.sin(points @ [[12.9, 78.2], [39.3, 11.1]])
    return mesh, (row, column)


def problem_of(aquifer, *, shaken=False, comm=fd.COMM_WORLD, specific_yield=None):
    n = len(aquifer.bottom)
    mesh, squares = _grid(n, shaken, comm is fd.COMM_SELF)

    def field(values):
        function = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        function.dat.data[:] = values[squares]
        return function

    wells = []
    for square, rate in aquifer.wells.items():
        where = np.zeros((n, n))
        where[square] = 1
        wells.append(dy.Well(str(square), field(where), -rate))
    top, stage = field(aquifer.top), field(aquifer.stage)
    bed = field((aquifer.stage + aquifer.bottom) / 2)
    depth = field((aquifer.top - aquifer.bottom) / 2)
    laws = [
        dy.River(stage, bed, field(aquifer.river)),
        dy.Drain(top, field(aquifer.drain)),
        dy.Evapotranspiration(top, field(aquifer.evaporation), depth),
    ]
    return dy.DarcyProblem(
        mesh,
        permeability=field(aquifer.conductivity),
        source=field(aquifer.recharge),
        boundary={1: dy.Pressure(aquifer.head)},
        exchange={"everywhere": laws},
        wells=wells,
        water_table=dy.WaterTable(field(aquifer.bottom), top, specific_yield),
    )


def random_hillside(seed, shape=(30, 12), comm=fd.COMM_WORLD, specific_yield=None):
    """A section or a block of layered ground under rain, with a lake at its foot and a well."""
    rng, d = np.random.default_rng(seed), len(shape)
    mesh = (fd.UnitSquareMesh if d == 2 else fd.UnitCubeMesh)(*shape, comm=comm)
    length, typical = 10 ** rng.uniform(1.7, 3.3), 10 ** rng.uniform(-1, 1.5)

    def waves(points):
        numbers, phases = rng.normal(0, 6, (points.shape[1], 8)), rng.uniform(0, 7, 8)
        return np.sin(points @ numbers + phases).sum(axis=1) / 2

    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(mesh.coordinates)
    conductivity = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    layers = waves(centres.dat.data_ro * np.append(np.ones(d - 1), 3))
    conductivity.dat.data[:] = typical * np.exp(rng.uniform(0, 2.5) * layers)
    points = mesh.coordinates.dat.data
    base = rng.uniform(0, 15) * points[:, 0] + rng.uniform(0, 2) * waves(points[:, :-1])
    height = (15 + 20 * points[:, 0]) * np.exp(0.15 * waves(points[:, :-1]))
    points[:, -1] = base + height * points[:, -1]
    points[:, :-1] *= length
    rain, lake = 10 ** rng.uniform(-5, -2) * (rng.random() < 0.8), rng.uniform(4, 12)
    supply = max(rain * length, typical * lake**2 / length) * length ** (d - 2)
    place = np.append(rng.uniform(0.3, 0.7, d - 1), rng.uniform(0.1, 0.4))
    near = fd.Function(conductivity.function_space())
    near.dat.data[:] = (np.abs(centres.dat.data_ro - place) * shape < 1).all(axis=1)
    flat = np.diag(np.append(np.ones(d - 1), rng.choice([1, 0.1])))
    return dy.DarcyProblem(
        mesh,
        permeability=conductivity * fd.Constant(flat),
        boundary={1: dy.Pressure(lake), 2 * d: dy.Seepage(fd.Constant(rain))},
        wells=[dy.Well("well", near, -supply * 10 ** rng.uniform(-2, 0.3))],
        water_table=dy.WaterTable(specific_yield=specific_yield),
    )


def random_slope(seed, shape, in_plan=False, comm=fd.COMM_WORLD):
    """An aquifer of kilometres by metres that dips by up to 10%, in map coordinates, under rain.

    Its data are smooth, so that it is the same on every mesh. Water enters at the upper end, side
    2, and leaves at the lower one, or where it reaches the ground.
    """
    rng, d = np.random.default_rng(seed), len(shape)
    length, thickness, typical = 10 ** rng.uniform([2.5, 0.7, -0.5], [3.7, 1.6, 1.7])
    dip, ends = 10 ** rng.uniform(-2.7, -1), thickness * rng.uniform(0.15, 0.8, 2)
    rain = typical * thickness * dip / length * 10 ** rng.uniform(-1.5, 0.3) * (rng.random() < 0.8)
    numbers, phases = rng.normal(0, 4, (3, 4, 3)), rng.uniform(0, 7, (3, 4))
    roughness, contrast, anisotropy = rng.uniform(0, 0.3), rng.uniform(0, 1.5), rng.choice([1, 0.1])
    if d == 3:
        mesh = fd.UnitCubeMesh(*shape, comm=comm)
    else:
        mesh = fd.UnitSquareMesh(*shape, diagonal=rng.choice(["left", "right"]), comm=comm)
    unit = fd.Function(mesh.coordinates.function_space()).assign(mesh.coordinates)
    x, y = unit[0], unit[1] if in_plan or d == 3 else 0

    def waves(which, z=0):
        terms = zip(numbers[which], phases[which], strict=True)
        place = fd.as_vector([x, y, z])
        return sum(fd.sin(fd.dot(fd.Constant(k), place) + fd.Constant(p)) for k, p in terms) / 2

    def number(value):
        return fd.Constant(value)

    base = (
        800 + number(dip * length) * x + number(roughness * thickness) * waves(0) * 4 * x * (1 - x)
    )
    height = number(thickness) * fd.exp(0.15 * waves(1))
    rock = number(typical) * fd.exp(number(contrast) * waves(2, 0 if in_plan else 2 * unit[d - 1]))
    rock = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(rock)
    corner = [5e5 + number(length) * x, 58e5 + number(length / 2) * y]
    corner = corner if in_plan else [*corner[: d - 1], base + height * unit[d - 1]]
    mesh.coordinates.assign(fd.Function(unit.function_space()).interpolate(fd.as_vector(corner)))
    heads = 800 + ends + [0, dip * length]
    boundary = {1: dy.Pressure(number(heads[0])), 2: dy.Pressure(number(heads[1]))}
    if in_plan:
        data = {"source": number(rain), "exchange": {"everywhere": dy.Drain(base + height, 1)}}
        table = dy.WaterTable(base, base + height)
        return dy.DarcyProblem(
            mesh, permeability=rock, boundary=boundary, water_table=table, **data
        )
    return dy.DarcyProblem(
        mesh,
        permeability=rock * fd.Constant(np.diag(np.append(np.ones(d - 1), anisotropy))),
        boundary=boundary | {2 * d: dy.Seepage(number(rain))},
        water_table=dy.WaterTable(),
    )


def rates_apart(first, second):
    """How far two solutions differ in the rate at either end, over the second's whole flow."""
    rates = [[solution.flow_rate(key) for key in (1, 2)] for solution in (first, second)]
    return np.abs(np.subtract(*rates)).max() / second.budget().throughput
