"""Chooses the Arcs at which to cut a flowsheet."""

from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.decompose.arcs import arc_of, port_variables
from pyomo_share.decompose.partition import homes
from pyomo_share.decompose.pieces import components, joined
from pyomo_share.decompose.terms import LOCAL, Terms
from pyomo_share.modeling.subsystem import declaration_of


class Flowsheets:
    """The units of a model, which are the Blocks with Ports, and the unshared Arcs between them."""

    def __init__(self, terms: Terms) -> None:
        rows = np.flatnonzero((terms.kind == LOCAL) & (terms.slot_count > 0)).tolist()
        arcs = arc_of([terms.component(term) for term in rows])
        self.streams = {term: arc for term, arc in zip(rows, arcs, strict=True) if arc is not None}
        self._terms, self._ports = terms, port_variables(self.streams.values(), terms.variables)
        units = {id(port.parent_block()) for arc in self.streams.values() for port in arc.ports}
        numbers: dict[int, int] = {}

        def number(blocks: list[Any]) -> int:
            holders = [b for b in blocks if declaration_of(b)] or [b for b in blocks[:-1] if id(b) in units]
            return numbers.setdefault(id(holders[0]), len(numbers)) if holders else -1

        lineages, home = homes(terms.variables)
        self._unit = np.array(list(map(number, lineages)), np.intp)[home]

    def links(self, rows: Index) -> Index:
        """Those of the rows that may stand for a resource, as they reach beyond one flowsheet.

        With a single flowsheet an equality does not count: that is how its costs are defined.
        """
        terms, streams = self._terms, list(self.streams)
        others = np.setdiff1d(np.arange(len(terms.kind)), streams)
        flowsheet = joined(components(terms, self._unit, without=others), self._ports)
        if len({flowsheet[terms.variables_of(term)[0]] for term in streams}) == 1:
            rows = rows[[not terms.component(term).equality for term in rows]]
        return rows[[len(set(flowsheet[terms.variables_of(term)])) > 1 for term in rows]]

    def cut(self, cuts: int, shared: Index) -> tuple[list[Any], int]:
        """The Arcs that give up to `cuts` more parts by recursive bisection, and how many they do give."""
        graph, made = self._graph(shared), 0
        chosen: dict[int, Any] = {}
        while made < cuts and graph.number_of_edges():
            parts = [
                graph.subgraph(nodes).copy() for nodes in nx.connected_components(graph) if len(nodes) > 1
            ]
            part, side = max(((p, side) for p in parts for side in _sides(p)), key=lambda cut: _score(*cut))
            for edge in nx.edge_boundary(part, side):
                chosen |= graph.edges[edge]["arcs"]
                graph.remove_edge(*edge)
            made += 1
        return sorted(chosen.values(), key=lambda arc: arc.name), made

    def _graph(self, shared: Index) -> nx.Graph:
        """Units that another row or a cost ties together are one node. An edge weighs as much as its rows."""
        terms, graph = self._terms, nx.Graph()
        node = joined(components(terms, self._unit, np.array([*self.streams, *shared], np.intp)), self._ports)
        sizes = np.bincount(node)
        for term, arc in self.streams.items():
            first, *others = ends = sorted(set(node[terms.variables_of(term)].tolist()))
            graph.add_nodes_from((end, {"size": sizes[end]}) for end in ends)
            for other in others:
                known = graph.get_edge_data(first, other, {"weight": 0, "arcs": {}})
                graph.add_edge(first, other, weight=known["weight"] + 1, arcs=known["arcs"] | {id(arc): arc})
        return graph


def _sides(part: nx.Graph) -> Iterator[set[int]]:
    """Ways to halve a part so that each half is connected: at one stream, or along the Fiedler vector.

    The latter is spectral bisection (Fiedler 1973), and finds the cuts through a recycle.
    """
    for edge in nx.bridges(part):
        yield nx.node_connected_component(nx.restricted_view(part, [], [edge]), edge[0])
    nodes = sorted(part)
    fiedler = np.linalg.eigh(nx.laplacian_matrix(part, nodes).toarray())[1][:, 1]
    order = [nodes[k] for k in np.argsort(fiedler, kind="stable")]
    for count in range(1, len(order)):
        # Stray pieces of either half go over to the other.
        rest = max(nx.connected_components(part.subgraph(order[count:])), key=len)
        yield max(nx.connected_components(part.subgraph(set(nodes) - rest)), key=len)


def _score(part: nx.Graph, side: set[int]) -> float:
    """The variables of the smaller half, against the rows that are cut."""
    halves = [sum(part.nodes[node]["size"] for node in half) for half in (side, set(part) - side)]
    return min(halves) / nx.cut_size(part, side, weight="weight") ** 0.5
