"""The attempts at one local solve, from the cheapest to the surest."""

from typing import NamedTuple

from pyomo_share.agents.scaling import modellers_scales, settled_scales
from pyomo_share.arrays import largest
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.backends.unreduced import reduced_point, without_presolve
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.solvers.local import Goal, LocalSolver, Member, Scales
from pyomo_share.tolerances import OUTGROWN, SLACK

_MOST_REGROWTHS = 4


class Attempt(NamedTuple):
    status: Status
    point: Point
    scales: Scales  # that suit the point


def minimise(
    solver: LocalSolver,
    problem: Problem,
    goal: Goal,
    start: Point,
    scales: Scales,
    proven: Scales | None,
    warm: bool,
    deadline: Deadline,
) -> Attempt:
    """Try a warm start, a cold one, and then what plain IPOPT would do with the model as it is written.

    `proven` are the scales of the last solve that succeeded.
    """
    price = goal.quote.price

    def attempt(start: Point, scales: Scales, warm: bool = False) -> Attempt:
        start = start if warm else problem.point_at(start.x)
        return Attempt(*solver.solve(problem, scales, goal, start, warm, deadline), scales)

    def rescaled(found: Attempt) -> Scales:
        slope = problem.slope(found.point, price)
        return settled_scales(problem, found.point.x, slope, 0 * price, price, found.scales)

    def is_progress(found: Attempt) -> bool:
        """A warm start is feasible, unless ALADIN has moved it, so no answer may be worse."""
        loss = goal.value(problem, found.point.x) - goal.value(problem, start.x)
        return found.status is Status.SOLVED and not (
            goal.centre is None and loss > SLACK * goal.scale(scales)
        )

    found = attempt(start, scales, warm)
    if warm and proven and proven is not scales and not is_progress(found):
        found = attempt(start, proven, warm)
    if warm and not is_progress(found):
        found = attempt(start, scales)
    if found.status is not Status.SOLVED:
        plain = Attempt(*_as_modelled(solver, problem, goal, deadline), scales)
        if plain.status is Status.SOLVED:
            polished = attempt(plain.point, rescaled(plain), warm=True)
            found = polished if polished.status is Status.SOLVED else plain._replace(scales=polished.scales)
        elif found.status is Status.FAILED and not (goal.stiffness and plain.status is Status.UNBOUNDED):
            found = plain

    for _ in range(_MOST_REGROWTHS):
        if found.status is not Status.SOLVED or largest(found.point.x / found.scales.variable) < OUTGROWN:
            return found
        again = attempt(found.point, rescaled(found))
        gain = goal.value(problem, found.point.x) - goal.value(problem, again.point.x)
        if again.status is not Status.UNBOUNDED and (
            again.status is not Status.SOLVED
            or (largest(again.point.x / again.scales.variable) >= OUTGROWN and not gain > goal.scale(scales))
        ):
            return found._replace(
                scales=again.scales
            )  # it is no better, or only drifts where the cost is flat
        found = again
    still_growing = (
        found.status is Status.SOLVED and largest(found.point.x / found.scales.variable) >= OUTGROWN
    )
    return found._replace(status=Status.UNBOUNDED) if still_growing else found


def as_written(problem: Problem) -> Member:
    """What plain IPOPT would be given: no presolve, the modeller's scales and the model's own values."""
    source = without_presolve(problem)
    return Member(source, modellers_scales(source, source.start), source.point_at(source.start))


def _as_modelled(
    solver: LocalSolver, problem: Problem, goal: Goal, deadline: Deadline
) -> tuple[Status, Point]:
    """From the model's own values. A proximal term is left out, since it is stated in other scales."""
    source, scales, start = as_written(problem)
    status, point = solver.solve(source, scales, Goal(goal.quote, goal.with_cost), start, False, deadline)
    return status, reduced_point(problem, source, point)
