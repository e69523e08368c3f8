"""The user's block_solver, such as Gurobi or CPLEX, as the engine of a program."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_share.arrays import largest
from pyomo_share.deadline import Deadline, Outcome, Stop
from pyomo_share.errors import ShareError
from pyomo_share.messages import Status
from pyomo_share.solvers.interfaces import OPTIMAL
from pyomo_share.solvers.local import Scales
from pyomo_share.solvers.mixed.program import BlockSolver, Program, Solution, Task
from pyomo_share.solvers.restate import add_rows, restate

_CONDITION = pyo.TerminationCondition
_STATUS = {_CONDITION.infeasible: Status.INFEASIBLE, _CONDITION.unbounded: Status.UNBOUNDED}
_FRACTIONAL = 1e-3


class Outside:
    """An Engine. The solver's own options say when it stops, and only a bound that it reports is believed."""

    def __init__(self, program: Program, solver: BlockSolver) -> None:
        self._program, self._solver = program, solver

    def solve(self, task: Task, deadline: Deadline) -> Solution:
        program, scale = self._program, self._program.objective_scale(task.weights)
        is_integer = program.is_integer & (task.lower < task.upper) & (not task.is_relaxed)
        model, variables = self._state(task, scale)
        for k in np.flatnonzero(is_integer):
            variables[k].domain = pyo.Integers
        reply = self._solver.call(model, deadline, task.effort.seconds)
        if reply.crash:
            raise Stop(Outcome.FAILED, reply.crash)
        if not reply.is_loaded:
            status = _STATUS.get(reply.condition, Status.FAILED)
            return Solution(status, is_complete=reply.condition != _CONDITION.maxTimeLimit)
        x = np.array([variable.value for variable in variables], float) * program.size
        is_complete = reply.condition in OPTIMAL
        if is_complete and largest((x - x.round())[is_integer]) > _FRACTIONAL:
            raise ShareError(
                "The block_solver ignores that variables are integer. Choose one for mixed-integer models, "
                "or leave block_solver out."
            )
        bound = objective = pyo.value(model.objective)
        if is_integer.any() or not is_complete:
            is_reported = reply.bound is not None and math.isfinite(reply.bound)
            bound = min(reply.bound, objective) if is_reported else -math.inf
        return Solution(Status.SOLVED, [x], bound * scale, is_complete)

    def _state(self, task: Task, scale: float) -> tuple[Any, list[Any]]:
        """A Pyomo model in the program's scales, and its variables in the program's order."""
        program, model = self._program, pyo.ConcreteModel()
        model.part = pyo.Block(range(len(program.problems)))
        start = np.clip(program.start if task.known is None else task.known, task.lower, task.upper)
        start = np.where(program.is_integer, start.round(), start)  # it stands if the solver never sees it
        pieces = zip(*map(program.split, (task.lower, task.upper, program.size, start)), strict=True)
        totals: list[list[Any]] = [[] for _ in task.weights]
        places = iter(program.target.tolist())
        for block, problem, (lower, upper, size, x) in zip(
            model.part.values(), program.problems, pieces, strict=True
        ):
            rows = [next(places) for _ in range(problem.nlp.row_count)]
            scales = Scales(size, program.scale[rows], np.empty(0), scale)
            for output in restate(block, replace(problem, lower=lower, upper=upper), scales, x):
                totals[next(places) - program.local_count].append(output)
        outputs, shared = list(map(sum, totals)), slice(program.local_count, None)
        add_rows(
            model, outputs[:-1], program.row_lower[shared], program.row_upper[shared], program.scale[shared]
        )
        terms = [weight * output for weight, output in zip(task.weights.tolist(), outputs, strict=True)]
        model.objective = pyo.Objective(expr=(sum(terms) + task.constant) / scale)
        return model, [variable for block in model.part.values() for variable in block.x.values()]
