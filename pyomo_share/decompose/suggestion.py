"""Proposes where a model could be split."""

import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from pyomo.core.expr import identify_variables, is_fixed

from pyomo_share.arrays import Index
from pyomo_share.decompose.arc_cuts import Flowsheets
from pyomo_share.decompose.partition import partition
from pyomo_share.decompose.pieces import components
from pyomo_share.decompose.screen import screen
from pyomo_share.decompose.split import split
from pyomo_share.decompose.terms import LOCAL, SHARED, Terms, read_terms
from pyomo_share.decompose.timeline import symbolic_variables
from pyomo_share.errors import ShareError, ShareWarning
from pyomo_share.modeling.subsystem import lineage

_MOST_WIDTHS, _MOST_CONSTRAINTS = 20, 100  # that are tried
_TRUST_IN_BLOCKS = 2.0  # the modeller's own structure wins unless the graph offers a much better cut


def suggest(model: Any, parts: int | None = None) -> list[Any]:
    """What to share so that the model splits, ready for `ps.share(*ps.suggest(model))`.

    It proposes the rows between Blocks, or the rows with the most variables, whichever cut the model into
    even pieces with the fewest shared rows. A single flowsheet is cut at its Arcs instead. The list is empty
    if the model already splits, or if no cut is found.

    Args:
        model: It is not changed.
        parts: The least number of sub-systems that you want. Flowsheets are cut at Arcs until there are so
            many. It warns if there cannot be.
    """
    if parts is not None and (not isinstance(parts, Integral) or parts < 2):
        raise ShareError(f"parts is the number of sub-systems to cut into, at least 2; got {parts!r}.")
    screen(model)
    terms, wanted = read_terms(model, symbolic_variables(model, False)), parts or 2
    if not terms.variables or (count := _count_parts(terms)) >= wanted:
        return []
    flowsheets, rows = Flowsheets(terms), np.flatnonzero((terms.kind == LOCAL) & (terms.slot_count > 1))
    best = rows[:0]
    if not flowsheets.streams:
        best = _best_rows(terms, rows, wanted)
    elif count < 2:
        best = _best_rows(terms, flowsheets.links(rows), 2)
    count = max(count, _count_users(terms, best), 1)
    arcs, cuts = flowsheets.cut(wanted - count, best)
    if parts is not None and count + cuts < parts:
        message = (
            f"No cut into {parts} sub-systems was found; this one gives {count + cuts}. Units stay together "
            "where a row other than an Arc's, or a cost that is no sum, ties them."
        )
        warnings.warn(message, ShareWarning, stacklevel=2)
    left = {id(terms.component(term).parent_component()) for term in np.setdiff1d(rows, best)}
    members = [terms.component(term) for term in best]
    chosen = [m if id(m.parent_component()) in left else m.parent_component() for m in members]
    return [*{id(component): component for component in chosen}.values(), *arcs]


def _count_parts(terms: Terms) -> int:
    """The sub-systems that take part in the rows that are shared already."""
    users = terms.slots[np.repeat(terms.kind == SHARED, terms.slot_count)]
    return len(set(partition(terms, allow_ties=True).part_of[users])) if len(users) else 0


def _count_users(terms: Terms, shared: Index) -> int:
    """The pieces that would take part in these rows."""
    piece = components(terms, without=shared)
    return len({own for term in shared for own in piece[terms.variables_of(term)].tolist()})


def _best_rows(terms: Terms, rows: Index, wanted: int) -> Index:
    """The cut with the best score among those that come nearest to the wanted number of pieces."""
    best, best_rank = rows[:0], (0, 0.0)
    uncut = _score(terms, best)
    for candidates, trust in ((_between_blocks, _TRUST_IN_BLOCKS), (_widest, 1.0)) if len(rows) else ():
        for candidate in candidates(terms, rows):
            needed = _between_pieces(terms, candidate)
            if not len(needed) or (score := trust * _score(terms, needed)) <= uncut:
                continue
            rank = min(_count_users(terms, needed), wanted), score
            if rank > best_rank and _are_sums(terms, needed):
                best, best_rank = needed, rank
    return best


def _between_blocks(terms: Terms, rows: Index) -> Iterator[Index]:
    """For each depth of nesting, the rows that span at least so many Blocks."""
    variables = [terms.variables_of(term) for term in rows]
    lineages = [list(lineage(v.parent_block()))[::-1] for v in terms.variables]
    for depth in range(1, max(map(len, lineages), default=0)):
        home = np.array([id(blocks[min(depth, len(blocks) - 1)]) for blocks in lineages])
        spans = np.array([len(set(home[own])) for own in variables])
        for least in sorted(set(spans) - {1}, reverse=True):
            yield rows[spans >= least]


def _widest(terms: Terms, rows: Index) -> Iterator[Index]:
    """The rows with the most variables, and whole Constraints, since a resource over time is many rows."""
    variables = [terms.variables_of(term) for term in rows]
    members = [terms.component(term) for term in rows]
    containers = np.unique([id(member.parent_component()) for member in members], return_inverse=True)[1]
    width = np.array([len(set(own)) for own in variables])
    for measure in width, (np.bincount(containers, width) / np.bincount(containers))[containers]:
        for least in np.unique(measure)[::-1][:_MOST_WIDTHS]:
            yield rows[measure >= least]
    for container in np.argsort(np.bincount(containers), kind="stable")[:_MOST_CONSTRAINTS]:
        yield rows[containers == container]


def _between_pieces(terms: Terms, candidate: Index) -> Index:
    """Those of the rows that do not lie within one of the pieces that are left without them."""
    piece = components(terms, without=candidate)
    return np.array([term for term in candidate if len(set(piece[terms.variables_of(term)])) > 1], np.intp)


def _are_sums(terms: Terms, shared: Index) -> bool:
    """Whether each of the rows is a sum of terms that stay within one piece."""
    piece = dict(zip(map(id, terms.variables), components(terms, without=shared), strict=True))
    return all(
        len({piece[id(v)] for v in identify_variables(summand) if id(v) in piece}) <= 1
        for term in shared
        for _, summand in split(terms.component(term).body, 1.0, is_fixed)
    )


def _score(terms: Terms, shared: Index) -> float:
    """The variables that are cut off from the largest piece, against the rows that this takes."""
    sizes = np.bincount(components(terms, without=shared))
    return float(sizes.sum() - sizes.max()) / (1 + len(shared)) ** 0.5
