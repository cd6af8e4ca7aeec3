"""The benchmark problems as plain arrays, so that every solver can read the same ones.

A problem has ``points``, ``cells`` and boundary ``facets``; ``permeability`` and ``source`` for
each cell; and ``lower``, ``upper`` and ``pressure`` for each facet. Only NumPy is needed.
"""

import itertools
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]

RESERVOIR = np.array([365.76, 670.56, 30.48])  # m
MILLIDARCY_OVER_VISCOSITY = 9.869233e-16 / 9e-4


def brick(counts: tuple[int, ...], extent: np.ndarray) -> Arrays:
    """A brick of boxes, each cut into simplices around its long diagonal."""
    nodes = tuple(n + 1 for n in counts)

    def simplices(axes: tuple[int, ...], fixed: dict[int, int]) -> np.ndarray:
        ranges = [[fixed[k]] if k in fixed else range(n) for k, n in enumerate(counts)]
        origins = np.ravel_multi_index(np.ix_(*ranges), nodes).reshape(-1, 1, 1)
        steps = [int(np.prod(nodes[k + 1 :])) for k in axes]
        walks = [[0, *itertools.accumulate(order)] for order in itertools.permutations(steps)]
        return (origins + walks).reshape(-1, len(axes) + 1).astype(np.int32)

    axes = tuple(range(len(counts)))
    faces = [simplices(axes[:k] + axes[k + 1 :], {k: end}) for k in axes for end in (0, counts[k])]
    return {
        "points": np.indices(nodes).reshape(len(nodes), -1).T / counts * extent,
        "cells": simplices(axes, {}),
        "facets": np.concatenate(faces),
    }


def centres(problem: Arrays, kind: str) -> np.ndarray:
    """The centroids of the ``"cells"`` or the ``"facets"``."""
    return sum(problem["points"][corner] for corner in problem[kind].T) / problem[kind].shape[1]


def checkerboard(n: int) -> Arrays:
    """The paper's second example on n × n squares: every boundary facet has two bounds."""
    problem = brick((n, n), np.ones(2))
    right, top = (centres(problem, "cells") > 0.5).astype(int).T
    x, y = centres(problem, "facets").T
    phase = np.select(
        [y == 0, x == 1, y == 1, x == 0],
        [2 * (8 * x // 1), 2 * (16 * y // 1) + 1, 2 * (8 * x // 1) + 2, 2 * (8 * y // 1) + 3],
    )
    middle = 0.25 + 0.2 * np.sin(phase)
    return problem | {
        "permeability": np.array([[1.0, 50.0], [250.0, 1.0]])[right, top],
        "source": np.ones(len(right)),
        "lower": middle - 0.15,
        "upper": middle + 0.15,
        "pressure": np.zeros(len(x)),
    }


def cube(n: int) -> Arrays:
    """A unit cube of n³ boxes with a pressure below, and |u·n| ≤ ½ on its other faces."""
    problem = brick((n, n, n), np.ones(3))
    x = centres(problem, "cells")[:, 0]
    _, y, z = centres(problem, "facets").T
    limit = np.where(z > 0, 0.5, np.inf)
    return problem | {
        "permeability": np.ones(len(x)),
        "source": 20 * np.sin(2 * np.pi * x),
        "lower": -limit,
        "upper": limit,
        "pressure": 0.2 * np.cos(np.pi * y) * (z == 0),
    }


def spe10(n: int, rock: Path | None) -> Arrays:
    """The flow of the paper's third example, with its longitudinal fault and n times its boxes."""
    return _five_spot((26 * n, 52 * n, 13 * n), _rock(rock)[:1])


def upper_ness(rock: Path | None) -> Arrays:
    """The same with the 60 × 220 × 50 boxes of the data, and their vertical permeability."""
    return _five_spot((60, 220, 50), _rock(rock))


def build(name: str, rock: Path | None = None) -> Arrays:
    """The problem with a name like ``checkerboard-512``, ``cube-24``, ``spe10-1`` or ``ness``."""
    kind, _, size = name.partition("-")
    if kind == "ness":
        return upper_ness(rock)
    if kind == "spe10":
        return spe10(int(size), rock)
    return {"checkerboard": checkerboard, "cube": cube}[kind](int(size))


def _rock(path: Path | None) -> list[np.ndarray]:
    """Horizontal and vertical permeability in millidarcy, indexed [x, y, z]."""
    if path is not None:
        with np.load(path) as file:
            return [file[key].astype(float)[::-1].T for key in ("kx", "kz")]
    # A stand-in with SPE10's seven decades: smoothed noise, stretched along y.
    noise = np.fft.fftn(np.random.default_rng(10).normal(size=(60, 220, 50)))
    waves = np.ix_(*(np.fft.fftfreq(n) for n in noise.shape))
    damping = np.exp(-sum((length * k) ** 2 for length, k in zip((8, 30, 2), waves, strict=True)))
    field = np.fft.ifftn(noise * damping).real
    horizontal = 10 ** np.clip(0.5 + 1.6 * field / field.std(), -2.7, 4.3)
    return [horizontal, 0.1 * horizontal]


def _five_spot(counts: tuple[int, int, int], rock: list[np.ndarray]) -> Arrays:
    problem = brick(counts, RESERVOIR)
    position = centres(problem, "cells") / RESERVOIR
    sample = tuple((position * rock[0].shape).astype(int).T)
    horizontal, *vertical = (field[sample] * MILLIDARCY_OVER_VISCOSITY for field in rock)
    permeability = horizontal
    if vertical:
        permeability = np.stack([horizontal, horizontal, *vertical], axis=1)[:, None] * np.eye(3)

    # The wells are columns of the paper's 26 × 52 boxes: the middle four, and one in each corner.
    off_centre = np.abs(position[:, :2] - 0.5) * (26, 52)
    injector, producers = (off_centre < 1).all(axis=1), (off_centre > (12, 25)).all(axis=1)
    rates = 1.7 * injector / injector.sum() - 4 * 0.34 * producers / producers.sum()

    # The fault is the more permeable half of the face x = 0, ranked by the cell behind each facet.
    facets, on_face = problem["facets"], problem["points"][:, 0] == 0
    face = np.flatnonzero(on_face[facets].all(axis=1))
    behind = np.flatnonzero(on_face[problem["cells"]].sum(axis=1) == 3)
    face = face[np.lexsort(facets[face].T[::-1])]
    behind = behind[np.lexsort(problem["cells"][behind, :3].T[::-1])]
    upper = np.zeros(len(facets))
    leaky = face[np.argsort(horizontal[behind], kind="stable")[len(face) // 2 :]]
    upper[leaky] = 5 * 0.34 / (RESERVOIR[1:].prod() / 2)
    return problem | {
        "permeability": permeability,
        "source": rates * len(rates) / RESERVOIR.prod(),
        "lower": np.zeros(len(facets)),
        "upper": upper,
        "pressure": np.zeros(len(facets)),
    }
