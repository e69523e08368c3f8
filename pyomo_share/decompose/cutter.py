"""Cuts each sub-system's Part out of the table of terms."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.decompose.numbers import Columns
from pyomo_share.decompose.parts import Part, Structure
from pyomo_share.decompose.tape import Tape
from pyomo_share.decompose.terms import COST, LOCAL, SHARED, Terms
from pyomo_share.decompose.timeline import read_timeline, require_grid
from pyomo_share.modeling.subsystem import Declaration


def shares(terms: Terms, part_of: Index) -> Iterator[tuple[Index, Index]]:
    """The variables and the terms of each sub-system."""
    count, varying = int(part_of.max()) + 1, np.flatnonzero(terms.slot_count)
    terms_of = _groups(part_of[terms.slots[terms.slot_start[varying]]], count)
    return zip(_groups(part_of, count), (varying[chosen] for chosen in terms_of), strict=True)


class Cutter:
    """Parts of equal structure get the same Structure object."""

    def __init__(self, terms: Terms, columns: Columns, for_shooting: bool) -> None:
        self._terms, self._columns, self._for_shooting = terms, columns, for_shooting
        self._row_limits = np.array([terms.sources[LOCAL].lower, terms.sources[LOCAL].upper])
        self._shared_rows = terms.varying(SHARED)
        self._structures: dict[bytes, Structure] = {}

    def cut(
        self, name: str, declaration: Declaration | None, own: Index, chosen: Index
    ) -> tuple[Part, list[Any], list[Any]]:
        """The part that has these variables and terms, with its Vars and its local Constraints."""
        terms, columns = self._terms, self._columns.of(own)
        kind, source = terms.kind[chosen], terms.source[chosen]
        rows = source[kind == LOCAL]
        uses, use = np.unique(source[kind == SHARED], return_inverse=True)
        output = np.empty(len(chosen), np.intp)
        output[kind == LOCAL] = np.arange(len(rows))
        output[kind == SHARED] = len(rows) + use
        output[kind == COST] = len(rows) + len(uses)

        variables = [terms.variables[k] for k in own.tolist()]
        constraints = [terms.sources[LOCAL].components[k] for k in rows.tolist()]
        timeline, times = None, []
        if declaration and declaration.grid and (self._for_shooting or declaration.until):
            timeline, times = read_timeline(declaration, variables, constraints), list(declaration.time)
        elif self._for_shooting:
            require_grid(name, variables)

        row_lower, row_upper = self._row_limits[:, rows]
        numbers = terms.numbers[_runs(terms.number_start[chosen], terms.number_count[chosen])]
        structure = Structure(
            *_own_tapes(terms, chosen),
            output,
            np.searchsorted(own, terms.slots[_runs(terms.slot_start[chosen], terms.slot_count[chosen])]),
            np.isfinite(columns.lower) | np.isfinite(columns.upper),
            columns.is_integer,
            row_lower == row_upper,
            (row_lower == 0) & (row_upper == 0),
            len(uses),
            len(numbers),
            timeline,
        )
        structure = self._structures.setdefault(structure.key, structure)
        shared_rows = np.searchsorted(self._shared_rows, uses)
        part = Part(
            name,
            structure,
            numbers,
            columns.start,
            columns.lower,
            columns.upper,
            columns.is_fixed,
            columns.size_hint,
            row_lower,
            row_upper,
            shared_rows,
            np.array(times, float),
        )
        return part, variables, constraints


def _groups(label: Index, count: int) -> list[Index]:
    """The positions that carry each label."""
    order = np.argsort(label, kind="stable")
    return [order[a:b] for a, b in pairwise(np.searchsorted(label[order], np.arange(count + 1)))]


def _runs(start: Index, length: Index) -> Index:
    """The ranges from each start, end to end."""
    return np.repeat(start - np.cumsum(length) + length, length) + np.arange(length.sum())


def _own_tapes(terms: Terms, chosen: Index) -> tuple[tuple[Tape, ...], Index]:
    """The shapes of some terms, numbered by first use so that other sub-systems have no say in it."""
    shapes, first, shape = np.unique(terms.shape[chosen], return_index=True, return_inverse=True)
    order = np.argsort(first)
    return tuple(terms.tapes[k] for k in shapes[order]), np.argsort(order)[shape]
