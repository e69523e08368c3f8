"""Cuts a model into sub-systems, and keeps what is needed to put their answers back."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var

from pyomo_share.arrays import Index, Vector
from pyomo_share.decompose.cutter import Cutter, shares
from pyomo_share.decompose.numbers import read_columns, read_constants
from pyomo_share.decompose.partition import partition
from pyomo_share.decompose.parts import Part
from pyomo_share.decompose.screen import screen
from pyomo_share.decompose.terms import LOCAL, SHARED, Terms, read_terms
from pyomo_share.decompose.ties import name_ties
from pyomo_share.decompose.timeline import symbolic_variables
from pyomo_share.errors import ShareError
from pyomo_share.modeling.subsystem import Declaration


@dataclass
class Decomposition:
    """The sub-systems of a model, the rows that they share, and the components behind both."""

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


def decompose(
    model: Any, *, must_split: bool = True, for_shooting: bool = False, allow_external: bool = True
) -> Decomposition:
    """Read a model without changing it. Sub-systems get a timeline for shooting or for `until`."""
    screen(model)
    with collector_paused():
        terms = read_terms(model, symbolic_variables(model, for_shooting), allow_external)
        offsets, constant_cost = read_constants(terms)
        if not terms.variables:
            raise ShareError(f"{model.name} has no free variable in an active row or objective. Unfix some.")
        columns = read_columns(model, terms)
        part_of, names, declared = partition(terms, allow_ties=not must_split)
        live = [terms.varying(kind) for kind in (LOCAL, SHARED)]
        if must_split:
            _require_split(terms, live[SHARED], len(names))

        shared = terms.sources[SHARED]
        result = Decomposition(
            parts=[],
            lower=(shared.lower - offsets)[live[SHARED]],
            upper=(shared.upper - offsets)[live[SHARED]],
            offsets=offsets[live[SHARED]],
            sign=terms.sign,
            constant_cost=constant_cost,
            shared_rows=[shared.components[k] for k in live[SHARED]],
            variables=[],
            rows=[],
            declarations=declared,
            constant_rows=[
                terms.sources[kind].components[k]
                for kind in (LOCAL, SHARED)
                for k in np.delete(np.arange(len(terms.sources[kind].components)), live[kind])
            ],
            fixed=[(variable, variable.value) for variable in terms.fixed],
            cancelled_variables=terms.cancelled,
            holders=[model.model(), *model.model().component_objects((Block, Var, Constraint))],
        )
        cutter = Cutter(terms, columns, for_shooting)
        for name, declaration, share in zip(names, declared, shares(terms, part_of), strict=True):
            part, variables, rows = cutter.cut(name, declaration, *share)
            result.parts.append(part)
            result.variables.append(variables)
            result.rows.append(rows)
    return result


@contextmanager
def collector_paused() -> Iterator[None]:
    """Keep the garbage collector from scanning a large model again and again while we allocate."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _require_split(terms: Terms, shared_rows: Index, part_count: int) -> None:
    if not len(shared_rows):
        raise ShareError(
            "The model has no active shared row with a free variable. Mark the constraints that link its "
            "parts with ps.share(...); ps.suggest(model) proposes some. Or use method='monolithic'."
        )
    if part_count > 1:
        return
    shared_terms = np.flatnonzero((terms.kind == SHARED) & (terms.slot_count > 0))
    widest = np.bincount(terms.source[shared_terms]).argmax()
    groups = [terms.variables_of(term) for term in shared_terms[terms.source[shared_terms] == widest]]
    if len(groups) == 1:  # the row is itself one term, so it is what ties its variables
        groups = list(np.unique(groups[0])[:, None])
    ties = name_ties(terms, groups)
    raise ShareError(
        "The model does not split: without the shared rows it is still one sub-system"
        + (f", held together by {ties}" if ties else "")
        + ". Share the rows that link its parts, write costs as sums over them, or use method='monolithic'."
    )
