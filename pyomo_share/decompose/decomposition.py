"""Cuts a model into sub-systems, and keeps what is needed to put their answers back."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Objective, Var, maximize

from pyomo_share.arrays import Vector
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.cutter import Cutter, shares
from pyomo_share.decompose.numbers import read_columns, read_constants
from pyomo_share.decompose.partition import partition
from pyomo_share.decompose.parts import Part
from pyomo_share.decompose.rows import require_all_read
from pyomo_share.decompose.screen import screen
from pyomo_share.decompose.terms import COST, LOCAL, SHARED, read_terms
from pyomo_share.decompose.timeline import symbolic_variables
from pyomo_share.decompose.users import require_one_user
from pyomo_share.errors import ShareError
from pyomo_share.modeling.subsystem import Declaration

_FEW_TERMS = 10_000


@dataclass
class Decomposition:
    """The sub-systems of a model, the rows that they share, and the components behind both."""

    model: Any
    parts: list[Part]
    lower: Vector  # the limits of the total use of each shared row, with constants moved here
    upper: Vector
    offsets: Vector  # those constants
    sign: float  # the objective is `sign * (constant_cost + the costs of the parts)`
    constant_cost: float
    shared_rows: list[Any]
    variables: list[list[Any]]  # for each part
    rows: list[list[Any]]
    declarations: list[Declaration | None]
    constant_rows: list[Any]
    fixed: list[tuple[Any, float]]
    cancelled_variables: list[Any]
    holders: list[Any]  # members know their containers only weakly, and a report may outlive the model

    def all_rows(self) -> Iterator[Any]:
        return chain(self.shared_rows, *self.rows, self.constant_rows)


def decompose(
    model: Any,
    *,
    must_split: bool = True,
    for_shooting: bool = False,
    allow_external: bool = True,
    pooled: bool = False,
    fine: bool = False,
    deadline: Deadline | None = None,
) -> Decomposition:
    """Read a model without changing it. Sub-systems get a timeline for shooting or for `until`.

    The shared rows of a `pooled` model are only its part of a sum over several owners. So it may be in one
    piece, and shared rows that are constant count too: they follow the others.
    """
    deadline = deadline or Deadline()
    screen(model)
    with collector_paused():
        terms = read_terms(model, symbolic_variables(model, for_shooting), allow_external, deadline)
        offsets, constant_cost = read_constants(terms, pooled)
        if not terms.variables:
            raise ShareError(f"{model.name} has no free variable in an active row or objective. Unfix some.")
        if len(terms.kind) < _FEW_TERMS:
            deadline = Deadline()  # the rest is quick, and lets the result name the rows and sub-systems
        deadline.check()
        columns = read_columns(model, terms)
        deadline.check()
        part_of, names, declared = partition(terms, allow_ties=not must_split, fine=fine)

        shared, kept = terms.sources[SHARED], terms.varying(SHARED)
        constant_rows = [terms.sources[LOCAL].components[k] for k in terms.unvarying(LOCAL)]
        if pooled:
            kept = np.append(kept, terms.unvarying(SHARED))
        else:
            constant_rows += [shared.components[k] for k in terms.unvarying(SHARED)]
        if must_split and not len(kept):
            raise ShareError(
                "The model has no active shared row with a free variable. Mark the constraints that link its "
                "parts with ps.share(...); ps.suggest(model) proposes some. Or use method='monolithic'."
            )
        if must_split and len(names) == 1 and not pooled:
            require_one_user(terms)

        result = Decomposition(
            model=model,
            parts=[],
            lower=(shared.lower - offsets)[kept],
            upper=(shared.upper - offsets)[kept],
            offsets=offsets[kept],
            sign=terms.sign,
            constant_cost=constant_cost,
            shared_rows=[shared.components[k] for k in kept],
            variables=[],
            rows=[],
            declarations=declared,
            constant_rows=constant_rows,
            fixed=[(variable, variable.value) for variable in terms.fixed],
            cancelled_variables=terms.cancelled,
            holders=[model.model(), *model.model().component_objects((Block, Var, Constraint))],
        )
        cutter = Cutter(terms, columns, for_shooting)
        for name, declaration, share in zip(names, declared, shares(terms, part_of), strict=True):
            deadline.check()
            part, variables, rows = cutter.cut(name, declaration, *share)
            result.parts.append(part)
            result.variables.append(variables)
            result.rows.append(rows)
        deadline.check()
        require_all_read(model, [*result.all_rows(), *terms.sources[COST].components])
    return result


def unread(model: Any) -> Decomposition:
    """What is known of a model whose reading was cut short."""
    objective, none = next(model.component_data_objects(Objective, active=True), None), np.empty(0)
    sign = -1.0 if objective is not None and objective.sense == maximize else 1.0
    return Decomposition(model, [], none, none, none, sign, 0.0, [], [], [], [], [], [], [], [model.model()])


@contextmanager
def collector_paused() -> Iterator[None]:
    """Keep the garbage collector from scanning a large model again and again while we allocate."""
    if was_enabled := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
