"""firedarcy, or plain Firedrake with MUMPS, on a problem file. It works under mpiexec."""

import gc
import sys

import firedrake as fd
import numpy as np
from firedrake import div, dot
from problems import Arrays, brick, centres
from timing import Result, report, stopwatch

import firedarcy
from firedarcy.mesh import MeshArrays, build_mesh, source_cells
from firedarcy.mesh.arrays import search_tree

CELL_DATA, FACET_DATA = ("permeability", "source"), ("lower", "upper", "pressure")
Fields = dict[str, fd.Function]


def load(problem: Arrays) -> tuple[fd.MeshGeometry, Fields]:
    """The mesh, and the data as fields on it. This part is not timed."""
    comm = fd.COMM_WORLD
    arrays = MeshArrays(problem["points"], problem["cells"]) if comm.rank == 0 else None
    mesh = build_mesh(arrays, comm)
    rows, fields = source_cells(mesh), {}
    for name in CELL_DATA:
        space = fd.FunctionSpace if problem[name].ndim == 1 else fd.TensorFunctionSpace
        fields[name] = fd.Function(space(mesh, "DG", 0))
        fields[name].dat.data[:] = problem[name][rows]

    trace, facets = fd.FunctionSpace(mesh, "HDiv Trace", 0), mesh.exterior_facets
    slots = facets.local_facet_dat.data_ro.reshape(-1, 1)
    nodes = np.take_along_axis(trace.exterior_facet_node_map().values, slots, axis=1).ravel()
    vertices = mesh.coordinates.exterior_facet_node_map().values
    vertices = vertices[np.arange(vertices.shape[1]) != slots].reshape(-1, vertices.shape[1] - 1)
    midpoints = mesh.coordinates.dat.data_ro_with_halos[vertices].mean(axis=1)
    rows = search_tree(centres(problem, "facets")).query(midpoints)[1]
    for name in FACET_DATA:
        fields[name] = fd.Function(trace)
        fields[name].dat.data[nodes] = problem[name][rows]
    return mesh, fields


def solver_for(mesh: fd.MeshGeometry, fields: Fields, method: str) -> firedarcy.DarcySolver:
    law = firedarcy.FluxBounds(**{name: fields[name] for name in FACET_DATA})
    data = {name: fields[name] for name in CELL_DATA}
    return firedarcy.DarcySolver(
        firedarcy.DarcyProblem(mesh, default_boundary=law, **data), method=method
    )


def ours(mesh: fd.MeshGeometry, fields: Fields, method: str, warm: bool) -> Result:
    mesh.comm.barrier()
    with stopwatch() as result:
        solver = solver_for(mesh, fields, method)
        solution = solver.solve()
    budget = solution.budget()
    result |= {
        "energy": solution.dual_energy,
        "method": solution.method,
        "steps": solution.iterations,
        "cycles": sum(step.linear_iterations for step in solution.history),
        "imbalance": abs(budget.imbalance) / budget.throughput,
    }
    if warm:
        del solution
        values = fields["permeability"].dat.data
        values.T[...] *= np.random.default_rng(0).uniform(0.99, 1.01, len(values))
        with stopwatch() as again:
            solver.solve()
        result["warm seconds"] = again["seconds"]
    return result


def plain(mesh: fd.MeshGeometry, fields: Fields) -> Result:
    """NonlinearVariationalSolver with bounds, and an LU of the saddle-point matrix in each step."""
    with stopwatch() as result:
        space = fd.FunctionSpace(mesh, "RT", 1) * fields["source"].function_space()
        unknown, (v, q), n = fd.Function(space), fd.TestFunctions(space), fd.FacetNormal(mesh)
        u, p = fd.split(unknown)
        typical = fd.Constant(np.exp(np.mean(np.log(fields["permeability"].dat.data_ro))))
        drag, dx = typical / fields["permeability"], fd.dx(degree=0)
        outside = typical * fields["pressure"]
        form = (drag * dot(u, v) - div(v) * p + (fields["source"] - div(u)) * q) * dx
        form += outside * dot(v, n) * fd.ds

        areas = fd.assemble(fd.TestFunction(fields["lower"].function_space()) * fd.ds).dat.data_ro
        rows = np.flatnonzero(areas)
        flux_per_unit = fd.assemble(dot(v, n) * fd.ds).dat.data_ro[0][rows] / areas[rows]
        limits = [fields[name].dat.data_ro[rows] / flux_per_unit for name in ("lower", "upper")]
        box = [fd.Function(space).assign(end) for end in (fd.PETSc.NINFINITY, fd.PETSc.INFINITY)]
        for side, values in zip(box, np.sort(limits, axis=0), strict=True):
            side.dat.data[0][rows] = values.clip(fd.PETSc.NINFINITY, fd.PETSc.INFINITY)
        walls = fd.DirichletBC(space.sub(0), 0, "on_boundary")
        walls.nodes = rows[limits[0] == limits[1]].astype(fd.PETSc.IntType)
        newton = {"type": "vinewtonrsls", "rtol": 1e-12, "stol": 0, "lag_jacobian": -2}
        newton |= {"linesearch_type": "basic", "vi_zero_tolerance": 1e-14}
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(form, unknown, walls),
            solver_parameters={"snes": newton, "mat_type": "aij", "ksp_type": "preonly"}
            | {"pc": {"type": "lu", "factor_mat_solver_type": "mumps"}, "mat_mumps_icntl_14": 200},
        )
        solver.solve(bounds=box)
    energy = -fd.assemble(drag * dot(u, u) / 2 * dx + outside * dot(u, n) * fd.ds) / float(typical)
    return result | {"energy": energy, "steps": solver.snes.getIterationNumber()}


def miniature(problem: Arrays) -> Arrays:
    """A tiny problem with the same kernels, so that they are compiled before the clock starts."""
    d = problem["points"].shape[1]
    small = brick((3,) * d, np.ones(d))
    for names, kind in ((CELL_DATA, "cells"), (FACET_DATA, "facets")):
        small |= {name: np.repeat(problem[name][:1], len(small[kind]), axis=0) for name in names}
    zero = np.zeros(len(small["facets"]))
    return small | {
        "lower": zero - 1e9,
        "upper": zero + 1e9,
        "pressure": zero,
        "source": 1 + 0 * small["source"],
    }


def main(variant: str, path: str, *flags: str) -> None:
    problem = dict(np.load(path))
    for arrays in (miniature(problem), problem):
        mesh, fields = load(arrays)
        arrays.clear()
        gc.collect()
        result = (
            plain(mesh, fields)
            if variant == "plain"
            else ours(mesh, fields, variant, "warm" in flags)
        )
    if mesh.comm.rank == 0:
        report(result)


if __name__ == "__main__":
    main(*sys.argv[1:])
