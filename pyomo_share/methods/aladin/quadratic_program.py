"""Solves a convex quadratic program with PIQP."""

import time
from typing import Any, NamedTuple

import numpy as np
import piqp
from scipy import sparse

from pyomo_share.arrays import Vector, largest, without_beyond
from pyomo_share.deadline import Deadline
from pyomo_share.tolerances import CANCELLED, FAR, HEADROOM, LARGE, SHARPEST, SLACK

ACCURACY = 1e-11
MOST_ITERATIONS = 100


class QuadraticProgram(NamedTuple):
    """Minimise `gradient . x + x . hessian . x / 2` within the limits of `rows @ x` and of x."""

    gradient: Vector
    hessian: Any
    rows: Any
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector

    def solve(self, deadline: Deadline) -> tuple[Vector, Vector] | None:
        """x and the multipliers of the rows, or None if PIQP finds no usable answer."""
        # PIQP's own least ridge is the safer, but hides rows as faint as those of a trace of a species.
        return self._solve(CANCELLED, deadline) or self._solve(SHARPEST * HEADROOM, deadline)

    def _solve(self, least_ridge: float, deadline: Deadline) -> tuple[Vector, Vector] | None:
        low, high = without_beyond(FAR, self.row_lower, self.row_upper)
        equal = low == high
        limited = ~equal & (np.isfinite(low) | np.isfinite(high))
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.reg_lower_limit = least_ridge
        settings.eps_abs = settings.eps_rel = ACCURACY
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = ACCURACY
        solver.setup(
            sparse.csc_matrix(self.hessian),
            self.gradient,
            sparse.csc_matrix(self.rows[equal]),
            low[equal],
            sparse.csc_matrix(self.rows[limited]),
            low[limited],
            high[limited],
            *without_beyond(FAR, self.lower, self.upper),
        )
        settings.max_iter = self._affordable_iterations(solver, deadline)
        status, result = solver.solve(), solver.result
        deadline.check()
        multipliers = np.zeros(len(low))
        multipliers[equal], multipliers[limited] = result.y, result.z_u - result.z_l
        info = result.info
        absolute = info.primal_res, info.dual_res, info.duality_gap
        residual = largest(
            np.minimum(absolute, (info.primal_res_rel, info.dual_res_rel, info.duality_gap_rel))
        )
        is_usable = status == piqp.PIQP_SOLVED or residual < SLACK
        return (result.x.copy(), multipliers) if is_usable and np.isfinite(result.x).all() else None

    def _affordable_iterations(self, solver: Any, deadline: Deadline) -> int:
        """PIQP has no time limit, so time one iteration."""
        if self.rows.nnz < LARGE or np.isinf(deadline.seconds_left):
            return MOST_ITERATIONS
        solver.settings.max_iter, started = 1, time.monotonic()
        solver.solve()  # it factors twice: once for its start
        each = max(time.monotonic() - started, np.finfo(float).tiny) / 2
        return int(np.clip(deadline.seconds_left / each + 1, 1, MOST_ITERATIONS))
