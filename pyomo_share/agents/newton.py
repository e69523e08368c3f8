"""The sub-systems' side of the interior-point method: one Newton step a round, many at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_share.agents.agent import Agent
from pyomo_share.agents.stack import Stack, stackable
from pyomo_share.arrays import Matrix, Vector
from pyomo_share.barrier import Barrier
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.messages.newton import Lengths, NewtonStart, NewtonStep, NewtonTrial, Sensitivity
from pyomo_share.solvers.factor import KktSystems

_MOST_BACKTRACKS = 20
_DECREASE = 1e-4
_LOCAL = 1e-2  # a shorter step is trusted, because curvature and rounding would blur the test
_WILD = 10  # no step may multiply a large infeasibility by more
_ROUNDING = 1e-12


class NewtonHalf:
    requests = (NewtonStart, NewtonTrial, NewtonStep)

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._deadline = agents, deadline
        self._batches: list[tuple[list[int], Newton]] = []

    def answer(self, requests: Sequence[Any]) -> list[Any]:
        if isinstance(requests[0], NewtonStart):
            self._batches = [
                (members, Newton([self._agents[k] for k in members], [requests[k] for k in members]))
                for members in stackable(self._agents)
            ]
        replies: dict[int, Any] = {}
        for members, batch in self._batches:
            self._deadline.check()
            replies.update(zip(members, batch.answer([requests[k] for k in members]), strict=True))
        return [replies[k] for k in range(len(requests))]


class Newton:
    """The barrier problems of a Stack."""

    def __init__(self, agents: Sequence[Agent], requests: Sequence[NewtonStart]) -> None:
        stack = self._stack = Stack(agents, requests[0].cost_scale)
        n, slacks, barrier = stack.unknown_count, stack.slack_count, requests[0].barrier
        limits = self._limits = Barrier(stack.lower, stack.upper)
        self._systems = KktSystems(*stack.kkt_pattern, n, stack.row_count, len(agents))
        self._equalities = np.zeros((len(agents), stack.row_count - slacks))

        values = limits.inside(stack.start, barrier)
        values[:, n:] = np.nan_to_num(stack.outputs(values)[:, :slacks])
        self._values = limits.inside(values, barrier)
        limits.centre(self._values, barrier)
        self._multipliers = np.hstack([limits.force()[:, n:], self._equalities])
        self._length = np.ones(len(agents))

    def answer(self, requests: Sequence[NewtonStart | NewtonTrial | NewtonStep]) -> list[Any]:
        first, price = requests[0], np.array([request.price for request in requests]) / self._stack.cost_scale
        if isinstance(first, NewtonStart):
            return self._linearise(price)
        step, dual_step = self._direction(price, first.barrier)
        if isinstance(first, NewtonStep) and first.lengths:
            primal, dual = (np.full(len(price), length) for length in first.lengths)
        else:
            primal, dual = self._limits.longest_steps(self._values, step, first.barrier)
            primal = self._search(step, primal, price, first.barrier)
        if isinstance(first, NewtonTrial):
            return list(map(Lengths, primal, dual))
        self._values = self._limits.advance(self._values, step, first.barrier, primal, dual)
        self._multipliers, self._length = self._multipliers + primal[:, None] * dual_step, primal
        return self._linearise(price)

    def _linearise(self, price: Matrix) -> list[Sensitivity]:
        stack, systems, limits, values = self._stack, self._systems, self._limits, self._values
        self._outputs, entries, finite = stack.linearise(values, self._multipliers, price)
        self._stiffness = limits.stiffness(values)
        of_unknowns, of_slacks = np.hsplit(self._stiffness, [stack.unknown_count])
        usable = finite & systems.factor(entries, np.hstack([of_unknowns, -1 / of_slacks, self._equalities]))
        stack.hand_back(values, self._multipliers, force := limits.force(), usable)

        residual, gradient = stack.residual(self._outputs, values), stack.gradient(self._multipliers, price)
        drift = stack.use_change(systems.solve_precisely(self._right_side(-gradient, residual)))
        centring = stack.use_change(systems.solve(self._right_side(limits.repulsion(values), 0 * residual)))
        slope = np.empty((*price.shape, price.shape[1]))
        for use in range(price.shape[1]):
            slope[:, use] = stack.use_change(systems.solve(stack.price_push(use)))

        status = [Status.SOLVED if is_usable else Status.FAILED for is_usable in usable]
        error = np.abs(np.hstack([residual, gradient + force])).max(axis=1, initial=0.0)
        uses, products = self._outputs[:, stack.row_count : -1], limits.products(values)
        gaps, pairs = products.sum(axis=1), [products.shape[1]] * len(price)
        return list(map(Sensitivity, status, uses, drift, centring, slope, error, gaps, pairs, self._length))

    def _right_side(self, push: Matrix, residual: Matrix) -> Matrix:
        """With the slacks eliminated."""
        n = self._stack.unknown_count
        right = np.hstack([push[:, :n], -residual])
        right[:, n : push.shape[1]] += push[:, n:] / self._stiffness[:, n:]
        return right

    def _direction(self, price: Matrix, barrier: float) -> tuple[Matrix, Matrix]:
        """The Newton step of the values, and that of the rows' multipliers."""
        stack, n = self._stack, self._stack.unknown_count
        push = barrier * self._limits.repulsion(self._values) - stack.gradient(self._multipliers, price)
        residual = stack.residual(self._outputs, self._values)
        solution = self._systems.solve_precisely(self._right_side(push, residual))
        slack_step = (solution[:, n : push.shape[1]] + push[:, n:]) / self._stiffness[:, n:]
        return np.hstack([solution[:, :n], slack_step]), solution[:, n:]

    def _search(self, step: Matrix, length: Vector, price: Matrix, barrier: float) -> Vector:
        """Backtrack until a step lowers the infeasibility or the barrier cost at the new prices."""
        stack, limits = self._stack, self._limits

        def measures(outputs: Matrix, values: Matrix) -> tuple[Vector, Vector]:
            cost = outputs[:, -1] + (outputs[:, stack.row_count : -1] * price).sum(axis=1)
            logarithms = np.log(limits.gaps(values)).sum(axis=1)
            return np.abs(stack.residual(outputs, values)).sum(axis=1), cost - barrier * logarithms

        violation, cost = measures(self._outputs, self._values)
        noise, size = _ROUNDING * (1 + np.abs(cost)), np.abs(step).max(axis=1, initial=0.0)
        gradient = stack.gradient(0 * self._multipliers, price) - barrier * limits.repulsion(self._values)
        descent = np.minimum((gradient * step).sum(axis=1), 0)
        for _ in range(_MOST_BACKTRACKS):
            values = self._values + length[:, None] * step
            new_violation, new_cost = measures(stack.outputs(values), values)
            cheaper = new_cost <= cost + _DECREASE * length * descent + noise
            closer = (new_violation <= (1 - _DECREASE * length) * violation) & (violation > _ROUNDING)
            tame = new_violation <= _WILD * np.maximum(violation, 1.0)
            accepted = ((cheaper & tame) | closer | (length * size < _LOCAL)) & np.isfinite(new_cost)
            if accepted.all():
                break
            length = np.where(accepted, length, length / 2)
        return length
