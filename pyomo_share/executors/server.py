"""The far end of a link: it holds a Host and answers pickled calls."""

import math
import os
import pickle
import signal
import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_share.agents.host import AgentSettings, Host
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.parts import Part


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
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a solver prints must not get into the replies
    while True:
        try:
            pickle.dump(server.handle(*pickle.load(sys.stdin.buffer)), replies)
            replies.flush()
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            os._exit(0)
