"""The lines of a printed result, drawn from its tables."""

from collections.abc import Callable
from typing import Any

from pyomo_share.wording import counted

_RESOURCES_SHOWN = 10


def row_lines(prices: Any, status: str, streams: Any = None, by_gap: bool = False) -> list[str]:
    """The resources that bind at an optimum, or that are exceeded at any other end; then the cut streams.

    In a run that ends `by_gap`, a row can have a price although whole units leave some of it unused.
    """
    cut = [] if streams is None else list(streams.groupby("stream", sort=False)["row"])
    others = ~prices.index.isin(streams["row"] if cut else [])
    if status != "optimal":
        lines = _by_resource(prices, others & (prices["excess"] != 0), _is_exceeded, "are exceeded")
    else:
        lines = _by_resource(
            prices, others & (prices["binding"] | by_gap & (prices["price"].abs() > 0)), _binds, "bind"
        )
        if not lines and not cut and prices["price"].notna().all():
            lines = ["no shared row binds"]
    for stream, rows in cut[:_RESOURCES_SHOWN]:
        apart = (prices.loc[rows, "excess"] != 0).sum()
        state = f", and its ends still differ in {counted(apart, 'variable')}" if apart else ""
        lines.append(f"{stream} is cut{state}: .streams has its {counted(len(rows), 'price')}")
    return lines


def _by_resource(
    prices: Any, chosen: Any, describe: Callable[[Any], tuple[str, str]], verb: str
) -> list[str]:
    """A line for each resource that has some of the chosen rows."""
    groups, sizes, lines = (
        list(prices[chosen].groupby("resource", sort=False)),
        prices["resource"].value_counts(),
        [],
    )
    for resource, rows in groups[:_RESOURCES_SHOWN]:
        state, figures = describe(rows)
        if sizes[resource] > 1:
            lines.append(f"{resource} {state} in {len(rows)} of {sizes[resource]} rows, {figures}".rstrip())
        else:
            lines.append(f"{rows.index[0]} {state}, {figures}".rstrip())
    hidden = len(groups) - _RESOURCES_SHOWN
    return [*lines, f"and {hidden} more resources {verb}"] if hidden > 0 else lines


def _binds(rows: Any) -> tuple[str, str]:
    span = dict.fromkeys(f"{price:.4g}" for price in (rows["price"].min(), rows["price"].max()))
    units = rows["price_unit"].unique()
    state = "binds" if rows["binding"].all() else "is priced"
    return state, f"price {' to '.join(span)} {units[0] if len(units) == 1 else ''}"


def _is_exceeded(rows: Any) -> tuple[str, str]:
    worst = rows.iloc[rows["excess"].abs().argmax()]
    amount = f"{abs(worst['excess']):.4g} {worst['unit']}".rstrip()
    side = "above" if worst["excess"] > 0 else "below"
    return "is exceeded", f"{amount} {side} its limit" + (f" in {worst.name}" if len(rows) > 1 else "")
