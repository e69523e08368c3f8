"""Many sub-systems of one pattern, scaled and evaluated together."""

from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from pyomo_share.agents.agent import Agent
from pyomo_share.arrays import Index, Matrix
from pyomo_share.backends.nlp import Pattern
from pyomo_share.backends.problem import Point
from pyomo_share.numerics.barrier import relaxed
from pyomo_share.tolerances import DISTANT, LARGE, NEGLIGIBLE, STEEPEST


def stackable(agents: Sequence[Agent]) -> list[list[int]]:
    """Groups of agents with one structure, whose limits are equal or finite in the same places."""
    alike = defaultdict(list)
    for k, agent in enumerate(agents):
        lower = np.append(agent.problem.lower, agent.problem.row_lower)
        upper = np.append(agent.problem.upper, agent.problem.row_upper)
        alike[agent.nlp, np.array([lower == upper, np.isinf(lower), np.isinf(upper)]).tobytes()].append(k)
    groups = []
    for (nlp, _), members in alike.items():
        # Each level of a factor takes a call, so a stack must be several times as large as other batches.
        size = max(1, 3 * LARGE // (len(nlp.jacobian_pattern.row) + len(nlp.hessian_pattern.row) + 1))
        groups += [members[start : start + size] for start in range(0, len(members), size)]
    return groups


class Derivatives(NamedTuple):
    """Of a Stack. A sparse array has a block for each agent; the others hold the entries of a pattern."""

    outputs: Matrix
    jacobian: csc_array
    use_jacobian: csc_array  # by the unknowns that are `used`
    row_jacobian: Matrix
    hessian: Matrix  # of the Lagrangian


class Stack:
    """Every array has a row for each agent, and is in that agent's scales. Uses are in the model's units.

    Fixed unknowns are left out. The outputs are the rows that have a limit, the uses and the cost.
    """

    def __init__(self, agents: Sequence[Agent], common_cost: float, use_scale: Matrix) -> None:
        def stacked(path: str) -> Matrix:
            return np.array(list(map(attrgetter(path), agents)))

        self._agents, self._nlp, self.use_scale = agents, agents[0].nlp, use_scale
        lower, upper, low, high = (
            stacked(f"problem.{side}") for side in ("lower", "upper", "row_lower", "row_upper")
        )
        rows, free = (
            np.flatnonzero(np.isfinite(low[0]) | np.isfinite(high[0])),
            np.flatnonzero(lower[0] < upper[0]),
        )
        self.unknown_count, self.row_count = len(free), len(rows)
        self._free, self._parameters, self._x = free, stacked("problem.parameters"), stacked("point.x")
        self._size, row_scale = stacked("scales.variable")[:, free], stacked("scales.row")[:, rows]
        # Each barrier is as heavy as its own cost, so a small sub-system is solved as well as a large one.
        own_cost = stacked("scales.cost")[:, None] / STEEPEST * (not agents[0].scales.as_modelled)
        self.cost_scale = np.where(own_cost > 0, own_cost.clip(NEGLIGIBLE * common_cost), common_cost)
        self._bounds = lower[:, free], upper[:, free]
        self.row_limits = low[:, rows] / row_scale, high[:, rows] / row_scale
        self.start = self._x[:, free] / self._size
        self.start_multipliers = stacked("point.row_multipliers")[:, rows] * row_scale / self.cost_scale
        self.start_force = stacked("point.bound_multipliers")[:, free] * self._size / self.cost_scale
        self._outputs = np.append(rows, self._nlp.row_count + np.arange(self._nlp.use_count + 1))
        self._output_factor = np.hstack(
            [1 / row_scale, np.ones((len(agents), self._nlp.use_count)), 1 / self.cost_scale]
        )
        self._lay_out_derivatives()

    def relaxed_bounds(self, relaxation: float) -> list[Matrix]:
        """Lower and upper. A bound stays as it is if the model ends there, as `x**1.5` does at zero."""
        bounds, weights = [], np.ones(self._output_factor.shape)
        for bound, by in zip(self._bounds, (-relaxation, relaxation), strict=True):
            exact = bound / self._size
            wider = relaxed(exact, by)
            near = np.abs(exact) < DISTANT  # at any other, the model may just overflow
            slopes = self.derivatives(np.where(near, wider, self.start), weights).jacobian
            bounds.append(np.where(np.isnan(slopes.sum(axis=0)).reshape(exact.shape), exact, wider))
        return bounds

    def outputs(self, values: Matrix) -> Matrix:
        (outputs,) = self._nlp.outputs.many(self._unknowns(values), self._parameters)
        return outputs[:, self._outputs] * self._output_factor

    def rows(self, outputs: Matrix) -> Matrix:
        return outputs[:, : self.row_count]

    def uses(self, outputs: Matrix) -> Matrix:
        return outputs[:, self.row_count : -1]

    def derivatives(self, values: Matrix, weights: Matrix) -> Derivatives:
        """`weights` are those of the outputs in the Lagrangian."""
        outputs, jacobian, hessian = self._nlp.derivatives.many(
            self._unknowns(values), self._parameters, self._unscaled(weights)
        )
        jacobian = jacobian[:, self._in_jacobian] * self._jacobian_factor
        return Derivatives(
            outputs[:, self._outputs] * self._output_factor,
            self._all.matrix(jacobian),
            self._uses.matrix(jacobian[:, self._in_uses]),
            jacobian[:, self._in_rows],
            hessian[:, self._in_hessian] * self._hessian_factor,
        )

    def hand_back(self, values: Matrix, multipliers: Matrix, force: Matrix) -> None:
        """Make the values the agents' current plans."""
        x, bound_multipliers = self._unknowns(values), np.zeros_like(self._x)
        x[:, self._free] = x[:, self._free].clip(*self._bounds)  # the barrier's are a little wider
        bound_multipliers[:, self._free] = force[:, : self.unknown_count] * self.cost_scale / self._size
        weights = np.pad(multipliers, [(0, 0), (0, self._nlp.use_count + 1)])
        by_row = self._unscaled(weights)[:, : self._nlp.row_count] * self.cost_scale
        for agent, *point in zip(self._agents, x, by_row, bound_multipliers, strict=True):
            agent.point, agent.warm = Point(*point), False

    def _unknowns(self, values: Matrix) -> Matrix:
        x = self._x.copy()
        x[:, self._free] = values[:, : self.unknown_count] * self._size
        return x

    def _unscaled(self, weights: Matrix) -> Matrix:
        """The weights of the Nlp's own outputs."""
        unscaled = np.zeros((len(weights), self._nlp.row_count + self._nlp.use_count + 1))
        unscaled[:, self._outputs] = weights * self._output_factor
        return unscaled

    def _lay_out_derivatives(self) -> None:
        nlp, n, m, count = self._nlp, self.unknown_count, self.row_count, len(self._agents)
        column_of, output_of = np.full(nlp.size, -1), np.full(nlp.row_count + nlp.use_count + 1, -1)
        column_of[self._free], output_of[self._outputs] = np.arange(n), np.arange(len(self._outputs))

        row, column = output_of[nlp.jacobian_pattern.row], column_of[nlp.jacobian_pattern.column]
        self._in_jacobian = np.flatnonzero((row >= 0) & (column >= 0))
        row, column = row[self._in_jacobian], column[self._in_jacobian]
        self._jacobian_factor = self._output_factor[:, row] * self._size[:, column]
        self._in_rows = np.flatnonzero(row < m)
        self._in_uses = np.flatnonzero((row >= m) & (row < m + nlp.use_count))
        self.row_pattern = Pattern(row[self._in_rows], column[self._in_rows])
        self.use_pattern = Pattern(row[self._in_uses] - m, column[self._in_uses])
        self._all = _Blocks(row, column, len(self._outputs), n, count)
        self.used, place = np.unique(self.use_pattern.column, return_inverse=True)
        self._uses = _Blocks(self.use_pattern.row, place, nlp.use_count, len(self.used), count)

        left, right = (column_of[index] for index in nlp.hessian_pattern)
        self._in_hessian = np.flatnonzero((left >= 0) & (right >= 0))
        left, right = self.hessian_pattern = Pattern(left[self._in_hessian], right[self._in_hessian])
        self._hessian_factor = self._size[:, left] * self._size[:, right]


class _Blocks:
    """Block-diagonal matrices whose blocks have one pattern, in order of column."""

    def __init__(self, row: Index, column: Index, height: int, width: int, count: int) -> None:
        block = np.arange(count)[:, None]
        self._rows, self._shape = (row + height * block).ravel(), (height * count, width * count)
        self._starts = np.searchsorted((column + width * block).ravel(), np.arange(width * count + 1))

    def matrix(self, entries: Matrix) -> csc_array:
        return csc_array((entries.ravel(), self._rows, self._starts), self._shape)
