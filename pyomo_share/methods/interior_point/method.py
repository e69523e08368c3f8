"""The filter line-search method of Waechter and Biegler (2006), with its linear algebra distributed."""

import math
from collections.abc import Generator, Iterator

from pyomo_share.coordinator.market import Iterate
from pyomo_share.coordinator.method import Method
from pyomo_share.coordinator.session import Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.methods.interior_point.filter import Filter
from pyomo_share.methods.interior_point.iteration import Iteration
from pyomo_share.methods.interior_point.whole import Position, Whole
from pyomo_share.numerics.barrier import MU_0
from pyomo_share.tolerances import HEADROOM, INFINITE, NEGLIGIBLE

_WARM_BARRIER = 1e-2
_KAPPA_RESTO = 0.9
_MOST_ACCEPTABLE = 15  # iterations that are good but for the headroom, as IPOPT's acceptable_iter


def interior_point(session: Session, start: Iterate, warm: bool) -> Iterator[Iterate]:
    """Algorithm A. It ends when it can do no better at a point that is nearly feasible."""
    # The audit judges in scales from the answer, which may be that much smaller than ours.
    settings, goal = session.settings, session.target / HEADROOM
    whole = Whole(session, settings.barrier * _first_barrier(session, start, warm, goal), goal / 10)
    if (here := whole.start(start.price, warm)) is None:
        raise _failure("cannot evaluate the model just inside its bounds")
    iteration, acceptable, share = Iteration(whole, here, goal), 0, _KAPPA_RESTO
    while True:
        error = max(here.error(0.0) / whole.steepness, here.residuals.feasibility)
        # Small products add up, and a penalty that is never paid can make the scale dwarf the cost itself.
        gap = here.residuals.gap / max(abs(here.merit.cost), whole.steepness / HEADROOM)
        yield whole.iterate(here, max(HEADROOM * error, gap))
        acceptable = acceptable + 1 if error <= settings.tol else 0
        if acceptable > _MOST_ACCEPTABLE:
            return
        if error <= goal:  # and yet the loop asks for more
            iteration.least_barrier = min(iteration.least_barrier, whole.barrier / HEADROOM)
        if here.merit.cost < -INFINITE:
            raise _failure("has diverged")
        if reached := iteration.advance(here):
            here = reached
        elif here.residuals.feasibility <= goal or acceptable:
            whole.retreat()
            return
        else:
            # As under IPOPT's expect_infeasible_problem, a later phase must do far better than the first.
            here, share = (yield from _restore(whole, here, iteration.filter, share, goal)), NEGLIGIBLE
            iteration.resume(here)


def _first_barrier(session: Session, start: Iterate, warm: bool, goal: float) -> float:
    if not warm:
        # From a start that misses the shared rows, a weak barrier lets an LP leave the central path.
        missed = session.market.errors(start).feasibility
        return MU_0 if session.as_modelled else min(max(MU_0, missed), 1.0)
    # A point that has converged, and that only the audit finds wanting, should not be pushed away.
    needs_polish = session.errors.worst <= session.settings.tol < session.audit_error
    return goal if needs_polish else _WARM_BARRIER


def _restore(
    whole: Whole, start: Position, outer: Filter, share: float, goal: float
) -> Generator[Iterate, None, Position]:
    """Step A-9: lower the violation to this share by the same method, at a point that the filter admits."""
    outer.add(start.merit)
    wanted = min(_KAPPA_RESTO * start.merit.violation, max(share * start.merit.violation, outer.small))
    barrier, whole.barrier = whole.barrier, max(whole.barrier, start.residuals.feasibility)
    if here := whole.restore(start):
        iteration = Iteration(whole, here, goal)
        while here.error(0.0) > whole.steepness * goal:
            if (reached := iteration.advance(here)) is None:
                whole.retreat()
                break
            here = reached
            if here.model_merit.violation <= wanted and outer.admits(here.model_merit):
                break
        violation = here.model_merit.violation
        is_least = here.error(0.0) <= whole.steepness * goal and violation > outer.small
        is_closer = violation <= _KAPPA_RESTO * start.merit.violation and not is_least
        # The point has left its limits under this barrier, and would jam under a much weaker one.
        whole.barrier = barrier if whole.as_modelled else max(barrier, min(whole.barrier, MU_0))
        if is_closer and (resumed := whole.resume(here)):
            return resumed
        if not is_closer:
            yield whole.iterate(here, math.inf)  # its prices point to the rows that conflict
    raise _failure("found no way to meet all rows")


def _failure(what: str) -> Stop:
    message = f"The interior-point method {what}. Try better starting values, or method='admm'."
    return Stop(Outcome.FAILED, message, unexplained=True)


INTERIOR_POINT = Method(
    "interior_point",
    interior_point,
    "its use, how that answers to price, its cost, and a few error measures",
    round_limit=300,
    retries_as_modelled=True,
    needs_plans=True,
    needs_derivatives=True,
)
