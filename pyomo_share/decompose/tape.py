"""Tapes: the shape of an expression, with its variables and numbers lifted out.

A tape lists an expression's nodes in prefix order, last argument first. Two expressions that differ only
in their variables and numbers have equal tapes, so the work on a shape is done once.
"""

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import casadi

Tape: TypeAlias = tuple[Hashable, ...]

VARIABLE = "variable"
NUMBER = "number"
NAMED = "named"  # the first use of a named Expression


class Reuse(NamedTuple):
    """A later use of a named Expression, counted in the order of first uses."""

    position: int


class Operation(NamedTuple):
    """A function of the algebra, with arguments that belong to the shape."""

    name: str
    arity: int
    literals: tuple[Hashable, ...] = ()


def _between(strict_low: bool, strict_high: bool, low: Any, middle: Any, high: Any) -> Any:
    above = low < middle if strict_low else low <= middle
    return casadi.logic_and(above, middle < high if strict_high else middle <= high)


def _fold(pairwise: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def folded(result: Any, *rest: Any) -> Any:
        for term in rest:
            result = pairwise(result, term)
        return result

    return folded


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
ELEMENTARY = (
    "exp",
    "log",
    "log10",
    "sqrt",
    "ceil",
    "floor",
    *_TRIGONOMETRIC,
    *(f"a{f}" for f in _TRIGONOMETRIC),
)

OPERATORS: Mapping[str, Callable[..., Any]] = {
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "whole_power": lambda exponent, base: base**exponent,
    "negate": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
}

CASADI: Mapping[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: getattr(casadi, name) for name in ELEMENTARY},
    "sum": _fold(operator.add),
    "max": _fold(casadi.fmax),
    "min": _fold(casadi.fmin),
    "abs": casadi.fabs,
    "if": casadi.if_else,
    "!=": operator.ne,
    "between": _between,
    "external": lambda call, *arguments: call.in_casadi(arguments),
}


def replay(
    tape: Tape,
    variables: Iterable[Any],
    numbers: Iterable[Any],
    algebra: Mapping[str, Callable[..., Any]] = CASADI,
) -> Any:
    """Evaluate a tape. With vectors for its variables and numbers, it evaluates many terms at once."""
    variables, numbers = iter(variables), iter(numbers)
    named: list[Any] = []
    waiting: list[tuple[Operation | int, list[Any]]] = []
    for token in tape:
        if isinstance(token, Operation):
            waiting.append((token, []))
            continue
        if token == NAMED:
            waiting.append((len(named), []))
            named.append(None)
            continue
        if isinstance(token, Reuse):
            result = named[token.position]
        else:
            result = next(variables if token == VARIABLE else numbers)
        while waiting:
            head, arguments = waiting[-1]
            if isinstance(head, int):
                named[head] = result
            else:
                arguments.append(result)
                if len(arguments) < head.arity:
                    break
                result = algebra[head.name](*head.literals, *reversed(arguments))
            waiting.pop()
    return result
