"""Workers of a dask.distributed cluster."""

import threading
import time
import uuid
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from pyomo_share.deadline import Outcome, Stop
from pyomo_share.errors import ShareError
from pyomo_share.executors.remote import WorkerLost
from pyomo_share.executors.server import Server
from pyomo_share.executors.threads import one_blas_thread
from pyomo_share.executors.waiting import POLL_SECONDS

_POLL_SECONDS = 0.5
_WAIT_FOR_WORKER_SECONDS = 60  # on a cluster that is not known to be starting one

# On each worker: its Servers, and a lock, because IPOPT with MUMPS is not thread-safe.
_servers: dict[str, Server] = {}
_lock = threading.Lock()


def cluster_links(client: Any) -> list["ClusterLink"]:
    """A link for each worker that has a free thread. If none has, one link to the first that gets one."""
    threads = client.nthreads() if client.status == "running" else None
    if threads is None or not (threads or client.cluster is None or _will_get_workers(client)):
        raise ShareError(
            "The Dask client has no workers. Start some with cluster.scale(), or use cluster.adapt()."
        )
    tasks = client.processing()
    free = [worker for worker in sorted(threads) if len(tasks.get(worker, ())) < threads[worker]]
    return [ClusterLink(client, worker) for worker in free or [None]]


def _will_get_workers(client: Any) -> bool:
    """Whether the cluster has asked for workers, or does so when it has tasks."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    return (
        bool(getattr(client.cluster, "plan", None))
        or getattr(adaptive, "periodic_callback", None) is not None
    )


class ClusterLink:
    """A Link to a Server that stays in the memory of one Dask worker. With none named, Dask chooses."""

    def __init__(self, client: Any, worker: str | None) -> None:
        self._client, self._worker, self._closed = client, worker, False
        self._token, self._is_new = uuid.uuid4().hex, True
        self._task: Any = None

    def call(self, call: bytes, seconds_left: float) -> bytes:
        from distributed import KilledWorker

        if self._closed:
            raise WorkerLost
        arguments = self._token, self._is_new, call, seconds_left
        self._task = self._client.submit(_serve, *arguments, workers=self._worker, pure=False)
        self._is_new = False
        try:
            self._worker, reply = self._wait()
        except (KilledWorker, CancelledError):
            raise WorkerLost from None
        if reply is None:
            raise WorkerLost
        return reply

    def _wait(self) -> tuple[str, bytes | None]:
        has_hope_until = time.monotonic() + _WAIT_FOR_WORKER_SECONDS
        while not self._closed:
            with suppress(TimeoutError):
                return self._task.result(_POLL_SECONDS)
            workers = self._client.nthreads()
            if self._worker is not None and self._worker not in workers:
                break  # a task that is pinned to a dead worker would wait for ever
            if workers or _will_get_workers(self._client):
                has_hope_until = time.monotonic() + _WAIT_FOR_WORKER_SECONDS
            elif time.monotonic() > has_hope_until:
                raise Stop(
                    Outcome.FAILED,
                    f"The Dask cluster has had no worker for {_WAIT_FOR_WORKER_SECONDS} s. Start some.",
                )
        self._task.cancel()
        raise WorkerLost

    def replace_worker(self) -> None:
        self._worker, self._is_new = None, True

    def interrupt(self) -> None:
        self._tell(_interrupt)

    def close(self) -> None:
        self._closed = True
        self._tell(_release)

    def _tell(self, action: Any) -> None:
        def tell() -> None:
            with suppress(OSError, RuntimeError):
                if self._closed and self._task is not None:
                    self._task.cancel()  # it may still stand in a queue
                self._client.run(action, self._token, workers=workers, on_error="ignore")

        workers = [self._worker] if self._worker else None
        # In a thread, because a worker whose other tasks hold the interpreter does not answer.
        teller = threading.Thread(target=tell, daemon=True)
        teller.start()
        teller.join(POLL_SECONDS)


def _serve(token: str, is_new: bool, call: bytes, seconds_left: float) -> tuple[str, bytes | None]:
    """This worker's address and the reply; None if it has restarted under its old address."""
    from distributed import get_worker

    if is_new:
        _servers[token] = Server()
    if (server := _servers.get(token)) is None:
        return get_worker().address, None
    with _lock, one_blas_thread():
        return get_worker().address, server.handle(call, seconds_left)


def _interrupt(token: str) -> None:
    if server := _servers.get(token):
        server.deadline.interrupted = True


def _release(token: str) -> None:
    _interrupt(token)
    _servers.pop(token, None)
