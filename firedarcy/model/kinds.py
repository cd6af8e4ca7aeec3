"""The usual kinds of exchange, each as a case of the one law.

Leakance is the flux per unit difference of head: MODFLOW's conductance over the area. Where it is
zero, the site is closed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ufl.classes import Zero

from firedarcy.model.law import Datum, Flux, FluxBounds, Pressure


@dataclass(frozen=True, eq=False)
class GeneralHead:
    """An outflow of ``leakance (p - head)``, in either direction: MODFLOW's GHB."""

    head: Datum
    leakance: Datum


@dataclass(frozen=True, eq=False)
class Drain:
    """An outflow of ``leakance (p - level)``, between zero and ``capacity``: MODFLOW's DRN.

    With the default leakance it holds the head at ``level`` for as long as its capacity lasts.
    """

    level: Datum
    leakance: Datum = math.inf
    capacity: Datum = math.inf


@dataclass(frozen=True, eq=False)
class River:
    """An outflow of ``leakance (max(p, bottom) - stage)``: MODFLOW's RIV."""

    stage: Datum
    bottom: Datum
    leakance: Datum


@dataclass(frozen=True, eq=False)
class Evapotranspiration:
    """A loss of ``rate`` with the head at ``surface``, and none ``depth`` below: MODFLOW's EVT."""

    surface: Datum
    rate: Datum
    depth: Datum


@dataclass(frozen=True, eq=False)
class Seepage:
    """A boundary open to the air, which takes in ``rain`` until the head reaches the ground.

    The last coordinate is the elevation, and ``rain`` is a rate per unit area in plan. In a problem
    with a body force the unknown is the pressure, and the ground seeps where that reaches zero.
    """

    rain: Datum = 0.0


@dataclass(frozen=True, eq=False)
class Barrier:
    """An interface that passes the drop of head over ``resistance``: MODFLOW's HFB.

    The resistance is the thickness of the wall over its conductivity; in plan view, over its
    transmissivity. The flux is at most ``capacity`` in either direction.
    """

    resistance: Datum
    capacity: Datum = math.inf


Kind = GeneralHead | Drain | River | Evapotranspiration | Seepage | Barrier
Condition = FluxBounds | Pressure | Flux | Kind
Conditions = Condition | Sequence[Condition]  # the laws of a list add

NEVER_NEGATIVE = ("leakance", "capacity", "rate", "depth", "rain", "resistance")


def as_bounds(condition: Condition) -> FluxBounds:
    """A condition whose data are arrays or UFL expressions, as a case of the one law."""
    match condition:
        case Pressure(value):
            return FluxBounds(pressure=value)
        case Flux(value):
            return FluxBounds(value, value)
        case GeneralHead(head, leakance):
            return FluxBounds(pressure=head, resistance=_quotient(1, leakance))
        case Drain(level, leakance, capacity):
            return FluxBounds(0.0, capacity, level, _quotient(1, leakance))
        case River(stage, bottom, leakance):
            lower = (bottom - stage) * leakance
            if isinstance(lower, np.ndarray):
                lower = np.where(bottom == stage, 0.0, lower)  # even with an infinite leakance
            return FluxBounds(lower, math.inf, stage, _quotient(1, leakance))
        case Evapotranspiration(surface, rate, depth):
            return FluxBounds(0.0, rate, surface - depth, _quotient(depth, rate))
        case Barrier(resistance, capacity):
            return FluxBounds(-capacity, capacity, 0.0, resistance)
    assert isinstance(condition, FluxBounds), "seepage needs the mesh"
    return condition


def _quotient(above: Datum, below: Datum) -> Datum:
    if isinstance(below, np.ndarray):
        return np.divide(above, below, out=np.full(below.shape, np.inf), where=below != 0)
    return math.inf if isinstance(below, Zero) else above / below
