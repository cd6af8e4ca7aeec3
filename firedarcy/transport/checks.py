"""Checks of the numbers and fields that describe a displacement."""

import math
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.model.checks import refuse_values
from firedarcy.support.errors import InvalidProblemError, require_instance

# Cell means of data that lie in a range can leave it by this much.
RANGE_TOLERANCE = 1e-12

T = TypeVar("T")


def finite_number(value: Any, name: str) -> float:
    """Return the present value of a number or a scalar ``Constant``."""
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InvalidProblemError(f"{name} must be a finite number, but it is {value!r}.")
    return number


def positive_number(value: Any, name: str) -> float:
    """Return the present value of a number or a scalar ``Constant`` that must be positive."""
    number = finite_number(value, name)
    if number <= 0:
        raise InvalidProblemError(f"{name} must be positive, but it is {number:g}.")
    return number


def fractions(
    geometry: Geometry, values: np.ndarray, name: str, *, on_boundary: bool = False
) -> np.ndarray:
    """Return volume fractions without the rounding that takes them outside [0, 1]."""
    clipped = values.clip(0, 1)
    outside = ~(abs(values - clipped) <= RANGE_TOLERANCE)
    fault = f"The {name} is a volume fraction, but lies outside [0, 1]"
    refuse_values(geometry, outside, values, fault, on_boundary=on_boundary)
    return clipped


def instance(value: Any, kind: type[T], name: str, *, default: T) -> T:
    """Return an argument that must be of one kind, or its default for None."""
    if value is None:
        return default
    require_instance(value, kind, name)
    return value


def require_full_rigid_pores(storage: Any, water_table: Any) -> None:
    """Refuse the parts of a flow problem that change the volume of water in the pores."""
    for name, value in (("storage", storage), ("water_table", water_table)):
        if value is not None and not (isinstance(value, Real) and value == 0):
            raise InvalidProblemError(
                f"MiscibleDisplacement cannot honour {name}: its pores are full and keep their "
                f"volume, so each step's flow is steady and confined. Leave {name} out, or solve "
                "the flow alone with DarcySolver."
            )
