"""Cuts a model into sub-systems, and keeps what is needed to put their answers back."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var

from pyomo_share.arrays import Index, Vector
from pyomo_share.decompose.numbers import read_columns, read_constants
from pyomo_share.decompose.partition import partition
from pyomo_share.decompose.parts import Part, Structure
from pyomo_share.decompose.screen import screen
from pyomo_share.decompose.terms import COST, LOCAL, SHARED, Terms, read_terms
from pyomo_share.decompose.ties import name_ties
from pyomo_share.decompose.timeline import read_timeline, require_grid, symbolic_variables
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

        local, shared = terms.sources[LOCAL], terms.sources[SHARED]
        row_lower, row_upper = np.array(local.lower), np.array(local.upper)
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
        varying = np.flatnonzero(terms.slot_count)
        terms_of = _groups(part_of[terms.slots[terms.slot_start[varying]]], len(names))
        structures: dict[bytes, Structure] = {}
        for name, declaration, own, chosen in zip(
            names, declared, _groups(part_of, len(names)), terms_of, strict=True
        ):
            chosen = varying[chosen]
            kind, source = terms.kind[chosen], terms.source[chosen]
            rows = source[kind == LOCAL]
            uses, use = np.unique(source[kind == SHARED], return_inverse=True)
            output = np.empty(len(chosen), np.intp)
            output[kind == LOCAL] = np.arange(len(rows))
            output[kind == SHARED] = len(rows) + use
            output[kind == COST] = len(rows) + len(uses)

            result.variables.append([terms.variables[k] for k in own.tolist()])
            result.rows.append([local.components[k] for k in rows.tolist()])
            timeline, times = None, []
            if declaration and declaration.grid and (for_shooting or declaration.until):
                timeline = read_timeline(declaration, result.variables[-1], result.rows[-1])
                times = list(declaration.time)
            elif for_shooting:
                require_grid(name, result.variables[-1])

            start, lower, upper, is_fixed, size_hint = (column[own] for column in columns)
            numbers = terms.numbers[_runs(terms.number_start[chosen], terms.number_count[chosen])]
            tapes, term_shape = _own_tapes(terms, chosen)
            structure = Structure(
                tapes,
                term_shape,
                output,
                np.searchsorted(own, terms.slots[_runs(terms.slot_start[chosen], terms.slot_count[chosen])]),
                np.isfinite(lower) | np.isfinite(upper),
                row_lower[rows] == row_upper[rows],
                (row_lower[rows] == 0) & (row_upper[rows] == 0),
                len(uses),
                len(numbers),
                timeline,
            )
            result.parts.append(
                Part(
                    name,
                    structures.setdefault(structure.key, structure),
                    *(numbers, start, lower, upper, is_fixed, size_hint, row_lower[rows], row_upper[rows]),
                    np.searchsorted(live[SHARED], uses),
                    np.array(times, float),
                )
            )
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


def _groups(label: Index, count: int) -> list[Index]:
    """The positions that carry each label."""
    order = np.argsort(label, kind="stable")
    return [order[a:b] for a, b in pairwise(np.searchsorted(label[order], np.arange(count + 1)))]


def _runs(start: Index, length: Index) -> Index:
    """The ranges from each start, end to end."""
    return np.repeat(start - np.cumsum(length) + length, length) + np.arange(length.sum())


def _own_tapes(terms: Terms, chosen: Index) -> tuple[tuple[Any, ...], Index]:
    """The shapes of some terms, numbered by first use so that other sub-systems have no say in it."""
    shapes, first, shape = np.unique(terms.shape[chosen], return_index=True, return_inverse=True)
    order = np.argsort(first)
    return tuple(terms.tapes[k] for k in shapes[order]), np.argsort(order)[shape]
