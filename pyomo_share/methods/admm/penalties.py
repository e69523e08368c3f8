"""ADMM's penalty for each row."""

from collections import deque

import numpy as np

from pyomo_share.arrays import Index, Mask, Vector, sum_by
from pyomo_share.coordinator.market import Iterate
from pyomo_share.coordinator.session import Session

_FIRST = 0.1  # in price scales per use scale
_RANGE = 1e8
_LEAN = 0.9  # of the balanced penalty: a little less crosses a flat optimum in fewer rounds
_SPREAD = 10.0  # around the typical row: those that a sub-system ties together would drive each other apart
_STEP = 4.0  # the most that a penalty changes in a round
_SETTLING = 0.9  # each reversal shortens a row's step, because ADMM converges once its penalties settle
_LOPSIDED = 10  # the ratio of the two errors at which they overrule the residuals
_CONCAVE = 0.4  # of the penalty: ADMM diverges where negative curvature exceeds half of it
_IDLE_SHARE = 0.03  # of its penalty: what a row keeps while it has no price


class Penalties:
    """Each round, a penalty goes half way to the ratio of how far its price and its uses have moved.

    That is the primal weight of PDLP (Applegate et al. 2021), row by row. `full` is each row's penalty while
    it has a price, and `current` the one to send.
    """

    def __init__(self, session: Session, start: Iterate) -> None:
        self._session, market = session, session.market
        self._market, self._natural = market, market.price_scale / market.use_scale
        first = _FIRST * session.settings.penalty * session.penalty_factor * self._natural
        self.full = first if start.penalty is None else np.where(start.penalty > 0, start.penalty, first)
        self._share = np.where((start.price == 0) & (start.penalty is not None), _IDLE_SHARE, 1.0)
        self._past: deque[Iterate] = deque(maxlen=2)
        least = _FIRST**2 * session.penalty_factor if session.penalty_factor > 1 else 1 / _RANGE
        self._least = np.clip(session.least_penalty, least * self._natural, _RANGE * self._natural)
        self._last_move, self._stride = np.zeros(market.row_count), np.ones(market.row_count)

    @property
    def current(self) -> Vector:
        return np.maximum(self.full * self._share, self._least)

    def adapt(self, now: Iterate) -> None:
        priced = now.price != 0
        if self._past:
            self.stiffen(self._market.row[self._concave(self._past[-1], now)[self._market.owner]])
            wanted = _LEAN * self._imbalance(self._past[0], now, priced)
            move = np.log(np.sqrt(wanted).clip(1 / _STEP, _STEP))
            is_clear = np.maximum(wanted, 1 / wanted) > 2
            self._stride[is_clear & (move * self._last_move < 0)] *= _SETTLING
            self._last_move = np.where(is_clear, move, self._last_move)
            self.full = self.full * self._overruled(np.exp(self._stride * move))
            if priced.any():
                typical = self._natural * np.exp(np.log(self.full / self._natural)[priced].mean())
                self.full = np.clip(self.full, typical / _SPREAD, typical * _SPREAD)
            self.full = np.clip(self.full, self._least, self._natural * _RANGE)
        self._past.append(now)
        # Without a price, a row only needs enough penalty to keep its users from jumping about.
        self._share = np.clip(self._share * np.where(priced, _STEP, 1 / _STEP), _IDLE_SHARE, 1.0)

    def stiffen(self, rows: Index) -> None:
        """Double these rows' penalties, for as long as the scales hold."""
        doubled = np.minimum(2 * self.current, self._natural * _RANGE)[rows]
        self._least[rows] = self._session.least_penalty[rows] = doubled

    def _overruled(self, factor: Vector) -> Vector:
        """Under too low a penalty the uses jump about, which would lower it further."""
        (feasibility, complementarity, stationarity), noise = self._session.errors, self._session.settings.tol
        ratio = (max(feasibility, complementarity) + noise / 10) / (stationarity + noise / 10)
        if ratio > _LOPSIDED:
            return np.maximum(factor, min(ratio / _LOPSIDED, 2.0))
        return np.minimum(factor, max(ratio * _LOPSIDED, 0.5)) if ratio * _LOPSIDED < 1 else factor

    def _concave(self, then: Iterate, now: Iterate) -> Mask:
        """The sub-systems that use more at a higher price, by too much for ADMM to converge."""
        assert now.paid is not None and then.paid is not None
        market, more = self._market, now.use - then.use
        wrong_way = sum_by(market.owner, more * (now.paid - then.paid), 0)
        held = sum_by(market.owner, self.current[market.row] * more**2, 0)
        moved = sum_by(market.owner, (more / market.use_scale[market.row]) ** 2, 0)
        return (wrong_way > _CONCAVE * held) & (moved > self._session.settings.tol)

    def _imbalance(self, then: Iterate, now: Iterate, priced: Mask) -> Vector:
        """The primal residual over the dual one."""
        market = self._market
        size = market.row_size(now.use)

        def pooled(residual: Vector) -> Vector:
            # A row that hardly moves follows the others, and none follows noise.
            own = residual / size * priced
            typical = np.linalg.norm(own) / np.sqrt(max(priced.sum(), 1))
            return own + typical / 2 + self._session.settings.tol / 10

        # Both in scales of use. Measured against the price, the dual one would hide a flat optimum.
        primal = pooled(np.abs(now.price - then.price) / self.current)
        dual = pooled(np.sqrt(market.total((now.use - then.use) ** 2) / market.users))
        return primal / dual
