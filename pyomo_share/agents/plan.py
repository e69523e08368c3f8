"""Restates a backend's point in the rows and variables that the user wrote."""

import numpy as np
from scipy.sparse import coo_array

from pyomo_share.arrays import Index, Vector, excess, largest_by, sum_by
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.backends.unreduced import unreduced
from pyomo_share.messages import Plan, Report
from pyomo_share.numerics.least_squares import least_squares
from pyomo_share.solvers.local import Scales
from pyomo_share.tolerances import HEADROOM, SHARPEST, SLACK


def write_plan(problem: Problem, point: Point, scales: Scales, request: Report) -> Plan:
    part, nlp = problem.part, problem.nlp
    outputs, (values,) = problem.outputs(point.x), nlp.values(point.x, problem.parameters)

    sizes = np.maximum(np.abs(values), _reach(problem, point, scales, values))

    multipliers, bound_multipliers, suspects = None, None, np.empty(0, np.intp)
    if request.with_duals:
        multipliers, bound_multipliers = _all_multipliers(problem, point, values, request.price)
        room = np.where(bound_multipliers > 0, part.upper - values, values - part.lower)
        bound_multipliers[room > sizes / HEADROOM] = 0.0  # what is left there is only the error
    if request.with_suspects:
        suspects = _not_finite(unreduced(problem), values)
        if not len(suspects):
            suspects = _violated(problem, outputs, scales, part.structure.row_count)
    return Plan(
        values,
        outputs[nlp.row_count : -1],
        float(outputs[-1]),
        multipliers,
        suspects,
        bound_multipliers,
        sizes,
    )


def _reach(problem: Problem, point: Point, scales: Scales, values: Vector) -> Vector:
    """The scale of each of the part's variables. One that the unknowns define has it from theirs."""
    pattern = np.random.default_rng(0).uniform(0.5, 1.0, len(point.x))  # uneven, lest moves cancel
    (moved,) = problem.nlp.values(point.x + SLACK * pattern * scales.variable, problem.parameters)
    return np.nan_to_num(np.abs(moved - values) / SLACK)


def _not_finite(whole: Problem, values: Vector) -> Index:
    x = np.where(np.isfinite(values), values, whole.start.mean())[whole.nlp.variables]
    slope = whole.slope(whole.point_at(x), np.zeros(whole.nlp.use_count))
    steep = whole.nlp.jacobian_pattern.row[~np.isfinite(slope.jacobian)]
    return np.union1d(steep, np.flatnonzero(~np.isfinite(slope.outputs)))


def _violated(problem: Problem, outputs: Vector, scales: Scales, own_rows: int) -> Index:
    rows = problem.nlp.rows
    violation = np.abs(excess(outputs[: len(rows)], problem.row_lower, problem.row_upper)) / scales.row
    worst = rows[np.argsort(-violation)[: np.count_nonzero(violation > SLACK)]]
    return worst[worst < own_rows]


def _all_multipliers(problem: Problem, point: Point, values: Vector, price: Vector) -> tuple[Vector, Vector]:
    """Of the rows and of the bounds. Those of removed rows make the unreduced problem stationary."""
    nlp, rows, whole = problem.nlp, problem.part.structure.row_count, unreduced(problem)
    spread = np.concatenate([np.full(rows, np.nan), np.zeros(len(values))])
    own = slice(nlp.row_count - nlp.added_rows)
    spread[nlp.rows[own]] = point.row_multipliers[own]
    multipliers, bound_multipliers = spread[:rows], spread[rows:]
    multipliers[np.isinf(whole.row_lower) & np.isinf(whole.row_upper)] = 0.0
    bound_multipliers += _bound_multipliers(problem, point, price)
    if not (missing := np.isnan(multipliers)).any():
        return multipliers, bound_multipliers

    multipliers[missing] = 0.0
    unknowns, (row, column) = whole.nlp.variables, whole.nlp.jacobian_pattern
    gradient, entries = _gradient(
        whole, Point(values[unknowns], multipliers, bound_multipliers[unknowns]), price
    )
    residual = gradient + bound_multipliers[unknowns]
    chosen = np.isin(row, np.flatnonzero(missing)) & (entries != 0)
    position = np.cumsum(missing) - 1
    # By all of a variable's entries: one that only rounding keeps from zero must not magnify its equation.
    size = largest_by(column, entries, len(residual))
    multipliers[missing] = _scaled_least_squares(
        column[chosen], position[row[chosen]], entries[chosen], -residual, size, int(missing.sum())
    )
    return multipliers, bound_multipliers


def _bound_multipliers(problem: Problem, point: Point, price: Vector) -> Vector:
    """What makes the reduced problem stationary, shared among each unknown's aliases that have the bound."""
    part, nlp = problem.part, problem.nlp
    aliased = np.flatnonzero(nlp.alias >= 0)
    unknown = nlp.alias[aliased]
    force = -_gradient(problem, point, price)[0][unknown]
    has_upper = part.upper[aliased] == problem.upper[unknown]
    has_bound = np.where(force > 0, has_upper, part.lower[aliased] == problem.lower[unknown])
    bound_multipliers = np.zeros(len(nlp.alias))
    bound_multipliers[aliased] = force * has_bound / np.maximum(np.bincount(unknown, has_bound)[unknown], 1)
    return bound_multipliers


def _gradient(problem: Problem, point: Point, price: Vector) -> tuple[Vector, Vector]:
    """Of the Lagrangian without its bounds; and the nonzeros of the Jacobian."""
    entries = np.nan_to_num(problem.slope(point, price).jacobian, posinf=0.0, neginf=0.0)
    terms = problem.lagrangian_terms(entries, point.row_multipliers, price)
    return sum_by(problem.nlp.jacobian_pattern.column, terms, problem.nlp.size), entries


def _scaled_least_squares(
    row: Index, column: Index, entries: Vector, right: Vector, row_size: Vector, unknowns: int
) -> Vector:
    """Solve a sparse system with more equations than unknowns, after scaling it."""
    row_size = np.where(row_size > 0, row_size, np.inf)
    column_size = largest_by(column, entries / row_size[row], unknowns)
    column_size[column_size == 0] = 1.0
    scaled = entries / row_size[row] / column_size[column]
    matrix = coo_array((scaled, (row, column)), shape=(len(right), unknowns))
    return least_squares(matrix, right / row_size, SHARPEST) / column_size
