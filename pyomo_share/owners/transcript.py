"""`transcript=path`: every message that is sent or received, as a line of JSON."""

import os
import threading
from typing import Any

import msgspec

from pyomo_share.errors import ShareError


class Transcript:
    """With no path it writes nothing. Secrets travel before the first message, so it never sees one."""

    def __init__(self, path: Any = None) -> None:
        self._lock, self._file = threading.Lock(), None
        try:
            if path is not None:
                path = os.fspath(path)  # so that no number is taken for an open file
                self._file = open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
        except (OSError, TypeError) as error:
            raise ShareError(f"The transcript cannot be written: {error}. Name another file.") from None

    def sent(self, owner: str, data: bytes) -> None:
        """The very bytes."""
        self._write("sent", owner, msgspec.Raw(data))

    def received(self, owner: str, message: Any) -> None:
        self._write("received", owner, message)

    def close(self) -> None:
        with self._lock:
            if self._file:
                self._file.close()
            self._file = None

    def _write(self, direction: str, owner: str, message: Any) -> None:
        with self._lock:
            if self._file:
                line = {"direction": direction, "owner": owner, "message": message}
                self._file.write(msgspec.json.encode(line) + b"\n")
                self._file.flush()
