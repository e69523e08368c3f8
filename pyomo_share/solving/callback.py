"""The user's callback, as an observer of the rounds."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_share.coordinator.session import Observer, Round
from pyomo_share.deadline import Deadline, interruption
from pyomo_share.settings import Settings
from pyomo_share.signals import programs_own_code


@dataclass(frozen=True)
class Progress:
    """What a callback is given after each round. The errors are relative, as `tol` is."""

    round: int
    step: str
    seconds: float
    feasibility: float
    complementarity: float
    stationarity: float
    prices: dict[str, float]


def callbacks(settings: Settings, row_names: Sequence[str], deadline: Deadline) -> list[Observer]:
    def notify(record: Round) -> None:
        prices = dict(zip(row_names, record.price.tolist(), strict=True))
        progress = Progress(record.number, record.step, record.seconds, *record.errors, prices)
        with programs_own_code(deadline):
            wants_to_stop = settings.callback(progress)
        if wants_to_stop:
            raise interruption("the callback")

    return [] if settings.callback is None else [notify]
