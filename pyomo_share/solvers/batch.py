"""Many local problems laid end to end, so that one array operation serves them all.

No operation mixes the numbers of two problems, so none depends on its company.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pyomo_share.arrays import Index, Mask, Vector, largest_by, sum_by
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.messages import Quote
from pyomo_share.solvers.block import Block, Layout
from pyomo_share.solvers.local import Goal, Scales
from pyomo_share.tolerances import INFINITE, RIDGE

_TINY = 16  # unknowns and rows: problems up to this size share a factorisation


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
            self._blocks.append(Block(problems[run], run, values.span(run), data, views))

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
        self._stiffness = np.where(self.is_free, stiffness + objective.stiffness + RIDGE, INFINITE)
        diagonal = np.full(len(stiffness), -1.0)
        diagonal[self._unknowns] = self._stiffness[self._unknowns]
        diagonal[self.rows] = -1 / self._stiffness[self.rows] - RIDGE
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

    def _blocks_of(self, wanted: Mask) -> list[Block]:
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
