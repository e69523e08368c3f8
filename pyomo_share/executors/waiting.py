"""Waits for work that goes on elsewhere, but not long after the solve should have ended."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

from pyomo_share.deadline import Deadline

POLL_SECONDS = 0.05
_GRACE_SECONDS = 1.0  # for the work to notice the deadline itself, which keeps its plans within reach


class Waiter:
    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self.has_left = False  # whether some work was left unfinished

    def results(
        self, pending: Sequence[Future[Any]], interrupt: Callable[[], None] | None = None
    ) -> list[Any]:
        """The results, or the deadline's Stop. `interrupt` passes a Ctrl-C on."""
        self.has_left, in_time_at = True, time.monotonic()
        while wait(pending, POLL_SECONDS).not_done:
            if not self._deadline.expired:
                in_time_at = time.monotonic()
            elif time.monotonic() > in_time_at + _GRACE_SECONDS:
                self._deadline.check()
            elif interrupt and self._deadline.interrupted:
                interrupt()
        self.has_left = False
        return [future.result() for future in pending]

    def require_in_step(self) -> None:
        """Those who are still busy with one request cannot be given the next."""
        if self.has_left:
            raise self._deadline.stop
