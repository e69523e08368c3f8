"""Finds the prices that give the best bound, by column generation within a trust region."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_share.arrays import Vector, largest
from pyomo_share.coordinator.market import Iterate
from pyomo_share.deadline import Deadline, Outcome, Stop
from pyomo_share.errors import listing
from pyomo_share.messages.columns import Price, Proposal
from pyomo_share.methods.column_generation.ledger import Ledger
from pyomo_share.methods.column_generation.master import Master, Mix, Step

_SERIOUS, _GOOD = 1e-4, 0.5  # shares of the promised gain: to move, and to widen the box
_PATIENCE = 30  # rounds
_STEEPNESS = 4, 16, 256, 65_536  # times the box's radius, in rounds that only seek columns to meet the rows
_FOR_REPAIR = 0.25  # of the time that is left, for each of those
_UNBOXED = 1e3  # times a price or its scale: at such a cost the master misses no row that it can meet
_WIDEST = 1e12  # times a price's scale
_SHORTAGE_ROUNDS = 5  # in a row in which prices rise as fast as they may, after which we test for a shortage
_NEGLIGIBLE = 1e-3  # of the largest weight in a proof of shortage


@dataclass
class Region:
    """The box that the next prices must lie in: the boxstep method of Marsten, Hogan and Blankenship."""

    centre: Vector
    radius: Vector

    def update(self, step: Step, promised: float, gain: float) -> bool:
        """Move to the step's price if that gains, and otherwise halve the box. Says whether it grew."""
        if gain < _SERIOUS * promised:
            self.radius = self.radius / 2
            return False
        grows = step.is_held & (gain >= _GOOD * promised)
        self.centre, self.radius = step.price, np.where(grows, 2 * self.radius, self.radius)
        return bool(grows.any())


class Pricing:
    """One phase: on the continuous relaxation, or on the convex hull of the sub-systems' plans."""

    def __init__(self, ledger: Ledger, region: Region, is_relaxed: bool, share: float) -> None:
        """It aims to be within this `share` of the gap from the best bound that prices can give."""
        self._ledger, self._region, self._is_relaxed, self._share = ledger, region, is_relaxed, share
        self._session, self._market = ledger.session, ledger.session.market
        self._master = Master(ledger, is_relaxed)
        self._next: tuple[Step, float] | None = None
        self._values: list[float] = []  # at the centre, after each round
        self._rises = 0

    def round(self, until: Deadline) -> bool:
        """Ask at the master's prices, and solve it again. Says whether prices can gain no more."""
        region, ledger = self._region, self._ledger
        price = self._next[0].price if self._next else region.centre
        name, seconds = "relaxation" if self._is_relaxed else "", until.seconds_left
        ledger.prove(price, self._propose(price, True, name, seconds), self._is_relaxed)
        if self._next:
            value = self._value(price)
            gain = value - self._value(region.centre) if value > -math.inf else value
            self._rises = self._rises + 1 if region.update(*self._next, gain) else 0
        if self._rises and not self._rises % _SHORTAGE_ROUNDS:
            self._test_shortage(region.centre, seconds)
        self._next = self._next_step()
        step, promised = self._next
        ledger.mixed = step.mix.places
        self._session.iterate = Iterate(region.centre, ledger.pool.link_use(*step.mix))
        return promised <= self._accuracy() or self._tails_off()

    def best_mix(self) -> Mix:
        """The cheapest mix that meets the shared rows, or else one that comes near.

        If the phase was cut short before there was one, steep prices on the rows that it misses draw out
        the columns that it lacks.
        """
        assert self._next is not None
        session, step, centre = self._session, self._next[0], self._region.centre
        unboxed = _UNBOXED * np.maximum(self._market.price_scale, np.abs(centre))
        for steepness in (*_STEEPNESS, None):
            if step.is_held.any():
                step = self._master.solve(centre, unboxed) or step
            if not step.is_held.any() or steepness is None or session.rounds + 1 >= session.round_limit:
                break
            steep = self._master.solve(centre, steepness * self._region.radius) or step
            self._propose(steep.price, True, "recovery", _FOR_REPAIR * session.deadline.seconds_left)
        self._ledger.mixed = step.mix.places
        return step.mix

    def _tails_off(self) -> bool:
        """Whether the later half of many rounds has gained nothing to speak of."""
        self._values.append(self._value(self._region.centre))
        earlier = len(self._values) // 2
        return earlier >= _PATIENCE and self._values[-1] - self._values[earlier] <= self._accuracy()

    def _next_step(self) -> tuple[Step, float]:
        """The master's prices and the gain that they promise, in a box wide enough to be worth a round."""
        region = self._region
        while True:
            step = self._master.solve(region.centre, region.radius)
            is_widest = largest(region.radius / self._market.price_scale) > _WIDEST
            if step is not None:
                promised = self._value(step.price) - self._value(region.centre)
                if is_widest or promised > self._accuracy() or not step.is_held.any():
                    return step, 0.0 if is_widest else promised
            elif is_widest:
                raise self._unbounded()
            region.radius = 2 * region.radius

    def _value(self, price: Vector) -> float:
        """The bound at these prices, if the sub-systems have nothing better than their known columns."""
        return self._ledger.dual_value(price, self._ledger.pool.least(price, self._is_relaxed))

    def _accuracy(self) -> float:
        bound = self._ledger.bound
        return self._ledger.tolerance(bound if bound > -math.inf else 0.0, self._share)

    def _propose(self, price: Vector, with_cost: bool, step: str, seconds: float) -> Vector:
        """One round. Its columns go into the pool, and its bounds are returned."""
        allowance = with_cost * self._accuracy() / 10 / len(self._market.subsystem_names)
        terms = with_cost, self._is_relaxed, allowance, seconds
        proposals: list[Proposal] = self._session.ask(
            [Price(p, *terms) for p in self._market.post(price)], step
        )
        self._session.require_solved(proposals)
        self._ledger.pool.add([(k, column) for k, reply in enumerate(proposals) for column in reply.columns])
        return np.array([reply.bound for reply in proposals])

    def _test_shortage(self, price: Vector, seconds: float) -> None:
        """Raise Stop if the rows, weighted by price, exceed their limits however little anyone uses."""
        market, pool = self._market, self._ledger.pool
        scale = largest(price * market.use_scale)
        weight = np.where(np.abs(price * market.use_scale) > _NEGLIGIBLE * scale, price / scale, 0.0)
        size = market.row_size(self._session.iterate.use)
        limit = weight @ market.priced_limit(weight) + self._session.settings.tol * (np.abs(weight) @ size)
        if pool.least(weight, self._is_relaxed, with_cost=False).sum() <= limit:
            return
        if self._propose(weight, False, "shortage test", seconds).sum() > limit:
            worst_first = np.argsort(-np.abs(weight * size), kind="stable")[: np.count_nonzero(weight)]
            raise Stop(
                Outcome.INFEASIBLE,
                "The shared rows cannot cover the least possible demand: "
                f"{listing(market.row_names[k] for k in worst_first)}. "
                "Raise their limits, or relax what the sub-systems must achieve.",
            )

    def _unbounded(self) -> Stop:
        pool = self._ledger.pool
        names = listing(self._market.subsystem_names[k] for k in np.unique(pool.owner[pool.is_ray]))
        return Stop(
            Outcome.UNBOUNDED,
            f"Unless it has no plan, the model is unbounded: {names} gain by using or supplying ever more. "
            "Bound their variables, or check the objective's sense.",
        )
