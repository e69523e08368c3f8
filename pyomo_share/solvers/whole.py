"""Solves all sub-systems and their shared rows as one program, with the embedded IPOPT."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from scipy.sparse import csc_matrix

from pyomo_share.arrays import Index, Vector
from pyomo_share.backends.nlp import pattern_of
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.symbolic import pick
from pyomo_share.messages import Status
from pyomo_share.solvers.ipopt import Case, Ipopt, Program
from pyomo_share.solvers.local import Member, SharedRows, WholeResult
from pyomo_share.tolerances import SHARPEST


def solve_whole(
    members: Sequence[Member], shared: SharedRows, accuracy: float, max_iter: int, deadline: Deadline
) -> WholeResult:
    problems = [member.problem for member in members]
    size = np.concatenate([member.scales.variable for member in members])
    scale = np.concatenate([*(member.scales.row for member in members), shared.scale])
    lower, upper = np.hstack([(p.lower, p.upper) for p in problems]) / size
    low, high = np.hstack([*((p.row_lower, p.row_upper) for p in problems), shared[:2]]) / scale
    start = np.concatenate([member.point.x for member in members]) / size, 0 * scale, 0 * size
    # The barrier is one for all, and must end small against the least of their costs.
    least = min([shared.cost_scale, *(member.scales.cost for member in members if member.scales.cost)])
    complementarity = max(100 * accuracy * least / shared.cost_scale, SHARPEST)
    solver = Ipopt(
        whole_program(problems, size, np.append(scale, shared.cost_scale)),
        accuracy,
        complementarity,
        max_iter=max_iter,
        as_modelled=members[0].scales.as_modelled,
    )
    found = solver.solve(Case(start, np.empty(0), lower, upper, low, high), deadline)

    columns, rows = np.cumsum([(p.nlp.size, p.nlp.row_count) for p in problems], axis=0).T
    *multipliers, price = np.split(found.row_multipliers * shared.cost_scale / scale, rows)
    xs = np.split(found.x * size, columns[:-1])
    bound_multipliers = np.split(found.bound_multipliers * shared.cost_scale / size, columns[:-1])
    points = [
        Point(np.clip(x, problem.lower, problem.upper), multiplier, force)
        for problem, x, multiplier, force in zip(problems, xs, multipliers, bound_multipliers, strict=True)
    ]
    keep = found.status is Status.SOLVED or found.hit_iteration_limit
    return WholeResult(found.status, price, points if keep else [], found.hit_iteration_limit)


def whole_program(problems: Sequence[Problem], size: Vector, scale: Vector) -> Program:
    """The scaled program, put together from the derivatives of each structure."""
    n, m = len(size), len(scale) - 1
    first_column = np.cumsum([0, *(problem.nlp.size for problem in problems)])
    first_row = np.cumsum([0, *(problem.nlp.row_count for problem in problems)])
    scaled, cost_weight, multipliers = casadi.MX.sym("x", n), casadi.MX.sym("weight"), casadi.MX.sym("y", m)
    x, weights = scaled * size, casadi.vertcat(multipliers, cost_weight) / scale

    groups = defaultdict(list)
    for k, problem in enumerate(problems):
        groups[problem.nlp].append(k)
    outputs, jacobian, hessian = [], [], []
    for nlp, members in groups.items():
        # For each member, where its unknowns and outputs stand in the whole.
        columns = first_column[members, None] + np.arange(nlp.size)
        uses = np.array([first_row[-1] + problems[k].part.shared_rows for k in members])
        rows = np.hstack(
            [first_row[members, None] + np.arange(nlp.row_count), uses, np.full((len(members), 1), m)]
        )
        p = casadi.DM(np.array([problems[k].parameters for k in members]).T)
        arguments = [_gather(x, columns), p if p.numel() else casadi.DM(0, len(members))]

        outputs.append((nlp.outputs.function.map(len(members))(*arguments), rows, 0 * rows, 1 / scale[rows]))
        for function, offset in zip(nlp.jacobians, np.cumsum([0, nlp.row_count, nlp.use_count]), strict=True):
            row, column = pattern_of(function.sparsity_out(0))
            i, j = rows[:, offset + row], columns[:, column]
            jacobian.append((function.map(len(members))(*arguments), i, j, size[j] / scale[i]))
        i, j = (columns[:, index] for index in nlp.hessian_pattern)
        hessian.append(
            (nlp.hessian.map(len(members))(*arguments, _gather(weights, rows)), i, j, size[i] * size[j])
        )

    totals, slopes = casadi.densify(_assemble(outputs, m + 1, 1)), _assemble(jacobian, m + 1, n)
    (rows, cost), (row_slopes, gradient) = (
        casadi.vertsplit(both, [0, m, m + 1]) for both in (totals, slopes)
    )
    nothing = casadi.MX.sym("p", 0)
    return Program(
        scaled,
        nothing,
        cost,
        rows,
        gradient.T,
        row_slopes,
        cost_weight,
        multipliers,
        _assemble(hessian, n, n),
    )


def _gather(vector: Any, index: Index) -> Any:
    """A matrix with one column for each row of `index`."""
    return casadi.reshape(pick(vector, index.ravel()), index.shape[1], index.shape[0])


def _assemble(pieces: list[tuple[Any, Index, Index, Vector]], height: int, width: int) -> Any:
    """Add up the nonzeros of each piece, each times its factor, at their rows and columns."""
    row, column, factor = (np.concatenate([piece[k].ravel() for piece in pieces]) for k in (1, 2, 3))
    if not len(row):
        return casadi.MX(height, width)
    nonzeros = casadi.vertcat(
        *(casadi.sparsity_cast(p[0], casadi.Sparsity.dense(p[0].nnz())) for p in pieces)
    )
    places, place = np.unique(column * height + row, return_inverse=True)
    adder = casadi.DM(csc_matrix((factor, (place, np.arange(len(row))))))
    sparsity = casadi.Sparsity.triplet(height, width, (places % height).tolist(), (places // height).tolist())
    return casadi.sparsity_cast(casadi.densify(adder @ nonzeros), sparsity)
