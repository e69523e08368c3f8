"""Names the rows and cost terms that hold together what should be apart."""

import math
from itertools import pairwise

import networkx as nx
import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.decompose.terms import COST, LOCAL, Terms
from pyomo_share.errors import listing

_MOST_CUTS = 10  # an error names no more than that anyway
_PREFER_CROSSING = 1000


def name_ties(terms: Terms, groups: list[Index]) -> str:
    """The fewest terms without which the groups of variables fall apart, as text."""
    graph = nx.Graph()
    graph.add_nodes_from(range(len(terms.variables)))
    for term in np.flatnonzero(terms.slot_count > 1).tolist():
        graph.add_edges_from((("term", term), variable) for variable in terms.variables_of(term).tolist())
    ties: list[int] = []
    for one, other in list(pairwise(groups))[:_MOST_CUTS]:
        cut = _cut(terms, graph, set(one.tolist()), set(other.tolist()))
        graph.remove_nodes_from(("term", term) for term in cut)
        ties += cut
    return listing(dict.fromkeys(_describe(terms, term) for term in sorted(ties)))


def _cut(terms: Terms, graph: nx.Graph, one: set[int], other: set[int]) -> list[int]:
    one, other = one - other, other - one
    if not one or not other:
        return []
    near, far = (nx.multi_source_dijkstra_path_length(graph, side) for side in (one, other))
    network = nx.DiGraph()
    network.add_edges_from([("source", variable) for variable in one])
    network.add_edges_from([(variable, "sink") for variable in other])
    candidates = [node for node in near.keys() & far.keys() if isinstance(node, tuple)]
    for node in candidates:
        term = node[1]
        # Many cuts are equally small. The likely culprit spans blocks, stands alone and lies midway.
        blocks = {id(terms.variables[variable].parent_block()) for variable in graph[node]}
        capacity = (
            (1 if len(blocks) > 1 else _PREFER_CROSSING)
            * (1 + math.log(len(terms.component(term).parent_component())))
            * (1 + abs(near[node] - far[node]) / (near[node] + far[node]))
        )
        network.add_edge(("in", term), ("out", term), capacity=round(100 * capacity))
        network.add_edges_from([(variable, ("in", term)) for variable in graph[node]])
        network.add_edges_from([(("out", term), variable) for variable in graph[node]])
    reached = nx.minimum_cut(network, "source", "sink")[1][0]
    return [term for _, term in candidates if ("in", term) in reached and ("out", term) not in reached]


def _describe(terms: Terms, term: int) -> str:
    name = terms.component(term).name
    if terms.kind[term] == LOCAL:
        return f"the row {name}"
    joined = listing(terms.variables[k] for k in np.unique(terms.variables_of(term)))
    return (
        f"a term of {'the objective' if terms.kind[term] == COST else 'the shared row'} {name} in ({joined})"
    )
