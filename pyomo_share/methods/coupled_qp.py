"""ALADIN's quadratic program."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import piqp
from scipy import sparse

from pyomo_share.arrays import Vector
from pyomo_share.messages import LocalModel
from pyomo_share.methods.market import Market
from pyomo_share.watch import Outcome, Stop

_ACCURACY = 1e-11
_MOST_ITERATIONS = 100


class Step(NamedTuple):
    price: Vector
    moves: list[Vector]
    cost_change: float
    violation: Vector  # that the program had to leave


def solve_coupled_qp(market: Market, models: Sequence[LocalModel], damping: float, ceiling: Vector) -> Step:
    """Minimise the models under their own limits and the linearised shared rows.

    Each shared row has two slacks, priced at `ceiling`, so the program is always feasible.
    """
    use = np.concatenate([m.use for m in models])
    size, rows = np.maximum(market.row_size(use), market.use_unit), market.row_count
    units = np.array([m.cost_unit or market.cost_unit for m in models])
    unit = float(np.exp(np.log(units).mean()))
    gradient = np.concatenate([m.gradient for m in models])
    curvature = np.concatenate(
        [np.maximum(m.curvature, damping * u) for m, u in zip(models, units, strict=True)]
    )

    links = len(market.row)
    adder = sparse.coo_array((1 / size[market.row], (market.row, np.arange(links))), shape=(rows, links))
    shared = adder @ sparse.block_diag([sparse.coo_array(m.use_jacobian) for m in models])
    local = sparse.block_diag([sparse.coo_array(m.limit_jacobian) for m in models])
    slack = sparse.eye_array(rows)
    matrix = sparse.block_array([[shared, -slack, slack], [local, None, None]], format="csr")
    lower = np.concatenate([(market.lower - market.total(use)) / size, *(m.limit_lower for m in models)])
    upper = np.concatenate([(market.upper - market.total(use)) / size, *(m.limit_upper for m in models)])
    equal = lower == upper
    limited = ~equal & (np.isfinite(lower) | np.isfinite(upper))

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _ACCURACY
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = _ACCURACY
    solver.settings.max_iter = _MOST_ITERATIONS
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(np.append(curvature / unit, np.zeros(2 * rows)))),
        np.concatenate([gradient, ceiling * size, ceiling * size]) / unit,
        sparse.csc_matrix(matrix[equal]),
        lower[equal],
        sparse.csc_matrix(matrix[limited]),
        lower[limited],
        upper[limited],
        np.append(np.full(len(gradient), -np.inf), np.zeros(2 * rows)),
    )
    solver.solve()  # an inexact answer is still a step, which the next round judges
    result, multipliers = solver.result, np.zeros(len(lower))
    multipliers[equal], multipliers[limited] = result.y, result.z_u - result.z_l
    if not (np.isfinite(result.x).all() and np.isfinite(multipliers).all()):
        raise Stop(Outcome.FAILED, "ALADIN's quadratic program failed. Try method='admm'.", unexplained=True)
    move, over, under = np.split(result.x.copy(), [len(gradient), len(gradient) + rows])
    return Step(
        market.admissible(multipliers[:rows] * unit / size),
        np.split(move, np.cumsum([len(m.gradient) for m in models])[:-1]),
        float(gradient @ move + curvature @ move**2 / 2),
        (over - under) * size,
    )
