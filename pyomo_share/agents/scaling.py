"""Natural scales for a sub-system, so that tolerances mean the same whatever units its model uses."""

import numpy as np

from pyomo_share.arrays import Mask, Vector, largest, largest_by, sum_by, without_beyond
from pyomo_share.backends.nlp import Slope
from pyomo_share.backends.problem import Problem
from pyomo_share.solvers.local import Scales
from pyomo_share.tolerances import CANCELLED, HEADROOM, NO_LIMIT, NOISE, OUTGROWN, ROUNDING, STEEPEST

_SWEEPS = 4  # how many rows away a magnitude is looked for
_RESIDUE = 1e-4  # of the fullest scale: what a barrier leaves of a zero. Wrong scales would shrink all alike
_PLACEHOLDER = 1e-5  # of a guess: a smaller starting value, such as 1e-8, only stands for "not zero"
_LEAST_COST_SHARE = 1e-8


def first_scales(problem: Problem, x: Vector, slope: Slope, row_size: Vector, hint: Vector) -> Scales:
    """Scales from the starting point. They err on the small side, which a solve notices and repairs."""
    slope = Slope(*map(_finite, slope))
    constants = _constants(problem, x, slope, np.abs(x))
    known = np.where(np.isnan(hint), np.abs(x), hint)
    size = _variable_sizes(problem, x, slope, known, np.concatenate([constants, row_size]), known)
    typical = float(np.median(size[size > 0])) if size.any() else 1.0
    span = _span(problem)
    # Bounds alone suggest no huge scale.
    size = np.where(size > 0, size, np.where(np.isfinite(span), np.minimum(span, OUTGROWN), typical))
    # A cost that bends within less than the guess would overflow there.
    floor = np.fmin(np.minimum(span, min(1.0, typical / HEADROOM)), np.abs(_newton_step(problem, slope)))
    size = np.where(known > _PLACEHOLDER * floor, size, np.maximum(size, floor))
    return _derive(problem, slope, size, constants, np.zeros(len(row_size)))


def modellers_scales(problem: Problem, x: Vector) -> Scales:
    """The model as it is written, with IPOPT's default scaling: no gradient at x exceeds 100."""
    nlp, slope = problem.nlp, problem.slope(problem.point_at(x), np.zeros(problem.nlp.use_count))
    steepest = largest_by(nlp.jacobian_pattern.row, _finite(slope.jacobian), len(slope.outputs))
    rows, uses, (cost,) = np.split(np.maximum(steepest / STEEPEST, 1.0), [nlp.row_count, -1])
    return Scales(np.ones(nlp.size), rows, uses, float(cost), as_modelled=True)


def settled_scales(
    problem: Problem, x: Vector, slope: Slope, row_size: Vector, price: Vector, previous: Scales
) -> Scales:
    """Scales from a solution, whose magnitudes can be believed."""
    slope = Slope(*map(_finite, slope))
    constants = _constants(problem, x, slope, previous.variable)
    # A sub-system that is switched off holds only residue. Its scales are right if others fill its rows.
    by_others = np.divide(row_size, previous.use, out=np.zeros(len(row_size)), where=previous.use > 0)
    fullest = max(largest(x / previous.variable), largest(by_others))
    noise = max(NOISE, _RESIDUE * min(fullest, 1.0)) * _resolution(problem, slope, previous)
    known = np.where(np.abs(x) > noise, np.abs(x), 0.0)
    # A limit says nothing of a variable that stays far from it; one that binds is in `known`.
    binding = np.where(problem.row_lower == problem.row_upper, constants, 0.0)
    silent = problem.nlp.row_count + np.flatnonzero(row_size == 0)  # shared rows that have no size
    audible = ~np.isin(problem.nlp.jacobian_pattern.row, silent)
    if (x != (clean := np.where(known > 0, x, 0.0))).any():  # nor does a slope that is only noise
        audible &= problem.slope(problem.point_at(x)._replace(x=clean), price).jacobian != 0
    heard = slope._replace(jacobian=slope.jacobian * audible)
    size = _variable_sizes(problem, x, heard, known, np.concatenate([binding, row_size]), previous.variable)
    size = np.where(size > 0, size, previous.variable)
    size = np.where(known > 0, size, np.fmin(size, _affordable(problem, slope, known, price, row_size)))
    inside = np.minimum(x - problem.lower, problem.upper - x) > NOISE * previous.variable
    return _derive(problem, slope, size, constants, price, inside, known > 0)


def _resolution(problem: Problem, slope: Slope, scales: Scales) -> Vector:
    """Each variable's scale, or up to HEADROOM times as much if one of its rows is solved that coarsely.

    Otherwise residue that was once taken for a value would pass its tiny scale from row to row.
    """
    row, column = problem.nlp.jacobian_pattern
    used = (row < problem.nlp.row_count) & (slope.jacobian != 0)
    coarsest = largest_by(column[used], scales.row[row[used]] / slope.jacobian[used], problem.nlp.size)
    return np.clip(coarsest, scales.variable, HEADROOM * scales.variable)


def _affordable(problem: Problem, slope: Slope, known: Vector, price: Vector, row_size: Vector) -> Vector:
    """How far each variable can go before it costs far more than is at stake; NaN if it costs nothing."""
    row, column = problem.nlp.jacobian_pattern
    in_cost = row == len(slope.outputs) - 1
    gradient = np.abs(sum_by(column[in_cost], slope.jacobian[in_cost], len(known)))
    stake = max(largest(gradient * known), largest(price * row_size))
    return np.divide(OUTGROWN * stake, gradient, out=np.full(len(known), np.nan), where=gradient * stake > 0)


def _newton_step(problem: Problem, slope: Slope) -> Vector:
    """For each variable alone, the step to the least cost; NaN where the cost is straight in it."""
    nlp, (row, column), (left, right) = problem.nlp, problem.nlp.jacobian_pattern, problem.nlp.hessian_pattern
    in_cost, diagonal = row == len(slope.outputs) - 1, left == right
    gradient = sum_by(column[in_cost], slope.jacobian[in_cost], nlp.size)
    curvature = sum_by(left[diagonal], slope.hessian[diagonal], nlp.size)
    is_curved = (curvature != 0) & np.isin(np.arange(nlp.size), column[in_cost])
    return np.divide(-gradient, curvature, out=np.full(nlp.size, np.nan), where=is_curved)


def own_cost(problem: Problem, x: Vector, size: Vector) -> float:
    """How much the cost alone changes over a variable's scale, whatever the prices and multipliers."""
    no_price = np.zeros(problem.nlp.use_count)
    slope = Slope(*map(_finite, problem.slope(problem.point_at(x), no_price)))
    return max(map(largest, _cost_changes(problem, slope, size, no_price)))


def _cost_changes(problem: Problem, slope: Slope, size: Vector, price: Vector) -> tuple[Vector, Vector]:
    """What each nonzero of the Jacobian, and of the Hessian, adds to cost and bill at these scales."""
    nlp = problem.nlp
    (row, column), (left, right) = nlp.jacobian_pattern, nlp.hessian_pattern
    weight = np.concatenate([np.zeros(nlp.row_count), np.abs(price), [1.0]])
    return np.abs(slope.jacobian) * size[column] * weight[row], np.abs(slope.hessian) * size[left] * size[
        right
    ]


def _finite(values: Vector) -> Vector:
    return np.where(np.isfinite(values), values, 0.0)


def _span(problem: Problem) -> Vector:
    span = np.abs(without_beyond(NO_LIMIT, problem.lower, problem.upper)).max(axis=0)
    return np.where(span > 0, span, np.inf)


def _constants(problem: Problem, x: Vector, slope: Slope, size: Vector) -> Vector:
    """The right-hand side of each linearised row, at its nearer limit."""
    (row, column), rows = problem.nlp.jacobian_pattern, problem.nlp.row_count
    values = slope.outputs[:rows]
    lower, upper = without_beyond(NO_LIMIT, problem.row_lower, problem.row_upper)
    limit = np.where(np.abs(values - lower) < np.abs(values - upper), lower, upper)
    constants = _finite(np.abs(limit - values + sum_by(row, slope.jacobian * x[column], rows)[:rows]))
    rounding = ROUNDING * sum_by(row, np.abs(slope.jacobian) * size[column], rows)[:rows]
    return np.where(constants > rounding, constants, 0.0)


def _variable_sizes(
    problem: Problem, x: Vector, slope: Slope, known: Vector, row_size: Vector, previous: Vector
) -> Vector:
    """For each variable the least change that matters to a row or to the cost; zero where nothing tells."""
    nlp, span = problem.nlp, _span(problem)
    row, column = nlp.jacobian_pattern
    in_cost = row == len(row_size)
    minimiser = np.abs(np.clip(x + _newton_step(problem, slope), problem.lower, problem.upper))
    used = ~in_cost & (slope.jacobian != 0)
    row, column, entry = row[used], column[used], np.abs(slope.jacobian[used])

    # A variable that an equality of its own holds at zero cannot change by what would matter elsewhere.
    alone = (np.bincount(row, minlength=nlp.row_count)[: nlp.row_count] == 1) & (
        problem.row_lower == problem.row_upper
    )
    pinned = np.isin(np.arange(nlp.size), column[np.isin(row, np.flatnonzero(alone))]) & (known == 0)
    span = np.where(pinned, np.minimum(span, largest(known) or np.inf), span)

    size = known
    for _ in range(_SWEEPS):
        terms = largest_by(row, entry * size[column], len(row_size))[row]
        # Coefficients that cancel, as in the derivative of a held control, leave terms of mere rounding.
        magnitude = np.maximum(row_size[row], terms * (terms > CANCELLED * entry * previous[column]))
        least = np.where(minimiser > ROUNDING * previous, minimiser, np.inf)
        np.minimum.at(least, column, np.where(magnitude > 0, magnitude / entry, np.inf))
        found = np.maximum(known, np.where(np.isfinite(least), np.minimum(least, span), 0.0))
        if found.all() or np.count_nonzero(found) == np.count_nonzero(size):
            break
        size = np.where(size > 0, size, found)
    return found


def _derive(
    problem: Problem,
    slope: Slope,
    size: Vector,
    constants: Vector,
    price: Vector,
    inside: Mask | None = None,
    nonzero: Mask | None = None,
) -> Scales:
    """The scales of rows, uses and cost that follow from those of the variables."""
    nlp = problem.nlp
    (row, column), (left, right) = nlp.jacobian_pattern, nlp.hessian_pattern
    reach = largest_by(row, slope.jacobian * size[column], len(slope.outputs))
    rows = np.maximum(reach[: nlp.row_count], constants)
    uses = np.maximum(reach, np.abs(slope.outputs))[nlp.row_count : -1]

    linear, quadratic = _cost_changes(problem, slope, size, price)
    cost = max(largest(linear), largest(quadratic))
    if inside is not None and nonzero is not None:
        # A huge penalty on a slack that rests at zero must not drown the costs that are in play.
        at_play = max(
            largest(linear[(inside & nonzero)[column]]), largest(quadratic[inside[left] & inside[right]])
        )
        cost = max(at_play, _LEAST_COST_SHARE * cost) if at_play else cost
    return Scales(size, np.where(rows > 0, rows, 1.0), uses, cost)
