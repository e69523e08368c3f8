"""What a run has proved and found so far."""

import math
from dataclasses import replace

import numpy as np

from pyomo_share.arrays import Index, Vector, largest
from pyomo_share.coordinator.market import Market
from pyomo_share.coordinator.session import Session
from pyomo_share.messages.columns import Column, Gauge
from pyomo_share.methods.column_generation.pool import Pool

_FEASIBLE = 1e-6  # the violation allowed in a shared row, relative to its size
_ROUNDING = 1e-8  # of the costs: what the sub-systems' solvers cannot tell apart
_REFUTED = 1e-5  # of the costs: a plan this far below a bound is no rounding error
_MOST_SPREAD = 1e3  # from the smaller terms of a cost up to its scale


class Ledger:
    """The best bound and the best plan. Both are minimised, and include the objective's constant.

    Attributes:
        plan: The place of each sub-system's column in the pool, once there is a plan.
        mixed: The places of the columns that the master problem last mixed.
        price: The prices that gave the best bound, among the rounds in which integers were integer.
    """

    def __init__(self, session: Session, gap: float, sign: float, constant: float) -> None:
        self.session, self.gap, self.constant, self.sign = session, gap, constant, sign
        session.market = _without_penalties(session)
        self.pool = Pool(session.market)
        self.bound, self.objective = -math.inf, math.inf
        self.plan: Index | None = None
        self.price: Vector | None = None
        self.mixed = np.empty(0, np.intp)
        self._price_bound = -math.inf
        self._proofs: list[tuple[Vector, Vector]] = []

    @property
    def is_closed(self) -> bool:
        """Whether the plan is proved to be within the gap."""
        distance = self.objective - self.bound
        return self.plan is not None and distance <= self.tolerance(self.objective)

    @property
    def aim(self) -> float:
        """The gap to ask of a solver, so that rounding does not leave its plan just outside the real one."""
        return 0.99 * self.gap

    @property
    def target(self) -> float:
        """An objective that would close the gap."""
        return (
            self.bound + self.aim * abs(self.bound) / (1 + self.gap) if self.bound > -math.inf else -math.inf
        )

    def tolerance(self, objective: float, share: float = 1.0) -> float:
        """A share of the gap, in units of cost; but no less than rounding leaves."""
        return max(share * self.gap * abs(objective), _ROUNDING * self._cost_size(objective))

    def dual_value(self, price: Vector, least: Vector) -> float:
        """The Lagrangian bound that follows if no sub-system can do better than `least` at these prices."""
        return float(self.constant + least.sum() - price @ self.session.market.priced_limit(price))

    def prove(self, price: Vector, bounds: Vector, is_relaxed: bool) -> None:
        """Take the bounds that all sub-systems have proved at one price."""
        bound = self.dual_value(price, bounds)
        self._proofs.append((price, bounds))
        if not is_relaxed and bound >= self._price_bound:
            self.price, self._price_bound = price, bound
        self.raise_bound(bound)

    def raise_bound(self, bound: float) -> None:
        if bound > self.bound:
            self.bound, self.session.bound = bound, self.sign * bound

    def offer(self, changes: dict[int, Column | None]) -> None:
        """Put these sub-systems' columns into the plan, if that leaves it feasible and makes it better."""
        owned = [(owner, column) for owner, column in changes.items() if column is not None]
        if len(owned) < len(changes):
            return
        market, pool = self.session.market, self.pool
        plan = np.zeros(len(market.subsystem_names), np.intp) if self.plan is None else self.plan.copy()
        plan[list(changes)] = pool.add(owned)
        use, objective = pool.link_use(plan, np.ones(len(plan))), self.constant + pool.cost[plan].sum()
        if objective < self.objective and self.holds(use):
            self.plan, self.objective = plan, float(objective)
            self.session.objective = self.sign * self.objective

    def holds(self, use: Vector) -> bool:
        market = self.session.market
        return largest(market.violation(use) / market.row_size(use)) <= _FEASIBLE

    def settle(self) -> bool:
        """Withdraw the bound if some column does better than its owner had proved possible, and say so.

        That happens to a sub-system that is not convex, since its solver finds only local minima.
        """
        is_refuted = self.objective < self.bound - _REFUTED * self._cost_size(self.bound)
        for price, bounds in self._proofs:
            least = self.pool.least(price)
            is_finite = np.isfinite(least) & np.isfinite(bounds)
            size = self._cost_size(np.abs(least[is_finite]).sum())
            is_refuted |= np.maximum(bounds - least, 0)[is_finite].sum() > _REFUTED * size
        if is_refuted:
            self.bound = -math.inf
        elif self.plan is not None and self.objective - self.bound <= self.tolerance(self.objective, 0.0):
            self.bound = self.objective
        return bool(is_refuted)

    def _cost_size(self, objective: float) -> float:
        return max(abs(objective), self.session.market.cost_scale)


def _without_penalties(session: Session) -> Market:
    """The market, in scales that a huge penalty on a slack does not set. All else would pass for rounding."""
    market = session.market
    terms = np.array(session.team.ask([Gauge()] * len(market.subsystem_names)))
    if not terms.any():
        return market
    ratio = _MOST_SPREAD * np.quantile(terms[terms > 0], 0.1) / market.cost_scale
    factor = float(np.clip(ratio, _ROUNDING, 1.0))
    return replace(market, cost_scale=factor * market.cost_scale, price_scale=factor * market.price_scale)
