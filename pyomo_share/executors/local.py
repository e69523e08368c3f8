"""Agents in this process, which the coordinator need not wait for beyond the time limit."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pyomo_share.agents.host import AgentSettings, Host
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.parts import Part
from pyomo_share.executors.waiting import Waiter


class LocalTeam(Host):
    """Nothing can stop CasADi while it differentiates, or IPOPT while it factors.

    So under a time limit the agents work in a thread, which is left to end its step alone if need be.
    """

    def __init__(
        self, parts: Sequence[Part], settings: AgentSettings, deadline: Deadline, store: dict[Any, Any]
    ) -> None:
        self._waiter, self._store = Waiter(deadline), store
        self._thread = ThreadPoolExecutor(1, "pyomo_share") if math.isfinite(deadline.at) else None
        self._own_store = dict(store)  # which a thread that is left behind may go on filling
        self._do(super().__init__, parts, settings, deadline, self._own_store)
        if settings.block_solver is not None:
            self._thread = None  # Pyomo's solvers are told the limit, and are not made for threads

    def ask(self, requests: Sequence[Any]) -> list[Any]:
        return self._do(super().ask, requests)

    def solve_whole(self, *arguments: Any, **keywords: Any) -> Any:
        return self._do(super().solve_whole, *arguments, **keywords)

    def _do(self, work: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        self._waiter.require_in_step()
        try:
            if self._thread is None:
                return work(*arguments, **keywords)
            return self._waiter.results([self._thread.submit(work, *arguments, **keywords)])[0]
        finally:
            if self._waiter.has_left:
                self._store.clear()  # the thread is still at work on those structures
            else:
                self._store.update(self._own_store)
