"""The physical units of a model's expressions, as text. Where the model has none, that is empty."""

import sys
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice
from typing import Any

from pyomo.core import value
from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression

from pyomo_share.decompose.walk import may_vary

_TERMS_READ = 20  # of a sum: enough to notice mixed units, without reading a whole fleet for each row
_NO_UNIT = (UnitsError, TypeError, ValueError, ArithmeticError)
_NAMED = ("W", "J", "Pa")


def unit_of(*expressions: Any) -> str:
    """The unit of the sum of some expressions. Constant terms, which often lack one, have no say.

    A bare number may convert a unit, as in `1e-6 * heat`. So at least one term must be without such a factor.
    """
    if "pint" not in sys.modules:  # then nothing has a unit, and importing it is slow
        return ""
    try:
        terms = list(islice(_terms(expressions), _TERMS_READ))
        found = {_text(units.get_units(term)) for term in terms}
        is_plain = not all(map(_has_bare_factor, terms))
    except _NO_UNIT:
        return ""
    return found.pop() if len(found) == 1 and is_plain else ""


def without_unit(term: Any) -> Any:
    """The same number, for a sum that a check of units should pass."""
    try:
        unit = units.get_units(term) if "pint" in sys.modules else None
    except _NO_UNIT:
        return term
    return term / unit if _text(unit) else term


def per(numerator: str, *denominators: str) -> str:
    """Such as "USD/h per kW". Without every denominator the unit is unknown."""
    return " per ".join([numerator, *denominators]).strip() if all(denominators) else ""


def time_unit(member: Any) -> str:
    """The unit of time of the IDAES flowsheet that holds a component. Pyomo's own sets have none."""
    block = member.parent_block()
    while block is not None:
        if (unit := vars(block).get("_time_units")) is not None:
            return _text(units.get_units(unit))
        block = block.parent_block()
    return ""


def _terms(expressions: Iterable[Any]) -> Iterator[Any]:
    stack, seen = list(expressions), set()
    while stack:
        node = stack.pop()
        if id(node) in seen or not may_vary(node):
            continue
        seen.add(id(node))
        if node.is_named_expression_type() or isinstance(node, SumExpression | NegationExpression):
            stack += node.args
        else:
            yield node


def _has_bare_factor(term: Any) -> bool:
    if not isinstance(term, ProductExpression | DivisionExpression):
        return False
    return any(
        _has_bare_factor(factor)
        if may_vary(factor)
        else not _text(units.get_units(factor)) and abs(value(factor)) != 1
        for factor in term.args
    )


def _text(unit: Any) -> str:
    return "" if unit is None else _spelled(unit._get_pint_unit())


@cache
def _spelled(unit: Any) -> str:
    """IDAES spells its units in kg, m and s. Where W, J or Pa make that shorter, they are put in."""
    registry, spellings = units.pint_registry, [unit]
    if unit._units.get("second", 0) not in (-1, 0):  # a flow is clearer as it is
        ones = [registry.Unit(name) / registry(name).to_base_units().units for name in _NAMED]
        spellings += [unit * one**power for one in ones for power in (1, -1, 2)]
    shortest = min(spellings, key=lambda spelling: sum(map(abs, spelling._units.values())))
    return format(shortest, "~C").replace("**", "^")
