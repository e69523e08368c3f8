"""Local solves for all agents of a host at once."""

from collections import defaultdict
from collections.abc import Sequence
from operator import is_

import numpy as np

from pyomo_share.agents.agent import Agent
from pyomo_share.arrays import largest
from pyomo_share.backends.problem import Point
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.solvers.batch import Batch, Layout
from pyomo_share.solvers.embedded import Embedded
from pyomo_share.solvers.local import Goal
from pyomo_share.solvers.warm import WarmSolver

_BATCH_SIZE = 3000  # unknowns and rows: enough to hide Python's overhead, few enough for the cache
_OUTGROWN = 1e3  # times its scale


class Together:
    """Tries a few Newton steps on the agents in batches, and leaves to its own solver each that needs more.

    It keeps the batches from one call to the next, but no state on which an answer depends.
    """

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._deadline = agents, deadline
        self._groups = _groups(agents)
        self._solvers: dict[int, WarmSolver] = {}

    def adopt_all(self, goals: Sequence[Goal], inexact: bool = False) -> list[Status]:
        """Make the minimiser of each goal the plan of its agent, as `Agent.adopt` does.

        With `inexact`, a solve whose goal has changed much stops a few digits early.
        """
        solved = set()
        for group in self._groups:
            agents = [self._agents[k] for k in group]
            starts, warm = [agent.point for agent in agents], np.array([agent.warm for agent in agents])
            points = self._solver(group[0], agents).solve([goals[k] for k in group], starts, warm, inexact)
            solved |= {k for k, point in zip(group, points, strict=True) if _accept(self._agents[k], point)}
        return [
            Status.SOLVED
            if k in solved or _is_unconcerned(agent, goal)
            else agent.adopt(goal, self._deadline)
            for k, (agent, goal) in enumerate(zip(self._agents, goals, strict=True))
        ]

    def _solver(self, key: int, agents: Sequence[Agent]) -> WarmSolver:
        problems, scales = [agent.problem for agent in agents], [agent.scales for agent in agents]
        kept = self._solvers.get(key)
        if not kept or not all(map(is_, [*problems, *scales], [*kept.batch.problems, *kept.batch.scales])):
            own = agents[0].solver
            assert isinstance(own, Embedded)
            self._solvers[key] = WarmSolver(Batch(problems, scales), own.accuracy, self._deadline)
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


def _accept(agent: Agent, point: Point | None) -> bool:
    if point is None or largest(point.x / agent.scales.variable) >= _OUTGROWN:
        return False
    if (
        agent.scales is not agent.surveyed_scales
        and largest(point.x / agent.surveyed_scales.variable) < _OUTGROWN
    ):
        agent.scales = agent.surveyed_scales
    agent.point, agent.warm = point, True
    return True


def _is_unconcerned(agent: Agent, goal: Goal) -> bool:
    """It is solved, and no price can move it."""
    return agent.warm and not agent.nlp.use_count and not goal.stiffness
