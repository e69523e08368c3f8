"""The far end of a link: it holds a Host and answers pickled calls."""

import math
import os
import pickle
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, BinaryIO, NamedTuple

from pyomo_share.agents.host import AgentSettings, Host
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.parts import Part

READY = b"pyomo_share: the replies start here\n"


class Build(NamedTuple):
    """The first call. Every later one is a list of requests."""

    parts: Sequence[Part]
    settings: AgentSettings


class Server:
    def __init__(self) -> None:
        self.deadline = Deadline()
        self._host: Host | None = None

    def handle(self, call: bytes, seconds_left: float = math.inf) -> bytes:
        """The pickled replies, or the pickled exception."""
        self.deadline.at = time.monotonic() + seconds_left
        result: Any = None
        try:
            if isinstance(message := pickle.loads(call), Build):
                self._host = Host(*message, self.deadline, {})
            else:
                assert self._host is not None
                result = self._host.ask(message)
        except Exception as error:
            result = error
        return pickle.dumps(result, pickle.HIGHEST_PROTOCOL)


def serve_standard_streams() -> None:
    """A worker process. It ends when its input does, so it cannot outlive the coordinator."""
    server = Server()
    signal.signal(signal.SIGINT, lambda *_: setattr(server.deadline, "interrupted", True))
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Solvers must neither read the requests nor print into the replies.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    calls: SimpleQueue[tuple[bytes, float]] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, calls), daemon=True).start()
    with suppress(OSError):
        replies.write(READY)
        while True:
            replies.flush()
            pickle.dump(server.handle(*calls.get()), replies)
    _die()


def _listen(requests: BinaryIO, calls: SimpleQueue[Any]) -> None:
    """In a thread of its own, so that it sees the input end also in the middle of a call."""
    try:
        while True:
            calls.put(pickle.load(requests))
    finally:
        _die()


def _die() -> None:
    if os.name == "posix" and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)  # with the executable of a block_solver
    os._exit(0)
