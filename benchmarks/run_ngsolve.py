"""The two NGSolve alternatives. ``compare.py`` runs this file in an environment of its own.

``mixed`` is the paper's stack: RT0 × DG0 with UMFPACK. ``cholesky`` works on the Crouzeix-Raviart
system with NGSolve's threaded Cholesky. Both take plain active-set steps.
"""

import sys
from collections.abc import Callable

import ngsolve
import numpy as np
from netgen.meshing import Mesh
from ngsolve import BitArray, div, dx, grad
from problems import Arrays
from timing import report, stopwatch

# From the facets held and their rates, to the rates, the excess pressures, and the dissipation.
Step = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, float]]


def load(problem: Arrays) -> ngsolve.Mesh:
    points = problem["points"]
    d = points.shape[1]
    mesh = Mesh(dim=d)
    mesh.AddPoints(np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - d)))))
    mesh.AddElements(d, mesh.AddRegion("rock", dim=d), problem["cells"], base=0)
    mesh.AddElements(d - 1, mesh.AddRegion("outside", dim=d - 1), problem["facets"], base=0)
    return ngsolve.Mesh(mesh)


def field(mesh: ngsolve.Mesh, values: np.ndarray) -> ngsolve.GridFunction:
    result = ngsolve.GridFunction(ngsolve.L2(mesh))
    array(result.vec)[:] = values
    return result


def array(vector: ngsolve.BaseVector) -> np.ndarray:
    return vector.FV().NumPy()


def boundary_rows(space: ngsolve.FESpace) -> np.ndarray:
    return np.array([element.dofs[0] for element in space.Elements(ngsolve.BND)])


def constrained_solve(
    form: ngsolve.BilinearForm, load: np.ndarray, rows: np.ndarray, values: np.ndarray, package: str
) -> tuple[np.ndarray, np.ndarray]:
    """The solution with the given values in ``rows``, and the matrix times it."""
    unknown, work = form.mat.CreateColVector(), form.mat.CreateColVector()
    open_rows = np.ones(len(load), bool)
    open_rows[rows] = False
    array(unknown)[:] = 0
    array(unknown)[rows] = values
    form.mat.Mult(unknown, work)
    array(work)[:] = load - array(work)
    unknown.data += form.mat.Inverse(BitArray(open_rows.tolist()), inverse=package) * work
    form.mat.Mult(unknown, work)
    return array(unknown).copy(), array(work).copy()


def cholesky(mesh: ngsolve.Mesh, problem: Arrays) -> Step:
    space = ngsolve.FESpace("nonconforming", mesh)
    trial, test = space.TnT()
    permeability, source = (field(mesh, problem[key]) for key in ("permeability", "source"))
    form = ngsolve.BilinearForm(permeability * grad(trial) * grad(test) * dx, symmetric=True)
    form.Assemble()
    sources = array(ngsolve.LinearForm(source * test * dx).Assemble().vec).copy()
    rows, outside = boundary_rows(space), problem["pressure"]

    def step(held: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        load = sources.copy()
        load[rows[held]] -= rates[held]
        p, product = constrained_solve(form, load, rows[~held], outside[~held], "sparsecholesky")
        return (sources - product)[rows], p[rows] - outside, p @ product

    return step


def mixed(mesh: ngsolve.Mesh, problem: Arrays) -> Step:
    typical = np.exp(np.mean(np.log(problem["permeability"])))
    fluxes = ngsolve.HDiv(mesh, order=0)
    (u, p), (v, q) = (fluxes * ngsolve.L2(mesh)).TnT()
    one_point = dx(intrules={e: ngsolve.IntegrationRule(e, 0) for e in (ngsolve.TRIG, ngsolve.TET)})
    resistivity, source = (
        field(mesh, typical / problem["permeability"]),
        field(mesh, problem["source"]),
    )
    form = ngsolve.BilinearForm((resistivity * u * v - div(v) * p - div(u) * q) * one_point)
    form.Assemble()
    rows = boundary_rows(fluxes)
    per_unit = array(ngsolve.LinearForm(div(v) * one_point).Assemble().vec)[rows].copy()
    load = array(ngsolve.LinearForm(-source * q * one_point).Assemble().vec).copy()
    load[rows] = -typical * per_unit * problem["pressure"]

    def step(held: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        w, product = constrained_solve(form, load, rows[held], (rates / per_unit)[held], "umfpack")
        work, n = w * product, fluxes.ndof
        excess = (load - product)[rows] / (typical * per_unit)
        return w[rows] * per_unit, excess, (work[:n].sum() - work[n:].sum()) / typical

    return step


def settle(problem: Arrays, step: Step) -> dict[str, float]:
    corners = problem["points"][problem["facets"]]
    sides = corners[:, 1:] - corners[:, :1]
    spans = sides[:, 0] if sides.shape[1] == 1 else np.cross(sides[:, 0], sides[:, 1]) / 2
    least, most = (problem[key] * np.linalg.norm(spans, axis=1) for key in ("lower", "upper"))
    fixed = least == most
    low = high = np.zeros(len(fixed), bool)
    for steps in range(1, 100):
        held = low | high | fixed
        rates, excess, dissipation = step(held, np.where(high, most, least))
        before = np.array([low, high])
        low = ~fixed & np.where(held, low & (excess <= 0), rates < least)
        high = ~fixed & np.where(held, high & (excess >= 0), rates > most)
        if np.array_equal(before, [low, high]):
            return {"steps": steps, "energy": -dissipation / 2 - rates @ problem["pressure"]}
    raise RuntimeError("The active set does not settle.")


def main(variant: str, path: str) -> None:
    problem = dict(np.load(path))
    mesh = load(problem)
    with stopwatch() as result, ngsolve.TaskManager():
        result |= settle(problem, {"mixed": mixed, "cholesky": cholesky}[variant](mesh, problem))
    report(result)


if __name__ == "__main__":
    main(*sys.argv[1:])
