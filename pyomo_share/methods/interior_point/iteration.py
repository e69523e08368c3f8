"""One iteration of Algorithm A in Waechter and Biegler (2006). Steps and constants have its names."""

from pyomo_share.coordinator.stall import Stall
from pyomo_share.methods.interior_point.barrier_update import (
    KAPPA_EPSILON,
    adaptive_barrier,
    monotone_barrier,
    solves_barrier_problem,
)
from pyomo_share.methods.interior_point.filter import Filter
from pyomo_share.methods.interior_point.whole import Position, Step, Whole
from pyomo_share.tolerances import SHARPEST

_DELTA_W_MIN, _DELTA_W_FIRST, _DELTA_W_MAX = 1e-20, 1e-4, 1e40
_KAPPA_W_DOWN, _KAPPA_W_UP, _KAPPA_W_FIRST_UP = 1 / 3, 8.0, 100.0
_P_MAX, _KAPPA_SOC = 4, 0.99
_KAPPA_F = 0.999
_MOST_SHORTENED = 4  # iterations in a row, before the filter is suspected
_CRAWL = 5  # shortened steps that fail to halve the violation, before restoration is the better way
_TRIALS_A_ROUND = 8


class Iteration:
    """What one iteration hands on to the next: for the model, or for one restoration phase."""

    def __init__(self, whole: Whole, first: Position, goal: float) -> None:
        """`goal` is the error to aim for, with slopes of the cost taken as one."""
        self._whole = whole
        self.least_barrier = whole.steepness * goal / KAPPA_EPSILON**2
        self.filter = Filter(first.merit, whole.barrier)
        self._last_shift = self._last_length = 0.0
        self._tiny_steps = self._shortened = 0
        self._violation = Stall(first.merit.violation)  # which counts only shortened steps

    def resume(self, here: Position) -> None:
        """Go on after a restoration phase."""
        self._violation, self._tiny_steps = Stall(here.merit.violation), 0
        self._last_length = 0.0
        if self.filter.barrier != self._whole.barrier or not self.filter.admits(here.merit):
            self.filter.reset(self._whole.barrier)

    def advance(self, here: Position) -> Position | None:
        """The next point, or None if there is no acceptable step."""
        has_fallen = self._lower_barrier(here)
        # The cost of the restoration problem changes with the barrier.
        fresh = self._whole.shift(here, 0.0) if has_fallen and self._whole.is_restoring else here
        convex = self._correct_inertia(fresh)
        return convex and self._search_line(convex)

    def _lower_barrier(self, here: Position) -> bool:
        """Step A-3."""
        whole, before = self._whole, self._whole.barrier
        # Two tiny steps show that a barrier problem is solved as well as can be (Section 3.9).
        is_solved = self._tiny_steps >= 2 or solves_barrier_problem(here, before)
        if whole.is_adaptive:
            barrier = adaptive_barrier(here, before, is_solved, self._last_length)
        else:
            barrier = monotone_barrier(here, before, is_solved, self.least_barrier)
        if (barrier := max(barrier, self.least_barrier)) >= before:
            return False
        whole.barrier = barrier
        self.filter.reset(barrier)
        self._tiny_steps, self._violation = 0, Stall()
        return True

    def _correct_inertia(self, here: Position | None) -> Position | None:
        """Algorithm IC: shift all Hessians alike, until the whole model curves up along its rows."""
        shift, last = 0.0, self._last_shift
        while here and not self._whole.factor(here, shift):
            if shift:
                shift *= _KAPPA_W_UP if last else _KAPPA_W_FIRST_UP
            else:
                shift = max(_DELTA_W_MIN, _KAPPA_W_DOWN * last) if last else _DELTA_W_FIRST
            here = self._whole.shift(here, shift) if shift <= _DELTA_W_MAX else None
        self._last_shift = shift or last
        return here

    def _search_line(self, here: Position) -> Position | None:
        """Steps A-4 and A-5."""
        whole, step = self._whole, self._whole.step(here)
        self._tiny_steps = self._tiny_steps + 1 if step.size < SHARPEST else 0
        self._last_length = step.longest
        if not step.longest or self._tiny_steps > 2:
            return None
        if self._tiny_steps:
            return step.reached
        is_taken, first = self._try_longest(here, step, step)
        if full := first if is_taken else first and self._correct_to_second_order(here, step, first):
            self._shortened = 0
            return full
        if self._violation.rounds >= _CRAWL and here.merit.violation > self.filter.small:
            return None
        if shorter := self._backtrack(here, step):
            self._shortened += 1
            self._violation.observe(shorter.merit.violation)
            if self._shortened > _MOST_SHORTENED and first and not self.filter.admits(first.merit):
                self.filter.tighten(first.merit)
                self._shortened = 0
            return shorter
        # Section 3.3: near a solution a step that the filter refuses may still lower the error.
        if first and first.error(whole.barrier) <= _KAPPA_F * here.error(whole.barrier):
            return whole.attempt(here, step, [step.longest])[0]
        return None

    def _try_longest(self, here: Position, plain: Step, step: Step) -> tuple[bool, Position | None]:
        """Whether the longest share of a step is taken, and where it leads.

        The point at which the sub-systems' own limits stop them came with the step, and saves a round if the
        filter accepts it. Otherwise all go as far as the one that is stopped first.
        """
        may_take = step.is_even or self._whole.is_adaptive
        if may_take and self._takes(here, plain, step.reached, plain.longest):
            return True, step.reached
        if step.is_even:
            return False, step.reached
        tried, _ = self._whole.attempt(here, step, [step.longest])
        return self._takes(here, plain, tried, plain.longest), tried

    def _correct_to_second_order(self, here: Position, plain: Step, tried: Position) -> Position | None:
        """Steps A-5.5 to A-5.9."""
        step, violation = plain, here.merit.violation
        for _ in range(_P_MAX if tried.merit.violation >= violation else 0):
            step = self._whole.correct(here, step, tried)
            is_taken, corrected = self._try_longest(here, plain, step)
            if is_taken:
                return corrected
            if corrected is None or corrected.merit.violation > _KAPPA_SOC * violation:
                break
            tried, violation = corrected, corrected.merit.violation
        return None

    def _backtrack(self, here: Position, step: Step) -> Position | None:
        """Step A-5.10. Shorter trials ride along with each one, to tell which is worth the next round."""
        length, shortest = step.longest / 2, self.filter.shortest(here.merit, step.descent)
        while length >= shortest:
            lengths = [length / 2**k for k in range(_TRIALS_A_ROUND)]
            tried, merits = self._whole.attempt(here, step, lengths)
            if self._takes(here, step, tried, length):
                return tried
            hopeful = (
                shorter
                for shorter, merit in zip(lengths[1:], merits, strict=True)
                if self.filter.accepts(here.merit, merit, shorter, step.descent)
            )
            length = next(hopeful, lengths[-1] / 2)
        return None

    def _takes(self, here: Position, step: Step, trial: Position | None, length: float) -> bool:
        if trial is None:
            return False
        # The Armijo test guards against a feasible end that is not optimal. So does an error that halves.
        barrier = self._whole.barrier
        is_halved = self._whole.is_adaptive and trial.error(barrier) < here.error(barrier) / 2
        for descent in (step.descent, 0.0) if is_halved else (step.descent,):
            if self.filter.accepts(here.merit, trial.merit, length, descent):
                self.filter.record(here.merit, trial.merit, length, descent)
                return True
        return False
