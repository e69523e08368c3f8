"""The agents that live in one process."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.agents.agent import Agent
from pyomo_share.agents.aladin import AladinHalf
from pyomo_share.agents.attempts import as_written
from pyomo_share.agents.columns import ColumnHalf
from pyomo_share.agents.newton import NewtonHalf
from pyomo_share.agents.quotes import QuoteHalf
from pyomo_share.arrays import Vector
from pyomo_share.backends.problem import Backend
from pyomo_share.backends.shooting import Shooting
from pyomo_share.backends.simultaneous import Simultaneous
from pyomo_share.backends.unreduced import reduced_point
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.parts import Part
from pyomo_share.settings import Settings
from pyomo_share.solvers.embedded import Embedded
from pyomo_share.solvers.linear import is_linear
from pyomo_share.solvers.local import LocalSolver, Member, SharedRows, WholeResult
from pyomo_share.solvers.whole_linear import solve_whole_linear

# The sub-systems' half of each method. One is made for all agents of a host, and answers its `requests` for
# them together. An Agent answers the other messages itself.
_HALVES: list[Any] = [QuoteHalf, AladinHalf, NewtonHalf, ColumnHalf]
_HALF_FOR = {kind: half for half in _HALVES for kind in half.requests}


class AgentSettings(NamedTuple):
    """The settings that say how parts become agents. It travels to the workers with them."""

    tol: float
    backend: str
    integrator: str
    integrator_steps: int | None
    multiple_shooting: bool
    block_solver: Any
    keepfiles: bool

    @staticmethod
    def of(settings: Settings) -> "AgentSettings":
        return AgentSettings(*(getattr(settings, name) for name in AgentSettings._fields))


class Host:
    """A Team in this process. It draws on `store` for compiled structures, and adds to it."""

    is_local = True  # so a method may ask for what it would not have sent to another process

    def __init__(
        self, parts: Sequence[Part], settings: AgentSettings, deadline: Deadline, store: dict[Any, Any]
    ) -> None:
        self._deadline = deadline
        backend: Backend = Simultaneous(store, presolve=settings.block_solver is None)
        if settings.backend == "shooting":
            backend = Shooting(
                store,
                settings.tol,
                settings.integrator,
                settings.integrator_steps,
                settings.multiple_shooting,
            )
        self._solver: LocalSolver
        if settings.block_solver is None:
            self._solver = Embedded(accuracy=min(max(settings.tol / 1e4, 1e-13), 1e-9))
        else:
            from pyomo_share.solvers.external import External  # imports Pyomo, which workers can do without

            self._solver = External(settings.block_solver, settings.keepfiles)
        with np.errstate(all="ignore"):
            self.agents = [Agent(part, backend, self._solver) for part in deadline.checked(parts)]
        self._halves: dict[type, Any] = {}

    def ask(self, requests: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):  # results are tested for NaN, and reported by name
            if half := _HALF_FOR.get(type(requests[0])):
                if half not in self._halves:
                    self._halves[half] = half(self.agents, self._deadline)
                return self._halves[half].answer(requests)
            return [agent.answer(r, self._deadline) for agent, r in zip(self.agents, requests, strict=True)]

    def solve_whole(self, shared: SharedRows, max_iter: int, prefer_highs: bool = False) -> WholeResult:
        """Solve all agents' problems as one, from their plans. Only a host that holds them all can."""
        members = [_member(agent) for agent in self.agents]
        takes_highs = prefer_highs and all(is_linear(member.problem) for member in members)
        result = solve_whole_linear(members, shared, self._deadline) if takes_highs else None
        result = result or self._solver.solve_whole(members, shared, max_iter, self._deadline)
        for agent, member, point in zip(self.agents, members, result.points, strict=False):
            agent.point = reduced_point(agent.problem, member.problem, point)
        return result

    def uses(self) -> list[Vector]:
        return [agent.problem.use(agent.point.x) for agent in self.agents]


def _member(agent: Agent) -> Member:
    if not agent.scales.as_modelled:
        return Member(agent.problem, agent.scales, agent.point)
    return as_written(agent.problem)
