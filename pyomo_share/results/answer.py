"""The plans as values of the user's own Vars."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import value

from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.results.ending import Ending


def has_answer(ending: Ending) -> bool:
    """Whether the plans meet every row."""
    return ending.stop is None or ending.is_feasible


def values(ending: Ending, decomposition: Decomposition) -> Iterator[tuple[Any, float]]:
    """Each Var that the solve decides, with its value."""
    for part, variables, plan in zip(decomposition.parts, decomposition.variables, ending.plans, strict=True):
        switches = set(part.structure.timeline.switches.tolist()) if part.structure.timeline else ()
        for k, (variable, number) in enumerate(zip(variables, plan.values.tolist(), strict=True)):
            if not variable._fixed or k in switches:
                yield variable, number
    # Any value within its bounds is optimal for these, but their rows cannot be evaluated without one.
    for variable in decomposition.cancelled_variables:
        lower, upper = variable.bounds
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        number = variable.value or 0.0
        if variable.is_integer():
            number, lower, upper = np.round(number), np.ceil(lower), np.floor(upper)
        yield variable, float(min(max(number, lower), upper))


@contextmanager
def answer_in_model(ending: Ending, decomposition: Decomposition) -> Iterator[None]:
    """Lets Pyomo evaluate the model at the answer, and leaves no trace."""
    changes = [(variable, variable._value, number) for variable, number in values(ending, decomposition)]
    try:
        for variable, _, number in changes:
            variable._value = number
        yield
    finally:
        for variable, earlier, _ in changes:
            variable._value = earlier


def evaluate(expression: Any) -> float:
    """As Pyomo's `value`, but a node that is used many times is evaluated once. NaN if there is no value."""
    known: dict[int, Any] = {}
    stack: list[tuple[Any, Any]] = [(expression, None)]
    try:
        while stack:
            node, arguments = stack.pop()
            if arguments is not None:
                known[id(node)] = node._apply_operation([known[id(argument)] for argument in arguments])
            elif type(node) in native_types or not node.is_expression_type():
                known[id(node)] = value(node, exception=False)
            elif id(node) not in known:
                stack += [(node, node.args), *((argument, None) for argument in node.args)]
        return float(known[id(expression)])
    except (ArithmeticError, TypeError, ValueError):  # outside its domain, or complex
        return math.nan
