"""The steps of a run, and the parts into which data that depend on time divide them."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.support.errors import InvalidProblemError
from firedarcy.transport.signals import Signals

MOST_PARTS = 256  # of one step; with more, the data are no longer sampled well
_SAMPLES = 1025  # of an interval, where the data's switches and bends are looked for
_SAME_TIME = 1e-9  # as a share of the step
# A datum counts as straight if its distance from its chords is this share of its size. The value
# in the middle of a chord is then its mean to about half of that.
_BEND = 0.01
# A head's size says nothing of the flow that it drives. So a datum's size is its change since time
# zero if that is less, down to this share of its value.
_LEAST_CHANGE = 1e-3
_QUADRATURE_ERROR = 1e-5  # of the solute's data; the samples that judge it are little better
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_PLACES = (np.arange(_SAMPLES) + 0.5) / _SAMPLES

Levels = Callable[[np.ndarray], np.ndarray]  # from times to a row of values for each datum


class Part(NamedTuple):
    """An implicit Euler step. The flow's data are read in its middle.

    The data of the solute are averaged over ``times`` with ``weights``, which add up to one.
    """

    middle: float
    length: float
    times: np.ndarray
    weights: np.ndarray

    @classmethod
    def at(cls, time: float, length: float = 0.0) -> "Part":
        """Return a part whose data are all read at one time."""
        return cls(time, length, np.array([time]), np.ones(1))


def steps(start: float, time_step: float, end: float) -> list[tuple[float, float]]:
    """Return the end time and the length of each step. Round-off makes no extra step."""
    span = (end - start) / time_step
    slack = 1e-12 * end / time_step
    if span < -slack:
        raise InvalidProblemError(
            f"The end time {end:g} lies before the time {start:g} that the run resumes from. "
            "It is counted from time zero."
        )
    count = math.ceil(span - slack)
    result = [(start + number * time_step, time_step) for number in range(1, count + 1)]
    if result:
        whole = count - span <= slack
        result[-1] = (end, time_step if whole else end - start - (count - 1) * time_step)
    return result


class Schedule:
    """Divides a step where a datum switches, and until the flow's data are nearly straight."""

    def __init__(
        self, geometry: Geometry, clock: fd.Constant, *, flow_data: Any, solute_data: Any
    ) -> None:
        self._flow = Signals(flow_data, clock, geometry)
        self._solute = Signals(solute_data, clock, geometry)

    def parts(self, end: float, length: float) -> tuple[list[Part], bool]:
        """Return the parts of a step, and whether there are enough of them to follow the data."""
        if not (self._flow or self._solute):
            return [Part.at(end, length)], True
        self._flow.refresh()
        self._solute.refresh()
        cuts = _halved(self._switches(end - length, end), partial(_bends, self._flow_levels), _BEND)
        panels = _halved(cuts, partial(_quadrature_errors, self._solute.levels), _QUADRATURE_ERROR)
        parts = []
        for first, last in pairwise(cuts):
            part = Part.at((first + last) / 2, last - first)
            if self._solute:
                edges = panels[(panels >= first) & (panels <= last), None]
                halves = np.diff(edges, axis=0) / 2
                part = part._replace(
                    times=(edges[:-1] + halves * (1 + _GAUSS_POINTS)).ravel(),
                    weights=(halves * _GAUSS_WEIGHTS).ravel() / part.length,
                )
            parts.append(part)
        return parts, len(panels) <= MOST_PARTS

    def _flow_levels(self, times: np.ndarray) -> np.ndarray:
        """Rates multiply concentrations, so their squares must be straight too if both vary."""
        levels = self._flow.levels(times)
        return np.vstack([levels, levels**2]) if self._solute else levels

    def _switches(self, start: float, end: float) -> np.ndarray:
        """Return the ends of a step, and the times between them at which a datum changes branch."""
        times = np.linspace(start, end, _SAMPLES)
        rounding = 16 * np.spacing(end)
        while True:
            branches = np.vstack([self._flow.branches(times), self._solute.branches(times)])
            changes = np.flatnonzero(np.diff(branches).any(axis=0))
            if len(changes) >= MOST_PARTS:
                return np.linspace(start, end, MOST_PARTS + 1)
            wide = changes[np.diff(times)[changes] > rounding]
            if not len(wide):
                break
            times = np.union1d(times, np.linspace(times[wide], times[wide + 1], 17)[1:-1])
        gap = max(_SAME_TIME * (end - start), 2 * rounding)
        found = times[changes]
        distinct = (np.diff(found, prepend=start) > gap) & (found < end - gap)
        return np.r_[start, found[distinct], end]


def _bends(levels: Levels, first: float, last: float) -> np.ndarray:
    """Return each row's mean distance from its chord, and its mean size."""
    values = levels(first + (last - first) * _PLACES)
    chords = np.linspace(values[:, 0], values[:, -1], _SAMPLES, axis=1)
    bend, size, change = np.abs([values - chords, values, values - levels(np.zeros(1))]).mean(
        axis=2
    )
    return np.array([bend, change.clip(_LEAST_CHANGE * size, size)])


def _quadrature_errors(levels: Levels, first: float, last: float) -> np.ndarray:
    """Return the error of Gauss's rule for each row's mean, and its mean size."""
    values = levels(first + (last - first) * _PLACES)
    gauss = levels(first + (last - first) * (1 + _GAUSS_POINTS) / 2) @ _GAUSS_WEIGHTS / 2
    return np.array([abs(gauss - values.mean(axis=1)), abs(values).mean(axis=1)])


def _halved(
    cuts: np.ndarray, errors_and_sizes: Callable[[float, float], np.ndarray], tolerance: float
) -> np.ndarray:
    """Halve the worst interval until each row's error is within ``tolerance`` of its size."""

    def integrals(first: float, last: float) -> np.ndarray:
        return (last - first) * errors_and_sizes(first, last)

    edges = list(cuts)
    measures = [integrals(*interval) for interval in pairwise(edges)]
    while len(measures) < MOST_PARTS:
        errors, sizes = np.stack(measures, axis=1)
        shares = errors / np.maximum(sizes, errors).sum(axis=0).clip(min=np.finfo(float).tiny)
        if (shares.sum(axis=0) <= tolerance).all():
            break
        worst = int(shares[:, shares.sum(axis=0).argmax()].argmax())
        edges.insert(worst + 1, (edges[worst] + edges[worst + 1]) / 2)
        measures[worst : worst + 1] = [integrals(*edges[i : i + 2]) for i in (worst, worst + 1)]
    return np.array(edges)
