"""A Team whose sub-systems live elsewhere, and survive the loss of a worker."""

import math
import pickle
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from tempfile import TemporaryFile
from typing import Any, Protocol

from pyomo_share.agents.host import AgentSettings
from pyomo_share.deadline import Deadline, Outcome, Stop
from pyomo_share.decompose.parts import Part
from pyomo_share.errors import ShareError
from pyomo_share.executors.server import Build
from pyomo_share.executors.waiting import Waiter

_MOST_LOSSES = 3  # within one call; more means that the call itself kills the worker


class WorkerLost(Exception):
    """The worker behind a link is gone, and with it the state of its sub-systems."""


class Link(Protocol):
    """A line to one Server."""

    def call(self, call: bytes, seconds_left: float) -> bytes: ...

    def replace_worker(self) -> None: ...

    def interrupt(self) -> None:
        """Ask the call in progress to stop soon."""

    def close(self) -> None: ...


class RemoteTeam:
    """Deals the parts out to the links in turn, which spreads each structure evenly. Close it when done."""

    def __init__(self, links: Sequence[Link], deadline: Deadline) -> None:
        self._lines, self._deadline = [_Line(link) for link in links], deadline
        self._in_use, self._waiter = self._lines, Waiter(deadline)
        self._threads = ThreadPoolExecutor(len(links))  # they only wait

    def build(self, parts: Sequence[Part], settings: AgentSettings) -> None:
        self._in_use = self._lines[: len(parts)]
        try:
            calls = self._pack(
                [Build(parts[k :: len(self._in_use)], settings) for k in range(len(self._in_use))]
            )
        except Exception as error:
            raise ShareError(
                f"The sub-systems cannot be sent to other processes: {error}. Give block_solver by name and "
                "keep external functions in a library, or use workers=1."
            ) from error
        self._exchange(calls)

    def ask(self, requests: Sequence[Any]) -> list[Any]:
        count, replies = len(self._in_use), list(requests)
        for k, share in enumerate(self._exchange(self._pack([replies[k::count] for k in range(count)]))):
            replies[k::count] = share
        return replies

    def close(self) -> None:
        for line in self._lines:
            line.close()
        self._threads.shutdown(wait=False)

    @staticmethod
    def _pack(messages: list[Any]) -> list[bytes]:
        return [pickle.dumps(message, pickle.HIGHEST_PROTOCOL) for message in messages]

    def _exchange(self, calls: list[bytes]) -> list[Any]:
        self._waiter.require_in_step()
        pending = [
            self._threads.submit(line.call, call, self._deadline)
            for line, call in zip(self._in_use, calls, strict=True)
        ]
        return self._waiter.results(pending, self._interrupt)

    def _interrupt(self) -> None:
        for line in self._in_use:
            line.link.interrupt()


class _Line:
    """A link with a journal of its calls. Agents are deterministic, so a replay rebuilds them exactly."""

    def __init__(self, link: Link) -> None:
        self.link, self._closed = link, False
        self._journal = TemporaryFile()  # noqa: SIM115
        self._entries = 0

    def call(self, call: bytes, deadline: Deadline) -> Any:
        for losses in range(_MOST_LOSSES):
            try:
                if losses:
                    self.link.replace_worker()
                    for earlier in self._replay():
                        self.link.call(earlier, math.inf)
                result = pickle.loads(self.link.call(call, deadline.seconds_left))
            except WorkerLost:
                if self._closed:
                    break
                continue
            if isinstance(result, Exception):
                raise result
            self._journal.seek(0, 2)
            pickle.dump(call, self._journal)
            self._entries += 1
            return result
        raise Stop(
            Outcome.FAILED,
            f"A worker was lost {_MOST_LOSSES} times in a row. Check that the workers have enough memory and "
            "can import pyomo_share, or use workers=1.",
        )

    def close(self) -> None:
        self._closed = True
        self.link.close()
        self._journal.close()

    def _replay(self) -> Iterator[bytes]:
        self._journal.seek(0)
        return (pickle.load(self._journal) for _ in range(self._entries))
