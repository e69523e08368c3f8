"""The sub-systems' side of the interior-point method: one Newton step a round, many at once."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from pyomo_share.arrays import Index, Mask, Matrix, Vector
from pyomo_share.backends.agent import Agent
from pyomo_share.backends.factor import KktSystems
from pyomo_share.backends.problem import Point
from pyomo_share.barrier import Barrier
from pyomo_share.messages import Lengths, NewtonStart, NewtonStep, NewtonTrial, Sensitivity, Status

_BATCH_ENTRIES = 60_000  # nonzeros in a batch: enough to hide Python's overhead, few enough for the cache
_LEAST_COST_SHARE = 1e-3  # of the other sub-systems' costs
_MOST_BACKTRACKS = 20
_DECREASE = 1e-4
_LOCAL = 1e-2  # a shorter step is trusted, because curvature and rounding would blur the test
_WILD = 10  # no step may multiply a large infeasibility by more


def batches_of(agents: Sequence[Agent]) -> list[list[int]]:
    """Groups of agents with one structure, whose limits are equal or finite in the same places."""
    alike = defaultdict(list)
    for k, agent in enumerate(agents):
        problem = agent.problem
        lower, upper = (
            np.append(problem.lower, problem.row_lower),
            np.append(problem.upper, problem.row_upper),
        )
        alike[agent.nlp, np.array([lower == upper, np.isinf(lower), np.isinf(upper)]).tobytes()].append(k)
    groups = []
    for (nlp, _), members in alike.items():
        size = max(1, _BATCH_ENTRIES // (len(nlp.jacobian_pattern.row) + len(nlp.hessian_pattern.row) + 1))
        groups += [members[start : start + size] for start in range(0, len(members), size)]
    return groups


class NewtonBatch:
    """Barrier problems of one pattern. Every array has a row for each agent, and is in that agent's units.

    The values are the free unknowns followed by a slack for each inequality.
    """

    def __init__(self, agents: Sequence[Agent], requests: Sequence[NewtonStart]) -> None:
        self._agents, self._nlp, first = agents, agents[0].nlp, agents[0].problem
        self._free = np.flatnonzero(first.lower < first.upper)
        equal = first.row_lower == first.row_upper
        limited = np.flatnonzero(~equal & (np.isfinite(first.row_lower) | np.isfinite(first.row_upper)))
        self._rows = np.concatenate([limited, np.flatnonzero(equal)])
        self._n, self._slacks = len(self._free), len(limited)

        def stacked(name: str, source: str) -> Matrix:
            return np.array([getattr(getattr(agent, source), name) for agent in agents])

        self._parameters, self._x = stacked("parameters", "problem"), stacked("x", "point")
        self._size, self._row_unit = (
            stacked("variable", "units")[:, self._free],
            stacked("row", "units")[:, self._rows],
        )
        own_cost, market_cost = stacked("cost", "units"), requests[0].cost_unit
        self._cost_unit = np.where(
            own_cost > 0, np.maximum(own_cost, _LEAST_COST_SHARE * market_cost), market_cost
        )[:, None]
        lower, upper = (stacked(name, "problem")[:, self._free] / self._size for name in ("lower", "upper"))
        low, high = (
            stacked(name, "problem")[:, self._rows] / self._row_unit for name in ("row_lower", "row_upper")
        )
        self._goal = low[:, self._slacks :]
        self._limits = Barrier(
            np.hstack([lower, low[:, : self._slacks]]), np.hstack([upper, high[:, : self._slacks]])
        )
        self._lay_out_matrices()

        barrier = requests[0].barrier
        self._price = np.array([request.price for request in requests]) / self._cost_unit
        self._values = self._limits.inside(
            np.hstack([self._x[:, self._free] / self._size, 0 * low[:, : self._slacks]]), barrier
        )
        (outputs,) = self._nlp.outputs.many(self._unknowns(self._values), self._parameters)
        self._values[:, self._n :] = np.nan_to_num(outputs[:, limited] / self._row_unit[:, : self._slacks])
        self._values = self._limits.inside(self._values, barrier)
        self._limits.centre(self._values, barrier)
        self._multipliers = np.hstack([self._limits.force()[:, self._n :], 0 * self._goal])
        self._length = np.ones(len(agents))

    def answer(self, requests: Sequence[NewtonStart | NewtonTrial | NewtonStep]) -> list[Any]:
        first = requests[0]
        if isinstance(first, NewtonStart):
            return self._linearise()
        price = np.array([request.price for request in requests]) / self._cost_unit
        step, dual_step = self._direction(price, first.barrier)
        if isinstance(first, NewtonStep) and first.lengths:
            primal, dual = (np.full(len(price), length) for length in first.lengths)
        else:
            primal, dual = self._limits.longest_steps(self._values, step, first.barrier)
            primal = self._search(step, primal, price, first.barrier)
        if isinstance(first, NewtonTrial):
            return list(map(Lengths, primal, dual))
        self._values = self._limits.advance(self._values, step, first.barrier, primal, dual)
        self._multipliers, self._price, self._length = (
            self._multipliers + primal[:, None] * dual_step,
            price,
            primal,
        )
        return self._linearise()

    def _lay_out_matrices(self) -> None:
        nlp, n = self._nlp, self._n
        column_of = np.full(nlp.size, -1)
        column_of[self._free] = np.arange(n)
        # Outputs are renumbered: the rows in use, then the uses, then the cost.
        self._outputs = np.concatenate([self._rows, nlp.row_count + np.arange(nlp.use_count + 1)])
        output_of = np.full(nlp.row_count + nlp.use_count + 1, -1)
        output_of[self._outputs] = np.arange(len(self._outputs))
        self._output_factor = np.hstack(
            [1 / self._row_unit, np.ones((len(self._x), nlp.use_count)), 1 / self._cost_unit]
        )

        row, column = output_of[nlp.jacobian_pattern.row], column_of[nlp.jacobian_pattern.column]
        self._in_jacobian = np.flatnonzero((row >= 0) & (column >= 0))
        self._row, self._column = row[self._in_jacobian], column[self._in_jacobian]
        self._jacobian_factor = self._output_factor[:, self._row] * self._size[:, self._column]
        self._sum_columns = _adder(self._column, n)
        left, right = (column_of[index] for index in nlp.hessian_pattern)
        self._in_hessian = np.flatnonzero((left >= 0) & (right >= 0))
        left, right = left[self._in_hessian], right[self._in_hessian]
        self._hessian_factor = self._size[:, left] * self._size[:, right]

        m = len(self._rows)
        self._in_rows = np.flatnonzero(self._row < m)
        self._in_uses = np.flatnonzero((self._row >= m) & (self._row < m + nlp.use_count))
        self._sum_uses = _adder(self._row[self._in_uses] - m, nlp.use_count)
        rows, columns = (
            np.append(left, self._column[self._in_rows]),
            np.append(right, n + self._row[self._in_rows]),
        )
        self._systems = KktSystems(rows, columns, n, m, len(self._x))

    def _unknowns(self, values: Matrix) -> Matrix:
        x = self._x.copy()
        x[:, self._free] = values[:, : self._n] * self._size
        return x

    def _residual(self, outputs: Matrix, values: Matrix) -> Matrix:
        return outputs[:, : len(self._rows)] - np.hstack([values[:, self._n :], self._goal])

    def _gradient(self, multipliers: Matrix, price: Matrix) -> Matrix:
        """Of the Lagrangian without its limits, with respect to the values."""
        weights = np.hstack([multipliers, price, np.ones((len(price), 1))])
        by_unknown = (self._sum_columns @ (self._jacobian * weights[:, self._row]).T).T
        return np.hstack([by_unknown, -multipliers[:, : self._slacks]])

    def _right_side(self, push: Matrix, residual: Matrix) -> Matrix:
        """With the slacks eliminated."""
        right = np.hstack([push[:, : self._n], -residual])
        right[:, self._n :][:, : self._slacks] += push[:, self._n :] / self._stiffness[:, self._n :]
        return right

    def _linearise(self) -> list[Sensitivity]:
        nlp, n, m, limits, values = self._nlp, self._n, len(self._rows), self._limits, self._values
        x, weights = self._unknowns(values), np.zeros((len(values), nlp.row_count + nlp.use_count + 1))
        weights[:, self._outputs] = (
            np.hstack([self._multipliers, self._price, np.ones((len(x), 1))]) * self._output_factor
        )
        outputs, jacobian, hessian = nlp.derivatives.many(x, self._parameters, weights)
        self._scaled = outputs[:, self._outputs] * self._output_factor
        self._jacobian = jacobian[:, self._in_jacobian] * self._jacobian_factor
        self._stiffness = limits.stiffness(values)
        entries = np.hstack(
            [hessian[:, self._in_hessian] * self._hessian_factor, self._jacobian[:, self._in_rows]]
        )
        finite = np.isfinite(entries.sum(axis=1) + self._scaled.sum(axis=1) + self._jacobian.sum(axis=1))
        entries[~finite] = 0.0
        diagonal = np.hstack([self._stiffness[:, :n], -1 / self._stiffness[:, n:], 0 * self._goal])
        systems = self._systems
        usable = finite & systems.factor(entries, diagonal)

        residual, gradient = (
            self._residual(self._scaled, values),
            self._gradient(self._multipliers, self._price),
        )
        drift = self._use_change(systems.solve_precisely(self._right_side(-gradient, residual)))
        centring = self._use_change(systems.solve(self._right_side(limits.repulsion(values), 0 * residual)))
        slope = np.empty((len(x), nlp.use_count, nlp.use_count))
        for use in range(nlp.use_count):
            own, right = self._in_uses[self._row[self._in_uses] == m + use], np.zeros((len(x), n + m))
            right[:, self._column[own]] = -self._jacobian[:, own] / self._cost_unit
            slope[:, use] = self._use_change(systems.solve(right))

        force = limits.force()
        errors = np.hstack([residual, gradient + force])
        error, products = np.abs(errors).max(axis=1, initial=0.0), limits.products(values)
        self._hand_back(x, weights[:, : nlp.row_count] * self._cost_unit, force[:, :n], usable)
        status = np.where(usable, Status.SOLVED, Status.FAILED)
        pairs = [products.shape[1]] * len(x)
        fields = (
            self._scaled[:, m:-1],
            drift,
            centring,
            slope,
            error,
            products.sum(axis=1),
            pairs,
            self._length,
        )
        return list(map(Sensitivity, status, *fields))

    def _use_change(self, step: Matrix) -> Matrix:
        return (
            self._sum_uses @ (self._jacobian[:, self._in_uses] * step[:, self._column[self._in_uses]]).T
        ).T

    def _hand_back(self, x: Matrix, multipliers: Matrix, force: Matrix, usable: Mask) -> None:
        forces = np.zeros_like(x)
        forces[:, self._free] = force * self._cost_unit / self._size
        for k in np.flatnonzero(usable):
            self._agents[k].point, self._agents[k].warm = Point(x[k], multipliers[k], forces[k]), False

    def _direction(self, price: Matrix, barrier: float) -> tuple[Matrix, Matrix]:
        """The Newton step of the values, and that of the rows' multipliers."""
        n = self._n
        push = barrier * self._limits.repulsion(self._values) - self._gradient(self._multipliers, price)
        solution = self._systems.solve_precisely(
            self._right_side(push, self._residual(self._scaled, self._values))
        )
        slack_step = (solution[:, n : n + self._slacks] + push[:, n:]) / self._stiffness[:, n:]
        return np.hstack([solution[:, :n], slack_step]), solution[:, n:]

    def _search(self, step: Matrix, length: Vector, price: Matrix, barrier: float) -> Vector:
        """Backtrack until a step lowers the infeasibility or the barrier cost at the new prices."""

        def measures(scaled: Matrix, values: Matrix) -> tuple[Vector, Vector]:
            cost = scaled[:, -1] + (scaled[:, len(self._rows) : -1] * price).sum(axis=1)
            logarithms = np.log(self._limits.gaps(values)).sum(axis=1)
            return np.abs(self._residual(scaled, values)).sum(axis=1), cost - barrier * logarithms

        infeasibility, cost = measures(self._scaled, self._values)
        noise, size = 1e-12 * (1 + np.abs(cost)), np.abs(step).max(axis=1, initial=0.0)
        gradient = self._gradient(0 * self._multipliers, price) - barrier * self._limits.repulsion(
            self._values
        )
        descent = (gradient * step).sum(axis=1)
        for _ in range(_MOST_BACKTRACKS):
            values = self._values + length[:, None] * step
            (outputs,) = self._nlp.outputs.many(self._unknowns(values), self._parameters)
            new_infeasibility, new_cost = measures(outputs[:, self._outputs] * self._output_factor, values)
            cheaper = new_cost <= cost + _DECREASE * length * np.minimum(descent, 0) + noise
            closer = (new_infeasibility <= (1 - _DECREASE * length) * infeasibility) & (infeasibility > 1e-12)
            tame = new_infeasibility <= _WILD * np.maximum(infeasibility, 1.0)
            accepted = ((cheaper & tame) | closer | (length * size < _LOCAL)) & np.isfinite(new_cost)
            if accepted.all():
                break
            length = np.where(accepted, length, length / 2)
        return length


def _adder(group: Index, groups: int) -> coo_array:
    """The matrix that adds up entries by group."""
    return coo_array((np.ones(len(group)), (group, np.arange(len(group)))), (groups, len(group))).tocsr()
