"""The sub-systems' half of column generation."""

import hashlib
import math
from collections.abc import Sequence
from functools import singledispatchmethod
from typing import Any

import numpy as np

from pyomo_share.agents.agent import Agent
from pyomo_share.arrays import Matrix, Vector, largest
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.messages.columns import (
    FRACTIONAL,
    Adopt,
    Blend,
    Column,
    Gauge,
    Price,
    Proposal,
    Recall,
    Submit,
)
from pyomo_share.solvers.mixed.milp import endless_direction
from pyomo_share.solvers.mixed.program import BlockSolver, Effort, Program, Solution, Task
from pyomo_share.solvers.mixed.solver import MixedSolver

_NODES = 10_000  # for one answer; the bound of a search that is cut short still holds
_FIRST_NODES = 1_000_000  # to find any plan at all
_DIGITS = 9  # to which scaled plans must agree to count as one
_FIRST_REACH, _MORE_REACH = 1e3, 10.0  # times its scale: how far a variable with no bound is followed
_DIVERGED = 1e4  # times that reach
_PERHAPS_ENDLESS = Status.UNBOUNDED, Status.FAILED


class ColumnHalf:
    requests = (Gauge, Price, Blend, Recall, Submit, Adopt)

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._bidders, self._deadline = [_Bidder(agent) for agent in agents], deadline

    def answer(self, requests: Sequence[Any]) -> list[Any]:
        if not isinstance(requests[0], Price):
            return [bidder.answer(request) for bidder, request in zip(self._bidders, requests, strict=True)]
        proposals: dict[int, Proposal] = {}
        round_ = Deadline(requests[0].seconds)
        # If the time does not reach for all, those who have answered least often go first.
        for k in sorted(range(len(requests)), key=lambda k: self._bidders[k].answers):
            self._deadline.check()
            # Many need less than their share of the time, so a hard one may take twice its own.
            seconds = round_.seconds_left * 2 / (len(requests) - len(proposals) + 1)
            proposals[k] = self._bidders[k].propose(requests[k], seconds, self._deadline)
        self._deadline.check()
        return [proposals[k] for k in range(len(requests))]


class _Bidder:
    """One sub-system's solver, and the plans behind its columns."""

    def __init__(self, agent: Agent) -> None:
        self._agent, self._program = agent, Program([agent.problem])
        self._solver = MixedSolver(
            self._program, agent.solver if isinstance(agent.solver, BlockSolver) else None
        )
        self._points: list[Vector] = []
        self._columns: dict[tuple[bool, bytes], Column] = {}
        self._patterns: dict[bytes, int] = {}
        self._reach, self.answers = _FIRST_REACH, 0

    def propose(self, request: Price, seconds: float, deadline: Deadline) -> Proposal:
        program, weights = self._program, np.append(request.price, request.with_cost)
        known = self._best(weights, request.is_relaxed)
        is_late = seconds <= 0 and known is not None  # its relaxation still gives a bound
        is_relaxed = (request.is_relaxed or is_late) and bool(program.is_integer.any())
        effort = Effort(request.allowance, nodes=_NODES, seconds=seconds)
        task = Task(weights, program.lower, program.upper, is_relaxed, effort, known=known)
        self.answers += not is_relaxed
        found = self._solver.solve(task, deadline)
        rays: list[Column] = []
        if self._has_diverged(found) or (found.is_complete and found.status in _PERHAPS_ENDLESS):
            found, rays = self._follow(task, deadline)
        if not found.points and known is None and found.status is Status.FAILED:
            found = self._any_plan(task, deadline)
        # One that has a plan is never infeasible, and a round without its answer merely proves nothing.
        status = Status.SOLVED if known is not None else found.status
        return Proposal(status, found.bound, (*map(self._column, found.points), *rays))

    def _best(self, weights: Vector, is_relaxed: bool) -> Vector | None:
        """Among the plans so far. A search that starts from it can prune from the first node on."""
        values = {
            column.number: np.append(column.use, column.cost) @ weights
            for column in self._columns.values()
            if not column.is_ray and (is_relaxed or column.pattern != FRACTIONAL)
        }
        return self._points[min(values, key=values.__getitem__)] if values else None

    def _any_plan(self, task: Task, deadline: Deadline) -> Solution:
        found = self._solver.solve(
            task._replace(weights=0 * task.weights, effort=Effort(nodes=_FIRST_NODES)), deadline
        )
        return found._replace(bound=-math.inf)

    def _has_diverged(self, found: Solution) -> bool:
        """IPOPT stops where a cost such as -log(x) has become flat, and calls that a minimum."""
        program = self._program
        if program.is_linear or not found.points:
            return False
        is_open = np.isinf(program.lower) | np.isinf(program.upper)
        return largest((found.points[0] / program.size)[is_open]) > _DIVERGED * self._reach

    def _follow(self, task: Task, deadline: Deadline) -> tuple[Solution, list[Column]]:
        """Where there is no least value, propose a ray; failing that, the best plan within a wide box."""
        program, rays = self._program, []
        if (direction := endless_direction(program, task.weights, deadline)) is not None:
            rays, found = [self._ray(direction)], self._any_plan(task, deadline)
        else:
            reach, self._reach = self._reach * program.size, self._reach * _MORE_REACH
            lower = np.where(np.isinf(task.lower), np.floor(program.start - reach), task.lower)
            upper = np.where(np.isinf(task.upper), np.ceil(program.start + reach), task.upper)
            found = self._solver.solve(task._replace(lower=lower, upper=upper), deadline)
            if found.status is Status.INFEASIBLE:  # which may be the box's fault
                found = self._any_plan(task, deadline)
        return found._replace(bound=-math.inf), rays

    @singledispatchmethod
    def answer(self, request: Any) -> Any:
        raise TypeError(f"A sub-system cannot answer {request!r}")

    @answer.register
    def _gauge(self, _: Gauge) -> float:
        return self._program.small_cost()

    @answer.register
    def _blend(self, request: Blend) -> Column | None:
        return self._submit(Submit(request.weights @ self._recall(Recall(request.numbers))))

    @answer.register
    def _recall(self, request: Recall) -> Matrix:
        return np.array([self._points[number] for number in request.numbers])

    @answer.register
    def _submit(self, request: Submit) -> Column | None:
        return None if (x := self._solver.as_plan(request.x)) is None else self._column(x)

    @answer.register
    def _adopt(self, request: Adopt) -> None:
        self._agent.point = self._agent.problem.point_at(self._points[request.number])

    def _column(self, x: Vector) -> Column:
        if known := self._columns.get(key := self._key(x, is_ray=False)):
            return known
        pattern = FRACTIONAL
        if (plan := self._solver.as_plan(x)) is not None:
            x, decisions = plan, plan[self._program.is_integer].tobytes()
            pattern = self._patterns.setdefault(decisions, len(self._patterns))
        return self._keep(key, x, pattern, self._program.outputs(x))

    def _ray(self, direction: Vector) -> Column:
        key = self._key(direction, is_ray=True)
        pattern = FRACTIONAL if direction[self._program.is_integer].any() else 0
        return self._columns.get(key) or self._keep(key, direction, pattern, self._program.matrix @ direction)

    def _key(self, x: Vector, is_ray: bool) -> tuple[bool, bytes]:
        return is_ray, hashlib.blake2s(((x / self._program.size).round(_DIGITS) + 0.0).data).digest()

    def _keep(self, key: tuple[bool, bytes], x: Vector, pattern: int, outputs: Vector) -> Column:
        use, cost = outputs[self._program.local_count : -1].copy(), float(outputs[-1])
        self._columns[key] = Column(len(self._points), pattern, use, cost, is_ray=key[0])
        self._points.append(x)
        return self._columns[key]
