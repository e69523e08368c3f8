"""Reads a whole model into one table of terms."""

import math
from collections.abc import Set
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import casadi
import numpy as np
from pyomo.core import Objective, maximize
from pyomo.core.expr import EqualityExpression, InequalityExpression, identify_variables

from pyomo_share.arrays import Index, Vector
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.rows import active_rows, declared_variables, ids
from pyomo_share.decompose.split import split
from pyomo_share.decompose.tape import NUMBER, VARIABLE, Tape, replay
from pyomo_share.decompose.walk import Recorder, constant_value, may_vary
from pyomo_share.errors import ShareError, listing

LOCAL, SHARED, COST = range(3)
_LOWER_LIMIT = {EqualityExpression: 0.0, InequalityExpression: -math.inf}  # of the left side less the right


@dataclass
class Sources:
    """The local rows, the shared rows or the objectives of a model, with their bounds."""

    components: list[Any] = field(default_factory=list)
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)

    def add(self, component: Any, lower: float = -math.inf, upper: float = math.inf) -> int:
        self.components.append(component)
        self.lower.append(lower)
        self.upper.append(upper)
        return len(self.components) - 1


@dataclass
class Terms:
    """Every term of a model. A local row is one term; shared rows and costs are split into several."""

    sources: tuple[Sources, Sources, Sources]  # indexed by LOCAL, SHARED and COST
    sign: float  # the terms of the cost are those of the objective times this
    variables: list[Any]  # in the order of their declaration
    fixed: list[Any]
    cancelled: list[Any]  # free variables that only ever stand beside a zero factor
    tapes: list[Tape]
    kind: Index
    source: Index
    shape: Index
    slots: Index  # the variables of all terms, end to end
    numbers: Vector  # their numbers, likewise

    def __post_init__(self) -> None:
        self.slot_count = np.array([tape.count(VARIABLE) for tape in self.tapes], np.intp)[self.shape]
        self.number_count = np.array([tape.count(NUMBER) for tape in self.tapes], np.intp)[self.shape]
        self.slot_start = np.cumsum(self.slot_count) - self.slot_count
        self.number_start = np.cumsum(self.number_count) - self.number_count

    def component(self, term: int) -> Any:
        """The Constraint or Objective that a term comes from."""
        return self.sources[self.kind[term]].components[self.source[term]]

    def varying(self, kind: int) -> Index:
        """The sources of a kind that hold a variable."""
        return np.flatnonzero(np.bincount(self.source[(self.kind == kind) & (self.slot_count > 0)]))

    def unvarying(self, kind: int) -> Index:
        return np.delete(np.arange(len(self.sources[kind].components)), self.varying(kind))

    def variables_of(self, term: int) -> Index:
        return self.slots[self.slot_start[term] :][: self.slot_count[term]]

    def constant(self, term: int) -> float:
        """The value of a term without variables."""
        numbers = self.numbers[self.number_start[term] :][: self.number_count[term]]
        return float(replay(self.tapes[self.shape[term]], (), map(casadi.DM, numbers)))


def read_terms(
    model: Any,
    symbolic: Set[int] = frozenset(),
    allow_external: bool = True,
    deadline: Deadline | None = None,
) -> Terms:
    """Walk the active rows and objectives. Fixed Vars are numbers, unless their id is in `symbolic`."""
    recorder, deadline = Recorder(symbolic, allow_external), deadline or Deadline()
    sources = Sources(), Sources(), Sources()
    kinds: list[int] = []
    origins: list[int] = []

    def record_sum(kind: int, origin: int, expression: Any, sign: float) -> None:
        for weight, term in split(expression, sign, recorder.is_constant, deadline):
            if weight:
                recorder.record("*", weight, term)
                kinds.append(kind)
                origins.append(origin)
            else:
                recorder.cancelled.append(term)

    objectives = list(model.component_data_objects(Objective, active=True))
    sign = _common_sign(objectives)
    try:
        for component in deadline.checked(objectives):
            record_sum(COST, sources[COST].add(component), component.expr, sign)
        for component, is_shared in deadline.checked(active_rows(model)):
            lower, sides, upper = _sides(component)
            if is_shared:
                whole = sides[0] if len(sides) == 1 else sides[0] - sides[1]
                record_sum(SHARED, sources[SHARED].add(component, lower, upper), whole, 1.0)
            else:
                recorder.record("-" if len(sides) == 2 else None, *sides)
                kinds.append(LOCAL)
                origins.append(sources[LOCAL].add(component, lower, upper))
    except ShareError as error:
        raise ShareError(f"In {component.name}, {error}") from None

    variables, slots = _number_variables(model, recorder.variables)
    fixed = [*recorder.fixed.values(), *(v for v in variables if symbolic and v.fixed)]
    if unset := [v for v in fixed if v.value is None]:
        raise ShareError(f"These Vars are fixed but have no value: {listing(unset)}. Use var.fix(value).")
    return Terms(
        sources,
        sign,
        variables,
        fixed,
        _cancelled_variables(recorder.cancelled, variables),
        recorder.tapes,
        np.array(kinds, np.intp),
        np.array(origins, np.intp),
        np.array(recorder.term_shape, np.intp),
        slots,
        np.array(recorder.numbers, float),
    )


def _common_sign(objectives: list[Any]) -> float:
    maximised = [o for o in objectives if o.sense == maximize]
    minimised = [o for o in objectives if o.sense != maximize]
    if maximised and minimised:
        raise ShareError(
            f"The objectives are of mixed sense: {listing(maximised)} maximised, {listing(minimised)} "
            "minimised. They are added up, so negate one kind. Declared costs are always minimised."
        )
    return -1.0 if maximised else 1.0


def _sides(row: Any) -> tuple[float, tuple[Any, ...], float]:
    """A row's limits, and its body as one expression or the difference of two.

    It is arranged as Pyomo would, since that sets the sign of its dual.
    """
    relation = getattr(row, "_expr", None)
    if relation is None:  # a row of a matrix
        return -math.inf if row.lb is None else row.lb, (row.body,), math.inf if row.ub is None else row.ub
    if isinstance(relation, tuple):  # a template, which Pyomo spells out on request
        relation = row.expr
    if (lower := _LOWER_LIMIT.get(type(relation))) is not None:
        left, right = sides = relation.args
        if may_vary(left) and may_vary(right):  # spares building their difference
            return lower, sides, 0.0
    try:
        lower, body, upper = row.to_bounded_expression()
    except ValueError:
        raise ShareError("a limit of the range holds a free variable. Write it as two rows.") from None
    return (
        -math.inf if lower is None else constant_value(lower),
        (0.0 if body is None else body,),
        math.inf if upper is None else constant_value(upper),
    )


def _number_variables(model: Any, uses: list[Any]) -> tuple[list[Any], Index]:
    """The distinct variables in the order of their declaration, and the number of each use."""
    used_ids = ids(uses)
    for with_references in False, True:  # they are slow to go through, and seldom bring in another Var
        declared = declared_variables(model, with_references)
        declared_ids = np.append(ids(declared), np.iinfo(np.intp).max)  # where any search ends
        order = np.argsort(declared_ids)
        position = order[np.searchsorted(declared_ids[order], used_ids)]
        if not (is_stray := declared_ids[position] != used_ids).any():
            is_used = np.bincount(position, minlength=len(declared)) > 0
            return list(compress(declared, is_used.tolist())), (np.cumsum(is_used) - 1)[position]
    strays = {id(variable): variable for variable in compress(uses, is_stray)}
    raise ShareError(
        f"These variables are not part of the model: {listing(strays.values())}. They were deleted, or "
        "belong to another model, as happens when a clone is discretised. Discretise first, then clone."
    )


def _cancelled_variables(expressions: list[Any], used: list[Any]) -> list[Any]:
    found = {id(v): v for e in expressions for v in identify_variables(e, include_fixed=False)}
    for variable in used if found else ():
        found.pop(id(variable), None)
    return list(found.values())
