"""HiGHS as the engine of linear programs."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_share.arrays import Vector, largest
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.numerics import highs
from pyomo_share.numerics.highs import LinearProgram, ModelStatus
from pyomo_share.solvers.mixed.program import Program, Solution, Task

_INTEGRAL = 1e-9
_DESCENT = 1e-7  # HiGHS's own tolerance on reduced costs
_STATUS = {ModelStatus.kInfeasible: Status.INFEASIBLE, ModelStatus.kUnbounded: Status.UNBOUNDED}
_LIMITS = (
    ModelStatus.kTimeLimit,
    ModelStatus.kSolutionLimit,
    ModelStatus.kInterrupt,
    ModelStatus.kObjectiveTarget,
)
# On one small sub-system these aids cost more than the whole search.
_PLAIN_SEARCH = {
    **{
        f"mip_heuristic_run_{name}": False
        for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    },
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_improving_solution_save": True,
}
_FIRST_DIVE = 20  # nodes; an answer that is cut short before them is of no use as a column
_SMALL = 1_000  # integer variables


class Milp:
    """An Engine. A single sub-system is asked again and again, so its relaxation is kept warm."""

    def __init__(self, program: Program) -> None:
        self._program, self._rows = program, program.scaled_rows()
        self._is_single = len(program.problems) == 1
        self._bounds = program.lower, program.upper

    def solve(self, task: Task, deadline: Deadline) -> Solution:
        program = self._program
        scale = program.objective_scale(task.weights)
        statement = LinearProgram(
            program.gradient(task.weights) * program.size / scale,
            task.lower / program.size,
            task.upper / program.size,
            *self._rows,
            program.is_integer,
            (task.weights @ program.offset[program.local_count :] + task.constant) / scale,
        )
        if task.is_relaxed or not program.is_integer.any():
            found = self._relax(task, statement, deadline)
        else:
            found = self._solve_integer(task, statement, scale, deadline)
        return found._replace(points=[x * program.size for x in found.points], bound=found.bound * scale)

    @cached_property
    def _relaxation(self) -> Any:
        program = self._program
        lower, upper = program.lower / program.size, program.upper / program.size
        return highs.load(LinearProgram(0 * program.size, lower, upper, *self._rows))

    def _relax(self, task: Task, statement: LinearProgram, deadline: Deadline) -> Solution:
        solver, every = self._relaxation, np.arange(len(statement.cost), dtype=np.int32)
        solver.changeColsCost(len(every), every, statement.cost)
        if task.lower is not self._bounds[0] or task.upper is not self._bounds[1]:
            solver.changeColsBounds(len(every), every, statement.lower, statement.upper)
            self._bounds = task.lower, task.upper
        if (status := highs.solve(solver, deadline)) != ModelStatus.kOptimal:
            return Solution(_STATUS.get(status, Status.FAILED), is_complete=status not in _LIMITS)
        x = np.array(solver.getSolution().col_value)
        return Solution(Status.SOLVED, [x], statement.cost @ x + statement.constant)

    def _solve_integer(
        self, task: Task, statement: LinearProgram, scale: float, deadline: Deadline
    ) -> Solution:
        if not self._is_single:
            found = self._branch(task, statement, scale, deadline)
            if found.status is not Status.FAILED or not found.is_complete:
                return found
        relaxed = self._relax(task, statement, deadline)  # it also tells unbounded from infeasible
        if relaxed.status is not Status.SOLVED:
            return relaxed
        decisions = relaxed.points[0][self._program.is_integer]
        if largest(decisions - decisions.round()) <= _INTEGRAL:
            return relaxed
        found = self._branch(task, statement, scale, deadline)
        return found._replace(bound=max(found.bound, relaxed.bound))

    def _branch(self, task: Task, statement: LinearProgram, scale: float, deadline: Deadline) -> Solution:
        program, effort = self._program, task.effort
        options: dict[str, Any] = {
            "mip_abs_gap": effort.allowance / scale,
            "mip_rel_gap": effort.gap,
            "objective_target": effort.target / scale,
        }
        if effort.nodes is not None:
            options["mip_max_nodes"] = effort.nodes
        if is_small := self._is_single and program.is_integer.sum() <= _SMALL:
            options |= _PLAIN_SEARCH
        solver = highs.load(statement, **options)
        if task.known is not None:
            every = np.arange(len(task.known), dtype=np.int32)
            solver.setSolution(len(every), every, task.known / program.size)
        status = highs.branch(solver, deadline, effort.seconds, _FIRST_DIVE if is_small else 0)
        if status != ModelStatus.kOptimal and status not in _LIMITS:
            return Solution(_STATUS.get(status, Status.FAILED))
        bound, best = solver.getInfoValue("mip_dual_bound")[1], highs.values(solver)
        bound = bound if math.isfinite(bound) else -math.inf
        if best is None:
            return Solution(Status.FAILED, (), bound, is_complete=False)
        earlier = [np.array(saved.col_value) for saved in solver.getSavedMipSolutions()[-2::-1]]
        return Solution(Status.SOLVED, [best, *earlier], bound, status == ModelStatus.kOptimal)


def endless_direction(program: Program, weights: Vector, deadline: Deadline) -> Vector | None:
    """A direction of the linear unknowns in which the objective falls for ever, if there is one."""
    matrix, *limits = program.scaled_rows()
    row_lower, row_upper = (np.where(np.isfinite(limit), 0.0, limit) for limit in limits)
    is_linear = ~program.is_nonlinear
    lower, upper = -1.0 * (np.isinf(program.lower) & is_linear), 1.0 * (np.isinf(program.upper) & is_linear)
    cost = program.gradient(weights) * program.size / program.objective_scale(weights)
    solver = highs.load(LinearProgram(cost, lower, upper, matrix, row_lower, row_upper))
    if highs.solve(solver, deadline) != ModelStatus.kOptimal:
        return None
    direction = np.array(solver.getSolution().col_value)
    return direction * program.size if cost @ direction < -_DESCENT else None
