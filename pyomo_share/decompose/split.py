"""Splits a cost or a shared row into the terms of a sum."""

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression

from pyomo_share.deadline import Deadline
from pyomo_share.decompose.walk import constant_value, named_body
from pyomo_share.errors import ShareError


def split(
    expression: Any, weight: float, is_constant: Callable[[Any], bool], deadline: Deadline | None = None
) -> Iterator[tuple[float, Any]]:
    """Weights and terms that add up to `weight * expression`.

    It goes through sums, constant factors and named Expressions, which include Integrals.
    """
    deadline = deadline or Deadline()
    # Parents before children, so that a node used many times gathers its weight and is visited once.
    nodes, children = _top_down(expression, is_constant, deadline)
    weights = {id(expression): weight}
    for node in deadline.checked(nodes):
        total = weights[id(node)]
        if children[id(node)] is None:
            yield total, node
        for factor, child in children[id(node)] or ():
            weights[id(child)] = weights.get(id(child), 0.0) + total * factor


def _top_down(
    root: Any, is_constant: Callable[[Any], bool], deadline: Deadline
) -> tuple[list[Any], dict[int, Any]]:
    children: dict[int, Any] = {}
    finished = []
    stack: list[Any] = [None, (root, False)]
    for node, expanded in deadline.checked(iter(stack.pop, None)):
        if expanded:
            finished.append(node)
        elif id(node) not in children:
            children[id(node)] = _summands(node, is_constant)
            stack.append((node, True))
            stack += [(child, False) for _, child in children[id(node)] or ()]
    return finished[::-1], children


def _summands(node: Any, is_constant: Callable[[Any], bool]) -> list[tuple[float, Any]] | None:
    """The weighted children that a node is the sum of, or None if it cannot be split."""
    if node.__class__ in native_types or not node.is_expression_type():
        return None
    if node.is_named_expression_type():
        return [(1.0, named_body(node))]
    if isinstance(node, SumExpression):
        return [(1.0, term) for term in node.args]
    if isinstance(node, NegationExpression):
        return [(-1.0, node.arg(0))]
    if isinstance(node, ProductExpression):
        left, right = node.args
        if is_constant(left):
            return [(constant_value(left), right)]
        if is_constant(right):
            return [(constant_value(right), left)]
    if isinstance(node, DivisionExpression) and is_constant(node.arg(1)):
        if not (divisor := constant_value(node.arg(1))):
            raise ShareError(f"it divides by {node.arg(1)}, which is zero. Correct that value.")
        return [(1 / divisor, node.arg(0))]
    return None
