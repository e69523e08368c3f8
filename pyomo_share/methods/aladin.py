"""ALADIN for inequality sharing: local solves, then one quadratic program for prices and plans."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_share.arrays import Vector
from pyomo_share.messages import LocalModel, Propose
from pyomo_share.methods.coupled_qp import Step, solve_coupled_qp
from pyomo_share.methods.market import Iterate, Market
from pyomo_share.methods.session import Session
from pyomo_share.watch import Outcome, Stop

# The stiffness is the penalty, relative to each sub-system's own scales. It acts as a trust region.
_COLD_STIFFNESS, _WARM_STIFFNESS = 1e-2, 1e-3
_LEAST_STIFFNESS, _MOST_STIFFNESS = 1e-9, 1e8
_RELAX, _STEADY, _STIFFEN = 0.2, 2.0, 10.0
_SURGE = 3.0
_LOPSIDED = 1e-2
_DAMPING = 3e-3  # the least curvature in the QP, as a share of the stiffness
_CEILING = 30  # times the price unit, or times itself once reached: what the QP charges for a slack
_ACCEPTABLE, _GOOD = 1e-4, 0.5  # shares of the predicted gain
_NOISE = 1e-8  # of the cost: the local solves cannot tell a smaller gain from a loss


def aladin(session: Session, start: Iterate, warm: bool) -> Iterator[Iterate]:
    market = session.market
    stiffness = session.settings.penalty * (_WARM_STIFFNESS if warm else _COLD_STIFFNESS)
    tether = _COLD_STIFFNESS * (session.caution - 1)  # holds sub-systems that stray, and does not damp the QP
    ceiling = _CEILING * np.maximum(market.price_unit, np.abs(start.price))
    requests = [
        Propose(price, stiffness + tether, None, False, market.cost_unit)
        for price in market.post(start.price)
    ]
    price, least_error, weight = start.price, math.inf, np.zeros(market.row_count)
    base: Sequence[LocalModel] = ()
    step: Step | None = None
    while True:
        models = session.ask(requests, "aladin")
        iterate = Iterate(price, session.use_of(models), local_error=max(m.stationarity for m in models))
        yield iterate

        # A point is accepted only if it lowers the merit or halves the best error, so no cycle can form.
        errors = market.errors(iterate)
        accept, error = True, errors.worst
        if step is not None:
            # The weights fall only after progress, or a row could be traded away and back for ever.
            weight = np.maximum(2 * np.abs(step.price), weight * (error >= least_error / 2))
            share = _share_of_predicted_gain(market, base, models, step, weight)
            accept = share > _ACCEPTABLE or error < least_error / 2
            if error > _SURGE * least_error and errors.stationarity < error:
                tether = max(tether, stiffness)
            if not accept:
                stiffness *= _STIFFEN
            elif errors.stationarity < _LOPSIDED * error:  # the sub-systems stray from the plan too freely
                stiffness *= _STEADY
            elif share > _GOOD:
                stiffness = max(stiffness * _RELAX, _LEAST_STIFFNESS)
        if stiffness > _MOST_STIFFNESS:
            raise Stop(
                Outcome.STALLED,
                f"ALADIN finds no better point; the least error was {least_error:.1e}. "
                "Try method='admm', or better starting values.",
                unexplained=True,
            )
        base, least_error = models if accept else base, min(least_error, error)

        step = solve_coupled_qp(market, base, price, _DAMPING * stiffness, ceiling)
        price = step.price
        ceiling = np.where(np.abs(price) > 0.9 * ceiling, _CEILING * ceiling, ceiling)
        requests = [
            Propose(p, stiffness + tether, move, accept, market.cost_unit)
            for p, move in zip(market.post(price), step.moves, strict=True)
        ]


def _share_of_predicted_gain(
    market: Market, base: Sequence[LocalModel], trial: Sequence[LocalModel], step: Step, weight: Vector
) -> float:
    """In the merit function: cost, plus weighted violation."""

    def merit(cost: float, violation: Vector) -> float:
        return cost + float(weight @ np.abs(violation))

    before, after = (
        merit(sum(m.cost for m in models), market.violation(np.concatenate([m.use for m in models])))
        for models in (base, trial)
    )
    predicted = merit(sum(m.cost for m in base) + step.cost_change, step.violation)
    noise = _NOISE * sum(m.cost_unit or market.cost_unit for m in base)
    return (before - after + noise) / (max(before - predicted, 0.0) + noise)
