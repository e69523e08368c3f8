"""The coordinator's part of the barrier problem: the prices, and a slack for each shared inequality."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_share.arrays import Matrix, Vector, largest
from pyomo_share.barrier import Barrier
from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.messages.newton import Lengths, Sensitivity

MOST_ENTRIES = 200_000_000  # in all the sub-systems' slopes together
_RIDGE = 1e-10  # for rows that repeat each other
_DENSE_SHARE = 0.1


class SharedBarrier:
    """Each row reads `total use == level`, in scales that make its barrier as heavy as all its users."""

    def __init__(self, market: Market, start: Iterate, barrier: float) -> None:
        self._market, self._scale = market, market.use_scale * market.users
        lower, upper = market.lower / self._scale, market.upper / self._scale
        self._limited = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
        self._counts = self._limited | (lower == upper)
        self._limits = Barrier(lower[None, self._limited], upper[None, self._limited])
        self._level = np.where(lower == upper, lower, market.total(start.use) / self._scale)
        self._level[self._limited] = self._limits.inside(self._slacks, barrier)[0]
        self._limits.centre(self._slacks, barrier)
        self.price = start.price.copy()
        self.price[self._limited] += self._limits.force()[0] * market.price_scale[self._limited]

    @property
    def _slacks(self) -> Matrix:
        return self._level[None, self._limited]

    @property
    def products(self) -> Matrix:
        return self._limits.products(self._slacks)

    def infeasibility(self, use: Vector) -> float:
        return largest((self._market.total(use) / self._scale - self._level)[self._counts])

    def direction(self, replies: Sequence[Sensitivity], use: Vector, barrier: float) -> tuple[Vector, Matrix]:
        """The prices after a full Newton step, NaN if there is none, and the step of the slacks."""
        market, limited = self._market, self._limited
        change = np.concatenate([reply.drift + barrier * reply.centring for reply in replies])
        surplus = market.total(use + change) / self._scale - self._level
        push = (self.price / market.price_scale)[limited] + barrier * self._limits.repulsion(self._slacks)[0]
        give = np.where(self._counts, _RIDGE, _RIDGE**-2)
        give[limited] = 1 / self._limits.stiffness(self._slacks)[0]
        surplus[limited] -= push * give[limited]
        step = self._solve(replies, give, surplus * self._counts) * self._counts
        return self.price + step * market.price_scale, ((step[limited] + push) * give[limited])[None]

    def longest_steps(self, slack_step: Matrix, barrier: float) -> Lengths:
        primal, dual = self._limits.longest_steps(self._slacks, slack_step, barrier)
        return Lengths(primal[0], dual[0])

    def advance(self, price: Vector, slack_step: Matrix, barrier: float, lengths: Lengths) -> None:
        # The prices take the whole step: the next one hardly depends on where they stand.
        primal, dual = np.array(lengths)[:, None]
        self._level[self._limited] = self._limits.advance(self._slacks, slack_step, barrier, primal, dual)[0]
        self.price = price

    def _solve(self, replies: Sequence[Sensitivity], diagonal: Vector, right: Vector) -> Vector:
        """The Schur complement is the sum of the sub-systems' slopes."""
        market = self._market
        # Sub-systems in the same rows are added up first, which often leaves a few dense blocks.
        blocks: dict[bytes, Matrix] = {}
        for rows, reply in zip(market.deal(market.row), replies, strict=True):
            blocks[rows.tobytes()] = blocks.get(rows.tobytes(), 0.0) - reply.slope
        places = [np.frombuffer(key, np.intp) for key in blocks]
        scaled = (
            block * market.price_scale[rows] / self._scale[rows, None]
            for rows, block in zip(places, blocks.values(), strict=True)
        )
        try:
            if sum(len(rows) ** 2 for rows in places) > _DENSE_SHARE * len(right) ** 2:
                matrix = np.diag(diagonal)
                for rows, block in zip(places, scaled, strict=True):
                    matrix[np.ix_(rows, rows)] += block
                return np.asarray(np.linalg.solve(matrix, right), float)
            row = np.concatenate([np.repeat(rows, len(rows)) for rows in places])
            column = np.concatenate([np.tile(rows, len(rows)) for rows in places])
            entries = np.concatenate([block.ravel() for block in scaled])
            summed = sparse.coo_array((entries, (row, column)), shape=(len(right),) * 2)
            return splu(sparse.csc_array(summed + sparse.diags_array(diagonal))).solve(right)
        except (np.linalg.LinAlgError, RuntimeError):
            return np.full(len(right), np.nan)
