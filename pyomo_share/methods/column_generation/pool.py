"""All columns that the sub-systems have proposed."""

import numpy as np
from scipy.sparse import csc_array, hstack

from pyomo_share.arrays import Index, Mask, Vector
from pyomo_share.coordinator.market import Market
from pyomo_share.messages.columns import FRACTIONAL, Column

_LEVEL = 1e-7  # relative to its terms: a ray that falls by less does not fall


class Pool:
    """The fields of a Column, as arrays with an entry for each. A column keeps its place for good."""

    def __init__(self, market: Market) -> None:
        self._market, self._rows = market, market.deal(market.row)
        self._place: dict[tuple[int, int], int] = {}
        self.columns: list[Column] = []
        self.owner, self.number, self.pattern = (np.empty(0, np.intp) for _ in range(3))
        self.cost, self.is_ray, self.use = np.empty(0), np.empty(0, bool), csc_array((market.row_count, 0))

    def add(self, owned: list[tuple[int, Column]]) -> Index:
        """Take in the columns that are new, and return the places of all."""
        new = []
        for owner, column in owned:
            if (owner, column.number) not in self._place:
                self._place[owner, column.number] = len(self._place)
                new.append((owner, column))
        if new:
            owners, columns = zip(*new, strict=True)
            numbers, patterns, uses, costs, rays = zip(*columns, strict=True)
            self.columns += columns
            self.owner, self.number = np.append(self.owner, owners), np.append(self.number, numbers)
            self.pattern, self.cost = np.append(self.pattern, patterns), np.append(self.cost, costs)
            self.is_ray = np.append(self.is_ray, rays)
            rows, starts = np.concatenate([self._rows[k] for k in owners]), np.cumsum([0, *map(len, uses)])
            block = csc_array((np.concatenate(uses), rows, starts), (self._market.row_count, len(new)))
            block.eliminate_zeros()
            self.use = hstack([self.use, block], "csc")
        return np.array([self._place[owner, column.number] for owner, column in owned], np.intp)

    def usable(self, is_relaxed: bool) -> Mask:
        """The columns of the continuous relaxation, or those of the convex hull."""
        return (self.pattern != FRACTIONAL) | self.is_ray | is_relaxed

    def values(self, price: Vector, with_cost: bool = True) -> Vector:
        """What each column costs its owner at these prices."""
        return with_cost * self.cost + price @ self.use

    def least(self, price: Vector, is_relaxed: bool = False, with_cost: bool = True) -> Vector:
        """For each sub-system, the value of its best column; -inf if it has a ray that falls."""
        values, least = self.values(price, with_cost), np.full(len(self._rows), np.inf)
        plans, rays = self.usable(is_relaxed) & ~self.is_ray, np.flatnonzero(self.is_ray)
        np.minimum.at(least, self.owner[plans], values[plans])
        if len(rays):
            terms = np.abs(self.cost[rays]) + np.abs(price) @ abs(self.use[:, rays])
            least[self.owner[rays[values[rays] < -_LEVEL * terms]]] = -np.inf
        return least

    def regrets(self, price: Vector) -> Vector:
        """By how much each column is dearer than its owner's best. Infinite for a fractional one."""
        values, least = self.values(price), np.full(len(self._rows), np.inf)
        is_integral = self.pattern != FRACTIONAL
        np.minimum.at(least, self.owner[is_integral & ~self.is_ray], values[is_integral & ~self.is_ray])
        return np.where(is_integral, np.where(self.is_ray, 0.0, values - least[self.owner]), np.inf)

    def link_use(self, places: Index, weights: Vector) -> Vector:
        """The use on each link, of a weighted sum of columns."""
        uses = [np.zeros(len(rows)) for rows in self._rows]
        for place, weight in zip(places.tolist(), weights.tolist(), strict=True):
            uses[self.owner[place]] += weight * self.columns[place].use
        return np.concatenate(uses)
