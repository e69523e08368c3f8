"""Learns from past rounds how each sub-system's use answers to price, and predicts where the rows clear.

Each sub-system gets a BFGS model of its own, so the rounds needed do not grow with their number.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_share.arrays import Matrix, Vector, excess, sum_by
from pyomo_share.coordinator.market import Answer, Market

_SOFTENING = 1e-3  # no direction is modelled as stiffer, or as looser, than this against the penalty
_NOISE = 1e-9  # of the answers themselves: a smaller change teaches nothing
_MOST_PIVOTS = 40


def predict(
    market: Market, answer: Answer, secant_pairs: Sequence[Answer], penalty: Vector, guess: Vector
) -> tuple[Vector, Vector]:
    """The prices that clear the rows if the models are right, and the use at those prices."""
    # In these scales, plain ADMM assumes that every sensitivity is the identity.
    root = np.sqrt(penalty)
    (use, paid), *changes = (
        Answer(u * root[market.row], p / root[market.row]) for u, p in [answer, *secant_pairs]
    )
    sensitivity = _Sensitivity(market, changes, _NOISE**2 * (use**2 + paid**2))
    use_for_free = use + sensitivity.times(paid)
    price = _clearing_price(
        sensitivity.summed(),
        market.total(use_for_free),
        market.lower * root,
        market.upper * root,
        guess / root,
    )
    return price * root, (use_for_free - sensitivity.times(price[market.row])) / root[market.row]


class _Sensitivity:
    """For each sub-system, -d(use)/d(price): the identity plus signed outer products."""

    def __init__(self, market: Market, changes: Sequence[Answer], noise: Vector) -> None:
        self._market = market
        self._vectors = np.empty((0, len(market.row)))
        self._signs = np.empty(0)
        noise = self._dot(noise)
        for more_use, dearer in changes:
            cause, effect = _SOFTENING * more_use - dearer, more_use - _SOFTENING * dearer
            expected = self.times(cause)
            agreement, believed = self._dot(cause * effect), self._dot(cause * expected)
            # A non-convex sub-system may answer the wrong way round; that pair is left out.
            useful = (agreement > noise) & (believed > 0) & (agreement > _SOFTENING**2 * self._dot(effect**2))
            scale = [np.where(useful, size, np.inf) ** -0.5 for size in (agreement, believed)]
            self._vectors = np.vstack([self._vectors, effect * scale[0], expected * scale[1]])
            self._signs = np.append(self._signs, [1, -1])

    def times(self, vector: Vector) -> Vector:
        result = vector.copy()
        for sign, direction in zip(self._signs, self._vectors, strict=True):
            result += sign * direction * self._dot(direction * vector)
        return result

    def summed(self) -> Matrix:
        """The sensitivity of each row's total."""
        market = self._market
        total = np.diag(market.users)
        for links in market.deal(np.arange(len(market.row))):
            vectors, rows = self._vectors[:, links], market.row[links]
            total[np.ix_(rows, rows)] += (vectors.T * self._signs) @ vectors
        return total

    def _dot(self, products: Vector) -> Vector:
        """The sum over each sub-system's links, given back to each link."""
        owner = self._market.owner
        return sum_by(owner, products, 0)[owner]


def _clearing_price(slope: Matrix, demand: Vector, lower: Vector, upper: Vector, price: Vector) -> Vector:
    """Prices at which `demand - slope @ price` meets the limits, by an active-set method from `price`.

    Every pivot improves the prices, so stopping early still gives a useful guess.
    """
    side = np.where(lower == upper, 1, np.sign(price))
    for _ in range(_MOST_PIVOTS):
        binds, goal = side != 0, np.zeros(len(price))
        surplus = (demand - np.where(side > 0, upper, lower))[binds]
        goal[binds] = np.linalg.solve(slope[np.ix_(binds, binds)], surplus)
        if len(flipped := np.flatnonzero((goal * side < 0) & (lower < upper))):
            shares = price[flipped] / (price - goal)[flipped]
            price = price + shares.min() * (goal - price)
            released = flipped[shares == shares.min()]
            price[released] = side[released] = 0
        else:
            price, violation = goal, excess(demand - slope @ goal, lower, upper) * ~binds
            if not violation.any():
                break
            side = side + np.sign(violation)
    return price
