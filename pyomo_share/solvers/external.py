"""Any Pyomo solver as the solver of sub-systems.

It is given models of our own, rebuilt from the tapes, so nothing is ever added to the user's model.
"""

import importlib
import logging
import math
import operator
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression, RangedExpression
from pyomo.opt.base.solvers import UnknownSolver

from pyomo_share.arrays import Vector
from pyomo_share.backends.problem import Point, Problem
from pyomo_share.deadline import Deadline
from pyomo_share.decompose.symbolic import outputs_in
from pyomo_share.decompose.tape import ELEMENTARY, OPERATORS
from pyomo_share.errors import ShareError
from pyomo_share.messages import Status
from pyomo_share.solvers.local import Goal, Member, Scales, SharedRows, WholeResult

_ALGEBRA: Mapping[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: getattr(pyo, name) for name in ELEMENTARY},
    "sum": lambda *terms: sum(terms),
    "max": lambda *terms: MaxExpression(terms),
    "min": lambda *terms: MinExpression(terms),
    "abs": operator.abs,
    "if": pyo.Expr_if,
    "!=": lambda left, right: NotEqualExpression((left, right)),
    "between": lambda strict_low, strict_high, *terms: RangedExpression(terms, (strict_low, strict_high)),
    "external": lambda call, *arguments: call.in_pyomo(arguments),
}
_CONDITION = pyo.TerminationCondition
_STATUS = {
    _CONDITION.optimal: Status.SOLVED,
    _CONDITION.locallyOptimal: Status.SOLVED,
    _CONDITION.globallyOptimal: Status.SOLVED,
    _CONDITION.infeasible: Status.INFEASIBLE,
    _CONDITION.unbounded: Status.UNBOUNDED,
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
    if choice == "ipopt" and not shutil.which("ipopt"):
        with suppress(ImportError):
            import idaes  # noqa: F401  (it puts its own executables on the path)
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        if isinstance(choice, str):
            solver = pyo.SolverFactory(choice)
        if not isinstance(solver, UnknownSolver) and solver.available(exception_flag=False):
            return solver
    remedy = "Install it, and import the package that registers it with Pyomo, if there is one."
    if name == "ipopt":
        remedy = "Install the extra 'pyomo_share[idaes]', then run `idaes get-extensions`."
    raise ShareError(
        f"The block_solver {name!r} is not available. {remedy} Without block_solver, IPOPT is built in."
    )


class External:
    """A LocalSolver for unreduced problems. Like the embedded one, it hands them over in natural scales."""

    def __init__(self, choice: Any, keepfiles: bool) -> None:
        self._solver = find_solver(choice)
        self._keywords = {"keepfiles": True} if keepfiles else {}

    def solve(
        self, problem: Problem, scales: Scales, goal: Goal, start: Point, warm: bool, deadline: Deadline
    ) -> tuple[Status, Point]:
        model, scale = pyo.ConcreteModel(), goal.scale(scales)
        model.part = pyo.Block()
        *uses, cost = _restate(model.part, problem, scales, start.x)
        terms = [cost] if goal.with_cost else []
        for use, price, penalty, target in zip(
            uses, *(vector.tolist() for vector in goal.quote), strict=True
        ):
            terms += [price * (use - target), penalty / 2 * (use - target) ** 2] if penalty else [price * use]
        status = self._run(model, sum(terms) / scale, deadline)
        if status is not Status.SOLVED:
            return (status if np.isfinite(problem.outputs(start.x)).all() else Status.NOT_A_NUMBER), start
        return status, _read(model.part, problem, scales, scale)

    def solve_whole(
        self, members: Sequence[Member], shared: SharedRows, max_iter: int, deadline: Deadline
    ) -> WholeResult:
        model, costs = pyo.ConcreteModel(), []
        model.part = pyo.Block(range(len(members)))
        totals: list[list[Any]] = [[] for _ in shared.scale]
        for block, member in zip(model.part.values(), members, strict=True):
            *uses, cost = _restate(block, member.problem, member.scales, member.point.x)
            costs.append(cost)
            for row, use in zip(member.problem.part.shared_rows, uses, strict=True):
                totals[row].append(use)
        _add_rows(model, list(map(sum, totals)), shared.lower, shared.upper, shared.scale)
        if (status := self._run(model, sum(costs) / shared.cost_scale, deadline)) is not Status.SOLVED:
            return WholeResult(status, 0 * shared.scale, [])
        points = [
            _read(block, member.problem, member.scales, shared.cost_scale)
            for block, member in zip(model.part.values(), members, strict=True)
        ]
        return WholeResult(status, _multipliers(model, shared.scale, shared.cost_scale), points)

    def _run(self, model: Any, objective: Any, deadline: Deadline) -> Status:
        deadline.check()
        model.objective = pyo.Objective(expr=objective)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        limit = (
            {"timelimit": math.ceil(deadline.seconds_left)} if math.isfinite(deadline.seconds_left) else {}
        )
        try:
            with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
                results = self._solver.solve(model, load_solutions=False, **self._keywords, **limit)
                status = _STATUS.get(results.solver.termination_condition, Status.FAILED)
                if status is Status.SOLVED:
                    model.solutions.load_from(results)
        except (ApplicationError, ArithmeticError):  # the executable gave up
            status = Status.FAILED
        except (PyomoException, ValueError, TypeError, NotImplementedError) as error:
            deadline.check()
            raise ShareError(
                f"The block_solver cannot take this model: {error}. Choose one that can."
            ) from error
        deadline.check()
        return status


def _restate(block: Any, problem: Problem, scales: Scales, x: Vector) -> list[Any]:
    """Put a problem's variables and rows on a block, and return its uses and its cost."""
    nlp, structure, size = problem.nlp, problem.part.structure, scales.variable
    lower, upper = (problem.lower / size).tolist(), (problem.upper / size).tolist()
    block.x = pyo.Var(range(nlp.size), bounds=lambda _, k: (lower[k], upper[k]))
    values: list[Any] = [None] * structure.variable_count
    for k, (variable, scaled) in enumerate(zip(nlp.variables, block.x.values(), strict=True)):
        scaled.set_value(float(x[k] / size[k]), skip_validation=True)
        values[variable] = float(size[k]) * scaled
        if lower[k] == upper[k]:
            scaled.fix(lower[k])
    numbers = problem.parameters.tolist()
    for k, switch in enumerate(structure.timeline.switches if structure.timeline else ()):
        values[switch] = numbers[structure.number_count + k]
    outputs = outputs_in(_ALGEBRA, structure, values, numbers)
    _add_rows(block, outputs[: nlp.row_count], problem.row_lower, problem.row_upper, scales.row)
    return outputs[nlp.row_count :]


def _add_rows(block: Any, bodies: list[Any], lower: Vector, upper: Vector, scale: Vector) -> None:
    block.rows = pyo.Constraint(pyo.Any)
    for k, (body, low, high, size) in enumerate(
        zip(bodies, lower.tolist(), upper.tolist(), scale.tolist(), strict=True)
    ):
        if (math.isfinite(low) or math.isfinite(high)) and not pyo.is_fixed(body):
            block.rows[k] = (
                body / size == low / size if low == high else (low / size, body / size, high / size)
            )


def _multipliers(block: Any, scale: Vector, cost_scale: float) -> Vector:
    dual = block.model().dual
    duals = [dual.get(block.rows[k], 0.0) if k in block.rows else 0.0 for k in range(len(scale))]
    return -np.array(duals) * cost_scale / scale


def _read(block: Any, problem: Problem, scales: Scales, cost_scale: float) -> Point:
    x = np.array([variable.value for variable in block.x.values()]) * scales.variable
    return problem.point_at(x)._replace(row_multipliers=_multipliers(block, scales.row, cost_scale))
