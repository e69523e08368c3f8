"""What both ends of a connection have in common: WebSockets over TLS, served by a thread of their own."""

import asyncio
import logging
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any

from pyomo_share.owners.protocol import MOST_BYTES

POLL_SECONDS = 0.05  # how often a wait looks at the time limit and at Ctrl-C
CLOSING_SECONDS = 1.0
COURTESY_SECONDS = 10.0  # how long one side waits only to let the other know how things ended

OPTIONS: dict[str, Any] = {
    "max_size": MOST_BYTES,
    "compression": None,
    "ping_interval": 5,
    "ping_timeout": 20,
    "close_timeout": CLOSING_SECONDS,
    # Outside the logging tree and silent, because the library's debug log shows headers, and so secrets.
    "logger": logging.Logger("pyomo_share.owners", logging.CRITICAL + 1),
}


class Background:
    """Runs a coroutine until it is closed, so that the line stays alive while the caller computes."""

    def __init__(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        started: Future[tuple[asyncio.AbstractEventLoop, Any]] = Future()

        async def main() -> None:
            task = asyncio.create_task(work())
            started.set_result((asyncio.get_running_loop(), stopped := asyncio.Event()))
            await stopped.wait()
            task.cancel()
            await asyncio.wait([task], timeout=CLOSING_SECONDS)

        self._thread = threading.Thread(target=lambda: asyncio.run(main()), daemon=True)
        self._thread.start()
        self._loop, self._stopped = started.result()

    def call(self, function: Callable[..., None], *arguments: Any) -> None:
        """Have the thread call a function. Calls keep their order."""
        self._loop.call_soon_threadsafe(function, *arguments)

    def close(self) -> None:
        self.call(self._stopped.set)
        self._thread.join(3 * CLOSING_SECONDS)
