"""How well the KKT conditions of a sub-system hold."""

import numpy as np

from pyomo_share.arrays import Vector, excess, largest, largest_by, sum_by
from pyomo_share.backends.nlp import Slope
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.solvers.local import Scales

_LEAST_TERM, _MOST_TERM = 1e-2, 1e2  # of the cost scale: what the terms on a variable count as


def kkt_error(
    problem: Problem,
    point: Point,
    slope: Slope,
    price: Vector,
    scales: Scales,
    cost: float,
    ceiling: float = np.inf,
) -> float:
    """The largest relative error in feasibility, complementarity and stationarity.

    Stationarity is judged variable by variable against the terms that should cancel there, so that a
    large term elsewhere hides nothing. Bound multipliers are inferred rather than believed. Rows that
    repeat each other can have huge multipliers that cancel, so terms and `cost` count only up to a ceiling.
    """
    cost = min(cost, ceiling)
    nlp, x, size = problem.nlp, point.x, scales.variable
    rows, multipliers = slope.outputs[: nlp.row_count], point.row_multipliers
    infeasibility = np.append(
        excess(rows, problem.row_lower, problem.row_upper) / scales.row,
        excess(x, problem.lower, problem.upper) / size,
    )

    slack = np.where(multipliers > 0, problem.row_upper - rows, rows - problem.row_lower)
    multipliers = np.where(np.isinf(slack), 0.0, multipliers)
    slack = np.where(np.isinf(slack), 0.0, np.maximum(slack, 0.0))
    idle = np.minimum(slack / scales.row, slack * np.abs(multipliers) / cost)

    (row, column), (left, right) = nlp.jacobian_pattern, nlp.hessian_pattern
    weights = np.concatenate([multipliers, price, [1.0]])[row]
    with np.errstate(all="ignore"):
        terms = np.where(weights != 0, slope.jacobian * weights, 0.0)
        residual = sum_by(column, terms, nlp.size)
        rounding = np.finfo(float).eps * largest_by(column, terms, nlp.size)
        bending = np.nan_to_num(np.abs(slope.hessian), posinf=0.0)
        scale = np.maximum.reduce(
            [
                largest_by(column, terms, nlp.size),
                largest_by(left, bending * x[right], nlp.size),
                largest_by(right, bending * x[left], nlp.size),
                _LEAST_TERM * cost / size,
            ]
        )
        scale = np.minimum(scale, min(ceiling, _MOST_TERM * cost) / size)
        room = np.maximum(np.where(residual > 0, x - problem.lower, problem.upper - x), 0.0)
        held_by_bound = np.fmin(room / size, room * np.abs(residual) / cost)
        unbalanced = np.where(room > 0, np.minimum((np.abs(residual) + rounding) / scale, held_by_bound), 0.0)
    error = largest(np.concatenate([infeasibility, idle, unbalanced]))
    return error if np.isfinite(slope.outputs[nlp.row_count :]).all() and not np.isnan(error) else np.inf
