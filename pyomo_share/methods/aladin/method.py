"""ALADIN for inequality sharing: local solves, then one quadratic program for prices and plans."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_share.arrays import Vector
from pyomo_share.coordinator.market import Errors, Iterate
from pyomo_share.coordinator.method import Method
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages.aladin import LocalModel, Propose
from pyomo_share.methods.aladin.coupled_qp import CoupledQp, Step
from pyomo_share.tolerances import HEADROOM, NOISE

_FIRST_STIFFNESS = 1e-2  # relative to each sub-system's own scales
_LEAST_STIFFNESS, _MOST_STIFFNESS = 1e-9, 1e8
_RELAX, _STIFFEN = 0.2, 10.0
_SHORTEN = 0.5
_DAMPING = 3e-3  # the least curvature in the QP, as a share of the stiffness
_CEILING = (
    30  # times the dearest user's price scale, or times itself once reached: what the QP charges for a slack
)
_ACCEPTABLE, _GOOD = 1e-4, 0.5  # shares of the predicted gain


def aladin(session: Session, start: Iterate, warm: bool) -> Iterator[Iterate]:
    """A step that fails is corrected for the curvature of the shared rows (Fletcher 1982), then shortened."""
    market, trust, price = session.market, _TrustRegion(session, warm), start.price
    ceiling = _CEILING * np.abs(price)
    moves: Sequence[Vector | None] = [None] * len(market.subsystem_names)
    base: _Base | None = None
    accept = False
    # A price of zero says nothing about an equality, and would let a free inlet run dry.
    is_pinned = not warm and bool((market.lower == market.upper).any())

    def solve(program: CoupledQp, bend: Vector | float = 0.0) -> Step:
        while (step := program.solve(price, trust.damping, ceiling, bend, session.deadline)) is None:
            trust.shrink()  # more damping makes the program better conditioned
        return step

    while True:
        requests = [
            Propose(
                own,
                HEADROOM if base is None and is_pinned else trust.penalty,
                move,
                accept,
                market.cost_scale,
            )
            for own, move in zip(market.post(price), moves, strict=True)
        ]
        models = session.ask(requests, "aladin")
        use, error = session.use_of(models), max(m.stationarity for m in models)
        iterate = Iterate(price, use, local_error=error, cost=sum(m.cost for m in models))
        yield iterate

        errors = market.errors(iterate)
        was_full_step, accept = accept, trust.accepts(errors, base, models)
        if accept or base is None:
            program = CoupledQp(market, models, errors.worst)
            ceiling = np.maximum(ceiling, _CEILING * program.dearest_price)
            base = _Base(models, price, step := solve(program))
            price, moves = step.price, step.moves
        elif was_full_step:
            step = solve(program, bend=market.total(use) - base.step.total)
            price, moves = step.price, step.moves
        else:
            trust.shrink()
            base = base._replace(length=_SHORTEN * base.length)
            price = base.price + base.length * (base.step.price - base.price)
            moves = [base.length * move for move in base.step.moves]
        ceiling = np.where(np.abs(price) > 0.9 * ceiling, _CEILING * ceiling, ceiling)


class _Base(NamedTuple):
    """The last accepted point, the step from it, and the share of that step which is being tried."""

    models: Sequence[LocalModel]
    price: Vector
    step: Step
    length: float = 1.0


class _TrustRegion:
    """The stiffness holds back the QP, and the local solves too once it has risen above its first value."""

    def __init__(self, session: Session, warm: bool) -> None:
        self._market = session.market
        self._first = _FIRST_STIFFNESS * session.settings.penalty * session.penalty_factor
        self._stiffness = self._first * (_FIRST_STIFFNESS if warm else 1.0)  # near a solution the models hold
        self._least_error, self._weight = math.inf, np.zeros(session.market.row_count)

    @property
    def penalty(self) -> float:
        return max(self._stiffness, self._first)

    @property
    def damping(self) -> float:
        return _DAMPING * self._stiffness

    def accepts(self, errors: Errors, base: _Base | None, trial: Sequence[LocalModel]) -> bool:
        """Only a point that lowers the merit or halves the best error, so that no cycle can form."""
        is_halved = errors.worst < self._least_error / 2
        self._least_error = min(self._least_error, errors.worst)
        if base is None:
            return True
        # The weights fall only after progress, or a row could be traded away and back for ever.
        self._weight = np.maximum(2 * np.abs(base.step.price), self._weight * (not is_halved))
        if (share := self._share_of_predicted_gain(base, trial)) > _GOOD:
            self._stiffness = max(self._stiffness * _RELAX, _LEAST_STIFFNESS)
        return share > _ACCEPTABLE or is_halved

    def shrink(self) -> None:
        self._stiffness *= _STIFFEN
        if self._stiffness > _MOST_STIFFNESS:
            raise Stop(
                Outcome.STALLED,
                f"ALADIN finds no better point; the least error was {self._least_error:.1e}. "
                "Try method='admm', or better starting values.",
                unexplained=True,
            )

    def _share_of_predicted_gain(self, base: _Base, trial: Sequence[LocalModel]) -> float:
        """In the merit function: cost, plus weighted violation."""
        market = self._market

        def merit(cost: float, violation: Vector) -> float:
            return cost + float(self._weight @ np.abs(violation))

        before, after = (
            merit(sum(m.cost for m in models), market.violation(np.concatenate([m.use for m in models])))
            for models in (base.models, trial)
        )
        predicted = merit(sum(m.cost for m in base.models) + base.step.cost_change, base.step.violation)
        # The local solves cannot tell a smaller gain from a loss.
        noise = NOISE * sum(m.cost_scale or market.cost_scale for m in base.models)
        return (before - after + noise) / (base.length * max(before - predicted, 0.0) + noise)


ALADIN = Method(
    "aladin",
    aladin,
    "its use, its cost and a quadratic model",
    round_limit=200,
    shortage_patience=4,
    stall_patience=8,
    meets_local_rows=True,
    has_penalty=True,
    needs_plans=True,
    needs_derivatives=True,
)
