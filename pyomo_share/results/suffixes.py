"""Duals, bound multipliers and slacks, under the names and signs that Pyomo's other solvers use."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core import Suffix

from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import ShareError
from pyomo_share.results.answer import answer_in_model, evaluate
from pyomo_share.results.ending import Ending
from pyomo_share.settings import Settings

Entries = Iterator[tuple[Any, float]]


def import_suffixes(model: Any) -> dict[str, Any]:
    suffixes = model.component_map(Suffix, active=True).items()
    return {name: suffix for name, suffix in suffixes if suffix.import_enabled()}


def wanted_suffixes(model: Any, settings: Settings) -> list[str]:
    """Those that we can fill, of the model's import Suffixes and the patterns in the setting."""
    declared = import_suffixes(model)
    try:
        return [s for s in _SUFFIXES if s in declared or any(re.fullmatch(p, s) for p in settings.suffixes)]
    except re.error as error:
        raise ShareError(f"The setting suffixes must hold names or patterns of names: {error}.") from None


def needs_multipliers(model: Any, settings: Settings) -> bool:
    return any(name != "slack" for name in wanted_suffixes(model, settings))


def suffix_entries(name: str, ending: Ending, decomposition: Decomposition) -> list[tuple[Any, float]]:
    """Each row or Var with its number. Multipliers exist only at an optimum without integers."""
    has_multipliers = ending.stop is None and all(plan.multipliers is not None for plan in ending.plans)
    return list(_SUFFIXES[name](ending, decomposition)) if has_multipliers or name == "slack" else []


def _duals(ending: Ending, decomposition: Decomposition) -> Entries:
    """The derivative of the objective with respect to each row's limit, as IPOPT reports it."""
    yield from zip(decomposition.shared_rows, (-decomposition.sign * ending.price).tolist(), strict=True)
    for rows, plan in zip(decomposition.rows, ending.plans, strict=True):
        assert plan.multipliers is not None
        yield from zip(rows, (-decomposition.sign * plan.multipliers).tolist(), strict=True)
    yield from ((row, 0.0) for row in decomposition.constant_rows)


def _bound_duals(lower: bool, upper: bool) -> Callable[[Ending, Decomposition], Entries]:
    """The same with respect to a variable's lower bound, its upper bound, or whichever holds it."""

    def entries(ending: Ending, decomposition: Decomposition) -> Entries:
        for variables, plan in zip(decomposition.variables, ending.plans, strict=True):
            if plan.bound_multipliers is not None:
                force = plan.bound_multipliers
                duals = -decomposition.sign * (lower * force.clip(max=0) + upper * force.clip(min=0)) + 0.0
                yield from (pair for pair in zip(variables, duals.tolist(), strict=True) if not pair[0].fixed)

    return entries


def _slacks(ending: Ending, decomposition: Decomposition) -> Entries:
    """The limit less the body. For a range it is the farther limit, as with Gurobi and CPLEX."""
    with answer_in_model(ending, decomposition):
        for row in decomposition.all_rows():
            if not math.isnan(body := evaluate(row.body)):
                slacks = [limit - body for limit in (row.lb, row.ub) if limit is not None]
                yield row, max(slacks, key=abs, default=math.inf)


_SUFFIXES = {
    "dual": _duals,
    "rc": _bound_duals(lower=True, upper=True),
    "ipopt_zL_out": _bound_duals(lower=True, upper=False),
    "ipopt_zU_out": _bound_duals(lower=False, upper=True),
    "slack": _slacks,
}
