"""One sub-system, as the coordinator meets it."""

from functools import singledispatchmethod
from typing import Any

import numpy as np

from pyomo_share.agents.attempts import Attempt, minimise
from pyomo_share.agents.optimality import Yardstick, infeasibility, kkt_error, with_best_multipliers
from pyomo_share.agents.plan import write_plan
from pyomo_share.agents.scaling import first_scales, modellers_scales, own_cost, settled_scales
from pyomo_share.arrays import Vector, largest
from pyomo_share.backends.problem import Backend, Point, Problem, pose
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.parts import Part
from pyomo_share.messages import (
    Audit,
    CostByHorizon,
    HorizonReview,
    LongestHorizon,
    Offer,
    Plan,
    ProbeAfresh,
    Quote,
    Report,
    ReviewHorizon,
    SetHorizon,
    Sizes,
    Status,
    Survey,
    TellCost,
)
from pyomo_share.solvers.local import Goal, LocalSolver, Scales
from pyomo_share.tolerances import NEGLIGIBLE, NOISE, OUTGROWN


class Agent:
    """Holds a sub-system's current plan, and answers one message at a time."""

    scales: Scales  # from the first Survey on
    surveyed_scales: Scales

    def __init__(self, part: Part, backend: Backend, solver: LocalSolver) -> None:
        self.part, self.nlp, self._backend, self.solver = part, backend.compile(part), backend, solver
        self.problem = pose(part, self.nlp)
        self.point = self.problem.point_at(self.problem.start)
        self.warm = False  # whether the point is a solution of this problem, under some goal
        self._proven: Scales | None = None  # those of the last solve
        self._was_feasible = False  # whether any point has met its rows
        self._unreachable: set[int] = set()

    @singledispatchmethod
    def answer(self, request: Any, deadline: Deadline) -> Any:
        """The reply to a message. None asks nothing."""
        if request is not None:
            raise TypeError(f"An agent cannot answer {request!r}")

    @answer.register
    def _probe_afresh(self, request: ProbeAfresh, deadline: Deadline) -> Offer:
        problem, goal = self.problem, Goal(request.quote, with_cost=False)
        start = problem.point_at(problem.start)
        found = minimise(self.solver, problem, goal, start, self.surveyed_scales, None, False, deadline)
        return Offer(found.status, problem.use(found.point.x))

    @answer.register
    def _set_horizon(self, request: SetHorizon, _: Deadline) -> None:
        if request != self.problem.horizon:
            self.problem = pose(self.part, self.nlp, *request)
            self.point, self.warm, self._was_feasible = self.problem.point_at(self.point.x), False, False

    @answer.register
    def _review_horizon(self, _request: ReviewHorizon, _: Deadline) -> HorizonReview:
        since, _enforced = self.problem.horizon
        assert since is not None
        holds = self._meets_until(since)
        while holds and since > 1 and self._meets_until(since - 1):
            since -= 1
        return HorizonReview(holds, since)

    @answer.register
    def _longest_horizon(self, _request: LongestHorizon, deadline: Deadline) -> int:
        goal = Goal(Quote.plain(np.zeros(self.nlp.use_count)))
        for intervals in range(self.part.structure.horizons, 0, -1):
            problem = pose(self.part, self.nlp, intervals, True)
            if self.minimise(problem, goal, False, deadline)[0] in (Status.SOLVED, Status.UNBOUNDED):
                return intervals
        return 0

    @answer.register
    def _tell_cost(self, _request: TellCost, _: Deadline) -> float:
        return float(self.problem.outputs(self.point.x)[-1])

    @answer.register
    def _cost_by_horizon(self, request: CostByHorizon, deadline: Deadline) -> Vector:
        goal, costs = Goal(Quote.plain(request.price)), np.full(max(self.part.structure.horizons, 1), np.inf)
        for k in set(range(len(costs))) - self._unreachable:
            problem = pose(self.part, self.nlp, k + 1, True)
            status, point, _ = self.minimise(problem, goal, False, deadline)
            if status is Status.SOLVED:
                costs[k] = problem.outputs(point.x)[self.nlp.row_count :] @ np.append(request.price, 1.0)
            elif status is Status.INFEASIBLE:
                self._unreachable.add(k)
            else:
                costs[k] = -np.inf
        return costs

    @answer.register
    def _survey(self, request: Survey, _: Deadline) -> Sizes:
        problem, price = self.problem, request.price
        if price is None:
            self.point, self.warm = problem.point_at(problem.start), False
        x, slope = (
            self.point.x,
            problem.slope(self.point, np.zeros(self.nlp.use_count) if price is None else price),
        )
        if price is None:
            scales = first_scales(
                problem, x, slope, request.row_size, self.part.size_hint[self.nlp.variables]
            )
        else:
            scales = settled_scales(problem, x, slope, request.row_size, price, self._our_scales)
            self.warm &= bool(self.nlp.use_count)
        self.surveyed_scales = scales
        self.scales = modellers_scales(problem, x) if request.as_modelled else scales
        holds = infeasibility(problem, x, slope.outputs, scales) <= NOISE
        self._was_feasible |= holds
        use, own = slope.outputs[self.nlp.row_count : -1], own_cost(problem, x, scales.variable)
        return Sizes(use, self.scales.use, self.scales.cost * self.nlp.has_cost, own, holds)

    @answer.register
    def _audit(self, request: Audit, _: Deadline) -> float:
        approximation, self.nlp = self._backend.verify(self.problem, self.point.x)
        if self.nlp is not self.problem.nlp:
            self.problem = pose(self.part, self.nlp, *self.problem.horizon)
        problem, price, slope = self.problem, request.price, self.problem.slope(self.point, request.price)
        scales = self.scales._replace(cost=max(self.scales.cost, NEGLIGIBLE * request.cost_scale))
        yardstick = Yardstick(scales, request.cost_ceiling, request.price_noise)
        if request.tol < (error := kkt_error(problem, self.point, slope, price, yardstick)) < np.inf:
            refined = with_best_multipliers(problem, self.point, slope, price, yardstick, request.tol)
            if (less := kkt_error(problem, refined, slope, price, yardstick)) <= request.tol:
                self.point, error = refined, less
        return max(error, approximation)

    @answer.register
    def _report(self, request: Report, _: Deadline) -> Plan:
        return write_plan(self.problem, self.point, self.scales, request)

    def adopt(self, goal: Goal, deadline: Deadline) -> Status:
        """Make the minimiser of a goal the current plan."""
        status, point, scales = self.minimise(self.problem, goal, self.warm, deadline)
        if status is Status.SOLVED:
            self.accept(point, scales)
        elif status is Status.INFEASIBLE and (self.warm or self._was_feasible):
            return Status.FAILED
        elif status in (Status.INFEASIBLE, Status.NOT_A_NUMBER):
            self.point = point  # for the report, which names the rows at fault
        return status

    def accept(self, point: Point, scales: Scales) -> None:
        """Make a solution, which was found in these scales, the current plan."""
        if scales is self._proven and scales is not self.scales:  # newer ones have failed
            self.surveyed_scales = scales
        self._proven = scales
        # Scales that grew for one wild answer would make later, ordinary ones imprecise.
        fits = largest(point.x / self.surveyed_scales.variable) < OUTGROWN
        self.scales = self.surveyed_scales if fits and self.warm else scales
        self.point, self.warm, self._was_feasible = point, True, True

    def minimise(self, problem: Problem, goal: Goal, warm: bool, deadline: Deadline) -> Attempt:
        """Solve from the current plan, and leave that as it is."""
        return minimise(
            self.solver, problem, goal, self.point, self._our_scales, self._proven, warm, deadline
        )

    @property
    def _our_scales(self) -> Scales:
        """The current ones, unless those are the modeller's."""
        return self.surveyed_scales if self.scales.as_modelled else self.scales

    def _meets_until(self, intervals: int) -> bool:
        assert self.part.structure.timeline is not None
        row = int(np.argmax(self.nlp.rows == self.part.structure.timeline.until_row))
        problem = pose(self.part, self.nlp, intervals, True)
        return bool(
            problem.outputs(self.point.x)[row] <= problem.row_upper[row] + NOISE * self.scales.row[row]
        )
