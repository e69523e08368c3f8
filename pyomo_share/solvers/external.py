"""Any Pyomo solver as the solver of sub-systems."""

import importlib
import math
import shutil
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.opt.base.solvers import UnknownSolver

from pyomo_share.arrays import Vector, excess
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.deadline import Deadline, Outcome, Stop
from pyomo_share.errors import ShareError
from pyomo_share.messages import Status
from pyomo_share.solvers.interfaces import OPTIMAL, Reply, call_solver, is_available, quietly
from pyomo_share.solvers.local import Goal, Member, Scales, SharedRows, WholeResult
from pyomo_share.solvers.missing_duals import complete_duals
from pyomo_share.solvers.restate import add_rows, restate

_VIOLATED = 1e-8  # of a row's scale
_STATUS = {
    **dict.fromkeys(OPTIMAL, Status.SOLVED),
    pyo.TerminationCondition.infeasible: Status.INFEASIBLE,
    pyo.TerminationCondition.unbounded: Status.UNBOUNDED,
}


class _Registered(NamedTuple):
    name: str
    module: str


def portable(choice: Any) -> Any:
    """A solver's name with the module that registers it, which another process has yet to import."""
    return _Registered(choice, type(find_solver(choice)).__module__) if isinstance(choice, str) else choice


def find_solver(choice: Any) -> Any:
    """The solver that a `block_solver` setting stands for, or a ShareError that says how to get it."""
    if isinstance(choice, _Registered):
        importlib.import_module(choice.module)
        choice = choice.name
    solver, name = choice, getattr(choice, "name", choice)
    if choice in ("ipopt", "ipopt_v2") and not shutil.which("ipopt"):
        with suppress(ImportError):
            import idaes  # noqa: F401  (it puts its own executables on the path)
    with quietly(Deadline()):
        if isinstance(choice, str):
            solver = pyo.SolverFactory(choice)
        if not isinstance(solver, UnknownSolver) and is_available(solver):
            return solver
    remedy = "Install it, and import the package that registers it with Pyomo, if there is one."
    if name in ("ipopt", "ipopt_v2"):
        remedy = "Install the extra 'pyomo_share[idaes]', then run `idaes get-extensions`."
    raise ShareError(
        f"The block_solver {name!r} is not available. {remedy} Without block_solver, IPOPT is built in."
    )


class External:
    """A LocalSolver for unreduced problems. Like the embedded one, it hands them over in natural scales."""

    def __init__(self, choice: Any, keepfiles: bool) -> None:
        self._solver, self._keepfiles = find_solver(choice), keepfiles

    def call(self, model: Any, deadline: Deadline, seconds: float = math.inf) -> Reply:
        return call_solver(self._solver, model, deadline, self._keepfiles, seconds)

    def solve(
        self, problem: Problem, scales: Scales, goal: Goal, start: Point, warm: bool, deadline: Deadline
    ) -> tuple[Status, Point]:
        model, scale = pyo.ConcreteModel(), goal.scale(scales)
        model.part = pyo.Block()
        *uses, cost = restate(model.part, problem, scales, start.x)
        outputs = problem.outputs(start.x)
        if _breaks_a_constant_row(model.part, problem, scales, outputs):
            return Status.INFEASIBLE, start
        terms = [cost] if goal.with_cost else []
        for use, price, penalty, target in zip(
            uses, *(vector.tolist() for vector in goal.quote), strict=True
        ):
            terms += [price * (use - target), penalty / 2 * (use - target) ** 2] if penalty else [price * use]
        reply = self._run(model, sum(terms) / scale, deadline)
        if (status := _STATUS.get(reply.condition, Status.FAILED)) is not Status.SOLVED:
            if not np.isfinite(outputs).all():
                return Status.NOT_A_NUMBER, start
            if reply.crash and np.array_equal(start.x, problem.start):  # from elsewhere, it gets another try
                raise Stop(Outcome.FAILED, f"In {problem.part.name}: {reply.crash}")
            return status, start
        return status, _read(model.part, problem, scales, scale)

    def solve_whole(
        self, members: Sequence[Member], shared: SharedRows, max_iter: int, deadline: Deadline
    ) -> WholeResult:
        model, costs = pyo.ConcreteModel(), []
        model.part = pyo.Block(range(len(members)))
        totals: list[list[Any]] = [[] for _ in shared.scale]
        for block, member in zip(model.part.values(), members, strict=True):
            *uses, cost = restate(block, member.problem, member.scales, member.point.x)
            if _breaks_a_constant_row(
                block, member.problem, member.scales, member.problem.outputs(member.point.x)
            ):
                return WholeResult(Status.INFEASIBLE, 0 * shared.scale, [])
            costs.append(cost)
            deadline.check()
            for row, use in zip(member.problem.part.shared_rows, uses, strict=True):
                totals[row].append(use)
        add_rows(model, list(map(sum, totals)), shared.lower, shared.upper, shared.scale)
        reply = self._run(model, sum(costs) / shared.cost_scale, deadline)
        if reply.crash and all(np.isfinite(m.problem.outputs(m.point.x)).all() for m in members):
            raise Stop(Outcome.FAILED, reply.crash)
        if (status := _STATUS.get(reply.condition, Status.FAILED)) is not Status.SOLVED:
            return WholeResult(status, 0 * shared.scale, [])
        points = [
            _read(block, member.problem, member.scales, shared.cost_scale)
            for block, member in zip(model.part.values(), members, strict=True)
        ]
        return WholeResult(status, _multipliers(model, shared.scale, shared.cost_scale), points)

    def _run(self, model: Any, objective: Any, deadline: Deadline) -> Reply:
        deadline.check()
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        if all(variable.fixed for variable in model.component_data_objects(pyo.Var)):
            return Reply(pyo.TerminationCondition.optimal)
        model.objective = pyo.Objective(expr=objective)
        reply = self.call(model, deadline)
        deadline.check()
        if reply.condition in OPTIMAL:
            complete_duals(model)
        return reply


def _breaks_a_constant_row(block: Any, problem: Problem, scales: Scales, outputs: Vector) -> bool:
    """The solver is not given the rows whose variables are all held by equal bounds."""
    violation = np.abs(excess(outputs[: len(scales.row)], problem.row_lower, problem.row_upper))
    return any(k not in block.rows for k in np.flatnonzero(violation > _VIOLATED * scales.row).tolist())


def _multipliers(block: Any, scale: Vector, cost_scale: float) -> Vector:
    dual = block.model().dual
    duals = [dual.get(block.rows[k], 0.0) if k in block.rows else 0.0 for k in range(len(scale))]
    return -np.array(duals) * cost_scale / scale


def _read(block: Any, problem: Problem, scales: Scales, cost_scale: float) -> Point:
    x = np.array([variable.value for variable in block.x.values()]) * scales.variable
    return problem.point_at(x)._replace(row_multipliers=_multipliers(block, scales.row, cost_scale))
