"""Solves a batch of local problems from their last solutions, in a few Newton steps each.

First come steps of the primal-dual active-set method (Hintermueller, Ito and Kunisch 2002). One is enough
for a quadratic program whose binding limits stay the same. A problem on which they stop helping is moved
off its limits, as far as they overshot them, and goes on by Mehrotra's predictor-corrector method (1992).

There is no line search. What does not end at a verified local minimum is left to IPOPT.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_share.arrays import Mask, Vector, largest_by, sum_by, without_beyond
from pyomo_share.backends.problem import Point
from pyomo_share.deadline import Deadline
from pyomo_share.solvers.batch import Batch
from pyomo_share.solvers.local import Goal
from pyomo_share.tolerances import NEGLIGIBLE, OUTGROWN, SHARPEST, TO_BOUNDARY

_MOST_GUESSES, _MOST_STEPS = 6, 40  # active-set steps, and barrier steps


class _State(NamedTuple):
    """A primal-dual point of a batch, or a step."""

    values: Vector
    multipliers: Vector
    room: Vector  # for each finite limit, the distance to it
    force: Vector  # and its multiplier


class WarmSolver:
    """Every mask and every length has an entry for each problem, so each goes its own way."""

    def __init__(self, batch: Batch, accuracy: float, farthest: float, deadline: Deadline) -> None:
        """A solution counts only if its values, in their scales, stay below `farthest`."""
        self.batch, self._accuracy, self._farthest, self._deadline = batch, accuracy, farthest, deadline
        # A limit that no such solution can come near would only blur the barrier.
        limits = np.array(without_beyond(farthest**2, batch.lower, batch.upper))
        side, self._value = np.nonzero(np.isfinite(limits) & batch.is_free)
        self._sign, self._limit = 2.0 * side - 1, limits[side, self._value]
        self._owner = batch.owner[self._value]
        self._half_width = (limits[1] - limits[0])[self._value] / 2
        self._limit_count = np.maximum(np.bincount(self._owner, minlength=batch.count), 1)

    def solve(
        self, goals: Sequence[Goal | None], starts: Sequence[Point], warm: Mask, inexact: bool
    ) -> list[Point | None]:
        """Each problem's minimiser, or None. `warm` says which starts have multipliers worth keeping."""
        batch = self.batch
        wanted = np.array([goal is not None for goal in goals])
        self._objective = batch.objective(goals)
        state = self._start(starts, warm)
        error = self._error(state)
        # An inexact solve may leave a share of the error with which it began.
        loosest = self._accuracy / NEGLIGIBLE if inexact else self._accuracy
        self._enough = np.clip(NEGLIGIBLE * error, self._accuracy, loosest)

        state, solved, overshoot = self._guess(state, error, warm & wanted)
        if (rest := wanted & ~solved).any():
            state = self._chosen(rest, self._centred(state, overshoot), state)
            state, solved = self._follow_barrier(state, rest, solved)
        force = np.where(batch.is_free, self._by_value(state.force), -self._gradient)
        solved &= batch.is_convex(solved) & (batch.reach(state.values) < self._farthest)
        points = batch.points(state.values, force, self._objective)
        return [p if ok else None for p, ok in zip(points, solved.tolist(), strict=True)]

    def _start(self, points: Sequence[Point], warm: Mask) -> _State:
        batch = self.batch
        values, force = batch.scaled(points, self._objective)
        force, multipliers = np.where(warm[batch.owner], force, 0.0), np.zeros(len(values))
        multipliers[batch.rows] = force[batch.rows]
        self._marginal = self._objective.price
        self._linearise(values, multipliers, np.ones(batch.count, bool))
        values[batch.rows] = self._rows
        state = _State(values, multipliers, self._room(values), (self._sign * force[self._value]).clip(0))
        # So close to the limits, a barrier step is an active-set step.
        return self._centred(state, np.full(batch.count, SHARPEST))

    def _guess(self, state: _State, least: Vector, going: Mask) -> tuple[_State, Mask, Vector]:
        """Active-set steps, until the second that does not lower the error.

        Returns the best state, which problems it solves, and how far the step from it overshot the limits.
        """
        count = self.batch.count
        best, is_best, overshoot = state, going, np.ones(count)
        solved, setbacks = np.zeros(count, bool), np.zeros(count)
        for _ in range(_MOST_GUESSES):
            if not going.any():
                break
            self._factor(state, going)
            step = self._step(state, 0.0)
            moved = self._moved(state, step, 1 / np.maximum(self.batch.worst(step.values), 1.0))
            beyond = largest_by(self._owner, np.minimum(moved.room, moved.force).clip(None, 0), count)
            overshoot = np.where(is_best, np.fmin(np.maximum(beyond, least), 1.0), overshoot)
            state = self._chosen(going, self._centred(moved, np.full(count, SHARPEST)), state)
            error = self._evaluate(state, going)
            solved |= going & (error <= self._enough)
            is_best = going & (solved | (error < least))
            best, least = self._chosen(is_best, state, best), np.where(is_best, error, least)
            setbacks += ~is_best
            going = going & ~solved & (setbacks < 2) & (error < OUTGROWN)
        return best, solved, overshoot

    def _follow_barrier(self, state: _State, going: Mask, solved: Mask) -> tuple[_State, Mask]:
        too_much = OUTGROWN * np.maximum(self._evaluate(state, going), 1.0)
        for _ in range(_MOST_STEPS):
            self._factor(state, going)
            predictor, gap = self._step(state, 0.0), self._gap(state)
            left = self._gap(self._moved(state, predictor, self._reach(state, predictor, 1.0)))
            barrier = gap * np.fmin(left / gap, 1.0) ** 3
            step = self._step(state, barrier[self._owner] - predictor.room * predictor.force)
            state = self._chosen(
                going, self._moved(state, step, self._reach(state, step, TO_BOUNDARY)), state
            )
            error = self._evaluate(state, going)
            solved = solved | (going & (error <= self._enough))
            going = going & ~solved & (error < too_much)
            if not going.any():
                break
        return state, solved

    def _centred(self, state: _State, shift: Vector) -> _State:
        """A nearby state within the limits, at each of which room times force is about `shift` squared.

        A limit that was passed comes to bind, and one whose force is negative is let go.
        """
        shift, pressure = shift[self._owner], state.force - np.minimum(state.room, 0)
        larger = (np.abs(pressure) + np.sqrt(pressure**2 + 4 * shift**2)) / 2
        margin = np.minimum(np.where(pressure > 0, shift**2 / larger, larger), self._half_width)
        values = np.clip(state.values, self.batch.lower, self.batch.upper)
        values -= self._by_value(np.maximum(margin - self._room(values), 0))
        room = np.maximum(self._room(values), margin)
        return _State(values, state.multipliers, room, np.maximum(state.force - state.room, shift**2 / room))

    def _linearise(self, values: Vector, multipliers: Vector, wanted: Mask) -> None:
        self._deadline.check()
        self._rows, self._gradient, self._marginal = self.batch.linearise(
            values, multipliers, self._marginal, self._objective, wanted
        )

    def _evaluate(self, state: _State, wanted: Mask) -> Vector:
        self._linearise(state.values, state.multipliers, wanted)
        return self._error(state)

    def _error(self, state: _State) -> Vector:
        """The largest residual of each problem's KKT conditions; NaN where an output is not finite."""
        batch = self.batch
        residual = np.abs(self._gradient + self._by_value(state.force)) * batch.is_free
        residual[batch.rows] += np.abs(self._rows - state.values[batch.rows])
        idle = largest_by(self._owner, np.minimum(state.room, state.force), batch.count)
        return np.where(np.isfinite(batch.costs), np.maximum(batch.worst(residual), idle), np.nan)

    def _factor(self, state: _State, wanted: Mask) -> None:
        stiffness = sum_by(self._value, state.force / state.room, len(state.values))
        self.batch.factor(stiffness, self._objective, wanted)

    def _step(self, state: _State, product: Vector | float) -> _State:
        """Newton's step towards room times force equal to `product`."""
        gradient = self._gradient + self._by_value(product / state.room)
        values, multipliers = self.batch.solve(gradient, self._rows - state.values[self.batch.rows])
        room = -self._sign * values[self._value]
        return _State(values, multipliers, room, (product - state.force * room) / state.room - state.force)

    def _reach(self, state: _State, step: _State, share: float) -> Vector:
        """The step lengths, up to one, that use up this share of some room or force."""
        rate = np.minimum(step.room / state.room, step.force / state.force).clip(None, 0)
        return share / np.maximum(largest_by(self._owner, rate, self.batch.count), share)

    def _gap(self, state: _State) -> Vector:
        return sum_by(self._owner, state.room * state.force, self.batch.count) / self._limit_count

    def _room(self, values: Vector) -> Vector:
        return self._sign * (self._limit - values[self._value])

    def _by_value(self, force: Vector) -> Vector:
        return sum_by(self._value, self._sign * force, len(self.batch.owner))

    def _moved(self, state: _State, step: _State, length: Vector) -> _State:
        return _State(*map(lambda old, by, change: old + by * change, state, self._spread(length), step))

    def _chosen(self, which: Mask, this: _State, other: _State) -> _State:
        return this if which.all() else _State(*map(np.where, self._spread(which), this, other))

    def _spread(self, by_problem: np.ndarray) -> list[np.ndarray]:
        by_value, by_limit = by_problem[self.batch.owner], by_problem[self._owner]
        return [by_value, by_value, by_limit, by_limit]
