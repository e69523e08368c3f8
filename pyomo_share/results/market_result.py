"""What the coordinator alone can tell of a solve: prices, use and the record of the rounds."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_share.notebook import as_html
from pyomo_share.results import plots
from pyomo_share.results.ending import Ending
from pyomo_share.results.labels import Captions, RowLabel
from pyomo_share.results.summary import row_lines
from pyomo_share.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series


def tabulator() -> Any:
    from pyomo_share.results import tabulate  # pandas takes longer to import than a small solve

    return tabulate


class MarketResult:
    """What `results.share` and the result of a Coordinator both have. The tables are from pandas.

    Attributes:
        status: The name of the termination condition.
        message: The cause of that end and, unless it is optimal, a remedy.
        method: The method that was asked for.
        rounds: Every exchange between the coordinator and the sub-systems.
        subsystems: Their names.
    """

    def __init__(self, ending: Ending, labels: Sequence[RowLabel], message: str) -> None:
        self.status: str = ending.outcome.value
        self.message, self.method = message, ending.settings.method
        self.rounds: int = len(ending.history)
        self.subsystems: list[str] = list(ending.market.subsystem_names)
        self._ending, self._labels, self._tol = ending, labels, ending.settings.tol

    @cached_property
    def prices(self) -> "DataFrame":
        """A line for each shared row.

        The columns are resource, time, price, price_per_time, use, lower, upper, binding, excess, unit and
        price_unit. The price is what the objective gains for each unit by which the limit rises: positive
        where an upper limit binds and negative where a lower one does, whatever the objective's sense.
        """
        return tabulator().price_table(self._ending, self._row_labels(), self._tol)

    @cached_property
    def usage(self) -> "DataFrame":
        """The use of each shared row (lines) by each sub-system (columns)."""
        market = self._ending.market
        table = np.zeros((market.row_count, len(self.subsystems)))
        table[market.row, market.owner] = self._ending.use
        return tabulator().Table(table, index=self.prices.index, columns=self.subsystems)

    @cached_property
    def bills(self) -> "Series":
        """For each sub-system, price times use. A supplier's bill is negative."""
        return self.usage.mul(self.prices["price"], axis=0).sum(skipna=False).rename("bill")

    @cached_property
    def history(self) -> "DataFrame":
        """A line for each round: step, seconds, and the relative errors that the stopping test looks at.

        A run that ends by its gap also has the columns bound and objective: the best of each so far.
        """
        records = [(r.step, r.seconds, *r.errors) for r in self._ending.history]
        columns = ["step", "seconds", "feasibility", "complementarity", "stationarity"]
        table = self._by_round(records, columns)
        progress = [(r.bound, r.objective) for r in self._ending.history]
        if np.isfinite(progress).any():
            table[["bound", "objective"]] = progress
        return table

    @cached_property
    def price_history(self) -> "DataFrame":
        """The price of each shared row (columns) after each round (lines)."""
        return self._by_round([r.price for r in self._ending.history], self._ending.market.row_names)

    def plot_usage(self, resource: str | None = None) -> "Figure":
        """Each sub-system's use against the limit, and the price: for one resource, or the first four."""
        return plots.usage(self, resource, self._captions)

    def plot_history(self) -> "Figure":
        """Errors, or the bound and the best plan, then prices and free final times, over the rounds."""
        return plots.history(self)

    def __str__(self) -> str:
        return "\n".join(self._summary())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.status}, {self.rounds} rounds>"

    def _repr_html_(self) -> str:
        return as_html(self._summary(), self._shown_tables())

    def __getstate__(self) -> dict[str, Any]:
        """The tables without the model, which may not pickle."""
        tables = [name for name in dir(self) if isinstance(getattr(type(self), name, None), cached_property)]
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {name: getattr(self, name) for name in tables}

    def _row_labels(self) -> Sequence[RowLabel]:
        return self._labels

    @cached_property
    def _captions(self) -> Captions:
        return Captions()

    def _summary(self) -> list[str]:
        return [f"{self.status}: {self.message}", self._effort(), *row_lines(self.prices, self.status)]

    def _effort(self) -> str:
        return (
            f"{counted(self.rounds, 'round')} of {self.method}, {counted(len(self.subsystems), 'sub-system')}"
        )

    def _shown_tables(self) -> dict[str, Any]:
        prices = self.prices.loc[:, ~(self.prices.isna() | self.prices.eq("")).all()]
        return {"Shared rows": prices, "Bills": self.bills.to_frame()}

    def _by_round(self, records: list[Any], columns: Any) -> "DataFrame":
        table = tabulator().Table(records or None, index=range(1, self.rounds + 1), columns=list(columns))
        return table.rename_axis("round")
