"""From the derivatives by the one law to those by the data of each kind of condition."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import ufl
from ufl.core.expr import Expr

from firedarcy.adjoint import forms
from firedarcy.adjoint.state import Adjoint
from firedarcy.mesh import Geometry
from firedarcy.model.conditions import PlacedCondition
from firedarcy.model.expressions import polynomial_degree
from firedarcy.model.kinds import (
    Barrier,
    Condition,
    Drain,
    Evapotranspiration,
    GeneralHead,
    River,
    as_bounds,
)
from firedarcy.model.law import Flux, Law, Pressure
from firedarcy.model.means import QUADRATURE_DEGREE
from firedarcy.model.sites import Term

Wanted = Callable[[Expr], bool]  # whether a datum holds a control

_AJAR = 2.0**-300  # a leakance at which no capacity is reached


def condition_forms(
    geometry: Geometry,
    placed: PlacedCondition,
    term: Term,
    adjoint: Adjoint,
    rows: np.ndarray | slice,
    wanted: Wanted,
) -> Iterator[ufl.Form]:
    """Forms that vary with a condition's data as the result does. Its sites are these ``rows``."""
    data, by, measure = vars(placed.condition), adjoint.by_law[rows], term.measure
    by = Law(by.lower * measure, by.upper * measure, by.pressure, by.resistance / measure)
    if placed.place == "region":  # its outside pressure is no mean, but a projection
        if wanted(pressure := placed.expressions["pressure"]):
            yield forms.over_midpoints(geometry, pressure, _shared(geometry, term, pressure, by))
        by = replace(by, pressure=np.zeros(len(measure)))

    means = {name: placed._means(geometry, x, QUADRATURE_DEGREE) for name, x in data.items()}
    condition = replace(cast(Any, placed.condition), **means)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = _by_data(condition, by, term.law.resistance)
        for name in {"leakance", "rate"} & set(data):
            flux = _opening(condition, name, adjoint.sensed[rows] - term.law.pressure)
            opened = adjoint.by_rate[rows] * measure * flux
            weights[name] = np.where(means[name] == 0, opened, weights[name])

    for name, expression in data.items():
        if not wanted(expression):
            continue
        if placed.place == "region":
            summed = np.bincount(term.cells, weights[name], len(geometry.volumes))
            yield forms.over_cells(geometry, expression, summed)
        else:
            facets, outer = (term.cells, term.slots), placed.place == "boundary"
            yield forms.over_facets(geometry, expression, weights[name], facets, outer)


def _by_data(condition: Condition, by: Law, resistance: np.ndarray) -> dict[str, np.ndarray]:
    """The transposed Jacobian of ``as_bounds``, applied to the derivatives ``by`` the law."""
    by_leakance = -by.resistance * resistance**2
    match condition:
        case Pressure():
            return {"value": by.pressure}
        case Flux():
            return {"value": by.lower + by.upper}
        case GeneralHead():
            return {"head": by.pressure, "leakance": by_leakance}
        case Drain():
            return {"level": by.pressure, "leakance": by_leakance, "capacity": by.upper}
        case River(stage, bottom, leakance):
            by_bottom = _product(by.lower, leakance)
            by_leakance += _product(by.lower, bottom - stage)
            return {"stage": by.pressure - by_bottom, "bottom": by_bottom, "leakance": by_leakance}
        case Evapotranspiration(_, rate, _):
            by_depth = _product(by.resistance, 1 / rate)
            by_rate = by.upper - by_depth * resistance
            return {"surface": by.pressure, "rate": by_rate, "depth": by_depth - by.pressure}
        case Barrier():
            return {"resistance": by.resistance, "capacity": by.upper - by.lower}
    return dict(vars(by))


def _opening(condition: Condition, name: str, excess: np.ndarray) -> np.ndarray:
    """The flux per unit of a leakance or a rate, as that rises from the zero that closes a site."""
    law = as_bounds(replace(cast(Any, condition), **{name: np.full(len(excess), _AJAR)}))
    driven = np.where(excess == 0, 0, excess / law.resistance)
    return np.clip(driven, law.lower, law.upper) / _AJAR


def _shared(geometry: Geometry, term: Term, pressure: Expr, by: Law) -> np.ndarray:
    """The weight of each cell's own outside pressures, where two cells may have taken the mean."""
    weights, own = np.zeros(geometry.cell_facets.shape), by.pressure
    if polynomial_degree(pressure) > 0:
        nodes, facets = geometry.nodes, geometry.cell_facets[term.cells, term.slots]
        high, low = (s * nodes.largest_at(facets, s * term.law.pressure)[facets] for s in (1, -1))
        total, sharers = (nodes.add_at(facets, x)[facets] for x in (own, np.ones(len(own))))
        own = np.where(high == low, total / sharers, own)
    weights[term.cells, term.slots] = own
    return weights


def _product(weight: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Zero where the weight is, though the factor be infinite."""
    return np.where(weight == 0, 0, weight * factor)
