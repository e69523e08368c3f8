"""Chooses the integrator and its steps by an error check."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.arrays import Index, Vector, largest, largest_by
from pyomo_share.backends.nlp import Nlp
from pyomo_share.backends.problem import Problem, pose
from pyomo_share.backends.shooting.consistent import Equalities
from pyomo_share.backends.shooting.dynamics import Dynamics
from pyomo_share.backends.shooting.integrate import Scheme, compile_shooting
from pyomo_share.backends.simultaneous import Simultaneous
from pyomo_share.decompose.parts import STATIC, Part, Unsuitable

_MOST_RK4_STEPS = 16  # a model that needs more is stiff
_MOST_STEPS = 128
_MOST_SETBACKS = 3
_ROUGH = 1e-2  # the error allowed with all controls on a bound, which need only show that RK4 is stable
_DISTURBANCE, _FOLLOWED = 1e-2, 1e-3  # of the states, and the error allowed as a share of that


class Shooting(NamedTuple):
    """A Backend. Sub-systems without time are compiled as they stand."""

    store: dict[Any, Any]
    tol: float
    integrator: str
    steps: int | None
    multiple: bool

    def compile(self, part: Part) -> Nlp:
        if part.structure.timeline is None:
            return Simultaneous(self.store).compile(part)
        try:
            schemes = self._schemes(part)
        except Unsuitable as refusal:
            refusal.name, refusal.variables = part.name, _where_free(part, refusal.variables)
            raise
        self._make_consistent(part)
        if self.steps:
            return self._nlp(part, schemes[0])
        start = pose(part, self._nlp(part, schemes[0]))
        probes = self._probes(start, schemes)
        for scheme in self._accurate(start, start.start, schemes, self.tol):
            if scheme.implicit or all(self._error(start, scheme, x) <= error for x, error in probes):
                return self._nlp(part, scheme)
        return start.nlp  # the model breaks down at its start, so only the answer can tell

    def verify(self, problem: Problem, x: Vector) -> tuple[float, Nlp]:
        part = problem.part
        if part.structure.timeline is None:
            return 0.0, problem.nlp
        if self.steps:
            return self._unsolved(problem, problem.nlp.values(x, problem.parameters)[0]), problem.nlp
        schemes = self._schemes(part)
        current = schemes.index(problem.nlp.workspaces["scheme"])
        if (error := self._error(problem, schemes[current], x)) > self.tol:
            for scheme in self._accurate(problem, x, schemes[current + 1 :], self.tol / 4):
                return error, self._nlp(part, scheme)
        return error, problem.nlp

    def _probes(self, start: Problem, schemes: list[Scheme]) -> list[tuple[Vector, float]]:
        """Other points at which RK4 must work if the model does, with the error allowed there.

        They have all controls on a bound, or disturbed states: from a steady state, any step seems exact.
        """
        if schemes[0].implicit:  # stable at any step
            return []
        dynamics, x, unknowns = self._dynamics(start.part), start.start, start.nlp.variables
        is_control = dynamics.timeline.is_control[unknowns]
        is_state = np.isin(unknowns, dynamics.members(dynamics.state_families, 0))
        trials = [(np.where(is_control & np.isfinite(b), b, x), _ROUGH) for b in (start.lower, start.upper)]
        unevenly = np.cos(np.cumsum(is_state))  # in proportion, holdups would keep their concentrations
        trials.append((x * (1 + _DISTURBANCE * is_state * unevenly), _DISTURBANCE * _FOLLOWED))
        return [(x, error) for x, error in trials if any(self._accurate(start, x, schemes, error))]

    def _accurate(self, problem: Problem, x: Vector, schemes: list[Scheme], tol: float) -> Iterator[Scheme]:
        """The schemes that meet a tolerance at x. Implicit ones are slow, and tried only while steps help."""
        least, setbacks = np.inf, 0
        for scheme in schemes:
            if (error := self._error(problem, scheme, x)) <= tol:
                yield scheme
            elif scheme.implicit:
                least, setbacks = min(least, error), setbacks + (not error < min(least, 1.0) / 2)
                if setbacks == _MOST_SETBACKS:
                    return

    def _schemes(self, part: Part) -> list[Scheme]:
        """The schemes that the settings allow, cheapest first."""
        dynamics = self._dynamics(part)
        if dynamics.implicit and self.integrator == "rk4":
            raise Unsuitable(
                "RK4 cannot integrate {name}, whose rows give {variables} only implicitly. "
                "Use integrator='auto'.",
                dynamics.members(dynamics.implicit, 1).tolist(),
            )
        size = len(dynamics.timeline.nodes)
        steady = (size == 1 or dynamics.timeline.holds_controls) and all(
            dynamics.is_steady(part, range(k, k + size)) for k in range(1, len(part.times), size)
        )
        counts = [self.steps] if self.steps else [2**k for k in range(_MOST_STEPS.bit_length())]
        explicit = [] if dynamics.implicit or self.integrator == "implicit" else counts
        if self.integrator == "auto" and not self.steps:
            explicit = [steps for steps in explicit if steps <= _MOST_RK4_STEPS]
        implicit = [] if self.integrator == "rk4" or (self.steps and explicit) else counts
        return [
            Scheme(bool(kind), n, steady, self.multiple)
            for kind, ns in enumerate([explicit, implicit])
            for n in ns
        ]

    def _error(self, problem: Problem, scheme: Scheme, x: Vector) -> float:
        """The change from halving the step, relative to the size of each trajectory."""
        part = problem.part
        timeline = self._dynamics(part).timeline
        finer = scheme._replace(steps=2 * scheme.steps)
        coarse, fine = (self._nlp(part, s).values(x, problem.parameters)[0] for s in (scheme, finer))
        if not (np.isfinite(coarse).all() and np.isfinite(fine).all()):
            return np.inf
        # Derivatives follow from the rest, and near a steady state are too small to judge.
        judged = (timeline.state_of < 0) & (timeline.variable_point != STATIC)
        size = largest_by(timeline.variable_family, fine, len(fine))[timeline.variable_family]
        size = np.maximum(size, np.finfo(float).eps ** 0.5 * largest(fine[judged]))
        change = largest(((coarse - fine) / np.where(size > 0, size, 1.0))[judged])
        return max(change, self._unsolved(problem, coarse))

    def _unsolved(self, problem: Problem, values: Vector) -> float:
        """The relative error of the implicit rows, as the integrator does not say if it failed on them."""
        part, dynamics = problem.part, self._dynamics(problem.part)
        if not dynamics.implicit:
            return 0.0
        timeline, rows = dynamics.timeline, self._equalities(part, np.concatenate(dynamics.rows))
        runs = values[timeline.switches] > 0 if len(timeline.switches) else np.ones(timeline.intervals, bool)
        return rows.error(part, values, runs[timeline.interval[timeline.row_point[rows.rows]]])

    def _make_consistent(self, part: Part) -> None:
        """Integration starts from the first point, so its values must fit its rows; holdups often do not."""
        timeline = self._dynamics(part).timeline
        rows = np.flatnonzero((timeline.row_point == 0) & part.structure.is_equality & ~timeline.is_scheme)
        free = np.flatnonzero(
            (timeline.variable_point == 0) & ~timeline.is_control & (part.lower < part.upper)
        )
        if len(rows) and len(free):
            part.start[free] = self._equalities(part, rows).solved(part, free)

    def _equalities(self, part: Part, rows: Index) -> Equalities:
        if (key := (part.structure.key, rows.tobytes())) not in self.store:
            self.store[key] = Equalities(part.structure, rows)
        return self.store[key]

    def _dynamics(self, part: Part) -> Dynamics:
        assert part.structure.timeline is not None
        if (key := (part.structure.key, "dynamics")) not in self.store:
            self.store[key] = Dynamics(part.structure, part.structure.timeline)
        return self.store[key]

    def _nlp(self, part: Part, scheme: Scheme) -> Nlp:
        if (key := (part.structure.key, scheme)) not in self.store:
            self.store[key] = compile_shooting(self._dynamics(part), scheme)
            self.store[key].workspaces["scheme"] = scheme
        return self.store[key]


def _where_free(part: Part, variables: Sequence[int]) -> list[int]:
    """In place of a member that is fixed, the first later one of its trajectory that is not."""
    timeline = part.structure.timeline
    assert timeline is not None
    is_open = ~part.is_fixed & (timeline.variable_point > 0)
    found = []
    for k in variables:
        free = np.flatnonzero(is_open & (timeline.variable_family == timeline.variable_family[k]))
        found.append(
            int(free[timeline.variable_point[free].argmin()]) if part.is_fixed[k] and len(free) else k
        )
    return found
