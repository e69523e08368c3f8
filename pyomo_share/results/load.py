"""Puts an optimal or feasible answer into the user's model, or into a Pyomo solution for loading later."""

from typing import Any

from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolutionStatus
from pyomo.opt.results.solution import Solution

from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.results.answer import values
from pyomo_share.results.ending import Ending
from pyomo_share.results.suffixes import import_suffixes, suffix_entries, wanted_suffixes

_KEYS = {"dual": "Dual", "slack": "Slack", "rc": "Rc"}  # as a solution spells them


def load(model: Any, ending: Ending, decomposition: Decomposition) -> None:
    """Set the values and Suffixes, as `model.solutions.load_from` would, but several times faster."""
    record, suffixes = _record(model, ending, decomposition), import_suffixes(model)
    StaleFlagManager.mark_all_as_stale()
    for variable, entry in record._entry["variable"].values():
        variable.set_value(entry["Value"], True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for name, suffix in suffixes.items():
        suffix.clear_all_values()  # also one that we cannot fill: its entries are of an earlier answer
        key = _KEYS.get(name, name)
        for kind in "variable", "constraint":
            suffix.update((item, entry[key]) for item, entry in record._entry[kind].values() if key in entry)
    if hasattr(model, "solutions"):  # the pyomo command writes its results file from there
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.solutions.append(record)
        model.solutions.index = 0


def attach_solution(results: Any, model: Any, ending: Ending, decomposition: Decomposition) -> None:
    """Leave the answer in `results`, for `model.solutions.load_from(results)`."""
    record, solution, symbols = _record(model, ending, decomposition), Solution(), SymbolMap()
    for kind in "variable", "constraint":
        for item, entry in record._entry[kind].values():
            symbol = item.name if ending.settings.symbolic_solver_labels else f"s{len(symbols.bySymbol)}"
            symbols.addSymbol(_Switch(item) if kind == "variable" and item.fixed else item, symbol)
            getattr(solution, kind)[symbol] = entry
    solution.status, solution._cuid = record._metadata["status"], False
    results.solution.insert(solution)
    results._smap = symbols


def _record(model: Any, ending: Ending, decomposition: Decomposition) -> ModelSolution:
    record = ModelSolution()
    record._metadata["status"] = SolutionStatus.feasible if ending.stop else SolutionStatus.optimal
    variables = {id(v): (v, {"Value": number}) for v, number in values(ending, decomposition)}
    record._entry["variable"], rows = variables, record._entry["constraint"]
    for name in wanted_suffixes(model, ending.settings):
        for item, number in suffix_entries(name, ending, decomposition):
            _, entry = variables.get(id(item)) or rows.setdefault(id(item), (item, {}))
            entry[_KEYS.get(name, name)] = number
    return record


class _Switch:
    """Stands in for the fixed Var of a free final time, which `load_from` would otherwise pass over."""

    fixed = False

    def __init__(self, variable: Any) -> None:
        self.set_value, self.name, self.getname = variable.set_value, variable.name, variable.getname
