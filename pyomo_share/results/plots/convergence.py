"""Figures over the rounds."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_share.errors import ShareError
from pyomo_share.results.plots.drawing import common_unit, draw_lines, legend, new_figure, text, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ERRORS = ["feasibility", "complementarity", "stationarity"]
_MOST_MARKED = 100  # rounds that get a dot each


def history(result: Any) -> "Figure":
    ends_by_gap = "bound" in result.history
    tables = {
        "relative error": result.history[[] if ends_by_gap else _ERRORS],
        "objective": result.history.filter(["bound", "objective"]).rename(columns={"objective": "best plan"}),
        with_unit("price", common_unit(result.prices["price_unit"])): result.price_history,
        "final time": getattr(result, "final_time_history", result.history[[]]),
    }
    tables = {label: table for label, table in tables.items() if table.notna().any(axis=None)}
    if not tables:
        raise ShareError(
            f"There is no history to plot: the solve ended as {result.status} before it had any."
        )
    figure = new_figure(8, 0.5 + 2.2 * len(tables))
    panels = figure.subplots(len(tables), sharex=True, squeeze=False)[:, 0]
    for axes, (label, table) in zip(panels, tables.items(), strict=True):
        legend(axes, draw_lines(axes, table, list(table.columns), marker=_marker(result)))
        axes.set_ylabel(label)
    if "relative error" in tables:
        _finish_error_axes(panels[0])
    panels[-1].set_xlabel("round")
    panels[-1].locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure


def plot_comparison(results: Mapping[str, Any] | Sequence[Any]) -> "Figure":
    """The error over the rounds of several solves, on one axis.

    Pass what `solve` returned: in a list to label each by its method, or in a dict to choose the labels.
    """
    pairs = results.items() if isinstance(results, Mapping) else [(None, result) for result in results]
    figure = new_figure(8, 4)
    axes, shown = figure.subplots(), {}
    for label, result in pairs:
        share: Any = getattr(result, "share", result)
        (line,) = axes.plot(_distance(share.history), marker=_marker(share))
        shown[line] = share.method if label is None else str(label)
    axes.set(xscale="log", xlabel="round", ylabel="largest relative error")
    _finish_error_axes(axes)
    axes.legend(list(shown), list(map(text, shown.values())), frameon=False)
    return figure


def _distance(history: Any) -> Any:
    """From the goal, in each round: the gap, or else the largest error."""
    if "bound" in history:
        return (1 - history["bound"] / history["objective"]).abs()
    return history[_ERRORS].max(axis=1)


def _marker(result: Any) -> str | None:
    return "." if result.rounds < _MOST_MARKED else None


def _finish_error_axes(axes: Any) -> None:
    if any((np.asarray(line.get_ydata(), float) > 0).any() for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")
    axes.grid(alpha=0.3)
