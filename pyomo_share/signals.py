"""Gets signals through to the program. CasADi swallows what a handler raises while it runs."""

import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from pyomo_share.deadline import Deadline

Handler = Callable[[int, FrameType | None], Any]


@contextmanager
def relaying_signals(deadline: Deadline) -> Iterator[None]:
    """A first Ctrl-C interrupts the deadline, and a second raises.

    What one of the program's own handlers raises ends the solve, and comes out of this block.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals() if in_main_thread}
    relays = {number: _relay(own, deadline) for number, own in handlers.items() if callable(own)}
    try:
        for number, relay in relays.items():
            signal.signal(number, relay)
        yield
    finally:
        for number, relay in relays.items():
            if signal.getsignal(number) is relay:  # else the program has since chosen another
                signal.signal(number, handlers[number])
        deadline.raise_for_signal()


@contextmanager
def programs_own_code(deadline: Deadline) -> Iterator[None]:
    """Around a callback, which may set an alarm and catch what its handler raises."""
    earlier = deadline.raised
    yield
    deadline.raised = earlier


def _relay(handler: Handler, deadline: Deadline) -> Handler:
    def interrupt(number: int, frame: FrameType | None) -> None:
        if deadline.interrupted:
            raise KeyboardInterrupt
        deadline.interrupted = True

    def relay(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as raised:
            deadline.raised = raised
            if not _is_inside_casadi(frame):
                raise

    return interrupt if handler is signal.default_int_handler else relay


def _is_inside_casadi(frame: FrameType | None) -> bool:
    return any(f.f_globals.get("__package__") == "casadi" for f, _ in traceback.walk_stack(frame))
