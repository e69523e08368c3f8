"""What an owner and the coordinator say to each other, as JSON. doc/owners.md describes it.

An owner opens with a Hello. The coordinator sends Start, any number of Calls, and End, and each gets a Reply.
An owner has no field for free text but the names of its shared rows, so no error can give its model away.
"""

from enum import Enum
from itertools import pairwise
from typing import Annotated, Any, TypeAlias

import msgspec
from msgspec import Meta, Struct

from pyomo_share.deadline import Outcome

VERSION = 2  # raise it with any change to this file or to disclosure.py
MOST_BYTES = 64 * 2**20

_PRINTABLE = r"\A[^\x00-\x1f\x7f-\x9f]*\Z"  # so that a peer cannot steer a terminal
Text: TypeAlias = Annotated[str, Meta(pattern=_PRINTABLE, max_length=10_000)]
Count: TypeAlias = Annotated[int, Meta(ge=0, lt=2**31)]
Key: TypeAlias = tuple[str, tuple[float | str, ...]]


class Malformed(Exception):
    """A message breaks the protocol. The text says how, and quotes nothing of it."""


class OtherVersion(Malformed):
    """A Hello in another version of the protocol."""


class Reason(Enum):
    """Why an owner does not take part."""

    VERSION = "version"
    INTEGERS = "integers"
    AMBIGUOUS_SIGN = "ambiguous sign"
    MODEL = "model"
    CONSENT = "consent"
    MALFORMED = "malformed"
    FAULT = "fault"


class _Record(Struct, forbid_unknown_fields=True, omit_defaults=True):
    pass


class _Message(_Record, tag=True, tag_field="kind"):
    pass


class Row(_Record):
    """An owner's part of a shared row. A limit of None is no limit."""

    name: Text
    resource: Text
    index: tuple[int | float | Text, ...]
    lower: float | None
    upper: float | None
    duration: float | None = None  # the time that the row stands for
    clock: Count | None = None  # where in the index the time stands
    interval: tuple[float, float] | None = None  # of a SharedResource, the control interval that it is in

    def __post_init__(self) -> None:
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError("limits that no value fits")
        if any(isinstance(part, int) and abs(part) >= 2**63 for part in self.index):
            raise ValueError("an index that is too large")
        if self.clock is not None and (self.clock >= len(self.index) or isinstance(self.time, str)):
            raise ValueError("a time that is no number")

    @property
    def key(self) -> Key:
        """Equal for rows that are added up, even if one time is 0.3 and the other 3 * 0.1."""
        return self.resource, tuple(float(f"{p:.13g}") if isinstance(p, float) else p for p in self.index)

    @property
    def time(self) -> Any:
        return None if self.clock is None else self.index[self.clock]


class Member(_Record):
    """A sub-system, without its name."""

    rows: list[Count]  # by their place in the Hello
    horizons: Count  # the number of final times to choose from; zero if it is not free


class Decline(_Message):
    """The owner leaves."""

    reason: Reason
    resources: tuple[Text, ...] = ()  # the shared rows at fault, if any


class Hello(_Message):
    """Sent on each connection. The same `visit` again means that the owner has lost nothing meanwhile."""

    version: int
    visit: Text
    allow: list[Text]
    rows: list[Row]
    members: list[Member]
    decline: Decline | None = None

    def __post_init__(self) -> None:
        if not (self.decline or (self.rows and self.members)):
            raise ValueError("no rows or no sub-systems")
        if len({row.key for row in self.rows}) < len(self.rows):
            raise ValueError("the same row twice")
        if any(a >= b for member in self.members for a, b in pairwise([*member.rows, len(self.rows)])):
            raise ValueError("rows that are unknown or out of order")


class Reply(_Message):
    number: Count  # that of the message which it answers
    answers: list[Any]


class Posting(_Record):
    """A finished round, for the owner's own log."""

    step: Text
    price: list[float]


class Start(_Message):
    """Begin from the model's own values."""

    number: Count
    method: Text
    tol: Annotated[float, Meta(gt=0, lt=1)]


class Call(_Message):
    number: Count
    rounds: list[Posting]  # since the last message
    requests: list[Any]  # one for each sub-system, as disclosure.py allows


class End(_Message):
    number: Count
    outcome: Outcome
    is_feasible: bool = False  # the plans meet every row, although the outcome is not optimal
    rounds: list[Posting] = []
    price: list[float] = []  # empty if the run never began
    binding: list[bool] = []
    culprits: list[Count] = []  # those of the owner's sub-systems at which the run ended


class Refusal(_Message):
    """The coordinator turns the owner away."""

    text: Text


class _Versioned(Struct):
    version: int


_FROM_OWNER = msgspec.json.Decoder(Reply | Decline)
_FROM_COORDINATOR = msgspec.json.Decoder(Start | Call | End | Refusal)


def encode(message: _Message) -> bytes:
    return msgspec.json.encode(message)


def read_hello(data: bytes | str) -> Hello:
    if _decode(msgspec.json.Decoder(_Versioned), data).version != VERSION:
        raise OtherVersion
    return _decode(msgspec.json.Decoder(Hello), data)


def read_from_owner(data: bytes | str) -> Reply | Decline:
    return _decode(_FROM_OWNER, data)


def read_from_coordinator(data: bytes | str) -> Start | Call | End | Refusal:
    return _decode(_FROM_COORDINATOR, data)


def printable(text: str) -> str:
    """Text as the protocol takes it, with control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)[:10_000]


def _decode(decoder: Any, data: bytes | str) -> Any:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise Malformed("it does not fit the schema") from None
