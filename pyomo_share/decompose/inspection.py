"""Shows how a model splits, and where it could."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.expr import identify_variables, is_fixed

from pyomo_share.arrays import Index
from pyomo_share.decompose.decomposition import decompose
from pyomo_share.decompose.partition import components
from pyomo_share.decompose.pitfalls import warn_of_pitfalls
from pyomo_share.decompose.screen import screen
from pyomo_share.decompose.split import split
from pyomo_share.decompose.terms import LOCAL, Terms, read_terms
from pyomo_share.decompose.timeline import symbolic_variables
from pyomo_share.errors import listing
from pyomo_share.modeling.subsystem import lineage

if TYPE_CHECKING:
    from pandas import DataFrame

_LINES_SHOWN = 20
_MOST_WIDTHS, _MOST_CONSTRAINTS = 20, 100  # that suggest tries
_TRUST_IN_BLOCKS = 2.0  # the modeller's own structure wins unless the graph offers a much better cut


@dataclass(frozen=True)
class Description:
    """The decomposition of a model. Print it, or read its tables."""

    subsystems: "DataFrame"
    """A line for each: variables, equalities, inequalities, degrees_of_freedom, shared_rows."""
    users: dict[str, list[str]]
    """For each shared row, the sub-systems that take part in it."""

    def __repr__(self) -> str:
        rows = [f"  {row}: {listing(users)}" for row, users in list(self.users.items())[:_LINES_SHOWN]]
        if len(self.users) > _LINES_SHOWN:
            rows.append(f"  and {len(self.users) - _LINES_SHOWN} more")
        table = self.subsystems.to_string(max_rows=_LINES_SHOWN)
        return "\n".join(
            [f"{len(self.subsystems)} sub-systems", table, f"{len(self.users)} shared rows", *rows]
        )


def describe(model: Any) -> Description:
    """The sub-systems, their sizes, and who uses which shared row. It solves and changes nothing."""
    import pandas

    decomposition = decompose(model, must_split=False)
    warn_of_pitfalls(model)
    names = [row.name for row in decomposition.shared_rows]
    users: dict[str, list[str]] = {name: [] for name in names}
    sizes = {}
    for part in decomposition.parts:
        variables, equalities = int((part.lower < part.upper).sum()), int(part.structure.is_equality.sum())
        inequalities = part.structure.row_count - equalities
        sizes[part.name] = variables, equalities, inequalities, variables - equalities, len(part.shared_rows)
        for row in part.shared_rows:
            users[names[row]].append(part.name)
    columns = ["variables", "equalities", "inequalities", "degrees_of_freedom", "shared_rows"]
    return Description(pandas.DataFrame.from_dict(sizes, orient="index", columns=columns), users)


def suggest(model: Any) -> list[Any]:
    """Constraints to share so that the model splits, ready for `ps.share(*ps.suggest(model))`.

    It proposes the rows between Blocks, or the rows with the most variables, whichever cut the model into
    even pieces at the least cost in shared rows. The list is empty if no such rows are found.
    """
    screen(model)
    terms = read_terms(model, symbolic_variables(model, False))
    rows = np.flatnonzero((terms.kind == LOCAL) & (terms.slot_count > 1))
    best, best_score = rows[:0], _score(terms, rows[:0]) if len(rows) else 0.0
    for candidates, trust in (_between_blocks, _TRUST_IN_BLOCKS), (_widest, 1.0):
        for candidate in candidates(terms, rows):
            needed = _between_pieces(terms, candidate)
            if (
                len(needed)
                and (score := trust * _score(terms, needed)) > best_score
                and _are_sums(terms, needed)
            ):
                best, best_score = needed, score
    left = {id(terms.component(term).parent_component()) for term in np.setdiff1d(rows, best)}
    members = [terms.component(term) for term in best]
    chosen = [m if id(m.parent_component()) in left else m.parent_component() for m in members]
    return list({id(component): component for component in chosen}.values())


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
