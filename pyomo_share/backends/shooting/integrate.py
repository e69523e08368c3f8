"""Builds the Nlp in which an integrator stands for the collocation rows."""

import math
from functools import cache
from itertools import cycle
from typing import Any, NamedTuple

import casadi
import numpy as np

from pyomo_share.arrays import Index, Vector
from pyomo_share.backends.nlp import Nlp
from pyomo_share.backends.shooting.dynamics import Dynamics, Law
from pyomo_share.backends.shooting.radau import radau
from pyomo_share.decompose.symbolic import model_function, pick

_MOST_EXPANDED = 2e6  # operations times unknowns: beyond it, scalar graphs take too long to differentiate


class Scheme(NamedTuple):
    """How to integrate from each time point to the next."""

    implicit: bool
    steps: int
    steady: bool  # the data do not change within an element, so they need no interpolation
    multiple: bool


def compile_shooting(dynamics: Dynamics, scheme: Scheme) -> Nlp:
    """The unknowns are the static variables, the controls and everything at the first time point.

    Multiple shooting adds the states at the end of each interval.
    """
    structure, timeline = dynamics.structure, dynamics.timeline
    points = len(timeline.interval)
    ends = np.searchsorted(timeline.interval, np.arange(timeline.intervals), "right") - 1
    nodes = ends[:-1].tolist() if scheme.multiple else []
    unknowns, alias = _unknowns(dynamics, ends, nodes)

    work = 4 * scheme.steps * points * dynamics.laws[0].function.n_instructions()
    directions = 1 if scheme.multiple else len(unknowns)
    kind = casadi.MX if scheme.implicit or work * directions > _MOST_EXPANDED else casadi.SX
    sizes = [structure.number_count, structure.horizons, structure.row_count, points - 1]
    x, p = kind.sym("x", len(unknowns)), kind.sym("p", sum(sizes))
    numbers, running, sides, durations = casadi.vertsplit(p, np.cumsum([0, *sizes]).tolist())
    data = [
        casadi.vertcat(pick(numbers, n), pick(sides, r))
        for n, r in zip(dynamics.numbers, dynamics.rows, strict=True)
    ]

    @cache
    def inputs_at(point: int) -> Any:
        return pick(x, alias[np.append(dynamics.members(dynamics.control_families, point), dynamics.static)])

    aliased = np.flatnonzero(alias >= 0)
    placed: list[tuple[Index, Any]] = [(aliased, pick(x, alias[aliased])), (timeline.switches, running)]
    state = pick(x, alias[dynamics.members(dynamics.state_families, 0)])
    guesses = dynamics.members(dynamics.implicit, 0)
    hidden = pick(casadi.vertcat(x, 1.0), np.where(guesses >= 0, alias[guesses], len(unknowns)))
    steppers: dict[Any, casadi.Function] = {}
    gaps, gap_rows = [], []
    for point in range(1, points):
        interval, (element, node) = timeline.interval[point], divmod(point - 1, len(timeline.nodes))
        first = element * len(timeline.nodes)
        sources = [point - 1] if scheme.steady else list(range(first, first + len(timeline.nodes)))
        laws = [dynamics.laws[k] for k in sources]
        inputs = [inputs_at(k + 1) for k in ([point - 1] if timeline.holds_controls else sources)]
        if (key := (0 if scheme.steady else node, *map(id, laws))) not in steppers:
            steppers[key] = _stepper(laws, len(inputs), timeline.nodes, node, scheme)
        duration = durations[point - 1] * (running[int(interval)] if structure.horizons else 1)
        state, hidden = steppers[key](
            state, hidden, casadi.vertcat(*inputs), casadi.vertcat(duration, *(data[k] for k in sources))
        )

        states = dynamics.members(dynamics.state_families, point)
        if point in nodes:
            gaps.append(state - pick(x, alias[states]))
            state = pick(x, alias[states])
            gap_rows += [np.argmax(timeline.is_scheme & (timeline.row_point == point))] * len(states)
        else:
            placed.append((states, state))
        solved = dynamics.laws[point - 1].function(state, hidden, inputs_at(point), data[point - 1])[2]
        placed.append((np.array(dynamics.equations[point - 1].unknowns, np.intp), solved))

    values = pick(casadi.vertcat(*(v for _, v in placed)), np.argsort(np.concatenate([k for k, _ in placed])))
    rows, uses, cost, loaded = model_function(structure)(values, numbers)
    bounded = np.setdiff1d(np.flatnonzero(structure.is_bounded & (alias < 0)), timeline.switches)
    outputs = casadi.vertcat(pick(rows, dynamics.constraints), pick(values, bounded), *gaps, uses, cost)
    origins = np.concatenate(
        [dynamics.constraints, structure.row_count + bounded, np.array(gap_rows, np.intp)]
    )
    nlp = Nlp(x, p, outputs, loaded, unknowns, alias, origins)
    nlp.added_rows, nlp.integrates = len(gap_rows), True
    return nlp


def _unknowns(dynamics: Dynamics, ends: Index, nodes: list[int]) -> tuple[Index, Index]:
    """The variables that are unknowns, and for each variable the unknown that it equals, or -1."""
    timeline = dynamics.timeline
    leader = np.arange(dynamics.structure.variable_count)
    for k in np.flatnonzero(timeline.is_control & timeline.holds_controls):
        end = ends[timeline.interval[timeline.variable_point[k]]]
        leader[k] = dynamics.members([timeline.variable_family[k]], end)[0]
    chosen = [dynamics.static, np.flatnonzero((timeline.variable_point == 0) | timeline.is_control)]
    chosen += [dynamics.members(dynamics.state_families, node) for node in nodes]
    unknowns, position = np.unique(leader[np.concatenate(chosen)]), np.full(len(leader), -1)
    position[unknowns] = np.arange(len(unknowns))
    return unknowns, position[leader]


def _stepper(laws: list[Law], input_sets: int, nodes: Vector, node: int, scheme: Scheme) -> casadi.Function:
    """Takes states and implicit unknowns to the next point, given the inputs and (duration, data).

    There is one set of inputs for all laws, or one for each.
    """
    first = laws[0].function
    state, hidden = (casadi.SX.sym("v", first.numel_in(k)) for k in range(2))
    sets = [casadi.SX.sym("u", first.numel_in(2)) for _ in range(input_sets)]
    inputs = casadi.vertcat(*sets)
    data = [casadi.SX.sym("data", law.function.numel_in(3)) for law in laws]
    duration, progress = casadi.SX.sym("duration"), casadi.SX.sym("progress")
    fixed = casadi.vertcat(duration, *data)
    given = casadi.vertcat(inputs, fixed)

    # Between time points, the laws of an element are blended by the polynomial that collocation implies.
    weights = [1.0]
    if len(laws) > 1:
        left = nodes[node - 1] if node else 0.0
        place = left + progress * (nodes[node] - left)
        weights = [
            math.prod((place - other) / (own - other) for other in nodes.tolist() if other != own)
            for own in nodes.tolist()
        ]
    results = [law.function(state, hidden, u, numbers) for law, u, numbers in zip(laws, cycle(sets), data)]
    rate, residual = (sum(w * result[k] for w, result in zip(weights, results, strict=True)) for k in (0, 1))

    if scheme.implicit:
        dae = {"t": progress, "x": state, "z": hidden, "p": given, "ode": duration * rate, "alg": residual}
        return radau(dae, inputs.numel(), scheme.steps)
    slope = casadi.Function("slope", [progress, state, given], [duration * rate])
    reached, h = state, 1 / scheme.steps
    for step in range(scheme.steps):
        k1 = slope(step * h, reached, given)
        k2 = slope((step + 0.5) * h, reached + h / 2 * k1, given)
        k3 = slope((step + 0.5) * h, reached + h / 2 * k2, given)
        k4 = slope((step + 1) * h, reached + h * k3, given)
        reached = reached + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return casadi.Function("rk4", [state, hidden, inputs, fixed], [reached, hidden])
