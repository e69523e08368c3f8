"""Writes the methods' messages as JSON values and reads them back, by their annotations and disclosure.py.

JSON has no NaN, so none can arrive. Infinities travel as the words "inf" and "-inf".
"""

from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, cast, get_args, get_origin, get_type_hints

import msgspec
import numpy as np

from pyomo_share.arrays import Index, Mask, Vector
from pyomo_share.messages import Offer, Sizes, Status, Survey
from pyomo_share.owners.disclosure import EXCHANGES, FIELDS, PLAIN, Field
from pyomo_share.owners.protocol import Count, Malformed

_REAL: Any = float | Literal["inf", "-inf"]
# For each annotation of numbers: their type in JSON, and in NumPy.
_NUMBERS: dict[Any, tuple[Any, type]] = {
    **dict.fromkeys([float, Vector], (_REAL, np.float64)),
    **dict.fromkeys([int, Index], (Count, np.intp)),
    **dict.fromkeys([bool, Mask], (bool, np.bool_)),
}
_LARGEST_POWER = 300


class Forbidden(Exception):
    """A request is not part of the method."""


class Codec(NamedTuple):
    """For one sub-system under one method."""

    method: str
    rows: int
    horizons: int

    def write_request(self, request: Any) -> Any:
        if request is not None and type(request) not in EXCHANGES[self.method]:
            raise Forbidden(type(request).__name__)
        writer = _Writer()
        written = writer.write(request, type(request), PLAIN)
        if writer.has_mended:
            raise FloatingPointError
        return written

    def read_request(self, written: Any) -> Any:
        if written is None:
            return None
        if (kind := _kind_of(written, list(EXCHANGES[self.method]))) is None:
            raise Forbidden
        return self._read(written, kind, PLAIN)

    def write_reply(self, request: Any, reply: Any) -> Any:
        """A sub-system that gave NaN says so by its status."""
        writer = _Writer()
        if isinstance(request, Survey) and isinstance(reply, Sizes):
            reply = _at_rounded_use(reply)
        written = writer.write(reply, *self._reply_to(request))
        if writer.has_mended and getattr(reply, "status", None) is Status.SOLVED:
            written["status"] = Status.NOT_A_NUMBER.name
        return written

    def read_reply(self, request: Any, written: Any) -> Any:
        annotation, field = self._reply_to(request)
        reply = self._read(written, annotation, field)
        if isinstance(reply, Offer) and annotation is not Offer and reply.status is Status.SOLVED:
            raise Malformed("it reports success, and nothing else")
        return reply

    def _reply_to(self, request: Any) -> tuple[Any, Field]:
        return (None, PLAIN) if request is None else EXCHANGES[self.method][type(request)]

    def _read(self, written: Any, annotation: Any, field: Field) -> Any:
        return _read(written, annotation, field, {"n": self.rows, "h": self.horizons + 1})


def power_of_ten(sizes: Any) -> Any:
    """The nearest in ratio. Zero and infinity stay."""
    is_plain = (sizes > 0) & np.isfinite(sizes)
    exponents = np.round(np.log10(np.where(is_plain, sizes, 1.0))).clip(-_LARGEST_POWER, _LARGEST_POWER)
    return np.where(is_plain, 10.0**exponents, sizes)


def _at_rounded_use(sizes: Sizes) -> Sizes:
    """With the cost of the rounded use. Their ratio is the size of a price, and so is rounded only once."""
    use = sizes.use_scale[(sizes.use_scale > 0) & np.isfinite(sizes.use_scale)]
    factor = np.exp(np.log(power_of_ten(use) / use).mean()) if len(use) else 1.0
    return sizes._replace(cost_scale=factor * sizes.cost_scale)


class _Writer:
    has_mended = False  # a number that should be finite was not, and went as zero

    def write(self, value: Any, annotation: Any, field: Field) -> Any:
        options, kind = _options(annotation), cast(Any, type(value))
        if value is None and NoneType in options:
            return None
        if kind in options and kind in FIELDS:
            fields = {name: self.write(getattr(value, name), *how) for name, how in _layout(kind)}
            return {"kind": kind.__name__, **fields}
        if kind in options and isinstance(value, Enum):
            return value.name
        if options[0] not in _NUMBERS or isinstance(value, tuple) or np.ndim(value) != len(field.shape):
            raise Forbidden(kind.__name__)
        return self._numbers(np.asarray(value, _NUMBERS[options[0]][1]), field)

    def _numbers(self, numbers: Any, field: Field) -> Any:
        if field.rounded:
            numbers = power_of_ten(numbers)
        if (is_finite := np.isfinite(numbers)).all():
            return numbers.tolist()
        if field.infinite:
            words = np.where(numbers < 0, "-inf", "inf").astype(object)
            return np.where(is_finite, numbers.astype(object), words).tolist()
        self.has_mended = True
        return np.where(is_finite, numbers, 0.0).tolist()


def _read(written: Any, annotation: Any, field: Field, sizes: dict[str, int]) -> Any:
    options = _options(annotation)
    if written is None and NoneType in options:
        return None
    if (kind := _kind_of(written, options)) is not None:
        if written.keys() != {"kind", *FIELDS[kind]}:
            raise Malformed(f"a {kind.__name__} has the wrong fields")
        shape = {axis: sizes[letter] for axis, letter in zip("rc", field.shape, strict=False)}
        sizes = {"n": sizes["n"], "h": sizes["h"], **shape}
        return kind(**{name: _read(written[name], *how, sizes) for name, how in _layout(kind)})
    if options[0] in _NUMBERS:
        return _read_numbers(written, options[0], field, sizes)
    if isinstance(written, str) and written in getattr(options[0], "__members__", ()):
        return options[0][written]
    raise Malformed("a field has the wrong type")


def _read_numbers(written: Any, annotation: Any, field: Field, sizes: dict[str, int]) -> Any:
    try:
        (listed,) = msgspec.structs.astuple(msgspec.convert([written], _schema(annotation, len(field.shape))))
        numbers: Any = np.array(listed, _NUMBERS[annotation][1])
    except (msgspec.ValidationError, ValueError, OverflowError):
        raise Malformed("a field has the wrong type") from None
    sizes |= {digit: int(digit) for digit in field.shape if digit.isdigit()}
    if numbers.ndim < len(field.shape):  # a matrix without rows
        numbers = numbers.reshape(0, sizes.get(field.shape[1], 0))
    if numbers.shape != tuple(map(sizes.setdefault, field.shape, numbers.shape)):
        raise Malformed("an array has the wrong shape")
    is_allowed = ~np.isnan(numbers) if field.infinite else np.isfinite(numbers)
    if not field.signed:
        is_allowed &= numbers >= 0
    if field.below:
        is_allowed &= numbers < sizes[field.below]
    if not is_allowed.all():
        raise Malformed("a number is out of range")
    return numbers if field.shape else numbers.item()


def _kind_of(written: Any, options: Any) -> Any:
    name = written.get("kind") if isinstance(written, dict) else None
    return next((kind for kind in options if kind in FIELDS and kind.__name__ == name), None)


@cache
def _schema(annotation: Any, axes: int) -> type:
    """Inside a Struct, because msgspec prepares those once, and any other type on each call."""
    schema = _NUMBERS[annotation][0]
    for _ in range(axes):
        schema = list[schema]  # type: ignore[valid-type]
    return msgspec.defstruct("Numbers", [("listed", schema)], array_like=True)


@cache
def _options(annotation: Any) -> tuple[Any, ...]:
    if get_origin(annotation) in (Union, UnionType):
        return get_args(annotation)
    return (NoneType if annotation is None else annotation,)


@cache
def _layout(kind: type) -> list[tuple[str, tuple[Any, Field]]]:
    annotations = get_type_hints(kind)
    if annotations.keys() != FIELDS[kind].keys():
        raise Forbidden(f"{kind.__name__}, whose fields are not those in disclosure.py")
    return [(name, (annotations[name], field)) for name, field in FIELDS[kind].items()]
