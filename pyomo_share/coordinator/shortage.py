"""Notices that the shared rows cannot be met, and proves it from resource use alone."""

from collections import deque

import numpy as np

from pyomo_share.arrays import Vector, largest, sum_by
from pyomo_share.coordinator.session import Session
from pyomo_share.coordinator.stall import Stall
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.errors import listing
from pyomo_share.messages import Probe, ProbeAfresh, Quote, Status
from pyomo_share.tolerances import NEGLIGIBLE

_PROXIMAL = 1e-6  # keeps a probe bounded, and its proof valid for a million scales around the plan
_NEAR = 1.05  # times the proved shortfall: a plan's own is then stated as the true one


class ShortageMonitor:
    """Probes for a shortage when the violation stops falling, ever less often."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._patience = session.method.shortage_patience
        self._stall = Stall()
        self._earlier_price = session.iterate.price
        rounds = int(min(self._patience, session.method.round_limit))
        self._recent: deque[Vector] = deque(maxlen=rounds)  # the uses of plans that meet their own rows

    def observe(self) -> None:
        session = self._session
        if session.meets_local_rows and not session.was_feasible:
            self._recent.append(session.iterate.use)
        if self._stall.observe(session.errors.feasibility) >= self._patience:
            self.probe()
            self._patience, self._stall.rounds = 1.5 * self._patience, 0
        if not self._stall.rounds:
            self._earlier_price = session.iterate.price

    def probe(self) -> None:
        """Raise Stop if a weighted sum of the rows exceeds its limit however little anyone uses."""
        session = self._session
        market, (price, use, *_) = session.market, session.iterate
        if session.was_feasible or not session.errors.feasibility > session.settings.tol:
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
        weight = np.where(np.abs(weight * size) > NEGLIGIBLE * scale, weight / scale, 0.0)
        if self._is_refuted(weight):
            return
        quotes = list(map(Quote, market.post(weight), market.post(_PROXIMAL / size**2), market.deal(use)))

        def shortfall(least: Vector) -> float:
            """Zero unless it is beyond doubt."""
            amount = float(weight @ (market.total(least) - market.priced_limit(weight)))
            held_back = _PROXIMAL * np.sum(((least - use) / size[market.row]) ** 2)
            return amount if amount > held_back + session.settings.tol * (np.abs(weight) @ size) / 2 else 0.0

        offers = session.ask([Probe(quote, with_cost=False) for quote in quotes], "shortage test")
        if any(offer.status is not Status.SOLVED for offer in offers):
            return
        if not shortfall(np.concatenate([offer.use for offer in offers])):
            return
        # A non-convex sub-system may only be trapped where the method has led it, as at a flow of zero.
        afresh = session.ask(map(ProbeAfresh, quotes), "shortage test")
        least = np.concatenate(
            [
                new.use if new.status is Status.SOLVED and quote.price @ (new.use - old.use) < 0 else old.use
                for quote, old, new in zip(quotes, offers, afresh, strict=True)
            ]
        )
        if proved := shortfall(least):
            raise Stop(
                Outcome.INFEASIBLE,
                "The shared rows cannot cover the least possible demand: "
                f"{self._shortfalls(weight, proved, least)}. "
                "Raise their limits, or relax what the sub-systems must achieve.",
            )

    def _is_refuted(self, weight: Vector) -> bool:
        """Whether recent plans, the thriftiest of each sub-system, already meet this sum of the rows."""
        market = self._session.market
        bills = [sum_by(market.owner, weight[market.row] * use, 0) for use in self._recent]
        return bool(bills) and np.min(bills, axis=0).sum() <= weight @ market.priced_limit(weight)

    def _shortfalls(self, weight: Vector, proved: float, least: Vector) -> str:
        """The weighted shortfall is at least `proved`. A plan that exceeds hardly more shows the true one."""
        session = self._session
        market, tol = session.market, session.settings.tol
        plans = [least, session.iterate.use] if session.meets_local_rows else [least]
        rows = np.flatnonzero(weight)
        for plan in sorted(plans, key=lambda plan: np.linalg.norm(market.violation(plan) / market.use_scale)):
            short = np.abs(market.violation(plan))
            short[short <= tol / 2 * market.row_size(plan)] = 0.0
            if short.any() and not short[weight == 0].any() and np.abs(weight) @ short <= _NEAR * proved:
                return listing(
                    f"{market.row_names[k]} (shortfall {short[k]:.4g})" if short[k] else market.row_names[k]
                    for k in rows[np.argsort(-(short / market.use_scale)[rows], kind="stable")].tolist()
                )
        names, in_all = listing(market.row_names[k] for k in rows.tolist()), " in all" * (len(rows) > 1)
        return f"{names} (shortfall at least {proved / largest(weight):.4g}{in_all}, a lower bound)"
