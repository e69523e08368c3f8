"""What all figures have in common."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_share.errors import ShareError

MOST_NAMED = 8  # series with a colour and a legend entry of their own
LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2}
_LINE_LENGTH = 32  # characters that fit above a panel


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ShareError("Plots need matplotlib. Install it, or the extra 'pyomo_share[plot]'.") from None
    return Figure(figsize=(width, height), layout="constrained")


def text(name: str) -> str:
    """A user's name, kept from being read as mathematics."""
    return name.replace("$", r"\$")


def wrapped(name: str, length: int = _LINE_LENGTH) -> str:
    """A name on as many lines as it needs, broken after its dots and before its brackets."""
    lines = [""]
    for word in re.split(r"(?<=\.)(?!\d)|(?=\[)", name):
        for piece in (word[k : k + length] for k in range(0, len(word), length)):
            if len(lines[-1] + piece) > length:
                lines.append("")
            lines[-1] += piece
    return text("\n".join(lines))


def with_unit(quantity: str, unit: str) -> str:
    return text(f"{quantity} [{unit}]".strip() if unit else quantity)


def common_unit(units: Any) -> str:
    return units.iloc[0] if units.nunique() == 1 else ""


def legend(target: Any, shown: Mapping[str, Any], **place: Any) -> None:
    place = place or {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if shown:
        names = [wrapped(name) for name in shown]
        target.legend(list(shown.values()), names, frameon=False, fontsize="small", **place)


def draw_lines(axes: Any, table: Any, everyone: list[str], **style: Any) -> dict[str, Any]:
    """A line for each column. Too many to name are drawn alike, and thin."""
    shown = {}
    for name, values in table.items():
        points = values.index[values.notna()], values.dropna().to_numpy()
        if len(everyone) <= MOST_NAMED:
            (shown[name],) = axes.plot(*points, color=f"C{everyone.index(name)}", **style)
        else:
            opacity = max(min(0.8, 20 / len(everyone)), 0.05)
            axes.plot(*points, color="C0", linewidth=0.7, alpha=opacity, **style)
    return shown


def near(limits: Any, values: Any, reach: float) -> Any:
    """The limits, but NaN for those that would flatten the values: beyond `reach` times their span."""
    finite = np.asarray(values, float)[np.isfinite(np.asarray(values, float))]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    margin = reach * max(high - low, 1e-3 * max(abs(low), abs(high))) or np.inf
    return limits.where(np.isfinite(limits) & (limits >= low - margin) & (limits <= high + margin))
