"""Planning within a Budget, by the method of multipliers.

Each pass is an ordinary Quote, so it works with any solver and any backend.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_share.agents.agent import Agent
from pyomo_share.agents.together import Together
from pyomo_share.arrays import Vector, largest
from pyomo_share.messages import Quote, Status
from pyomo_share.messages.budget import Budget
from pyomo_share.solvers.local import Goal

_MOST_PASSES = 8
_SLACK_SHARE = 1e-7  # of the penalty: what keeps a use that is within its budget from running away
_SETTLED = 1e-9  # of a use's scale


def plan_within(agents: Sequence[Agent], together: Together, budgets: Sequence[Budget]) -> list[Status]:
    searches, statuses = list(map(_Search, agents, budgets)), [Status.SOLVED] * len(agents)
    goals: list[Goal | None] = [search.goal() for search in searches]
    for _ in range(_MOST_PASSES):
        for k, status in enumerate(together.adopt_all(goals)):
            if goal := goals[k]:
                statuses[k] = status
                goes_on = status is Status.SOLVED and not searches[k].has_settled(goal.quote)
                goals[k] = searches[k].goal() if goes_on else None
        if not any(goals):
            break
    return statuses


class _Search:
    """One sub-system's multipliers for the limits of its budget."""

    def __init__(self, agent: Agent, budget: Budget) -> None:
        self._agent, self._budget, self._price = agent, budget, budget.price
        self._use = agent.problem.use(agent.point.x)
        self._side = np.where(self._price != 0, np.sign(self._price), self._exceeded())

    def goal(self) -> Goal:
        """Hold each use to the limit that binds, and leave the others almost free."""
        lower, upper, _, penalty = self._budget
        is_held = (self._side != 0) | (lower == upper)
        target = np.where(is_held, np.where(self._side > 0, upper, lower), self._use.clip(lower, upper))
        return Goal(Quote(self._price * is_held, penalty * np.where(is_held, 1, _SLACK_SHARE), target))

    def has_settled(self, answered: Quote) -> bool:
        """Take the answer to the last goal."""
        agent, before, side = self._agent, self._use, self._side
        self._use = agent.problem.use(agent.point.x)
        marginal = answered.price + answered.penalty * (self._use - answered.target)
        still_binds = (marginal * side > 0) | (self._budget.lower == self._budget.upper)
        self._price = marginal * still_binds
        self._side = np.where(still_binds, side, self._exceeded())
        missed = (self._use - answered.target) * still_binds
        size = np.maximum(agent.scales.use, np.finfo(float).tiny)
        can_improve = min(largest(missed / size), largest((self._use - before) / size)) > _SETTLED
        return np.array_equal(side, self._side) and not can_improve

    def _exceeded(self) -> Vector:
        return 1.0 * (self._use > self._budget.upper) - (self._use < self._budget.lower)
