"""Finds the sub-systems: what stays connected without the shared rows."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.arrays import Index, Mask
from pyomo_share.decompose.arcs import arc_of, port_variables
from pyomo_share.decompose.pieces import by_first_variable, components, joined
from pyomo_share.decompose.terms import COST, SHARED, Terms
from pyomo_share.decompose.ties import name_ties
from pyomo_share.errors import ShareError, listing
from pyomo_share.modeling.subsystem import Declaration, declaration_of, lineage

_BLOCKS_NAMED = 3


class Partition(NamedTuple):
    """The sub-system of each variable; the name and the declaration of each sub-system."""

    part_of: Index
    names: list[str]
    declarations: list[Declaration | None]


def partition(terms: Terms, allow_ties: bool = False, fine: bool = False) -> Partition:
    """Group the variables. Sub-systems are numbered by their first variable.

    Declared sub-systems that a term ties together are an error, or with `allow_ties` become one.
    The `fine` grouping is the one that early checkpoints hold, so it must not change: every piece with a cost
    or a row of a shared Arc stays apart, and one with no Block to itself is named after a variable.
    """
    lineages, home = homes(terms.variables)
    declared = [next(filter(None, map(_active_declaration, blocks)), None) for blocks in lineages]
    numbers: dict[int, int] = {}
    owner = np.array([numbers.setdefault(id(d), len(numbers)) if d else -1 for d in declared], np.intp)[home]
    owners = list({id(d): d for d in declared if d}.values())
    arcs = [] if fine else [arc for arc in arc_of(terms.sources[SHARED].components) if arc is not None]
    stands_alone = np.isin(terms.kind, [SHARED, COST] if fine else [SHARED]) & (terms.slot_count > 0)
    users = terms.slots[terms.slot_start[stands_alone]]
    piece = _join_at_ports(components(terms, owner), users, owner >= 0, port_variables(arcs, terms.variables))
    flowsheets = {id(arc.parent_block()) for arc in arcs}
    part_of = _adopt_bystanders(piece, users, owner >= 0, lineages, home, flowsheets)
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
        declaration.block.name
        if declaration
        else _sole_holder(blocks, tenants)
        or (not fine and _own_blocks(blocks, tenants))
        or terms.variables[variable].name
        for declaration, blocks, variable in zip(found, holders, first, strict=True)
    ]
    return Partition(part_of, names, found)


def homes(variables: list[Any]) -> tuple[list[list[Any]], Index]:
    """The lineages of the blocks that hold variables, and which of them each variable is in."""
    lineages: list[list[Any]] = []
    numbers: dict[int, int] = {}
    home, container, number = [], None, 0
    for variable in variables:
        if variable._component is not container:  # a weak reference, which the members share
            container, block = variable._component, variable.parent_block()
            number = numbers.setdefault(id(block), len(numbers))
            if number == len(lineages):
                lineages.append(list(lineage(block)))
        home.append(number)
    return lineages, np.array(home, np.intp)


def _active_declaration(block: Any) -> Declaration | None:
    return declaration_of(block) if block.active else None


def _join_at_ports(piece: Index, users: Index, is_declared: Mask, ports: list[Index]) -> Index:
    """One end of a shared Arc is one sub-system, even if no row links its pressure with its flow.

    Unless that would leave the variables `users` all in one, and nothing to coordinate.
    """
    if not ports:
        return piece
    closed = np.isin(piece, piece[is_declared])
    merged = joined(piece, [port[~closed[port]] for port in ports])
    return merged if len(set(merged[users].tolist())) > 1 else piece


def _adopt_bystanders(
    piece: Index,
    users: Index,
    is_declared: Mask,
    lineages: list[list[Any]],
    home: Index,
    flowsheets: set[int],
) -> Index:
    """Pieces without any of the variables `users` join the one sub-system that their Block holds, if any.

    A plant has many, such as its pressures or the cost of a vessel of fixed size. In the `flowsheets` that
    are cut into several sub-systems, they join the first.
    """
    matters = np.zeros(int(piece.max()) + 1, bool)
    matters[piece[users]] = True
    matters[declared := piece[is_declared]] = True
    if matters.all():
        return piece
    places, tenants, host = _pairs(piece, home), defaultdict(set), np.arange(len(matters))
    for own, block in places:
        for holder in lineages[block] if matters[own] else ():
            if holder is not lineages[block][-1] or id(holder) in flowsheets:
                tenants[id(holder)].add(own)
    closed = set(declared.tolist())
    for own, block in reversed(places):
        nearest = next((id(b) for b in lineages[block] if id(b) in tenants), 0)
        if not matters[own] and (len(tenants.get(nearest, ())) == 1 or nearest in flowsheets):
            host[own] = min(tenants[nearest] - closed, default=host[own])
    return by_first_variable(host[piece])


def _pairs(left: Index, right: Index) -> list[tuple[int, int]]:
    """The distinct pairs, in order."""
    width = int(right.max(initial=0)) + 1
    return [divmod(int(code), width) for code in sorted(set((left * width + right).tolist()))]


def _sole_holder(lineages: list[list[Any]], tenants: Counter[int]) -> str:
    """The name of the innermost block that holds all of a sub-system, if it holds nothing of another."""
    common = set.intersection(*({id(block) for block in line} for line in lineages))
    innermost = next(block for block in lineages[0] if id(block) in common)
    return innermost.name if tenants[id(innermost)] == 1 else ""


def _own_blocks(lineages: list[list[Any]], tenants: Counter[int]) -> str:
    """A name such as "fs.mixer+heater", from the outermost blocks that a sub-system has to itself."""
    outermost = (next((b for b in reversed(line) if tenants[id(b)] == 1), None) for line in lineages)
    blocks = list({id(block): block for block in outermost if block is not None}.values())
    if not blocks:
        return ""
    first, *others = blocks
    names = [b.local_name if b.parent_block() is first.parent_block() else b.name for b in others]
    if len(blocks) > _BLOCKS_NAMED:
        names = [names[0], f"{len(others) - 1} more"]
    return "+".join([first.name, *names])
