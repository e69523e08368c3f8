"""Finds the duals that a solver did not return. Some return none, and some none for presolved rows."""

from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.core import Constraint, value
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsmr

from pyomo_share.tolerances import SLACK


def complete_duals(model: Any) -> None:
    """Give binding rows without a dual those that best make the variables off their bounds stationary."""
    rows = list(model.component_data_objects(Constraint))
    missing = [row for row in rows if row not in model.dual and _is_at_limit(row, row.body)]
    if not missing:
        return
    position: dict[int, int] = {}

    def slopes(expression: Any) -> list[tuple[int, float]]:
        free = [v for v in identify_variables(expression, include_fixed=False) if not _is_at_limit(v, v)]
        found = differentiate(expression, wrt_list=free, mode=Modes.reverse_numeric) if free else []
        return [(position.setdefault(id(v), len(position)), s) for v, s in zip(free, found, strict=True)]

    try:
        known = sum(model.dual[row] * row.body for row in rows if model.dual.get(row))
        gradient = slopes(model.objective.expr - known)
        entries = [(k, j, slope) for j, row in enumerate(missing) for k, slope in slopes(row.body)]
    except (DifferentiationException, PyomoException, ArithmeticError, RuntimeError):
        return  # the optimality test will not pass the point
    if entries:
        right = np.zeros(len(position))
        for k, slope in gradient:
            right[k] = slope
        variables, columns, numbers = zip(*entries, strict=True)
        matrix = coo_array(
            (np.array(numbers, float), (variables, columns)), shape=(len(position), len(missing))
        )
        duals = lsmr(matrix, right, atol=1e-14, btol=1e-14, conlim=0, maxiter=100 * len(missing))[0]
        model.dual.update(zip(missing, duals.tolist(), strict=True))


def _is_at_limit(limited: Any, body: Any) -> bool:
    level = value(body)
    room = [
        level - limited.lb if limited.has_lb() else np.inf,
        limited.ub - level if limited.has_ub() else np.inf,
    ]
    return min(room) <= SLACK * max(1.0, abs(level))
