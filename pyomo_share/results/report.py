"""`results.share`: the answer, labelled with the model's own names."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_share.arrays import Vector
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.results import plots
from pyomo_share.results.ending import Check, Ending
from pyomo_share.results.labels import Labeller, resource_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series

_BINDING = 10  # times tol: a row this near its limit, with a price this far above nothing, binds
_ROWS_SHOWN = 10


def _pandas() -> Any:
    import pandas  # takes longer than a small solve, so only when a table is asked for

    return pandas


class ShareResult:
    """The answer of an optimal solve, or the last iterate of any other.

    Attributes:
        status: The name of the termination condition.
        message: The cause of that end and, unless it is optimal, a remedy.
        method: The method that was asked for.
        objective: In the model's own sense.
        bound: No plan has a better objective than this. None where nothing is proved.
        gap: The distance from the bound to the objective, as a fraction of the objective, or None.
        rounds: Every exchange between the coordinator and the sub-systems.
        subsystems: Their names.
        final_times: The final time of each sub-system that was declared with a time.
        check: What `check=True` found, or None.
        timings: Seconds by phase: read, compile, rounds, report and load.
    """

    def __init__(
        self, ending: Ending, decomposition: Decomposition, message: str, method: str, tol: float
    ) -> None:
        self.status: str = ending.outcome.value
        self.message, self.method = message, method
        self.objective: float = ending.objective
        self.bound: float | None = ending.bound
        self.gap: float | None = ending.gap
        self.rounds: int = len(ending.history)
        self.subsystems: list[str] = [part.name for part in decomposition.parts]
        self.final_times: dict[str, float] = {
            name: declared.grid[ending.horizons[k]] if k in ending.horizons else declared.time.last()
            for k, (name, declared) in enumerate(
                zip(self.subsystems, decomposition.declarations, strict=True)
            )
            if declared and declared.time is not None
        }
        self.check: Check | None = ending.check
        self.timings: dict[str, float] = ending.timings
        self._ending, self._decomposition, self._tol = ending, decomposition, tol

    @cached_property
    def prices(self) -> "DataFrame":
        """A line for each shared row: resource, time, price, price_per_time, use, lower, upper, binding.

        The price is what the objective gains for each unit by which the limit rises: positive where an
        upper limit binds and negative where a lower one does, whatever the objective's sense.
        """
        market, decomposition, label = self._ending.market, self._decomposition, Labeller()
        labels = _pandas().DataFrame(
            [resource_of(row, label) for row in decomposition.shared_rows], columns=["r", "t", "d"]
        )
        total, size = market.total(self._use), market.row_size(self._use)
        is_priced = np.abs(self._price) > _BINDING * self._tol * market.price_size(self._price, size)
        is_full = np.abs(market.priced_limit(self._price) - total) <= _BINDING * self._tol * size
        columns = {
            "resource": labels["r"].to_numpy(),
            "time": labels["t"].to_numpy(float),
            "price": self._price,
            "price_per_time": self._price / labels["d"].to_numpy(float),
            "use": total + decomposition.offsets,
            "lower": market.lower + decomposition.offsets,
            "upper": market.upper + decomposition.offsets,
            "binding": is_priced & is_full,
        }
        return _pandas().DataFrame(columns, index=_pandas().Index(market.row_names, name="row"))

    @cached_property
    def usage(self) -> "DataFrame":
        """The use of each shared row (lines) by each sub-system (columns)."""
        market = self._ending.market
        table = np.zeros((market.row_count, len(self.subsystems)))
        table[market.row, market.owner] = self._use
        return _pandas().DataFrame(table, index=self.prices.index, columns=self.subsystems)

    @cached_property
    def bills(self) -> "Series":
        """For each sub-system, price times use. A supplier's bill is negative."""
        return self.usage.mul(self.prices["price"], axis=0).sum().rename("bill")

    @cached_property
    def variables(self) -> "DataFrame":
        """A line for each free variable, by name: subsystem, series, time, value, lower, upper."""
        decomposition, label, records, names = self._decomposition, Labeller(), [], []
        for k, (part, variables) in enumerate(zip(decomposition.parts, decomposition.variables, strict=True)):
            values = self._ending.plans[k].values if self._ending.plans else part.start
            for j in np.flatnonzero(~part.is_fixed).tolist():
                names.append(variables[j].name)
                records.append((part.name, *label(variables[j]), values[j], part.lower[j], part.upper[j]))
        columns = ["subsystem", "series", "time", "value", "lower", "upper"]
        return _pandas().DataFrame(records, index=_pandas().Index(names, name="variable"), columns=columns)

    @cached_property
    def trajectories(self) -> "DataFrame":
        """The value of each time-indexed variable (columns) at each time (lines); NaN outside its run."""
        timed = self.variables.dropna(subset="time")
        table = timed.pivot(index="time", columns="series", values="value")[timed["series"].unique()]
        label, fixed = Labeller(), self._decomposition.fixed
        for variable, value in fixed:  # initial values, mostly
            series, time = label(variable)
            if series in table.columns:
                table.loc[time, series] = value
        return table.sort_index().rename_axis(columns=None)

    @cached_property
    def history(self) -> "DataFrame":
        """A line for each round: step, seconds, and the relative errors that the stopping test looks at."""
        records = [(r.step, r.seconds, *r.errors) for r in self._ending.history]
        columns = ["step", "seconds", "feasibility", "complementarity", "stationarity"]
        return self._by_round(records, columns)

    @cached_property
    def price_history(self) -> "DataFrame":
        """The price of each shared row (columns) after each round (lines)."""
        return self._by_round([r.price for r in self._ending.history], self._ending.market.row_names)

    @cached_property
    def final_time_history(self) -> "DataFrame":
        """Each free final time (columns) in each round (lines)."""
        grids = {k: self._decomposition.declarations[k].grid for k in self._ending.horizons}  # type: ignore[union-attr]
        records = [[grid[r.horizons[k]] for k, grid in grids.items()] for r in self._ending.history]
        return self._by_round(records, [self.subsystems[k] for k in grids])

    def plot_usage(self, resource: str | None = None) -> "Figure":
        """Use stacked against its limit, with the price below it: for one resource, or the first four."""
        return plots.usage(self, resource)

    def plot_trajectories(self, *names: str) -> "Figure":
        """Trajectories with their limits, a panel for each name within the sub-systems, such as "cB"."""
        return plots.trajectories(self, names)

    def plot_history(self) -> "Figure":
        """Errors, prices and free final times over the rounds."""
        return plots.history(self)

    def __str__(self) -> str:
        lines = [
            f"{self.status}: {self.message}",
            f"objective {self.objective:.8g} after {self.rounds} rounds of {self.method}, "
            f"{len(self.subsystems)} sub-systems",
        ]
        binding = self.prices[self.prices["binding"]]
        groups = list(binding.groupby("resource", sort=False)["price"])
        for resource, prices in groups[:_ROWS_SHOWN]:
            rows = (self.prices["resource"] == resource).sum()
            where = (
                f"{resource} binds in {len(prices)} of {rows} rows"
                if rows > 1
                else f"{prices.index[0]} binds"
            )
            span = f" to {prices.max():.4g}" if len(prices) > 1 else ""
            lines.append(f"{where}, price {prices.min():.4g}{span}")
        if len(groups) > _ROWS_SHOWN or not groups:
            lines.append(
                f"and {len(groups) - _ROWS_SHOWN} more resources bind" if groups else "no shared row binds"
            )
        return "\n".join([*lines, *([str(self.check)] if self.check else [])])

    def __repr__(self) -> str:
        return f"<ShareResult {self.status}, objective {self.objective:.8g}, {self.rounds} rounds>"

    def __getstate__(self) -> dict[str, Any]:
        """The tables without the model, which may not pickle."""
        tables = [name for name, member in vars(ShareResult).items() if isinstance(member, cached_property)]
        state = vars(self) | {name: getattr(self, name) for name in tables}
        return {name: value for name, value in state.items() if not name.startswith("_")}

    @property
    def _price(self) -> Vector:
        iterate = self._ending.iterate
        return iterate.price if iterate else np.full(self._ending.market.row_count, np.nan)

    @property
    def _use(self) -> Vector:
        plans = self._ending.plans
        return (
            np.concatenate([p.use for p in plans]) if plans else np.full(len(self._ending.market.row), np.nan)
        )

    def _by_round(self, records: list[Any], columns: Any) -> "DataFrame":
        index = _pandas().RangeIndex(1, self.rounds + 1, name="round")
        return _pandas().DataFrame(records or None, index=index, columns=list(columns))
