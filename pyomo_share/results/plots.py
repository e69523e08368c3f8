"""Figures, drawn from a result's tables. They need no display."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_share.errors import ShareError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 8  # series with a colour and a legend entry of their own
_VISIBLE = 0.01  # of the whole stack
_MOST_RESOURCES, _MOST_PANELS, _MOST_TICKS = 4, 9, 20
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2}


def usage(result: Any, resource: str | None) -> "Figure":
    known = list(result.prices["resource"].unique())
    if not known or resource not in (None, *known):
        raise ShareError(f"There is no shared resource {resource!r} to plot. Choose from: {listing(known)}.")
    chosen = known[:_MOST_RESOURCES] if resource is None else [resource]
    figure = _figure(max(8.0, 4.5 * len(chosen)), 5)
    panels = figure.subplots(2, len(chosen), sharex="col", squeeze=False, height_ratios=[2, 1])
    colours: dict[str, str] = {}  # the same in every panel
    for name, (upper, lower) in zip(chosen, panels.T, strict=True):
        rows = result.prices[result.prices["resource"] == name]
        uses, edges = result.usage.loc[rows.index], _edges(rows)
        shown = _stack(upper, _condensed(uses.loc[:, (uses != 0).any()]), edges, colours)
        offset = rows["use"] - uses.sum(axis=1)
        for limit in rows["lower"] - offset, rows["upper"] - offset:
            if np.isfinite(limit).any():
                shown["limit"] = upper.stairs(limit.where(np.isfinite(limit)), edges, baseline=None, **_LIMIT)
        _legend(upper, shown)
        upper.set(title=_text(name), ylabel="use")
        per_time = rows["price_per_time"].notna().any()
        lower.stairs(rows["price_per_time" if per_time else "price"], edges, fill=True, color="0.4")
        lower.set(ylabel="price per unit of time" if per_time else "price", xlabel="time")
        if rows["time"].isna().any():
            every = math.ceil(len(rows) / _MOST_TICKS)
            names = [_text(row.removeprefix(name) or row) for row in rows.index[::every]]
            lower.set_xticks(np.arange(len(rows))[::every], names, rotation=90 if len(rows) > 6 else 0)
            lower.set_xlabel("")
    return figure


def trajectories(result: Any, names: Sequence[str]) -> "Figure":
    timed = result.variables.dropna(subset="time")
    panels: dict[str, dict[str, str]] = {}
    for series, owner in timed.groupby("series", sort=False)["subsystem"].first().items():
        panels.setdefault(series.removeprefix(f"{owner}."), {})[owner] = series
    if not panels or (unknown := [name for name in names if name not in panels]):
        raise ShareError(
            f"There is no trajectory {listing(unknown if panels else names)} to plot. "
            f"Choose from: {listing(panels)}."
        )
    limits = timed.pivot(index="time", columns="series", values=["lower", "upper"])
    # Unasked, show first those with limits: they are what the optimum is about.
    is_limited = np.isfinite(limits).any().groupby("series").any()
    names = (
        names
        or sorted(panels, key=lambda name: not is_limited[list(panels[name].values())].any())[:_MOST_PANELS]
    )
    columns = min(len(names), 3)
    figure = _figure(1.5 + 3.5 * columns, 0.5 + 2.4 * math.ceil(len(names) / columns))
    owners = list(dict.fromkeys(owner for name in names for owner in panels[name]))
    shown: dict[str, Any] = {}
    for k, name in enumerate(names):
        axes = figure.add_subplot(math.ceil(len(names) / columns), columns, k + 1)
        table = result.trajectories[list(panels[name].values())].set_axis(list(panels[name]), axis=1)
        shown |= _lines(axes, table, owners)
        for side in "lower", "upper":
            shown |= _limit_lines(axes, limits[side][list(panels[name].values())])
        axes.set(title=_text(name), xlabel="time")
    _legend(figure, shown, loc="outside right upper")
    return figure


def history(result: Any) -> "Figure":
    tables = {"relative error": result.history[["feasibility", "complementarity", "stationarity"]]}
    tables |= {"price": result.price_history, "final time": result.final_time_history}
    tables = {label: table for label, table in tables.items() if len(table.columns)}
    figure = _figure(8, 0.5 + 2.2 * len(tables))
    panels = figure.subplots(len(tables), sharex=True, squeeze=False)[:, 0]
    for axes, (label, table) in zip(panels, tables.items(), strict=True):
        _legend(axes, _lines(axes, table, list(table.columns)))
        axes.set_ylabel(label)
    _finish_error_axes(panels[0])
    panels[-1].set_xlabel("round")
    return figure


def plot_comparison(results: Mapping[str, Any] | Sequence[Any]) -> "Figure":
    """The error over the rounds of several solves, on one axis.

    Pass what `solve` returned: in a list to label each by its method, or in a dict to choose the labels.
    """
    pairs = results.items() if isinstance(results, Mapping) else [(None, result) for result in results]
    figure = _figure(8, 4)
    axes, shown = figure.subplots(), {}
    for label, result in pairs:
        share: Any = getattr(result, "share", result)
        errors = share.history[["feasibility", "complementarity", "stationarity"]].max(axis=1)
        (line,) = axes.plot(errors, marker="." if share.rounds < 100 else None)
        shown[line] = share.method if label is None else str(label)
    axes.set(xscale="log", xlabel="round", ylabel="largest relative error")
    _finish_error_axes(axes)
    axes.legend(list(shown), list(map(_text, shown.values())), frameon=False)
    return figure


def _figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ShareError("Plots need matplotlib. Install it, or the extra 'pyomo_share[plot]'.") from None
    return Figure(figsize=(width, height), layout="constrained")


def _text(name: str) -> str:
    """A user's name, kept from being read as mathematics."""
    return name.replace("$", r"\$")


def _legend(target: Any, shown: Mapping[str, Any], **place: Any) -> None:
    place = place or {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if shown:
        target.legend(list(shown.values()), list(map(_text, shown)), frameon=False, fontsize="small", **place)


def _finish_error_axes(axes: Any) -> None:
    if any((np.asarray(line.get_ydata(), float) > 0).any() for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")
    axes.grid(alpha=0.3)


def _edges(rows: Any) -> Any:
    """A row over time stands for the stretch that ends at it. Other rows stand side by side."""
    times = rows["time"].to_numpy()
    if np.isnan(times).any():
        return np.arange(len(rows) + 1) - 0.5
    first = rows["price"].iloc[0] / rows["price_per_time"].iloc[0] if rows["price"].iloc[0] else np.nan
    return np.append(times[0] - (first if np.isfinite(first) else np.diff(times)[:1].sum()), times)


def _condensed(uses: Any) -> Any:
    """The largest users, and the sum of the others."""
    if len(uses.columns) <= _MOST_NAMED:
        return uses
    totals = uses.abs().sum()
    largest = totals[totals > _VISIBLE * totals.sum()].nlargest(_MOST_NAMED - 1).index
    others = uses.drop(columns=largest)
    return uses[largest].assign(
        **{f"{len(others.columns)} {'others' if len(largest) else 'sub-systems'}": others.sum(axis=1)}
    )


def _stack(axes: Any, uses: Any, edges: Any, colours: dict[str, str]) -> dict[str, Any]:
    """Draws upwards from zero, and supplies downwards."""
    levels, shown = np.zeros((2, len(uses))), {}
    for name, use in uses.items():
        colour = colours.setdefault(name, f"C{len(colours)}")
        for level, amount in zip(levels, (use.clip(lower=0), use.clip(upper=0)), strict=True):
            shown[name] = axes.stairs(
                level + amount, edges, baseline=level.copy(), fill=True, color=colour, linewidth=0
            )
            level += amount.to_numpy()
    axes.use_sticky_edges = False
    return shown


def _limit_lines(axes: Any, limits: Any) -> dict[str, Any]:
    """A limit that several sub-systems have is drawn once, or its dashes would run together."""
    limits = limits.where(np.isfinite(limits)).dropna(axis=1, how="all")
    is_constant = limits.min() == limits.max()
    lines = [axes.axhline(level, **_LIMIT) for level in limits.min()[is_constant].unique()[:_MOST_NAMED]]
    for _, limit in limits.loc[:, ~is_constant].T.drop_duplicates().head(_MOST_NAMED).iterrows():
        lines += axes.plot(limit.dropna(), **_LIMIT)
    return {"limit": lines[0]} if lines else {}


def _lines(axes: Any, table: Any, everyone: list[str]) -> dict[str, Any]:
    """A line for each column. Too many to name are drawn alike, and thin."""
    shown = {}
    for name, values in table.items():
        if len(everyone) <= _MOST_NAMED:
            (shown[name],) = axes.plot(values.dropna(), color=f"C{everyone.index(name)}")
        else:
            opacity = max(min(0.8, 20 / len(everyone)), 0.05)
            axes.plot(
                values.index[values.notna()],
                values.dropna().to_numpy(),
                color="C0",
                linewidth=0.7,
                alpha=opacity,
            )
    return shown
