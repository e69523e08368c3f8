"""`check=True`: a monolithic solve, and the prices put to the sub-systems with no penalty."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_share.arrays import largest
from pyomo_share.messages import Probe, Quote, Status, TellCost
from pyomo_share.methods.loop import coordinate
from pyomo_share.methods.session import Session
from pyomo_share.results.ending import Check
from pyomo_share.solving.monolithic import monolithic
from pyomo_share.watch import Stop

_RESPONSE_ALLOWANCE = 10  # times the root of tol: near a flat optimum, use errs far more than prices do


def check(
    session: Session, objective: float, fresh: Session, to_objective: Callable[[float], float]
) -> Check:
    """Compare an optimal session with `fresh`, an unused one whose sub-systems all live in this process."""
    market, (price, use, *_) = session.market, session.iterate
    size = market.row_size(use)
    offers = session.team.ask([Probe(Quote.plain(p), with_cost=True) for p in market.post(price)])
    response_gap = math.inf
    if all(offer.status is Status.SOLVED for offer in offers):
        response_gap = largest((np.concatenate([offer.use for offer in offers]) - use) / size[market.row])
    supported = response_gap <= _RESPONSE_ALLOWANCE * math.sqrt(session.settings.tol)

    try:
        fresh.set_horizons(session.horizons, session.horizons.keys())
        coordinate(fresh, monolithic, False)
    except Stop as stop:
        return Check(stop.outcome.value, math.nan, math.nan, math.nan, response_gap, supported)
    reference = to_objective(sum(fresh.team.ask([TellCost()] * len(offers))))
    # An optimum of zero has no size of its own, so the sub-systems' costs lend it one.
    scale = max(abs(reference), 1e-3 * market.cost_unit)
    price_gap = largest((price - fresh.iterate.price) / market.price_size(fresh.iterate.price, size))
    return Check("optimal", reference, abs(objective - reference) / scale, price_gap, response_gap, supported)
