"""How a solve ends: its outcomes, and the time limit and Ctrl-C that can cut it short."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from enum import Enum
from typing import TypeVar

_Item = TypeVar("_Item")
_STEPS_PER_CHECK = 100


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
        self.raised: BaseException | None = None  # by one of the program's own signal handlers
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
        return self.interrupted or self.raised is not None or self.seconds_left <= 0

    @property
    def stop(self) -> Stop:
        """How a run ends once this has expired."""
        if self.interrupted:
            return interruption()
        return Stop(Outcome.TIME_LIMIT, "The time limit was reached. Raise timelimit, or loosen tol.")

    def check(self) -> None:
        """Raise Stop if the time is up or Ctrl-C was pressed."""
        if self.expired:
            self.raise_for_signal()
            raise self.stop

    def raise_for_signal(self) -> None:
        if self.raised is not None:
            raise self.raised from None

    def checked(self, items: Iterable[_Item]) -> Iterator[_Item]:
        """The items, with a check now and then. For long loops of short steps."""
        for count, item in enumerate(items, 1):
            if not count % _STEPS_PER_CHECK:
                self.check()
            yield item
