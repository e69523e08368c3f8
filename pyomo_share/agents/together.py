"""Local solves for all agents of a host at once."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import is_

import numpy as np

from pyomo_share.agents.agent import Agent
from pyomo_share.backends.problem import Point
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.solvers.batch import Batch
from pyomo_share.solvers.block import Layout
from pyomo_share.solvers.embedded import Embedded
from pyomo_share.solvers.local import Goal
from pyomo_share.solvers.warm import WarmSolver
from pyomo_share.tolerances import OUTGROWN

_BATCH_SIZE = 3000  # unknowns and rows: enough to hide Python's overhead, few enough for the cache


class Together:
    """Tries a few Newton steps on the agents in batches, and leaves to its own solver each that needs more.

    An agent on which the steps keep failing sits out ever more of them. No answer depends on the others.
    """

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._deadline = agents, deadline
        self._groups = _groups(agents)
        self._solvers: dict[int, WarmSolver] = {}
        self._calls, self._failures = Counter[int](), Counter[int]()  # by agent; failures in a row

    def adopt_all(self, goals: Sequence[Goal | None], inexact: bool = False) -> list[Status]:
        """Make the minimiser of each goal the plan of its agent, as `Agent.adopt` does. None asks nothing.

        With `inexact`, a solve whose goal has changed much stops a few digits early.
        """
        points, statuses = self._minimisers(goals, True, inexact), []
        for k, (agent, goal) in enumerate(zip(self._agents, goals, strict=True)):
            if k in points:
                agent.accept(points[k], agent.scales)
            if k in points or goal is None or _is_unconcerned(agent, goal):
                statuses.append(Status.SOLVED)
            else:
                statuses.append(agent.adopt(goal, self._deadline))
        return statuses

    def minimise_all(self, goals: Sequence[Goal]) -> list[tuple[Status, Point]]:
        """Solve for each goal, and leave the plans as they are."""
        points = self._minimisers(goals, False, False)
        return [
            (Status.SOLVED, points[k])
            if k in points
            else a.minimise(a.problem, goal, False, self._deadline)[:2]
            for k, (a, goal) in enumerate(zip(self._agents, goals, strict=True))
        ]

    def _minimisers(self, goals: Sequence[Goal | None], is_near: bool, inexact: bool) -> dict[int, Point]:
        """Those that the batches find, by agent."""
        found: dict[int, Point] = {}
        goals = [goal if goal and self._is_due(k) else None for k, goal in enumerate(goals)]
        for group in self._groups:
            if not any(goals[k] for k in group):
                continue
            agents = [self._agents[k] for k in group]
            starts, warm = [a.point for a in agents], np.array([is_near and a.warm for a in agents])
            points = self._solver(group[0], agents).solve([goals[k] for k in group], starts, warm, inexact)
            for k, point in zip(group, points, strict=True):
                if point and _may_have_strayed(self._agents[k], goals[k], point):
                    continue
                if point:
                    found[k], self._failures[k] = point, 0
                elif goals[k]:
                    self._failures[k] += 1
        return found

    def _is_due(self, k: int) -> bool:
        self._calls[k] += 1
        return self._calls[k] % max(self._failures[k] - 1, 1) ** 2 == 0

    def _solver(self, key: int, agents: Sequence[Agent]) -> WarmSolver:
        problems, scales = [agent.problem for agent in agents], [agent.scales for agent in agents]
        kept = self._solvers.get(key)
        if not kept or not all(map(is_, [*problems, *scales], [*kept.batch.problems, *kept.batch.scales])):
            own = agents[0].solver
            assert isinstance(own, Embedded)
            self._solvers[key] = WarmSolver(Batch(problems, scales), own.accuracy, OUTGROWN, self._deadline)
        return self._solvers[key]


def _groups(agents: Sequence[Agent]) -> list[list[int]]:
    """The agents of each batch. An integrator is too dear to spend on steps that may come to nothing."""
    alike = defaultdict(list)
    for k, agent in enumerate(agents):
        nlp = agent.nlp
        if isinstance(agent.solver, Embedded) and nlp.size and nlp.use_count and not nlp.integrates:
            alike[nlp].append(k)
    groups: list[list[int]] = []
    room = 0
    for nlp, members in alike.items():
        size = Layout.of(nlp).size
        for k in members:
            if size > room:
                groups.append([])
                room = _BATCH_SIZE
            groups[-1].append(k)
            room -= size
    return groups


def _may_have_strayed(agent: Agent, goal: Goal | None, point: Point) -> bool:
    """A first solve that ends worse than it began may have left the basin that IPOPT would keep to."""
    problem, nlp = agent.problem, agent.nlp
    if agent.warm or goal is None or not (nlp.row_count and len(nlp.hessian_pattern.row)):
        return False
    return goal.value(problem, point.x) > goal.value(problem, agent.point.x)


def _is_unconcerned(agent: Agent, goal: Goal) -> bool:
    """It is solved, and no price can move it."""
    return agent.warm and not agent.nlp.use_count and not goal.stiffness
