"""ALADIN for inequality sharing: local solves, then one quadratic program for prices and plans."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_share.arrays import Vector
from pyomo_share.coordinator.market import Errors, Iterate
from pyomo_share.coordinator.method import Method
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages.aladin import LocalModel, Propose
from pyomo_share.methods.aladin.coupled_qp import CoupledQp, Step

_COLD_STIFFNESS, _WARM_STIFFNESS = 1e-2, 1e-3  # relative to each sub-system's own scales
_LEAST_STIFFNESS, _MOST_STIFFNESS = 1e-9, 1e8
_RELAX, _STEADY, _STIFFEN = 0.2, 2.0, 10.0
_SURGE = 3.0  # times the least error
_LOPSIDED = 1e-2  # stationarity against the other errors
_DAMPING = 3e-3  # the least curvature in the QP, as a share of the stiffness
_CEILING = 30  # times the price scale, or times itself once reached: what the QP charges for a slack
_ACCEPTABLE, _GOOD = 1e-4, 0.5  # shares of the predicted gain
_NOISE = 1e-8  # of the cost: the local solves cannot tell a smaller gain from a loss


def aladin(session: Session, start: Iterate, warm: bool) -> Iterator[Iterate]:
    market, trust, price = session.market, _TrustRegion(session, warm), start.price
    ceiling = _CEILING * np.maximum(market.price_scale, np.abs(price))
    base: Sequence[LocalModel] = ()
    step: Step | None = None
    accept = False
    while True:
        moves = step.moves if step else [None] * len(market.subsystem_names)
        requests = [
            Propose(own, trust.penalty, move, accept, market.cost_scale)
            for own, move in zip(market.post(price), moves, strict=True)
        ]
        models = session.ask(requests, "aladin")
        iterate = Iterate(
            price,
            session.use_of(models),
            local_error=max(m.stationarity for m in models),
            cost=sum(m.cost for m in models),
        )
        yield iterate

        if accept := trust.accepts(market.errors(iterate), base, models, step):
            base = models
            program = CoupledQp(market, base)
        while (step := program.solve(price, trust.damping, ceiling, session.deadline)) is None:
            trust.shrink()  # more damping makes the program better conditioned
        price = step.price
        ceiling = np.where(np.abs(price) > 0.9 * ceiling, _CEILING * ceiling, ceiling)


class _TrustRegion:
    """The stiffness holds back the local solves and the QP; the proximal weight only the former."""

    def __init__(self, session: Session, warm: bool) -> None:
        self._market = session.market
        self._stiffness = session.settings.penalty * (_WARM_STIFFNESS if warm else _COLD_STIFFNESS)
        self._proximal = _COLD_STIFFNESS * (session.penalty_factor - 1)
        self._least_error, self._weight = math.inf, np.zeros(session.market.row_count)

    @property
    def penalty(self) -> float:
        return self._stiffness + self._proximal

    @property
    def damping(self) -> float:
        return _DAMPING * self._stiffness

    def accepts(
        self, errors: Errors, base: Sequence[LocalModel], trial: Sequence[LocalModel], step: Step | None
    ) -> bool:
        """Only a point that lowers the merit or halves the best error, so that no cycle can form."""
        error, least_error = errors.worst, self._least_error
        self._least_error, is_halved = min(least_error, error), error < least_error / 2
        if step is None:
            return True
        # The weights fall only after progress, or a row could be traded away and back for ever.
        self._weight = np.maximum(2 * np.abs(step.price), self._weight * (not is_halved))
        share = self._share_of_predicted_gain(base, trial, step)
        if error > _SURGE * least_error and errors.stationarity < error:
            self._proximal = max(self._proximal, self._stiffness)
        if not (accept := share > _ACCEPTABLE or is_halved):
            self.shrink()
        elif errors.stationarity < _LOPSIDED * error:  # the sub-systems leave the plan too freely
            self._stiffness *= _STEADY
        elif share > _GOOD:
            self._stiffness = max(self._stiffness * _RELAX, _LEAST_STIFFNESS)
        return accept

    def shrink(self) -> None:
        self._stiffness *= _STIFFEN
        if self._stiffness > _MOST_STIFFNESS:
            raise Stop(
                Outcome.STALLED,
                f"ALADIN finds no better point; the least error was {self._least_error:.1e}. "
                "Try method='admm', or better starting values.",
                unexplained=True,
            )

    def _share_of_predicted_gain(
        self, base: Sequence[LocalModel], trial: Sequence[LocalModel], step: Step
    ) -> float:
        """In the merit function: cost, plus weighted violation."""
        market = self._market

        def merit(cost: float, violation: Vector) -> float:
            return cost + float(self._weight @ np.abs(violation))

        before, after = (
            merit(sum(m.cost for m in models), market.violation(np.concatenate([m.use for m in models])))
            for models in (base, trial)
        )
        predicted = merit(sum(m.cost for m in base) + step.cost_change, step.violation)
        noise = _NOISE * sum(m.cost_scale or market.cost_scale for m in base)
        return (before - after + noise) / (max(before - predicted, 0.0) + noise)


ALADIN = Method(
    "aladin",
    aladin,
    "its use, its cost and a quadratic model",
    round_limit=200,
    shortage_patience=4,
    stall_patience=8,
    restarts_at_a_stall=True,
    has_penalty=True,
    needs_plans=True,
    needs_derivatives=True,
)
