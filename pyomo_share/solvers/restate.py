"""Problems as Pyomo models of our own, rebuilt from the tapes. Nothing is ever added to the user's model."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression, RangedExpression

from pyomo_share.arrays import Vector
from pyomo_share.backends.problem import Problem
from pyomo_share.decompose.symbolic import outputs_in
from pyomo_share.decompose.tape import ELEMENTARY, OPERATORS
from pyomo_share.solvers.local import Scales

_ALGEBRA: Mapping[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: getattr(pyo, name) for name in ELEMENTARY},
    "sum": lambda *terms: sum(terms),
    "max": lambda *terms: MaxExpression(terms),
    "min": lambda *terms: MinExpression(terms),
    "abs": operator.abs,
    "if": pyo.Expr_if,
    "!=": lambda left, right: NotEqualExpression((left, right)),
    "between": lambda strict_low, strict_high, *terms: RangedExpression(terms, (strict_low, strict_high)),
    "external": lambda call, *arguments: call.in_pyomo(arguments),
}


def restate(block: Any, problem: Problem, scales: Scales, x: Vector) -> list[Any]:
    """Put a problem's variables and rows on a block, and return its uses and its cost."""
    nlp, structure, size = problem.nlp, problem.part.structure, scales.variable
    lower, upper = (problem.lower / size).tolist(), (problem.upper / size).tolist()
    block.x = pyo.Var(range(nlp.size), bounds=lambda _, k: (lower[k], upper[k]))
    values: list[Any] = [None] * structure.variable_count
    for k, (variable, scaled) in enumerate(zip(nlp.variables, block.x.values(), strict=True)):
        scaled.set_value(float(x[k] / size[k]), skip_validation=True)
        values[variable] = float(size[k]) * scaled
        if lower[k] == upper[k]:
            scaled.fix(lower[k])
    numbers = problem.parameters.tolist()
    for k, switch in enumerate(structure.timeline.switches if structure.timeline else ()):
        values[switch] = numbers[structure.number_count + k]
    outputs = outputs_in(_ALGEBRA, structure, values, numbers)
    add_rows(block, outputs[: nlp.row_count], problem.row_lower, problem.row_upper, scales.row)
    return outputs[nlp.row_count :]


def add_rows(block: Any, bodies: list[Any], lower: Vector, upper: Vector, scale: Vector) -> None:
    block.rows = pyo.Constraint(pyo.Any)
    for k, (body, low, high, size) in enumerate(
        zip(bodies, lower.tolist(), upper.tolist(), scale.tolist(), strict=True)
    ):
        if (math.isfinite(low) or math.isfinite(high)) and not pyo.is_fixed(body):
            block.rows[k] = (
                body / size == low / size if low == high else (low / size, body / size, high / size)
            )
