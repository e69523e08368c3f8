"""Notices that the shared rows cannot be met, and proves it from resource use alone."""

import numpy as np

from pyomo_share.arrays import Vector, largest
from pyomo_share.coordinator.session import Session
from pyomo_share.coordinator.stall import Stall
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.errors import listing
from pyomo_share.messages import Probe, Quote, Status

_PROXIMAL = 1e-6  # keeps a probe bounded, and its proof valid for a million scales around the plan
_NEGLIGIBLE = 1e-3  # of the largest weight in a direction


class ShortageMonitor:
    """Probes for a shortage when the violation stops falling, ever less often."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._patience = session.method.shortage_patience
        self._stall = Stall()
        self._earlier_price = session.iterate.price
        self._was_feasible = False

    def observe(self) -> None:
        session = self._session
        feasibility = session.errors.feasibility
        self._was_feasible |= feasibility <= session.settings.tol
        if self._stall.observe(feasibility) >= self._patience:
            self.probe()
            self._patience, self._stall.rounds = 1.5 * self._patience, 0
        if not self._stall.rounds:
            self._earlier_price = session.iterate.price

    def probe(self) -> None:
        """Raise Stop if a weighted sum of the rows exceeds its limit however little anyone uses."""
        session = self._session
        market, (price, use, *_) = session.market, session.iterate
        if self._was_feasible or not session.errors.feasibility > session.settings.tol:
            return
        # When rows conflict, prices run away in the direction that proves it.
        self._test(market.admissible(price - self._earlier_price))
        self._test(market.violation(use) / (market.users * market.use_scale**2))

    def _test(self, weight: Vector) -> None:
        session = self._session
        market, use = session.market, session.iterate.use
        size = market.row_size(use)
        if not (scale := largest(weight * size)) > 0:
            return
        weight = np.where(np.abs(weight * size) > _NEGLIGIBLE * scale, weight / scale, 0.0)
        quotes = map(Quote, market.post(weight), market.post(_PROXIMAL / size**2), market.deal(use))
        offers = session.ask([Probe(quote, with_cost=False) for quote in quotes], "shortage test")
        if any(offer.status is not Status.SOLVED for offer in offers):
            return
        least = np.concatenate([offer.use for offer in offers])
        shortfall = weight @ (market.total(least) - market.priced_limit(weight))
        held_back = _PROXIMAL * np.sum(((least - use) / size[market.row]) ** 2)
        if shortfall > held_back + session.settings.tol * (np.abs(weight) @ size) / 2:
            raise Stop(Outcome.INFEASIBLE, self._explain(weight != 0, [least, use]))

    def _explain(self, involved: np.ndarray, plans: list[Vector]) -> str:
        market = self._session.market
        violations = [np.abs(market.violation(plan)) * involved for plan in plans]
        short = min(violations, key=lambda violation: float(np.linalg.norm(violation / market.use_scale)))
        worst_first = np.argsort(-short / market.use_scale, kind="stable")
        rows = listing(
            f"{market.row_names[k]} (shortfall {short[k]:.4g})" if short[k] else market.row_names[k]
            for k in worst_first[involved[worst_first]]
        )
        return (
            f"The shared rows cannot cover the least possible demand: {rows}. "
            "Raise their limits, or relax what the sub-systems must achieve."
        )
