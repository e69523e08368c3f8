"""How a solve ends: its outcomes, and the time limit and Ctrl-C that can cut it short."""

import math
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from enum import Enum


class Outcome(Enum):
    """Each value is the name of a Pyomo termination condition."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ROUND_LIMIT = "maxIterations"
    TIME_LIMIT = "maxTimeLimit"
    INTERRUPTED = "userInterrupt"
    STALLED = "minStepLength"
    FAILED = "solverFailure"

    @property
    def is_setback(self) -> bool:
        """Whether another attempt, such as one with other final times, might end better."""
        return self in (Outcome.INFEASIBLE, Outcome.STALLED, Outcome.FAILED)


@dataclass(eq=False)
class Stop(Exception):
    """Ends a run."""

    outcome: Outcome
    message: str
    culprits: Sequence[int] = ()  # the sub-systems whose rows the report should look into
    unexplained: bool = False  # the model itself may be at fault, in a way that this method cannot name

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Stop, astuple(self)


def interruption(by: str = "Ctrl-C") -> Stop:
    return Stop(Outcome.INTERRUPTED, f"Stopped by {by}. Solve again with warmstart=True to go on.")


class Deadline:
    """Tells work in progress when to give up."""

    def __init__(self, seconds: float | None = None) -> None:
        self.started = time.monotonic()
        self.at = self.started + (math.inf if seconds is None else seconds)
        self.interrupted = False
        self._lap_started = self.started

    def lap(self) -> float:
        """The seconds since the last lap."""
        start, self._lap_started = self._lap_started, time.monotonic()
        return self._lap_started - start

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def seconds_left(self) -> float:
        return self.at - time.monotonic()

    @property
    def expired(self) -> bool:
        return self.interrupted or self.seconds_left <= 0

    def check(self) -> None:
        """Raise Stop if the time is up or Ctrl-C was pressed."""
        if self.interrupted:
            raise interruption()
        if self.seconds_left <= 0:
            raise Stop(Outcome.TIME_LIMIT, "The time limit was reached. Raise timelimit, or loosen tol.")

    @contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        """Turn a first Ctrl-C into a flag, because CasADi swallows a KeyboardInterrupt. A second raises."""

        def handle(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
