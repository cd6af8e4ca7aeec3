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

from firedarcy.mesh import Geometry
from firedarcy.support.parallel import bounding_box

_PROBES = 17  # the number of places at which data that vary in space are watched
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
_MASKS = (classes.Product, classes.Division, classes.Conditional)


class Signals:
    """The scalar parts of some data that depend on the clock.

    A part that also varies in space is watched at a few points and values of its ``Function``s,
    which ``refresh`` reads. The object is false if the data do not hold the clock at all.
    """

    def __init__(self, data: Any, clock: fd.Constant, geometry: Geometry) -> None:
        self._clock, self._comm = clock, geometry.comm
        low, high = bounding_box(geometry.comm, geometry.points)
        self._points = np.linspace(low, high, _PROBES)
        roots = list(_expressions(data))
        nodes = _in_order(roots)
        timed = _holding(nodes, lambda node: node is clock)
        unknown = _holding(nodes, lambda node: not _can_evaluate(node))
        placed = _holding(nodes, lambda n: isinstance(n, fd.Function | classes.SpatialCoordinate))
        watched = [node for node in nodes if node in timed and node not in unknown]
        outermost = {*roots, *(operand for node in unknown for operand in node.ufl_operands)}
        # A factor in time alone is watched by itself, since the other may be zero at all probes.
        masked = (node for node in placed if isinstance(node, _MASKS))
        outermost |= {operand for node in masked for operand in node.ufl_operands} - placed
        # So is a wave, since a large mean level would hide it.
        self._levels = [
            node
            for node in watched
            if node in outermost or isinstance(node, classes.Sin | classes.Cos)
        ]
        self._choices = [node for node in watched if isinstance(node, (*_CHOICES, classes.Abs))]
        self._nodes = _in_order(watched)
        self._terminals: dict[Expr, Any] = {}

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def refresh(self) -> None:
        """Read the present values of the constants and functions. Collective."""
        self._terminals = {n: self._terminal(n) for n in self._nodes if not n.ufl_operands}

    def levels(self, times: np.ndarray) -> np.ndarray:
        """Return rows of values for the parts, with 0 where they have none."""
        values = self._evaluate(times)
        rows = np.vstack([np.empty((0, len(times))), *(values[node] for node in self._levels)])
        return np.where(np.isfinite(rows), rows, 0)

    def branches(self, times: np.ndarray) -> np.ndarray:
        """Return rows for each comparison, minimum, maximum and modulus: which way it goes."""
        values = self._evaluate(times)
        sides = [[*(values[o] for o in node.ufl_operands), 0][:2] for node in self._choices]
        return np.vstack([np.empty((0, len(times)), bool), *(a > b for a, b in sides)])

    def _evaluate(self, times: np.ndarray) -> dict[Expr, Any]:
        """Return values with a column for each time, and a row for each probe if they differ."""
        values = self._terminals | {self._clock: times}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if node.ufl_operands:
                    values[node] = _OPERATIONS[type(node)](*(values[o] for o in node.ufl_operands))
        return values

    def _terminal(self, node: Expr) -> Any:
        if isinstance(node, fd.Constant):
            return node.values().reshape(node.ufl_shape)
        if isinstance(node, fd.Function):
            return self._probes(node)[:, None]
        if isinstance(node, classes.SpatialCoordinate):
            return self._points.T[:, :, None]
        if isinstance(node, classes.MultiIndex):
            return tuple(map(int, node))
        return None if isinstance(node, classes.Label) else float(node)

    def _probes(self, function: fd.Function) -> np.ndarray:
        """Return all the values of a function that has few, or else an even choice of its range."""
        own = np.unique(function.dat.data_ro)
        values = np.unique(np.concatenate(self._comm.allgather(np.r_[own[:_PROBES], own[-1:]])))
        if len(values) > _PROBES:
            return np.linspace(values[0], values[-1], _PROBES)
        return np.resize(values, _PROBES)


def _in_order(roots: list[Expr]) -> list[Expr]:
    """Return the nodes of some expressions, each once and after its operands."""
    seen: set[Expr] = set()
    return [n for root in roots if root not in seen for n in unique_post_traversal(root, seen)]


def _holding(nodes: list[Expr], test: Callable[[Expr], bool]) -> set[Expr]:
    """Return the nodes that pass a test, or have one below them that does."""
    found: set[Expr] = set()
    for node in nodes:
        if test(node) or any(operand in found for operand in node.ufl_operands):
            found.add(node)
    return found


def _can_evaluate(node: Expr) -> bool:
    if isinstance(node, classes.MultiIndex):
        return all(isinstance(index, classes.FixedIndex) for index in node)
    if isinstance(node, fd.Constant | classes.SpatialCoordinate | classes.Label):
        return True
    if (
        isinstance(node, classes.RealValue | classes.Zero | fd.Function)
        or type(node) in _OPERATIONS
    ):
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
