"""Readings of data, kept for as long as their ``Constant``s and ``Function``s keep their values."""

import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import firedrake as fd
import numpy as np
from ufl.classes import Expr, Product
from ufl.corealg.traversal import traverse_unique_terminals

from firedarcy.mesh import Geometry
from firedarcy.model.expressions import constant_value
from firedarcy.support.memory import remembered

Reading = TypeVar("Reading")


class Kept:
    """The last reading under each key."""

    def __call__(
        self,
        key: Hashable,
        geometry: Geometry,
        expressions: Iterable[Expr],
        read: Callable[[], Reading],
    ) -> Reading:
        """What ``read`` makes of these expressions on this geometry. Collective."""
        digests = (_digest(t) for e in expressions for t in traverse_unique_terminals(e))
        return remembered(self, key, geometry.comm, [geometry, b"".join(digests).hex()], read)


def split_factor(expression: Expr) -> tuple[np.ndarray | float, Expr]:
    """A number and an expression whose product this is, as a season's factor and a map of rain."""
    if isinstance(expression, Product):
        for factor, rest in itertools.permutations(expression.ufl_operands):
            if not expression.ufl_free_indices and (value := constant_value(factor)) is not None:
                more, rest = split_factor(rest)
                return value * more, rest
    return 1.0, expression


def _digest(terminal: Expr) -> bytes:
    """A field's version number would miss a change through an array that the user holds."""
    if not isinstance(terminal, fd.Constant | fd.Function):
        return b""
    return hashlib.sha1(np.ascontiguousarray(terminal.dat.data_ro), usedforsecurity=False).digest()
