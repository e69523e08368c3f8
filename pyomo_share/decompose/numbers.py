"""Reads and checks the numbers that stand outside the terms: values, bounds and constants."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Suffix
from pyomo.core.base.suffix import SuffixFinder

from pyomo_share.arrays import Index, Mask, Vector
from pyomo_share.decompose.rows import ids
from pyomo_share.decompose.terms import COST, LOCAL, SHARED, Terms
from pyomo_share.decompose.walk import constant_value
from pyomo_share.errors import ShareError, listing

_SLACK = 1e-8  # for constants that should meet a bound, as in Pyomo's own writers


class Columns(NamedTuple):
    """The data of each variable."""

    start: Vector
    lower: Vector
    upper: Vector
    is_fixed: Mask
    size_hint: Vector
    is_integer: Mask

    def of(self, variables: Index) -> "Columns":
        return Columns._make(column[variables] for column in self)


def read_columns(model: Any, terms: Terms) -> Columns:
    """The values, bounds, scaling factors and domains of the free variables."""
    variables = terms.variables
    pinned = np.array([v._fixed for v in variables])
    domains = _domains(variables)
    is_integer = _integers(variables, *domains) & ~pinned
    lower, upper = _bounds(variables, *domains)
    lower[is_integer] = np.ceil(lower[is_integer] - _SLACK)
    upper[is_integer] = np.floor(upper[is_integer] + _SLACK)
    if (empty := ~(lower <= upper)).any():
        names = listing(variables[k] for k in np.flatnonzero(empty))
        raise ShareError(f"No value fits the bounds of {names}, so the model is infeasible. Correct them.")
    _check_fixed(terms.fixed)
    start = np.array([v._value for v in variables], float)
    lower[pinned] = upper[pinned] = start[pinned]
    start[~np.isfinite(start)] = np.nan
    return Columns(start, lower, upper, pinned, _size_hints(model, variables), is_integer)


def read_constants(terms: Terms, pooled: bool = False) -> tuple[Vector, float]:
    """The constant part of each shared row, and that of the cost. A constant row must hold, unless pooled."""
    if (broken := np.flatnonzero(np.isnan(terms.numbers))).size:
        term = int(np.searchsorted(terms.number_start, broken[0], "right")) - 1
        raise ShareError(f"{terms.component(term).name} holds a number that is NaN. Correct its data.")
    totals = [np.zeros(len(source.components)) for source in terms.sources]
    for term in np.flatnonzero(terms.slot_count == 0).tolist():
        if not math.isfinite(constant := terms.constant(term)):
            raise ShareError(
                f"A constant part of {terms.component(term).name} is {constant}. "
                "Correct the Params and fixed Vars in it."
            )
        totals[terms.kind[term]][terms.source[term]] += constant
    for kind in LOCAL, SHARED:
        rows = terms.sources[kind]
        lower, upper = np.array(rows.lower), np.array(rows.upper)
        impossible = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
        false = _outside(totals[kind], lower, upper) & (kind == LOCAL or not pooled)
        false[terms.varying(kind)] = False
        for wrong, why in (impossible, "have limits that no value fits"), (false, "are constant and false"):
            if wrong.any():
                names = listing(rows.components[k] for k in np.flatnonzero(wrong))
                raise ShareError(
                    f"The model is infeasible, because these rows {why}: {names}. "
                    "Correct their data, unfix a variable in them, or deactivate them."
                )
    return totals[SHARED], float(totals[COST].sum())


def _outside(values: Vector, lower: Vector, upper: Vector) -> Any:
    slack = _SLACK * np.maximum(np.abs(values), 1.0)
    return (values < lower - slack) | (values > upper + slack)


def _domains(variables: list[Any]) -> tuple[list[Any], Index]:
    """A variable of each domain, and the domain of each variable."""
    _, first, domain = np.unique(ids([v._domain for v in variables]), return_index=True, return_inverse=True)
    return [variables[k] for k in first], domain


def _integers(variables: list[Any], samples: list[Any], domain: Index) -> Mask:
    """Which variables are integer. Any other domain with holes in it is refused."""
    is_integer = np.array([v.is_integer() for v in samples], bool)
    is_holed = ~(is_integer | np.array([v.is_continuous() for v in samples], bool))
    if refused := [variables[k] for k in np.flatnonzero(is_holed[domain]) if not variables[k]._fixed]:
        raise ShareError(
            f"The domain of these Vars is neither an interval nor consecutive integers: {listing(refused)}. "
            "Write each as a multiple of an integer Var, or choose among its values with binary Vars."
        )
    return is_integer[domain]


def _bounds(variables: list[Any], samples: list[Any], domain: Index) -> tuple[Vector, Vector]:
    # Var.bounds does the same, several times slower.
    of_domain = np.array([v._domain.bounds() for v in samples], float).reshape(-1, 2)[domain]
    lower, upper = np.full(len(variables), -np.inf), np.full(len(variables), np.inf)
    try:
        for k, variable in enumerate(variables):
            if variable._lb is not None:
                lower[k] = constant_value(variable._lb)
            if variable._ub is not None:
                upper[k] = constant_value(variable._ub)
    except ShareError as error:
        raise ShareError(f"In the bounds of {variable.name}, {error}") from None
    return (
        np.where(of_domain[:, 0] > lower, of_domain[:, 0], lower),
        np.where(of_domain[:, 1] < upper, of_domain[:, 1], upper),
    )


def _check_fixed(fixed: list[Any]) -> None:
    outside = _outside(np.array([v.value for v in fixed], float), *_bounds(fixed, *_domains(fixed)))
    if outside.any():
        raise ShareError(
            "The model is infeasible, because these Vars are fixed outside their bounds: "
            f"{listing(fixed[k] for k in np.flatnonzero(outside))}. Change the values or the bounds."
        )


def _size_hints(model: Any, variables: list[Any]) -> Vector:
    suffixes = model.model().component_objects(Suffix, active=True)
    if not any(suffix.local_name == "scaling_factor" and len(suffix) for suffix in suffixes):
        return np.full(len(variables), np.nan)
    finder = SuffixFinder("scaling_factor")
    factors = np.abs(np.array([finder.find(variable) for variable in variables], float))
    return 1 / np.where(np.isfinite(factors) & (factors > 0), factors, np.nan)
