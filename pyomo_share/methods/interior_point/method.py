"""A primal-dual interior-point method whose Newton system is solved through the shared rows alone."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_share.coordinator.market import Iterate
from pyomo_share.coordinator.method import Method
from pyomo_share.coordinator.restart import restart
from pyomo_share.coordinator.session import Session
from pyomo_share.coordinator.stall import Stall
from pyomo_share.messages import Status
from pyomo_share.messages.newton import Lengths, NewtonStart, NewtonStep, NewtonTrial, Sensitivity
from pyomo_share.methods.aladin.method import ALADIN, aladin
from pyomo_share.methods.interior_point.schur import SharedBarrier

_COLD_BARRIER, _WARM_BARRIER = 0.1, 1e-3  # relative to each sub-system's cost
_LEAST_BARRIER = 1e-7  # times tol
_ERROR_WEIGHT, _GAP_WEIGHT = 100, 10  # make the local errors as strict as the final audit
_SHORT_STEP = 0.3
_MOST_SHORT_STEPS = 4
_PATIENCE_ALONE, _PATIENCE_IN_STEP = 8, 10  # Newton steps without halving the error


def interior_point(session: Session, start: Iterate, warm: bool) -> Iterator[Iterate]:
    """Each stage takes over when the one before it makes no more progress."""
    yield from _newton_steps(session, start, warm, patient=False)
    start = restart(session)
    yield from _newton_steps(session, start, False, patient=True)
    session.method = ALADIN
    yield from aladin(session, start, False)


def _newton_steps(session: Session, start: Iterate, warm: bool, patient: bool) -> Iterator[Iterate]:
    """Only a patient run goes on once the sub-systems have to move in step."""
    market, settings = session.market, session.settings
    barrier = settings.barrier * (_WARM_BARRIER if warm else _COLD_BARRIER)
    rows, pace = SharedBarrier(market, start, barrier), _Pace()
    requests: list[Any] = [
        NewtonStart(price, barrier, market.cost_scale) for price in market.post(rows.price)
    ]
    length = 1.0
    while not pace.is_stuck:
        replies: Sequence[Sensitivity] = session.ask(requests)
        if any(reply.status is not Status.SOLVED for reply in replies):
            return
        use, error = session.use_of(replies), max(reply.error for reply in replies)
        local_error = max(_ERROR_WEIGHT * error, _GAP_WEIGHT * max(reply.gap for reply in replies))
        yield Iterate(market.admissible(rows.price), use, rows.price[market.row], local_error)

        pairs = sum(reply.pairs for reply in replies) + rows.products.size
        gap = (sum(reply.gap for reply in replies) + rows.products.sum()) / max(pairs, 1)
        length = min(length, float(np.mean([reply.length for reply in replies])))
        pace.observe(length, (max(error, rows.infeasibility(use)) + gap) * (gap or 1.0))
        if pace.in_step and not patient:
            return
        barrier = max(_centring(length, gap, pace.in_step) * gap, _LEAST_BARRIER * settings.tol)

        price, slack_step = rows.direction(replies, use, barrier)
        if not np.isfinite(price).all():
            return
        prices, offered = market.post(price), [rows.longest_steps(slack_step, barrier)]
        if pace.in_step:
            offered += session.ask([NewtonTrial(p, barrier) for p in prices], "line search")
        lengths = Lengths(*np.min(offered, axis=0))
        rows.advance(price, slack_step, barrier, lengths)
        requests = [NewtonStep(p, barrier, lengths if pace.in_step else None) for p in prices]
        length = lengths.primal


def _centring(length: float, gap: float, in_step: bool) -> float:
    """The share of the mean gap to aim for: more after a short step, and ever less near the end."""
    return max(min((1 - length) ** 2, 0.9 if in_step else 0.3), min(0.1, gap**0.3))


class _Pace:
    """At first each sub-system picks its own step length, which saves an exchange a step.

    If that makes too little progress they move in step, by the shortest length that any of them accepts.
    """

    def __init__(self) -> None:
        self.in_step = False
        self._stall, self._short = Stall(), 0

    @property
    def is_stuck(self) -> bool:
        return self._stall.rounds >= _PATIENCE_IN_STEP

    def observe(self, length: float, error: float) -> None:
        stalled = self._stall.observe(error)
        self._short = self._short + 1 if length < _SHORT_STEP else max(self._short - 1, 0)
        if not self.in_step and (self._short >= _MOST_SHORT_STEPS or stalled >= _PATIENCE_ALONE):
            self.in_step, self._stall = True, Stall(error)


INTERIOR_POINT = Method(
    "interior_point",
    interior_point,
    "its use, how that answers to price, and a few error measures",
    round_limit=300,
    has_penalty=True,
    needs_plans=True,
    needs_derivatives=True,
)
