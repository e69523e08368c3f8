"""The agents that live in one process."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.arrays import Vector
from pyomo_share.backends.agent import Agent
from pyomo_share.backends.embedded import Embedded
from pyomo_share.backends.local import LocalSolver, SharedRows, WholeResult
from pyomo_share.backends.newton import Newton
from pyomo_share.backends.problem import Backend
from pyomo_share.backends.shooting import Shooting
from pyomo_share.backends.simultaneous import Simultaneous
from pyomo_share.backends.stack import stackable
from pyomo_share.decompose.parts import Part
from pyomo_share.messages import NewtonStart, NewtonStep, NewtonTrial
from pyomo_share.settings import Settings
from pyomo_share.watch import Watch


class Recipe(NamedTuple):
    """The settings that say how parts become agents. It travels to the workers with them."""

    tol: float
    backend: str
    integrator: str
    integrator_steps: int | None
    multiple_shooting: bool
    block_solver: Any
    keepfiles: bool

    @staticmethod
    def of(settings: Settings) -> "Recipe":
        return Recipe(*(getattr(settings, name) for name in Recipe._fields))


class Host:
    """A Team in this process. It draws on `store` for compiled structures, and adds to it."""

    def __init__(self, parts: Sequence[Part], recipe: Recipe, watch: Watch, store: dict[Any, Any]) -> None:
        self._watch = watch
        backend: Backend = Simultaneous(store, presolve=recipe.block_solver is None)
        if recipe.backend == "shooting":
            backend = Shooting(
                store, recipe.tol, recipe.integrator, recipe.integrator_steps, recipe.multiple_shooting
            )
        self._solver: LocalSolver
        if recipe.block_solver is None:
            self._solver = Embedded(accuracy=min(max(recipe.tol / 1e4, 1e-13), 1e-9))
        else:
            from pyomo_share.backends.external import External  # imports Pyomo, which workers can do without

            self._solver = External(recipe.block_solver, recipe.keepfiles)
        with np.errstate(all="ignore"):
            self._agents = [Agent(part, backend, self._solver) for part in parts]
        self._batches: list[tuple[list[int], Newton]] = []

    def ask(self, requests: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):  # results are tested for NaN, and reported by name
            if isinstance(requests[0], NewtonStart | NewtonTrial | NewtonStep):
                return self._newton_round(requests)
            return [agent.answer(r, self._watch) for agent, r in zip(self._agents, requests, strict=True)]

    def solve_whole(self, shared: SharedRows, max_iter: int) -> WholeResult:
        """Solve all agents' problems as one, from their plans. Only a host that holds them all can."""
        result = self._solver.solve_whole(self._agents, shared, max_iter, self._watch)
        for agent, point in zip(self._agents, result.points, strict=False):
            agent.point = point
        return result

    def uses(self) -> list[Vector]:
        return [agent.problem.use(agent.point.x) for agent in self._agents]

    def _newton_round(self, requests: Sequence[Any]) -> list[Any]:
        if isinstance(requests[0], NewtonStart):
            self._batches = [
                (members, Newton([self._agents[k] for k in members], [requests[k] for k in members]))
                for members in stackable(self._agents)
            ]
        replies: dict[int, Any] = {}
        for members, batch in self._batches:
            self._watch.check()
            replies.update(zip(members, batch.answer([requests[k] for k in members]), strict=True))
        return [replies[k] for k in range(len(requests))]
