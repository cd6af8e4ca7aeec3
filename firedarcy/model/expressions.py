"""A user's datum as a UFL expression, and what can be proved about it."""

import math
from collections.abc import Sequence
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from firedrake.constant import Constant
from pyadjoint import AdjFloat
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal
from ufl.domain import extract_domains

from firedarcy.model.law import Datum
from firedarcy.support.errors import InvalidProblemError

Shape = tuple[int, ...]

_CONSTANT = (Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Variable,
)
_BILINEAR = (classes.Product, classes.Dot, classes.Inner)


def as_expression(
    mesh: fd.MeshGeometry, datum: Datum, name: str, shapes: Sequence[Shape] = ((),)
) -> Expr:
    """The datum in UFL, after checking that it lives on ``mesh`` and has one of the shapes."""
    try:
        expression = _convert(datum)
    except (TypeError, ValueError, AssertionError) as error:
        raise InvalidProblemError(
            f"The {name} must be a number, a Constant, a UFL expression, a Function or a nested "
            f"list of them with rows of one length, not {datum!r:.80}."
        ) from error
    if expression.ufl_shape not in shapes:
        wanted = " or ".join(_shape_name(shape) for shape in shapes)
        raise InvalidProblemError(
            f"The {name} has the wrong shape: it must be {wanted}, not "
            f"{_shape_name(expression.ufl_shape)}."
        )
    terminals = list(traverse_unique_terminals(expression))
    if isinstance(expression, classes.Condition) or any(
        isinstance(terminal, classes.Argument | classes.ComplexValue) for terminal in terminals
    ):
        raise InvalidProblemError(
            f"The {name} must have real values, but it is a condition, is complex, or holds a "
            "test or trial function. Write conditional(condition, a, b) for a choice of values."
        )
    if any(domain is not mesh for domain in extract_domains(expression)):
        raise InvalidProblemError(
            f"The {name} is defined on another mesh. Interpolate it onto the problem's mesh first."
        )
    return expression


def lives_on_facets(expression: Expr) -> bool:
    """Whether the expression has no value inside a cell."""
    return any(
        isinstance(terminal, classes.GeometricFacetQuantity) or is_trace(terminal)
        for terminal in traverse_unique_terminals(expression)
    )


def is_trace(expression: Expr) -> bool:
    """Whether the expression is a ``Function`` in a trace space."""
    return isinstance(expression, fd.Function) and expression.ufl_element().family() == "HDiv Trace"


def is_continuous(expression: Expr) -> bool:
    """Whether the expression is made of the coordinates, constants and continuous functions."""
    return all(
        terminal.ufl_element() in ufl.H1
        if isinstance(terminal, fd.Function)
        else isinstance(terminal, (*_CONSTANT, classes.SpatialCoordinate))
        for terminal in traverse_unique_terminals(expression)
    )


def constant_value(expression: Expr) -> np.ndarray | None:
    """The present value of an expression made of numbers and ``Constant``s; otherwise None."""
    if isinstance(expression, Constant):
        return expression.values().reshape(expression.ufl_shape).astype(float)
    if isinstance(expression, classes.ScalarValue):
        return np.array(float(expression))
    if not all(isinstance(t, _CONSTANT) for t in traverse_unique_terminals(expression)):
        return None
    shape = expression.ufl_shape
    try:
        values = [float(expression((), component=index)) for index in np.ndindex(shape)]
    except (ArithmeticError, ValueError, TypeError):
        return np.full(shape, np.nan)
    return np.reshape(values, shape)


def with_numbers(expression: Expr) -> Expr:
    """The expression with the present value of each scalar ``Function`` in the space "R"."""
    numbers = {
        t: Constant(float(t))
        for t in traverse_unique_terminals(expression)
        if isinstance(t, fd.Function) and t.ufl_element().family() == "Real" and not t.ufl_shape
    }
    return ufl.replace(expression, numbers) if numbers else expression


def polynomial_degree(expression: Expr) -> float:
    """An upper bound on the degree on each cell or facet; inf if it need not be a polynomial."""
    degrees: dict[Expr, float] = {}
    for node in unique_post_traversal(expression):
        degrees[node] = _degree(node, [degrees[operand] for operand in node.ufl_operands])
    return degrees[expression]


def frozen(expression: Expr) -> Expr:
    """The expression with copies of its ``Constant``s and ``Function``s, safe from changes."""
    copies = {}
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, Constant):
            copies[terminal] = Constant(constant_value(terminal))
        elif isinstance(terminal, fd.Function):
            copies[terminal] = terminal.copy(deepcopy=True)
    return ufl.replace(expression, copies) if copies else expression


def _degree(node: Expr, operands: list[float]) -> float:
    if isinstance(node, fd.Function):
        if node.ufl_element().family() == "Real":
            return 0
        degree = node.ufl_element().embedded_superdegree
        whole_cells = not node.function_space().finat_element.complex.is_macrocell()
        return degree if whole_cells and degree is not None else math.inf
    if isinstance(node, classes.SpatialCoordinate):
        return 1
    if isinstance(node, classes.GeometricQuantity):
        return 0 if node.is_cellwise_constant() else math.inf
    if not operands:
        return 0 if isinstance(node, _CONSTANT) else math.inf
    if isinstance(node, _LINEAR) or not any(operands):
        return max(operands)
    if isinstance(node, _BILINEAR):
        return sum(operands)
    if isinstance(node, classes.Division) and operands[1] == 0:
        return operands[0]
    if isinstance(node, classes.Conditional) and operands[0] == 0:
        return max(operands)
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
        exponent = int(node.ufl_operands[1])
        return operands[0] * exponent if exponent > 0 else math.inf
    return math.inf


def _convert(datum: Datum) -> Expr:
    if isinstance(datum, np.ndarray) and datum.size <= 9:
        datum = datum.tolist()
    if isinstance(datum, list | tuple):
        return ufl.as_tensor([_convert(entry) for entry in datum])
    if isinstance(datum, AdjFloat):
        return Constant(datum)  # so that a tape still knows where the number came from
    if isinstance(datum, Real):
        return ufl.as_ufl(float(datum))
    if not isinstance(datum, Expr):
        raise TypeError(type(datum).__name__)
    return datum


def _shape_name(shape: Shape) -> str:
    if len(shape) == 1:
        return f"a vector of {shape[0]}"
    return f"a {' × '.join(map(str, shape))} tensor" if shape else "a scalar"
