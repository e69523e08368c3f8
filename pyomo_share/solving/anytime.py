"""Plans that meet every row, for a run that is stopped before it has converged.

The limits are dealt out as budgets, and each sub-system plans within its own. One that cannot is spared
in the next deal. If a few deals do not settle it, ADMM looks for any allocation that all can meet, and
that is dealt out. The coordinator learns nothing but use.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice

import numpy as np

from pyomo_share.arrays import Vector, excess
from pyomo_share.coordinator.market import Iterate, Market
from pyomo_share.coordinator.session import Round, Session
from pyomo_share.deadline import Outcome, Stop
from pyomo_share.messages import Survey
from pyomo_share.messages.budget import Budget
from pyomo_share.methods.admm.method import nearest_allocation

_FITS, _EXACT = 1e-6, 1e-8  # of a row's size: the violation that will do, and the one aimed for
_STIFF = 1e4  # in prices per use
_SPARED = 0.1  # what is left of a link's part in the cuts, once it has failed to make one
_MOST_DEALS, _MOST_SEARCHES = 8, 100  # rounds
_LEAST_RESERVE, _MOST_RESERVE = 0.1, 1 / 3  # of the time


@contextmanager
def time_in_reserve(session: Session) -> Iterator[None]:
    """Bring the deadline forward by what the deals may take, as far as the rounds so far can tell."""
    deadline = session.deadline
    end, seconds, began = deadline.at, max(deadline.seconds_left, 0.0), deadline.elapsed
    if not (session.settings.anytime and math.isfinite(end)):
        yield
        return

    def reserve(record: Round) -> None:
        needed = _MOST_SEARCHES / 2 * (record.seconds - began) / record.number
        deadline.at = end - min(max(needed, _LEAST_RESERVE * seconds), _MOST_RESERVE * seconds)

    deadline.at = end - _MOST_RESERVE * seconds
    session.observers.append(reserve)
    try:
        yield
    finally:
        session.observers.remove(reserve)
        deadline.at = end


def feasible_end(session: Session, stop: Stop, latest: Mapping[int, int]) -> Stop | None:
    """The end to report instead of `stop`, if plans that meet every row are wanted and can be found.

    `latest` holds the most intervals of each sub-system that has a free final time.
    """
    cause = {
        Outcome.ROUND_LIMIT: "The round limit was reached",
        Outcome.TIME_LIMIT: "The time limit was near",
        Outcome.INTERRUPTED: "The callback stopped the run",
    }.get(stop.outcome)
    if not (session.settings.anytime and cause) or session.deadline.expired:
        return None
    first = session.horizons or latest
    for horizons in [first] if first == latest else [first, latest]:
        with suppress(Stop), np.errstate(all="ignore"):
            _close_round(session)
            if horizons:
                session.set_horizons(horizons, horizons.keys())
            if _fit(session):
                return Stop(
                    Outcome.FEASIBLE,
                    f"{cause}, so each sub-system has planned within a budget. All rows hold, but the plan "
                    "may not be optimal, and the prices are estimates.",
                )
    return None


def _fit(session: Session) -> bool:
    """Whether the sub-systems have been left with plans that meet the rows."""
    market, price, use = session.market, session.market.admissible(session.iterate.price), session.iterate.use
    if not session.method.splits:  # its solver has moved the plans, but has not said where to
        requests = map(Survey, market.post(market.limit_size), market.post(price))
        use = np.concatenate([sizes.use for sizes in session.team.ask(list(requests))])
    if not np.isfinite(np.append(price, use)).all():
        return False
    session.round_limit = session.rounds + 2 * _MOST_DEALS + _MOST_SEARCHES
    worth = np.maximum(np.abs(price), market.price_scale) / np.maximum(market.row_size(use), market.use_scale)
    stiff = _STIFF * worth
    enough = min(_FITS, session.settings.tol)
    use = _follow(session, _deals(session, price, use, stiff, True), _MOST_DEALS, _EXACT)
    if session.errors.feasibility > enough:
        search = nearest_allocation(session, use, _STIFF * stiff, "budget search")
        use = _follow(session, search, _MOST_SEARCHES, enough / 2)
        # The search has all but ignored the costs, so let each find the cheapest plan for its use.
        use = _follow(session, _deals(session, price, use, _STIFF**0.5 * stiff, False), _MOST_DEALS, _EXACT)
    if fits := session.errors.feasibility <= enough:
        session.iterate = session.iterate._replace(price=price, use=use)
    return fits


def _follow(session: Session, rounds: Iterator[Vector], most: int, violation: float) -> Vector:
    """The use after `most` rounds, or as soon as it exceeds the rows by no more than `violation`."""
    for use in islice(rounds, most):
        feasibility = session.market.errors(Iterate(session.iterate.price, use)).feasibility
        session.errors = session.errors._replace(feasibility=feasibility)
        _close_round(session)
        if feasibility <= violation:
            break
    return use


def _deals(session: Session, price: Vector, use: Vector, penalty: Vector, has_play: bool) -> Iterator[Vector]:
    """Without play, a budget is one number that must be met exactly."""
    market, pliancy = session.market, np.ones(len(use))
    while True:
        lower, fitted, upper = _budgets(market, use, pliancy)
        lower, upper = (lower, upper) if has_play else (fitted, fitted)
        requests = map(Budget, market.deal(lower), market.deal(upper), *map(market.post, (price, penalty)))
        use = session.use_of(session.ask(requests, "budgets"))
        yield use
        leeway = _EXACT * market.row_size(use) / market.users
        pliancy[np.abs(excess(use, lower, upper)) > leeway[market.row]] *= _SPARED


def _budgets(market: Market, use: Vector, pliancy: Vector) -> tuple[Vector, Vector, Vector]:
    """Limits for each link that add up to those of its row, and between them the use that is nearest.

    An excess is cut from those who use most and have proved able. Spare capacity goes first to the others.
    """

    def shared(by_row: Vector, weight: Vector) -> Vector:
        return weight * (by_row / market.total(weight))[market.row]

    floor = _SPARED * market.row_size(use) / market.users
    fitted = use - shared(market.violation(use), pliancy * (np.abs(use) + floor[market.row]))
    total = np.clip(market.total(use), market.lower, market.upper)
    lower, upper = (fitted + shared(limit - total, 1 / pliancy) for limit in (market.lower, market.upper))
    return lower, fitted, upper


def _close_round(session: Session) -> None:
    with suppress(Stop):  # the callback has had its way
        session.close_round()
