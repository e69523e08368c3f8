"""Workers of a dask.distributed cluster."""

import threading
import uuid
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from threadpoolctl import threadpool_limits

from pyomo_share.errors import ShareError
from pyomo_share.executors.remote import WorkerLost
from pyomo_share.executors.server import Server

_POLL_SECONDS = 0.5
_WAIT_FOR_WORKER_SECONDS = 30

# On each worker: its Servers, and a lock, because IPOPT with MUMPS is not thread-safe.
_servers: dict[str, Server] = {}
_lock = threading.Lock()


def cluster_links(client: Any) -> list["ClusterLink"]:
    """One link for each worker that the cluster has now."""
    if client.status != "running" or not (workers := sorted(client.nthreads())):
        raise ShareError(
            "The Dask client has no workers. Start some, and wait with client.wait_for_workers()."
        )
    return [ClusterLink(client, worker) for worker in workers]


class ClusterLink:
    """A Link to a Server that stays in the memory of one Dask worker."""

    def __init__(self, client: Any, worker: str) -> None:
        self._client, self._worker, self._closed = client, worker, False
        self._token, self._is_new = uuid.uuid4().hex, True

    def call(self, call: bytes, seconds_left: float) -> bytes:
        from distributed import KilledWorker

        arguments = self._token, self._is_new, call, seconds_left
        future = self._client.submit(_serve, *arguments, workers=[self._worker], pure=False)
        self._is_new = False
        try:
            # A task that is pinned to a dead worker would wait for ever.
            while not self._closed:
                with suppress(TimeoutError):
                    if (reply := future.result(_POLL_SECONDS)) is None:
                        break
                    return reply
                if self._worker not in self._client.nthreads():
                    break
        except (KilledWorker, CancelledError):
            pass
        raise WorkerLost

    def replace_worker(self) -> None:
        try:
            self._client.wait_for_workers(1, _WAIT_FOR_WORKER_SECONDS)
            load = self._client.run(_count_servers)
        except (TimeoutError, OSError):
            raise WorkerLost from None
        self._worker, self._is_new = min(load, key=load.get, default=self._worker), True

    def interrupt(self) -> None:
        self._tell(_interrupt)

    def close(self) -> None:
        self._closed = True
        self._tell(_release)

    def _tell(self, action: Any) -> None:
        with suppress(OSError, RuntimeError):
            self._client.run(action, self._token, on_error="ignore")


def _serve(token: str, is_new: bool, call: bytes, seconds_left: float) -> bytes | None:
    if is_new:
        _servers[token] = Server()
    if (server := _servers.get(token)) is None:  # the worker has restarted under its old address
        return None
    with _lock, threadpool_limits(1):
        return server.handle(call, seconds_left)


def _interrupt(token: str) -> None:
    if server := _servers.get(token):
        server.deadline.interrupted = True


def _release(token: str) -> None:
    _interrupt(token)
    _servers.pop(token, None)


def _count_servers() -> int:
    return len(_servers)
