"""How a solve ended, in plain data."""

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_share.arrays import Index, Vector
from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.coordinator.search import SearchReport
from pyomo_share.coordinator.session import Round
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages import Plan
from pyomo_share.settings import Settings


@dataclass(frozen=True)
class Check:
    """What `check=True` found. Gaps are relative, and NaN if the monolithic solve failed.

    Attributes:
        monolithic_status: How the solve in one piece ended.
        monolithic_objective: Its objective.
        objective_gap: The difference in the objective.
        price_gap: The largest difference in a price, without the ambiguous ones. Others may be ambiguous too,
            so two right answers can differ here.
        ambiguous_prices: How many prices differ, and yet were shown to be right in both solves.
        response_gap: How far the sub-systems move from the allocation when they see the prices alone.
        prices_support_allocation: Whether they stay, so that a tariff alone would bring the allocation about.
    """

    monolithic_status: str
    monolithic_objective: float
    objective_gap: float
    price_gap: float
    ambiguous_prices: int
    response_gap: float
    prices_support_allocation: bool

    def __str__(self) -> str:
        verdict = "support" if self.prices_support_allocation else "do not support"
        aside = f" (apart from {self.ambiguous_prices} not unique)" if self.ambiguous_prices else ""
        gaps = f"gaps of {self.objective_gap:.1e} in the objective and {self.price_gap:.1e} in prices{aside}"
        if math.isnan(self.price_gap):
            gaps = f"a gap of {self.objective_gap:.1e} in the objective"
        return (
            f"check: the monolithic solve is {self.monolithic_status}, with {gaps}; "
            f"the prices alone {verdict} the allocation"
        )


def relative_gap(objective: float, bound: float) -> float:
    distance = abs(objective - bound)
    return distance / abs(objective) if objective else distance and distance * math.inf


@dataclass
class Ending:
    market: Market
    stop: Stop | None = None  # None for an optimal end
    iterate: Iterate | None = None
    plans: list[Plan] = field(default_factory=list)  # empty if the sub-systems could not be reached
    suspects: list[Index] = field(default_factory=list)
    objective: float = math.nan
    is_feasible: bool = False  # the plans meet every row, although the end is not optimal
    bound: float | None = None  # proved, and in the model's own sense
    side_payments: Vector | None = None  # what each sub-system would gain by leaving the plan at its prices
    note: str = ""  # what an optimal end rests on, if that is not the KKT conditions
    route: str = ""  # which methods `auto` has tried, and why
    horizons: dict[int, int] = field(default_factory=dict)
    history: list[Round] = field(default_factory=list)
    search: SearchReport | None = None
    check: Check | None = None
    timings: dict[str, float] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)

    @property
    def outcome(self) -> Outcome:
        return self.stop.outcome if self.stop else Outcome.OPTIMAL

    @property
    def gap(self) -> float | None:
        """From the bound to the objective, relative to the objective. It takes plans that meet every row."""
        if self.bound is None or (self.stop and not self.is_feasible) or math.isnan(self.objective):
            return None
        return relative_gap(self.objective, self.bound)

    @property
    def price(self) -> Vector:
        return self.iterate.price if self.iterate else np.full(self.market.row_count, np.nan)

    @property
    def use(self) -> Vector:
        """For each link: that of the plans, or without them that of the iterate."""
        if self.plans:
            return np.concatenate([plan.use for plan in self.plans])
        return self.iterate.use if self.iterate else np.full(len(self.market.row), np.nan)

    def excess(self, tol: float) -> Vector:
        """How far each shared row is above its upper limit, or below its lower one. Zero where it holds."""
        if self.stop is None or self.is_feasible or np.isnan(self.use).any():
            return np.zeros(self.market.row_count)
        violation = self.market.violation(self.use)
        return np.where(np.abs(violation) > tol * self.market.row_size(self.use), violation, 0.0)
