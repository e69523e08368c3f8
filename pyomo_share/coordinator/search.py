"""Free final times by branch and bound. Unlike the paper's rule, this reveals costs to the coordinator."""

import heapq
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_share.arrays import Matrix, Vector
from pyomo_share.coordinator.adapt import adapt_final_times
from pyomo_share.coordinator.loop import coordinate
from pyomo_share.coordinator.market import Iterate
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages import CostByHorizon, TellCost

_MOST_PRICE_SETS = 6  # each costs every sub-system one solve for each of its horizons
_MOST_NODES = 200_000


class SearchReport(NamedTuple):
    """How a search over final times ended."""

    combinations: int  # that were solved
    exhaustive: bool  # the bound excludes all others


class _Best(NamedTuple):
    cost: float
    horizons: dict[int, int]
    iterate: Iterate


def search_final_times(session: Session, warm: bool, latest: Mapping[int, int]) -> SearchReport:
    """Improve on the paper's rule by solving combinations in the order of their bounds."""
    best, failure = _Best(math.inf, {}, session.iterate), None
    try:
        adapt_final_times(session, warm, latest)
        best = _current(session)
    except Stop as stop:
        if not stop.outcome.is_setback or stop.culprits:
            raise
        failure = stop
    bounds = _Bounds(session, list(latest))
    bounds.add(np.zeros(session.market.row_count))
    bounds.add(best.iterate.price)

    tried, unresolved, holds_best = 0, False, True
    while horizons := bounds.next_below(best.cost, session.settings.tol):
        if tried == session.settings.max_combinations:
            unresolved = True
            break
        tried, holds_best = tried + 1, False
        try:
            _solve(session, horizons, best)
        except Stop as stop:
            if not stop.outcome.is_setback:
                raise
            unresolved |= stop.outcome is not Outcome.INFEASIBLE
            continue
        bounds.add(session.iterate.price)
        if holds_best := (found := _current(session)).cost < best.cost:
            best = found

    if failure and not best.horizons:
        raise failure
    if not holds_best:
        _solve(session, best.horizons, best)
    return SearchReport(tried, not unresolved and not bounds.gave_up)


def _solve(session: Session, horizons: dict[int, int], best: _Best) -> None:
    session.iterate = best.iterate
    session.set_horizons(horizons, horizons.keys())
    coordinate(session, bool(best.horizons))


def _current(session: Session) -> _Best:
    costs = session.ask([TellCost()] * len(session.market.subsystem_names), "search")
    return _Best(sum(costs), session.horizons, session.iterate)


class _Bounds:
    """At any prices, the sub-systems' least costs and bills, less the worth of the limits, are a bound."""

    def __init__(self, session: Session, free: list[int]) -> None:
        self._session, self._free = session, free
        self._prices: list[Vector] = []
        self._offsets: list[float] = []
        self._tables: list[list[Vector]] = []  # by prices, then sub-system, then horizon
        self._order = itertools.count()
        self._open: list[tuple[float, int, tuple[int, ...]]] = [(-math.inf, 0, ())]
        self.gave_up = False

    def add(self, price: Vector) -> None:
        session, market = self._session, self._session.market
        if len(self._prices) == _MOST_PRICE_SETS or any(np.array_equal(price, p) for p in self._prices):
            return
        costs = session.ask(map(CostByHorizon, market.post(price)), "search")
        fixed = sum(costs[k][0] for k in set(range(len(costs))) - set(self._free))
        self._prices.append(price)
        self._offsets.append(float(fixed - price @ market.priced_limit(price)))
        self._tables.append([costs[k] for k in self._free])

    def next_below(self, cost: float, tol: float) -> dict[int, int] | None:
        """The untried combination with the lowest bound, if that promises less than `cost`."""
        cutoff = cost - tol * abs(cost) if math.isfinite(cost) else math.inf
        tables = [np.array(by_prices) for by_prices in zip(*self._tables, strict=True)]
        while self._open and self._open[0][0] < cutoff:
            self._session.deadline.check()
            known, _, chosen = heapq.heappop(self._open)
            if (bound := self._bound(tables, chosen)) > known:  # newer prices have raised it
                self._push(bound, chosen)
            elif len(chosen) == len(self._free):
                return {k: index + 1 for k, index in zip(self._free, chosen, strict=True)}
            elif len(self._open) > _MOST_NODES:
                self.gave_up = True
                break
            else:
                for index in np.flatnonzero((tables[len(chosen)] < np.inf).all(axis=0)).tolist():
                    self._push(self._bound(tables, (*chosen, index)), (*chosen, index))
        return None

    def _bound(self, tables: list[Matrix], chosen: tuple[int, ...]) -> float:
        terms = [
            table[:, chosen[k]] if k < len(chosen) else table.min(axis=1) for k, table in enumerate(tables)
        ]
        with np.errstate(invalid="ignore"):
            return float(
                np.nan_to_num(self._offsets + np.sum(terms, axis=0), nan=-np.inf, posinf=np.inf).max()
            )

    def _push(self, bound: float, chosen: tuple[int, ...]) -> None:
        heapq.heappush(self._open, (bound, -next(self._order), chosen))  # among equals, go deep first
