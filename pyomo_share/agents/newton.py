"""The sub-systems' side of the interior-point method. Those of one structure take their steps together."""

from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.agents.agent import Agent
from pyomo_share.agents.newton_system import System, Systems
from pyomo_share.agents.stack import Stack, stackable
from pyomo_share.arrays import Matrix, Vector
from pyomo_share.deadline import Deadline
from pyomo_share.messages.newton import (
    Linearisation,
    Merit,
    NewtonCorrection,
    NewtonEstimate,
    NewtonRestore,
    NewtonResume,
    NewtonRetreat,
    NewtonShift,
    NewtonStart,
    NewtonStep,
    NewtonTrial,
    Residuals,
    Trial,
)
from pyomo_share.numerics.barrier import LAMBDA_MAX, Barrier, Restoration, Variables

_Linearisations = Sequence[Linearisation | None]


class _Step(NamedTuple):
    change: Variables
    price_change: Matrix
    residual: Matrix  # that it is meant to remove
    outline: Matrix


class Newton:
    """The barrier problems of a Stack. Each public method answers one message, for all its members."""

    _here: System
    _tried: System
    _removed: Matrix  # the residual that the last trial should have removed
    _correction: Matrix  # that, and what is left

    def __init__(self, agents: Sequence[Agent], requests: Sequence[NewtonStart]) -> None:
        first, use_scale = requests[0], np.array([request.use_scale for request in requests])
        stack = self._stack = Stack(agents, first.cost_scale, use_scale)
        self._count, self._sparse, self._barrier = len(agents), first.sparse, first.barrier
        self._common_scale = np.full((self._count, 1), first.cost_scale)
        lower, upper = stack.relaxed_bounds(first.relaxation)
        problem = Barrier.of(lower, upper, stack.row_limits, first.relaxation, agents[0].scales.as_modelled)
        self._systems = self._model = Systems(stack, problem, stack.cost_scale)
        self._steps: dict[bool, _Step] = {}  # the plain one and the corrected one

    def start(self, requests: Sequence[NewtonStart]) -> _Linearisations:
        stack, problem, barrier = self._stack, self._model.problem, self._barrier
        values, price = (
            problem.start(stack.start, stack.outputs, barrier),
            self._scaled([r.price for r in requests]),
        )
        if not requests[0].warm:
            return self._visit(self._model.for_multipliers(problem.cold(values, barrier), price, barrier))
        point = problem.warm(values, stack.start_multipliers, stack.start_force, barrier)
        return self._visit(self._model.at(point, price, barrier))

    def estimate(self, requests: Sequence[NewtonEstimate]) -> _Linearisations:
        system, price = self._tried, self._scaled([request.price for request in requests])
        solution = self._model.solve(system, 0 * system.gradient, system.residual, price - system.price)
        multipliers = solution[:, self._model.problem.value_count :]
        multipliers[~(np.abs(multipliers).max(axis=1, initial=0.0) <= LAMBDA_MAX)] = 0.0
        return self._visit(
            self._model.at(system.point._replace(multipliers=multipliers), price, self._barrier)
        )

    def shift(self, requests: Sequence[NewtonShift]) -> _Linearisations:
        shift, self._barrier = requests[0]
        self._here = self._systems.at(self._tried.point, self._tried.price, self._barrier, shift)
        return self._visit(self._here)

    def step(self, requests: Sequence[NewtonStep]) -> list[Trial]:
        _, barrier, length, corrected = requests[0]
        here = self._here if corrected else self._tried
        self._here, self._barrier, systems, problem = here, barrier, self._systems, self._systems.problem
        price_change = self._scaled([request.price_change for request in requests])
        residual = self._correction if corrected else here.residual
        solution = systems.solve(here, barrier * problem.repulsion(here.point.values), residual, price_change)
        change = problem.step(here.point, solution, barrier)
        outline = problem.outline(here.point, change, systems.cost_gradient(here, barrier), barrier)
        outline[:, 1:2] *= systems.cost_scale
        self._steps[corrected] = _Step(change, price_change, residual, outline)
        return self.trial([NewtonTrial(np.array([length]), corrected)])

    def trial(self, requests: Sequence[NewtonTrial]) -> list[Trial]:
        (first, *further), corrected = requests[0]
        stack, systems, here, step = self._stack, self._systems, self._here, self._steps[corrected]
        length = np.minimum(first, step.outline[:, :1])
        self._removed = length * step.residual
        point = systems.problem.advance(here.point, step.change, length, self._barrier)
        reached = self._visit(systems.at(point, here.price + first * step.price_change, self._barrier))

        merits = np.empty((self._count, len(further), len(Merit._fields)))
        uses = np.empty((self._count, len(further), here.price.shape[1]))
        for k, shorter in enumerate(further):
            values = here.point.values + shorter * step.change.values
            outputs = stack.outputs(values)
            merits[:, k], uses[:, k] = self._merits(systems, values, outputs), stack.uses(outputs)
        undefined = ~np.isfinite(merits.sum(axis=2) + uses.sum(axis=2))
        merits[undefined], uses[undefined] = (np.inf, 0.0, 0.0), 0.0
        if not further:  # one object for all is quicker to send
            return list(map(Trial, *step.outline.T.tolist(), reached, repeat(merits[0]), repeat(uses[0])))
        return list(map(Trial, *step.outline.T.tolist(), reached, merits, uses))

    def correct(self, _: Sequence[NewtonCorrection]) -> list[Vector]:
        self._correction = self._removed + self._tried.residual
        self._systems.factor(self._here, self._barrier)
        return list(self._systems.drift(self._here, self._correction))

    def restore(self, requests: Sequence[NewtonRestore]) -> _Linearisations:
        here, (self._barrier,) = self._here, requests[0]
        rows = self._stack.rows(here.derivatives.outputs)
        problem = Restoration(self._model.problem, here.point, rows, self._barrier)
        self._systems = Systems(self._stack, problem, self._common_scale)
        return self._visit(self._systems.at(problem.first, 0 * here.price, self._barrier))

    def resume(self, requests: Sequence[NewtonResume]) -> _Linearisations:
        self._systems, (self._barrier,) = self._model, requests[0]
        point = self._model.problem.centred(self._tried.point.values, self._barrier)
        return self._visit(self._model.for_multipliers(point, 0 * self._tried.price, self._barrier))

    def retreat(self, _: Sequence[NewtonRetreat]) -> list[None]:
        self._tried = self._here
        self._hand_back(self._here.point)
        return [None] * self._count

    def _visit(self, system: System) -> _Linearisations:
        """Factor at once, so that a trial point that is accepted needs no round of its own."""
        systems, point, outputs = self._systems, system.point, system.derivatives.outputs
        self._tried, concave = system, systems.factor(system, self._barrier)
        merits = model_merits = self._merits(systems, point.values, outputs)
        if systems is not self._model:
            model_merits = self._merits(self._model, point.values, outputs)
        if not all(np.isfinite(part).all() for part in (concave, outputs, system.gradient, merits)):
            return [None] * self._count
        self._hand_back(point)
        residuals = systems.problem.residuals(point, system.gradient, system.residual)
        residuals[:, -1:] *= systems.cost_scale
        return list(
            map(
                Linearisation,
                self._stack.uses(outputs),
                map(Merit._make, merits.tolist()),
                map(Merit._make, model_merits.tolist()),
                map(Residuals._make, residuals.tolist()),
                systems.sensitivities(system, concave.astype(int).tolist(), self._sparse),
            )
        )

    def _hand_back(self, point: Variables) -> None:
        self._stack.hand_back(point.values, point.multipliers, self._systems.problem.force(point))

    def _merits(self, systems: Systems, values: Matrix, outputs: Matrix) -> Matrix:
        merits = systems.problem.merit(values, self._stack.rows(outputs), outputs[:, -1], self._barrier)
        merits[:, 1:] *= systems.cost_scale
        return merits

    def _scaled(self, prices: Sequence[Vector]) -> Matrix:
        return np.array(prices) / self._systems.cost_scale


_ANSWERS: dict[type, Callable[[Newton, Any], Sequence[Any]]] = {
    NewtonStart: Newton.start,
    NewtonEstimate: Newton.estimate,
    NewtonShift: Newton.shift,
    NewtonStep: Newton.step,
    NewtonTrial: Newton.trial,
    NewtonCorrection: Newton.correct,
    NewtonRestore: Newton.restore,
    NewtonResume: Newton.resume,
    NewtonRetreat: Newton.retreat,
}


class NewtonHalf:
    requests = tuple(_ANSWERS)

    def __init__(self, agents: Sequence[Agent], deadline: Deadline) -> None:
        self._agents, self._deadline = agents, deadline
        self._batches: list[tuple[list[int], Newton]] = []

    def answer(self, requests: Sequence[Any]) -> list[Any]:
        if isinstance(requests[0], NewtonStart):
            self._batches = [
                (members, Newton([self._agents[k] for k in members], [requests[k] for k in members]))
                for members in stackable(self._agents)
            ]
        answer, replies = _ANSWERS[type(requests[0])], dict[int, Any]()
        for members, batch in self._batches:
            self._deadline.check()
            replies.update(zip(members, answer(batch, [requests[k] for k in members]), strict=True))
        return [replies[k] for k in range(len(requests))]
