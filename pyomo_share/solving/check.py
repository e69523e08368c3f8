"""`check=True`: a monolithic solve, and the prices put to the sub-systems with no penalty."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_share.arrays import Vector, largest
from pyomo_share.coordinator.loop import audit, coordinate
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Stop
from pyomo_share.messages import Probe, Quote, Status, TellCost
from pyomo_share.results.ending import Check

_RESPONSE_ALLOWANCE = 10  # times the root of tol: near a flat optimum, use errs far more than prices do
_OTHER_PRICES = 10  # times tol: the KKT error allowed at another solve's prices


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
        coordinate(fresh, False)
    except Stop as stop:
        return Check(stop.outcome.value, math.nan, math.nan, math.nan, 0, response_gap, supported)
    reference = to_objective(sum(fresh.team.ask([TellCost()] * len(offers))))
    # An optimum of zero has no size of its own, so the sub-systems' costs lend it one.
    scale = max(abs(reference), 1e-3 * market.cost_scale)
    gaps = np.abs(price - fresh.iterate.price) / market.price_size(fresh.iterate.price, size)
    differs = gaps > math.sqrt(session.settings.tol)
    ambiguous = differs & (
        differs.any() and _serves_too(session, np.where(differs, fresh.iterate.price, price))
    )
    objective_gap, price_gap = abs(objective - reference) / scale, largest(gaps[~ambiguous])
    return Check(
        "optimal", reference, objective_gap, price_gap, int(ambiguous.sum()), response_gap, supported
    )


def _serves_too(session: Session, price: Vector) -> bool:
    """Whether the session's plans meet the KKT conditions at these other prices as well."""
    return audit(session, session.iterate._replace(price=price)) <= _OTHER_PRICES * session.settings.tol
