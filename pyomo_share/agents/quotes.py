"""The sub-systems' half of subgradient and ADMM."""

from collections.abc import Sequence

from pyomo_share.agents.agent import Agent
from pyomo_share.agents.together import Together
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Offer, Quote
from pyomo_share.solvers.local import Goal


class QuoteHalf:
    requests = (Quote,)

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._together = agents, Together(agents, deadline)

    def answer(self, requests: Sequence[Quote]) -> list[Offer]:
        statuses = self._together.adopt_all(list(map(Goal, requests)), inexact=True)
        return list(map(Offer, statuses, (agent.problem.use(agent.point.x) for agent in self._agents)))
