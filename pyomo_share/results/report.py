"""`results.share`: the answer, labelled with the model's own names."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import ShareError, listing
from pyomo_share.results import inside, plots
from pyomo_share.results.ending import Check, Ending
from pyomo_share.results.labels import Captions, RowLabel
from pyomo_share.results.market_result import MarketResult, tabulator
from pyomo_share.results.summary import row_lines
from pyomo_share.wording import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series


class ShareResult(MarketResult):
    """The answer of an optimal solve, or the last iterate of any other. It adds to what every result has.

    Attributes:
        objective: In the model's own sense.
        bound: No plan has a better objective than this. None where nothing is proved.
        gap: The distance from the bound to the objective, as a fraction of the objective, or None.
        final_times: The final time of each sub-system that was declared with a time.
        check: What `check=True` found, or None.
        timings: Seconds by phase: read, compile, rounds, report and load.
    """

    def __init__(self, ending: Ending, decomposition: Decomposition, message: str) -> None:
        super().__init__(ending, (), message)
        self.objective: float = ending.objective
        self.bound: float | None = ending.bound
        self.gap: float | None = ending.gap
        self.final_times: dict[str, float] = {
            name: declared.grid[ending.horizons[k]] if k in ending.horizons else declared.time.last()
            for k, (name, declared) in enumerate(
                zip(self.subsystems, decomposition.declarations, strict=True)
            )
            if declared and declared.time is not None
        }
        self.check: Check | None = ending.check
        self.timings: dict[str, float] = ending.timings
        self._decomposition = decomposition

    @cached_property
    def side_payments(self) -> "Series":
        """With integer variables, what each sub-system would gain by leaving the plan at these prices."""
        payments = np.nan if self._ending.side_payments is None else self._ending.side_payments
        return tabulator().Table({"side_payment": payments}, index=self.subsystems)["side_payment"]

    @cached_property
    def streams(self) -> "DataFrame":
        """A line for each variable of each shared Arc: source, destination, unit, price, price_unit.

        The first two are its values at the two ends. The price is what the destination pays the source for
        one more unit.
        """
        return self._streams.drop(columns="row")

    @cached_property
    def variables(self) -> "DataFrame":
        """A line for each free variable, by name: subsystem, series, time, value, lower, upper, unit."""
        return tabulator().variable_table(self._ending, self._decomposition)

    @cached_property
    def trajectories(self) -> "DataFrame":
        """The value of each time-indexed variable (columns) at each time (lines); NaN outside its run."""
        return tabulator().trajectory_table(self.variables, self._decomposition)

    @cached_property
    def final_time_history(self) -> "DataFrame":
        """Each free final time (columns) in each round (lines)."""
        grids = {k: self._decomposition.declarations[k].grid for k in self._ending.horizons}  # type: ignore[union-attr]
        records = [[grid[r.horizons[k]] for k, grid in grids.items()] for r in self._ending.history]
        return self._by_round(records, [self.subsystems[k] for k in grids])

    def plot_trajectories(self, *names: Any) -> "Figure":
        """Trajectories with their bounds, in a panel for each name.

        Give names within the sub-systems, such as "cB" or "outlet.temperature", full names, or the Vars
        themselves. With none it draws the controls and the first few others.
        """
        return plots.trajectories(self, names, self._captions)

    def subsystem_model(self, name: str) -> Any:
        """One sub-system as a Pyomo model of its own, at the last prices and with its last values.

        It is a clone of your model in which all other rows are deactivated, so every name is as you know it.
        """
        return inside.subsystem_model(*self._find(name))

    def subsystem_log(self, name: str) -> str:
        """The solver's log of one sub-system, solved again from its starting values at the last prices."""
        return inside.subsystem_log(*self._find(name))

    def __repr__(self) -> str:
        return f"<ShareResult {self.status}, objective {self.objective:.8g}, {self.rounds} rounds>"

    def _summary(self) -> list[str]:
        gap = "" if self.gap is None else f", gap {percent(self.gap)}"
        bound = "" if self.bound is None else f" (bound {self.bound:.8g}{gap})"
        return [
            f"{self.status}: {self.message}",
            f"objective {self.objective:.8g}{bound} after {self._effort()}",
            *row_lines(self.prices, self.status, self._streams, self.bound is not None),
            *([str(self.check)] if self.check else []),
        ]

    def _shown_tables(self) -> dict[str, Any]:
        tables = {"Streams": self.streams} | super()._shown_tables()
        return tables | {"Shared rows": tables["Shared rows"].drop(index=self._streams["row"])}

    def _row_labels(self) -> list[RowLabel]:
        return tabulator().row_labels(self._decomposition)

    @cached_property
    def _streams(self) -> "DataFrame":
        return tabulator().stream_table(self._ending, self._decomposition)

    @cached_property
    def _captions(self) -> Captions:
        return tabulator().captions(self._decomposition)

    def _find(self, name: str) -> tuple[Ending, Decomposition, int]:
        if name not in self.subsystems:
            raise ShareError(f"There is no sub-system {name!r}. Choose from: {listing(self.subsystems)}.")
        if not hasattr(self, "_decomposition"):
            raise ShareError("This result has tables but no model. Ask the one that solve() returned.")
        return self._ending, self._decomposition, self.subsystems.index(name)
