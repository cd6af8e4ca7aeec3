"""firedarcy on a site: `python run_sites.py CASE MESHES N` reports the budget and the time.

MESHES is ``uniform``, with N cells along x as in MODFLOW; ``graded``, with cells of that size
where the rule of sites.py makes them no smaller; ``grid``, with rows and columns by the same
rule; or ``adapted``, with N solves by ``adapt``.
The time runs from the description to the budget, with the meshes. A small run compiles the kernels.
"""

import functools
import logging
import sys

import firedrake as fd
import numpy as np
import problems
import shapely
import sites
from timing import Result, report, stopwatch

import firedarcy as fdy
from firedarcy.mesh import MeshArrays, build_mesh
from firedarcy.model.law import Datum

COARSEST = {"valley": 60, "hills": 20}  # the least N whose grid follows the site's features
THETA = 0.8  # of adapt: each mesh then has two or three times the cells of the last


def valley_mesh(n: int) -> fd.MeshGeometry:
    return valley_on(sites.valley_lines(n, graded=False))


def graded_valley_grid(n: int) -> fd.MeshGeometry:
    return valley_on(sites.valley_lines(n, graded=True))


def boxes_between(lines: list[np.ndarray]) -> MeshArrays:
    counts = np.array([len(line) - 1 for line in lines])
    grid = problems.brick(tuple(counts), counts)
    points = [line[i] for line, i in zip(lines, grid["points"].round().astype(int).T, strict=True)]
    return MeshArrays(np.column_stack(points), grid["cells"])


def valley_on(lines: list[np.ndarray]) -> fd.MeshGeometry:
    mesh = build_mesh(boxes_between(lines))
    for name in sites.BOXES:
        fdy.name_region(mesh, name, functools.partial(sites.inside, name))
    wall = lambda x, y: np.isclose(x, sites.WALL) & (y < sites.WALL_END + 1e-6)  # noqa: E731
    fdy.name_interface(mesh, "wall", wall)
    fdy.name_boundary(mesh, "outlet", lambda x, y: x == 0)
    return mesh


def graded_valley_mesh(n: int) -> fd.MeshGeometry:
    size, tip = sites.EXTENT[0] / n, (sites.WALL, sites.WALL_END)
    return fdy.mesh_polygons(
        shapely.box(0, 0, *sites.EXTENT),
        regions={k: shapely.box(w, s, e, n) for k, (w, e, s, n) in sites.BOXES.items()},
        lines={"wall": [(sites.WALL, 0), tip], "outlet": [(0, 0), (0, sites.EXTENT[1])]},
        points={"tip": tip},
        size={"everywhere": size} | {name: size / factor for name, factor in sites.FINER.items()},
        grading=sites.GROWTH,
    )


def valley(
    case: str, mesh: fd.MeshGeometry, time: Datum = 0, pumps: Datum = 1, wall: Datum = 1
) -> fdy.DarcyProblem:
    """The last two are factors on the wells' rates and on the wall's resistance."""
    data = sites.valley_data(*fd.SpatialCoordinate(mesh), fd)
    unconfined = case == "valley-unconfined"
    thickness = 1 if unconfined else sites.THICKNESS
    return fdy.DarcyProblem(
        mesh,
        permeability=thickness * data["conductivity"],
        source=data["rain"] * sites.season(time, fd),
        boundary={"outlet": fdy.GeneralHead(sites.OUTLET_HEAD, sites.OUTLET_LEAKANCE)},
        exchange={
            "river": fdy.River(data["stage"], data["stage"] - 1, sites.BED_LEAKANCE),
            "drain": fdy.Drain(data["ground"], sites.BED_LEAKANCE),
            "evapotranspiration": fdy.Evapotranspiration(
                data["ground"] - 0.5, sites.EVAPORATION, sites.EXTINCTION_DEPTH
            ),
        },
        interfaces={"wall": fdy.Barrier(wall / (sites.WALL_LEAKANCE * thickness))},
        wells=[fdy.Well(name, name, -rate * pumps) for name, rate in sites.PUMPING.items()],
        storage=sites.STORATIVITY if case == "valley-transient" else None,
        water_table=fdy.WaterTable(data["bottom"], sites.TOP) if unconfined else None,
    )


def wall_factor() -> float:
    """What makes our wall MODFLOW's, which takes the greater saturated thickness for the mean.

    It is near 1, so a coarse solution gives it well enough.
    """
    solution = fdy.DarcySolver(valley("valley-unconfined", graded_valley_grid(30))).solve()
    y = np.linspace(0, sites.WALL_END, 61)[1::2]
    sides = [np.column_stack([np.full(len(y), sites.WALL + gap), y]) for gap in (-1e-3, 1e-3)]
    thickness = np.array([solution.pressure_at(points) for points in sides])
    thickness -= sites.valley_data(sites.WALL, y, np)["bottom"]
    drop = thickness[1] - thickness[0]
    return float(drop @ thickness.mean(axis=0) / (drop @ thickness.max(axis=0)))


def hills_mesh(n: int, graded: bool = False) -> fd.MeshGeometry:
    boxes = boxes_between(sites.hills_lines(n, graded))
    boxes.points[:, 2] *= sites.land(*boxes.points.T[:2], np)
    mesh = build_mesh(boxes)
    within = lambda x: (x > 1e-6) & (x < sites.SIDE - 1e-6)  # noqa: E731
    fdy.name_boundary(mesh, "ground", lambda x, y, z: (z > 0) & within(x) & within(y))
    return mesh


def hills(mesh: fd.MeshGeometry) -> fdy.DarcyProblem:
    """Refinement keeps the first mesh's facets, so the level is the land's and not theirs."""
    x, y, _ = fd.SpatialCoordinate(mesh)
    rain = sites.HILL_RAIN * fd.FacetNormal(mesh)[2]
    boundary = {"ground": fdy.FluxBounds(lower=-rain, pressure=sites.land(x, y, fd))}
    return fdy.DarcyProblem(mesh, permeability=sites.HILL_CONDUCTIVITY, boundary=boundary)


def budget_of(case: str, mesh: fd.MeshGeometry, solves: int) -> tuple[fdy.Budget, int]:
    """The budget, and the cells of the last mesh. A run in time is on the steady problem's."""
    time, pumps = fd.Constant(0.0), fd.Constant(1.0)
    wall = fd.Constant(wall_factor() if case == "valley-unconfined" else 1.0)
    problem_on = hills if case == "hills" else lambda mesh: valley(case, mesh, time, pumps, wall)
    solution = None
    if solves > 1:
        *_, (solution, _) = fdy.adapt(
            problem_on, mesh, theta=THETA, max_steps=solves, progress=False
        )
        mesh = solution.mesh
    if case != "valley-transient":
        return (solution or fdy.DarcySolver(problem_on(mesh)).solve()).budget(), mesh.num_cells()
    solver = fdy.DarcySolver(problem_on(mesh))
    pumps.assign(0)
    start = solver.solve(initial=solution)
    pumps.assign(1)
    *_, last = solver.run(sites.TIMES, initial=start, time=time, progress=False)
    return last.cumulative_budget(), mesh.num_cells()


def run(case: str, meshes: str, n: int) -> Result:
    site = case.split("-")[0]
    size, solves = (COARSEST[site], n) if meshes == "adapted" else (n, 1)
    graded = {"graded": graded_valley_mesh, "grid": graded_valley_grid}
    make = graded.get(meshes, valley_mesh)
    if site == "hills":
        make = functools.partial(hills_mesh, graded=meshes == "grid")
    with stopwatch() as result:
        mesh = make(size)
        with stopwatch() as solve:
            budget, cells = budget_of(case, mesh, solves)
    rows = {**budget.boundaries, **budget.exchanges}
    terms = {name: row.outflow - row.inflow for name, row in rows.items()}
    terms["accepted"] = budget.inflow
    return result | {"solve": solve["seconds"], "budget": terms, "cells": cells}


if __name__ == "__main__":
    case, meshes, n = sys.argv[1:]
    logging.getLogger("firedarcy.adaptivity").setLevel(logging.ERROR)  # it stops at max_steps
    few = meshes == "adapted" or (case, meshes) == ("hills", "grid")
    run(case, meshes, 2 if few else COARSEST[case.split("-")[0]])
    report(run(case, meshes, int(n)))
