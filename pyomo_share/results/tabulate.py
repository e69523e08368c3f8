"""Builds the tables of a result, with the model's own names, times and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pandas import Index, MultiIndex
from pyomo.core import Objective
from pyomo.dae import DerivativeVar

from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.results.ending import Ending
from pyomo_share.results.labels import Captions, Labeller, RowLabel, other_names, resource_of
from pyomo_share.results.streams import stream_rows, value_at
from pyomo_share.results.units import per, time_unit, unit_of
from pyomo_share.tables import Table

_BINDING = 10  # times tol: a row this near its limit, with a price this far above nothing, binds


def row_labels(decomposition: Decomposition) -> list[RowLabel]:
    cost_unit, label, labels = _cost_unit(decomposition), Labeller(), []
    for row, offset in zip(decomposition.shared_rows, decomposition.offsets.tolist(), strict=True):
        unit = unit_of(*row.expr.args)
        labels.append(RowLabel(*resource_of(row, label), offset, unit, per(cost_unit, unit)))
    return labels


@np.errstate(invalid="ignore")  # a solve can end before any use is known
def price_table(ending: Ending, row_labels: Sequence[RowLabel], tol: float) -> Table:
    market, price = ending.market, ending.price
    labels = Table(row_labels, index=Index(market.row_names, name="row"), columns=RowLabel._fields)
    total, size = market.total(ending.use), market.row_size(ending.use)
    is_priced = np.abs(price) > _BINDING * tol * market.price_size(price, size)
    is_full = np.abs(market.priced_limit(price) - total) <= _BINDING * tol * size
    return labels[["resource"]].assign(
        time=labels["time"].astype(float),
        price=price,
        price_per_time=price / labels["duration"],
        use=total + labels["offset"],
        lower=market.lower + labels["offset"],
        upper=market.upper + labels["offset"],
        binding=is_priced & is_full,
        excess=ending.excess(tol),
        unit=labels["unit"],
        price_unit=labels["price_unit"],
    )


def stream_table(ending: Ending, decomposition: Decomposition) -> Table:
    found = list(stream_rows(decomposition.shared_rows))
    values = {id(variable): number for variable, number in decomposition.fixed} if found else {}
    for k, variables in enumerate(decomposition.variables if found else ()):
        values.update(zip(map(id, variables), _values(ending, decomposition, k).tolist(), strict=True))
    records, cost_unit = [], _cost_unit(decomposition) if found else ""
    for row in found:
        ends, unit = (value_at(end, values) for end in (row.source, row.destination)), unit_of(row.source)
        price, name = 0.0 - ending.price[row.number] * row.factor, ending.market.row_names[row.number]
        records.append((*ends, unit, price, per(cost_unit, unit), name))
    names = [row.stream for row in found], [row.variable for row in found]
    return Table(
        records,
        index=MultiIndex.from_arrays(names, names=["stream", "variable"]),
        columns=["source", "destination", "unit", "price", "price_unit", "row"],
    )


def variable_table(ending: Ending, decomposition: Decomposition) -> Table:
    label, records, names, units = Labeller(), [], [], {}
    for k, (part, variables) in enumerate(zip(decomposition.parts, decomposition.variables, strict=True)):
        values = _values(ending, decomposition, k)
        for j in np.flatnonzero(~part.is_fixed).tolist():
            variable = variables[j]
            if (key := id(variable.get_units())) not in units:
                units[key] = unit_of(variable)
            names.append(variable.name)
            records.append((part.name, *label(variable), values[j], part.lower[j], part.upper[j], units[key]))
    columns = ["subsystem", "series", "time", "value", "lower", "upper", "unit"]
    return Table(records, index=Index(names, name="variable"), columns=columns)


def trajectory_table(variables: Any, decomposition: Decomposition) -> Table:
    timed = variables.dropna(subset="time")
    table = timed.pivot(index="time", columns="series", values="value")[timed["series"].unique()]
    label = Labeller()
    for variable, value in decomposition.fixed:  # initial values, mostly
        series, time = label(variable)
        if series in table.columns:
            table.loc[time, series] = value
    return table.sort_index().rename_axis(columns=None)


def captions(decomposition: Decomposition) -> Captions:
    label = Labeller()
    everything = [variable for variables in decomposition.variables for variable in variables]
    series_of = {id(variable): label(variable).series for variable in everything}
    # Under backward differences too, a control's value stands for the whole step that ends at it.
    stepped = [
        d for d in decomposition.declarations if d and d.grid and (d.held_on or d.grid == tuple(d.time))
    ]
    paths = [path for declaration in stepped for path in declaration.control_trajectories()]
    units = {time_unit(variables[0]) for variables in decomposition.variables} - {""}
    return Captions(
        other_names(decomposition.holders[0], series_of),
        frozenset(series_of[id(v)] for path in paths for v in path.values() if id(v) in series_of),
        frozenset(series_of[id(v)] for v in everything if isinstance(v.parent_component(), DerivativeVar)),
        units.pop() if len(units) == 1 else "",
    )


def _cost_unit(decomposition: Decomposition) -> str:
    costs = decomposition.model.component_data_objects(Objective, active=True)
    return unit_of(*(cost.expr for cost in costs))


def _values(ending: Ending, decomposition: Decomposition, k: int) -> Any:
    return ending.plans[k].values if ending.plans else decomposition.parts[k].start
