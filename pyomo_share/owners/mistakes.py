"""What is refused before the first round."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.errors import ShareError, listing
from pyomo_share.owners.limits import names_for
from pyomo_share.owners.protocol import VERSION, Decline, Hello, Key, Reason, Row
from pyomo_share.solving.methods import METHODS

_DECLINED = {
    Reason.VERSION: f"{{}} speaks another protocol version than {VERSION}. Install the same release on both.",
    Reason.INTEGERS: "{} has integer variables, which owners cannot have. It must fix or relax them.",
    Reason.AMBIGUOUS_SIGN: "{} has an equality whose sign is ambiguous: {}. Write `use - supply == 0`.",
    Reason.MODEL: "{} cannot take part with its model or settings. Its own error message says why.",
    Reason.CONSENT: "{} was asked for something that it does not allow. Choose another method.",
    Reason.MALFORMED: "{} could not read a message. Install the same release on both.",
    Reason.FAULT: "{} failed, and has left. Its own error message says why.",
}
_MOST_SHOWN = 10


class Mistake(NamedTuple):
    text: str  # for the site's operator
    told: Mapping[str, str] = {}  # for the owners that it concerns. It names no other owner, nor their rows


class Mistaken(ShareError):
    def __init__(self, mistakes: Sequence[Mistake]) -> None:
        super().__init__(_joined([mistake.text for mistake in mistakes]))
        self.mistakes = mistakes


def told_of(error: ShareError, owner: str) -> str:
    """What an owner may hear of the reason for a refusal."""
    own = [mistake.told[owner] for mistake in getattr(error, "mistakes", ()) if owner in mistake.told]
    return _joined(own) or "The fault is not in your model. The site's operator has the reason."


def declined(owner: str, decline: Decline) -> Mistake:
    return Mistake(_DECLINED[decline.reason].format(owner, listing(decline.resources)))


def without_consent(owner: str, hello: Hello, method: str) -> Mistake:
    text = (
        f"{owner} does not allow method={method!r}, only: {listing(hello.allow)}. The coordinator must "
        f"choose one of those, or {owner} must add {method!r} to its setting allow. Each of its "
        f"sub-systems would then reveal {METHODS[method].reveals}."
    )
    return Mistake(text, {owner: text})


def mismatches(bearers: Mapping[Key, Mapping[str, Row]], limits: Collection[str]) -> list[Mistake]:
    """`bearers` holds each row as each of its owners wrote it."""
    by_resource = defaultdict(list)
    for (resource, _), rows in bearers.items():
        by_resource[resource].append(rows)
    found = list(_unused_limits(bearers, limits))
    for resource, group in by_resource.items():
        mistake = _other_grids(resource, group) or _other_senses(resource, group)
        if mistake := mistake or _lonely(resource, group, limits, by_resource):
            found.append(mistake)
    return found


def _unused_limits(bearers: Mapping[Key, Mapping[str, Row]], limits: Collection[str]) -> Iterator[Mistake]:
    names = {name for rows in bearers.values() for row in rows.values() for name in names_for(row)}
    resources = listing(dict.fromkeys(resource for resource, _ in bearers))
    for name in limits:
        if name not in names:
            yield Mistake(f"The site has a limit for {name}, which no owner shares. They share: {resources}.")


def _lonely(
    resource: str, group: list[Mapping[str, Row]], limits: Collection[str], resources: Collection[str]
) -> Mistake | None:
    """A name that nobody else knows is a misspelling. A time or a number need not be: runs start apart."""
    users: dict[tuple[str, ...], set[str | None]] = defaultdict(set)  # by the words in an index
    example = {}
    for rows in group:
        for owner, row in rows.items():
            example[words := tuple(part for part in row.index if isinstance(part, str))] = row
            users[words] |= {owner, None} if any(name in limits for name in names_for(row)) else {owner}
    lone: dict[Any, list[Any]] = defaultdict(list)
    for words, (user, *others) in users.items():
        if not others:
            lone[user].append(example[words] if words else resource)
    if not lone:
        return None
    facts = {
        o: f"Only {o} has {listing(rows)}, and the site has no limit for it." for o, rows in lone.items()
    }
    hint = "".join(
        f" Is it {name}?" for name in get_close_matches(resource, {*resources, *limits} - {resource}, n=1)
    )
    remedy = (
        "Correct the spelling, or match it with ps.share(..., name=...). If the row is rightly one owner's "
        "alone, the site can list it in its limits, with 0."
    )
    return Mistake(
        f"{' '.join(facts.values())}{hint} {remedy}", {o: f"{f} {remedy}" for o, f in facts.items()}
    )


def _other_senses(resource: str, group: list[Mapping[str, Row]]) -> Mistake | None:
    """The sum of an upper limit and a lower one would be no limit at all."""
    remedy = "All must write it the same way: use counts as positive, and supply as negative."
    for rows in group:
        senses = {sense: owner for owner, row in rows.items() if (sense := _sense(row))}
        if len(senses) > 1:
            ways = " and ".join(f"{owner} writes {sense}" for sense, owner in senses.items())
            told = {
                owner: f"The rows of {resource} are of opposite sense: your {row.name} has {_sense(row)}, "
                f"and another owner's does not. {remedy}"
                for owner, row in rows.items()
            }
            return Mistake(f"The rows of {resource} are of opposite sense: {ways}. {remedy}", told)
    return None


def _sense(row: Row) -> str:
    if row.lower is None:
        return "" if row.upper is None else "<="
    return ">=" if row.upper is None else "== or a range"


class _Timetable(NamedTuple):
    """One owner's times in one series of rows. Each covers the stretch from its start up to itself."""

    times: tuple[float, ...]
    starts: tuple[float, ...]

    def skips(self, time: float) -> bool:
        k = bisect_left(self.times, time)
        return k < len(self.times) and self.starts[k] < time < self.times[k]


def _other_grids(resource: str, group: list[Mapping[str, Row]]) -> Mistake | None:
    """Owners may start and end apart, but where they overlap they must have the same rows."""
    series: dict[Any, dict[str, dict[float, Row]]] = defaultdict(lambda: defaultdict(dict))
    for rows in group:
        if len(intervals := {row.interval: owner for owner, row in rows.items() if row.interval}) > 1:
            return _grid_mistake(resource, list(intervals.values())[:2], next(iter(rows.values())).time)
        for owner, row in rows.items():
            index, numbers = row.key[1], [k for k, p in enumerate(row.index) if not isinstance(p, str)]
            if row.clock is not None or len(numbers) == 1:
                k = numbers[0] if row.clock is None else row.clock
                series[index[:k] + index[k + 1 :]][owner][float(index[k])] = row
    for by_owner in series.values():
        tables = {table: owner for owner, rows in by_owner.items() if (table := _timetable(rows))}
        times = {time: owner for table, owner in tables.items() for time in table.times}
        for table, owner in tables.items():
            if (time := next(filter(table.skips, sorted(times)), None)) is not None:
                return _grid_mistake(resource, [times[time], owner], time)
    return None


def _timetable(rows: Mapping[float, Row]) -> _Timetable | None:
    """A plain index counts as time if it has fractions or goes in even steps, unlike numbers of pipes."""
    times = sorted(rows)
    is_even = len(times) > 2 and len(set(np.diff(times))) == 1
    if rows[times[0]].clock is None and not is_even and all(time.is_integer() for time in times):
        return None
    spans = [
        rows[time].interval or (before,) for before, time in zip([times[0], *times], times, strict=False)
    ]
    return _Timetable(tuple(times), tuple(span[0] for span in spans))


def _grid_mistake(resource: str, owners: list[str], time: float) -> Mistake:
    remedy = (
        "Agree on dt, and start at multiples of it. If a draw varies within an interval, so must all others, "
        "with the same elements and ncp: draw a Var that a constraint sets equal to the control."
    )
    own = f"Your time grid for {resource} does not match another owner's. {remedy}"
    text = f"The time grids of {' and '.join(owners)} for {resource} do not match at {time}. {remedy}"
    return Mistake(text, dict.fromkeys(owners, own))


def _joined(texts: list[str]) -> str:
    hidden = len(texts) - _MOST_SHOWN
    return " ".join(texts[:_MOST_SHOWN]) + (f" There are {hidden} more such mistakes." if hidden > 0 else "")
