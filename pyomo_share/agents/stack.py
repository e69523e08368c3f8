"""Many sub-systems of one pattern, scaled and evaluated together."""

from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter

import numpy as np
from scipy.sparse import coo_array

from pyomo_share.agents.agent import LEAST_COST_SHARE, Agent
from pyomo_share.arrays import Index, Mask, Matrix
from pyomo_share.backends.nlp import Pattern
from pyomo_share.backends.problem import Point

_MOST_ENTRIES = 60_000  # nonzeros in a stack: enough to hide Python's overhead, few enough for the cache


def stackable(agents: Sequence[Agent]) -> list[list[int]]:
    """Groups of agents with one structure, whose limits are equal or finite in the same places."""
    alike = defaultdict(list)
    for k, agent in enumerate(agents):
        lower = np.append(agent.problem.lower, agent.problem.row_lower)
        upper = np.append(agent.problem.upper, agent.problem.row_upper)
        alike[agent.nlp, np.array([lower == upper, np.isinf(lower), np.isinf(upper)]).tobytes()].append(k)
    groups = []
    for (nlp, _), members in alike.items():
        size = max(1, _MOST_ENTRIES // (len(nlp.jacobian_pattern.row) + len(nlp.hessian_pattern.row) + 1))
        groups += [members[start : start + size] for start in range(0, len(members), size)]
    return groups


class Stack:
    """Every array has a row for each agent, and is in that agent's scales.

    The values are the free unknowns, followed by a slack for each inequality. The outputs are the
    inequalities, the equalities, the uses and the cost.
    """

    def __init__(self, agents: Sequence[Agent], market_cost: float) -> None:
        self._agents, self._nlp, first = agents, agents[0].nlp, agents[0].problem
        equal = first.row_lower == first.row_upper
        limited = np.flatnonzero(~equal & (np.isfinite(first.row_lower) | np.isfinite(first.row_upper)))
        rows, free = np.append(limited, np.flatnonzero(equal)), np.flatnonzero(first.lower < first.upper)
        self.unknown_count, self.slack_count, self.row_count = len(free), len(limited), len(rows)

        def stacked(path: str) -> Matrix:
            return np.array(list(map(attrgetter(path), agents)))

        self._free, self._parameters, self._x = free, stacked("problem.parameters"), stacked("point.x")
        self._size, row_scale = stacked("scales.variable")[:, free], stacked("scales.row")[:, rows]
        own_cost = stacked("scales.cost")[:, None]
        self.cost_scale = np.where(own_cost > 0, own_cost.clip(LEAST_COST_SHARE * market_cost), market_cost)
        lower, upper = (stacked(f"problem.{side}")[:, free] / self._size for side in ("lower", "upper"))
        low, high = (stacked(f"problem.row_{side}")[:, rows] / row_scale for side in ("lower", "upper"))
        self.lower = np.hstack([lower, low[:, : len(limited)]])
        self.upper = np.hstack([upper, high[:, : len(limited)]])
        self.start = np.hstack([self._x[:, free] / self._size, np.zeros((len(agents), len(limited)))])
        self._goal = low[:, len(limited) :]
        self._outputs = np.append(rows, self._nlp.row_count + np.arange(self._nlp.use_count + 1))
        use_factor = np.ones((len(agents), self._nlp.use_count))
        self._output_factor = np.hstack([1 / row_scale, use_factor, 1 / self.cost_scale])
        self.kkt_pattern = self._lay_out_derivatives()

    def outputs(self, values: Matrix) -> Matrix:
        (outputs,) = self._nlp.outputs.many(self._unknowns(values), self._parameters)
        return outputs[:, self._outputs] * self._output_factor

    def residual(self, outputs: Matrix, values: Matrix) -> Matrix:
        return outputs[:, : self.row_count] - np.hstack([values[:, self.unknown_count :], self._goal])

    def linearise(self, values: Matrix, multipliers: Matrix, price: Matrix) -> tuple[Matrix, Matrix, Mask]:
        """The outputs, the entries of `kkt_pattern`, and for which agents all is finite.

        The methods below use the Jacobian that this leaves behind.
        """
        weights = self._weights(multipliers, price)
        outputs, jacobian, hessian = self._nlp.derivatives.many(
            self._unknowns(values), self._parameters, weights
        )
        outputs = outputs[:, self._outputs] * self._output_factor
        self._jacobian = jacobian[:, self._in_jacobian] * self._jacobian_factor
        hessian = hessian[:, self._in_hessian] * self._hessian_factor
        entries = np.hstack([hessian, self._jacobian[:, self._in_rows]])
        finite = np.isfinite(hessian.sum(axis=1) + outputs.sum(axis=1) + self._jacobian.sum(axis=1))
        entries[~finite] = 0.0
        return outputs, entries, finite

    def gradient(self, multipliers: Matrix, price: Matrix) -> Matrix:
        """Of the Lagrangian without its limits, with respect to the values."""
        weights = np.hstack([multipliers, price, np.ones((len(price), 1))])
        by_unknown = (self._sum_columns @ (self._jacobian * weights[:, self._row]).T).T
        return np.hstack([by_unknown, -multipliers[:, : self.slack_count]])

    def price_push(self, use: int) -> Matrix:
        """How the right side of the KKT system changes with the price of one use."""
        own = self._in_uses[self._row[self._in_uses] == self.row_count + use]
        right = np.zeros((len(self._x), self.unknown_count + self.row_count))
        right[:, self._column[own]] = -self._jacobian[:, own] / self.cost_scale
        return right

    def use_change(self, step: Matrix) -> Matrix:
        terms = self._jacobian[:, self._in_uses] * step[:, self._column[self._in_uses]]
        return (self._sum_uses @ terms.T).T

    def hand_back(self, values: Matrix, multipliers: Matrix, force: Matrix, usable: Mask) -> None:
        """Make the values the agents' current plans."""
        x, bound_multipliers = self._unknowns(values), np.zeros_like(self._x)
        bound_multipliers[:, self._free] = force[:, : self.unknown_count] * self.cost_scale / self._size
        no_price = np.zeros((len(x), self._nlp.use_count))
        by_row = self._weights(multipliers, no_price)[:, : self._nlp.row_count] * self.cost_scale
        for k in np.flatnonzero(usable).tolist():
            self._agents[k].point, self._agents[k].warm = Point(x[k], by_row[k], bound_multipliers[k]), False

    def _unknowns(self, values: Matrix) -> Matrix:
        x = self._x.copy()
        x[:, self._free] = values[:, : self.unknown_count] * self._size
        return x

    def _weights(self, multipliers: Matrix, price: Matrix) -> Matrix:
        """Of the Nlp's own outputs in the Lagrangian."""
        weights = np.zeros((len(price), self._nlp.row_count + self._nlp.use_count + 1))
        weights[:, self._outputs] = (
            np.hstack([multipliers, price, np.ones((len(price), 1))]) * self._output_factor
        )
        return weights

    def _lay_out_derivatives(self) -> Pattern:
        nlp, n, m = self._nlp, self.unknown_count, self.row_count
        column_of, output_of = np.full(nlp.size, -1), np.full(nlp.row_count + nlp.use_count + 1, -1)
        column_of[self._free], output_of[self._outputs] = np.arange(n), np.arange(len(self._outputs))

        row, column = output_of[nlp.jacobian_pattern.row], column_of[nlp.jacobian_pattern.column]
        self._in_jacobian = np.flatnonzero((row >= 0) & (column >= 0))
        self._row, self._column = row[self._in_jacobian], column[self._in_jacobian]
        self._jacobian_factor = self._output_factor[:, self._row] * self._size[:, self._column]
        self._in_rows = np.flatnonzero(self._row < m)
        self._in_uses = np.flatnonzero((self._row >= m) & (self._row < m + nlp.use_count))
        self._sum_columns = _adder(self._column, n)
        self._sum_uses = _adder(self._row[self._in_uses] - m, nlp.use_count)

        left, right = (column_of[index] for index in nlp.hessian_pattern)
        self._in_hessian = np.flatnonzero((left >= 0) & (right >= 0))
        left, right = left[self._in_hessian], right[self._in_hessian]
        self._hessian_factor = self._size[:, left] * self._size[:, right]
        return Pattern(
            np.append(left, self._column[self._in_rows]), np.append(right, n + self._row[self._in_rows])
        )


def _adder(group: Index, groups: int) -> coo_array:
    """The matrix that adds up entries by group."""
    return coo_array((np.ones(len(group)), (group, np.arange(len(group)))), (groups, len(group))).tocsr()
