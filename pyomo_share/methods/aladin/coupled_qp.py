"""ALADIN's quadratic program."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import piqp
from scipy import sparse

from pyomo_share.arrays import Vector
from pyomo_share.coordinator.market import Market
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages.aladin import LocalModel

_ACCURACY = 1e-11
_MOST_ITERATIONS = 100
_GIVE = 1e-8  # of a row, for a change in its price of one scale: keeps a price that is not unique in place


class Step(NamedTuple):
    price: Vector
    moves: list[Vector]
    cost_change: float
    violation: Vector  # that the program had to leave


def solve_coupled_qp(
    market: Market, models: Sequence[LocalModel], price: Vector, damping: float, ceiling: Vector
) -> Step:
    """Minimise the models under their own limits and the linearised shared rows.

    Each shared row has two slacks, priced at `ceiling`, so the program is always feasible.
    """
    use = np.concatenate([m.use for m in models])
    size, rows, links = np.maximum(market.row_size(use), market.use_scale), market.row_count, len(market.row)
    scales = np.array([m.cost_scale or market.cost_scale for m in models])
    scale, widths = float(np.exp(np.log(scales).mean())), [len(m.gradient) for m in models]
    gradient = np.concatenate([m.gradient for m in models])
    curvature = np.maximum(np.concatenate([m.curvature for m in models]), damping * np.repeat(scales, widths))

    adder = sparse.coo_array((1 / size[market.row], (market.row, np.arange(links))), shape=(rows, links))
    shared = adder @ sparse.block_diag([sparse.coo_array(m.use_jacobian) for m in models])
    local = sparse.block_diag([sparse.coo_array(m.limit_jacobian) for m in models])
    give = np.sqrt(_GIVE * scale / (size * np.maximum(market.price_scale, np.abs(price))))
    slack = sparse.eye_array(rows)
    x, multipliers = _minimise(
        np.concatenate([gradient, give * price * size, ceiling * size, ceiling * size]) / scale,
        np.concatenate([curvature / scale, np.ones(rows), np.zeros(2 * rows)]),
        sparse.block_array(
            [[shared, -sparse.diags_array(give), -slack, slack], [local, None, None, None]]
        ).tocsr(),
        np.concatenate([(market.lower - market.total(use)) / size, *(m.limit_lower for m in models)]),
        np.concatenate([(market.upper - market.total(use)) / size, *(m.limit_upper for m in models)]),
        np.append(np.full(len(gradient) + rows, -np.inf), np.zeros(2 * rows)),
    )
    move, _, over, under = np.split(x, len(gradient) + rows * np.arange(3))
    return Step(
        market.admissible(multipliers[:rows] * scale / size),
        np.split(move, np.cumsum(widths)[:-1]),
        float(gradient @ move + curvature @ move**2 / 2),
        (over - under) * size,
    )


def _minimise(
    gradient: Vector, curvature: Vector, matrix: sparse.csr_array, lower: Vector, upper: Vector, least: Vector
) -> tuple[Vector, Vector]:
    """With `lower <= matrix @ x <= upper` and `least <= x`. Returns x and the rows' multipliers."""
    equal = lower == upper
    limited = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _ACCURACY
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = _ACCURACY
    solver.settings.max_iter = _MOST_ITERATIONS
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(curvature)),
        gradient,
        sparse.csc_matrix(matrix[equal]),
        lower[equal],
        sparse.csc_matrix(matrix[limited]),
        lower[limited],
        upper[limited],
        least,
    )
    solver.solve()  # an inexact answer is still a step, which the next round judges
    result, multipliers = solver.result, np.zeros(len(lower))
    multipliers[equal], multipliers[limited] = result.y, result.z_u - result.z_l
    if not (np.isfinite(result.x).all() and np.isfinite(multipliers).all()):
        raise Stop(Outcome.FAILED, "ALADIN's quadratic program failed. Try method='admm'.", unexplained=True)
    return result.x.copy(), multipliers
