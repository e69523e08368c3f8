"""The graph of a model: which variables its terms connect."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pyomo_share.arrays import Index
from pyomo_share.decompose.terms import Terms


def components(terms: Terms, owner: Index | None = None, without: Index | None = None) -> Index:
    """The connected piece of each variable, without some terms. Variables of one `owner` are one piece."""
    size = len(terms.variables)
    owner = np.full(size, -1) if owner is None else owner
    counted = np.ones(len(terms.kind), bool)
    counted[[] if without is None else without] = False
    # Each variable of a term is joined to the term's first, and each owned one to its owner.
    slots, owned = np.repeat(counted, terms.slot_count), np.flatnonzero(owner >= 0)
    firsts = terms.slots[np.repeat(terms.slot_start, terms.slot_count)]
    heads, tails = np.append(firsts[slots], size + owner[owned]), np.append(terms.slots[slots], owned)
    return by_first_variable(_connected(heads, tails, size + int(owner.max()) + 1)[:size])


def joined(piece: Index, groups: Iterable[Index]) -> Index:
    """The pieces, after those that hold variables of the same group have become one."""
    links = [(piece[group[0]], other) for group in groups for other in set(piece[group].tolist())]
    heads, tails = np.array(links, np.intp).reshape(-1, 2).T
    return by_first_variable(_connected(heads, tails, int(piece.max()) + 1)[piece])


def by_first_variable(labels: Index) -> Index:
    """The same groups, numbered in the order in which they first occur."""
    _, first, label = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]


def _connected(heads: Index, tails: Index, nodes: int) -> Index:
    graph = coo_array((np.ones(len(heads)), (heads, tails)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]
