"""The use of each resource against its limit, and its price."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_share.errors import ShareError, listing
from pyomo_share.results.plots.drawing import (
    LIMIT,
    MOST_NAMED,
    common_unit,
    legend,
    near,
    new_figure,
    text,
    with_unit,
    wrapped,
)
from pyomo_share.results.units import per

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VISIBLE = 0.01  # of the whole stack
_MOST_RESOURCES, _MOST_TICKS, _MOST_BARS = 4, 20, 40
_REACH = 10  # times the use: a limit beyond it is left out
_BAR_WIDTH = 0.7


def usage(result: Any, resource: Any, captions: Any) -> "Figure":
    known, resource = list(result.prices["resource"].unique()), getattr(resource, "name", resource)
    if not known or resource not in (None, *known):
        raise ShareError(f"There is no shared resource {resource!r} to plot. Choose from: {listing(known)}.")
    chosen = known[:_MOST_RESOURCES] if resource is None else [resource]
    columns = min(len(chosen), 2)
    figure = new_figure(8 if columns == 1 else 13, 5 * math.ceil(len(chosen) / columns))
    places = figure.subfigures(math.ceil(len(chosen) / columns), columns, squeeze=False).flat
    colours: dict[str, str] = {}  # the same in every panel
    for name, place in zip(chosen, places, strict=False):
        rows = result.prices[result.prices["resource"] == name]
        uses = result.usage.loc[rows.index]
        limits = rows[["lower", "upper"]].sub(rows["use"] - uses.sum(axis=1), axis=0)  # less constant terms
        uses = _condensed(uses.loc[:, (uses != 0).any()])
        limits = near(
            limits, [0, uses.clip(lower=0).sum(axis=1).max(), uses.clip(upper=0).sum(axis=1).min()], _REACH
        )
        for user in uses:
            colours.setdefault(user, f"C{len(colours)}")
        if len(rows) == 1:
            _one_row(place.subplots(), rows, uses, limits, colours)
        else:
            _many_rows(place, rows, uses, limits, colours, captions.time_unit)
    return figure


def _one_row(axes: Any, rows: Any, uses: Any, limits: Any, colours: dict[str, str]) -> None:
    """A bar for each sub-system, and one for their total beside the limit."""
    row, amounts = rows.iloc[0], [*uses.iloc[0], uses.iloc[0].sum()]
    bars = axes.barh(range(len(amounts)), amounts, _BAR_WIDTH, color=[*map(colours.get, uses), "0.4"])
    axes.bar_label(bars, [f"{amount:.5g}" for amount in amounts], padding=3, fontsize="small")
    axes.set_yticks(range(len(amounts)), [*map(wrapped, uses), "total"])
    lines = {f"limit {level:.5g}": axes.axvline(level, **LIMIT) for level in limits.iloc[0].dropna()}
    legend(axes, lines)
    price = "" if math.isnan(row["price"]) else f"price {row['price']:.4g} {row['price_unit']}"
    title = f"{wrapped(row.name, 60)}\n" + text(price.rstrip())
    axes.set(title=title, xlabel=with_unit("use", row["unit"]))
    axes.margins(x=0.2)
    axes.invert_yaxis()


def _many_rows(
    place: Any, rows: Any, uses: Any, limits: Any, colours: dict[str, str], time_unit: str
) -> None:
    """The uses stacked above and the price below: over time as steps, and otherwise as a bar for each row."""
    has_prices = rows["price"].notna().any()
    upper, lower = (
        place.subplots(2, sharex=True, height_ratios=[2, 1]) if has_prices else 2 * [place.subplots()]
    )
    name, is_timed = rows["resource"].iloc[0], rows["time"].notna().all()
    edges = _edges(rows) if is_timed else np.arange(len(rows) + 1) - 0.5

    def fill(axes: Any, top: Any, bottom: Any, colour: str) -> Any:
        if is_timed or len(rows) > _MOST_BARS:
            return axes.stairs(top, edges, baseline=bottom, fill=True, color=colour, linewidth=0)
        return axes.bar(range(len(rows)), top - bottom, _BAR_WIDTH, bottom, color=colour)

    levels, shown = np.zeros((2, len(rows))), {}  # draws go upwards from zero, and supplies downwards
    for user, use in uses.items():
        for level, amount in zip(levels, (use.clip(lower=0), use.clip(upper=0)), strict=True):
            shown[user] = fill(upper, level + amount.to_numpy(), level.copy(), colours[user])
            level += amount.to_numpy()
    for _, limit in limits.dropna(axis=1, how="all").items():
        shown["limit"] = upper.stairs(limit, edges, baseline=None, **LIMIT)
    upper.use_sticky_edges = False
    upper.set(title=wrapped(name, 60), ylabel=with_unit("use", common_unit(rows["unit"])))
    legend(upper, shown)

    price, unit = rows["price"], common_unit(rows["price_unit"])
    label = with_unit("price", unit)
    if rows["price_per_time"].notna().any():
        price, label = rows["price_per_time"], "price per unit of time"
        label += text(f"\n[{per(unit, time_unit)}]") if unit and time_unit else ""
    if has_prices:
        fill(lower, price.to_numpy(), np.zeros(len(rows)), "0.4")
        lower.set_ylabel(label)
    lower.set_xlabel(with_unit("time", time_unit) if is_timed else "")
    if not is_timed:
        every = math.ceil(len(rows) / _MOST_TICKS)
        names = [text(row.removeprefix(name) or row) for row in rows.index[::every]]
        lower.set_xticks(np.arange(len(rows))[::every], names, rotation=90 if len("".join(names)) > 50 else 0)


def _edges(rows: Any) -> Any:
    """A row over time stands for the stretch that ends at it."""
    times = rows["time"].to_numpy()
    first = rows["price"].iloc[0] / rows["price_per_time"].iloc[0] if rows["price"].iloc[0] else np.nan
    return np.append(times[0] - (first if np.isfinite(first) else np.diff(times)[:1].sum()), times)


def _condensed(uses: Any) -> Any:
    """The largest users, and the sum of the others."""
    if len(uses.columns) <= MOST_NAMED:
        return uses
    totals = uses.abs().sum()
    largest = totals[totals > _VISIBLE * totals.sum()].nlargest(MOST_NAMED - 1).index
    others = uses.drop(columns=largest)
    return uses[largest].assign(
        **{f"{len(others.columns)} {'others' if len(largest) else 'sub-systems'}": others.sum(axis=1)}
    )
