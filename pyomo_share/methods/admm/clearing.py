"""The prices at which rows meet their limits, if their totals answer to price linearly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pyomo_share.arrays import Mask, Matrix, Vector, excess
from pyomo_share.tolerances import NEGLIGIBLE

_MOST_PIVOTS, _MOST_PRODUCTS = 40, 300


class DenseSlope(NamedTuple):
    """By how much each total falls with each price. It is positive definite."""

    matrix: Matrix

    def times(self, price: Vector) -> Vector:
        return self.matrix @ price

    def solve(self, surplus: Vector, binds: Mask) -> Vector:
        return np.linalg.solve(self.matrix[binds][:, binds], surplus).astype(float, copy=False)


class ImplicitSlope:
    """A slope that is known by its products, of which a prediction may take only so many."""

    def __init__(self, times: Callable[[Vector], Vector], diagonal: Vector) -> None:
        self.times, self._diagonal, self._products_left = times, diagonal, _MOST_PRODUCTS

    def solve(self, surplus: Vector, binds: Mask) -> Vector:
        """By conjugate gradients. Stopped early they still lead downhill."""
        root, price = np.sqrt(self._diagonal[binds]), np.zeros(len(binds))

        def product(scaled: Vector) -> Vector:
            self._products_left -= 1
            price[binds] = scaled / root
            return self.times(price)[binds] / root

        operator, steps = LinearOperator((len(root),) * 2, product, dtype=float), self._products_left // 3
        return cg(operator, surplus / root, rtol=NEGLIGIBLE, maxiter=max(steps, 1))[0] / root


def clearing_price(
    slope: DenseSlope | ImplicitSlope, total: Vector, lower: Vector, upper: Vector, price: Vector
) -> Vector:
    """By an active-set method with a projected search (More and Toraldo 1991), from `total` at `price`.

    Every pivot improves the prices, so stopping early still gives a useful guess.
    """
    side = np.where(lower == upper, 1, np.sign(np.where(price != 0, price, excess(total, lower, upper))))
    for _ in range(_MOST_PIVOTS):
        binds, step = side != 0, np.zeros(len(price))
        surplus = np.where(binds, total - np.where(side > 0, upper, lower), 0.0)
        step[binds] = slope.solve(surplus[binds], binds)
        flips = ((price + step) * side < 0) & (lower < upper)
        zero_at = np.divide(-price, step, out=np.full(len(price), np.inf), where=flips)
        first_zero = min(zero_at.min(initial=1.0), 1.0)
        for length in (*(t for t in (1, 1 / 4, 1 / 16, 1 / 64) if t > first_zero), first_zero):
            move = np.where(zero_at <= length, -price, length * step)
            fall = slope.times(move)
            if move @ (surplus - fall / 2) > 0:
                break
        price, total = price + move, total - fall
        if flips.any():
            side[zero_at <= length] = 0
        elif (violation := excess(total, lower, upper) * ~binds).any():
            side += np.sign(violation)
        else:
            break
    return price
