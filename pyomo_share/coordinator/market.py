"""The shared rows as the coordinator sees them, and the stopping test that all methods share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from pyomo_share.arrays import Index, Mask, Vector, excess, largest, largest_by, sum_by, without_beyond
from pyomo_share.messages import Sizes
from pyomo_share.tolerances import HEADROOM, NEGLIGIBLE, NO_LIMIT

_Array = TypeVar("_Array", Vector, Index)


class Answer(NamedTuple):
    """For each link, a use and the marginal price at which it was chosen; or a change in both."""

    use: Vector
    paid: Vector


class Iterate(NamedTuple):
    """Where a method stands. A link is one sub-system's part in one shared row."""

    price: Vector  # for each row; positive where its upper limit binds
    use: Vector  # for each link
    paid: Vector | None = None  # for each link, the marginal price that its use answers to, if not `price`
    local_error: float = 0.0  # of the sub-systems' own KKT conditions, if they were not solved to the end
    penalty: Vector | None = None  # for each row, if the method has adapted one
    secant_pairs: tuple[
        Answer, ...
    ] = ()  # how answers have changed from round to round, if the method keeps that
    cost: float = np.nan  # the sum of the sub-systems' costs, if the method may know it


class Errors(NamedTuple):
    """Relative errors in the KKT conditions."""

    feasibility: float
    complementarity: float
    stationarity: float

    @property
    def worst(self) -> float:
        return float(np.max(self))


@dataclass(frozen=True)
class Market:
    """Who uses which shared row, the limits of the rows, and scales for use and price."""

    row_names: Sequence[str]
    subsystem_names: Sequence[str]
    lower: Vector
    upper: Vector
    row: Index  # of each link; links are ordered by sub-system
    owner: Index  # the sub-system of each link
    use_scale: Vector  # for each row, a typical sub-system's use
    price_scale: Vector  # and the price at which that use costs as much as a typical sub-system
    cost_scale: float = 1.0
    cost_ceiling: float = np.inf  # what no cost accounts for, so that only prices that cancel can exceed it

    @property
    def row_count(self) -> int:
        return len(self.lower)

    @cached_property
    def users(self) -> Vector:
        """The number of sub-systems in each row."""
        return self.total(np.ones(len(self.row)))

    @cached_property
    def _spans(self) -> list[slice]:
        ends = np.searchsorted(self.owner, np.arange(len(self.subsystem_names) + 1)).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def limit_size(self) -> Vector:
        """The magnitude of each row's smaller nonzero limit, or zero."""
        sizes = [
            np.where(limit == 0, np.inf, np.abs(limit))
            for limit in without_beyond(NO_LIMIT, self.lower, self.upper)
        ]
        return np.nan_to_num(np.minimum(*sizes), posinf=0.0)

    def total(self, by_link: Vector) -> Vector:
        return sum_by(self.row, by_link, self.row_count)

    def deal(self, by_link: _Array) -> list[_Array]:
        """Each sub-system's piece of a vector over the links."""
        return [by_link[span] for span in self._spans]

    def post(self, by_row: Vector) -> list[Vector]:
        """Each sub-system's piece of a vector over the rows."""
        return self.deal(by_row[self.row])

    def violation(self, use: Vector) -> Vector:
        return excess(self.total(use), self.lower, self.upper)

    def magnitude(self, use: Vector) -> Vector:
        """Of each row's total or of its largest user."""
        return np.maximum(np.abs(self.total(use)), largest_by(self.row, use, self.row_count))

    def row_size(self, use: Vector) -> Vector:
        """What a row's violation is measured against."""
        return np.maximum(self.magnitude(use), NEGLIGIBLE * self.use_scale)

    def vanished(self, use: Vector) -> Mask:
        """The rows that read zero against zero, such as that of a species which a stream does not carry."""
        return (self.limit_size == 0) & (self.row_size(use) <= NEGLIGIBLE * self.use_scale)

    def price_size(self, price: Vector, row_size: Vector) -> Vector:
        """What an error in a price is measured against.

        A zero price borrows from the dearest row, but no more than its own users would notice.
        """
        borrowed = np.clip(
            largest(price * row_size) / row_size, NEGLIGIBLE * self.price_scale, self.price_scale
        )
        return np.maximum(np.abs(price), borrowed)

    def price_noise(self, iterate: Iterate, tol: float) -> Vector:
        """The prices that cannot be told from zero, and zero for the others."""
        price = iterate.price
        return price * (np.abs(price) <= tol * self.price_size(price, self.row_size(iterate.use)))

    def admissible(self, price: Vector) -> Vector:
        """Prices without the signs that no limit accounts for."""
        return np.clip(
            price, np.where(np.isinf(self.lower), 0, -np.inf), np.where(np.isinf(self.upper), 0, np.inf)
        )

    def priced_limit(self, price: Vector) -> Vector:
        """The limit that each price stands for, or zero where there is no price."""
        return np.where(price > 0, self.upper, np.where(price < 0, self.lower, 0.0))

    def errors(self, iterate: Iterate) -> Errors:
        price, size = iterate.price, self.row_size(iterate.use)
        price_size = self.price_size(price, size)
        # A vanished row has no size of its own, and is judged by what its users would notice.
        noticed = self.use_scale * self.price_scale / np.maximum(np.abs(price), self.price_scale)
        size = np.maximum(size, noticed * self.vanished(iterate.use))
        unused = np.clip(np.sign(price) * (self.priced_limit(price) - self.total(iterate.use)) / size, 0, 1)
        mismatch = 0.0
        if iterate.paid is not None:
            mismatch = largest((iterate.paid - price[self.row]) / price_size[self.row])
        return Errors(
            largest(self.violation(iterate.use) / size),
            largest(unused * price / price_size),
            float(np.maximum(mismatch, iterate.local_error)),
        )

    def lent_sizes(self, sizes: Sequence[Sizes]) -> Vector:
        """For a row without a limit whose users disagree widely on its size, the largest; else zero.

        A sub-system that only answers to others, and starts at zero, has nothing of its own to go by.
        """
        link_scale = np.concatenate([s.use_scale for s in sizes])
        most = largest_by(self.row, link_scale, self.row_count)
        is_lost = (link_scale > 0) & (link_scale < most[self.row] / HEADROOM)
        return np.where((self.limit_size == 0) & (self.total(is_lost.astype(float)) > 0), most, 0.0)

    def measured(self, sizes: Sequence[Sizes]) -> "Market":
        """The same market, in the scales that the sub-systems suggest."""
        link_scale = np.concatenate([s.use_scale for s in sizes])
        ceiling = HEADROOM * max(s.own_cost for s in sizes) or np.inf
        costs = np.minimum([s.cost_scale for s in sizes], ceiling)
        cost_scale = float(np.exp(np.log(costs[costs > 0]).mean())) if costs.any() else 1.0
        use_scale = np.sqrt(self.total(link_scale**2) / self.users)
        use_scale = np.where(use_scale > 0, use_scale, np.where(self.limit_size > 0, self.limit_size, 1.0))
        link_cost = np.where(costs > 0, costs, cost_scale)[self.owner]
        price_scale = np.exp(self.total(np.log(link_cost)) / self.users) / use_scale
        return replace(
            self, use_scale=use_scale, price_scale=price_scale, cost_scale=cost_scale, cost_ceiling=ceiling
        )
