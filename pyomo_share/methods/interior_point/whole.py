"""The barrier problem of the whole model, put together from the sub-systems' replies and the shared rows."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_share.arrays import Matrix, Vector, largest, without_beyond
from pyomo_share.coordinator.market import Iterate
from pyomo_share.coordinator.session import Session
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
    Sensitivity,
    Trial,
)
from pyomo_share.methods.interior_point.schur import SchurComplement, needs_sparse_slopes
from pyomo_share.numerics.barrier import LAMBDA_MAX, Barrier, Restoration, Variables
from pyomo_share.tolerances import INFINITE, STEEPEST

_NO_UNKNOWNS = np.empty((1, 0))


class Position(NamedTuple):
    """A point of the whole model."""

    shared: Variables  # the slacks and the scaled prices of the shared rows
    use: Vector
    merit: Merit
    model_merit: Merit
    residuals: Residuals
    sensitivities: Sequence[Sensitivity]

    def error(self, barrier: float) -> float:
        """How far it is from solving the barrier problem (Eq. 5)."""
        stationarity, feasibility, least, most, *_ = self.residuals
        return max(stationarity, feasibility, most - barrier, barrier - least)


class Step(NamedTuple):
    """A Newton step of the whole model."""

    shared: Variables
    corrected: bool
    residual: Matrix  # of the shared rows, which it is meant to remove
    longest: float
    descent: float
    size: float
    reached: Position | None  # with each sub-system as far along it as its own limits allow
    is_even: bool  # all have come equally far


class Whole:
    """Most of its methods take a round. They return None for a point where the model cannot be evaluated."""

    def __init__(self, session: Session, barrier: float, relaxation: float) -> None:
        self._session, self._market, self.barrier = session, session.market, barrier
        self._sparse, self._relaxation, market = needs_sparse_slopes(session), relaxation, session.market
        # Our cost scales give slopes of one. The modeller's are IPOPT's already.
        self.as_modelled, self.steepness = session.as_modelled, 1.0 if session.as_modelled else STEEPEST
        self._cost_scale = market.cost_scale / self.steepness
        lower, upper = without_beyond(INFINITE, market.lower, market.upper)
        counts = np.isfinite(lower) | np.isfinite(upper)  # any other row reads 0 == 0, and has no price
        # A shared limit holds back all its users, so its barrier is as heavy as theirs together.
        users = np.ones(market.row_count) if session.as_modelled else market.users
        self._row_scale, limited = market.use_scale * users, counts & (lower < upper)
        self._weight = (
            float(np.average(users, weights=limited if limited.any() else None)) if len(users) else 1.0
        )
        self._row_factor, self._own_cost_scale = counts / self._row_scale, self._weight * self._cost_scale
        low, high = (np.where(counts, limit, 0.0)[None] / self._row_scale for limit in (lower, upper))
        self._problem = self._model = Barrier.of(
            _NO_UNKNOWNS, _NO_UNKNOWNS, (low, high), relaxation, self.as_modelled
        )
        self._schur: SchurComplement | None = None

    @property
    def is_restoring(self) -> bool:
        return self._problem is not self._model

    @property
    def is_adaptive(self) -> bool:
        """Whether it may depart from IPOPT's steps. Restoration and the second attempt keep to them."""
        return not (self.as_modelled or self.is_restoring)

    def iterate(self, at: Position, local_error: float) -> Iterate:
        price, cost = self._price(at.shared), at.model_merit.cost * self._cost_scale
        return Iterate(
            self._market.admissible(price), at.use, price[self._market.row], local_error, cost=cost
        )

    def start(self, price: Vector, warm: bool) -> Position | None:
        market, price = self._market, price * (self._row_factor > 0) * warm
        replies = self._ask(
            NewtonStart(own, self.barrier, self._cost_scale, scale, self._relaxation, warm, self._sparse)
            for own, scale in zip(market.post(price), market.post(market.use_scale), strict=True)
        )
        if not all(replies):
            return None
        rows = self._rows(np.concatenate([reply.use for reply in replies]))
        slacks = self._model.start(_NO_UNKNOWNS, lambda _: rows, self.barrier)
        if not warm:
            return self._estimate(self._position(self._model.cold(slacks, self.barrier), replies))
        multipliers = price[None] * self._row_scale / self._own_cost_scale
        return self._position(self._model.warm(slacks, multipliers, _NO_UNKNOWNS, self.barrier), replies)

    def factor(self, at: Position, shift: float) -> bool:
        """Prepare to step from a position that has this shift. Says whether the inertia is right."""
        return self._factor(at, self._problem.stiffness(at.shared, self.barrier) + shift)

    def shift(self, at: Position, shift: float) -> Position | None:
        return self._position(at.shared, self._tell(NewtonShift(shift, self.barrier), "inertia"))

    def step(self, at: Position) -> Step:
        return self._step(at, [s.drift for s in at.sensitivities], self._residual(at), False)

    def correct(self, at: Position, step: Step, tried: Position) -> Step:
        """The second-order correction of a step whose longest share was the last trial (Eq. 26 and 27)."""
        residual = step.longest * step.residual + self._residual(tried)
        return self._step(at, self._tell(NewtonCorrection(), "line search"), residual, True)

    def attempt(
        self, at: Position, step: Step, lengths: Sequence[float]
    ) -> tuple[Position | None, list[Merit]]:
        """The position at the first length, and the merit at each of the others."""
        trials: list[Trial] = self._tell(NewtonTrial(np.array(lengths), step.corrected), "line search")
        shared = self._problem.advance(at.shared, step.shared, lengths[0], self.barrier)
        uses, merits = np.hstack([t.uses for t in trials]), np.stack([t.merits for t in trials], axis=1)
        return self._position(shared, [trial.reached for trial in trials]), [
            self._merit(self._problem, at.shared.values + length * step.shared.values, use, own)
            for length, use, own in zip(lengths[1:], uses, merits, strict=True)
        ]

    def restore(self, at: Position) -> Position | None:
        problem = Restoration(self._model, at.shared, self._rows(at.use), self.barrier)
        self._problem, self._schur = problem, None
        return self._position(problem.first, self._tell(NewtonRestore(self.barrier)))

    def resume(self, at: Position) -> Position | None:
        replies = self._tell(NewtonResume(self.barrier))
        self._problem, self._schur = self._model, None
        return self._estimate(self._position(self._model.centred(at.shared.values, self.barrier), replies))

    def retreat(self) -> None:
        self._tell(NewtonRetreat(), "line search")

    def _estimate(self, at: Position | None) -> Position | None:
        """With least-squares multipliers (Eq. 36)."""
        if at is None:
            return None
        shared = at.shared
        if self._factor(at, np.ones_like(shared.values)):
            drift = np.concatenate([sensitivity.drift for sensitivity in at.sensitivities])
            multipliers = self._solve(shared, -self._model.force(shared), self._rows(drift)).multipliers
            if largest(multipliers) <= LAMBDA_MAX:
                shared = shared._replace(multipliers=multipliers)
        return self._position(shared, self._ask(map(NewtonEstimate, self._market.post(self._price(shared)))))

    def _factor(self, at: Position, stiffness: Matrix) -> bool:
        if self._schur is None:
            market = self._market
            factors = market.post(self._row_factor * self._own_cost_scale**0.5)
            self._schur = SchurComplement(self._problem, market.deal(market.row), factors, at.sensitivities)
        return self._schur.factor(at.sensitivities, stiffness, self.barrier)

    def _solve(self, shared: Variables, push: Matrix, surplus: Matrix) -> Variables:
        assert self._schur is not None
        return self._problem.step(shared, self._schur.solve(push, surplus), self.barrier)

    def _step(self, at: Position, drifts: list[Vector], residual: Matrix, corrected: bool) -> Step:
        problem, shared, barrier = self._problem, at.shared, self.barrier
        change = np.concatenate(drifts) + barrier * np.concatenate([s.centring for s in at.sensitivities])
        push = barrier * problem.repulsion(shared.values) - self._gradient(shared.values, shared.multipliers)
        step = self._solve(shared, push, residual + self._rows(change))
        own = problem.outline(shared, step, self._gradient(shared.values, 0 * shared.multipliers), barrier)
        length, descent, size = own[0].tolist()
        trials: list[Trial] = self._ask(
            (NewtonStep(price, barrier, length, corrected) for price in self._market.post(self._price(step))),
            "line search" if corrected else "",
        )
        longest = min(length, *(trial.longest for trial in trials))
        return Step(
            step,
            corrected,
            residual,
            longest,
            self._weight * descent + sum(trial.descent for trial in trials) / self._cost_scale,
            max(size, *(trial.size for trial in trials)),
            self._position(problem.advance(shared, step, length, barrier), [t.reached for t in trials]),
            longest == length,
        )

    def _position(self, shared: Variables, replies: Sequence[Linearisation | None]) -> Position | None:
        if len(usable := [reply for reply in replies if reply]) < len(replies):
            return None
        uses, merits, model_merits, residuals, sensitivities = zip(*usable, strict=True)
        use, problem = np.concatenate(uses), self._problem
        gradient = self._gradient(shared.values, shared.multipliers)
        own = problem.residuals(shared, gradient, problem.residual(shared.values, self._rows(use)))
        own[:, -1] *= self._own_cost_scale
        stationarity, feasibility, least, most, means, gaps = np.vstack([own, residuals]).T
        mean, gap = means.sum() / max(np.count_nonzero(means), 1), gaps.sum() / self._cost_scale
        worst = stationarity.max(), feasibility.max(), least.min(), most.max(), mean, gap
        merit = model_merit = self._merit(problem, shared.values, use, merits)
        if self.is_restoring:
            model_merit = self._merit(self._model, shared.values, use, model_merits)
        return Position(shared, use, merit, model_merit, Residuals(*map(float, worst)), sensitivities)

    def _merit(self, problem: Barrier, slacks: Matrix, use: Vector, merits: Any) -> Merit:
        (own,) = problem.merit(slacks, self._rows(use), np.zeros(1), self.barrier)
        return Merit(
            *(
                own * [1.0, self._weight, self._weight]
                + np.sum(merits, axis=0) / [1.0, self._cost_scale, self._cost_scale]
            ).tolist()
        )

    def _gradient(self, slacks: Matrix, multipliers: Matrix) -> Matrix:
        return self._problem.gradient(slacks, multipliers, _NO_UNKNOWNS, self.barrier)

    def _price(self, shared: Variables) -> Vector:
        return shared.multipliers[0] * self._row_factor * self._own_cost_scale

    def _rows(self, use: Vector) -> Matrix:
        return (self._market.total(use) * self._row_factor)[None]

    def _residual(self, at: Position) -> Matrix:
        return self._problem.residual(at.shared.values, self._rows(at.use))

    def _ask(self, requests: Iterable[Any], step: str = "") -> list[Any]:
        return self._session.ask(requests, "restoration" if self.is_restoring else step)

    def _tell(self, request: Any, step: str = "") -> list[Any]:
        return self._ask([request] * len(self._market.subsystem_names), step)
