"""Random problems with every kind of site, or with extreme rock and cells, and their survey.

``python -m tests.random_sites sites 10000`` and ``python -m tests.random_sites extreme 10000`` run
that many, and print the failures and the counts of steps.
"""

import gc
import logging
import sys

import firedrake as fd
import numpy as np

import firedarcy as fdy
from benchmarks.problems import brick, centres
from tests.random_problems import measures, random_problem
from tests.references import ClarabelError, Reference
from tests.support import LINEAR_PATHS, Case, nearest

TOLERANCES = {"energy": 1e-8, "rate": 1e-6}


def _named_sides(case):
    """The case's law under a name for each of four parts of its boundary."""
    middles = centres(case.arrays, "facets")
    part = np.arange(len(middles)) * 4 // len(middles)
    for number in range(4):
        fdy.name_boundary(
            case.mesh,
            f"side {number}",
            lambda *x, n=number: part[nearest(middles, np.transpose(x))] == n,
        )
    return {f"side {number}": fdy.FluxBounds(**case.law) for number in range(4)}


def problem_with_sites(seed, comm=fd.COMM_WORLD):
    """A random problem with laws on regions, lines and interfaces, and wells.

    Each law allows a rate of zero, and an interface that cuts a piece off has room for any flux
    in one direction, so most are feasible.
    """
    rng, arrays = np.random.default_rng([seed, 1]), random_problem(seed)
    case = Case(arrays, comm)
    mesh, middles = case.mesh, centres(arrays, "cells")
    d, corners = middles.shape[1], arrays["points"][arrays["cells"]]

    def law(wide=1.0):
        lower, upper = (
            wide * np.array([-1, 1]) * 10 ** rng.uniform(-2, 1, 2) * (rng.random(2) < 0.7)
        )
        resistance = (rng.random() < 0.6) * 10 ** rng.uniform(-4, 2)
        if resistance and rng.random() < 0.4:
            lower, upper = [(-np.inf, upper), (lower, np.inf), (-np.inf, np.inf)][rng.integers(3)]
        return fdy.FluxBounds(*map(fd.Constant, (lower, upper, rng.normal(), resistance)))

    def laws(wide=1.0):
        return [law(wide) for _ in range(1 + (rng.random() < 0.25))]

    def near(points):
        """A test for the points that are nearest to a random share of these."""
        chosen = np.linalg.norm(points - rng.choice(points), axis=1)
        chosen = chosen <= np.quantile(chosen, rng.random())
        return lambda *x: chosen[nearest(points, np.transpose(x).reshape(-1, d))]

    facets = np.sort([np.delete(arrays["cells"], i, axis=1) for i in range(d + 1)], axis=2)
    facets, number, uses = np.unique(
        facets.reshape(-1, d), axis=0, return_inverse=True, return_counts=True
    )
    facet_middles = arrays["points"][facets].mean(axis=1)

    def name_wall(name):
        """The facets around a region, or some of them."""
        inside = np.bincount(number, np.tile(near(middles)(*middles.T), d + 1))
        wall = (uses == 2) & (inside == 1)
        if rng.random() < 0.5:
            wall &= near(facet_middles)(*facet_middles.T)
        if wall.any():
            fdy.name_interface(
                mesh, name, lambda *x: wall[nearest(facet_middles, np.transpose(x).reshape(-1, d))]
            )
        return wall.any()

    exchange, interfaces, wells = {}, {}, []
    for name in ["marsh", "field"][: rng.integers(3)]:
        fdy.name_region(mesh, name, near(middles))
        exchange[name] = laws()
    if rng.random() < 0.5 and name_wall("river"):
        exchange["river"] = laws()
    if rng.random() < 0.7 and name_wall("fault"):
        interfaces["fault"] = laws(wide=rng.choice([1, 30]))
    for name in ["town", "farm", "mine"][: rng.integers(4)]:
        cell = corners[rng.integers(len(corners))]
        ends = rng.dirichlet(np.full(d + 1, 5), 2) @ cell
        radius = 1e-4 * np.ptp(cell) if rng.random() < 0.5 else None
        where = ends.tolist() if d == 3 and radius else ends[0].tolist()
        limit = rng.normal() if rng.random() < 0.8 else None
        wells.append(fdy.Well(name, where, rng.normal(), limit=limit, radius=radius))
    boundary = _named_sides(case)
    if rng.random() < 0.2:
        boundary["side 0"] = [boundary["side 0"], law()]
    return fdy.DarcyProblem(
        mesh,
        boundary=boundary,
        exchange=exchange,
        interfaces=interfaces,
        wells=wells,
        **case.fields,
    )


def extreme_problem(seed):
    """A problem whose contrast, times the square of its cells' flatness, is up to 1e12.

    One in a hundred has about 20,000 cells. Sources and bounds are of the size of what the rock
    beside them would carry, so clay and gravel both have facets on and off their bounds.
    """
    rng = np.random.default_rng([seed, 2])
    d, large = 3 if rng.random() < 0.3 else 2, seed % 100 == 99
    counts = np.full(d, 100 if d == 2 else 15) if large else rng.integers(2, 17 if d == 2 else 5, d)
    arrays = brick(tuple(counts), np.ones(d))
    arrays["points"] += rng.uniform(-0.15, 0.15, arrays["points"].shape) / counts
    middles, outer = centres(arrays, "cells"), centres(arrays, "facets")
    flatness = 10 ** rng.uniform(0, 3) if rng.random() < 0.4 else 1.0
    contrast = min(10 ** rng.uniform(4, 14), 1e12) / flatness**2

    def noise(x, waves):
        return np.cos(x @ rng.normal(size=(d, 8)) * waves + rng.uniform(0, 7, 8)).sum(axis=1) / 2

    rock = noise(middles, rng.choice([3, 10, 100]))
    rock = (rock > rng.normal(0, 0.5)) if rng.random() < 0.6 else (rock - rock.min()) / np.ptp(rock)
    permeability = max(contrast, 1) ** (rock - 1.0)
    arrays["points"][:, -1] /= flatness
    areas = measures(arrays["points"], arrays["facets"])
    beside = permeability[nearest(middles, outer)] * areas.min() / areas
    width = beside * 10 ** rng.uniform(-2, 1)
    lower, upper = -width * rng.choice([0, 0.3, 1]), width * rng.choice([0.3, 1, np.inf])
    held = outer[:, 0] < rng.choice([-1, 0.1])
    source = permeability * rng.normal(size=len(rock)) * rng.choice([0, 1e-3]) * held.any()
    arrays |= {
        "permeability": permeability,
        "source": source,
        "lower": np.where(held, -np.inf, lower),
        "upper": np.where(held, np.inf, upper),
        "pressure": noise(outer, rng.choice([2, 8])),
        "resistance": (rng.random() < 0.3) * 10 ** rng.uniform(-3, 0) / beside,
    }
    case = Case(arrays)
    return fdy.DarcyProblem(case.mesh, boundary=_named_sides(case), **case.fields)


def errors(problem, solution, with_energy):
    """The error of both energies, and the worst of each key's rate relative to that key's flow."""
    reference, found = Reference(problem), {"energy": 0.0, "rate": 0.0}
    if with_energy:
        energy, size = reference.energy()
        found["energy"] = (
            max(abs(e - energy) for e in (solution.primal_energy, solution.dual_energy)) / size
        )
    rates = reference.rates(solution)
    for name, rows in reference.keys.items():
        error = abs(solution.flow_rate(name) - rates[rows].sum())
        if error > 1e-18 * np.abs(rates).max():  # the reference's own rounding
            found["rate"] = max(found["rate"], error / np.abs(rates[rows]).sum())
    return found


def survey(family, seeds):
    rows, infeasible = [], 0
    for seed in seeds:
        problem = {"sites": problem_with_sites, "extreme": extreme_problem}[family](seed)
        parameters = LINEAR_PATHS["multigrid"] if seed % 4 == 0 else None
        try:
            solution = fdy.DarcySolver(problem, solver_parameters=parameters).solve()
            try:
                found = errors(problem, solution, with_energy=family == "sites")
            except ClarabelError:
                print(f"seed {seed}: Clarabel fails, so only the rates are compared", flush=True)
                found = errors(problem, solution, with_energy=False)
        except fdy.InfeasibleProblemError:
            infeasible += 1
            continue
        except Exception as failure:
            print(f"seed {seed}: {failure!r:.150}", flush=True)
            rows.append((np.nan, np.nan, np.nan, True))
            continue
        failed = solution.iterations > 40 or not all(found[k] <= TOLERANCES[k] for k in found)
        if failed:
            print(f"seed {seed}: {solution.iterations} steps, errors {found}", flush=True)
        rows.append((solution.iterations, *found.values(), failed))
    steps, energy, rate, failed = np.transpose(rows)
    median, high, most = np.nanpercentile(steps, [50, 99, 100])
    print(
        f"{len(rows)} problems, and {infeasible} refused as infeasible: "
        f"{failed.sum():.0f} failures; worst energy {np.nanmax(energy):.1e}, "
        f"worst rate {np.nanmax(rate):.1e}; "
        f"steps: median {median:.0f}, 99th percentile {high:.0f}, most {most:.0f}"
    )


if __name__ == "__main__":
    logging.getLogger("firedarcy.mesh").setLevel(logging.ERROR)  # of interfaces drawn at random
    gc.freeze()  # the collector would otherwise walk through all that was imported
    survey(sys.argv[1], range(*map(int, sys.argv[2:])))
