"""The embedded IPOPT as the solver of sub-systems."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np

from pyomo_share.backends.nlp import Nlp
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.solvers.ipopt import Case, Ipopt, Program
from pyomo_share.solvers.local import Goal, Member, Scales, SharedRows, WholeResult
from pyomo_share.solvers.whole import solve_whole
from pyomo_share.tolerances import SHARPEST

_STIFF = 0.5  # from here on, the gap that a barrier leaves at a limit with no force would pull too hard


class Embedded(NamedTuple):
    """A LocalSolver that keeps one IPOPT for each structure."""

    accuracy: float

    def solve(
        self, problem: Problem, scales: Scales, goal: Goal, start: Point, warm: bool, deadline: Deadline
    ) -> tuple[Status, Point]:
        nlp, size, scale = problem.nlp, scales.variable, goal.scale(scales)
        complementarity = SHARPEST if goal.stiffness >= _STIFF else 100 * self.accuracy
        if (key := (self, warm, complementarity, scales.as_modelled)) not in nlp.workspaces:
            nlp.workspaces[key] = Ipopt(
                _program(nlp), self.accuracy, complementarity, warm=warm, as_modelled=scales.as_modelled
            )
        price, penalty, target = goal.quote
        centre = start.x if goal.centre is None else goal.centre
        parameters = [problem.parameters, size, 1 / scales.row, price / scale, penalty / scale, target]
        parameters += [centre / size, np.array([goal.with_cost / scale, goal.stiffness])]
        case = Case(
            (
                start.x / size,
                start.row_multipliers * scales.row / scale,
                start.bound_multipliers * size / scale,
            ),
            np.concatenate(parameters),
            problem.lower / size,
            problem.upper / size,
            problem.row_lower / scales.row,
            problem.row_upper / scales.row,
        )
        status, x, row_multipliers, bound_multipliers, *_ = nlp.workspaces[key].solve(case, deadline)
        x = np.clip(x * size, problem.lower, problem.upper)
        return status, Point(x, row_multipliers * scale / scales.row, bound_multipliers * scale / size)

    def solve_whole(
        self, members: Sequence[Member], shared: SharedRows, max_iter: int, deadline: Deadline
    ) -> WholeResult:
        return solve_whole(members, shared, self.accuracy, max_iter, deadline)


def _program(nlp: Nlp) -> Program:
    """The scaled problem. Scales, prices and penalties are all parameters."""
    n, m, k = nlp.size, nlp.row_count, nlp.use_count
    sizes = [nlp.outputs.function.numel_in(1), n, m, k, k, k, n, 1, 1]
    scaled, parameters = casadi.MX.sym("x", n), casadi.MX.sym("p", sum(sizes))
    p, size, row_factor, price, penalty, target, centre, cost_factor, stiffness = casadi.vertsplit(
        parameters, np.cumsum([0, *sizes]).tolist()
    )
    x, stretch = size * scaled, casadi.diag(size)
    rows, use, cost = casadi.vertsplit(nlp.outputs.function(x, p), [0, m, m + k, m + k + 1])
    objective = cost_factor * cost + casadi.dot(price + penalty * (use - target) / 2, use - target)
    marginal = price + penalty * (use - target)
    row_slope, use_slope, cost_slope = (jacobian(x, p) @ stretch for jacobian in nlp.jacobians)

    weight, multipliers = casadi.MX.sym("weight"), casadi.MX.sym("multipliers", m)
    weights = casadi.vertcat(multipliers * row_factor, weight * marginal, weight * cost_factor)
    added = use_slope.T @ casadi.diag(penalty) @ use_slope + stiffness * casadi.MX.eye(n)
    return Program(
        scaled,
        parameters,
        objective + stiffness * casadi.sumsqr(scaled - centre) / 2,
        rows * row_factor,
        cost_factor * cost_slope.T + use_slope.T @ marginal + stiffness * (scaled - centre),
        casadi.diag(row_factor) @ row_slope,
        weight,
        multipliers,
        stretch @ nlp.hessian(x, p, weights) @ stretch + weight * casadi.triu(added),
    )
