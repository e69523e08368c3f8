"""Learns from past rounds how each sub-system's use answers to price, and predicts where the rows clear.

Each sub-system gets a limited-memory BFGS model of its own, so the rounds needed do not grow with their
number, and the time and memory of a prediction are linear in the number of links.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from pyomo_share.arrays import Vector, sum_by
from pyomo_share.coordinator.market import Answer, Market
from pyomo_share.methods.admm.clearing import DenseSlope, ImplicitSlope, clearing_price
from pyomo_share.tolerances import CANCELLED, WIDE

_SOFTENING = 1e-3  # no direction is modelled as stiffer, or as looser, than this against the penalty
_DOUBT = 1e-5  # of the squared change in its row: a link that changes less says nothing of itself


def predict(
    market: Market, answer: Answer, secant_pairs: Sequence[Answer], penalty: Vector, guess: Vector
) -> tuple[Vector, Vector]:
    """The prices that clear the rows if the models are right, and the use at those prices."""
    # In these scales, plain ADMM assumes that every sensitivity is the identity.
    root, row = np.sqrt(penalty), market.row
    (use, paid), *changes = (Answer(u * root[row], p / root[row]) for u, p in [answer, *secant_pairs])
    sensitivity = _Sensitivity(market, changes, CANCELLED**2 * (use**2 + paid**2))
    start = guess / root
    use = use - sensitivity.times(start[row] - paid)
    price = clearing_price(
        sensitivity.summed(), market.total(use), market.lower * root, market.upper * root, start
    )
    return price * root, (use - sensitivity.times((price - start)[row])) / root[row]


class _Sensitivity:
    """For each sub-system, -d(use)/d(price): a diagonal plus signed outer products."""

    def __init__(self, market: Market, changes: Sequence[Answer], noise: Vector) -> None:
        self._market, self._diagonal = market, _first_guess(market, changes)
        links, subsystems, count = len(market.row), len(market.subsystem_names), 2 * len(changes)
        # A vector over the links holds one for each sub-system. As a sparse matrix, each is a row.
        starts = links * np.arange(count)[:, None] + np.searchsorted(market.owner, np.arange(subsystems))
        layout = np.tile(np.arange(links), count), np.append(starts, count * links)
        self._rows = csr_array((np.zeros(count * links), *layout), shape=(count * subsystems, links))
        self._columns, self._vectors = self._rows.T, self._rows.data.reshape(count, links)
        self._signs = np.tile([1.0, -1.0], len(changes))
        self._row_signs = np.repeat(self._signs, subsystems)

        def by_owner(products: Vector) -> Vector:
            return sum_by(market.owner, products, subsystems)

        noise = by_owner(noise)
        for k, (more_use, dearer) in enumerate(changes):
            cause, effect = _SOFTENING * more_use - dearer, more_use - _SOFTENING * dearer
            expected = self.times(cause)
            agreement, believed = by_owner(cause * effect), by_owner(cause * expected)
            # A non-convex sub-system may answer the wrong way round; that pair is left out.
            useful = (agreement > np.maximum(noise, _SOFTENING**2 * by_owner(effect**2))) & (believed > 0)
            sizes = np.sqrt(np.where(useful, [agreement, believed], np.inf))
            self._vectors[2 * k : 2 * k + 2] = [effect, expected] / sizes[:, market.owner]

    def times(self, vector: Vector) -> Vector:
        return self._diagonal * vector + self._columns @ (self._row_signs * (self._rows @ vector))

    def summed(self) -> DenseSlope | ImplicitSlope:
        """The sensitivity of each row's total."""
        market = self._market
        diagonal = market.total(self._diagonal)
        if market.row_count > WIDE:
            return ImplicitSlope(lambda price: market.total(self.times(price[market.row])), diagonal)
        total = np.diag(diagonal)
        for vectors, rows in zip(market.deal(self._vectors.T), market.deal(market.row), strict=True):
            total[rows[:, None], rows] += (vectors * self._signs) @ vectors.T
        return DenseSlope(total)


def _first_guess(market: Market, changes: Sequence[Answer]) -> Vector:
    """Each link's sensitivity on its own, from how far its use has lately moved against its price.

    In a linear program most uses rest at a bound while their price moves, and the others move at a constant
    price. BFGS would need a round for each to find that out.
    """
    moved, repriced = np.zeros((2, len(market.row)))
    for more_use, dearer in changes:
        moved, repriced = moved / 4 + more_use**2, repriced / 4 + dearer**2  # each round halves the past
    doubt = _DOUBT * (market.total(moved + repriced) / market.users)[market.row] + np.finfo(float).tiny
    return ((moved + doubt) / (repriced + doubt)) ** 0.25  # half way, on a scale of ratios
