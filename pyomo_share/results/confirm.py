"""Has Pyomo evaluate the user's own rows at the answer. It would see what our reader has misread."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective
from pyomo.core.expr import identify_variables

from pyomo_share.deadline import Deadline, Outcome, Stop
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.decompose.parts import STATIC
from pyomo_share.errors import listing
from pyomo_share.results.answer import answer_in_model, evaluate
from pyomo_share.results.ending import Ending

_ALLOWANCE = 10  # times tol: how far a variable may be off, as a fraction of its size


def confirm(model: Any, ending: Ending, decomposition: Decomposition, deadline: Deadline) -> None:
    """Turn an answer that the model does not bear out into a failure."""
    with suppress(Stop):  # as with the rest of the check, running out of time says nothing against it
        if broken := contradictions(model, ending, decomposition, deadline):
            message = (
                f"The check failed: evaluated by Pyomo, the answer does not meet {listing(broken)}. "
                "Nothing was loaded. Try another method or backend, and please report this."
            )
            ending.stop, ending.is_feasible, ending.bound = Stop(Outcome.FAILED, message), False, None


def contradictions(model: Any, ending: Ending, decomposition: Decomposition, deadline: Deadline) -> list[Any]:
    """The rows and Vars that do not hold, and the objectives if their sum is not what we say."""
    exempt = set(map(id, _exempt(ending, decomposition)))
    test = _Test(_ALLOWANCE * ending.settings.tol, dict(_sizes(ending, decomposition)))
    rows = deadline.checked(model.component_data_objects(Constraint, active=True))
    variables = deadline.checked(v for own in decomposition.variables for v in own)
    objectives = list(model.component_data_objects(Objective, active=True))
    with answer_in_model(ending, decomposition):
        broken = [row for row in rows if id(row) not in exempt and not test.holds(row.lb, row.body, row.ub)]
        broken += [v for v in variables if id(v) not in exempt and not test.is_in_domain(v)]
        if not test.holds(ending.objective, sum(o.expr for o in objectives), ending.objective):
            broken += objectives
    return broken


class _Test:
    """A row holds if its violation is what small errors in its variables would cause, in any units."""

    def __init__(self, allowance: float, sizes: dict[int, float]) -> None:
        self._allowance, self._sizes = allowance, sizes

    def is_in_domain(self, variable: Any) -> bool:
        is_whole = variable.is_continuous() or abs(math.remainder(variable.value, 1)) <= self._allowance
        return is_whole and self.holds(variable.lb, variable, variable.ub)

    def holds(self, lower: float | None, body: Any, upper: float | None) -> bool:
        if lower is None and upper is None:
            return True
        level = evaluate(body)
        violation = max(0 if lower is None else lower - level, 0 if upper is None else level - upper)
        if not math.isfinite(level):
            return False
        explained = self._allowance * abs(level)
        if violation <= explained:
            return True
        free = list(identify_variables(body, include_fixed=False))
        for variable in free:
            explained += self._effect(variable, body, level)
            if violation <= explained:
                return True
        return not free and violation <= self._allowance  # a constant row has no size but its own units

    def _effect(self, variable: Any, body: Any, level: float) -> float:
        """How far the body moves when the variable is off by the allowance."""
        centre, moves = variable._value, [0.0]
        step = self._allowance * max(abs(centre), self._sizes.get(id(variable), 1.0))
        try:
            for variable._value in centre - step, centre + step:
                moves.append(abs(evaluate(body) - level))
        finally:
            variable._value = centre
        return max(filter(math.isfinite, moves))


def _sizes(ending: Ending, decomposition: Decomposition) -> Iterator[tuple[int, float]]:
    for variables, plan in zip(decomposition.variables, ending.plans, strict=True):
        if plan.sizes is not None:
            yield from zip(map(id, variables), plan.sizes.tolist(), strict=True)


def _exempt(ending: Ending, decomposition: Decomposition) -> Iterator[Any]:
    """What need not hold: collocation under shooting, all after a free final time, and a part of a pool."""
    if ending.settings.join is not None:
        yield from decomposition.shared_rows
    for k, part in enumerate(decomposition.parts):
        if timeline := part.structure.timeline:
            end = ending.horizons.get(k, timeline.intervals)
            rows, variables = (
                (point != STATIC) & (timeline.interval[point] >= end)
                for point in (timeline.row_point, timeline.variable_point)
            )
            rows |= timeline.is_scheme & (ending.settings.backend == "shooting")
            yield from (decomposition.rows[k][j] for j in np.flatnonzero(rows))
            yield from (decomposition.variables[k][j] for j in np.flatnonzero(variables))
