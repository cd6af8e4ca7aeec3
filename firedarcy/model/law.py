"""The one law of exchange, ``g = clip((s - pressure) / resistance, lower, upper)``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

Datum = Any  # a number, a Constant, a UFL expression or a Function


@dataclass(frozen=True, eq=False)
class FluxBounds:
    """An outward flux of ``clip((p - pressure) / resistance, lower, upper)``.

    With no resistance the flux is ``upper`` where p exceeds ``pressure`` and ``lower`` where p is
    below it; between the bounds, p equals ``pressure``. Each argument is a number, a ``Constant``,
    a UFL expression or a ``Function`` (``HDiv Trace`` of degree 0 gives a value for each facet).

    In a region the flux is the loss per unit volume. On an interface it is the flux across, and p
    is the drop of pressure across.

    Args:
        lower: The least outward flux, as a rate per unit area. Negative values let fluid in.
        upper: The greatest outward flux.
        pressure: The pressure outside.
        resistance: The pressure drop per unit flux across the boundary: 1 / leakance.
    """

    lower: Datum = -math.inf
    upper: Datum = math.inf
    pressure: Datum = 0.0
    resistance: Datum = 0.0


@dataclass(frozen=True, eq=False)
class Pressure:
    """A boundary at the pressure ``value``, with any flux (Dirichlet)."""

    value: Datum


@dataclass(frozen=True, eq=False)
class Flux:
    """A boundary with the outward flux ``value``, a rate per unit area (Neumann)."""

    value: Datum


CLOSED = Flux(0.0)
LAW_DATA = tuple(field.name for field in fields(FluxBounds))


@dataclass(frozen=True, eq=False)
class Law:
    """The law with a number for each site. Below, s is the excess over ``pressure``."""

    lower: np.ndarray
    upper: np.ndarray
    pressure: np.ndarray
    resistance: np.ndarray

    @property
    def fixed(self) -> np.ndarray:
        """Where the bounds leave the flux no choice."""
        return self.lower == self.upper

    def in_rates(self, areas: np.ndarray) -> "Law":
        """The same law for the rate of each site in place of its flux."""
        return Law(self.lower * areas, self.upper * areas, self.pressure, self.resistance / areas)

    def __getitem__(self, sites: np.ndarray | slice) -> "Law":
        return Law(*(getattr(self, name)[sites] for name in LAW_DATA))

    @staticmethod
    def joined(laws: Sequence["Law"]) -> "Law":
        """The sites of several laws, one after another."""
        return Law(*(np.concatenate([getattr(law, name) for law in laws]) for name in LAW_DATA))

    def clip(self, flux: np.ndarray) -> np.ndarray:
        """The nearest flux within the bounds."""
        return np.clip(flux, self.lower, self.upper)

    def mismatch(
        self, excess: np.ndarray, flux: np.ndarray, tolerance: float | np.ndarray = 0.0
    ) -> np.ndarray:
        """j(s) - g s + r g²/2, where j(s) is the maximum of g s - r g²/2 over the bounds.

        Within the bounds it is positive unless s and g obey the law. It is infinite where s drives
        an infinite flux, unless s is within ``tolerance`` of zero.
        """
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            driven = self.clip(np.where(excess == 0, 0.0, excess / self.resistance))
        unbounded = np.isinf(driven)
        driven = np.where(unbounded, flux, driven)
        value = (driven - flux) * (excess - self.resistance * (driven + flux) / 2)
        return np.where(unbounded & (np.abs(excess) > tolerance), np.inf, value)
