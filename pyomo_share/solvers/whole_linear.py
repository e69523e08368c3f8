"""Solves a linear model in one piece, with HiGHS."""

from collections.abc import Sequence

import numpy as np

from pyomo_share.backends.problem import Point
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.numerics import highs
from pyomo_share.solvers.local import Member, SharedRows, WholeResult
from pyomo_share.solvers.mixed.program import Program


def solve_whole_linear(
    members: Sequence[Member], shared: SharedRows, deadline: Deadline
) -> WholeResult | None:
    """None unless HiGHS finds an optimum. Any other verdict is left to the solver that all models have."""
    problems = [member.problem for member in members]
    program = Program(problems, (shared.lower, shared.upper))
    size, cost_only = program.size, np.append(np.zeros(len(shared.lower)), 1.0)
    scale = program.objective_scale(cost_only)
    cost = program.gradient(cost_only) * size / scale
    solver = highs.load(
        highs.LinearProgram(cost, program.lower / size, program.upper / size, *program.scaled_rows())
    )
    if highs.solve(solver, deadline) != highs.ModelStatus.kOptimal:
        deadline.check()
        return None
    solution, multipliers = solver.getSolution(), np.zeros(len(program.scale))
    multipliers[np.isfinite(program.row_lower) | np.isfinite(program.row_upper)] = solution.row_dual
    *of_rows, price = np.split(
        -multipliers * scale / program.scale, np.cumsum([p.nlp.row_count for p in problems])
    )
    xs, of_bounds = (
        program.split(solution.col_value * size),
        program.split(solution.col_dual * (-scale / size)),
    )
    points = list(
        map(Point, (p.point_at(x).x for p, x in zip(problems, xs, strict=True)), of_rows, of_bounds)
    )
    return WholeResult(Status.SOLVED, price, points)
