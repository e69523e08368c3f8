"""How a solve ended, in plain data."""

import math
from dataclasses import dataclass, field

from pyomo_share.arrays import Index
from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.coordinator.search import SearchReport
from pyomo_share.coordinator.session import Round
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages import Plan


@dataclass(frozen=True)
class Check:
    """What `check=True` found. Gaps are relative, and NaN if the monolithic solve failed."""

    monolithic_status: str
    monolithic_objective: float
    objective_gap: float
    price_gap: float
    """Without the ambiguous prices. Others may be ambiguous too, so two right answers can differ here."""
    ambiguous_prices: int
    """How many prices differ, and yet were shown to be right in both solves."""
    response_gap: float
    """How far the sub-systems move from the allocation when they see the prices alone."""
    prices_support_allocation: bool

    def __str__(self) -> str:
        verdict = "support" if self.prices_support_allocation else "do not support"
        aside = f" (apart from {self.ambiguous_prices} not unique)" if self.ambiguous_prices else ""
        return (
            f"check: the monolithic solve is {self.monolithic_status}, "
            f"with gaps of {self.objective_gap:.1e} in the objective and {self.price_gap:.1e} in "
            f"prices{aside}; the prices alone {verdict} the allocation"
        )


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
    horizons: dict[int, int] = field(default_factory=dict)
    history: list[Round] = field(default_factory=list)
    search: SearchReport | None = None
    check: Check | None = None
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def outcome(self) -> Outcome:
        return self.stop.outcome if self.stop else Outcome.OPTIMAL

    @property
    def gap(self) -> float | None:
        """From the bound to the objective, relative to the objective. It takes plans that meet every row."""
        if self.bound is None or (self.stop and not self.is_feasible) or math.isnan(self.objective):
            return None
        distance = abs(self.objective - self.bound)
        return distance / abs(self.objective) if self.objective else math.inf if distance else 0.0
