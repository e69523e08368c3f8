"""Trajectories, found by any name that their model has for them."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from operator import eq
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyomo.core import Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_share.errors import ShareError, listing
from pyomo_share.results.labels import Labeller
from pyomo_share.results.plots.drawing import (
    LIMIT,
    MOST_NAMED,
    common_unit,
    draw_lines,
    legend,
    near,
    new_figure,
    with_unit,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 9
_DOT = r"\.(?![^\[]*\])"  # between two names, and not within an index
_NOISE = 1e-10  # a trajectory that moves less is shown last
_REACH = 0.5  # times the span of the curves: a bound beyond it is left out

Panels = dict[str, dict[str, str]]  # by title and then by legend entry, the series


class _Series(NamedTuple):
    key: str  # its column among the trajectories
    owner: str
    names: list[str]  # the shortest first

    def local(self, name: str) -> str:
        """A name of it, without the blocks that it has in common with its sub-system's."""
        own, others = re.split(_DOT, name), re.split(_DOT, self.owner)
        common = sum(1 for _ in takewhile(bool, map(eq, own[:-1], others)))
        return ".".join(own[common:])


def trajectories(result: Any, wanted: Sequence[Any], captions: Any) -> "Figure":
    timed = result.variables.dropna(subset="time")
    facts = timed.groupby("series", sort=False)[["subsystem", "unit"]].first()
    known = [
        _Series(key, owner, sorted([key, *captions.other_names.get(key, ())], key=len))
        for key, owner in facts["subsystem"].items()
    ]
    if not known:
        raise ShareError("There is no trajectory to plot: no free variable is indexed by a ContinuousSet.")
    limits = timed.pivot(index="time", columns="series", values=["lower", "upper"])
    panels = [panel for name in wanted for panel in _find(name, known).items()]
    panels = panels or _most_telling(known, result.trajectories, limits, captions)

    columns = min(len(panels), 3)
    figure = new_figure(1.5 + 3.5 * max(columns, 2), 0.5 + 2.6 * math.ceil(len(panels) / columns))
    owners = list(dict.fromkeys(owner for _, series in panels for owner in series))
    shown: dict[str, Any] = {}
    for k, (title, series) in enumerate(panels):
        axes, keys = (
            figure.add_subplot(math.ceil(len(panels) / columns), columns, k + 1),
            list(series.values()),
        )
        values = result.trajectories[keys]
        style = "steps-pre" if captions.held.issuperset(keys) else "default"
        shown |= draw_lines(axes, values.set_axis(list(series), axis=1), owners, drawstyle=style)
        shown |= _draw_bounds(axes, _near_bounds(limits, values))
        axes.set_title(wrapped(title), fontsize="medium")
        axes.set_xlabel(with_unit("time", captions.time_unit))
        axes.set_ylabel(with_unit("", common_unit(facts.loc[keys, "unit"])))
    legend(
        figure, dict(sorted(shown.items(), key=lambda entry: entry[0] == "limit")), loc="outside right upper"
    )
    return figure


def _most_telling(known: list[_Series], table: Any, limits: Any, captions: Any) -> list[tuple[str, Any]]:
    """The controls, then what comes near a bound; one member of each indexed Var before a second of any."""
    ranked, seen = [], Counter[str]()
    for title, series in _group([(series, series.names[0]) for series in known]).items():
        keys, family = list(series.values()), title.rpartition("[")[0] or title
        values = table[keys]
        is_dull = np.allclose(values.max(), values.min(), atol=_NOISE) or captions.derivatives.issuperset(
            keys
        )
        is_free = _near_bounds(limits, values).isna().all(axis=None)
        rank = captions.held.isdisjoint(keys), is_dull, is_free, seen[family], len(title)
        seen[family] += not is_dull
        ranked.append((rank, (title, series)))
    return [panel for _, panel in sorted(ranked, key=lambda entry: entry[0])[:_MOST_PANELS]]


def _find(wanted: Any, known: list[_Series]) -> Panels:
    """The panels for a Var, a slice or a name. A name that fits exactly outranks the end of a longer one."""
    if isinstance(wanted, str):
        pairs = [(series, name) for series in known for name in series.names]
        pattern = re.compile(rf"(^|\.){re.escape(wanted)}(\[[^\]]*\])?$")
        found = [
            (s, name)
            for s, name in pairs
            if wanted in (name, s.local(name), name.removeprefix(f"{s.owner}."))
        ]
        found = found or [(series, name) for series, name in pairs if pattern.search(name)]
    else:
        label, keys = Labeller(), set()
        if isinstance(wanted, IndexedComponent_slice) or getattr(wanted, "ctype", None) is Var:
            is_slice = isinstance(wanted, IndexedComponent_slice)
            members = wanted if is_slice else wanted.values() if wanted.is_indexed() else [wanted]
            keys = {label(member).series for member in members}
        found = [(series, series.names[0]) for series in known if series.key in keys]
    if not found:
        choices = _group([(series, series.names[0]) for series in known])
        name = wanted if isinstance(wanted, str) else listing([wanted])
        raise ShareError(
            f"There is no trajectory {name} to plot. It must be a free Var that is indexed by time. "
            f"Choose from: {listing(sorted(choices, key=len))}."
        )
    panels = _group(list({series.key: (series, name) for series, name in found[::-1]}.values())[::-1])
    if len(panels) > _MOST_PANELS:
        return {next(iter(panels)).rpartition("[")[0]: {name: s.key for s, name in found}}
    return panels


def _group(named: list[tuple[_Series, str]]) -> Panels:
    """One panel for the series that have the same name within their sub-systems."""
    panels: Panels = {}
    for series, name in named:
        is_taken = series.owner in panels.get(series.local(name), ())
        panels.setdefault(name if is_taken else series.local(name), {})[series.owner] = series.key
    return panels


def _near_bounds(limits: Any, values: Any) -> Any:
    return near(limits.loc[:, limits.columns.get_level_values("series").isin(values.columns)], values, _REACH)


def _draw_bounds(axes: Any, bounds: Any) -> dict[str, Any]:
    """A bound that several sub-systems have is drawn once, or its dashes would run together."""
    bounds = bounds.dropna(axis=1, how="all")
    is_constant = bounds.min() == bounds.max()
    lines = [axes.axhline(level, **LIMIT) for level in bounds.min()[is_constant].unique()[:MOST_NAMED]]
    for _, bound in bounds.loc[:, ~is_constant].T.drop_duplicates().head(MOST_NAMED).iterrows():
        lines += axes.plot(bound.dropna(), **LIMIT)
    return {"limit": lines[0]} if lines else {}
