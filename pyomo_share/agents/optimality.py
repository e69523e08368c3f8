"""How well the KKT conditions of a sub-system hold."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from pyomo_share.arrays import Vector, excess, largest, largest_by, sum_by
from pyomo_share.backends.nlp import Slope
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.numerics.least_squares import least_squares
from pyomo_share.solvers.local import Scales
from pyomo_share.tolerances import HEADROOM, ROUNDING


class Yardstick(NamedTuple):
    """What the errors are measured against."""

    scales: Scales
    cost_ceiling: float = np.inf  # rows that repeat each other can have huge multipliers that cancel
    price_noise: Vector | float = 0.0  # the part of each price that cannot be told from zero

    @property
    def cost(self) -> float:
        return min(self.scales.cost, self.cost_ceiling)


def infeasibility(problem: Problem, x: Vector, outputs: Vector, scales: Scales) -> float:
    """The largest relative violation of a row or a bound."""
    rows = excess(outputs[: problem.nlp.row_count], problem.row_lower, problem.row_upper)
    return largest(np.append(rows / scales.row, excess(x, problem.lower, problem.upper) / scales.variable))


def kkt_error(problem: Problem, point: Point, slope: Slope, price: Vector, yardstick: Yardstick) -> float:
    """The largest relative error in feasibility, complementarity and stationarity.

    Stationarity is judged variable by variable against the terms that should cancel there, so that a
    large term elsewhere hides nothing. Bound multipliers are inferred rather than believed.
    """
    multipliers, slack = _signed_multipliers(problem, point, slope, yardstick.scales)
    idle = np.minimum(slack / yardstick.scales.row, slack * np.abs(multipliers) / yardstick.cost)
    gradient = _gradient(problem, point.x, multipliers, slope, price, yardstick)
    violation = infeasibility(problem, point.x, slope.outputs, yardstick.scales)
    # What the violations are worth needs no scale of a row, so it also shows those that a poor scale hides.
    gain = multipliers @ excess(slope.outputs[: len(slack)], problem.row_lower, problem.row_upper)
    error = largest(
        np.concatenate(
            [[violation, gain / yardstick.cost], idle, np.minimum(gradient.unbalanced, gradient.unheld)]
        )
    )
    is_finite = np.isfinite(slope.outputs[problem.nlp.row_count :]).all() and not np.isnan(error)
    return error if is_finite else np.inf


def with_best_multipliers(
    problem: Problem, point: Point, slope: Slope, price: Vector, yardstick: Yardstick, tol: float
) -> Point:
    """The point with least-squares multipliers for its equalities.

    A solver's own are precise only in the scales that it worked in.
    """
    (row, column), scales = problem.nlp.jacobian_pattern, yardstick.scales
    multipliers = _signed_multipliers(problem, point, slope, yardstick.scales)[0]
    gradient = _gradient(problem, point.x, multipliers, slope, price, yardstick)
    room = np.minimum(point.x - problem.lower, problem.upper - point.x) / scales.variable
    weight = np.where((room <= tol) & (gradient.unheld <= tol), 0.0, 1 / gradient.size)
    size = yardstick.cost / scales.row
    chosen = np.isin(row, np.flatnonzero(problem.row_lower == problem.row_upper))
    entries = slope.jacobian[chosen] * weight[column[chosen]] * size[row[chosen]]
    if not (len(entries) and np.isfinite(entries).all()):
        return point
    matrix = coo_array((entries, (column[chosen], row[chosen])), shape=(len(weight), len(size)))
    change = least_squares(matrix, -gradient.residual * weight, ROUNDING)
    return point._replace(row_multipliers=multipliers + size * change)


class _Gradient(NamedTuple):
    """Of the Lagrangian without its bounds."""

    residual: Vector
    size: Vector  # of the terms that should cancel
    unbalanced: Vector  # the relative error if no bound is to hold the variable
    unheld: Vector  # and if one is


def _signed_multipliers(
    problem: Problem, point: Point, slope: Slope, scales: Scales
) -> tuple[Vector, Vector]:
    """Those that a limit nearby accounts for, and how far each row is from that limit."""
    rows, multipliers = slope.outputs[: problem.nlp.row_count], point.row_multipliers
    slack = np.where(multipliers > 0, problem.row_upper - rows, rows - problem.row_lower)
    is_near = slack <= scales.row
    return np.where(is_near, multipliers, 0.0), np.where(is_near, np.maximum(slack, 0.0), 0.0)


@np.errstate(all="ignore")
def _gradient(
    problem: Problem, x: Vector, multipliers: Vector, slope: Slope, price: Vector, yardstick: Yardstick
) -> _Gradient:
    nlp, scale, cost = problem.nlp, yardstick.scales.variable, yardstick.cost
    column, (left, right) = nlp.jacobian_pattern.column, nlp.hessian_pattern
    terms = problem.lagrangian_terms(slope.jacobian, multipliers, price)
    residual, largest_term = sum_by(column, terms, nlp.size), largest_by(column, terms, nlp.size)
    in_use = (nlp.jacobian_pattern.row >= nlp.row_count) & (nlp.jacobian_pattern.row < len(slope.outputs) - 1)
    blur = problem.lagrangian_terms(slope.jacobian, 0 * multipliers, 0 * price + yardstick.price_noise)
    error = np.maximum(np.abs(residual) - sum_by(column[in_use], np.abs(blur[in_use]), nlp.size), 0.0)

    bending = np.nan_to_num(np.abs(slope.hessian), posinf=0.0)
    curvature = [
        largest_by(left, bending * x[right], nlp.size),
        largest_by(right, bending * x[left], nlp.size),
    ]
    size = np.maximum.reduce([largest_term, *curvature, cost / HEADROOM / scale])
    size = np.minimum(size, min(yardstick.cost_ceiling, HEADROOM * cost) / scale)
    room = np.maximum(np.where(residual > 0, x - problem.lower, problem.upper - x), 0.0)
    unbalanced = np.where(room > 0, (error + np.finfo(float).eps * largest_term) / size, 0.0)
    return _Gradient(residual, size, unbalanced, np.fmin(room / scale, room * np.abs(residual) / cost))
