"""Small rough problems from a seed, and their solution by an interior-point QP solver.

``python -m tests.random_problems 2000`` runs that many and prints the failures and step counts.
"""

import math
import sys

import clarabel
import numpy as np
from scipy import sparse

from benchmarks.problems import brick
from firedarcy import DarcySolver
from tests.support import LINEAR_PATHS, Case


def measures(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(edges.shape[1])


def random_tensors(rng, count, dimension, anisotropy):
    axes = np.linalg.qr(rng.normal(size=(count, dimension, dimension)))[0]
    return axes * anisotropy ** rng.uniform(-0.5, 0.5, (count, 1, dimension)) @ axes.mT


def random_problem(seed, dimension=None):
    """A feasible problem that mixes all kinds of boundary, with a contrast of up to 1e6."""
    rng = np.random.default_rng(seed)
    d = dimension or (3 if rng.random() < 0.3 else 2)
    counts = rng.integers(1, 11 if d == 2 else 4, d)
    case = brick(tuple(counts), np.ones(d))
    case["points"] += rng.uniform(-0.15, 0.15, case["points"].shape) / counts
    case["points"] *= 10 ** rng.uniform(-0.5, 0.5, d)
    cells, facets = len(case["cells"]), len(case["facets"])

    case["permeability"] = 10 ** (rng.uniform(0, 3) * rng.uniform(-1, 1, cells))
    if rng.random() < 0.5:
        tensors = random_tensors(rng, cells, d, 10 ** rng.uniform(0, 2))
        case["permeability"] = case["permeability"][:, None, None] * tensors
    if rng.random() < 0.4:
        case["body_force"] = rng.normal(size=d) + rng.random() * rng.normal(size=(cells, d))

    def some(chance):
        return rng.random(facets) < (rng.random() < chance) * rng.uniform(0, 0.6)

    lower = rng.normal(size=facets) * rng.choice([0, 0.3, 1]) - rng.choice([0, 0.5])
    upper = lower + 10 ** rng.uniform(-2, 0.5) * rng.random(facets) * ~some(0.5)
    areas, volumes = (measures(case["points"], case[key]) for key in ("facets", "cells"))
    share = rng.choice([rng.random(), 1e-3, 1 - 1e-3, 0, 1], p=[0.7, 0.1, 0.1, 0.05, 0.05])
    source = rng.normal(size=cells) * 10 ** rng.uniform(-1, 1.5)
    source += (areas @ (lower + share * (upper - lower)) - volumes @ source) / volumes.sum()
    return case | {
        "source": source,
        "lower": np.where(some(0.25), -np.inf, lower),
        "upper": np.where(some(0.25), np.inf, upper),
        "pressure": rng.normal(size=facets) * rng.choice([0, 0.1, 1, 10]),
        "resistance": some(0.4) * 10 ** rng.uniform(-3, 2, facets),
    }


def solve_program(program):
    """Clarabel's solution. It can stall where the bounds leave no room, and shorter steps help."""
    for step in (0.99, 0.9, 0.7):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_step_fraction = step
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
        settings.static_regularization_constant = 1e-11
        result = clarabel.DefaultSolver(*program, settings).solve()
        if "Solved" in str(result.status):
            return np.array(result.x)
    raise RuntimeError(f"Clarabel ended with {result.status}")


def reference_energy(case):
    """The maximum of the dual energy by Clarabel, and the sum of the sizes of its terms."""
    points, cells = case["points"], case["cells"]
    count, d = len(cells), points.shape[1]
    sides = np.sort([np.delete(cells, i, axis=1) for i in range(d + 1)], axis=2).reshape(-1, d)
    rows = np.concatenate([np.sort(case["facets"], axis=1), sides])
    _, first, number = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    outer, number = np.split(number, [len(case["facets"])])
    # The unknown of a facet is the rate out of the first cell that lists it.
    sign = np.where(
        np.isin(number, outer) | (first[number] - len(outer) == range(len(number))), 1, -1
    )
    owner, size = np.tile(np.arange(count), d + 1), len(first)
    divergence = sparse.csr_array((sign, (owner, number)), shape=(count, size), dtype=float)

    volumes, areas = measures(points, cells), measures(points, case["facets"])
    arms = (points[cells].mean(axis=1) - points[cells.T]).reshape(-1, d)
    entries = sign[:, None] * arms / (d * volumes[owner, None])
    where = ((d * owner[:, None] + np.arange(d)).ravel(), np.repeat(number, d))
    mean_velocity = sparse.csr_array((entries.ravel(), where), shape=(d * count, size))
    k = case["permeability"]
    k = k[:, None, None] * np.eye(d) if k.ndim == 1 else k
    weights = sparse.block_diag(list(np.linalg.inv(k) * volumes[:, None, None]))
    trace = sparse.eye_array(size, format="csr")[outer]

    quadratic = mean_velocity.T @ weights @ mean_velocity
    quadratic += trace.T @ sparse.diags_array(case["resistance"] / areas) @ trace
    force = case.get("body_force", np.zeros(d)) * volumes[:, None]
    linear = trace.T @ case["pressure"] - mean_velocity.T @ force.ravel()
    lower, upper = case["lower"] * areas, case["upper"] * areas
    fixed = lower == upper
    floor, ceiling = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    program = (
        sparse.csc_matrix(sparse.triu(quadratic)),
        linear,
        sparse.csc_matrix(sparse.vstack([divergence, trace[fixed], -trace[floor], trace[ceiling]])),
        np.concatenate([case["source"] * volumes, lower[fixed], -lower[floor], upper[ceiling]]),
        [
            clarabel.ZeroConeT(count + int(fixed.sum())),
            clarabel.NonnegativeConeT(int(floor.sum() + ceiling.sum())),
        ],
    )
    rates = solve_program(program)
    dissipation, work = rates @ quadratic @ rates / 2, linear @ rates
    return -dissipation - work, dissipation + abs(work)


def survey(count):
    results = {}
    for seed in range(count):
        arrays = random_problem(seed)
        problem, (energy, size) = Case(arrays).problem, reference_energy(arrays)
        for method in ("auto", "active_set"):
            for path, parameters in LINEAR_PATHS.items():
                solver = DarcySolver(problem, method=method, solver_parameters=parameters)
                try:
                    solution = solver.solve()
                    energies = np.array([solution.primal_energy, solution.dual_energy])
                    error = np.abs(energies - energy).max() / size
                    row = (error, solution.iterations, solution.method == "active_set")
                except Exception as failure:
                    print(f"seed {seed}, {method}, {path}: {failure!r}")
                    row = (np.inf, np.nan, np.nan)
                if row[0] > 1e-8:
                    print(f"seed {seed}, {method}, {path}: error {row[0]:.1e}", flush=True)
                results.setdefault((method, path), []).append(row)
    for (method, path), rows in results.items():
        errors, steps, by_active_set = np.transpose(rows)
        median, high, most = np.nanpercentile(steps, [50, 99, 100])
        print(
            f"{method}, {path}: {(errors > 1e-8).sum()} failures, worst error {errors.max():.1e}; "
            f"steps: median {median:.0f}, 99th percentile {high:.0f}, most {most:.0f}; "
            f"{np.nanmean(by_active_set):.0%} finished by active_set"
        )


if __name__ == "__main__":
    survey(int(sys.argv[1]))
