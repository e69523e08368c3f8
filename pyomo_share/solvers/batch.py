"""Many local problems laid end to end, so that one array operation serves them all.

No operation mixes the numbers of two problems, so none depends on its company.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from pyomo_share.arrays import Index, Mask, Vector, largest_by, sum_by
from pyomo_share.backends.nlp import Nlp
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.messages import Quote
from pyomo_share.solvers.local import Goal, Scales

_RIDGE = 1e-8  # a proximal term on every unknown and multiplier, with which LDL needs no pivoting
_RIGID = 1e30  # the stiffness of a value whose limits are equal
_TINY = 16  # unknowns and rows: problems up to this size share a factorisation


class Layout:
    """The KKT matrix of a structure, in its unknowns, its rows, and its uses of several unknowns.

    The penalty on a use of one unknown goes on the diagonal. That on any other would fill the matrix.
    """

    def __init__(self, nlp: Nlp) -> None:
        n, m, (output, unknown) = nlp.size, nlp.row_count, nlp.jacobian_pattern
        kind = np.repeat([0, 1, 2], [m, nlp.use_count, 1])
        is_simple = (kind == 1) & (np.bincount(output, minlength=len(kind)) <= 1)
        has_row = (kind < 2) & ~is_simple
        self.size = size = n + int(has_row.sum())
        self.on_diagonal, self.in_rows = np.flatnonzero(is_simple[output]), np.flatnonzero(has_row[output])
        kkt_row = n + np.cumsum(has_row)[output[self.in_rows]] - 1
        left, right = nlp.hessian_pattern
        keys = [right * size + left, kkt_row * size + unknown[self.in_rows], np.arange(size) * (size + 1)]
        places = np.unique(np.concatenate(keys))
        self.hessian_place, self.row_place, self.diagonal_place = (np.searchsorted(places, k) for k in keys)
        self.column, self.row = np.divmod(places, size)

    @staticmethod
    def of(nlp: Nlp) -> "Layout":
        if Layout not in nlp.workspaces:
            nlp.workspaces[Layout] = Layout(nlp)
        return nlp.workspaces[Layout]


class Objective(NamedTuple):
    """The Goals of a batch, each divided by its `scale`."""

    scale: Vector  # by problem
    cost_weight: Vector
    price: Vector  # by use
    penalty: Vector
    target: Vector
    stiffness: Vector  # by value
    centre: Vector


class _Ends:
    """Where each problem's entries of one kind begin and end."""

    def __init__(self, counts: Iterable[int]) -> None:
        self.at = np.cumsum([0, *counts])
        self.total = int(self.at[-1])

    def index(self, pieces: Iterable[Index]) -> Index:
        """Each problem's positions among its own entries, as positions among all."""
        return np.concatenate([piece + start for piece, start in zip(pieces, self.at, strict=False)])

    def span(self, members: slice) -> slice:
        return slice(int(self.at[members.start]), int(self.at[members.stop]))


class _Block:
    """Problems of one structure that are evaluated and factored in one call."""

    def __init__(
        self, problems: Sequence[Problem], members: slice, values: slice, data: Vector, views: list[Vector]
    ) -> None:
        """It works in place: on the matrix in `data`, and on `views` of x, the weights, and a Slope."""
        self.members, self.values, self._nlp, self._count = members, values, problems[0].nlp, len(problems)
        (x, weights, *self._slope), function = views, self._nlp.derivatives.function
        self._arguments = x, np.concatenate([problem.parameters for problem in problems]), weights
        self._buffer, self._run = (function.map(self._count) if self._count > 1 else function).buffer()
        for k, (argument, result) in enumerate(zip(self._arguments, self._slope, strict=True)):
            self._buffer.set_arg(k, argument.data)
            self._buffer.set_res(k, result.data)

        layout = Layout.of(self._nlp)
        self._size, shift = layout.size, layout.size * np.arange(self._count)[:, None]
        starts = np.searchsorted((layout.column + shift).ravel(), np.arange(self._count * layout.size + 1))
        self._matrix = csc_matrix((data, (layout.row + shift).ravel(), starts), shape=(len(starts) - 1,) * 2)
        self._solver, self._matrix.data = qdldl.Solver(self._matrix, upper=True), data

    def evaluate(self) -> None:
        try:
            self._run()
        except RuntimeError:  # an external function gave up
            self._slope[0][:] = np.nan

    def factor(self) -> None:
        self._solver.update(self._matrix, upper=True)

    def solve(self, right: Vector) -> Vector:
        return self._solver.solve(right)

    def is_convex(self) -> Mask:
        """Whether each Hessian is positive along its constraints, by the inertia of the last factors."""
        if not len(self._nlp.hessian_pattern.row):
            return np.ones(self._count, bool)
        _, pivots, order = self._solver.factors()
        return np.bincount(order[pivots > 0] // self._size, minlength=self._count) == self._nlp.size


class Batch:
    """Its *values* are, for each problem in its scales, the unknowns and then a slack for each row.

    Attributes:
        owner: The problem of each value.
        rows: Where the slacks stand among the values. The multipliers of the rows stand there too.
    """

    def __init__(self, problems: Sequence[Problem], scales: Sequence[Scales]) -> None:
        self.problems, self.scales, self.count = problems, scales, len(problems)
        nlps = [problem.nlp for problem in problems]
        layouts = list(map(Layout.of, nlps))
        values, entries = _Ends(a.size for a in layouts), _Ends(len(a.row) for a in layouts)
        outputs = _Ends(nlp.row_count + nlp.use_count + 1 for nlp in nlps)
        jacobian = _Ends(len(nlp.jacobian_pattern.row) for nlp in nlps)
        hessian = _Ends(len(nlp.hessian_pattern.row) for nlp in nlps)
        self._starts, self.owner = values.at[:-1], np.repeat(np.arange(self.count), np.diff(values.at))
        self._unknowns = values.index(np.arange(nlp.size) for nlp in nlps)
        self.rows = values.index(nlp.size + np.arange(nlp.row_count) for nlp in nlps)
        self._row_outputs = outputs.index(np.arange(nlp.row_count) for nlp in nlps)
        self._use_outputs = outputs.index(nlp.row_count + np.arange(nlp.use_count) for nlp in nlps)
        self._cost_outputs = outputs.at[1:] - 1

        self._size = self._by_value([s.variable for s in scales], [s.row for s in scales], 1.0)
        self.lower, self.upper = (
            self._by_value([p.lower for p in problems], [p.row_lower for p in problems]) / self._size,
            self._by_value([p.upper for p in problems], [p.row_upper for p in problems]) / self._size,
        )
        self.is_free = self.lower < self.upper
        self._output = outputs.index(nlp.jacobian_pattern.row for nlp in nlps)
        self._unknown = values.index(nlp.jacobian_pattern.column for nlp in nlps)
        self._output_factor = np.ones(outputs.total)
        self._output_factor[self._row_outputs] = 1 / self._size[self.rows]
        self._jacobian_factor = self._output_factor[self._output] * self._size[self._unknown]
        left, right = (values.index(nlp.hessian_pattern[side] for nlp in nlps) for side in (0, 1))
        self._hessian_factor = self._size[left] * self._size[right]

        self._on_diagonal = jacobian.index(a.on_diagonal for a in layouts)
        self._in_rows = jacobian.index(a.in_rows for a in layouts)
        self._row_place = entries.index(a.row_place for a in layouts)
        self._hessian_place = entries.index(a.hessian_place for a in layouts)
        self._diagonal_place = entries.index(a.diagonal_place for a in layouts)
        self._data = np.zeros(entries.total)
        self._data[self._diagonal_place] = 1.0  # anything regular will do for finding the ordering
        kinds = _Ends(nlp.size for nlp in nlps), outputs, outputs, jacobian, hessian
        self._x, self._weights, *self._results = arrays = [np.zeros(ends.total) for ends in kinds]
        self._blocks = []
        for run in _runs(layouts):
            views = [array[ends.span(run)] for array, ends in zip(arrays, kinds, strict=True)]
            data = self._data[entries.span(run)]
            self._blocks.append(_Block(problems[run], run, values.span(run), data, views))

    @property
    def costs(self) -> Vector:
        """At the last linearisation."""
        return self._results[0][self._cost_outputs]

    def worst(self, by_value: Vector) -> Vector:
        """The largest magnitude in each problem."""
        return np.maximum.reduceat(np.abs(by_value), self._starts)

    def reach(self, values: Vector) -> Vector:
        """The largest unknown of each problem."""
        return largest_by(self.owner[self._unknowns], values[self._unknowns], self.count)

    def objective(self, given: Sequence[Goal | None]) -> Objective:
        """A problem with no goal gets one that only holds its place."""
        goals = [goal or Goal(Quote.plain(0 * s.use)) for goal, s in zip(given, self.scales, strict=True)]
        scale = np.array(list(map(Goal.scale, goals, self.scales)))
        price, penalty, target = map(np.concatenate, zip(*(goal.quote for goal in goals), strict=True))
        by_use = np.repeat(scale, [len(goal.quote.price) for goal in goals])
        stiffness, centre = np.zeros((2, len(self.owner)))
        for start, goal in zip(self._starts.tolist(), goals, strict=True):
            if goal.centre is not None:
                own = slice(start, start + len(goal.centre))
                stiffness[own], centre[own] = goal.stiffness, goal.centre / self._size[own]
        weight = np.array([goal.with_cost for goal in goals]) / scale
        return Objective(scale, weight, price / by_use, penalty / by_use, target, stiffness, centre)

    def scaled(self, points: Sequence[Point], objective: Objective) -> tuple[Vector, Vector]:
        """The values, with the slacks at zero, and the force that its limits put on each."""
        values = self._by_value([p.x for p in points], [np.zeros(len(self.rows))])
        force = self._by_value([p.bound_multipliers for p in points], [p.row_multipliers for p in points])
        return values / self._size, force * self._size / objective.scale[self.owner]

    def points(self, values: Vector, force: Vector, objective: Objective) -> list[Point]:
        values, force = values * self._size, force * objective.scale[self.owner] / self._size
        points = []
        for start, problem in zip(self._starts.tolist(), self.problems, strict=True):
            end = start + problem.nlp.size
            x = np.minimum(np.maximum(values[start:end], problem.lower), problem.upper)
            points.append(Point(x, force[end : end + problem.nlp.row_count].copy(), force[start:end].copy()))
        return points

    def linearise(
        self, values: Vector, multipliers: Vector, marginal: Vector, objective: Objective, wanted: Mask
    ) -> tuple[Vector, Vector, Vector]:
        """The rows, the gradient of the Lagrangian without limits, and the marginal price of each use.

        The Hessian is taken at the `marginal` prices that are given, as the new ones are not yet known.
        """
        weights = np.empty(len(self._output_factor))
        weights[self._row_outputs], weights[self._use_outputs] = multipliers[self.rows], marginal
        weights[self._cost_outputs] = objective.cost_weight
        self._x[:], self._weights[:] = (values * self._size)[self._unknowns], weights * self._output_factor
        for block in self._blocks_of(wanted):
            block.evaluate()
        outputs = self._results[0] * self._output_factor
        marginal = objective.price + objective.penalty * (outputs[self._use_outputs] - objective.target)
        weights[self._use_outputs] = marginal
        self._jacobian = self._results[1] * self._jacobian_factor
        gradient = sum_by(self._unknown, self._jacobian * weights[self._output], len(values))
        gradient += objective.stiffness * (values - objective.centre) - multipliers
        return outputs[self._row_outputs], gradient, marginal

    def factor(self, stiffness: Vector, objective: Objective, wanted: Mask) -> None:
        """Factor the last linearisation, with the `stiffness` that its limits give each value."""
        root = np.ones(len(self._output_factor))
        root[self._use_outputs] = np.sqrt(objective.penalty)
        jacobian, simple = self._jacobian * root[self._output], self._on_diagonal
        self._stiffness = np.where(self.is_free, stiffness + objective.stiffness + _RIDGE, _RIGID)
        diagonal = np.full(len(stiffness), -1.0)
        diagonal[self._unknowns] = self._stiffness[self._unknowns]
        diagonal[self.rows] = -1 / self._stiffness[self.rows] - _RIDGE
        diagonal += sum_by(self._unknown[simple], jacobian[simple] ** 2, len(diagonal))
        self._data[self._diagonal_place] = 0.0
        self._data[self._row_place] = jacobian[self._in_rows]
        self._data[self._hessian_place] = self._results[2] * self._hessian_factor
        self._data[self._diagonal_place] += diagonal
        self._factored = self._blocks_of(wanted)
        for block in self._factored:
            block.factor()

    def solve(self, gradient: Vector, violation: Vector) -> tuple[Vector, Vector]:
        """The changes in the values and the multipliers that cancel a gradient and the rows' violation."""
        right, rows = -gradient * self.is_free, self.rows
        pull, stiffness = right[rows], self._stiffness[rows]
        right[rows] = pull / stiffness - violation
        step, change = np.zeros((2, len(right)))
        for block in self._factored:
            step[block.values] = block.solve(right[block.values])
        change[rows] = step[rows]
        step[rows] = (change[rows] + pull) / stiffness
        return step * self.is_free, change

    def is_convex(self, wanted: Mask) -> Mask:
        convex = np.zeros(self.count, bool)
        for block in self._blocks_of(wanted):
            convex[block.members] = block.is_convex()
        return convex

    def _blocks_of(self, wanted: Mask) -> list[_Block]:
        flags = wanted.tolist()
        return [block for block in self._blocks if any(flags[block.members])]

    def _by_value(self, unknowns: list[Vector], rows: list[Vector], others: float = 0.0) -> Vector:
        result = np.full(len(self.owner), others)
        result[self._unknowns], result[self.rows] = np.concatenate(unknowns), np.concatenate(rows)
        return result


def _runs(layouts: Sequence[Layout]) -> list[slice]:
    """Neighbours of one tiny structure together, and all others alone."""
    runs = groupby(range(len(layouts)), lambda k: layouts[k] if layouts[k].size <= _TINY else k)
    ends = _Ends(len(list(members)) for _, members in runs).at.tolist()
    return list(map(slice, ends[:-1], ends[1:]))
