"""`method="auto"`: the methods that suit a model's structure, one after another until one settles it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pyomo_share.coordinator.session import Observer, Round
from pyomo_share.deadline import Deadline, Outcome
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.decompose.parts import Part
from pyomo_share.errors import ShareError
from pyomo_share.executors.remote import RemoteTeam
from pyomo_share.results.ending import Ending
from pyomo_share.settings import Settings
from pyomo_share.solving.memory import Memory
from pyomo_share.solving.methods import METHODS
from pyomo_share.solving.run import Run

_FLEET = 20  # sub-systems for each structure: from here on, evaluating them together pays
_NARROW = 10  # entries of the sub-systems' sensitivities for each of their variables


def choose(decomposition: Decomposition, settings: Settings) -> tuple[list[str], str]:
    """The methods to try, in order, and the reason for the first."""
    parts = decomposition.parts
    if len(parts) == 1 or not decomposition.shared_rows:
        return ["monolithic"], "there is nothing to coordinate"
    if any(part.structure.is_integer.any() for part in parts):
        return ["column_generation", "monolithic"], "the model has integer variables"
    is_narrow = _is_narrow(parts)
    if settings.workers > 1 or settings.client is not None:
        split = ["interior_point", "admm"] if is_narrow else ["admm", "interior_point"]
        order, reason = [*split, "aladin", "monolithic"], "it can use the workers"
    elif is_narrow and _is_fleet(parts) and settings.block_solver is None:
        order, reason = ["interior_point", "monolithic", "admm", "aladin"], "many sub-systems are alike"
    else:
        order, reason = ["monolithic", "admm", "interior_point", "aladin"], "splitting would not save time"
    return [m for m in order if settings.block_solver is None or not METHODS[m].needs_derivatives], reason


def _is_narrow(parts: Sequence[Part]) -> bool:
    """Whether the sub-systems' own work outweighs that on their shared rows."""
    variables = sum(part.structure.variable_count for part in parts)
    return sum(len(part.shared_rows) ** 2 for part in parts) <= _NARROW * variables


def _is_fleet(parts: Sequence[Part]) -> bool:
    """Whether there are many of each structure, and more work in each than in a message to it."""
    many = len(parts) >= _FLEET * len({part.structure.key for part in parts})
    return many and sum(part.structure.variable_count for part in parts) >= _FLEET * len(parts)


class AutoRun:
    """Stands in for a Run. The attempts share the limits on time and rounds, and one history."""

    def __init__(
        self, decomposition: Decomposition, settings: Settings, memory: Memory, deadline: Deadline
    ) -> None:
        self._decomposition, self._settings = decomposition, settings
        self._memory, self._deadline = memory, deadline
        self._order, self._reason = choose(decomposition, settings)
        self._history: list[Round] = []
        self._first = self._run(self._order[0])

    def finish(self, remote: RemoteTeam | None, observers: list[Observer], with_duals: bool) -> Ending:
        endings: dict[str, Ending] = {}
        for method in self._order:
            earlier = len(self._history)
            try:
                run = self._run(method) if endings else self._first
                numbered: list[Observer] = [partial(_pass_on, observer, earlier) for observer in observers]
                ending = run.finish(remote if METHODS[method].splits else None, numbered, with_duals)
            except ShareError:
                if not endings:
                    raise
                continue  # the model is sound, so it is only this method that refuses it
            endings[method] = ending
            self._history += [record._replace(number=earlier + record.number) for record in ending.history]
            if not self._has_failed(ending) or len(self._history) == self._settings.max_rounds:
                break
        return self._sum_up(endings)

    def _run(self, method: str) -> Run:
        limit = self._settings.max_rounds
        # For the monolithic solve, max_rounds would count iterations.
        left = limit - len(self._history) if limit and METHODS[method].splits else None
        settings = replace(self._settings, method=method, max_rounds=left)
        return Run(self._decomposition, settings, self._memory, self._deadline)

    def _has_failed(self, ending: Ending) -> bool:
        """Whether another method might do better. A verdict on the model stands, as does the user's limit."""
        is_own_limit = len(self._history) < (self._settings.max_rounds or math.inf)
        return not ending.is_feasible and (
            ending.outcome in (Outcome.FAILED, Outcome.STALLED)
            or (ending.outcome is Outcome.ROUND_LIMIT and is_own_limit)
        )

    def _sum_up(self, endings: dict[str, Ending]) -> Ending:
        """The last ending; or if all have failed, that of the method which suited best."""
        (first, *later), last = endings, list(endings.values())[-1]
        ending = endings[first] if self._has_failed(last) else last
        ending.route = f"method='auto' chose {first}, since {self._reason}."
        for failed, method in zip(endings, later, strict=False):
            ending.route += f" That ended as {endings[failed].outcome.value}, so it went on with {method}."
        if later and ending is not last:
            ending.route += " That failed too."
        phases = dict.fromkeys(phase for each in endings.values() for phase in each.timings)
        ending.timings = {p: sum(each.timings.get(p, 0.0) for each in endings.values()) for p in phases}
        ending.history = self._history
        return ending


def _pass_on(observer: Observer, earlier: int, record: Round) -> None:
    observer(record._replace(number=earlier + record.number))
