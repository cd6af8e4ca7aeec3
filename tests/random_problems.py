"""Small rough problems from a seed, as arrays."""

import math

import numpy as np

from benchmarks.problems import brick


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
