"""Long-lived worker processes on this machine."""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from pyomo_share.executors.remote import WorkerLost
from pyomo_share.executors.server import READY

# A fresh interpreter rather than multiprocessing, which would run the user's script again.
# The bare package spares each worker the second that its __init__ spends on importing Pyomo.
_BOOTSTRAP = """
import json, signal, sys, types
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:], folder = json.loads(sys.argv[1])
sys.modules["pyomo_share"] = types.ModuleType("pyomo_share")
sys.modules["pyomo_share"].__path__ = [folder]
from pyomo_share.executors.server import serve_standard_streams
serve_standard_streams()
"""
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


class ProcessLink:
    """A Link to a child process, over its standard streams."""

    def __init__(self) -> None:
        self._process, self._is_ready = _start(), False
        self._is_closed, self._lock = False, threading.Lock()

    def call(self, call: bytes, seconds_left: float) -> bytes:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        try:
            # Python may print as it starts, from a sitecustomize.py for one.
            self._is_ready = self._is_ready or any(line.endswith(READY) for line in replies)
            pickle.dump((call, seconds_left), requests)
            requests.flush()
            return pickle.load(replies)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise WorkerLost from None

    def replace_worker(self) -> None:
        with self._lock:
            if self._is_closed:
                raise WorkerLost
            _stop(self._process)
            self._process, self._is_ready = _start(), False

    def interrupt(self) -> None:
        if os.name == "posix":
            self._process.send_signal(signal.SIGINT)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            _stop(self._process)


def _stop(process: subprocess.Popen[bytes]) -> None:
    if os.name == "posix" and process.returncode is None:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)  # with the executable of a block_solver
    process.kill()
    with suppress(OSError), process:  # closes the pipes, and waits
        pass


def _start() -> subprocess.Popen[bytes]:
    # A file in the working folder must not stand in for a module: hence -P, and "" goes last.
    search_path = sorted(map(str, sys.path), key=lambda entry: entry == "")
    where = json.dumps([search_path, str(Path(__file__).parents[1])])
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _BOOTSTRAP, where],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD,
        start_new_session=True,  # Ctrl-C goes to the coordinator, which passes it on
    )
