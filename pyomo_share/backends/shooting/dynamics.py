"""The DAE of a sub-system, read from its concrete rows at each time point."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import casadi
import networkx as nx
import numpy as np

from pyomo_share.arrays import Index
from pyomo_share.backends.shooting.equations import Equations, sort_rows
from pyomo_share.decompose.parts import STATIC, Part, Structure, Timeline, Unsuitable
from pyomo_share.decompose.tape import replay


class Law(NamedTuple):
    """The equations of a time point, solved as far as they can be.

    `function` maps (states, implicit unknowns, inputs, numbers) to the rates of the states, the residuals
    that fix the implicit unknowns, and the values of all unknowns.
    """

    function: casadi.Function
    implicit: tuple[int, ...]  # the families of the implicit unknowns


class Dynamics:
    """A structure as a semi-explicit DAE. Its inputs are the controls, then the static variables."""

    def __init__(self, structure: Structure, timeline: Timeline) -> None:
        self.structure, self.timeline = structure, timeline
        family, point = timeline.variable_family, timeline.variable_point
        self.equations, self.constraints = sort_rows(structure, timeline)
        self._member = {place: k for k, place in enumerate(zip(family.tolist(), point.tolist(), strict=True))}
        derivatives = np.flatnonzero(timeline.state_of >= 0)
        self._rate_of = dict(
            sorted(zip(family[timeline.state_of[derivatives]], family[derivatives], strict=True))
        )
        self.state_families = list(self._rate_of)
        self.control_families = np.unique(family[timeline.is_control]).tolist()
        self.static = np.setdiff1d(np.flatnonzero(point == STATIC), timeline.switches)
        self._input_families = [*self.control_families, *family[self.static].tolist()]
        self._require_complete()

        laws: dict[Hashable, Law] = {}
        self.laws = []
        for equations in self.equations:
            key = tuple(family[equations.unknowns]), *((r.tape, *family[r.variables]) for r in equations.rows)
            self.laws.append(laws.get(key) or laws.setdefault(key, self._solve(equations)))
        if len({law.implicit for law in self.laws}) > 1:
            raise Unsuitable(
                "Shooting cannot integrate {name}: its implicit equations change their form over time. "
                "Use backend='simultaneous'."
            )
        self.implicit = self.laws[0].implicit
        # For each point, where the law's numbers and right-hand sides stand among the part's.
        self.numbers = [
            np.concatenate([np.empty(0, np.intp), *(r.numbers for r in rows)]) for _, rows in self.equations
        ]
        self.rows = [np.array([row.number for row in rows], np.intp) for _, rows in self.equations]

    def members(self, families: list[int] | tuple[int, ...], point: int) -> Index:
        """The variables of some families at a time point; -1 where there is none."""
        return np.array([self._member.get((family, point), -1) for family in families], np.intp)

    def is_steady(self, part: Part, points: range) -> bool:
        """Whether the law and its data are the same at these time points."""
        data = [
            np.append(part.numbers[self.numbers[p - 1]], part.row_lower[self.rows[p - 1]]) for p in points
        ]
        same_law = all(self.laws[p - 1] is self.laws[points[0] - 1] for p in points)
        return same_law and all(np.array_equal(numbers, data[0]) for numbers in data)

    def _require_complete(self) -> None:
        timeline, points = self.timeline, len(self.timeline.interval)
        counts = np.bincount(
            timeline.variable_family[timeline.variable_point > 0], minlength=len(self._member)
        )
        families = [*self.state_families, *self._rate_of.values(), *self.control_families]
        gaps = [family for family in families if counts[family] < points - 1]
        gaps += [family for family in self.state_families if (family, 0) not in self._member]
        if gaps:
            raise Unsuitable(
                "Shooting cannot integrate {name}: the trajectories of {variables} are missing from the rows "
                "at some time points. Activate those rows, or use backend='simultaneous'.",
                [int(np.argmax(timeline.variable_family == family)) for family in gaps],
            )

    def _solve(self, equations: Equations) -> Law:
        family = self.timeline.variable_family
        own = family[equations.unknowns].tolist()
        symbols = {f: casadi.SX.sym("v") for f in (*self.state_families, *self._input_families, *own)}
        values = dict(symbols)
        numbers = [[casadi.SX.sym("p") for _ in row.numbers] for row in equations.rows]
        sides = [casadi.SX.sym("side") for _ in own]

        implicit: dict[int, Any] = {}
        for block in _in_solving_order([set(family[row.variables].tolist()) for row in equations.rows], own):
            unknowns = column([symbols[own[k]] for k in block])
            residuals = column(
                [
                    replay(
                        equations.rows[k].tape,
                        map(values.get, family[equations.rows[k].variables]),
                        numbers[k],
                    )
                    - sides[k]
                    for k in block
                ]
            )
            matrix = casadi.jacobian(residuals, unknowns)
            if casadi.depends_on(matrix, unknowns):
                implicit.update((own[k], residuals[j]) for j, k in enumerate(block))
            else:
                solved = casadi.solve(
                    matrix, -casadi.substitute(residuals, unknowns, casadi.SX.zeros(len(block)))
                )
                values.update((own[k], solved[j]) for j, k in enumerate(block))

        kept = tuple(sorted(implicit))
        arguments = [
            column([symbols[f] for f in fs]) for fs in (self.state_families, kept, self._input_families)
        ]
        data = column([*(number for row in numbers for number in row), *sides])
        results = (
            [values[f] for f in self._rate_of.values()],
            [implicit[f] for f in kept],
            [values[f] for f in own],
        )
        return Law(casadi.Function("law", [*arguments, data], [column(r) for r in results]), kept)


def column(entries: list[Any]) -> Any:
    """A dense SX column, also when there are no entries."""
    return casadi.densify(casadi.vertcat(casadi.SX(0, 1), *entries))


def _in_solving_order(needs: list[set[int]], own: list[int]) -> list[list[int]]:
    """The smallest groups of equations that must be solved together, each after those that it needs."""
    position = {family: k for k, family in enumerate(own)}
    graph = nx.DiGraph(
        (position[f], k) for k, families in enumerate(needs) for f in families if f in position
    )
    blocks = nx.condensation(graph)
    return [sorted(blocks.nodes[block]["members"]) for block in nx.topological_sort(blocks)]
