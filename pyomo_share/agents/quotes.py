"""The sub-systems' half of subgradient and ADMM."""

from collections.abc import Sequence

import numpy as np

from pyomo_share.agents.agent import Agent
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Offer, Quote, Status
from pyomo_share.solvers.local import Goal


class QuoteHalf:
    requests = (Quote,)

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._deadline = agents, deadline

    def answer(self, requests: Sequence[Quote]) -> list[Offer]:
        return list(map(self._offer, self._agents, requests))

    def _offer(self, agent: Agent, quote: Quote) -> Offer:
        if agent.warm and not agent.nlp.use_count:  # no price concerns it
            return Offer(Status.SOLVED, np.empty(0))
        return Offer(agent.adopt(Goal(quote), self._deadline), agent.problem.use(agent.point.x))
