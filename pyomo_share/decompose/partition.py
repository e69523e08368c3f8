"""Finds the sub-systems: what stays connected without the shared rows."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pyomo_share.arrays import Index, Mask
from pyomo_share.decompose.terms import LOCAL, Terms
from pyomo_share.decompose.ties import name_ties
from pyomo_share.errors import ShareError, listing
from pyomo_share.modeling.subsystem import Declaration, declaration_of, lineage


class Partition(NamedTuple):
    """The sub-system of each variable; the name and the declaration of each sub-system."""

    part_of: Index
    names: list[str]
    declarations: list[Declaration | None]


def partition(terms: Terms, allow_ties: bool = False) -> Partition:
    """Group the variables. Sub-systems are numbered by their first variable.

    Declared sub-systems that a term ties together are an error, or with `allow_ties` become one.
    """
    lineages, home = _homes(terms.variables)
    declared = [next(filter(None, map(_active_declaration, blocks)), None) for blocks in lineages]
    numbers: dict[int, int] = {}
    owner = np.array([numbers.setdefault(id(d), len(numbers)) if d else -1 for d in declared], np.intp)[home]
    owners = list({id(d): d for d in declared if d}.values())
    part_of = _adopt_bystanders(terms, components(terms, owner), owner >= 0, lineages, home)
    count = int(part_of.max()) + 1

    members: list[list[int]] = [[] for _ in range(count)]
    for part, number in _pairs(part_of[owner >= 0], owner[owner >= 0]):
        members[part].append(number)
    for tied in members:
        if len(tied) > 1 and (not allow_ties or any(owners[k].until for k in tied)):
            ties = name_ties(terms, [np.flatnonzero(owner == k) for k in tied])
            raise ShareError(
                f"The sub-systems {listing(owners[k].block for k in tied)} are tied together by {ties}. "
                "Mark such rows with ps.share(), and write such costs as a sum over the sub-systems."
            )
    found = [owners[tied[0]] if len(tied) == 1 else None for tied in members]

    holders: list[list[list[Any]]] = [[] for _ in range(count)]
    for part, block in _pairs(part_of, home):
        holders[part].append(lineages[block])
    tenants = Counter(key for blocks in holders for key in {id(b) for line in blocks for b in line})
    first = np.unique(part_of, return_index=True)[1]
    names = [
        (declaration.block if declaration else _sole_holder(blocks, tenants, terms.variables[variable])).name
        for declaration, blocks, variable in zip(found, holders, first, strict=True)
    ]
    return Partition(part_of, names, found)


def _active_declaration(block: Any) -> Declaration | None:
    return declaration_of(block) if block.active else None


def _homes(variables: list[Any]) -> tuple[list[list[Any]], Index]:
    """The lineages of the blocks that hold variables, and which of them each variable is in."""
    lineages: list[list[Any]] = []
    numbers: dict[int, int] = {}
    home, container, number = [], None, 0
    for variable in variables:
        if variable.parent_component() is not container:
            container = variable.parent_component()
            block = container.parent_block()
            number = numbers.setdefault(id(block), len(numbers))
            if number == len(lineages):
                lineages.append(list(lineage(block)))
        home.append(number)
    return lineages, np.array(home, np.intp)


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
    nodes = size + int(owner.max()) + 1
    graph = coo_array((np.ones(len(heads)), (heads, tails)), shape=(nodes, nodes))
    return _by_first_variable(connected_components(graph, directed=False)[1][:size])


def _adopt_bystanders(
    terms: Terms, piece: Index, is_declared: Mask, lineages: list[list[Any]], home: Index
) -> Index:
    """Pieces with no cost and no shared row join the one sub-system that their Block holds, if there is one.

    The pressures of a flowsheet often form such a piece, since no other row depends on them.
    """
    matters = np.zeros(int(piece.max()) + 1, bool)
    matters[piece[terms.slots[terms.slot_start[(terms.kind != LOCAL) & (terms.slot_count > 0)]]]] = True
    matters[declared := piece[is_declared]] = True
    if matters.all():
        return piece
    places, tenants, host = _pairs(piece, home), defaultdict(set), np.arange(len(matters))
    for own, block in places:
        for holder in lineages[block][:-1] if matters[own] else ():
            tenants[id(holder)].add(own)
    closed = set(declared.tolist())
    for own, block in reversed(places):
        nearest: set[int] = next((tenants[id(b)] for b in lineages[block] if id(b) in tenants), set())
        if not matters[own] and len(nearest) == 1 and not nearest & closed:
            (host[own],) = nearest
    return _by_first_variable(host[piece])


def _by_first_variable(labels: Index) -> Index:
    _, first, label = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]


def _pairs(left: Index, right: Index) -> list[tuple[int, int]]:
    """The distinct pairs, in order."""
    width = int(right.max(initial=0)) + 1
    return [divmod(int(code), width) for code in sorted(set((left * width + right).tolist()))]


def _sole_holder(lineages: list[list[Any]], tenants: Counter[int], fallback: Any) -> Any:
    """The innermost block that holds all of a sub-system and nothing of another."""
    common = set.intersection(*({id(block) for block in line} for line in lineages))
    innermost = next(block for block in lineages[0] if id(block) in common)
    return innermost if tenants[id(innermost)] == 1 else fallback
