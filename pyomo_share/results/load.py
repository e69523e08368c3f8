"""Puts an optimal or feasible answer into the user's model, or into a Pyomo solution for loading later."""

import math
from collections.abc import Iterator
from typing import Any

from pyomo.core import Suffix
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolutionStatus
from pyomo.opt.results.solution import Solution

from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.results.ending import Ending


def dual_suffix(model: Any) -> Any:
    """The Suffix that asks for duals, if the model has one."""
    suffix = model.component("dual")
    return suffix if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled() else None


def load(model: Any, ending: Ending, decomposition: Decomposition) -> None:
    """Set the values and duals, as `model.solutions.load_from` would, but several times faster."""
    entries = {}
    StaleFlagManager.mark_all_as_stale()
    for variable, number in _values(ending, decomposition):
        variable.set_value(number, True)
        entries[id(variable)] = variable, {"Value": number}
    StaleFlagManager.mark_all_as_stale(delayed=True)
    record = ModelSolution()
    record._metadata["status"], record._entry["variable"] = _status(ending), entries
    if (suffix := dual_suffix(model)) is not None:
        suffix.clear_all_values()
        for row, dual in _duals(ending, decomposition):
            suffix[row] = dual
            record._entry["constraint"][id(row)] = row, {"Dual": dual}
    if hasattr(model, "solutions"):  # the pyomo command writes its results file from there
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.solutions.append(record)
        model.solutions.index = 0


def attach_solution(
    results: Any, model: Any, ending: Ending, decomposition: Decomposition, by_name: bool
) -> None:
    """Leave the answer in `results`, for `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap()

    def label(component: Any, target: Any) -> str:
        symbol = component.name if by_name else f"s{len(symbols.bySymbol)}"
        symbols.addSymbol(target, symbol)
        return symbol

    for variable, number in _values(ending, decomposition):
        target = _Switch(variable) if variable.fixed else variable
        solution.variable[label(variable, target)] = {"Value": number}
    for row, dual in _duals(ending, decomposition) if dual_suffix(model) is not None else ():
        solution.constraint[label(row, row)] = {"Dual": dual}
    solution.status, solution._cuid = _status(ending), False
    results.solution.insert(solution)
    results._smap = symbols


def _status(ending: Ending) -> SolutionStatus:
    return SolutionStatus.feasible if ending.stop else SolutionStatus.optimal


class _Switch:
    """Stands in for the fixed Var of a free final time, which `load_from` would otherwise pass over."""

    fixed = False

    def __init__(self, variable: Any) -> None:
        self.set_value, self.name, self.getname = variable.set_value, variable.name, variable.getname


def _values(ending: Ending, decomposition: Decomposition) -> Iterator[tuple[Any, float]]:
    for part, variables, plan in zip(decomposition.parts, decomposition.variables, ending.plans, strict=True):
        switches = set(part.structure.timeline.switches.tolist()) if part.structure.timeline else ()
        for k, (variable, number) in enumerate(zip(variables, plan.values.tolist(), strict=True)):
            if not variable._fixed or k in switches:
                yield variable, number
    # Any value within its bounds is optimal for these, but their rows cannot be evaluated without one.
    for variable in decomposition.cancelled_variables:
        lower, upper = variable.bounds
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        yield variable, min(max(variable.value or 0.0, lower), upper)


def _duals(ending: Ending, decomposition: Decomposition) -> Iterator[tuple[Any, float]]:
    """The derivative of the objective with respect to each row's limit, as IPOPT reports it."""
    if ending.stop or ending.iterate is None or any(plan.multipliers is None for plan in ending.plans):
        return  # a plan that is only feasible, or has integers, has none
    yield from zip(
        decomposition.shared_rows, (-decomposition.sign * ending.iterate.price).tolist(), strict=True
    )
    for rows, plan in zip(decomposition.rows, ending.plans, strict=True):
        assert plan.multipliers is not None
        yield from zip(rows, (-decomposition.sign * plan.multipliers).tolist(), strict=True)
    yield from ((row, 0.0) for row in decomposition.constant_rows)
