"""The agents that live in one process."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.backends.agent import Agent
from pyomo_share.backends.local import Embedded
from pyomo_share.backends.nlp import Nlp
from pyomo_share.backends.simultaneous import compile_simultaneous
from pyomo_share.backends.whole import SharedRows, WholeResult, solve_whole
from pyomo_share.decompose.parts import Part
from pyomo_share.watch import Watch


class Recipe(NamedTuple):
    """How parts become agents. It travels to the workers with them."""

    accuracy: float


Compiled = dict[Any, Nlp]


class Host:
    """A Team in this process. `compiled` is a store of Nlps, which it draws on and adds to."""

    def __init__(self, parts: Sequence[Part], recipe: Recipe, watch: Watch, compiled: Compiled) -> None:
        self.watch, self._recipe = watch, recipe
        self._agents = []
        for part in parts:
            if (key := part.structure.key) not in compiled:
                compiled[key] = compile_simultaneous(part.structure)
            self._agents.append(Agent(part, compiled[key], Embedded(recipe.accuracy)))

    def ask(self, requests: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):  # results are tested for NaN, and reported by name
            return [agent.answer(r, self.watch) for agent, r in zip(self._agents, requests, strict=True)]

    def solve_whole(self, shared: SharedRows, cost_unit: float, max_iter: int) -> WholeResult:
        """Solve all agents' problems as one. Only a host that holds them all can."""
        return solve_whole(self._agents, shared, cost_unit, self._recipe.accuracy, max_iter, self.watch)
