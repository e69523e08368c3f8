"""The sub-systems' half of subgradient, of ADMM, and of `anytime`."""

from collections.abc import Sequence
from typing import Any

from pyomo_share.agents.agent import Agent
from pyomo_share.agents.budget import plan_within
from pyomo_share.agents.together import Together
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Offer, Probe, Quote, Status
from pyomo_share.messages.budget import Budget
from pyomo_share.solvers.local import Goal


class QuoteHalf:
    requests = (Quote, Probe, Budget)

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._together = agents, Together(agents, deadline)

    def answer(self, requests: Sequence[Any]) -> list[Offer]:
        if isinstance(requests[0], Probe):
            found = self._together.minimise_all([Goal(*probe) for probe in requests])
        else:
            statuses = self._adopt(requests)
            found = [(status, agent.point) for status, agent in zip(statuses, self._agents, strict=True)]
        return [
            Offer(status, agent.problem.use(point.x))
            for agent, (status, point) in zip(self._agents, found, strict=True)
        ]

    def _adopt(self, requests: Sequence[Any]) -> list[Status]:
        if isinstance(requests[0], Budget):
            return plan_within(self._agents, self._together, requests)
        # Without a penalty, only an exact answer tells which way a price should move.
        inexact = any(quote.penalty.any() for quote in requests)
        return self._together.adopt_all(list(map(Goal, requests)), inexact)
