"""Tells a model that has just one user from one whose users are tied together by mistake."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.decompose.terms import SHARED, Terms
from pyomo_share.decompose.ties import name_ties
from pyomo_share.errors import ShareError
from pyomo_share.modeling.subsystem import declaration_of, lineage


def require_one_user(terms: Terms) -> None:
    """For a model in one piece: if a shared row has several users, say what holds them together."""
    users = _Users()
    rows: dict[int, list[int]] = defaultdict(list)
    for term in np.flatnonzero((terms.kind == SHARED) & (terms.slot_count > 0)).tolist():
        rows[terms.source[term]].append(term)
    for own_terms in sorted(rows.values(), key=len, reverse=True):
        row, groups = terms.component(own_terms[0]), [terms.variables_of(term) for term in own_terms]
        if len(groups) == 1:  # the row is itself one term, so it is what ties its variables
            groups = list(np.unique(groups[0])[:, None])
        by_user: dict[frozenset[Hashable], list[Index]] = defaultdict(list)
        for group in groups:
            by_user[frozenset(users.of(terms.variables[k], row) for k in group)].append(group)
        if len(frozenset().union(*by_user)) > 1:
            ties = name_ties(terms, [np.concatenate(own) for own in by_user.values()])
            raise ShareError(
                "The model does not split: without the shared rows it is still one sub-system"
                + (f", held together by {ties}" if ties else "")
                + ". Share the rows that link its parts, write costs as sums over them, "
                "or use method='monolithic'."
            )


class _Users:
    def __init__(self) -> None:
        self._is_for_one: dict[int, bool] = {}

    def of(self, variable: Any, row: Any) -> Hashable:
        """Whom the modeller means: a declared sub-system, a Block, the one member of a set, or a Var."""
        holders = list(lineage(variable.parent_block()))
        if declared := [block for block in holders if declaration_of(block)]:
            return id(declared[0])
        around_row = set(map(id, lineage(row.parent_block())))
        if blocks := [block for block in holders if id(block) not in around_row]:
            members = [block for block in blocks if block.parent_component().is_indexed()]
            return id(members[-1] if members else blocks[0])
        container = variable.parent_component()
        if id(container) not in self._is_for_one:
            self._is_for_one[id(container)] = container.is_indexed() and len(set(map(_lead, container))) == 1
        return ("member", _lead(variable.index())) if self._is_for_one[id(container)] else id(variable)


def _lead(index: Any) -> Any:
    return index[0] if isinstance(index, tuple) else index
