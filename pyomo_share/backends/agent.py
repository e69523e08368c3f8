"""One sub-system, as the coordinator meets it."""

from functools import singledispatchmethod
from typing import Any

import numpy as np

from pyomo_share.arrays import Vector, largest
from pyomo_share.backends.kkt import kkt_error
from pyomo_share.backends.local import Goal, LocalSolver
from pyomo_share.backends.plan import write_plan
from pyomo_share.backends.problem import Backend, Point, Problem, pose
from pyomo_share.backends.quadratic import Expansion, expand
from pyomo_share.backends.units import Units, first_units, own_cost, plain_units, settled_units
from pyomo_share.decompose.parts import Part
from pyomo_share.messages import (
    Audit,
    CostByHorizon,
    HorizonReview,
    LocalModel,
    LongestHorizon,
    Offer,
    Plan,
    Probe,
    Propose,
    Quote,
    Report,
    ReviewHorizon,
    SetHorizon,
    Sizes,
    Status,
    Survey,
    TellCost,
)
from pyomo_share.watch import Watch

_OUTGROWN = 1e3  # times its unit: a solution this large is solved again in better units
_MOST_REGROWTHS = 4
_SLACK = 1e-7  # of a row's unit: what a solver leaves of a row that holds
LEAST_COST_SHARE = 1e-3  # of the other sub-systems' costs


class Agent:
    """Holds a sub-system's current plan, and answers one message at a time."""

    units: Units  # from the first Survey on
    _surveyed_units: Units

    def __init__(self, part: Part, backend: Backend, solver: LocalSolver) -> None:
        self.part, self.nlp, self._backend, self._solver = part, backend.compile(part), backend, solver
        self._horizon: SetHorizon | None = None
        self.problem = pose(part, self.nlp)
        self.point = self.problem.point_at(self.problem.start)
        self.warm = False  # whether the point is a solution of this problem, under some goal
        self._accepted: Expansion | None = None
        self._latest: Expansion | None = None
        self._unreachable: set[int] = set()

    @singledispatchmethod
    def answer(self, request: Any, watch: Watch) -> Any:
        """The reply to a message. None asks nothing."""
        if request is not None:
            raise TypeError(f"An agent cannot answer {request!r}")

    @answer.register
    def _quote(self, request: Quote, watch: Watch) -> Offer:
        if self.warm and not self.nlp.use_count:  # no price concerns it
            return Offer(Status.SOLVED, np.empty(0))
        return Offer(self._adopt(Goal(request), watch), self.problem.use(self.point.x))

    @answer.register
    def _probe(self, request: Probe, watch: Watch) -> Offer:
        status, point, _ = self._minimise(self.problem, Goal(*request), False, watch)
        return Offer(status, self.problem.use(point.x))

    @answer.register
    def _propose(self, request: Propose, watch: Watch) -> LocalModel | Offer:
        if not self.nlp.has_cost:  # a price that is only noise would otherwise set its scale
            cost = max(self.units.cost, LEAST_COST_SHARE * request.cost_unit)
            self.units = self._surveyed_units = self.units._replace(cost=cost)
        if request.accept:
            self._accepted = self._latest
        if request.step is not None:
            assert self._accepted is not None
            self.point = self._accepted.moved(request.step, self.problem)
        goal = Goal(Quote.plain(request.price), True, request.stiffness, self.point.x)
        if (status := self._adopt(goal, watch)) is not Status.SOLVED:
            return Offer(status, self.problem.use(self.point.x))
        self._latest, model = expand(self.problem, self.point, request.price, self.units)
        return model

    @answer.register
    def _set_horizon(self, request: SetHorizon, _: Watch) -> None:
        if request != self._horizon:
            self._horizon, self.problem = request, pose(self.part, self.nlp, *request)
            self.point, self.warm = self.problem.point_at(self.point.x), False

    @answer.register
    def _review_horizon(self, _request: ReviewHorizon, _: Watch) -> HorizonReview:
        assert self._horizon is not None
        since = self._horizon.intervals
        holds = self._meets_until(since)
        while holds and since > 1 and self._meets_until(since - 1):
            since -= 1
        return HorizonReview(holds, since)

    @answer.register
    def _longest_horizon(self, _request: LongestHorizon, watch: Watch) -> int:
        goal = Goal(Quote.plain(np.zeros(self.nlp.use_count)))
        for intervals in range(self.part.structure.horizons, 0, -1):
            problem = pose(self.part, self.nlp, intervals, True)
            if self._minimise(problem, goal, False, watch)[0] in (Status.SOLVED, Status.UNBOUNDED):
                return intervals
        return 0

    @answer.register
    def _tell_cost(self, _request: TellCost, _: Watch) -> float:
        return float(self.problem.outputs(self.point.x)[-1])

    @answer.register
    def _cost_by_horizon(self, request: CostByHorizon, watch: Watch) -> Vector:
        goal, costs = Goal(Quote.plain(request.price)), np.full(max(self.part.structure.horizons, 1), np.inf)
        for k in set(range(len(costs))) - self._unreachable:
            problem = pose(self.part, self.nlp, k + 1, True)
            status, point, _ = self._minimise(problem, goal, False, watch)
            if status is Status.SOLVED:
                costs[k] = problem.outputs(point.x)[self.nlp.row_count :] @ np.append(request.price, 1.0)
            elif status is Status.INFEASIBLE:
                self._unreachable.add(k)
            else:
                costs[k] = -np.inf
        return costs

    @answer.register
    def _survey(self, request: Survey, _: Watch) -> Sizes:
        if request.price is None:
            self.point, self.warm = self.problem.point_at(self.problem.start), False
        x, price = self.point.x, request.price
        slope = self.problem.slope(self.point, np.zeros(self.nlp.use_count) if price is None else price)
        if price is None:
            hint = self.part.size_hint[self.nlp.variables]
            self.units = first_units(self.problem, x, slope, request.row_size, hint)
        else:
            self.units = settled_units(self.problem, x, slope, request.row_size, price, self.units)
            self.warm &= bool(self.nlp.use_count)
        self._surveyed_units = self.units
        use, own = slope.outputs[self.nlp.row_count : -1], own_cost(self.problem, x, self.units.variable)
        return Sizes(use, self.units.use, self.units.cost * self.nlp.has_cost, own)

    @answer.register
    def _audit(self, request: Audit, _: Watch) -> float:
        error, self.nlp = self._backend.verify(self.problem, self.point.x)
        if self.nlp is not self.problem.nlp:
            self.problem = pose(self.part, self.nlp, *(self._horizon or ()))
        cost = max(self.units.cost, LEAST_COST_SHARE * request.cost_unit)
        slope = self.problem.slope(self.point, request.price)
        point, price = self.point, request.price
        return max(
            kkt_error(self.problem, point, slope, price, self.units, cost, request.cost_ceiling), error
        )

    @answer.register
    def _report(self, request: Report, _: Watch) -> Plan:
        return write_plan(self.problem, self.point, self.units, self._horizon, request)

    def _adopt(self, goal: Goal, watch: Watch) -> Status:
        """Make the minimiser of a goal the current plan."""
        status, point, units = self._minimise(self.problem, goal, self.warm, watch)
        if status is Status.SOLVED:
            # Units that grew for one wild answer would make later, ordinary ones imprecise.
            fits = largest(point.x / self._surveyed_units.variable) < _OUTGROWN
            self.units = self._surveyed_units if fits and self.warm else units
            self.point, self.warm = point, True
        elif status is Status.INFEASIBLE and self.warm:  # it has been feasible before
            return Status.FAILED
        elif status in (Status.INFEASIBLE, Status.NOT_A_NUMBER):
            self.point = point  # for the report, which names the rows at fault
        return status

    def _minimise(
        self, problem: Problem, goal: Goal, warm: bool, watch: Watch
    ) -> tuple[Status, Point, Units]:
        """Solve from the current plan; failing that from a cold start, in the modeller's own units."""
        units, price = self.units, goal.quote.price
        status = Status.FAILED
        if warm:
            status, point = self._solver.solve(problem, units, goal, self.point, True, watch)
        if status is not Status.SOLVED:
            status, point = self._solver.solve(
                problem, units, goal, problem.point_at(self.point.x), False, watch
            )
        if status is not Status.SOLVED:
            start = problem.point_at(problem.start)
            plain = plain_units(problem, start.x, problem.slope(start, 0 * price))
            second = self._solver.solve(problem, plain, goal, start, False, watch)
            if second[0] is Status.SOLVED or status is Status.FAILED:
                (status, point), units = second, plain
        for _ in range(_MOST_REGROWTHS):
            if status is not Status.SOLVED or largest(point.x / units.variable) < _OUTGROWN:
                return status, point, units
            units = settled_units(problem, point.x, problem.slope(point, price), 0 * price, price, units)
            status, point = self._solver.solve(problem, units, goal, problem.point_at(point.x), False, watch)
        is_far = largest(point.x / self._surveyed_units.variable) > _OUTGROWN**2
        return Status.UNBOUNDED if is_far else Status.FAILED, point, units

    def _meets_until(self, intervals: int) -> bool:
        assert self.part.structure.timeline is not None
        row = int(np.argmax(self.nlp.rows == self.part.structure.timeline.until_row))
        problem = pose(self.part, self.nlp, intervals, True)
        return bool(
            problem.outputs(self.point.x)[row] <= problem.row_upper[row] + _SLACK * self.units.row[row]
        )
