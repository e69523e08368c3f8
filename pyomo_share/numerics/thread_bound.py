"""Holds an object that may be used and freed only in the thread that made it, as some of Rust's are."""

import threading
import weakref
from typing import Any


class _Shelf(threading.local):
    """Each thread has its own, which it frees itself as it ends."""

    def __init__(self) -> None:
        self.items: dict[object, Any] = {}
        self.abandoned: list[object] = []  # keys; any thread may add to it

    def tidy(self) -> None:
        while self.abandoned:
            del self.items[self.abandoned.pop()]


_shelf = _Shelf()


class ThreadBound:
    """The holder itself may pass between threads, and be collected in any."""

    def __init__(self, item: Any) -> None:
        _shelf.tidy()
        self._key = object()
        _shelf.items[self._key] = item
        weakref.finalize(self, _abandon, _shelf.abandoned, self._key)

    def get(self) -> Any:
        """The object, or None in another thread."""
        return _shelf.items.get(self._key)


def _abandon(abandoned: list[object], key: object) -> None:
    abandoned.append(key)
    _shelf.tidy()
