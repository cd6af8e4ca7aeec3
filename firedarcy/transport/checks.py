"""Checks of the numbers and fields that describe a displacement."""

import math
from typing import Any, TypeVar

import numpy as np

from firedarcy.errors import InvalidProblemError
from firedarcy.parallel import first_example
from firedarcy.spaces import Geometry, place

# Cell means of data that lie in a range can leave it by this much.
ROUND_OFF = 1e-12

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


def require(
    geometry: Geometry, good: np.ndarray, values: np.ndarray, places: np.ndarray, rule: str
) -> None:
    """Raise on every rank unless ``good`` holds everywhere, naming one value and its place."""
    found = first_example(geometry.comm, ~good, lambda i: f"{values[i]:.6g} at {place(places[i])}")
    if found:
        raise InvalidProblemError(f"{rule}, but it is {found}.")


def fractions(geometry: Geometry, values: np.ndarray, places: np.ndarray, name: str) -> np.ndarray:
    """Return concentrations without the round-off that takes them outside [0, 1]."""
    clipped = values.clip(0, 1)
    inside = abs(values - clipped) <= ROUND_OFF
    require(geometry, inside, values, places, f"{name} is a volume fraction and must lie in [0, 1]")
    return clipped


def instance(value: Any, kind: type[T], name: str, *, default: T) -> T:
    """Return an argument that must be of one kind, or its default for None."""
    if value is None:
        return default
    if not isinstance(value, kind):
        raise InvalidProblemError(f"{name} must be a {kind.__name__}, but it is {value!r}.")
    return value
