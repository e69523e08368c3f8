"""Chooses a program's engines, and lets only points that meet its rows pass."""

from functools import cached_property

import numpy as np

from pyomo_share.arrays import Vector, largest
from pyomo_share.deadline import Deadline
from pyomo_share.messages import Status
from pyomo_share.solvers.mixed.milp import Milp
from pyomo_share.solvers.mixed.minlp import Minlp
from pyomo_share.solvers.mixed.program import BlockSolver, Engine, Program, Solution, Task

FEASIBLE = 1e-6  # the violation allowed in a plan, relative to the terms of its row
_EXACT = 1e-9


class MixedSolver:
    """With the user's block_solver as `outside`, that takes the place of HiGHS, Bonmin and IPOPT."""

    def __init__(self, program: Program, outside: BlockSolver | None) -> None:
        self.program, self._outside = program, outside

    @cached_property
    def _engine(self) -> Engine:
        if self._outside is None:
            return self._built_in()
        from pyomo_share.solvers.mixed.outside import Outside  # imports Pyomo, which workers can do without

        return Outside(self.program, self._outside)

    @cached_property
    def _relaxer(self) -> Engine:
        """A linear relaxation is asked for so often that only a warm simplex will do."""
        return self._built_in() if self._outside and self.program.is_linear else self._engine

    def _built_in(self) -> Engine:
        return Milp(self.program) if self.program.is_linear else Minlp(self.program)

    def solve(self, task: Task, deadline: Deadline) -> Solution:
        if task.is_relaxed:
            return self._relaxer.solve(task, deadline)
        found = self._engine.solve(task, deadline)
        points = [x for point in found.points if (x := self._clean(point, task)) is not None]
        status = Status.FAILED if found.points and not points else found.status
        return found._replace(status=status, points=points)

    def as_plan(self, x: Vector) -> Vector | None:
        """The point with its integers exact, if it is a feasible one."""
        rounded = self._rounded(x)
        is_integral = largest((x - rounded)[self.program.is_integer]) <= FEASIBLE
        return rounded if is_integral and self.program.violation(rounded) <= FEASIBLE else None

    def _clean(self, x: Vector, task: Task) -> Vector | None:
        """A solver takes 1e-6 for zero, but a large coefficient does not. So round, and fit the rest anew."""
        program, x = self.program, self._rounded(x)
        if program.violation(x) <= _EXACT:
            return x
        if program.is_integer.any():
            lower, upper = (np.where(program.is_integer, x, limit) for limit in (task.lower, task.upper))
            fixed = task._replace(lower=lower, upper=upper, is_relaxed=True, known=x)
            # With no deadline: this is quick, and a plan found in the last second must not be lost.
            x = next(iter(self._relaxer.solve(fixed, Deadline()).points), x)
        return self.as_plan(x)

    def _rounded(self, x: Vector) -> Vector:
        """With whole integers, and on the bounds that an interior-point solver only comes near."""
        program = self.program
        for bound in program.lower, program.upper:
            x = np.where(np.abs(x - bound) < _EXACT * program.size, bound, x)
        return np.clip(np.where(program.is_integer, x.round(), x), program.lower, program.upper) + 0.0
