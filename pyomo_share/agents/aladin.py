"""The sub-systems' half of ALADIN."""

from collections.abc import Sequence

from pyomo_share.agents.agent import Agent
from pyomo_share.agents.quadratic_model import Expansion, expand
from pyomo_share.agents.together import Together
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Offer, Quote, Status
from pyomo_share.messages.aladin import LocalModel, Propose
from pyomo_share.solvers.local import Goal
from pyomo_share.tolerances import NEGLIGIBLE

_MOST_CONCAVITY = 10.0  # of the cost's scale: more comes from multipliers that are not unique


class AladinHalf:
    requests = (Propose,)

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._together, self._deadline = agents, Together(agents, deadline), deadline
        self._accepted: dict[Agent, Expansion] = {}
        self._latest: dict[Agent, Expansion] = {}
        self._concavity: dict[Agent, float] = {}

    def answer(self, requests: Sequence[Propose]) -> list[LocalModel | Offer]:
        statuses = self._together.adopt_all(list(map(self._goal, self._agents, requests)))
        return list(map(self._describe, self._deadline.checked(self._agents), requests, statuses))

    def _goal(self, agent: Agent, request: Propose) -> Goal:
        """Move the agent to the point that it is to stay near."""
        least = NEGLIGIBLE * request.cost_scale
        if not agent.nlp.has_cost and agent.scales.cost < least:  # else a price that is only noise sets it
            agent.scales = agent.surveyed_scales = agent.scales._replace(cost=least)
        if request.accept:
            self._accepted[agent] = self._latest[agent]
        if request.step is not None:
            agent.point = self._accepted[agent].moved(request.step, agent.problem)
        # Under a weight below its own negative curvature, a sub-system would leave even the optimum.
        stiffness = request.stiffness + 2 * self._concavity.get(agent, 0.0)
        return Goal(Quote.plain(request.price), True, stiffness, agent.point.x)

    def _describe(self, agent: Agent, request: Propose, status: Status) -> LocalModel | Offer:
        if status is not Status.SOLVED:
            return Offer(status, agent.problem.use(agent.point.x))
        self._latest[agent], model = expand(
            agent.problem, agent.point, request.price, agent.scales, self._latest.get(agent)
        )
        self._concavity[agent] = min(
            self._latest[agent].concavity / (model.cost_scale or 1.0), _MOST_CONCAVITY
        )
        return model
