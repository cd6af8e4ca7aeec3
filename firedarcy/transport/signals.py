"""How data vary with the clock, read from their UFL expressions at many times at once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import firedrake as fd
import numpy as np
from scipy.special import erf
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: erf,
    classes.Variable: lambda value, label: value,
    classes.Indexed: lambda value, index: value[index],
}
_CHOICES = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)


class Signals:
    """The scalar parts of some data that depend on the clock, and on no ``Function``.

    A part that also depends on the coordinates is watched at one point. The object is false if the
    data do not hold the clock at all.
    """

    def __init__(self, data: Any, clock: fd.Constant, point: np.ndarray) -> None:
        self._clock, self._point = clock, point
        roots = list(_expressions(data))
        nodes = dict.fromkeys(node for root in roots for node in unique_post_traversal(root))
        timed: set[Expr] = set()
        known: dict[Expr, None] = {}
        for node in nodes:
            if node is clock or any(operand in timed for operand in node.ufl_operands):
                timed.add(node)
            if _can_evaluate(node) and all(operand in known for operand in node.ufl_operands):
                known[node] = None
        self._timed = bool(timed)
        self._nodes = list(known) if timed else []
        watched = [node for node in known if node in timed]
        outermost = {*roots, *(o for node in nodes if node not in known for o in node.ufl_operands)}
        # A wave is watched by itself too, since a large mean level would hide it.
        self._levels = [
            node
            for node in watched
            if node in outermost or isinstance(node, classes.Sin | classes.Cos)
        ]
        self._choices = [node for node in watched if isinstance(node, (*_CHOICES, classes.Abs))]

    def __bool__(self) -> bool:
        return self._timed

    def levels(self, times: np.ndarray) -> np.ndarray:
        """Return a row of values for each part, with 0 where it has none."""
        values = self._evaluate(times)
        rows = np.array([values[node] for node in self._levels], float).reshape(-1, len(times))
        return np.where(np.isfinite(rows), rows, 0)

    def branches(self, times: np.ndarray) -> np.ndarray:
        """Return a row for each comparison, minimum, maximum and modulus: which way it goes."""
        values = self._evaluate(times)
        sides = [[*(values[o] for o in node.ufl_operands), 0][:2] for node in self._choices]
        return np.array([left > right for left, right in sides], bool).reshape(-1, len(times))

    def _evaluate(self, times: np.ndarray) -> dict[Expr, Any]:
        values: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if node.ufl_operands:
                    values[node] = _OPERATIONS[type(node)](*(values[o] for o in node.ufl_operands))
                else:
                    values[node] = times if node is self._clock else self._terminal(node)
        return values

    def _terminal(self, node: Expr) -> Any:
        if isinstance(node, fd.Constant):
            return node.values().reshape(node.ufl_shape)
        if isinstance(node, classes.SpatialCoordinate):
            return self._point
        if isinstance(node, classes.MultiIndex):
            return tuple(map(int, node))
        return None if isinstance(node, classes.Label) else float(node)


def _can_evaluate(node: Expr) -> bool:
    if isinstance(node, classes.MultiIndex):
        return all(isinstance(index, classes.FixedIndex) for index in node)
    if isinstance(node, fd.Constant | classes.SpatialCoordinate | classes.Label):
        return True
    if isinstance(node, classes.RealValue | classes.Zero) or type(node) in _OPERATIONS:
        return isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)
    return False


def _expressions(data: Any) -> Iterator[Expr]:
    """Yield the UFL expressions in data, in laws and wells, and in collections of them."""
    if isinstance(data, Expr):
        yield data
    elif isinstance(data, Mapping):
        yield from _expressions(list(data.values()))
    elif is_dataclass(data):
        yield from _expressions([getattr(data, field.name) for field in fields(data)])
    elif isinstance(data, list | tuple):
        for item in data:
            yield from _expressions(item)
