"""The embedded IPOPT as the solver of sub-systems."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np

from pyomo_share.backends.ipopt import Case, Ipopt, Program
from pyomo_share.backends.local import Goal, Member, SharedRows, WholeResult
from pyomo_share.backends.nlp import Nlp
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.backends.units import Units
from pyomo_share.backends.whole import solve_whole
from pyomo_share.messages import Status
from pyomo_share.watch import Watch

_STIFF = 0.5  # from here on, the gap that a barrier leaves at a limit with no force would pull too hard


class Embedded(NamedTuple):
    """A LocalSolver that keeps one IPOPT for each structure."""

    accuracy: float

    def solve(
        self, problem: Problem, units: Units, goal: Goal, start: Point, warm: bool, watch: Watch
    ) -> tuple[Status, Point]:
        nlp, size, unit = problem.nlp, units.variable, goal.unit(units)
        sharp = goal.stiffness >= _STIFF
        if (key := (self, warm, sharp)) not in nlp.workspaces:
            nlp.workspaces[key] = Ipopt(_program(nlp), self.accuracy, warm=warm, sharp=sharp)
        price, penalty, target = goal.quote
        centre = start.x if goal.centre is None else goal.centre
        parameters = [problem.parameters, size, 1 / units.row, price / unit, penalty / unit, target]
        parameters += [centre / size, np.array([goal.with_cost / unit, goal.stiffness])]
        case = Case(
            (start.x / size, start.row_multipliers * units.row / unit, start.bound_multipliers * size / unit),
            np.concatenate(parameters),
            problem.lower / size,
            problem.upper / size,
            problem.row_lower / units.row,
            problem.row_upper / units.row,
        )
        status, x, row_multipliers, bound_multipliers, _ = nlp.workspaces[key].solve(case, watch)
        x = np.clip(x * size, problem.lower, problem.upper)
        return status, Point(x, row_multipliers * unit / units.row, bound_multipliers * unit / size)

    def solve_whole(
        self, members: Sequence[Member], shared: SharedRows, max_iter: int, watch: Watch
    ) -> WholeResult:
        return solve_whole(members, shared, self.accuracy, max_iter, watch)


def _program(nlp: Nlp) -> Program:
    """The scaled problem. Units, prices and penalties are all parameters."""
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
