"""The coordinator's line to the sub-systems: it counts the rounds and keeps their record."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyomo_share.arrays import Vector
from pyomo_share.coordinator.market import Errors, Iterate, Market
from pyomo_share.coordinator.method import Method
from pyomo_share.deadline import Deadline, Outcome, Stop
from pyomo_share.errors import listing
from pyomo_share.messages import SetHorizon, Sizes, Status, Survey, Team
from pyomo_share.settings import Settings
from pyomo_share.tolerances import ROUGH

_FAULTS = {
    Status.INFEASIBLE: (
        Outcome.INFEASIBLE,
        "These sub-systems are infeasible on their own: {}. Relax their rows or bounds; if they are "
        "non-convex, better starting values may also help.",
    ),
    Status.NOT_A_NUMBER: (
        Outcome.FAILED,
        "These sub-systems gave NaN or a domain error: {}. Give their variables starting values and bounds "
        "within which their expressions are defined.",
    ),
    Status.UNBOUNDED: (
        Outcome.UNBOUNDED,
        "The cost of these sub-systems improves without end: {}. Bound their variables, or check the "
        "objective's sense.",
    ),
    Status.FAILED: (
        Outcome.FAILED,
        "These sub-systems could not be solved, also from a cold start: {}. Give their variables starting "
        "values near a solution, and replace abs, min, max and Expr_if by smooth forms. "
        "results.share.subsystem_log(name) shows what the solver did.",
    ),
}


class Round(NamedTuple):
    """The record of one exchange. One that only asks a side question repeats the errors before it."""

    number: int
    step: str
    seconds: float
    errors: Errors
    price: Vector
    horizons: dict[int, int]  # the intervals of each sub-system with a free final time
    bound: float = math.nan  # in a run that ends by its gap: the best proved so far, in the model's own sense
    objective: float = math.nan  # and that of the best plan
    cost: float = math.nan  # as in Iterate


Observer: TypeAlias = Callable[[Round], None]


class Session:
    """What a method works with."""

    def __init__(
        self, team: Team, market: Market, method: Method, settings: Settings, deadline: Deadline
    ) -> None:
        self.team, self.settings, self.deadline = team, settings, deadline
        self.method = method
        self.observers: list[Observer] = []
        self.history: list[Round] = []
        self.horizons: dict[int, int] = {}
        self.round_limit = (method.splits and settings.max_rounds) or method.round_limit
        self._open_step: str | None = None
        self.market, self.errors = market, Errors(math.nan, math.nan, math.nan)
        self.penalty_factor = 1.0  # a factor on the penalties, which rises when sub-systems stray
        self.least_penalty = np.zeros(market.row_count)  # that concave sub-systems have proved to need
        self.stalls = 0
        self.was_feasible = False  # whether a point has met every row, at the current final times
        self.target = settings.tol  # the error to aim for, which is less after an audit has failed
        self.audit_error = 0.0  # of the last audit
        self.bound = self.objective = math.nan  # as in Round
        self.start_over()

    def start_over(self, as_modelled: bool = False) -> None:
        """Go to the model's values, and take scales from them or else the modeller's own."""
        market, self.as_modelled = self.market, as_modelled
        sizes = self.team.ask([Survey(size, None, as_modelled) for size in market.post(market.limit_size)])
        if not as_modelled and (lent := market.lent_sizes(sizes)).any():
            sizes = self.team.ask([Survey(size) for size in market.post(market.limit_size + lent)])
        self.iterate = Iterate(np.zeros(market.row_count), np.concatenate([s.use for s in sizes]))
        self._take(sizes)

    @property
    def rounds(self) -> int:
        return len(self.history) + (self._open_step is not None)

    def ask(self, requests: Iterable[Any], step: str = "") -> list[Any]:
        """One round."""
        self._allow_round()
        replies = self.team.ask(list(requests))
        self._open_step = step or self.method.name
        return replies

    def ask_free(self, request: Any, step: str) -> dict[int, Any]:
        """One round with the sub-systems that have a free final time."""
        count = len(self.market.subsystem_names)
        replies = self.ask([request if k in self.horizons else None for k in range(count)], step)
        return {k: replies[k] for k in self.horizons}

    def count_round(self, step: str) -> None:
        """Count an exchange that was made outside `ask`."""
        self._allow_round()
        self._open_step = step

    def set_horizons(self, horizons: Mapping[int, int], enforced: Collection[int]) -> None:
        """Fix the final times. The news needs no reply, so it is no round of its own."""
        self.close_round()
        self.was_feasible &= not horizons
        self.horizons = dict(horizons)
        count = len(self.market.subsystem_names)
        self.team.ask(
            [SetHorizon(horizons[k], k in enforced) if k in horizons else None for k in range(count)]
        )
        self.renew_round_limit()

    def renew_round_limit(self) -> None:
        """The default limit is meant for one attempt at one set of final times."""
        if self.settings.max_rounds is None:
            self.round_limit = self.rounds + self.method.round_limit

    def _allow_round(self) -> None:
        self.close_round()
        self.deadline.check()
        if self.rounds >= self.round_limit:
            raise Stop(
                Outcome.ROUND_LIMIT,
                f"The limit of {self.round_limit} rounds was reached. Raise max_rounds or try another method."
                + self.precision_reached,
            )

    @property
    def precision_reached(self) -> str:
        """A sentence on the error that `tol` is compared with, if a looser one would be of any use."""
        error = self.errors.worst if self.errors.worst > self.settings.tol else self.audit_error
        is_near = self.settings.tol < error < ROUGH
        return f" The relative error is {error:.1e}: if that will do, loosen tol." if is_near else ""

    def use_of(self, replies: Sequence[Any]) -> Vector:
        """The use in the replies, by link. It ends the run if a sub-system could not answer."""
        self.require_solved(replies)
        return np.concatenate([reply.use for reply in replies])

    def require_solved(self, replies: Sequence[Any]) -> None:
        for status, (outcome, message) in _FAULTS.items():
            if culprits := [k for k, reply in enumerate(replies) if reply.status is status]:
                names = listing(self.market.subsystem_names[k] for k in culprits)
                raise Stop(outcome, message.format(names), culprits)

    def note(self, iterate: Iterate) -> Errors:
        """Take the latest round's result."""
        self.iterate, self.errors = iterate, self.market.errors(iterate)
        self.was_feasible |= self.meets_local_rows and self.errors.feasibility <= self.settings.tol
        self._open_step = self._open_step or self.method.name
        self.close_round()
        return self.errors

    @property
    def meets_local_rows(self) -> bool:
        """Whether the plans behind the iterate do."""
        return self.method.meets_local_rows or self.iterate.local_error <= self.settings.tol

    def close_round(self, notify: bool = True) -> None:
        """Put the latest round on record, if it is not yet."""
        if self._open_step is not None:
            step, self._open_step = self._open_step, None
            record = Round(
                self.rounds + 1, step, self.deadline.elapsed, self.errors, self.iterate.price, self.horizons
            )
            record = record._replace(bound=self.bound, objective=self.objective, cost=self.iterate.cost)
            self.history.append(record)
            for observer in self.observers if notify else ():
                observer(record)

    def measure_again(self) -> None:
        """Let the sub-systems choose their scales anew, at the current iterate."""
        market, (price, use, *_) = self.market, self.iterate
        size = np.maximum(market.magnitude(use), np.minimum(market.limit_size, market.use_scale))
        # A row that reads zero, or only its own error, says nothing about the size of its users.
        is_error = (market.limit_size == 0) & (np.abs(market.violation(use)) > ROUGH * size)
        size[market.vanished(use) | is_error] = 0.0
        self.as_modelled, price = False, price - market.price_noise(self.iterate, self.settings.tol)
        self._take(self.team.ask(list(map(Survey, market.post(size), market.post(price)))))

    def _take(self, sizes: Sequence[Sizes]) -> None:
        self.market = self.market.measured(sizes)
        if all(s.holds for s in sizes) and not self.as_modelled:
            held = Iterate(self.iterate.price, np.concatenate([s.use for s in sizes]))
            self.was_feasible |= self.market.errors(held).feasibility <= self.settings.tol
