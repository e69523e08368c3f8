"""Adds up the owners' shared rows and the site's limits into one market."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.coordinator.market import Market
from pyomo_share.errors import ShareError, listing
from pyomo_share.owners.limits import site_limit
from pyomo_share.owners.mistakes import Mistaken, mismatches
from pyomo_share.owners.protocol import Hello, Key, Row
from pyomo_share.results.labels import RowLabel

_SLACK = 1e-8  # of the amounts in a row that nobody can change


class Stake(NamedTuple):
    """An owner's part in the market."""

    members: range  # its sub-systems
    rows: Index  # the market's row for each of its own; -1 for one in which no owner has a free variable

    def own(self, by_row: Any) -> list[Any]:
        """Its entries of a vector. The prices of a run that diverged must still fit in JSON."""
        return np.nan_to_num(np.append(by_row, np.zeros(1, by_row.dtype))[self.rows]).tolist()


class Pool(NamedTuple):
    market: Market
    labels: list[RowLabel]
    stakes: dict[str, Stake]
    latest: dict[int, int]  # the most intervals of each sub-system with a free final time


_NO_ROWS, _NO_LINKS = np.empty(0), np.empty(0, np.intp)
EMPTY = Pool(Market([], [], _NO_ROWS, _NO_ROWS, _NO_LINKS, _NO_LINKS, _NO_ROWS, _NO_ROWS), [], {}, {})


def pool(hellos: Mapping[str, Hello], limits: Mapping[str, Any]) -> Pool:
    bearers: dict[Key, dict[str, Row]] = defaultdict(dict)
    for owner, hello in hellos.items():
        for row in hello.rows:
            bearers[row.key][owner] = row
    if mistakes := mismatches(bearers, limits):
        raise Mistaken(mistakes)

    used = {hello.rows[j].key for hello in hellos.values() for member in hello.members for j in member.rows}
    bounds = {key: _added_up(list(rows.values()), limits) for key, rows in bearers.items()}
    _require_met({key: bounds[key] for key in bearers if key not in used}, bearers, bool(used))
    keys = _in_order([key for key in bearers if key in used], bearers)
    position, rows = (
        {key: k for k, key in enumerate(keys)},
        [next(iter(bearers[key].values())) for key in keys],
    )

    stakes, names, links, latest = {}, list[str](), [], dict[int, int]()
    for owner, hello in hellos.items():
        places = np.array([position.get(row.key, -1) for row in hello.rows], np.intp)
        stakes[owner] = Stake(range(len(names), len(names) + len(hello.members)), places)
        for number, member in enumerate(hello.members, 1):
            latest |= {len(names): member.horizons} if member.horizons else {}
            names.append(owner if len(hello.members) == 1 else f"{owner}/{number}")
            links.append(places[member.rows])
    lower, upper, _ = np.array([bounds[key] for key in keys]).T
    subsystem, ones = np.repeat(np.arange(len(links)), list(map(len, links))), np.ones(len(keys))
    market = Market(
        [row.name for row in rows], names, lower, upper, np.concatenate(links), subsystem, ones, ones
    )
    return Pool(market, list(map(_label, rows)), stakes, latest)


def _added_up(rows: list[Row], limits: Mapping[str, Any]) -> tuple[float, float, float]:
    """The lower limit, the upper one, and the size of the amounts in them."""
    site = next((amount for row in rows if (amount := site_limit(limits, row)) is not None), 0.0)
    lowers = [site, *(-math.inf if row.lower is None else row.lower for row in rows)]
    uppers = [site, *(math.inf if row.upper is None else row.upper for row in rows)]
    return sum(lowers), sum(uppers), max(abs(amount) for amount in lowers + uppers if math.isfinite(amount))


def _require_met(
    constant: Mapping[Key, tuple[float, float, float]],
    bearers: Mapping[Key, Mapping[str, Row]],
    any_free: bool,
) -> None:
    false = [key for key, (lower, upper, size) in constant.items() if max(lower, -upper) > _SLACK * size]
    if false:
        raise ShareError(
            "The site is infeasible, because no owner has a free variable in these rows, and their fixed use "
            f"breaks the limit: {listing(next(iter(bearers[key].values())) for key in false)}. Raise it."
        )
    if not any_free:
        raise ShareError("No owner has a free variable in a shared row, so there is nothing to coordinate.")


def _in_order(keys: list[Key], bearers: Mapping[Key, Mapping[str, Row]]) -> list[Key]:
    """By resource as they were first named, and within one by time, since owners may start apart."""
    rank = {resource: k for k, resource in enumerate(dict.fromkeys(resource for resource, _ in keys))}
    return sorted(keys, key=lambda key: (rank[key[0]], next(iter(bearers[key].values())).time or 0))


def _label(row: Row) -> RowLabel:
    if row.clock is None:
        return RowLabel(row.resource)
    index = [":" if k == row.clock else str(part) for k, part in enumerate(row.index)]
    series = row.resource if len(index) == 1 else f"{row.resource}[{','.join(index)}]"
    return RowLabel(series, row.time, row.duration or math.nan)
