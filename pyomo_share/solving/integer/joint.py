"""Solves some or all sub-systems as one program, in this process."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from pyomo_share.arrays import Index, Vector
from pyomo_share.backends.problem import pose
from pyomo_share.backends.simultaneous import Simultaneous
from pyomo_share.decompose.parts import Part
from pyomo_share.messages.columns import Recall, Submit
from pyomo_share.methods.column_generation.ledger import Ledger
from pyomo_share.settings import Settings
from pyomo_share.solvers.external import External
from pyomo_share.solvers.mixed.program import Effort, Program, Solution, Task
from pyomo_share.solvers.mixed.solver import MixedSolver


class Joint:
    """It poses a sub-system when it first needs it, and draws on `store` for compiled structures."""

    def __init__(self, parts: Sequence[Part], settings: Settings, store: dict[Any, Any]) -> None:
        backend = Simultaneous(store, presolve=settings.block_solver is None)  # as the agents have it
        self._problem_of = cache(lambda k: pose(parts[k], backend.compile(parts[k])))
        self._exhausted: dict[bytes, Solution] = {}  # the neighbourhoods that have been searched to the end
        self._outside = (
            None if settings.block_solver is None else External(settings.block_solver, settings.keepfiles)
        )

    def solve_whole(self, ledger: Ledger, effort: Effort) -> tuple[Solution, Program]:
        """The whole model from scratch. The ledger is only read."""
        market = ledger.session.market
        program = self._program(range(len(market.subsystem_names)), market.lower, market.upper)
        task = _least_cost(program, effort, ledger.constant)
        return MixedSolver(program, self._outside).solve(task, ledger.session.deadline), program

    def improve(
        self, ledger: Ledger, members: Index, places: Index, holds_agreed: bool, effort: Effort
    ) -> Solution:
        """Solve the members together, while each of the others keeps to its one column among `places`.

        With `holds_agreed`, an integer variable is fixed if it is the same in all its owner's columns there.
        """
        market, pool = ledger.session.market, ledger.pool
        places = places[~pool.is_ray[places]]
        is_held = ~np.isin(pool.owner[places], members)
        held, places = places[is_held], places[~is_held]
        taken = pool.use[:, held].sum(axis=1)
        program = self._program(members, market.lower - taken, market.upper - taken)
        task = _least_cost(program, effort, ledger.constant + pool.cost[held].sum())
        if holds_agreed:
            ranges = [
                (x.min(axis=0), x.max(axis=0)) if len(x) else (problem.lower, problem.upper)
                for x, problem in zip(_recall(ledger, members, places), program.problems, strict=True)
            ]
            bounds = np.array([task.lower, task.upper])
            lower, upper = np.where(program.is_integer, np.hstack(ranges).clip(*bounds), bounds)
            task = task._replace(lower=lower, upper=upper)
        if (key := b"".join(a.tobytes() for a in (members, held, task.lower, task.upper))) in self._exhausted:
            return self._exhausted[key]
        if ledger.plan is not None:
            task = task._replace(known=np.hstack(_recall(ledger, members, ledger.plan[members]))[0])
        found = MixedSolver(program, self._outside).solve(task, ledger.session.deadline)
        if found.points:
            submit(ledger, members, program.split(found.points[0]), held)
        if not len(held) and np.array_equal([task.lower, task.upper], [program.lower, program.upper]):
            ledger.raise_bound(found.bound)  # it was the whole model
        if found.is_complete and effort.gap <= ledger.gap:
            self._exhausted[key] = found._replace(points=())
        return found

    def _program(self, members: Sequence[int] | Index, lower: Vector, upper: Vector) -> Program:
        return Program([self._problem_of(int(k)) for k in members], (lower, upper))


def submit(ledger: Ledger, members: Index, points: list[Vector], held: Index) -> None:
    """Offer the plan in which the members take these points, and the others the columns that are `held`."""
    pool = ledger.pool
    columns = _ask(ledger, members, [Submit(x) for x in points])
    changes = {int(pool.owner[place]): pool.columns[place] for place in held}
    ledger.offer(changes | dict(zip(members.tolist(), columns, strict=True)))


def _least_cost(program: Program, effort: Effort, constant: float) -> Task:
    weights = np.append(np.zeros(len(program.row_lower) - program.local_count), 1.0)
    return Task(weights, program.lower, program.upper, False, effort, constant)


def _recall(ledger: Ledger, members: Index, places: Index) -> list[Any]:
    owners, numbers = ledger.pool.owner[places], ledger.pool.number[places]
    return _ask(ledger, members, [Recall(numbers[owners == k]) for k in members])


def _ask(ledger: Ledger, members: Index, requests: list[Any]) -> list[Any]:
    """Every process must be sent some request of the kind, so the others are asked to recall nothing."""
    everyone = [Recall(np.empty(0, np.intp))] * len(ledger.session.market.subsystem_names)
    for k, request in zip(members, requests, strict=True):
        everyone[k] = request
    replies = ledger.session.team.ask(everyone)
    return [replies[k] for k in members]
