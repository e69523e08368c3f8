"""What the coordinator's solve returns."""

from functools import cached_property
from typing import TYPE_CHECKING

from pyomo_share.owners.pool import Pool
from pyomo_share.results.answer import has_answer
from pyomo_share.results.ending import Ending
from pyomo_share.results.market_result import MarketResult, tabulator
from pyomo_share.wording import counted

if TYPE_CHECKING:
    from pandas import DataFrame


class SiteResult(MarketResult):
    """Prices, and use and bills by owner. The coordinator knows no plan and no objective.

    Attributes:
        owners: Their names.
        has_plans: Whether the owners were given plans that meet every row.
        objective: Always None.
    """

    objective = None

    def __init__(self, ending: Ending, pool: Pool, owners: list[str], message: str) -> None:
        super().__init__(ending, pool.labels, message)
        self.owners: list[str] = list(owners)
        self.has_plans: bool = has_answer(ending)
        self._members = dict.fromkeys(owners, range(0)) | {
            o: stake.members for o, stake in pool.stakes.items()
        }

    @cached_property
    def usage(self) -> "DataFrame":
        """The use of each shared row (lines) by each owner (columns)."""
        by_subsystem = MarketResult.usage.func(self).to_numpy()  # type: ignore[attr-defined]
        columns = {owner: by_subsystem[:, members].sum(axis=1) for owner, members in self._members.items()}
        return tabulator().Table(columns, index=self.prices.index)

    def _effort(self) -> str:
        return f"{counted(self.rounds, 'round')} of {self.method}, {counted(len(self.owners), 'owner')}"
