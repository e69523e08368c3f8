"""Long-lived worker processes on this machine."""

import json
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from pyomo_share.executors.remote import WorkerLost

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
        self._process = _start()

    def call(self, call: bytes, seconds_left: float) -> bytes:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        try:
            pickle.dump((call, seconds_left), requests)
            requests.flush()
            return pickle.load(replies)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise WorkerLost from None

    def replace_worker(self) -> None:
        self.close()
        self._process = _start()

    def interrupt(self) -> None:
        if os.name == "posix":
            self._process.send_signal(signal.SIGINT)

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:  # closes the pipes, and waits
            pass


def _start() -> subprocess.Popen[bytes]:
    where = json.dumps([list(map(str, sys.path)), str(Path(__file__).parents[1])])
    return subprocess.Popen(
        [sys.executable, "-c", _BOOTSTRAP, where],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD,
        start_new_session=True,  # Ctrl-C goes to the coordinator, which passes it on
    )
